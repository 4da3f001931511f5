"""The head of a few-shot classifier: which one, its adaptation, and what guides it."""

import copy
import math
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.backbones.embedder import Embedder
from belieftorch.backbones.examples import ExampleSet
from belieftorch.decision import Decider
from belieftorch.heads import BestHead, Fusion, as_head
from belieftorch.heads.base import Head
from belieftorch.heads.guided import APART_WEIGHT, Guided, names_alone
from belieftorch.heads.neighbor import on_sphere
from belieftorch.io.portable import without_folders
from belieftorch.selection.copies import groups_of
from belieftorch.selection.folds import folds_for
from belieftorch.sources import Kernel, Source
from belieftorch.sources.names import Names
from belieftorch.sources.soft_means import soft_mean_cosines
from belieftorch.support import Support

# A temperature fitted on fewer examples is noise, so they can only raise the prior one.
_FEWEST_TO_CALIBRATE = 15
# The default head's evidence grows with the log of its n rows, and faster than its accuracy, so its
# prior temperature is 1 + 0.4 log n. Smoothing by unlabelled rows makes a head surer still. All
# three numbers are at or a little above those of least log-loss on validation data.
_PRIOR_SLOPE, _SMOOTHED_FACTOR, _NAMES_TEMPERATURE = 0.4, 1.5, 1.4
# What a held-out row is worth while it also stands for classes that have no example.
_STAND_IN_WEIGHT = 0.5
_CENTRES = 4096
# About a third of the weight that BestHead gives its own evidence.
_SHARPNESS = 10.0
# A backbone that separates the classes half as well as the best one counts an eighth as much.
_SEPARATION_POWER, _LEAST_WEIGHT = 3, 1e-3


def unfitted(
    given: Any, adapted: list[Head[Any]] | None, embedder: Embedder, examples: ExampleSet
) -> tuple[Head[Any], float]:
    """A new head for the joined features, and the factor for its temperature before calibration.

    There is one head for each backbone, and several are fused. They see the same input, so m of
    them count as √m independent sources.
    """
    if given is not None and not isinstance(given, Source):
        raise TypeError(f"head must be a head such as BEKNN(), or None, not {given!r}.")
    each = copy.deepcopy(adapted) or [
        _default() if given is None else as_head(copy.deepcopy(given))
        for _ in range(max(1, len(embedder.widths)))
    ]
    rows = int(examples.counts.clamp_min(1).sum())
    prior = 1 + _PRIOR_SLOPE * math.log(rows) if given is None and not adapted else 1.0
    if len(each) == 1:
        return each[0], prior
    names = [without_folders(backbone.name) for backbone in embedder.backbones]
    if len(set(names)) < len(names):
        names = [f"{name} {number}" for number, name in enumerate(names, 1)]
    edges = pairwise(accumulate(embedder.widths, initial=0))
    columns = {name: slice(*span) for name, span in zip(names, edges, strict=True)}
    weights = _weights(examples.support(), embedder.widths)
    for head, weight in zip(each, weights, strict=True):
        head.temperature /= weight
    fused = Fusion(dict(zip(names, each, strict=True)), columns=columns, reliability=1)
    return fused, prior * math.sqrt(sum(weights))


def guided(
    head: Head[Any],
    prior: float,
    names: Names | None,
    pool: Tensor | None,
    apart: bool,
    rows: Support,
) -> Head[Any]:
    """The head with any names of its classes and unlabelled rows, at its prior temperature."""
    if pool is None and names is not None and not any(rows.sizes):
        head, prior = names_alone(names), _NAMES_TEMPERATURE
    elif pool is not None or names is not None:
        head = Guided(head, names=names, apart=apart, unlabelled=pool)
        prior *= 1 if pool is None else _SMOOTHED_FACTOR
        if apart and names and _trusted(names, rows).any():
            prior *= APART_WEIGHT  # The names then keep their own scale.
    head.temperature *= prior
    return head


