"""Evidence from the k nearest samples of any class: the plain vote, and Denoeux's rule."""

import math

import torch
from torch import Tensor

from belieftorch.mass import SingletonMass
from belieftorch.mass.logspace import log1p, one_minus_exp
from belieftorch.neighbors.distances import Space, choose_centre, from_unit, in_unit
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.votes import Votes
from belieftorch.runtime.chunks import chunk_bytes, map_chunks
from belieftorch.support import Support

# A larger class has too many pairs. This many rows give their mean distance to about 1%.
_MOST_ROWS = 2048


def count_votes(votes: Votes, *, weighted: bool) -> SingletonMass:
    """Each class's share of the votes, each of which counts 1, or 1/d if `weighted`."""
    weights = votes.shares
    if weighted:
        weights = (votes.nearest / votes.distances).detach().nan_to_num_(1).mul_(weights)
    counts = votes.sum_by_class(weights) / votes.whole
    return SingletonMass.from_weights(counts.mT, validate_args=False)


def log_doubts(votes: Votes, reach: Tensor | None, alpha: float) -> Tensor:
    """Each candidate's `log(1 - m)`, times its entry of `votes.shares`.

    Args:
        votes: The nearest samples.
        reach: `(..., C)`: each class's `1 / √γ`, for Denoeux's mass `m = α exp(-γ d²)`. γ itself
            could overflow. None takes the mass of Hu et al., `m = exp(-(d - d_min))`.
        alpha: α.
    """
    if reach is not None:
        scaled = votes.distances / votes.of_class(reach)
        return votes.shares * log1p(-alpha * (-scaled.square()).exp())
    doubt = one_minus_exp((votes.nearest - votes.distances).detach())
    return doubt.log_().mul_(votes.shares).nan_to_num_(0, neginf=-math.inf)


def fuse_doubts(votes: Votes, doubts: Tensor) -> SingletonMass:
    """Dempster's rule over the candidates, given their `log_doubts`."""
    by_class = votes.sum_by_class(doubts) / votes.whole
    return SingletonMass.from_log_doubt(by_class.mT, validate_args=False)


def default_reach(support: Support, *, metric: str = "euclidean", exact: bool = False) -> Tensor:
    """``(*batch, C)``: the mean distance within each class, which is `1 / √γ` by default.

    A class without two different samples takes the mean of the others' mean distances, and if no
    class has two, all take the mean distance between all samples.
    """
    spread = _class_spread(support, metric, exact, _MOST_ROWS)
    size = support.labels.shape[-1]
    shot = None if support.padded else size
    pooled = Support(support.features, support.labels.clamp_max(0), (size,), shot, support.padded)
    known = (spread > 0).sum(-1, keepdim=True)
    borrowed = spread.sum(-1, keepdim=True) / known.clamp_min(1)
    # Where a class has two samples, only duplicates lead to the last resort: keep it cheap.
    most = _MOST_ROWS if max(support.sizes) == 1 else 256
    overall = _class_spread(pooled, metric, exact, most)
    borrowed = borrowed.where(known > 0, overall)
    return spread.where(spread > 0, borrowed.where(borrowed > 0, 1))


def _class_spread(support: Support, metric: str, exact: bool, most: int) -> Tensor:
    """``(*batch, C)``, from at most ``most`` rows of each class. With under two rows it is 0."""
    unit = Space.of(support.features, metric, exact=True).unit
    features = in_unit(support.features, unit)
    if support.shot is not None and support.shot <= most:
        found = _mean_distance(features.unflatten(-2, (-1, support.shot)), None, metric, exact)
    else:
        blocks, order = class_blocks(support, most, merge_empty=True)
        means = [_mean_distance(take_rows(features, r), real, metric, exact) for r, real in blocks]
        found = means[0] if order is None else torch.cat(means, -1).index_select(-1, order)
    return from_unit(found[..., None], unit)[..., 0]


def _mean_distance(points: Tensor, real: Tensor | None, metric: str, exact: bool) -> Tensor:
    """``(...)`` from ``(..., n, D)`` and a mask ``(..., n)``."""
    size, width = points.shape[-2:]
    flat = points.reshape(-1, size, width)
    weights = flat.new_ones(flat.shape[:-1]) if real is None else real.reshape(-1, size).to(flat)
    count = weights.sum(-1, keepdim=True)
    # The weights are divided first, since a sum of many huge distances could overflow.
    across, along = weights / count.clamp_min(1), weights / (count - 1).clamp_min(1)

    def mean(index: tuple[slice, ...]) -> Tensor:
        space = Space(metric, None if exact else choose_centre(flat[index]))
        placed = space.place(flat[index])
        distances = space.distances(space.squared(placed, placed))
        return ((distances * across[index][:, None]).sum(-1) * along[index]).sum(-1)

    step = chunk_bytes(flat.device) // (size * (size + width) * flat.element_size())
    return map_chunks(mean, flat.shape[:1], step).view(points.shape[:-2])
