"""Downloads that resume after an interruption, and are checked before they are kept.

This is not left to pooch, which starts an interrupted download again instead of resuming it.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

from belieftorch.io.locations import cache_dir, file_lock, find_data
from belieftorch.io.signatures import is_web_page

#: Seconds to wait for a connection, and then between bytes.
TIMEOUT = (4, 15)


class DownloadError(OSError):
    """A download failed, and nothing was put at its destination.

    Example:
        >>> issubclass(DownloadError, OSError)  # so `except OSError` catches it
        True
    """


def fetch_data(
    relative: str,
    source: str | Callable[[Path], object],
    *,
    checksum: str | None = None,
    validate: Callable[[Path], object] | None = None,
) -> Path:
    """Return the path of a data file, and download it into the cache if it is not on disk.

    If ``$BELIEFTORCH_MIRROR`` is set, the file comes from ``<mirror>/<relative>`` and ``source`` is
    not used. If several processes ask for one file, one downloads it and the others wait.

    Args:
        relative: The file's place under ``$BELIEFTORCH_DATA``, the cache and the mirror.
        source: An HTTP or HTTPS address, or a function that writes the file to a given path.
        checksum: ``"md5:<hex>"``, ``"sha256:<hex>"``, or ``"git:<hex>"`` for a git blob id.
        validate: Called with the downloaded file. It raises ValueError if the file is not to be
            kept, for example because it cannot be read to its end.

    Raises:
        DownloadError: The server cannot be reached or answers with an error or a web page, or the
            file is cut off or fails a check. The message is one line.
    """
    return find_data(relative) or download(
        mirrored(relative) or source, cache_dir() / relative, checksum, validate
    )


def mirrored(relative: str) -> str | None:
    """The address of ``relative`` under ``$BELIEFTORCH_MIRROR``, if that is set."""
    mirror = os.environ.get("BELIEFTORCH_MIRROR")
    return f"{mirror.rstrip('/')}/{relative}" if mirror else None


def download(
    source: str | Callable[[Path], object],
    path: str | os.PathLike[str],
    checksum: str | None = None,
    validate: Callable[[Path], object] | None = None,
) -> Path:
    """Download to ``path``, unless that file is there. `fetch_data` describes the arguments.

    The bytes go to a hidden ``.part`` file, which outlives even a killed process, and is renamed
    once it is complete and checked.
    """
    import requests

    path = Path(path)
    if path.is_file():
        return path
    name = source if isinstance(source, str) else path.name
    part = path.with_name(f".{path.name}.part")
    with file_lock(path):
        if path.is_file():
            return path
        try:
            if isinstance(source, str):
                _transfer(source, path.name, checksum is not None, part)
            else:
                source(part)
        except (requests.RequestException, DownloadError) as error:
            raise DownloadError(f"Cannot download {name}: {_describe(error)}.") from None
        try:
            _check(part, checksum)
            if validate:
                validate(part)
            # Otherwise a power cut can leave the final name on a file with no content.
            with part.open("rb+") as written:
                os.fsync(written.fileno())
            part.replace(path)
        except ValueError as error:
            part.unlink()
            cause = str(error).removeprefix(f"Cannot read {part}: ").rstrip(".")
            raise DownloadError(f"Cannot download {name}: {cause}.") from None
        _version_file(part).unlink(missing_ok=True)
    return path


def _describe(error: Exception) -> str:
    """A network error in a few words."""
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    if isinstance(error, exceptions.SSLError):
        return "the server's certificate could not be verified"
    if isinstance(error, exceptions.ChunkedEncodingError):
        return "the transfer was cut off"
    if isinstance(error, exceptions.ConnectionError | exceptions.Timeout):
        return "the server cannot be reached, or stopped answering"
    return " ".join(str(error).split()).rstrip(".")


def _check(file: Path, checksum: str | None) -> None:
    """Refuse a download that is empty, is a web page, or has the wrong checksum."""
    with file.open("rb") as stream:
        start = stream.read(1024)
        if not start:
            raise ValueError("the server sent an empty file")
        if is_web_page(start):
            raise ValueError(
                "the server sent an HTML page instead of the file, as it does when a quota is "
                "used up or a sign-in is needed"
            )
        if checksum:
            algorithm, _, expected = checksum.lower().rpartition(":")
            # Git hashes a header with the size, and then the content.
            header = b"blob %d\0" % file.stat().st_size if algorithm == "git" else b""
            kind = "sha1" if algorithm == "git" else algorithm or "sha256"
            stream.seek(0)
            digest = hashlib.new(kind, header, usedforsecurity=False)
            found = hashlib.file_digest(stream, lambda: digest).hexdigest()
            if found != expected:
                raise ValueError(f"its checksum is {found}, not {expected}")


def _version_file(part: Path) -> Path:
    """Holds the ETag or date that the server gave for the bytes in ``part``."""
    return part.with_name(f"{part.name}.version")


def _transfer(url: str, name: str, has_checksum: bool, part: Path) -> None:
    """Complete ``part``, or write it afresh if the server cannot continue from its end.

    Old bytes are kept only if a change of the remote file would be noticed: by the checksum, or by
    the server, which is told the version that they came from.
    """
    import requests
    from tqdm import tqdm

    noted = _version_file(part)
    version = noted.read_text("latin1") if noted.is_file() else ""
    have = part.stat().st_size if part.is_file() and (has_checksum or version) else 0
    headers = {"Accept-Encoding": "identity"}
    if have:
        headers |= {"Range": f"bytes={have}-"} | ({} if has_checksum else {"If-Range": version})
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT) as reply:
        if have and reply.status_code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            return
        reply.raise_for_status()
        if reply.status_code != HTTPStatus.PARTIAL_CONTENT:
            have = 0
            part.unlink(missing_ok=True)
            noted.unlink(missing_ok=True)
            tag = reply.headers.get("ETag", "W/")
            # HTTP forbids a weak ETag in If-Range.
            version = reply.headers.get("Last-Modified", "") if tag.startswith("W/") else tag
            if version:
                noted.write_text(version, "latin1")
        length = reply.headers.get("Content-Length", "")
        total = have + int(length) if length.isdecimal() else None
        size = f" ({total / 1e6:,.1f} MB)" if total else ""
        print(f"{'Resuming' if have else 'Downloading'} {url}{size}", file=sys.stderr)
        with (
            part.open("ab") as stream,
            tqdm(
                desc=name, initial=have, total=total, unit="B", unit_scale=True, disable=None
            ) as bar,
        ):
            for block in reply.iter_content(2**16):
                bar.update(stream.write(block))
