"""Feature files: reading those of other projects, and writing our own."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.io.atomic import atomic_path
from belieftorch.io.companions import labels_beside
from belieftorch.io.containers import open_container
from belieftorch.io.layouts import (
    FEATURE_NAMES,
    LABEL_NAMES,
    as_array,
    from_blocks,
    from_mapping,
)
from belieftorch.io.limits import ContentError, check_size
from belieftorch.io.pickles import unwrap

FORMAT_VERSION = 1
_VERSION_KEY = "belieftorch_format"
_WANTED = {*FEATURE_NAMES, *LABEL_NAMES, "count", _VERSION_KEY}
#: "y" stays, because it may be a class.
_WANTED_UNLABELLED = _WANTED - set(LABEL_NAMES) | {"y"}
#: EASY saves every split in one tensor. By its number of classes: where val and novel begin.
_EASY_SPLITS = {100: (64, 80), 200: (100, 150)}


class FeatureSet(NamedTuple):
    """Labelled feature vectors, on the CPU.

    Attributes:
        features: ``(N, D)``, finite, in float32 (float64 if they were saved so).
        labels: ``(N,)`` int64, in ``0..C-1``.
        classes: The C labels as the file has them, sorted: row i is of ``classes[labels[i]]``.

    Example:
        >>> birds = FeatureSet(torch.zeros(3, 8), torch.tensor([1, 0, 1]), ("auk", "wren"))
        >>> birds.classes[birds.labels[0]]
        'wren'
    """

    features: Tensor
    labels: Tensor
    classes: tuple[Any, ...]


def read_features(
    path: str | os.PathLike[str], *, labels: str | os.PathLike[str] | None = None
) -> FeatureSet:
    """Read every row of a feature file, whose format is told by its content.

    No code in the file is run.

    Args:
        path: ``.npz``, ``.npy``, safetensors, HDF5, Parquet, a pickle or a ``torch.save`` file.
        labels: The file of labels that goes with a bare ``(N, D)`` array. By default it is found
            by name: ``labels.npy`` beside ``features.npy``, or ``y.npy`` beside ``X.npy``.

    Raises:
        ValueError: The file is damaged, unsafe or too large, or holds NaN or infinity.
    """
    with _reading(Path(path).expanduser()) as file:
        return _checked(*_rows(file, labels)[:2])


def read_splits(path: str | os.PathLike[str]) -> dict[str, FeatureSet]:
    """Read a feature file as the splits of a few-shot benchmark.

    Returns:
        All the rows under ``"novel"``. A tensor ``(classes, images, D)`` of 100 or 200 classes, as
        the EASY project saves it, is instead divided into ``"base"``, ``"val"`` and ``"novel"``.
    """
    with _reading(Path(path).expanduser()) as path:
        features, labels, blocks = _rows(path, None)
        if blocks not in _EASY_SPLITS:
            return {"novel": _checked(features, labels)}
        split = np.digitize(labels, _EASY_SPLITS[blocks])
        names = enumerate(("base", "val", "novel"))
        return {name: _checked(features[split == i], labels[split == i]) for i, name in names}


def read_vectors(path: str | os.PathLike[str]) -> Tensor:
    """A file's features ``(N, D)``, with the same checks, whether or not it has labels."""
    with _reading(Path(path).expanduser()) as file:
        return _checked(_rows(file, None, unlabelled=True)[0], None).features


def read_arrays(path: str | os.PathLike[str], names: Collection[str]) -> dict[str, Any]:
    """Read named arrays from a file in any format of `read_features`, running none of its code.

    Returns:
        A NumPy array for each of ``names`` that the file has, or a dict of arrays where the file
        has a dict. A file that holds one bare array has no names.
    """

    def plain(value: Any) -> np.ndarray:
        value = unwrap(value)
        return value if isinstance(value, np.ndarray) else as_array(value)

    with _reading(Path(path).expanduser()) as file:
        content = unwrap(open_container(file, {name.lower() for name in names}))
        entries = content.items() if isinstance(content, Mapping) else ()
        return {
            name: {k: plain(v) for k, v in value.items()}
            if isinstance(value, dict)
            else plain(value)
            for name, value in entries
            if name in names
        }


def write_features(path: str | os.PathLike[str], features: Any, labels: Any, **extra: Any) -> None:
    """Write an ``.npz`` file that `read_features` and ``numpy.load`` read.

    Args:
        path: Where to write. It is replaced only once the new file is complete.
        features: ``(N, D)``, an array or a tensor.
        labels: ``(N,)`` integers or text.
        **extra: Further arrays to keep in the file.
    """
    try:
        arrays = {"features": as_array(features), "labels": as_array(labels)}
        _checked(**arrays)
    except ContentError as error:
        raise ValueError(f"Cannot write {path}: {error}") from None
    everything: dict[str, Any] = {**extra, **arrays, _VERSION_KEY: FORMAT_VERSION}
    with atomic_path(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **everything)


