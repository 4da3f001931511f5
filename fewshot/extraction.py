"""Embedding a data set's images into feature files, resumably and across processes.

Each row is stored with a key made of the backbone and its image's name, size and time of change.
Rows are saved as they are computed, and an image whose key is on disk is not embedded again.
"""

import hashlib
import os
import shutil
import sys
import time
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from tqdm import tqdm

from belieftorch.backbones import Backbone, cache_name, embed_batches, load_backbone
from belieftorch.io import (
    atomic_path,
    cache_dir,
    check_output,
    file_lock,
    find_whites,
    write_features,
)
from fewshot.agreement import from_all, in_group, together
from fewshot.image_sources import check_consent, image_source, unique_name
from fewshot.images import Sample, split_images
from fewshot.published import SPLITS

_SECONDS_BETWEEN_SAVES = 5.0
_DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile)


def extract(
    *,
    dataset: str | None = None,
    images: Path | None = None,
    features: str = "resnet18",
    output: Path | None = None,
    splits: Sequence[str] = SPLITS,
    batch_size: int = 32,
    device: str | torch.device = "auto",
    accept_imagenet_terms: bool = False,
) -> Path:
    """Write ``{base,val,novel}.npz`` and return their folder. conf/extract.yaml has the options.

    In a process group, every process must call this, and each embeds its share of the images.
    """
    if not splits or set(splits) - set(SPLITS):
        raise ValueError(f"splits must be some of {', '.join(SPLITS)}, not {list(splits)}.")
    check_consent(accept_imagenet_terms)
    name, cached = cache_name(features), output is None
    folder = output or cache_dir() / "features" / (dataset or unique_name(images or Path())) / name
    single = folder.suffix == ".npz" and not cached
    files = {split: folder if single else folder / f"{split}.npz" for split in SPLITS}

    def prepare() -> tuple[Backbone, Path, dict[str, list[Sample]]]:
        fetch = image_source(dataset, images, accept_imagenet_terms=accept_imagenet_terms)
        archive = images if images and images.is_file() else None
        for file in (folder, *files.values()):
            check_output(file, archive, option="output=")
        if folder.is_file() and not single:
            raise FileExistsError(f"{folder} is a file. Give output= a folder, or an .npz file.")
        for file in files.values():
            _refuse_foreign(file, name)
        # Published results are on the centre crop.
        backbone, root = load_backbone(features, device=device, crop=True), fetch()
        found = {s: part for s, part in split_images(root, dataset).items() if s in splits}
        backbone.whites = find_whites(sample.path for part in found.values() for sample in part)
        if not found:
            raise ValueError(f"{root} has no images of the splits {', '.join(splits)}.")
        if single and len(found) > 1:
            raise ValueError(f"{root} has {len(found)} splits, so output= must be a folder.")
        # Another job that wants the same cache entry waits here, and then finds the rows saved.
        if cached and (not in_group() or dist.get_rank() == 0):
            stack.enter_context(file_lock(folder))
        return backbone, root, found

    with ExitStack() as stack, _share_of_the_cores():
        backbone, root, found = together(prepare, distributed=in_group())
        for split, samples in found.items():
            scale = str(backbone.whites or "")
            keys = [_key(name + scale, sample.path, root) for sample in samples]
            _extract_split(backbone, name, samples, keys, files[split], batch_size)
    return folder


