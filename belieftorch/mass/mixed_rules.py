"""The built-in rules for a list of sources of any types.

The result takes the first of these forms that holds it exactly and is not too large: the sources'
own type, `SparseMass`, `MixtureMass`, `DenseMass`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from belieftorch.mass import rules, sparse_rules, subsets
from belieftorch.mass.base import Mass, broadcast_batches
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.dense import DenseMass, least_weights
from belieftorch.mass.distance import jousselme_distance
from belieftorch.mass.mixture import MixtureMass, check_components
from belieftorch.mass.sparse import SparseMass
from belieftorch.mass.sparse_rules import carried_agreement
from belieftorch.runtime.precision import working_dtype

_STACKED: dict[str, Callable[[Mass, Tensor], Mass]] = {
    "dempster": rules.dempster,
    "murphy": rules.murphy,
    "deng": rules.deng,
    "yager": rules.yager,
    "dubois_prade": rules.dubois_prade,
    "disjunctive": rules.disjunctive,
    "cautious": rules.cautious,
    "pcr6": rules.pcr6,
}
RULES = tuple(_STACKED)
"""The built-in rules that give a normalised result. `rule_names` lists every rule."""

# The rules under which a type stays what it is.
_CLOSED = {
    "product": ("dempster", "cautious"),
    "singleton": ("dempster", "cautious", "murphy", "deng", "yager", "pcr6"),
    "dense": RULES,
}


def runs_stacked(rule: str, mass: Mass) -> bool:
    """Whether sources of this one type are best combined as one batch, by `combine_stacked`."""
    if mass._form not in _CLOSED:
        return False
    return rule in _CLOSED[mass._form] or mass.num_classes <= rules.max_dense_classes(rule)


def combine_stacked(rule: str, sources: Mass, present: Tensor | None = None) -> Mass:
    """Combine along the last batch dimension, leaving out the sources that are not ``present``."""
    if present is None:
        present = torch.ones((), dtype=torch.bool, device=sources.device)
        return _STACKED[rule](sources, present.expand(*sources.batch_shape, 1))
    return _STACKED[rule](sources._silenced(~present), present)._silenced(~present.any(-2))


def combine_list(rule: str, masses: Sequence[Mass]) -> Mass:
    """Combine normalised sources that have the same classes."""
    forms, size = {mass._form for mass in masses}, masses[0].num_classes
    if len(forms) == 1 and runs_stacked(rule, masses[0]):
        return combine_stacked(rule, _stacked(masses))
    dtype = working_dtype(*(mass._fields[0] for mass in masses))
    masses = [mass if mass.dtype == dtype else mass.to(dtype) for mass in masses]
    dense_fits = size <= rules.max_dense_classes(rule)
    try:
        if forms <= {"sparse", "singleton"} and rule != "cautious":
            return _SPARSE[rule]([SparseMass.from_mass(mass) for mass in masses])
        if not dense_fits and rule in _MIXTURE:
            return _MIXTURE[rule](masses)
        if rule == "dempster" and "dense" not in forms and _mixture_is_smaller(masses):
            return _mixture_dempster(masses)
    except TooLargeError:
        if not dense_fits:
            raise
    return _combine_densely(rule, masses)


def _stacked(masses: Sequence[Mass]) -> Mass:
    return Mass.stack(masses)._map(lambda field: field.movedim(0, -2))


def _combine_densely(rule: str, masses: Sequence[Mass]) -> Mass:
    rules.check_dense_size(rule, (*broadcast_batches(masses), len(masses)), masses[0].num_classes)
    if rule not in ("dempster", "cautious"):
        return combine_stacked(rule, _stacked([mass.to_dense() for mass in masses]))
    # Start from each type's own logarithms: a dense copy would lose the masses that underflow.
    each = [mass._log_commonalities(precise=rule == "cautious") for mass in masses]
    logs = torch.stack(torch.broadcast_tensors(*each), -2)
    fused = logs.sum(-2) if rule == "dempster" else least_weights(logs)
    return DenseMass._from_log_commonalities(fused)._cast_like(masses[0])


def _count_components(masses: Sequence[Mass]) -> int:
    """The number of components in the result of Dempster's rule."""
    counts = [m.num_components for m in masses if isinstance(m, MixtureMass)]
    return math.prod(counts + [m.num_focal_sets for m in masses if isinstance(m, SparseMass)])


