"""The backbones of a few-shot classifier: whatever the user gives, to rows of features."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.backbones import storage
from belieftorch.backbones.consistency import repeatable_features
from belieftorch.backbones.embedding import Embedded, embed_batches, joined, with_progress
from belieftorch.backbones.pretrained import Backbone, load_backbone
from belieftorch.io.images import ImageFolder, content_of, find_images, find_whites
from belieftorch.io.pixels import as_rgb
from belieftorch.migrations.backbones import as_rgb_unscaled, upgrade_backbone
from belieftorch.runtime.chunks import spans
from belieftorch.runtime.stamps import same_values, sample_weights

# The head answers about this many inputs at once, which spreads the fixed cost of calling it.
_ROWS = 1024


class Embedder(nn.Module):
    """Any number of backbones, whose features are joined side by side.

    With no backbone, the inputs are features already.

    Args:
        backbones: All for images, or all for text.
        widths: The number of features that each gives.
        by_name: Whether each has the weights that loading it by its name would give.

    Attributes:
        whites: What is white in images of more than 8 bits. None for a model of 0.1.0.
    """

    def __init__(
        self, backbones: Sequence[Backbone], widths: list[int], by_name: list[bool]
    ) -> None:
        super().__init__()
        if len({backbone.takes_text for backbone in backbones}) > 1:
            raise ValueError("Every backbone sees the same inputs, so do not mix text and images.")
        self.backbones: Any = nn.ModuleList(backbones)
        self.widths, self.by_name = widths, by_name
        self.takes_text = any(backbone.takes_text for backbone in backbones)
        self.takes_images = bool(backbones) and not self.takes_text
        self.whites: dict[str, float] | None = {}
        self._weights = sample_weights(self)

    @classmethod
    def of(cls, given: Any) -> Self:
        """Load the backbones that a `FewShotClassifier` was given."""
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(one, str | os.PathLike | Backbone) for one in listed):
            raise TypeError(
                f"backbone must be a name such as 'resnet18', a list of names, or None, not a "
                f"{type(given).__name__}. Wrap a module as Backbone(module, preprocess, name)."
            )
        by_name = [not isinstance(one, Backbone) for one in listed]
        backbones = [x if isinstance(x, Backbone) else load_backbone(os.fspath(x)) for x in listed]
        return cls(backbones, [_width(backbone) for backbone in backbones], by_name)

    @classmethod
    def unpack(cls, packed: list[dict[str, Any]]) -> Self:
        """The inverse of `pack`."""
        packed = [upgrade_backbone(one) for one in packed]
        widths, by_name = ([one[key] for one in packed] for key in ("width", "by_name"))
        embedder = cls([storage.unpack(one) for one in packed], widths, by_name)
        embedder.whites = packed[0]["whites"] if packed else {}
        return embedder

    def pack(self, include_weights: bool) -> list[dict[str, Any]]:
        """The backbones as plain values. Weights that no name would bring are always included."""
        return [
            storage.pack(backbone, include_weights=include_weights or not by_name)
            | {"width": width, "by_name": by_name, "whites": self.whites}
            for backbone, width, by_name in zip(
                self.backbones, self.widths, self.by_name, strict=True
            )
        ]

    def has_changed(self) -> bool:
        """Whether a backbone's weights have changed since it was loaded or given."""
        return not same_values(self._weights, sample_weights(self))

    def retrained(self) -> "Embedder":
        """These backbones as they are now, which their names would no longer bring."""
        widths = [_width(backbone) for backbone in self.backbones]
        return Embedder(list(self.backbones), widths, [False] * len(widths))

    def forward(self, batch: Any = None, **arguments: Tensor) -> Tensor:
        """The joined features of a preprocessed batch, or of a list with one for each backbone."""
        batches = batch if isinstance(batch, list) else [arguments if batch is None else batch]
        pairs = zip(self.backbones or [nn.Identity()], batches, strict=True)
        return torch.cat([backbone(own) for backbone, own in pairs], 1)

    def inputs(self, X: Any) -> Any:
        """`X` as a sequence of inputs. A folder stands for all the images under it."""
        if isinstance(X, Embedded):
            return X
        if hasattr(X, "columns") and self.backbones:
            if len(X.columns) != 1:
                raise ValueError("Give one column of the data frame, such as frame['text'].")
            X = X[X.columns[0]]
        if not self.backbones:
            return _as_features(X)
        if self._is_folder(X):
            if self.takes_text:
                raise ValueError(
                    f"{X} is a folder, but this backbone takes text. Give a list of sentences, or "
                    "use an image backbone such as resnet18."
                )
            return X.paths if isinstance(X, ImageFolder) else find_images(X)
        if isinstance(X, Mapping):
            raise ValueError("Give the inputs as a list, and their labels as a second list.")
        X = content_of(X) if self.takes_images else X
        if (
            isinstance(X, str | bytes | os.PathLike)
            or not hasattr(X, "__iter__")
            or _is_one_image(X)
        ):
            return [X]
        if isinstance(X, Tensor) or getattr(X, "ndim", 1) > 1:
            return X
        return list(map(content_of, X))

    def learn_scale(self, inputs: Any, *, anew: bool = False) -> None:
        """Set `whites` from examples. Unless `anew`, a scale that is in use already stays."""
        if self.takes_images and not isinstance(inputs, Embedded):
            kept = {} if anew else self.whites
            self.whites = None if kept is None else find_whites(inputs) | kept

    def labelled(self, X: Any, y: Any) -> tuple[Any, Any]:
        """The inputs and their labels, which for a folder are the names of its class folders."""
        if y is None and self.takes_images and isinstance(X, str | os.PathLike | ImageFolder):
            folder = X if isinstance(X, ImageFolder) else ImageFolder(X)
            return folder.paths, [folder.classes[label] for label in folder.labels]
        inputs = self.inputs(X)
        if y is None:
            raise ValueError(
                "Give a label for each input, or a folder with a folder for each class."
            )
        if self._is_folder(X) and not (isinstance(y, str) and len({p.parent for p in inputs}) < 2):
            raise ValueError(
                "A folder's classes are the names of its subfolders, so leave out y. For a folder "
                "of one class without subfolders, give that class's name as y."
            )
        return inputs, [y] * count(inputs) if isinstance(y, str) else y

    def sources(self, inputs: Any) -> list[str | None]:
        """What shows each input to a person: its path or its sentence, if it has one."""
        if not isinstance(inputs, list):
            return [None] * count(inputs)
        shown = [getattr(x, "filename", x) for x in inputs]  # A Pillow image knows its file.
        return [str(x) or None if isinstance(x, str | os.PathLike) else None for x in shown]

    def stream(
        self, inputs: Any, batch_size: int, progress: bool, precision: str
    ) -> Iterator[Embedded]:
        """The features of the inputs, about a thousand at a time."""
        if isinstance(inputs, Embedded):
            yield inputs
            return
        if not self.backbones:
            for span in spans(len(inputs), 16 * _ROWS):
                yield _finite(Embedded(inputs[span], list(range(len(inputs))[span]), []))
            return
        convert = as_rgb_unscaled if self.whites is None else partial(as_rgb, whites=self.whites)
        streams = [
            embed_batches(backbone, inputs, batch_size, precision=precision, convert=convert)
            for backbone in self.backbones
        ]
        waiting: list[Embedded] = []
        for part in with_progress(map(_beside, *streams), len(inputs), progress):
            waiting.append(part)
            if sum(one.num_inputs for one in waiting) >= _ROWS:
                yield _finite(joined(waiting))
                waiting = []
        if waiting:
            yield _finite(joined(waiting))

    def _is_folder(self, X: Any) -> bool:
        """To a text backbone a string is a sentence, even one that a folder is named by."""
        if isinstance(X, os.PathLike) or (isinstance(X, str) and not self.takes_text):
            return os.path.isdir(os.path.expanduser(X))  # noqa: PTH111, PTH112
        return isinstance(X, ImageFolder)


