"""Images and sentences to features, a batch at a time."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate
from tqdm import tqdm

from belieftorch.backbones.pooling import frozen_features
from belieftorch.backbones.pretrained import Backbone
from belieftorch.io.images import as_image, is_image, is_normalised
from belieftorch.runtime.chunks import spans
from belieftorch.runtime.notices import warn
from belieftorch.runtime.state import at_least

# Sentences are sorted by length within this many batches, so that a batch holds little padding.
_SORTED_BATCHES = 32


class Embedded(NamedTuple):
    """The features of the inputs that could be read.

    Attributes:
        features: `(n, D)` in float32, on the CPU.
        kept: The position of each of those n inputs among those given.
        unreadable: For each other input, a message with its name and the cause.

    Example:
        >>> Embedded(torch.zeros(2, 8), [0, 2], ["Cannot read the image b.jpg."]).num_inputs
        3
    """

    features: Tensor
    kept: list[int]
    unreadable: list[str]

    @property
    def num_inputs(self) -> int:
        """The number of inputs, readable or not."""
        return len(self.kept) + len(self.unreadable)


def embed_images(backbone: Backbone, paths: Sequence[Any], *, batch_size: int = 32) -> Embedded:
    """Embed images, with a progress bar on a terminal. A bad file costs no other's work.

    Args:
        backbone: From `load_backbone`.
        paths: Paths of image files, Pillow images, or arrays of pixels.
        batch_size: The number of images that the backbone takes at once.
    """
    return joined(with_progress(embed_batches(backbone, paths, batch_size), len(paths)))


def embed_batches(backbone: Backbone, paths: Sequence[Any], batch_size: int) -> Iterator[Embedded]:
    """Embed images, or sentences for a text backbone, and yield the features as they come.

    Each result covers the next few inputs, and its `kept` counts from the first of all.
    """
    size = at_least(1, "batch_size", batch_size)
    return (_sentences if backbone.takes_text else _images)(backbone, paths, size)


def with_progress(parts: Iterable[Embedded], total: int, shown: bool = True) -> Iterator[Embedded]:
    """The same parts, with a progress bar on a terminal once they have taken a second."""
    with tqdm(total=total, disable=None if shown else True, leave=False, delay=1) as bar:
        for part in parts:
            bar.update(part.num_inputs)
            yield part


def joined(parts: Iterable[Embedded]) -> Embedded:
    """Consecutive parts as one."""
    parts = list(parts)
    return Embedded(
        torch.cat([part.features for part in parts if part.kept] or [torch.empty(0, 0)]),
        [index for part in parts for index in part.kept],
        [message for part in parts for message in part.unreadable],
    )


def _images(backbone: Backbone, images: Sequence[Any], size: int) -> Iterator[Embedded]:
    """Threads decode the next batch while the backbone works on this one."""

    def prepare(position: int) -> Any:
        if is_normalised(images[position]):
            return torch.as_tensor(images[position]).cpu()
        try:
            image = as_image(images[position], f"at position {position}")
        except ValueError as error:
            return str(error)
        return backbone.preprocess(image)

    positions = range(len(images))
    with ThreadPoolExecutor(min(torch.get_num_threads(), 8)) as threads:
        upcoming = threads.map(prepare, positions[:size])
        for start in positions[::size]:
            ready = list(upcoming)
            upcoming = threads.map(prepare, positions[start + size : start + 2 * size])
            good = {start + i: x for i, x in enumerate(ready) if not isinstance(x, str)}
            yield Embedded(
                _features(backbone, _collated(list(good.values()))),
                list(good),
                [message for message in ready if isinstance(message, str)],
            )


def _collated(images: list[Any]) -> list[Any]:
    # Some preprocessing keeps each image's proportions, and those cannot share a batch.
    alike = len({None if isinstance(image, Mapping) else image.shape for image in images}) == 1
    return [default_collate(batch) for batch in ([images] if alike else [[x] for x in images])]


def _sentences(backbone: Backbone, sentences: Sequence[Any], size: int) -> Iterator[Embedded]:
    tokenizer: Any = backbone.preprocess
    cut: list[int] = []
    for window in spans(len(sentences), size * _SORTED_BATCHES):
        faults = {i: _fault(sentences[i], i) for i in range(len(sentences))[window]}
        kept = [i for i, fault in faults.items() if not fault]
        encodings = tokenizer.encode([sentences[i] for i in kept])
        cut += [i for i, encoding in zip(kept, encodings, strict=True) if encoding.overflowing]
        order = torch.tensor([len(encoding) for encoding in encodings]).argsort(stable=True)
        groups = [[encodings[i] for i in group.tolist()] for group in order.split(size) if kept]
        features = _features(backbone, map(tokenizer.pad, groups))[order.argsort()]
        yield Embedded(features, kept, [fault for fault in faults.values() if fault])
    if cut:
        others = f" So are {len(cut) - 1:,} more." if cut[1:] else ""
        warn(
            f"The text at position {cut[0]} is longer than the {tokenizer.max_length} tokens that "
            f"{backbone.name} reads, so it is cut to that length.{others}"
        )


def _fault(sentence: Any, position: int) -> str | None:
    """Why a sentence cannot be read, if so. An image is refused, since the rest are images too."""
    names_image = isinstance(sentence, str) and _names_image(sentence)
    is_picture = hasattr(sentence, "convert") or getattr(sentence, "ndim", 0) > 1
    if names_image or is_picture or isinstance(sentence, os.PathLike):
        raise ValueError(
            f"The input at position {position} is an image or a path, but this backbone takes "
            "text. Give sentences as strings, or use an image backbone such as resnet18."
        )
    if not isinstance(sentence, str):
        return f"The text at position {position} is missing: it is {sentence!r:.40}, not a string."
    if not sentence.strip():
        return f"The text at position {position} is empty."
    try:
        sentence.encode()
    except UnicodeEncodeError:
        return f"The text at position {position} was read with the wrong encoding."
    return None


def _names_image(text: str) -> bool:
    return len(text) < 4096 and is_image(Path(text)) and os.path.isfile(text)  # noqa: PTH113


def _features(backbone: Backbone, batches: Iterable[Any]) -> Tensor:
    found = [frozen_features(backbone, batch).to("cpu", torch.float32) for batch in batches]
    return torch.cat(found) if found else torch.empty(0, 0)