def fitted_decider(head: Head[Any], rows: Support, earlier: Decider | None) -> Decider:
    """The head, fitted and then calibrated on the examples. With none it has no rates to state."""
    if not any(rows.sizes):
        return Decider(head.fit(rows) if isinstance(head, Guided) else head)
    rows = _with_whole_classes_held_out(rows) if 0 in rows.sizes else rows
    if 0 in rows.sizes and sum(size > 0 for size in rows.sizes) == 1:
        return Decider(head.fit(rows))  # The examples of one class say nothing about the others.
    fewest: int | None = _FEWEST_TO_CALIBRATE
    if isinstance(head, Guided) and head.names is not None:
        # A fold without a class's only example goes by its name, even one that the head rejects.
        misjudged = (rows.counts == 1) & ~_trusted(head.names, rows)
        fewest = None if 2 * misjudged.sum() > len(rows.labels) else fewest
    decider = Decider(head).fit_calibrated(rows, fewest=fewest, earlier=earlier)
    if 0 in rows.sizes and (earlier is None or decider.record is not earlier.record):
        record = decider.record
        weights = record.weights if len(record.weights) else torch.ones_like(record.surprise)
        record.weights = _STAND_IN_WEIGHT * weights
    return decider


def cannot_hold_out(head: Head[Any], counts: Tensor) -> np.ndarray:
    """`(C,)`: the classes of one example, unless a trusted name lets calibration leave it out."""
    alone = counts == 1
    if isinstance(head, Guided) and head.names is not None and counts.sum() >= _FEWEST_TO_CALIBRATE:
        alone &= ~head.names.trusted.cpu()
    return alone.numpy()


def _trusted(names: Names, rows: Support) -> Tensor:
    return copy.deepcopy(names).fit(rows.features, rows.labels).trusted


def _with_whole_classes_held_out(rows: Support) -> Support:
    """The rows with the smallest classes as one group each, for as many as have no example.

    Cross-validation then scores those by their names alone, so that the stated rates also hold for
    the classes that have only a name.
    """
    counts, empty = rows.counts, rows.sizes.count(0)
    whole = counts.argsort(stable=True)[empty : 2 * empty]
    groups = groups_of(rows, folds_for(rows)).unique(return_inverse=True)[1]
    # A group that reaches into such a class goes with it.
    owners = rows.labels.where(torch.isin(rows.labels, whole), -1)
    owners = torch.full_like(groups, -1).scatter_reduce(0, groups, owners, "amax")[groups]
    return replace(rows, groups=groups.where(owners < 0, len(groups) + owners))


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


def _weights(rows: Support, widths: list[int]) -> list[float]:
    """How much each backbone's evidence counts: 1 for the best, or for all if nothing tells."""
    if rows.num_classes < 2 or max(rows.sizes) < 2:
        return [1.0] * len(widths)
    found = torch.stack([_separation(part, rows) for part in rows.features.split(widths, 1)])
    found = found.nan_to_num(0).clamp_min(1e-6)
    return (found / found.max()).pow(_SEPARATION_POWER).clamp_min(_LEAST_WEIGHT).tolist()


def _separation(features: Tensor, rows: Support) -> Tensor:
    """By how many standard deviations a row is nearer to the rest of its class than to others.

    Nearness is the cosine with a class's mean. Unlike held-out accuracy, this still tells
    backbones apart when each gets all of a few examples right.
    """
    points = on_sphere(features.float())
    member = rows.membership(torch.bool).mT
    cosines = soft_mean_cosines(member.float(), on_sphere(points - points.mean(0)))
    own, others = cosines[member & (rows.counts > 1)[:, None]], cosines[~member]
    return (own.mean() - others.mean()) / others.std().clamp_min(1e-3)


def _default() -> Head[Any]:
    """`BestHead` looks at one class at a time. Kernel regression learns what sets them apart.

    After `adapt`, `BestHead` is used alone: the kernel would see untransformed features, and so be
    the weaker source.
    """
    kernel = Kernel("gaussian", scaling="raw", centres=_CENTRES, sharpness=_SHARPNESS)
    return Fusion({"distances": BestHead(), "kernel": kernel}, reliability=1)
