"""Photos and sentences to features, with messages in the command's terms."""

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.cli.terminal import note
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.notices import warn, withheld

_BATCH_SIZE = 32


class BackboneInputs:
    """The backbone that a model's inputs go through.

    Args:
        args: The command's options.
        estimator: A `FewShotClassifier` brings its own backbone.
        name: For the other estimators, which take features, the backbone to load.
        pinned: For such an estimator that is fitted, what it kept of that backbone. It is empty if
            the estimator was fitted on features, and then the images are cropped as theirs were.
    """

    def __init__(
        self,
        args: Namespace,
        estimator: Any,
        name: str | None,
        pinned: Sequence[dict[str, Any]] | None = None,
    ) -> None:
        from belieftorch.backbones import load_backbone
        from belieftorch.backbones.embedder import Embedder
        from belieftorch.backbones.embedding import joined

        if name is None:
            raise ValueError(
                f"{args.data} holds images, which need a backbone: --backbone resnet18."
            )
        self._embed: Callable[[Sequence[Any]], Any]
        self._embedder = None
        if hasattr(estimator, "embed"):
            self._embed, self.name, takes_text = estimator.embed, name, estimator.takes_text
        else:
            if pinned:
                embedder = Embedder.unpack([one | {"name": name} for one in pinned])
            else:
                embedder = Embedder.of(name if pinned is None else load_backbone(name, crop=True))
            self._embedder = embedder.to(resolve_device(args.device))
            self._embed = lambda paths: joined(embedder.stream(paths, _BATCH_SIZE, not args.quiet))
            self.name, takes_text = embedder.backbones[0].name, embedder.takes_text
        self._mismatch = takes_text and f"{args.data} holds images, but {name} reads sentences."

    def pin(self) -> list[dict[str, Any]] | None:
        """What a model keeps of the backbone. None for a `FewShotClassifier`, which has its own."""
        by_name = self._embedder is not None and all(self._embedder.by_name)
        return self._embedder.pack(include_weights=False) if self._embedder and by_name else None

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
        with withheld() as held:
            features, kept, unreadable = self._embed(sentences)
        if unreadable:
            more = f" So are {len(unreadable) - 1:,} more." * (len(unreadable) > 1)
            held.append(UserWarning(unreadable[0] + more))
        for warning in held:
            warn(re.sub(r"at position (\d+)", lambda m: f"in row {rows[int(m[1])]}", str(warning)))
        return features.numpy(), kept


def saved_backbone(
    args: Namespace, estimator: Any, name: str | None, pinned: list[dict[str, Any]] | None
) -> BackboneInputs:
    """The backbone of a fitted estimator of features. ``--backbone`` may say where it is now."""
    from belieftorch.backbones.pretrained import full_name

    # Without a hash to compare, only a folder that is gone can have another name now.
    if name and args.backbone and not pinned:
        moved = Path(name).is_absolute() and not Path(name).exists()
        if not moved and full_name(args.backbone) != full_name(name):
            raise ValueError(
                f"the model was fitted with the backbone {name}, not {args.backbone}. Leave "
                "--backbone out, or fit the model again."
            )
    return BackboneInputs(args, estimator, args.backbone or name, pinned or [])