def count(inputs: Any) -> int:
    """The number of inputs."""
    return inputs.num_inputs if isinstance(inputs, Embedded) else len(inputs)


def _width(backbone: Backbone) -> int:
    return repeatable_features(backbone, storage.sample_inputs(backbone)).shape[1]


def _is_one_image(X: Any) -> bool:
    """Whether an array is one image rather than a stack of them."""
    shape: Sequence[int] = getattr(X, "shape", ())
    if len(shape) == 2:  # Floats of this shape are more likely features than grey pixels.
        return "uint" in str(X.dtype)
    return len(shape) == 3 and (shape[2] in (1, 3, 4) or shape[0] in (1, 3))


def _as_features(X: Any) -> Tensor:
    try:
        features = (
            X.detach() if isinstance(X, Tensor) else torch.from_numpy(np.array(X, np.float32))
        )
    except (TypeError, ValueError):
        features = torch.empty(0)
    if features.ndim != 2:
        raise ValueError(
            "Without a backbone the inputs must be features (N, D). For images or text, name a "
            "backbone, as in FewShotClassifier('resnet18')."
        )
    return features.to("cpu", torch.float32)


def _beside(*parts: Embedded) -> Embedded:
    """The backbones' features of the same inputs, joined."""
    return parts[0]._replace(features=torch.cat([part.features for part in parts], 1))


def _finite(part: Embedded) -> Embedded:
    """The part with any row of NaN or infinity counted as unreadable."""
    finite = part.features.isfinite().all(1)
    if finite.all():
        return part
    positions = torch.tensor(part.kept)
    faults = [
        f"The features at position {i} hold NaN or infinity." for i in positions[~finite].tolist()
    ]
    return Embedded(part.features[finite], positions[finite].tolist(), part.unreadable + faults)
