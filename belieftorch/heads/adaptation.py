"""The choice of a transform and of the sources' weights, on episodes of classes held out."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from belieftorch.heads.geometry import SHARES
from belieftorch.heads.trial import QUERIES, Learner, Split, Trial
from belieftorch.mass import ProductMass
from belieftorch.runtime.streaming import constant
from belieftorch.selection.temperature import search_temperature
from belieftorch.selection.weights import fit_weights
from belieftorch.support import labelled_rows
from belieftorch.transforms import Compose

Option = TypeVar("Option")


class _Settings(NamedTuple):
    """The arguments of `recipe`, and where the search for them starts."""

    exponent: float = 0.75
    shrinkage: float = 0.7
    floor: float = 1.0


# The settings are chosen in this order. A value stands, unless another lowers the validation loss
# by more than the margin, a share of that loss.
_OPTIONS = {
    "floor": (0.03, 0.2, 0.5, 1.0),
    "shrinkage": (0.25, 0.5, 0.7, 0.85, 1.0),
    "exponent": (0.5, 0.75, 1.0),
}
_MARGIN = 0.005
_LEAST_SHARE = 0.1

# The most rows to fit a transform on, and the most rows to draw over all the episodes. The first of
# each pair applies while settings are compared, and the second to the chosen settings.
_SEARCH_ROWS, _FINAL_ROWS = 4_000, 30_000
_SEARCH_DRAWS, _FINAL_DRAWS = 20_000, 60_000
_MOST_WAYS = 100

# The samples to fit on, and those of other classes to draw episodes from.
Fold = tuple[Split, Split]


class Adaptation(NamedTuple):
    """What `adapt` found.

    Attributes:
        transform: The `recipe`, fitted on all the classes.
        settings: Its arguments.
        weights: The sources' weights.
        record: How they were found, as JSON values.
        held_out: The classes that the weights were calibrated on, each through a transform that
            was fitted without them.
    """

    transform: Compose
    settings: tuple[float, ...]
    weights: list[float]
    record: dict[str, Any]
    held_out: list[Split]


def as_splits(**given: Any) -> dict[str, Split]:
    """Check the pairs of features and labels that are not None, and number their classes apart."""
    splits: dict[str, Split] = {}
    classes = 0
    for name, pair in given.items():
        if pair is None:
            continue
        split = _checked(name, pair)
        for other, known in splits.items():
            if known.features.shape[1] != split.features.shape[1]:
                raise ValueError(
                    f"The {other} features have width {known.features.shape[1]} and the {name} "
                    f"features {split.features.shape[1]}. Embed both with the same backbone."
                )
            split = split._replace(features=split.features.to(known.features))
        splits[name] = split._replace(labels=split.labels + classes)
        classes += int(split.labels.max()) + 1
    return splits


def adapt(splits: dict[str, Split], *, way: int, shot: int, k: int) -> Adaptation | None:
    """Choose on classes that the transform was not fitted on, then fit it on all of them.

    Returns:
        None if there are too few classes to hold any out.
    """
    whole = Split(
        torch.cat([split.features for split in splits.values()]),
        np.concatenate([split.labels for split in splits.values()]),
    )
    if len(splits) == 2 and min(len(_varied_classes(split)) for split in splits.values()) >= 2:
        folds, chosen_on = [(splits["base"], splits["val"])], "val"
    elif len(classes := _varied_classes(whole)) >= 4:
        fold = _hold_out(whole, classes[::2])
        folds, chosen_on = [(fold[1], fold[0]), fold], f"held-out classes of {' and '.join(splits)}"
    else:
        return None
    folds = _bounded(folds, shot)
    way = min(way, _MOST_WAYS, *(len(_varied_classes(held_out)) for _, held_out in folds))
    shot = min(shot, *(int(np.sort(np.bincount(b.labels))[-way]) - 1 for _, b in folds))

    trials = [Trial(*fold, way=way, shot=shot, k=k) for fold in folds]

    @cache
    def loss(settings: _Settings) -> float:
        mapped = [trial.mapped(*settings) for trial in trials]
        return _least_loss(*_evidence(trials, mapped, _SEARCH_DRAWS), SHARES)

    settings = _Settings()
    for name, values in _OPTIONS.items():
        line = [settings._replace(**{name: value}) for value in values]
        settings = _descend(line, line.index(settings), loss)
    held_out = [trial.mapped(*settings) for trial in trials]
    found, truth = _evidence(trials, held_out, _FINAL_DRAWS)
    shares: tuple[float, ...] = SHARES
    if shot > 1:
        mixtures = [SHARES, _learned_shares(found, truth)]
        shares = _descend(mixtures, 0, cache(lambda option: _least_loss(found, truth, option)))
    accuracy, calibrated_on = _accuracy(found, truth, shares), chosen_on
    if chosen_on == "val":
        # A few val classes can be easier than most, so base classes help to calibrate. Not if they
        # are easier still, as they are for a backbone that was trained on them.
        (more,) = _bounded([_hold_out(whole, _varied_classes(splits["base"])[::2])], shot)
        if (np.bincount(more[1].labels) > shot).sum() >= way:
            trial = Trial(*more, way=way, shot=shot, k=k)
            harder = [trial.mapped(*settings)]
            extra, answers = _evidence([trial], harder, _FINAL_DRAWS)
            if _accuracy(extra, answers, shares) < accuracy:
                found, truth = torch.cat([found, extra], -1), torch.cat([truth, answers])
                held_out, calibrated_on = held_out + harder, "val and held-out classes of base"
    mass = ProductMass(_mixed(found, shares).mT, validate_args=False)
    # Distances on the unit sphere need no wider a range of temperatures.
    temperature = float(
        search_temperature(mass, truth, low=-12, high=2, tolerance=0.02).temperature
    )
    record = {
        "fitted_on": list(splits),
        "chosen_on": chosen_on,
        "calibrated_on": calibrated_on,
        "way": way,
        "shot": shot,
        "validation_accuracy": round(accuracy, 2),
    }
    learner = Learner(_thinned(whole, _FINAL_ROWS), settings.exponent)
    transform = Compose([*learner.front, *learner.back(settings.shrinkage, settings.floor)])
    weights = [share / temperature for share in shares]
    return Adaptation(transform, tuple(settings), weights, record, held_out)


def _checked(name: str, pair: Any) -> Split:
    if not isinstance(pair, tuple | list) or len(pair) < 2:
        raise ValueError(f"{name} must be a pair (features, labels), not a {type(pair).__name__}.")
    return Split(*labelled_rows(f"{name} features", pair[0], pair[1], padded=True))


def _varied_classes(split: Split) -> np.ndarray:
    """The classes with a sample for the support and one for a query."""
    return np.flatnonzero(np.bincount(split.labels) >= 2)


def _thinned(split: Split, rows: int, least: int = QUERIES) -> Split:
    """A random sample of about `rows` rows, evenly from the classes.

    A class keeps at least `least` of its rows. If that is too many, whole classes are left out.
    """
    if len(split.labels) <= rows:
        return split
    order = np.random.default_rng(0).permutation(len(split.labels))
    order = order[np.argsort(split.labels[order], kind="stable")]
    ranked = split.labels[order]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked)
    most = max(least, int(np.searchsorted(np.bincount(rank).cumsum(), rows)))
    classes = _varied_classes(split)
    classes = classes[:: max(1, min(int((rank < most).sum()) // rows, len(classes) // _MOST_WAYS))]
    return split.rows((rank < most) & np.isin(split.labels, classes))


def _hold_out(split: Split, classes: np.ndarray) -> Fold:
    held = np.isin(split.labels, classes)
    return split.rows(~held), split.rows(held)


def _bounded(folds: list[Fold], shot: int) -> list[Fold]:
    """The folds, thinned to the number of rows that the search can afford."""
    rows = _SEARCH_ROWS // len(folds)
    return [(_thinned(a, rows), _thinned(b, rows, shot + QUERIES)) for a, b in folds]


def _evidence(trials: list[Trial], mapped: list[Split], draws: int) -> tuple[Tensor, Tensor]:
    """`Trial.evidence`, with the draws shared between the trials."""
    pairs = zip(trials, mapped, strict=True)
    parts = [trial.evidence(split, draws // len(trials)) for trial, split in pairs]
    return torch.cat([p[0] for p in parts], -1), torch.cat([p[1] for p in parts])


def _mixed(evidence: Tensor, shares: tuple[float, ...]) -> Tensor:
    return (constant(shares, evidence.dtype, evidence.device)[:, None, None] * evidence).sum(0)


def _accuracy(evidence: Tensor, truth: Tensor, shares: tuple[float, ...]) -> float:
    return 100 * int((_mixed(evidence, shares).argmax(0) == truth).sum()) / len(truth)


def _least_loss(evidence: Tensor, truth: Tensor, shares: tuple[float, ...]) -> float:
    """The log-loss at the best temperature, with a softmax as a quick stand-in for BetP."""
    # Distances on the unit sphere are at most 2, so the weight is between 1 and about 1,000.
    scores = _mixed(evidence, shares).mT
    return float(search_temperature(scores, truth, low=-7, high=0, step=1, tolerance=0.05).loss)


def _learned_shares(evidence: Tensor, truth: Tensor) -> tuple[float, ...]:
    """The shares of least log-loss, with at least a tenth for each source."""
    weights = fit_weights(evidence.movedim(-1, 0), truth, prior_weights=1.0, prior_strength=1e-3)
    shares = (weights / weights.sum().clamp_min(1e-6)).clamp_min(_LEAST_SHARE)
    return tuple((shares / shares.sum()).tolist())


def _descend(options: Sequence[Option], start: int, loss: Callable[[Option], float]) -> Option:
    """Walk from the start for as long as the loss falls, and stay there if it fell by enough."""
    place = start
    for step in (1, -1):
        while 0 <= place + step < len(options):
            if not loss(options[place + step]) < loss(options[place]):
                break
            place += step
    enough = loss(options[place]) < loss(options[start]) * (1 - _MARGIN)
    return options[place if enough else start]