class _UnreadableError(ValueError):
    """An error that already names the file at fault."""


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    """Name the file in every error, and turn a decoder's failures into one ValueError."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a feature file in it.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no feature file at {path.absolute()}.")
    try:
        yield path
    except ContentError as error:
        raise _UnreadableError(f"Cannot read {path}: {error}") from None
    except (_UnreadableError, ImportError, PermissionError, FileNotFoundError, IsADirectoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise _UnreadableError(
            f"Cannot read {path}: it is damaged or cut off ({cause}). Copy or download it again."
        ) from error


def _rows(
    path: Path, labels: str | os.PathLike[str] | None, *, unlabelled: bool = False
) -> tuple[np.ndarray, Any, int]:
    """Features, labels, and the number of classes if they were saved as one block each, else 0."""
    content = unwrap(open_container(path, _WANTED_UNLABELLED if unlabelled else _WANTED))
    if isinstance(content, Mapping):
        if (version := int(content.get(_VERSION_KEY, 0))) > FORMAT_VERSION:
            raise ContentError(f"it has format {version}, from a later belieftorch. Upgrade.")
        return *from_mapping(content, unlabelled=unlabelled), 0
    if isinstance(content, tuple | list) and len(content) == 2:
        pair = dict(zip(("features", "labels"), content, strict=True))
        return *from_mapping(pair, unlabelled=unlabelled), 0
    array = as_array(content)
    if array.ndim < 2 or array.dtype.kind not in "biuf" or not array.size:
        raise ContentError(f"it holds {array.dtype} of shape {array.shape}, not rows of features.")
    if unlabelled:
        return array, None, 0
    beside = Path(labels).expanduser() if labels else labels_beside(path)
    if beside:
        with _reading(beside):
            given = as_array(open_container(beside, ()))
            if given.size != len(array):
                raise ContentError(
                    f"the {len(array)} rows of {path.name} need one label each, but it has shape "
                    f"{given.shape}."
                )
            return array, _as_labels(given.ravel()), 0
    if array.ndim == 3:
        return *from_blocks(array), len(array)
    raise ContentError(
        f"it holds an array of shape {array.shape} and no labels. Save them beside it as "
        f"{path.stem}_labels{path.suffix}."
    )


def _checked(features: np.ndarray, labels: np.ndarray | None) -> FeatureSet:
    given = labels is not None
    labels = np.zeros(len(features), int) if labels is None else labels
    # A pooled feature map is (N, D, 1, 1), and a column of labels (N, 1).
    if features.ndim > 2 and sum(size > 1 for size in features.shape[1:]) == 1:
        features = features.reshape(len(features), -1)
    if labels.ndim == 2 and 1 in labels.shape:
        labels = labels.ravel()
    if features.ndim != 2 or not features.size or features.dtype.kind not in "biuf":
        raise ContentError(
            f"its features must be numbers of shape (N, D), but they are {features.dtype} of shape "
            f"{features.shape}."
        )
    if labels.shape != features.shape[:1]:
        raise ContentError(
            f"its {len(features)} rows need one label each, but its labels have shape "
            f"{labels.shape}."
        )
    classes, indices = np.unique(_as_labels(labels), return_inverse=True)
    check_size(features.shape)
    tensor = _as_tensor(features)
    if not tensor.sum().isfinite() and len(bad := (~tensor.isfinite()).any(1).nonzero()):
        row = int(bad[0])
        whose = f" (class {classes[indices[row]]})" if given else ""
        raise ContentError(
            f"{len(bad)} of its {len(tensor)} rows hold NaN or infinity, the first being row {row}"
            f"{whose}. Drop them, or extract them again in float32."
        )
    return FeatureSet(tensor, torch.from_numpy(indices).long(), tuple(classes.tolist()))


def _as_tensor(features: np.ndarray) -> Tensor:
    # PyTorch widens float16 many times faster than NumPy does.
    size = min(features.itemsize, 8) if features.dtype.kind == "f" else 4
    tensor = torch.from_numpy(np.require(features, f"=f{size}", ["C", "W", "A"]))
    return tensor.float() if size == 2 else tensor


def _as_labels(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "S":
        return np.char.decode(labels, "utf-8", "backslashreplace")
    if labels.dtype.kind == "f":
        whole = (labels == labels.round()) & (np.abs(labels.astype(np.float64)) < 2**63)
        if not whole.all():
            row = whole.argmin()
            raise ContentError(f"the label of row {row} is {labels[row]}, not an integer or text.")
        return labels.astype(np.int64)
    if labels.dtype.kind not in "biuU":
        raise ContentError(f"its labels are {labels.dtype}, not integers or text.")
    return labels
