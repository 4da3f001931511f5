"""Getting a data set's images onto the disk: finding, downloading and unpacking them."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tqdm import tqdm

from belieftorch.io import (
    DownloadError,
    atomic_folder,
    cache_dir,
    fetch_data,
    file_lock,
    find_data,
    read_arrays,
    unpack_archive,
)
from fewshot.digits import write_digit_images
from fewshot.published import BENCHMARKS, Benchmark, RemoteFile


def image_source(
    dataset: str | None, images: Path | None, *, accept_imagenet_terms: bool = False
) -> Callable[[], Path]:
    """A function that returns the folder of images, downloading or unpacking them if it must.

    Images that cannot be had are refused at once, before anything slow begins.
    """
    if images is not None:
        if not images.exists():
            raise FileNotFoundError(f"There is no folder or archive of images at {images}.")
        if images.is_dir():
            return lambda: images
        name = unique_name(images, images.stat().st_size, images.stat().st_mtime_ns)
        return partial(_cached, name, partial(unpack_archive, images))
    if dataset is None:
        raise ValueError("Say what to embed: images=<folder of class folders>, or dataset=cub.")
    if found := find_data(f"images/{dataset}"):
        return lambda: found
    if dataset == "digits":
        return partial(_cached, dataset, write_digit_images)
    if dataset not in BENCHMARKS:
        raise FileNotFoundError(
            f"The images of {dataset} are not on disk, and it is not a known data set. Embed your "
            f"own copy with `{own_copy_command(dataset)}`, or put it at "
            f"{cache_dir() / 'images' / dataset}."
        )
    benchmark = BENCHMARKS[dataset]
    if benchmark.imagenet_terms and not (accept_imagenet_terms or images_on_disk(dataset)):
        raise PermissionError(
            f"The images of {dataset} fall under ImageNet's terms of access (non-commercial "
            "research and education: https://image-net.org/download). To agree to them and "
            "download the images, add accept_imagenet_terms=true. Or embed your own copy with "
            f"`{own_copy_command(dataset)}`."
        )
    return partial(_cached, dataset, partial(_download_and_unpack, benchmark))


def images_on_disk(dataset: str) -> Path | None:
    """The data set's folder of images, or else the first of its archives if all are on disk."""
    remotes = BENCHMARKS[dataset].images if dataset in BENCHMARKS else ()
    files = [find_data(f"images/{remote.name}") for remote in remotes]
    return find_data(f"images/{dataset}") or (files[0] if files and all(files) else None)


def own_copy_command(dataset: str) -> str:
    """The command that embeds images which the user already has."""
    return f"python -m fewshot.extract dataset={dataset} images=<folder or archive>"


def check_consent(accept_imagenet_terms: Any) -> None:
    """Refuse anything but a bool: Hydra reads ``no`` as text, which Python takes for true."""
    if not isinstance(accept_imagenet_terms, bool):
        raise ValueError(
            f"accept_imagenet_terms must be true or false, not {accept_imagenet_terms!r}."
        )


def unique_name(path: Path, *details: int) -> str:
    """The last part of a path, with a suffix that tells it from others of that name."""
    path = path.resolve()
    return f"{path.stem}-{hashlib.sha256(repr((str(path), details)).encode()).hexdigest()[:8]}"


def _cached(name: str, make: Callable[[Path], object]) -> Path:
    """``images/<name>`` in the cache, made by one process while any others wait."""
    folder = cache_dir() / "images" / name
    with file_lock(folder):
        if not folder.exists():
            make(folder)
    return folder


def _download_and_unpack(benchmark: Benchmark, folder: Path) -> None:
    if benchmark.images[0].name.endswith(".pkl"):
        validate = partial(_read_pickled_images, benchmark)
        _write_pickled_images(benchmark, [_fetch(r, validate) for r in benchmark.images], folder)
    else:
        unpack_archive(_fetch(benchmark.images[0]), folder)


def _fetch(remote: RemoteFile, validate: Callable[[Path], object] | None = None) -> Path:
    relative = f"images/{remote.name}"
    try:
        return fetch_data(relative, remote.url, checksum=remote.checksum, validate=validate)
    except DownloadError as error:
        raise DownloadError(
            f"{error} Run the command again to continue, or download {remote.url} in a browser "
            f"and save it as {cache_dir() / relative}"
        ) from None


def _read_pickled_images(benchmark: Benchmark, file: Path) -> dict[str, Sequence[np.ndarray]]:
    """Each class's images, from Ren et al.'s pickle of ``image_data`` and ``class_dict``."""
    arrays = read_arrays(file, ("image_data", "class_dict"))
    pixels, classes = arrays.get("image_data"), arrays.get("class_dict")
    if not (
        isinstance(pixels, np.ndarray)
        and (pixels.dtype, pixels.shape[3:]) == (np.uint8, (3,))
        and isinstance(classes, dict)
        and all(r.dtype.kind in "iu" and r.ndim == 1 for r in classes.values())
        and all(((r >= 0) & (r < len(pixels))).all() for r in classes.values())
    ):
        raise ValueError(
            f"Cannot read {file}: it should hold image_data, 8-bit images (N, H, W, 3), and "
            "class_dict, the rows of each class."
        )
    # The names become folder names, and this refuses any that is not one of the benchmark's.
    benchmark.split([str(name) for name in classes])
    return {str(name): [pixels[row] for row in rows] for name, rows in classes.items()}


def _write_pickled_images(benchmark: Benchmark, files: list[Path], folder: Path) -> None:
    """Save the pickles' images as class folders of PNG files, which lose nothing."""
    with atomic_folder(folder) as staging:
        for number, file in enumerate(files):
            classes = _read_pickled_images(benchmark, file)
            for name, images in tqdm(classes.items(), file.name, unit="class", disable=None):
                (staging / name).mkdir(exist_ok=True)
                for row, image in enumerate(images):
                    path = staging / name / f"{number}-{row:04}.png"
                    Image.fromarray(image).save(path, compress_level=1)
