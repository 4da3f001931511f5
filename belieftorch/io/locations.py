"""Where data is looked for, and where downloads and extracted features are kept."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path


def cache_dir() -> Path:
    """``$BELIEFTORCH_CACHE``, or else the user's cache folder. It may not exist yet."""
    return _from_environment("BELIEFTORCH_CACHE") or user_cache_path("belieftorch", appauthor=False)


def data_roots() -> list[Path]:
    """The folders to look in, in order: ``$BELIEFTORCH_DATA``, never written to, and the cache."""
    data = _from_environment("BELIEFTORCH_DATA")
    return [data, cache_dir()] if data else [cache_dir()]


def find_data(relative: str | os.PathLike[str]) -> Path | None:
    """The file or folder ``relative`` under the first of `data_roots` that has it, or None."""
    return next((root / relative for root in data_roots() if (root / relative).exists()), None)


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """Let one process at a time make the file or folder ``path``. The others say so, and wait.

    The lock is a hidden file beside ``path``. The system releases it if its process is killed.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(path.with_name(f".{path.name}.lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            print(f"Waiting for another process that is writing {path}", file=sys.stderr)
            lock.acquire()
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror}. BELIEFTORCH_CACHE sets where the cache is."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _from_environment(variable: str) -> Path | None:
    value = os.environ.get(variable)
    return Path(value).expanduser().absolute() if value else None
