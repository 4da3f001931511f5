"""The table of the built-in rules, and the choice of the form to combine in.

The result takes the first of these forms that holds it exactly and is not too large: the sources'
own type, `SparseMass`, `MixtureMass`, `DenseMass`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.mass import mixed_rules, sparse_rules, stacked_rules, subsets
from belieftorch.mass.base import Mass, broadcast_batches, stack_sources
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.dense import DenseMass, least_weights
from belieftorch.mass.distance import MAX_JACCARD_CLASSES
from belieftorch.mass.sparse import SparseMass
from belieftorch.runtime.precision import working_dtype


class Formula(NamedTuple):
    """A built-in rule, in each form that it has.

    Attributes:
        stacked: For one batch of sources. It takes a `DenseMass`, and the types in ``keeps``.
        keeps: The types that the rule leaves as they are, at any size.
        sparse: For a list of `SparseMass`.
        mixed: For a list of any types, with too many classes for a `DenseMass`.
        on_logs: For log-commonalities ``(..., S, 2^C)``. They include the conflict, so such a rule
            takes unnormalised sources.
        max_classes: The most classes in dense form, if that is fewer than a `DenseMass` takes.
        base: The dense form needs ``base ** C`` numbers for each source.
    """

    stacked: Callable[[Any, Tensor], Mass]
    keeps: tuple[str, ...] = ()
    sparse: Callable[[Sequence[SparseMass]], Mass] | None = None
    mixed: Callable[[Sequence[Mass]], Mass] | None = None
    on_logs: Callable[[Tensor], Tensor] | None = None
    max_classes: int | None = None
    base: int = 2


_STACKABLE = ("product", "singleton", "dense")

FORMULAS = {
    "dempster": Formula(
        stacked_rules.dempster,
        _STACKABLE,
        sparse_rules.dempster,
        mixed_rules.dempster,
        on_logs=lambda logs: logs.sum(-2),
    ),
    "murphy": Formula(stacked_rules.murphy, ("singleton",), mixed_rules.murphy, mixed_rules.murphy),
    "deng": Formula(
        stacked_rules.deng, ("singleton",), mixed_rules.deng, max_classes=MAX_JACCARD_CLASSES
    ),
    "yager": Formula(stacked_rules.yager, ("singleton",), mixed_rules.yager, mixed_rules.yager),
    "dubois_prade": Formula(
        stacked_rules.dubois_prade, sparse=sparse_rules.dubois_prade, max_classes=12, base=3
    ),
    "disjunctive": Formula(stacked_rules.disjunctive, sparse=sparse_rules.disjunctive),
    "cautious": Formula(
        stacked_rules.cautious, _STACKABLE, mixed=mixed_rules.cautious, on_logs=least_weights
    ),
    "pcr6": Formula(stacked_rules.pcr6, ("singleton",), sparse_rules.pcr6),
}
RULES = tuple(FORMULAS)
"""The built-in rules that give a normalised result. `rule_names` lists every rule."""


def runs_stacked(rule: str, mass: Mass) -> bool:
    """Whether sources of this one type are best combined as one batch, by `combine_stacked`."""
    if mass._form in FORMULAS[rule].keeps:
        return True
    return mass._form in _STACKABLE and mass.num_classes <= _max_dense_classes(rule)


def combine_stacked(rule: str, sources: Mass, present: Tensor | None = None) -> Mass:
    """Combine along the last batch dimension, leaving out the sources that are not ``present``."""
    formula = FORMULAS[rule]
    if present is not None:
        sources = sources._silenced(~present)
    if sources._form not in formula.keeps:
        _check_dense_size(rule, sources.batch_shape, sources.num_classes)
        sources = sources.to_dense()
    if present is not None:
        return formula.stacked(sources, present)._silenced(~present.any(-2))
    present = torch.ones((), dtype=torch.bool, device=sources.device)
    return formula.stacked(sources, present.expand(*sources.batch_shape, 1))


def combine_list(rule: str, masses: Sequence[Mass]) -> Mass:
    """Combine normalised sources that have the same classes."""
    formula, forms, size = FORMULAS[rule], {mass._form for mass in masses}, masses[0].num_classes
    if len(forms) == 1 and runs_stacked(rule, masses[0]):
        return combine_stacked(rule, stack_sources(masses))
    dtype = working_dtype(*(mass._fields[0] for mass in masses))
    masses = [mass if mass.dtype == dtype else mass.to(dtype) for mass in masses]
    dense_fits = size <= _max_dense_classes(rule)
    try:
        if formula.sparse is not None and forms <= {"sparse", "singleton"}:
            return formula.sparse([SparseMass.from_mass(mass) for mass in masses])
        if formula.mixed is not None and (not dense_fits or _mixture_is_smaller(rule, masses)):
            return formula.mixed(masses)
    except TooLargeError:
        if not dense_fits:
            raise
    _check_dense_size(rule, (*broadcast_batches(masses), len(masses)), size)
    if formula.on_logs is None:
        return combine_stacked(rule, stack_sources([mass.to_dense() for mass in masses]))
    # Start from each type's own logarithms: a dense copy would lose the masses that underflow.
    each = [mass._log_commonalities(precise=rule == "cautious") for mass in masses]
    fused = formula.on_logs(torch.stack(torch.broadcast_tensors(*each), -2))
    return DenseMass._from_log_commonalities(fused)._cast_like(masses[0])


def unnormalized_disjunctive(masses: Sequence[Mass]) -> Mass:
    """The disjunctive rule where a source may choose the empty set, which adds no class."""
    if {mass._form for mass in masses} <= {"sparse", "singleton"}:
        return sparse_rules.unnormalized_disjunctive([SparseMass.from_mass(m) for m in masses])
    size = masses[0].num_classes
    _check_dense_size("disjunctive", (*broadcast_batches(masses), len(masses)), size)
    tables = torch.stack(torch.broadcast_tensors(*(mass.masses for mass in masses)), -2)
    sums = subsets.zeta(subsets.for_inversion(tables, size), supersets=False)
    table = subsets.moebius(sums.prod(-2), supersets=False).clamp_min(0)
    return DenseMass(table.to(tables.dtype).to(tables.device), validate_args=False).unnormalized()


def _mixture_is_smaller(rule: str, masses: Sequence[Mass]) -> bool:
    if rule != "dempster" or any(mass._form == "dense" for mass in masses):
        return False
    size = masses[0].num_classes
    return size > subsets.FEW_CLASSES and mixed_rules.count_components(masses) * size < 2**size


def _max_dense_classes(rule: str) -> int:
    return FORMULAS[rule].max_classes or subsets.MAX_CLASSES


def _check_dense_size(rule: str, shape: Sequence[int], num_classes: int) -> None:
    what, limit = f"For these types, the rule {rule!r}", _max_dense_classes(rule)
    subsets.check_size(shape, num_classes, what=what, max_classes=limit, base=FORMULAS[rule].base)
