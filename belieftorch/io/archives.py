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
            members = tqdm(
                _extract(archive, staging), f"Unpacking {archive.name}", unit=" files", disable=None
            )
            for count, (name, size, is_special) in enumerate(members):
                room -= size
                if room < 0 or count >= MAX_MEMBERS:
                    raise ContentError(
                        f"it expands past the free disk space, {MAX_COMPRESSION} times its size "
                        f"or {MAX_MEMBERS:,} files."
                    )
                if is_special:
                    raise ContentError(f"{name!r} is a link or a device. Unpack it yourself.")
                # Windows' rules know both separators and drive letters, so they are the stricter.
                if (path := PureWindowsPath(name)).anchor or ".." in path.parts:
                    raise ContentError(f"its member {name!r} points outside its folder.")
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


def _extract(archive: Path, folder: Path) -> Iterator[tuple[str, int, bool]]:
    """Yield each member's name, its size and whether it is a link or device, and then write it."""
    with archive.open("rb") as stream:
        is_zip = stream.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                yield entry.filename, entry.file_size, stat.S_ISLNK(entry.external_attr >> 16)
                entry.filename = entry.filename.replace("\\", "/")  # As PowerShell writes paths.
                zipped.extract(entry, folder)
        return
    with tarfile.open(archive) as tar:
        for member in tar:
            yield member.name, member.size, not (member.isfile() or member.isdir())
            tar.extract(member, folder, set_attrs=False, filter="data")
        tar.fileobj.read(2**20)  # The checksum of a compressed archive follows its padding.