def _mixture_is_smaller(masses: Sequence[Mass]) -> bool:
    size = masses[0].num_classes
    return size > subsets.FEW_CLASSES and _count_components(masses) * size < 2**size


def _merged_by_type(rule: str, masses: Sequence[Mass]) -> list[Mass]:
    """Combine the sources of each type that ``rule`` keeps, and leave the others as they are."""
    groups = [[mass for mass in masses if mass._form == form] for form in ("product", "singleton")]
    merged = [combine_list(rule, group) if group[1:] else group[0] for group in groups if group]
    return merged + [mass for mass in masses if mass._form not in ("product", "singleton")]


def _mixtures(masses: Sequence[Mass]) -> list[MixtureMass]:
    return [cast(MixtureMass, mass._to_mixture()) for mass in masses]


def _mixture_dempster(masses: Sequence[Mass]) -> MixtureMass:
    check_components(broadcast_batches(masses), _count_components(masses), masses[0].num_classes)
    mixtures = _mixtures(_merged_by_type("dempster", masses))
    return functools.reduce(MixtureMass._conjoin, sorted(mixtures, key=lambda m: m.num_components))


def _mixture_cautious(masses: Sequence[Mass]) -> Mass:
    if {mass._form for mass in masses} != {"product", "singleton"}:
        return _combine_densely("cautious", masses)
    # The canonical decomposition of a product has weights on the complements of single classes,
    # and that of a singleton mass function on single classes and on the empty set. Each type's
    # other weights are 1, as a vacuous source's are.
    singleton = next(mass for mass in masses if mass._form == "singleton")
    return _mixture_dempster(_merged_by_type("cautious", [*masses, singleton._temper(0)]))


def _with_agreement(mass: Any, log_agreement: Tensor) -> Any:
    """A `SparseMass` or `MixtureMass` with another conflict."""
    return mass._with(*mass._fields[:-1], log_agreement.expand(mass.batch_shape)[..., None])


def _yager(masses: Sequence[Any], dempster: Callable[[Sequence[Any]], Mass]) -> Mass:
    fused = dempster([_with_agreement(mass, mass._fields[0].new_zeros(())) for mass in masses])
    return fused._discount(fused._log_agreement().exp()[..., None], carried_agreement(masses))


def _repeated(
    masses: Sequence[Any], dempster: Callable[[Sequence[Any]], Mass], weights: Tensor | None = None
) -> Mass:
    """The average under ``weights`` ``(..., S, 1)``, combined with itself once for each source."""
    like = masses[0]._fields[0]
    weights = like.new_ones(len(masses), 1) if weights is None else weights
    shares = (weights / weights.sum(-2, keepdim=True)).unbind(-2)
    fused = dempster([masses[0]._average(masses, shares, like.new_zeros(()))] * len(masses))
    return _with_agreement(fused, fused._log_agreement() + carried_agreement(masses))


def _sparse_deng(masses: Sequence[SparseMass]) -> Mass:
    count, shape = len(masses), broadcast_batches(masses)
    pairs = [jousselme_distance(a, b).expand(shape) for a in masses for b in masses]
    distances = torch.stack(pairs, -1).unflatten(-1, (count, count))
    weights = rules.credibility(distances, distances.new_ones(count, 1), distances.dtype)
    return _repeated(masses, sparse_rules.dempster, weights)


_SPARSE: dict[str, Callable[[Sequence[SparseMass]], Mass]] = {
    "dempster": sparse_rules.dempster,
    "murphy": lambda masses: _repeated(masses, sparse_rules.dempster),
    "deng": _sparse_deng,
    "yager": lambda masses: _yager(masses, sparse_rules.dempster),
    "dubois_prade": sparse_rules.dubois_prade,
    "disjunctive": sparse_rules.disjunctive,
    "pcr6": sparse_rules.pcr6,
}
_MIXTURE: dict[str, Callable[[Sequence[Mass]], Mass]] = {
    "dempster": _mixture_dempster,
    "murphy": lambda masses: _repeated(_mixtures(masses), _mixture_dempster),
    "yager": lambda masses: _yager(_mixtures(masses), _mixture_dempster),
    "cautious": _mixture_cautious,
}
