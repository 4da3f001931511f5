"""From the names of a data set and its features to the features themselves."""

import os
from dataclasses import replace
from pathlib import Path

import torch

from belieftorch.backbones import ALIASES, cache_name, is_model_folder, pretrained_on_imagenet
from belieftorch.io import data_roots, read_arrays, read_splits
from fewshot.acquisition import DEFAULT_BACKBONE, Acquired, acquire
from fewshot.agreement import from_all
from fewshot.digits import digits_file, read_digits
from fewshot.image_sources import check_consent
from fewshot.published import BENCHMARKS
from fewshot.s2m2 import SECOND_COPY
from fewshot.splits import Splits, novel_file, siblings

__all__ = ["Splits", "load"]

_SUFFIXES = (
    *(".npz", ".npy", ".safetensors", ".h5", ".hdf5", ".parquet", ".gzip"),
    *(".plk", ".pkl", ".pickle", ".pt", ".pt11", ".pth", ".csv"),
)
_PAPER = ("s2m2", SECOND_COPY)
_PRETRAINED = (
    "This backbone was pretrained on ImageNet, which has classes like the novel ones, so these "
    "figures are not comparable with published few-shot results."
)
_NOVEL_ONLY = "This copy of the paper's features has only the novel classes."


def load(
    dataset: str = "digits",
    features: str | os.PathLike[str] = "auto",
    *,
    device: str | torch.device = "auto",
    accept_imagenet_terms: bool = False,
    distributed: bool = False,
) -> Splits:
    """Find, download or extract the features of a data set.

    ``features="auto"`` takes the first of these that works: features on disk, images on disk, the
    paper's Drive folder, a second copy of its CUB features, and downloading the images. Images are
    embedded with ``resnet18``. A step that fails says why on standard error.

    Args:
        dataset: ``digits``, ``cub``, ``miniimagenet``, or another folder under ``features/`` or
            ``images/`` in ``$BELIEFTORCH_DATA`` or the cache.
        features: ``auto``, ``s2m2`` (the paper's, and never any others), a backbone's name, or the
            path of a feature file or of a folder of splits.
        device: Where a backbone runs, if one has to. The features are returned on the CPU.
        accept_imagenet_terms: Agree to ImageNet's terms of access. Without this, the images of
            miniImageNet are not downloaded.
        distributed: Make every process of the default process group end with the same features.
            All of them must make this call.
    """
    check_consent(accept_imagenet_terms)
    if isinstance(features, os.PathLike) or _is_path(dataset, str(features)):
        return _from_path(dataset, Path(os.fspath(features)).expanduser().absolute())
    features = str(features)
    if dataset == "digits" and features in ("auto", "pixels"):
        return Splits(read_digits(), dataset, "pixels", digits_file())
    found = _on_disk(dataset, features, distributed=distributed) or acquire(
        dataset,
        features,
        device=device,
        accept_imagenet_terms=accept_imagenet_terms,
        distributed=distributed,
    )
    splits = _read(found.file, dataset, found.name, backbone=found.name)
    return replace(splits, origin=found.origin, failures=found.failures)


def _is_path(dataset: str, features: str) -> bool:
    """Tell ``data/birds`` from ``facebook/dinov2-small``, even when neither is on disk."""
    if features in ("auto", "s2m2", *ALIASES, *_stored(dataset)) or is_model_folder(features):
        return False
    path = Path(features)
    if path.exists() or features.startswith((".", "~")) or features.endswith(_SUFFIXES):
        return True
    if features.startswith(("timm/", "torchvision/")):
        return False
    return (
        path.is_absolute()
        or len(path.parts) > 2
        or (path.parent.name != "" and path.parent.is_dir())
    )


def _stored(dataset: str) -> list[str]:
    """The names of the data set's feature folders, in the order that ``auto`` prefers."""
    names = {p.name for root in data_roots() for p in (root / "features" / dataset).glob("[!.]*/")}
    preferred = [name for name in (*_PAPER, DEFAULT_BACKBONE) if name in names]
    return preferred + sorted(names - set(preferred))


def _on_disk(dataset: str, features: str, *, distributed: bool) -> Acquired | None:
    """The first stored features that ``features`` stands for, and that every process has."""
    names = _stored(dataset)
    if features == "s2m2":
        names = list(_PAPER)
    elif features != "auto":
        names = [features if features in names else cache_name(features)]
    # Processes may list different names, so each first offers all that it has.
    offers = from_all(names, distributed=distributed)
    for name in (name for name in offers[0] if all(name in offer for offer in offers)):
        files = (novel_file(root / "features" / dataset / name) for root in data_roots())
        file = next(filter(None, files), None)
        if all(from_all(file is not None, distributed=distributed)) and file:
            return Acquired(file, name, "found on disk")
    return None


def _from_path(dataset: str, path: Path) -> Splits:
    file = novel_file(path) if path.is_dir() else path
    if file is None:
        raise FileNotFoundError(
            f"{path} has no novel split, such as novel.npz. Give a feature file, or embed a folder "
            f"of images first: python -m fewshot.extract images={path}"
        )
    # "digits" is only the default of dataset=, so the results are named after the file instead.
    dataset = path.stem if dataset == "digits" else dataset
    recorded = read_arrays(file, ["backbone"]) if file.suffix == ".npz" else {}
    # In a data folder, a file lies in a folder that is named after its backbone.
    folder = file.parent.resolve()
    stored = folder.parent.parent in [(root / "features").resolve() for root in data_roots()]
    backbone = recorded.get("backbone", folder.name if stored else "")
    return _read(file, dataset, path.name, backbone=str(backbone))


def _read(file: Path, dataset: str, name: str, *, backbone: str) -> Splits:
    splits = read_splits(file)
    novel = splits.pop("novel")
    notes = [_PRETRAINED] if pretrained_on_imagenet(backbone) else []
    if name == SECOND_COPY:
        notes.append(_NOVEL_ONLY)
    if splits:
        sizes = "/".join(str(len(s.classes)) for s in (*splits.values(), novel))
        notes.append(f"{file.name} is read as EASY's: {sizes} base/val/novel classes, in order.")
    if dataset in BENCHMARKS and len(novel.classes) != BENCHMARKS[dataset].novel_classes:
        notes.append(
            f"These features have {len(novel.classes)} novel classes, and the standard split of "
            f"{dataset} has {BENCHMARKS[dataset].novel_classes}: figures are not comparable."
        )
    return Splits(novel, dataset, name, file, " ".join(notes) or None, {**siblings(file), **splits})
