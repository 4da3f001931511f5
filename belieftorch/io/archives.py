"""Unpacking tar and zip archives without letting them write elsewhere or fill the disk."""

import errno
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from tqdm import tqdm

from belieftorch.io.atomic import atomic_folder
from belieftorch.io.limits import MAX_COMPRESSION, ContentError

MAX_MEMBERS = 2_000_000

_DAMAGE = (
    *(tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error),
    *(EOFError, OSError, RuntimeError, UnicodeError),
)


def unpack_archive(archive: Path, folder: Path) -> Path:
    """Unpack a tar or zip archive as ``folder``, which appears only once it is complete.

    Raises:
        ValueError: It is damaged or too large, or has a link or a path that leaves the folder.
    """
    with atomic_folder(folder) as staging:
        room = min(shutil.disk_usage(staging).free, archive.stat().st_size * MAX_COMPRESSION)
        try:
            files = tqdm(_files(archive), f"Unpacking {archive.name}", unit=" files", disable=None)
            for count, (name, size, content) in enumerate(files):
                room -= size
                if room < 0 or count >= MAX_MEMBERS:
                    raise ContentError(
                        f"it expands past the free disk space, {MAX_COMPRESSION} times its size "
                        f"or {MAX_MEMBERS:,} files."
                    )
                target = staging / _inside(name)
                target.parent.mkdir(parents=True, exist_ok=True)
                with target.open("wb") as stream:
                    shutil.copyfileobj(content, stream)
        except ContentError as error:
            raise ValueError(f"Cannot unpack {archive}: {error}") from None
        except _DAMAGE as error:
            # Decoders raise OSError too, but with none of the codes of a failing disk.
            if getattr(error, "errno", None) not in (None, errno.EINVAL):
                raise
            raise ValueError(
                f"Cannot unpack {archive}: it is damaged, cut off, encrypted, or not a tar or zip "
                "archive. Copy or download it again."
            ) from error
    return folder


def _inside(name: str) -> Path:
    # Windows' rules know both separators and drive letters, so they are the stricter everywhere.
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts:
        raise ContentError(f"its member {name!r} points outside its folder.")
    return Path(*path.parts)


def _files(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    with archive.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if stat.S_ISLNK(entry.external_attr >> 16):
                    raise _not_a_file(entry.filename)
                if not entry.is_dir():
                    yield entry.filename, entry.file_size, zipped.open(entry)
        return
    with tarfile.open(archive) as tar:
        for member in tar:
            if member.isfile() and (content := tar.extractfile(member)):
                yield member.name, member.size, content
            elif not member.isdir():
                raise _not_a_file(member.name)
        tar.fileobj.read(2**20)  # The checksum of a compressed archive follows its padding.


def _not_a_file(name: str) -> ContentError:
    return ContentError(f"its member {name!r} is a link or a device. Unpack it yourself.")
