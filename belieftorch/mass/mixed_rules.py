"""The built-in rules for a list of sources of any types, without a `DenseMass`.

Dempster's rule gives a `SparseMass` if every source is one, and otherwise a `MixtureMass`. The
other rules here are built on it.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from belieftorch.mass import sparse_rules, subsets
from belieftorch.mass.base import Mass, broadcast_batches, carried_agreement, stack_sources
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.distance import jousselme_distance
from belieftorch.mass.mixture import MixtureMass, check_components
from belieftorch.mass.sparse import SparseMass
from belieftorch.mass.stacked_rules import conflict_to_whole, credibility


def dempster(masses: Sequence[Any]) -> Mass:
    """Multiply the commonalities, and normalise."""
    if all(mass._form == "sparse" for mass in masses):
        return sparse_rules.dempster(masses)
    check_components(broadcast_batches(masses), count_components(masses), masses[0].num_classes)
    groups = [_of_form(masses, form) for form in ("product", "singleton")]
    merged = [stack_sources(g)._dempster() if len(g) > 1 else g[0] for g in groups if g]
    mixtures = [mass._to_mixture() for mass in merged + _of_form(masses, "sparse", "mixture")]
    return functools.reduce(MixtureMass._conjoin, sorted(mixtures, key=lambda m: m.num_components))


def count_components(masses: Sequence[Mass]) -> int:
    """The number of components in the mixture that Dempster's rule gives."""
    counts = [m.num_components for m in masses if isinstance(m, MixtureMass)]
    return math.prod(counts + [m.num_focal_sets for m in masses if isinstance(m, SparseMass)])


def cautious(masses: Sequence[Mass]) -> Mass:
    """The cautious rule for sources of which some are products and the others singletons."""
    if _of_form(masses, "sparse", "mixture"):
        raise TooLargeError(
            f"For these types, the rule 'cautious' is limited to {subsets.MAX_CLASSES} classes, "
            f"but there are {masses[0].num_classes}. With more, give it only ProductMass and "
            "SingletonMass, or use the rule 'dempster' or 'yager', which take any type."
        )
    # The canonical decomposition of a product has weights on the complements of single classes,
    # and that of a singleton mass function on single classes and on the empty set. Each type's
    # other weights are 1, as a vacuous source's are.
    products, singletons = _of_form(masses, "product"), _of_form(masses, "singleton")
    groups = products, [*singletons, singletons[0]._temper(0)]
    return dempster([stack_sources(group)._cautious() for group in groups])


def yager(masses: Sequence[Mass]) -> Mass:
    """Intersect the focal sets, and give the conflict to X."""
    masses = _sparse_or_mixtures(masses)
    fused = dempster([mass._with_agreement(mass._fields[0].new_zeros(())) for mass in masses])
    return conflict_to_whole(fused, carried_agreement(masses))


def murphy(masses: Sequence[Mass]) -> Mass:
    """Average the sources, and combine S copies of the average by Dempster's rule."""
    return _repeated(_sparse_or_mixtures(masses), masses[0]._fields[0].new_ones(len(masses), 1))


def deng(masses: Sequence[SparseMass]) -> Mass:
    """Murphy's rule, with each source weighted by its similarity to the others."""
    count, shape = len(masses), broadcast_batches(masses)
    pairs = [jousselme_distance(a, b).expand(shape) for a in masses for b in masses]
    distances = torch.stack(pairs, -1).unflatten(-1, (count, count))
    return _repeated(masses, credibility(distances, distances.new_ones(count, 1), distances.dtype))


def _repeated(masses: Sequence[Any], weights: Tensor) -> Mass:
    """The average under ``weights`` ``(..., S, 1)``, combined with itself once for each source."""
    shares = (weights / weights.sum(-2, keepdim=True)).unbind(-2)
    fused = dempster([masses[0]._average(masses, shares)] * len(masses))
    return fused._with_agreement(fused._log_agreement() + carried_agreement(masses))


def _of_form(masses: Sequence[Mass], *forms: str) -> list[Any]:
    return [mass for mass in masses if mass._form in forms]


def _sparse_or_mixtures(masses: Sequence[Mass]) -> Sequence[Mass]:
    is_sparse = all(mass._form == "sparse" for mass in masses)
    return masses if is_sparse else [mass._to_mixture() for mass in masses]
