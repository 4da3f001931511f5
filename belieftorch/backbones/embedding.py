"""Image files to features."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from belieftorch.backbones.pooling import evaluating
from belieftorch.backbones.pretrained import Backbone
from belieftorch.io.images import read_image
from belieftorch.runtime.state import at_least

Paths = Sequence[str | os.PathLike[str]]


class Embedded(NamedTuple):
    """The features of the images that could be read.

    Attributes:
        features: ``(n, D)`` in float32, on the CPU.
        kept: The position of each of those n images among the paths given.
        unreadable: For each other image, a message with its name and the cause.
    """

    features: Tensor
    kept: list[int]
    unreadable: list[str]


def embed_images(backbone: Backbone, paths: Paths, *, batch_size: int = 32) -> Embedded:
    """Embed image files, with a progress bar on a terminal. A bad file costs no other's work.

    Returns:
        A named tuple of ``features`` ``(n, D)`` on the CPU, the positions in ``paths`` of the n
        images ``kept``, and a message for each ``unreadable`` one.
    """
    batches = []
    with tqdm(total=len(paths), unit="image", disable=None, leave=False) as bar:
        for batch in embed_batches(backbone, paths, batch_size):
            batches.append(batch)
            bar.update(len(batch.kept) + len(batch.unreadable))
    return Embedded(
        torch.cat([batch.features for batch in batches if batch.kept] or [torch.empty(0, 0)]),
        [index for batch in batches for index in batch.kept],
        [message for batch in batches for message in batch.unreadable],
    )


def embed_batches(backbone: Backbone, paths: Paths, batch_size: int) -> Iterator[Embedded]:
    """Embed a batch at a time, while threads decode the next one."""
    size = at_least(1, "batch_size", batch_size)

    def prepare(path: str | os.PathLike[str]) -> Tensor | str:
        try:
            image = read_image(path)
        except ValueError as error:
            return str(error)
        return backbone.preprocess(image)

    with ThreadPoolExecutor(min(torch.get_num_threads(), 8)) as threads:
        upcoming = threads.map(prepare, paths[:size])
        for start in range(0, len(paths), size):
            ready = list(upcoming)
            upcoming = threads.map(prepare, paths[start + size : start + 2 * size])
            images = {start + i: x for i, x in enumerate(ready) if isinstance(x, Tensor)}
            yield Embedded(
                _embed(backbone, list(images.values())) if images else torch.empty(0, 0),
                list(images),
                [message for message in ready if isinstance(message, str)],
            )


def _embed(backbone: Backbone, images: list[Tensor]) -> Tensor:
    # Some preprocessing keeps each image's proportions, and those cannot share a batch.
    alike = len({image.shape for image in images}) == 1
    batches = [torch.stack(images)] if alike else [image[None] for image in images]
    with evaluating(backbone), torch.no_grad():
        return torch.cat([backbone(batch) for batch in batches]).float().cpu()
