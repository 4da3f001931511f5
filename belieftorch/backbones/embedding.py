"""Images and sentences to features, a batch at a time."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate
from tqdm import tqdm

from belieftorch.backbones.pooling import frozen_features
from belieftorch.backbones.pretrained import Backbone
from belieftorch.io.images import as_image, content_of, find_whites, is_image
from belieftorch.io.pixels import as_rgb, is_normalised
from belieftorch.runtime import precision as precisions
from belieftorch.runtime.chunks import spans
from belieftorch.runtime.state import at_least, one_of

PRECISIONS = ("auto", "float32")

# Sentences are sorted by length within this many batches, so that a batch holds little padding.
_SORTED_BATCHES = 32
# Autocast converts every weight on each call, which a batch of fewer tokens does not repay.
_FEWEST_FOR_AUTOCAST = 64
_MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"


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


def embed_images(
    backbone: Backbone, paths: Sequence[Any], *, batch_size: int = 32, precision: str = "float32"
) -> Embedded:
    """Embed images, with a progress bar on a terminal. A bad file costs no other's work.

    Args:
        backbone: From `load_backbone`.
        paths: Image files as paths, bytes or file objects, Pillow images, or arrays of pixels.
        batch_size: The number of images that the backbone takes at once.
        precision: `"auto"` runs the backbone in bfloat16 where the device has that natively.
    """
    if not backbone.takes_text:
        paths = list(map(content_of, paths))
        backbone.whites = find_whites(paths) | backbone.whites
    parts = embed_batches(backbone, paths, batch_size, precision=precision)
    return joined(with_progress(parts, len(paths)))


def embed_batches(
    backbone: Backbone,
    paths: Sequence[Any],
    batch_size: int,
    *,
    precision: str = "float32",
    convert: Callable[[Any], Any] | None = None,
) -> Iterator[Embedded]:
    """Embed images, or sentences for a text backbone, and yield the features as they come.

    Each result covers the next few inputs, and its `kept` counts from the first of all. `convert`
    turns decoded pixels into an RGB image, by default on the scale of the backbone's `whites`.
    """
    size = at_least(1, "batch_size", batch_size)
    run = partial(_features, backbone, mixed=one_of("precision", precision, PRECISIONS) == "auto")
    if backbone.takes_text:
        return _sentences(backbone, paths, size, run)
    return _images(backbone, paths, size, run, convert or partial(as_rgb, whites=backbone.whites))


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


def _images(
    backbone: Backbone, images: Sequence[Any], size: int, run: Callable[..., Tensor], convert: Any
) -> Iterator[Embedded]:
    """Threads decode the next batch while the backbone works on this one."""

    def prepare(position: int) -> Any:
        if is_normalised(images[position]):
            return torch.as_tensor(images[position]).cpu()
        try:
            image = as_image(images[position], f"at position {position}", convert)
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
                run(_collated(list(good.values()))),
                list(good),
                [message for message in ready if isinstance(message, str)],
            )


def _collated(images: list[Any]) -> list[Any]:
    # Some preprocessing keeps each image's proportions, and those cannot share a batch.
    alike = len({None if isinstance(image, Mapping) else image.shape for image in images}) == 1
    return [default_collate(batch) for batch in ([images] if alike else [[x] for x in images])]


def _sentences(
    backbone: Backbone, sentences: Sequence[Any], size: int, run: Callable[..., Tensor]
) -> Iterator[Embedded]:
    """A text over the model's length is embedded in pieces of that length."""
    tokenizer: Any = backbone.preprocess
    whole = not (backbone.blueprint or {}).get("crop")
    for window in spans(len(sentences), size * _SORTED_BATCHES):
        faults = {i: _fault(sentences[i], i) for i in range(len(sentences))[window]}
        valid = [i for i, fault in faults.items() if not fault]
        texts, encodings = {}, tokenizer.encode([sentences[i] for i in valid], whole=whole)
        for i, encoding in zip(valid, encodings, strict=True):
            if tokenizer.knows(encoding):
                texts[i] = tokenizer.pieces(sentences[i], encoding) if whole else [encoding]
            else:
                faults[i] = (
                    f"The text at position {i} is mostly in characters that {backbone.name} does "
                    f"not know. Use a multilingual backbone, such as {_MULTILINGUAL}."
                )
        pieces = [piece for text in texts.values() for piece in text]
        lengths = torch.tensor([len(piece) for piece in pieces])
        order = lengths.argsort(stable=True)
        groups = [[pieces[i] for i in group.tolist()] for group in order.split(size) if pieces]
        features = run(map(tokenizer.pad, groups))[order.argsort()]
        if len(pieces) > len(texts):
            features = _merged(features, lengths, torch.tensor([*map(len, texts.values())]))
        yield Embedded(features, list(texts), [fault for fault in faults.values() if fault])


def _merged(features: Tensor, lengths: Tensor, counts: Tensor) -> Tensor:
    """The mean of each text's pieces by their lengths, stretched to their mean norm."""
    weighted = features * lengths[:, None]
    columns = torch.cat([weighted, weighted.norm(dim=1, keepdim=True), lengths[:, None]], 1)
    sums = torch.segment_reduce(columns, "sum", lengths=counts, unsafe=True)
    return torch.nn.functional.normalize(sums[:, :-2]) * sums[:, -2:-1] / sums[:, -1:]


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


def _features(backbone: Backbone, batches: Iterable[Any], *, mixed: bool) -> Tensor:
    weight = next(backbone.parameters(), torch.empty(0, dtype=torch.int64))
    device = weight.device
    mixed = mixed and weight.dtype == torch.float32 and precisions.has_native_bfloat16(device)
    # These libraries' models all take channels last. It is no gain in float32 on a GPU.
    known = (backbone.blueprint or {}).get("library") in ("timm", "torchvision")
    found = []
    for batch in batches:
        if known and (mixed or device.type == "cpu"):
            batch = batch.contiguous(memory_format=torch.channels_last)
        few = backbone.takes_text and batch["input_ids"].numel() < _FEWEST_FOR_AUTOCAST
        with torch.autocast(device.type, torch.bfloat16) if mixed and not few else nullcontext():
            found.append(frozen_features(backbone, batch).to("cpu", torch.float32))
    return torch.cat(found) if found else torch.empty(0, 0)
