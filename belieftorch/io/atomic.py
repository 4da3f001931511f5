"""Writing files safely: never over an input, and either completely or not at all."""

import errno
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from belieftorch.io.companions import labels_beside
from belieftorch.io.signatures import array_format

FilePath = str | os.PathLike[str]

#: Errors that only a write can cause. The system reports them without a file name.
_WRITE_ERRORS = {errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EROFS}
#: By default these end the process at once. Windows has no SIGHUP.
_ENDING_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def check_output(
    output: FilePath,
    *inputs: FilePath | None,
    option: str = "-o",
    reads: Callable[[Path], bool] | None = None,
) -> None:
    """Refuse an output path that would replace a file that the command reads.

    Files are compared by identity, so ``..``, ``~``, symbolic links and hard links are all seen
    through. An output that does not exist yet is always allowed.

    Args:
        output: The file about to be written.
        *inputs: What the command reads. A bare array of features also stands for the file of
            labels beside it, and a folder for the files in it, at any depth. None and paths that
            do not exist, such as a backbone given by name, are skipped.
        option: How the user sets the output, for the error message.
        reads: Which files of a folder are read, such as ``is_image``. By default, all of them.

    Raises:
        ValueError: ``output`` is one of the inputs.
    """
    target = Path(os.path.realpath(Path(output).expanduser()))
    if not target.is_file():
        return
    for given in filter(None, inputs):
        path = Path(given).expanduser()
        for file in _files_read(path):
            same = file.exists() and file.samefile(target)
            if same and (reads is None or not path.is_dir() or reads(file)):
                raise ValueError(
                    f"{output} is an input, and would be lost. Give {option} another path."
                )


def _files_read(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
        with path.open("rb") as file:
            kind = array_format(file.read(1024))
        # The other formats name their arrays, and so hold their own labels.
        bare = kind in ("npy", "pickle", "zip") and path.suffix.lower() != ".npz"
        if bare and (labels := labels_beside(path)):
            yield labels
    visited = set()
    for parent, folders, names in os.walk(path, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
        else:
            visited.add(real)
            yield from (Path(parent, name) for name in names)


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write, which becomes ``path`` if the block ends without an error.

    The temporary path has the same suffix, for writers that go by it. Missing folders are made. A
    file that is replaced keeps its permissions, and a link keeps pointing at it. A device or a
    pipe, such as ``/dev/stdout``, cannot be replaced and is yielded as it is. When the write
    fails, the ``OSError`` names ``path`` and not the temporary file.
    """
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file to write.")
    if target.exists() and not target.is_file():
        with _blaming(path, target):
            yield target
        return
    target = target.resolve()
    temporary = target.with_name(f".{os.urandom(6).hex()}.{target.name[-50:]}")
    with exiting_on_signals():
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            temporary.touch(exist_ok=False)
        except OSError as error:
            message = f"Cannot write {path}: {error.strerror}. Choose another place."
            raise type(error)(message) from None
        try:
            with _blaming(path, temporary):
                if target.exists():
                    shutil.copymode(target, temporary)
                yield temporary
                commit(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def remove_unfinished(folder: Path, suffix: str) -> None:
    """Remove the temporary files that killed calls of `atomic_path` have left under a folder."""
    for path in folder.rglob(f".{'[0-9a-f]' * 12}.*{suffix}"):
        path.unlink(missing_ok=True)


def commit(temporary: Path, path: Path) -> None:
    """Rename a finished file once it is on disk, so that a power cut cannot leave it empty."""
    with temporary.open("rb+") as written:
        os.fsync(written.fileno())
    temporary.replace(path)


@contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill, which becomes ``folder`` unless the block raises."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with (
        exiting_on_signals(),
        tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch,
    ):
        staging = Path(scratch, folder.name)
        with _blaming(folder, staging):
            staging.mkdir()
            yield staging
            staging.replace(folder)


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into ``SystemExit``, so that a temporary file is removed.

    A handler of the program's own is left as it is, and only the main thread can set one.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _ENDING_SIGNALS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _blaming(path: FilePath, temporary: Path) -> Iterator[None]:
    """Report a failure to write ``temporary`` as a failure to write ``path``."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in _WRITE_ERRORS:
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        if (name := str(error.filename)).startswith(str(temporary)):
            name = os.fspath(path) + name.removeprefix(str(temporary))
            raise type(error)(error.errno, error.strerror, name) from None
        raise