@contextmanager
def _share_of_the_cores() -> Iterator[None]:
    """Under torchrun, divide the machine's cores between its processes.

    torchrun limits each process to one thread unless ``OMP_NUM_THREADS`` is set. One thread cannot
    decode images as fast as a GPU embeds them.
    """
    processes, before = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.get_num_threads()
    if processes == 1 or before > 1:
        yield
        return
    # Only Linux says which cores this process may use.
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    torch.set_num_threads(max(1, cores // processes))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _extract_split(
    backbone: Backbone,
    name: str,
    samples: list[Sample],
    keys: list[int],
    file: Path,
    batch_size: int,
) -> None:
    rank, size = (dist.get_rank(), dist.get_world_size()) if in_group() else (0, 1)
    parts = file.with_name(f".{file.stem}.parts")
    parts.mkdir(parents=True, exist_ok=True)
    known = _saved_rows([file, *parts.glob("[!.]*.npz")])
    mine = range(rank, len(samples), size)
    missing = {keys[i]: samples[i].path for i in mine if keys[i] not in known}
    if missing and rank == 0:
        print(f"Embedding the {len(samples):,} {file.stem} images with {name}", file=sys.stderr)
    with tqdm(
        desc=file.stem,
        total=len(mine),
        initial=len(mine) - len(missing),
        unit="image",
        disable=True if rank else None,
    ) as bar:
        known |= _embed_and_save(backbone, missing, parts, batch_size, bar)
    rows = {i: known[keys[i]] for i in mine if keys[i] in known}
    shares = from_all(rows, distributed=size > 1)
    rows = dict(sorted(item for share in shares for item in share.items()))
    if not rows:
        raise ValueError(f"None of the {len(samples)} images for {file.name} could be read.")
    # One process on each machine writes, since the machines may not share a disk.
    if size == 1 or int(os.environ.get("LOCAL_RANK", rank)) == 0:
        write_features(
            file,
            np.stack(list(rows.values())),
            np.array([samples[i].label for i in rows]),
            keys=np.array([keys[i] for i in rows], np.uint64),
            backbone=name,
        )
        shutil.rmtree(parts, ignore_errors=True)
    if size > 1:
        dist.barrier()
    if rank == 0:
        classes, lost = len({samples[i].label for i in rows}), len(samples) - len(rows)
        skipped = f", without {lost} that could not be read" if lost else ""
        print(f"Wrote {file}: {len(rows)} images of {classes} classes{skipped}.", file=sys.stderr)


def _embed_and_save(
    backbone: Backbone, paths: dict[int, Path], parts: Path, batch_size: int, bar: tqdm
) -> dict[int, np.ndarray]:
    """Embed images by key, leaving the rows in ``parts`` even if the run is interrupted."""
    keys = list(paths)
    rows: dict[int, np.ndarray] = {}
    unsaved: list[int] = []

    def save() -> None:
        if unsaved:
            stacked, saved = np.stack([rows[k] for k in unsaved]), np.array(unsaved, np.uint64)
            with atomic_path(parts / f"{unsaved[0]:x}.npz") as temporary:
                np.savez(temporary, features=stacked, keys=saved)
            unsaved.clear()

    due = time.monotonic() + _SECONDS_BETWEEN_SAVES
    try:
        for features, kept, unreadable in embed_batches(backbone, list(paths.values()), batch_size):
            for message in unreadable:
                tqdm.write(message, sys.stderr)
            rows.update(zip((keys[i] for i in kept), features.numpy(), strict=True))
            unsaved += [keys[i] for i in kept]
            bar.update(len(kept) + len(unreadable))
            if time.monotonic() >= due:
                save()
                due = time.monotonic() + _SECONDS_BETWEEN_SAVES
    finally:
        save()
    return rows


def _key(backbone: str, path: Path, root: Path) -> int:
    stamp = None
    with suppress(OSError):  # Reading it will name the file.
        status = path.stat()
        stamp = status.st_size, status.st_mtime_ns
    text = ascii((backbone, path.relative_to(root).as_posix(), stamp))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


def _saved_rows(files: list[Path]) -> dict[int, np.ndarray]:
    rows: dict[int, np.ndarray] = {}
    for file in files:
        with suppress(*_DAMAGE), np.load(file) as saved:
            rows.update(zip(saved["keys"].tolist(), saved["features"], strict=True))
    return rows


def _refuse_foreign(file: Path, backbone: str) -> None:
    """Refuse to replace any file but an earlier extraction with the same backbone."""
    with suppress(*_DAMAGE), np.load(file) as saved:
        if str(saved["backbone"]) == backbone:
            return
    if file.exists():
        raise FileExistsError(
            f"{file} exists, and was not extracted with {backbone}. Delete it, or choose another "
            "output=."
        )
