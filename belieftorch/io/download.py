"""Downloads that resume after an interruption, and are checked before they are kept."""

import glob
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from belieftorch.io.atomic import commit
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
    not used. If several processes ask for one file, one downloads it and the others wait. An
    interrupted download is continued only if ``checksum`` or ``validate`` will check the result.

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
    import gdown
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
                transfer(source, part, resume=bool(checksum or validate))
            else:
                source(part)
        except (requests.RequestException, gdown.DownloadError, DownloadError) as error:
            raise DownloadError(f"Cannot download {name}: {_describe(error)}.") from None
        try:
            _check(part, checksum)
            if validate:
                validate(part)
        except ValueError as error:
            part.unlink()
            cause = str(error).removeprefix(f"Cannot read {part}: ").rstrip(".")
            raise DownloadError(f"Cannot download {name}: {cause}.") from None
        commit(part, path)
    return path


def transfer(url: str, path: Path, *, resume: bool) -> None:
    """Write a URL's bytes to ``path``, unchecked.

    It serves a ``source`` function of `fetch_data` that has to look its address up first.

    Args:
        url: An HTTP or HTTPS address, which may be that of a public file on Google Drive.
        path: Where to write. Unfinished bytes are kept beside it, under a name that starts so.
        resume: Whether to continue from those bytes.
    """
    import gdown
    from tqdm import tqdm

    path.unlink(missing_ok=True)  # gdown would take whatever is there for the complete file.
    if not resume:
        for unfinished in path.parent.glob(f"{glob.escape(path.name)}*.part"):
            unfinished.unlink()
    print(f"Downloading {url}", file=sys.stderr)
    # gdown reads Drive's pages as a browser gets them, so there it keeps its own user agent.
    agent = None if url.startswith("https://drive.google.com/") else "belieftorch"
    options: dict[str, Any] = {"quiet": True, "use_cookies": False, "user_agent": agent}
    try:
        with tqdm(unit="B", unit_scale=True, disable=None) as bar:

            def show(done: int, total: int | None) -> None:
                bar.total = total
                bar.update(done - bar.n)

            gdown.download(url, str(path), resume=True, timeout=TIMEOUT, progress=show, **options)
    except gdown.DownloadError as error:
        # gdown keeps bytes that the server will not continue, and would fail on them for ever.
        if not resume or "byte range" not in str(error):
            raise
        transfer(url, path, resume=False)


def _describe(error: Exception) -> str:
    """A network error in a few words."""
    from requests import exceptions

    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    if isinstance(error, exceptions.SSLError):
        return "the server's certificate could not be verified"
    if isinstance(error.__cause__ or error, exceptions.ChunkedEncodingError):
        return "the transfer was cut off"
    if isinstance(error, exceptions.ConnectionError | exceptions.Timeout):
        return "the server cannot be reached, or stopped answering"
    # gdown's advice is for the file's owner, or for its own command.
    return re.split(" (?:You may|The received bytes)", " ".join(str(error).split()))[0].rstrip(".")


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
