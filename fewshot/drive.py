"""Files from a public Google Drive folder, through gdown."""

import sys
from pathlib import Path, PurePath
from typing import Any

from belieftorch.io import DownloadError

# Without use_cookies=False, gdown would read and rewrite the cookies in the user's home folder.
_OPTIONS: dict[str, Any] = {"quiet": True, "use_cookies": False, "timeout": (4, 15)}


def folder_url(folder: str) -> str:
    """Where a browser opens the folder with this id."""
    return f"https://drive.google.com/drive/folders/{folder}"


def list_folder(folder: str) -> dict[PurePath, str]:
    """The id of every file under a folder, by its path there. Nothing is downloaded."""
    import gdown

    try:
        files: Any = gdown.download_folder(id=folder, skip_download=True, **_OPTIONS)
    except gdown.exceptions.DownloadError as error:
        raise DownloadError(f"Drive does not list its folder. {_shortened(error)}") from None
    return {PurePath(file.path): file.id for file in files}


def download_file(file_id: str, path: Path, name: str) -> None:
    """Write a Drive file to ``path``, continuing an earlier attempt. ``name`` is for the user."""
    import gdown
    from tqdm import tqdm

    print(f"Downloading {name} from Google Drive", file=sys.stderr)
    path.unlink(missing_ok=True)  # gdown would take whatever is there for the complete file.
    with tqdm(desc=name, unit="B", unit_scale=True, disable=None) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        try:
            gdown.download(id=file_id, output=str(path), resume=True, progress=show, **_OPTIONS)
        except gdown.exceptions.DownloadError as error:
            parts = list(path.parent.glob(f"{path.name}*.part"))
            if not parts or "byte range" not in str(error):
                raise DownloadError(_shortened(error)) from None
            # gdown keeps a part that the server will not continue, and would fail on it for ever.
            for part in parts:
                part.unlink()
            download_file(file_id, path, name)


def _shortened(error: Exception) -> str:
    """gdown's message without its advice, which is for the file's owner or gdown's own command."""
    text = " ".join(str(error).split())
    for advice in ("You may need to", "You may still be able", "The received bytes"):
        text = text.partition(advice)[0]
    return text.strip()
