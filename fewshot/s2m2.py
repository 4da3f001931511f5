"""Downloading the paper's features: those of S2M2's WideResNet-28-10 (Mangla et al.)."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path, PurePath
from typing import Any

from belieftorch.io import DownloadError, cache_dir, fetch_data, read_features, transfer
from fewshot.published import BENCHMARKS

DRIVE_FOLDER = "1IjqOYLRH0OwkMZo8Tp4EG02ltDppi61n"
#: The folder of the second copy, which has only the novel classes. It is kept apart because
#: nothing shows that it came from the same checkpoint as the Drive folder's base classes.
SECOND_COPY = "s2m2-novel"
#: Novel comes last, so that a folder which has it is complete.
_FILES = ("base_features.plk", "novel_features.plk")


def download_from_drive(dataset: str) -> Path:
    """Fetch the files of Yang et al.'s Drive folder that are not on disk. Returns the novel one."""
    listing = cache(_list_folder)
    for name in _FILES:
        source = partial(_download, listing, BENCHMARKS[dataset].drive_name, name)
        # No checksum is published, so a file is kept only if it reads to its end.
        file = fetch_data(f"features/{dataset}/s2m2/{name}", source, validate=read_features)
    return file


def download_second_copy(dataset: str) -> Path:
    """Fetch the pinned copy of the novel features, for a benchmark that has one."""
    copy = BENCHMARKS[dataset].second_copy
    assert copy is not None
    relative = f"features/{dataset}/{SECOND_COPY}/{copy.name}"
    return fetch_data(relative, copy.url, checksum=copy.checksum, validate=read_features)


def how_to_get_by_hand(dataset: str) -> str:
    """What a user can do when Drive refuses a program."""
    return (
        f"open https://drive.google.com/drive/folders/{DRIVE_FOLDER} in a browser, and put "
        f"{BENCHMARKS[dataset].drive_name}'s novel_features.plk (and base_features.plk) in "
        f"{cache_dir() / 'features' / dataset / 's2m2'}"
    )


def _list_folder() -> dict[PurePath, str]:
    """The id of every file under the Drive folder, by its path there."""
    import gdown

    # With cookies, gdown would read and rewrite a file in the user's home folder.
    files: Any = gdown.download_folder(
        id=DRIVE_FOLDER, skip_download=True, quiet=True, use_cookies=False, timeout=(4, 15)
    )
    return {PurePath(file.path): file.id for file in files}


def _download(
    listing: Callable[[], dict[PurePath, str]], remote: str, name: str, path: Path
) -> None:
    """Download the one file called ``name`` under a folder called ``remote`` to ``path``."""
    files = listing()
    paths = [p for p in files if p.name == name and remote.lower() in map(str.lower, p.parts)]
    paths = [p for p in paths if "last" in p.parts] or paths
    if len(paths) != 1:
        raise DownloadError(
            f"the Drive folder lists {len(files)} files, and {len(paths) or 'none'} of them "
            f"match {remote}/**/{name}"
        )
    transfer(f"https://drive.google.com/uc?id={files[paths[0]]}", path, resume=True)
