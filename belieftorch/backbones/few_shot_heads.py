"""The head of a few-shot classifier: which one, its adaptation, and its calibration."""

import copy
from typing import Any

import torch

from belieftorch.backbones.embedder import Embedder
from belieftorch.backbones.examples import ExampleSet
from belieftorch.decision import Decider
from belieftorch.heads import BestHead
from belieftorch.heads.base import Head

_FOLDS = 10


def unfitted(given: Any, adapted: list[Head[Any]] | None, embedder: Embedder) -> Head[Any]:
    """A new head."""
    return copy.deepcopy(adapted[0] if adapted else given or BestHead())


def adapted(
    given: Any, widths: list[int], other: ExampleSet, device: torch.device
) -> list[Head[Any]]:
    """For each backbone, a head that has learned its transform from other classes."""
    head = BestHead() if given is None else given
    if not hasattr(head, "adapt"):
        raise ValueError(
            f"{type(head).__name__} learns nothing from other classes. Leave out head=, or give "
            "the head a transform that you have fitted."
        )
    if (other.codes.bincount() > 1).sum() < 4:
        raise ValueError("adapt needs at least 4 other classes, with at least 2 examples each.")
    parts = other.features.to(device).split(widths or other.features.shape[1], 1)
    return [copy.deepcopy(head).adapt((part, other.codes)) for part in parts]


def calibrated(head: Head[Any], examples: ExampleSet, device: torch.device) -> Decider:
    """The head fitted on the examples, with its temperature and thresholds cross-validated."""
    features, codes = examples.features.to(device), examples.codes.to(device)
    decider = Decider(head.to(device)).fit(features, codes, num_classes=len(examples.classes))
    if len(codes) > 1:
        decider.calibrate(features, codes, cv=_FOLDS).conformalize(features, codes, cv=_FOLDS)
    return decider
