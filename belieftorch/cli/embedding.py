"""Photos and sentences to features, with messages in the command's terms."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from belieftorch.cli.terminal import note
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.notices import warn

if TYPE_CHECKING:
    from belieftorch.cli.data import Recipe

_BATCH_SIZE = 32


class BackboneInputs:
    """The backbone that a model's inputs go through.

    Args:
        args: The command's options.
        estimator: A `FewShotClassifier` brings its own backbone.
        name: For the other estimators, which take features, the backbone to load.
        embedder: That backbone, if the estimator is fitted.
    """

    def __init__(
        self, args: Namespace, estimator: Any, name: str | None, embedder: Any = None
    ) -> None:
        from belieftorch.backbones.embedder import Embedder

        if name is None:
            raise ValueError(
                f"{args.data} holds images, which need a backbone: --backbone resnet18."
            )
        self._args, self._embedder, self._fitting = args, None, embedder is None
        if hasattr(estimator, "embed"):
            estimator.precision = args.precision or estimator.precision
            self._embed, self.name, takes_text = estimator.embed, name, estimator.takes_text
        else:
            self._embedder = (embedder or Embedder.of(name)).to(resolve_device(args.device))
            self._embed, self.name = self._own_embed, self._embedder.backbones[0].name
            takes_text = self._embedder.takes_text
        self._mismatch = takes_text and f"{args.data} holds images, but {name} reads sentences."

    def pin(self) -> list[dict[str, Any]] | None:
        """What a model keeps of the backbone. None for a `FewShotClassifier`, which has its own."""
        return (
            self._embedder.pack(include_weights=False) if self._embedder and self._fitting else None
        )

    def _own_embed(self, paths: Sequence[Any]) -> Any:
        from belieftorch.backbones.embedding import joined

        assert self._embedder is not None
        if self._fitting:
            self._embedder.learn_scale(paths)
        progress, precision = not self._args.quiet, self._args.precision or "auto"
        return joined(self._embedder.stream(paths, _BATCH_SIZE, progress, precision))

    def images(self, paths: Sequence[Path]) -> tuple[np.ndarray, list[int]]:
        """The features of the images that can be read, and their positions. Others are named."""
        if self._mismatch:
            raise ValueError(f"{self._mismatch} Images need a backbone such as resnet18.")
        features, kept, unreadable = self._embed(paths)
        for message in unreadable:
            note(f"Warning: {message}")
        return features.numpy(), kept

    def sentences(self, sentences: list[str], rows: Sequence[int]) -> tuple[np.ndarray, list[int]]:
        """The same for sentences. A warning names a sentence by its row in the file."""
        features, kept, unreadable = self._embed(sentences)
        if unreadable:
            first = re.sub(
                r"at position (\d+)", lambda m: f"in row {rows[int(m[1])]}", unreadable[0]
            )
            warn(first + f" {len(unreadable) - 1:,} more cannot be read." * (len(unreadable) > 1))
        return features.numpy(), kept


def saved_backbone(args: Namespace, estimator: Any, recipe: "Recipe") -> BackboneInputs:
    """The backbone of a fitted estimator of features. ``--backbone`` may say where it is now."""
    from belieftorch.backbones.embedder import Embedder
    from belieftorch.backbones.pretrained import full_name, load_backbone

    fitted, name, embedder = recipe.backbone, args.backbone or recipe.backbone, None
    if recipe.pinned:
        embedder = Embedder.unpack([one | {"name": name} for one in recipe.pinned])
    elif name:
        # Without a hash to compare, only a folder that is gone can have another name now.
        moved = fitted and Path(fitted).is_absolute() and not Path(fitted).exists()
        if fitted and not moved and full_name(name) != full_name(fitted):
            raise ValueError(
                f"the model was fitted with the backbone {fitted}, not {name}. Leave --backbone "
                "out, or fit the model again."
            )
        # Feature files hold centre crops, and so do the photo models of 0.1.0.
        embedder = Embedder.of(load_backbone(name, crop=True))
        embedder.whites = None if recipe.pinned is None else {}
    args.precision = args.precision or recipe.precision
    return BackboneInputs(args, estimator, name, embedder)
