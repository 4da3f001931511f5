"""Reading a folder of images in any of the usual layouts, and dividing it into splits."""

import csv
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from belieftorch.io import ImageFolder, is_image, subfolders
from fewshot.published import BENCHMARKS, SPLIT_NAMES, SPLITS

_SPLIT_OF = {name: split for split, names in SPLIT_NAMES.items() for name in names}


class Sample(NamedTuple):
    """An image file and the name of its class."""

    path: Path
    label: str


def split_images(root: Path, dataset: str | None) -> dict[str, list[Sample]]:
    """The samples of each split.

    A benchmark gets its standard split by class, however the copy at hand is divided. Other data
    keeps the splits that it comes in, or else is all novel.
    """
    found = _as_laid_out(root)
    if dataset in BENCHMARKS:
        samples = sorted((s for part in found.values() for s in part), key=lambda s: s.label)
        classes = sorted({sample.label for sample in samples})
        split_of = dict(zip(classes, BENCHMARKS[dataset].split(classes), strict=True))
        found = {split: [s for s in samples if split_of[s.label] == split] for split in SPLITS}
    return {split: found[split] for split in SPLITS if found.get(split)}


def _as_laid_out(root: Path) -> dict[str, list[Sample]]:
    found: dict[str, list[Sample]] = defaultdict(list)
    folders = subfolders(root)
    lists = [path for path in sorted(root.glob("*.csv")) if path.stem.lower() in _SPLIT_OF]
    if lists and _holds_images(root / "images"):
        for path in lists:
            found[_SPLIT_OF[path.stem.lower()]] += _read_list(path, root / "images")
        return found
    # A single folder called "train" among other folders is a class, such as a kind of vehicle.
    splits = [folder for folder in folders if folder.name.lower() in _SPLIT_OF]
    if (len(splits) > 1 or splits == folders) and any(map(subfolders, splits)):
        if others := ", ".join(folder.name for folder in folders if folder not in splits):
            warnings.warn(f"Left out of {root}, not being splits: {others}.", stacklevel=2)
        for folder in splits:
            found[_SPLIT_OF[folder.name.lower()]] += _class_folders(folder)
        return found
    wrappers = folders if len(folders) == 1 else [f for f in folders if f.name == "images"]
    if wrappers and subfolders(wrappers[0]) and not _holds_images(wrappers[0]):
        return _as_laid_out(wrappers[0])
    return {"novel": _class_folders(root)}


def _holds_images(folder: Path) -> bool:
    return folder.is_dir() and any(map(is_image, folder.iterdir()))


def _class_folders(root: Path) -> list[Sample]:
    folder = ImageFolder(root)
    return [Sample(p, folder.classes[i]) for p, i in zip(folder.paths, folder.labels, strict=True)]


def _read_list(path: Path, images: Path) -> list[Sample]:
    """The samples of a CSV file with the columns ``filename,label``, as miniImageNet has."""
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    delimiter = max(",;\t", key="".join(lines[:2]).count)
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    header, *rows = [row for row in rows if any(row)] or [[]]
    header = [name.lower() for name in header]
    if not {"filename", "label"} <= set(header):
        raise ValueError(f"{path} must be UTF-8 and begin with the header filename,label.")
    samples = []
    for row in rows:
        cells = dict(zip(header, row, strict=False))
        name, label = Path(cells.get("filename", "")), cells.get("label")
        if not label or not name.parts or name.is_absolute() or ".." in name.parts:
            raise ValueError(
                f"{path} has the row {row}, which needs a file in {images} and a label."
            )
        samples.append(Sample(images / name, label))
    return list(dict.fromkeys(samples))
