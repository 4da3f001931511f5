"""Approximate a mass function by a few of its focal sets."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import bitsets, queries, subsets
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.logspace import ignorant_if_empty, one_minus_exp
from belieftorch.mass.mixture import MixtureMass, check_components
from belieftorch.mass.product import ProductMass
from belieftorch.mass.sparse import SparseMass
from belieftorch.runtime.state import at_least


def keep_largest(mass: Mass, k: int) -> SparseMass:
    """Keep each row's k largest focal sets, and give the mass of the others to one set around them.

    This is Lowrance's summarisation. That set is the union of the dropped sets, so no belief grows
    and no plausibility shrinks: the result claims nothing that ``mass`` does not.

    A `ProductMass`, and a `MixtureMass` past 20 classes, have too many focal sets to list. Their
    remaining mass goes to the set of all plausible classes. For such a mixture the k sets are
    chosen among the k largest of each component.

    Example:
        >>> from belieftorch.mass import SingletonMass, keep_largest
        >>> keep_largest(SingletonMass([0.5, 0.25, 0.125, 0.125]), 2)
        SparseMass(classes=4, {0}: 0.5, {1}: 0.25, {2, 3}: 0.25, conflict=0)
    """
    check_compatible([mass])
    k = at_least(1, "k", k)
    size = mass.num_classes
    is_listed = not isinstance(mass, ProductMass) and (
        size <= subsets.MAX_CLASSES or mass._lists_sets()
    )
    sets, masses = mass._focal() if is_listed else _likely_sets(mass._to_mixture(), k)
    if not is_listed or masses.shape[-1] > k:
        best = masses.detach().argsort(dim=-1, descending=True, stable=True)[..., :k]
        kept = masses.gather(-1, best)
        if is_listed:
            dropped = masses.scatter(-1, best, 0)
            rest = dropped.sum(-1, keepdim=True)
            around = bitsets.sum_per_class(dropped.detach().sign(), sets, size) > 0
        else:
            rest = (1 - kept.sum(-1, keepdim=True)).clamp_min(0)
            around = mass._log_contour() > -math.inf
        index = best[..., None].expand(*best.shape, sets.shape[-1])
        chosen = sets.expand(*mass.batch_shape, -1, -1).gather(-2, index)
        sets = torch.cat([chosen, bitsets.pack(around)[..., None, :]], -2)
        masses = torch.cat([kept, rest], -1)
    return SparseMass._from_focal(sets, masses, size, mass._log_agreement())._labelled_like(mass)


def _likely_sets(mixture: Mass, k: int) -> tuple[Tensor, Tensor]:
    """The k largest sets of each component and the k largest single classes, with their masses."""
    assert isinstance(mixture, MixtureMass)
    log_singles, _, logs = mixture.detach()._parts()
    size, count = mixture.num_classes, mixture.num_components
    check_components((*mixture.batch_shape, (k + 1) * (count + 1)), count, size)
    best = log_singles.argsort(dim=-1, descending=True, stable=True)[..., :k]
    candidates = bitsets.pack(_most_probable(logs, k + 1)).flatten(-3, -2)  # one may be empty
    singles = bitsets.singletons(size, mixture.device)[best]
    sets = bitsets.distinct(torch.cat([candidates, singles], -2))[0]
    return sets, mixture[..., None]._answer(queries.MASS, bitsets.unpack(sets, size))


def _most_probable(logs: Tensor, count: int) -> Tensor:
    """The ``count`` most probable sets ``(..., count, C)``, if class i joins with ``exp(logs)``.

    The most probable set has the classes with π > ½. Flipping a class in or out costs its absolute
    log-odds, so the next sets are those whose flips cost least in total.
    """
    logs = ignorant_if_empty(logs)[0]
    log_odds = logs - one_minus_exp(logs).log()
    prices, classes = (part[..., : count - 1] for part in log_odds.abs().sort(dim=-1, stable=True))
    costs = torch.zeros_like(logs[..., :1])
    flips = logs.new_zeros(*costs.shape, 0, dtype=torch.bool)
    for price in prices.split(1, -1):
        flips = torch.cat([pad(flips, (0, 1), value=False), pad(flips, (0, 1), value=True)], -2)
        costs, order = torch.cat([costs, costs + price], -1).sort(dim=-1, stable=True)
        costs, flips = costs[..., :count], flips.take_along_dim(order[..., :count, None], -2)
    flipped = flips.new_zeros(*costs.shape, logs.shape[-1])
    flipped.scatter_(-1, classes[..., None, :].expand_as(flips), flips)
    return flipped ^ (log_odds > 0)[..., None, :]
