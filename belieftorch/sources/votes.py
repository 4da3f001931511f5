"""Evidence from the k nearest samples of any class: the plain vote, and Denoeux's rule."""

import math

from torch import Tensor

from belieftorch.mass import SingletonMass
from belieftorch.mass.logspace import log1p, one_minus_exp
from belieftorch.neighbors.spread import MOST_ROWS, class_spread
from belieftorch.neighbors.votes import Votes
from belieftorch.support import Support


def count_votes(votes: Votes, *, weighted: bool) -> SingletonMass:
    """Each class's share of the votes, each of which counts 1, or 1/d if `weighted`."""
    weights = votes.shares
    if weighted:
        weights = (votes.nearest / votes.distances).detach().nan_to_num_(1).mul_(weights)
    counts = votes.sum_by_class(weights) / votes.whole
    return SingletonMass.from_weights(counts.mT, validate_args=False)


def denoeux_log_doubt(distances: Tensor, gamma: Tensor | float, alpha: float) -> Tensor:
    """`log(1 - m)` for a neighbour that gives its class the mass `m = α exp(-γ d²)`."""
    return log1p(-alpha * (-gamma * distances.square()).exp())


def log_doubts(votes: Votes, reach: Tensor | None, alpha: float) -> Tensor:
    """Each candidate's `log(1 - m)`, times its entry of `votes.shares`.

    Args:
        votes: The nearest samples.
        reach: `(..., C)`: each class's `1 / √γ`, for Denoeux's mass `m = α exp(-γ d²)`. γ itself
            could overflow. None takes the mass of Hu et al., `m = exp(-(d - d_min))`.
        alpha: α.
    """
    if reach is not None:
        return votes.shares * denoeux_log_doubt(votes.distances / votes.of_class(reach), 1, alpha)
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
    spread = class_spread(support, metric=metric, exact=exact)
    size = support.labels.shape[-1]
    shot = None if support.padded else size
    pooled = Support(support.features, support.labels.clamp_max(0), (size,), shot, support.padded)
    known = (spread > 0).sum(-1, keepdim=True)
    borrowed = spread.sum(-1, keepdim=True) / known.clamp_min(1)
    # Where a class has two samples, only duplicates lead to the last resort: keep it cheap.
    most = MOST_ROWS if max(support.sizes) == 1 else 256
    overall = class_spread(pooled, metric=metric, exact=exact, most=most)
    borrowed = borrowed.where(known > 0, overall)
    return spread.where(spread > 0, borrowed.where(borrowed > 0, 1))
