"""Photos and sentences to features, with messages in the command's terms."""

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.cli.terminal import note
from belieftorch.runtime.notices import warn, withheld


class BackboneInputs:
    """The backbone that a model's inputs go through.

    Args:
        args: The command's options.
        estimator: A `FewShotClassifier` brings its own backbone.
        name: For the other estimators, which take features, the backbone to load.
    """

    def __init__(self, args: Namespace, estimator: Any, name: str | None) -> None:
        from belieftorch import backbones

        if name is None:
            raise ValueError(
                f"{args.data} holds images, which need a backbone: --backbone resnet18."
            )
        self._embed: Callable[[Sequence[Any]], Any]
        if hasattr(estimator, "embed"):
            self._embed, self.name, takes_text = estimator.embed, name, estimator.takes_text
        else:
            backbone = backbones.load_backbone(name, device=args.device)
            self._embed = lambda paths: backbones.embed_images(backbone, paths)
            self.name, takes_text = backbone.name, backbone.takes_text
        self._mismatch = takes_text and f"{args.data} holds images, but {name} reads sentences."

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
