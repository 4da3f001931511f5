"""Getting features that are not on disk: the steps that can provide them, tried in turn."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from belieftorch.backbones import cache_name
from fewshot import s2m2
from fewshot.agreement import FAILURES, from_all, together
from fewshot.image_sources import images_on_disk, own_copy_command
from fewshot.published import BENCHMARKS
from fewshot.splits import novel_file

#: What ``features=auto`` embeds images with. It needs no optional package.
DEFAULT_BACKBONE = "resnet18"


class Acquired(NamedTuple):
    """The file of the novel split, the features' name, their origin, and the steps that failed."""

    file: Path
    name: str
    origin: str
    failures: tuple[str, ...] = ()


class _Step(NamedTuple):
    """``run`` returns the file of the novel split, and ``origin`` then says where it is from."""

    title: str
    name: str
    origin: str
    run: Callable[[], Path]


def acquire(
    dataset: str,
    features: str,
    *,
    device: str | torch.device,
    accept_imagenet_terms: bool,
    distributed: bool,
) -> Acquired:
    """Download or extract the features. `fewshot.datasets.load` describes the arguments."""
    backbone = DEFAULT_BACKBONE if features == "auto" else features
    extract = partial(_extract, dataset, backbone, device, accept_imagenet_terms)
    images = images_on_disk(dataset)
    on_disk = all(from_all(images is not None, distributed=distributed))
    source = f"the images in {images}" if on_disk else f"the downloaded images of {dataset}"
    source = "scikit-learn's digits" if dataset == "digits" else source
    origin = f"extracted from {source}"
    if features not in ("auto", "s2m2"):
        return Acquired(extract(), cache_name(backbone), origin)

    steps = _downloads(dataset, distributed=distributed)
    if features == "auto" and on_disk:
        steps.insert(0, _Step("Embedding the images on disk", backbone, origin, extract))
    elif features == "auto" and dataset in BENCHMARKS:
        steps.append(_Step("Downloading and embedding the images", backbone, origin, extract))
    if not steps:
        raise ValueError(
            f"The paper's features exist for dataset={' and '.join(BENCHMARKS)} only."
            if features == "s2m2"
            else f"Unknown data set {dataset!r}. Use digits, {', '.join(BENCHMARKS)}, or "
            "features=path/to/file for your own."
        )
    failures: list[str] = []
    for step in steps:
        try:
            return Acquired(step.run(), step.name, step.origin, tuple(failures))
        except FAILURES as error:
            failures.append(f"{step.title} failed. {' '.join(str(error).split())}")
            if step is not steps[-1] and (not distributed or dist.get_rank() == 0):
                print(failures[-1], file=sys.stderr)
    raise OSError(_advice(dataset, features, failures))


def _downloads(dataset: str, *, distributed: bool) -> list[_Step]:
    """The steps that download the paper's features."""
    if dataset not in BENCHMARKS:
        return []
    sources = [("the paper's Drive folder", "s2m2", s2m2.download_from_drive)]
    if BENCHMARKS[dataset].second_copy:
        sources.append(("the second copy on GitHub", s2m2.SECOND_COPY, s2m2.download_second_copy))
    mirror = "the mirror of " if os.environ.get("BELIEFTORCH_MIRROR") else ""
    return [
        _Step(
            f"Downloading features from {mirror}{place}",
            name,
            f"downloaded from {mirror}{place}",
            partial(together, partial(download, dataset), distributed=distributed),
        )
        for place, name, download in sources
    ]


def _extract(dataset: str, backbone: str, device: str | torch.device, consent: bool) -> Path:
    from fewshot.extraction import extract

    folder = extract(
        dataset=dataset, features=backbone, device=device, accept_imagenet_terms=consent
    )
    if (file := novel_file(folder)) is None:
        raise ValueError(f"The images of {dataset} hold none of its novel classes.")
    return file


def _advice(dataset: str, features: str, failures: list[str]) -> str:
    """The error for when every step has failed: why each did, and what the user can do."""
    options = [s2m2.how_to_get_by_hand(dataset)] if dataset in BENCHMARKS else []
    options += [
        "use a feature file that you have: features=path/to/file",
        f"embed the images with another backbone: dataset={dataset} features={DEFAULT_BACKBONE}"
        if features == "s2m2"
        else f"embed images that you have: {own_copy_command(dataset)}",
        "use the data set that needs no download: dataset=digits",
    ]
    return "\n".join(
        [
            f"There are no {'s2m2 ' * (features == 's2m2')}features of {dataset} on disk, and "
            "getting them failed:",
            *(f"  - {failure}" for failure in failures),
            "Run the command again to fetch only what is missing, or do one of these:",
            *(f"  - {option}" for option in options),
        ]
    )
