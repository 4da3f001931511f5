"""The choice of a transform and of the sources' weights, on episodes of classes held out."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from belieftorch.episodes import EpisodeSampler
from belieftorch.heads.geometry import NAMES, SHARES, Geometry
from belieftorch.mass import ProductMass
from belieftorch.neighbors.pool import take
from belieftorch.runtime.chunks import chunk_bytes
from belieftorch.selection.temperature import fit_temperature, search_temperature
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.neighbors import distance_evidence
from belieftorch.support import as_support, labelled_rows
from belieftorch.transforms import Center, Compose, Power, Sphere, Whiten
from belieftorch.transforms.discriminant import Discriminant

Option = TypeVar("Option")

# The first of each stands, unless another lowers the validation loss by more than the margin.
_EXPONENTS = (0.75, 1.0, 0.5)
_SHRINKAGES = (0.7, 0.85, 0.5, 0.25, 1.0)
_FLOORS = (1.0, 0.5, 0.2, 0.03)
_MARGIN = 0.005
_LEAST_SHARE = 0.1

# Bounds on the work: rows to fit on, and rows in all the episodes, to compare and then to finish.
_SEARCH_ROWS, _FINAL_ROWS = 4_000, 30_000
_SEARCH_DRAWS, _FINAL_DRAWS = 20_000, 60_000
_QUERIES, _MOST_WAYS = 10, 100


class Split(NamedTuple):
    """Features ``(N, D)``, and on the host their labels ``(N,)``."""

    features: Tensor
    labels: np.ndarray

    def rows(self, keep: np.ndarray) -> "Split":
        """The samples where ``keep`` is true."""
        index = torch.from_numpy(np.flatnonzero(keep)).to(self.features.device)
        return Split(self.features[index], self.labels[keep])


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


def recipe(exponent: float, shrinkage: float, floor: float = 1.0) -> Compose:
    """The transform that is learned from other classes."""
    weighting = [Discriminant(floor)] if floor < 1 else []
    return Compose([Power(exponent), Sphere(), Center(), Whiten(shrinkage), *weighting, Sphere()])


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

    @cache
    def mapped(*settings: float) -> list[Split]:
        return [_mapped(fold, *settings) for fold in folds]

    def evidence(held_out: list[Split], draws: int) -> tuple[Tensor, Tensor]:
        parts = [_episodes(split, way, shot, k, draws // len(held_out)) for split in held_out]
        return torch.cat([p[0] for p in parts], -1), torch.cat([p[1] for p in parts])

    @cache
    def loss(*settings: float) -> float:
        return _least_loss(*evidence(mapped(*settings), _SEARCH_DRAWS), SHARES)

    floor = _choose(_FLOORS, lambda option: loss(_EXPONENTS[0], _SHRINKAGES[0], option))
    exponent = _choose(_EXPONENTS, lambda option: loss(option, _SHRINKAGES[0], floor))
    shrinkage = _choose(_SHRINKAGES, lambda option: loss(exponent, option, floor))
    settings = exponent, shrinkage, floor
    held_out = mapped(*settings)
    found, truth = evidence(held_out, _FINAL_DRAWS)
    mixtures = [SHARES, _learned_shares(found, truth)] if shot > 1 else [SHARES]
    shares = _choose(mixtures, lambda option: _least_loss(found, truth, option))
    accuracy, calibrated_on = _accuracy(found, truth, shares), chosen_on
    if chosen_on == "val":
        # A few val classes can be easier than most, so base classes help to calibrate. Not if they
        # are easier still, as they are for a backbone that was trained on them.
        more = _bounded([_hold_out(whole, _varied_classes(splits["base"])[::2])], shot)
        if (np.bincount(more[0][1].labels) > shot).sum() >= way:
            harder = [_mapped(more[0], *settings)]
            extra, answers = evidence(harder, _FINAL_DRAWS)
            if _accuracy(extra, answers, shares) < accuracy:
                found, truth = torch.cat([found, extra], -1), torch.cat([truth, answers])
                held_out, calibrated_on = held_out + harder, "val and held-out classes of base"
    temperature = fit_temperature(ProductMass(_mixed(found, shares).mT, validate_args=False), truth)
    record = {
        "fitted_on": list(splits),
        "chosen_on": chosen_on,
        "calibrated_on": calibrated_on,
        "way": way,
        "shot": shot,
        "validation_accuracy": round(accuracy, 2),
    }
    return Adaptation(
        _fitted(_thinned(whole, _FINAL_ROWS), *settings),
        settings,
        [share / temperature for share in shares],
        record,
        held_out,
    )


def _checked(name: str, pair: Any) -> Split:
    if not isinstance(pair, tuple | list) or len(pair) < 2:
        raise ValueError(f"{name} must be a pair (features, labels), not a {type(pair).__name__}.")
    return Split(*labelled_rows(f"{name} features", pair[0], pair[1], padded=True))


def _varied_classes(split: Split) -> np.ndarray:
    """The classes with a sample for the support and one for a query."""
    return np.flatnonzero(np.bincount(split.labels) >= 2)


def _thinned(split: Split, rows: int, least: int = _QUERIES) -> Split:
    """About that many rows: a random few from each class, but ``least`` even if classes must go."""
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
    rows = _SEARCH_ROWS // len(folds)
    return [(_thinned(a, rows), _thinned(b, rows, shot + _QUERIES)) for a, b in folds]


def _fitted(split: Split, *settings: float) -> Compose:
    return recipe(*settings).fit(split.features, torch.from_numpy(split.labels))


def _mapped(fold: Fold, *settings: float) -> Split:
    """The held-out classes through the transform that was fitted on the others."""
    known, held_out = fold
    return held_out._replace(features=_fitted(known, *settings)(held_out.features))


def _episodes(split: Split, way: int, shot: int, k: int, draws: int) -> tuple[Tensor, Tensor]:
    """The sources' evidence ``(3, way, M)`` and the true classes ``(M,)`` of M queries."""
    sizes = np.bincount(split.labels)
    # Enough classes, and at least half of those that could, must fill an episode.
    query = min(_QUERIES, int(min(np.sort(sizes)[-way], np.median(sizes[sizes > shot]))) - shot)
    features, labels = split.rows(sizes[split.labels] >= shot + query)
    each = way * (shot + query)
    count = max(1, draws // each)
    drawn = EpisodeSampler(labels, way=way, shot=shot, query=query).draw(0, count)
    step = max(1, chunk_bytes(features.device) // (each * features[0].nbytes))
    found = []
    for rows in zip(drawn.support.split(step), drawn.query.flatten(1).split(step), strict=True):
        support, queries = (take(features, some.to(features.device)) for some in rows)
        sources = Geometry(as_support(support, None, None), k=k, centre=False)
        found.append(distance_evidence(sources.distances(queries)))
    truth = torch.arange(way * query, device=features.device) // query
    return torch.cat(found).movedim(0, 2).reshape(len(NAMES), way, -1), truth.repeat(count)


def _mixed(evidence: Tensor, shares: tuple[float, ...]) -> Tensor:
    return (evidence.new_tensor(shares)[:, None, None] * evidence).sum(0)


def _accuracy(evidence: Tensor, truth: Tensor, shares: tuple[float, ...]) -> float:
    return 100 * int((_mixed(evidence, shares).argmax(0) == truth).sum()) / len(truth)


def _least_loss(evidence: Tensor, truth: Tensor, shares: tuple[float, ...]) -> float:
    """The log-loss at the best temperature, with a softmax as a quick stand-in for BetP."""
    # Distances on the unit sphere are at most 2, so the weight is between 1 and about 1,000.
    scores = _mixed(evidence, shares).mT
    return float(search_temperature(scores, truth, low=-7, high=0, step=1, tolerance=0.05).loss)


def _learned_shares(evidence: Tensor, truth: Tensor) -> tuple[float, ...]:
    """The shares of least log-loss, with at least a tenth for each source."""
    weights = fit_weights(evidence.movedim(-1, 0), truth, usual=1.0, stiffness=1e-3)
    shares = (weights / weights.sum().clamp_min(1e-6)).clamp_min(_LEAST_SHARE)
    return tuple((shares / shares.sum()).tolist())


def _choose(options: Iterable[Option], loss: Callable[[Option], float]) -> Option:
    default, *others = options
    bar = loss(default) * (1 - _MARGIN)
    losses = [(loss(option), place) for place, option in enumerate(others)]
    return others[min(losses)[1]] if losses and min(losses)[0] < bar else default
