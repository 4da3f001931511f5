"""The rules that combine several sources of evidence into one."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from belieftorch.mass import redistribution, subsets
from belieftorch.mass.base import Mass, batch_dim, broadcast_batches, check_compatible
from belieftorch.mass.dense import DenseMass, least_weights
from belieftorch.mass.distance import check_jaccard_size, distances_between
from belieftorch.mass.singleton import SingletonMass
from belieftorch.mass.tabulated import TabulatedMass
from belieftorch.runtime.precision import working_dtype


def combine(
    masses: Mass | Iterable[Mass],
    *,
    rule: str = "dempster",
    dim: int | None = None,
    where: Tensor | None = None,
) -> Mass:
    """Combine all the sources at once, so that their order does not matter.

    ``"dempster"`` and ``"cautious"`` keep any type. ``"murphy"``, ``"deng"``, ``"yager"`` and
    ``"pcr6"`` keep :class:`SingletonMass`. Everything else, ``"dubois_prade"``, ``"disjunctive"``
    and mixed types included, gives a :class:`DenseMass`. The result keeps its sources' conflict.

    Args:
        masses: Mass functions whose batches broadcast together, or one batch with ``dim``.
        rule: One of the eight names above, which ``RULES`` lists.
        dim: The batch dimension that holds the sources; -1 is the last before the classes.
        where: With ``dim``, a boolean mask that broadcasts to the batch shape. A source is left
            out where it is False, which under most rules differs from being vacuous. No source at
            all gives total ignorance.
    """
    check_rule(rule)
    if isinstance(masses, Mass) and dim is not None:
        return _combine_along(masses, rule, batch_dim(dim, len(masses.batch_shape)), where)
    if isinstance(masses, Mass) or dim is not None or where is not None:
        raise ValueError(
            "Pass a list of mass functions alone, or one batch with dim= naming the batch "
            "dimension that holds the sources. Mass.stack makes a batch of a list."
        )
    masses = list(masses)
    check_compatible(masses)
    if len({type(mass) for mass in masses}) > 1:
        _check_size(rule, (*broadcast_batches(masses), len(masses)), masses[0].num_classes)
        if rule in ("dempster", "cautious"):
            return _conjoin_mixed(masses, rule)
    return _combine_along(Mass.stack(masses), rule, 0, None)


def check_rule(rule: str) -> str:
    """Return ``rule`` if ``combine`` knows a rule of that name, and raise ``ValueError`` if not."""
    if not isinstance(rule, str) or rule not in _RULES:
        raise ValueError(f"Unknown rule {rule!r}. Use one of: {', '.join(_RULES)}.")
    return rule


def _combine_along(mass: Mass, rule: str, dim: int, where: Tensor | None) -> Mass:
    if mass.batch_shape[dim] == 0:
        raise ValueError(f"There are no sources along dim={dim}. Give at least one.")
    sources = mass._map(lambda field: field.movedim(dim, -2))
    if where is None:
        present = torch.ones((), dtype=torch.bool, device=mass.device)
        return _RULES[rule](sources, present.expand(*sources.batch_shape, 1))
    mistake = f"where must be a boolean tensor that broadcasts to {tuple(mass.batch_shape)}."
    if not isinstance(where, Tensor) or where.dtype != torch.bool:
        raise ValueError(mistake)
    try:
        present = where.expand(mass.batch_shape)
    except RuntimeError:
        raise ValueError(mistake) from None
    present = present.to(mass.device).movedim(dim, -1)[..., None]
    return _RULES[rule](sources._silenced(~present), present)._silenced(~present.any(-2))


def _conjoin_mixed(masses: list[Mass], rule: str) -> Mass:
    # Straight from each type's logarithms: a dense copy would lose the masses that underflow.
    logs = torch.stack(torch.broadcast_tensors(*(m._log_commonalities() for m in masses)), -2)
    fused = logs.sum(-2) if rule == "dempster" else least_weights(logs)
    dtype = working_dtype(*(mass._fields[0] for mass in masses))
    return DenseMass._from_log_commonalities(fused).to(dtype)


def _check_size(rule: str, shape: Sequence[int], num_classes: int) -> None:
    """Refuse sources whose dense form is past the rule's limit."""
    if rule == "deng":
        check_jaccard_size(shape, num_classes)
    elif rule == "dubois_prade":
        what, limit = "Dubois and Prade's rule", redistribution.MAX_DUBOIS_PRADE_CLASSES
        subsets.check_size(shape, num_classes, what=what, max_classes=limit, base=3)
    else:
        subsets.check_size(shape, num_classes)


def _dense(sources: Mass, rule: str) -> DenseMass:
    _check_size(rule, sources.batch_shape, sources.num_classes)
    return sources.to_dense()


def _tabulated(sources: Mass, rule: str) -> TabulatedMass:
    return sources if isinstance(sources, SingletonMass) else _dense(sources, rule)


def _result(sources: TabulatedMass, table: Tensor, log_agreement: Tensor | float = 0) -> Mass:
    """A mass function of the sources' type that has their conflict as well as its own."""
    table = table.clamp_min(0)
    table = (table / table.sum(-1, keepdim=True)).to(sources.dtype)
    carried = sources._log_agreement().sum(-1) + log_agreement
    return sources._from_table(table, carried.to(sources.dtype))


def _afresh(like: TabulatedMass, table: Tensor) -> TabulatedMass:
    return like._from_table(table, table.new_zeros(()))


def _repeated(sources: TabulatedMass, present: Tensor, weights: Tensor) -> Mass:
    """The weighted average of the sources, combined with itself once for each of them."""
    weights = weights + (weights.sum(-2, keepdim=True) == 0)
    weights = (weights / weights.sum(-2, keepdim=True)).to(sources.dtype)
    average = _afresh(sources, (weights * sources._table()).sum(-2))
    fused = average._temper(present.sum(-2).to(sources.dtype))
    return _result(sources, fused._table(), fused._log_agreement())


def _dempster(sources: Mass, present: Tensor) -> Mass:
    return sources._dempster()


def _murphy(sources: Mass, present: Tensor) -> Mass:
    return _repeated(_tabulated(sources, "murphy"), present, present.double())


def _deng(sources: Mass, present: Tensor) -> Mass:
    *batch, count = sources.batch_shape
    if math.prod(batch) * count**2 > subsets.MAX_ELEMENTS:
        raise ValueError(
            f"Deng's rule compares every pair of the {count} sources, and a batch of "
            f"{tuple(batch)} is past the limit of {subsets.MAX_ELEMENTS:,} pairs. Work on a slice "
            "of the batch at a time, or use the rule 'murphy'."
        )
    sources = _tabulated(sources, "deng")
    counted = present.double()
    others = counted.sum(-2, keepdim=True) - 1
    support = (others - distances_between(sources) @ counted).clamp_min(0) * counted
    # Sources that are all as far apart as can be are equally credible.
    unsupported = support.sum(-2, keepdim=True) < torch.finfo(sources.dtype).eps
    return _repeated(sources, present, support.where(~unsupported, counted))


def _yager(sources: Mass, present: Tensor) -> Mass:
    sources = _tabulated(sources, "yager")
    fused = _afresh(sources, sources._table())._dempster()
    return _result(sources, fused._discount(fused._log_agreement().exp()[..., None])._table())


def _dubois_prade(sources: Mass, present: Tensor) -> Mass:
    sources = _dense(sources, "dubois_prade")
    return _result(sources, redistribution.dubois_prade(sources.masses.double(), present))


def _disjunctive(sources: Mass, present: Tensor) -> Mass:
    sources = _dense(sources, "disjunctive")
    beliefs = subsets.zeta(sources.masses.double(), supersets=False).where(present, 1)
    return _result(sources, subsets.moebius(beliefs.prod(-2), supersets=False))


def _cautious(sources: Mass, present: Tensor) -> Mass:
    # The rule is idempotent, so a second copy of a source stands in for an absent one.
    first = present.byte().argmax(-2, keepdim=True)
    filled = sources._map(lambda field: field.where(present, field.take_along_dim(first, -2)))
    return filled._cautious()


def _pcr6(sources: Mass, present: Tensor) -> Mass:
    sources = _tabulated(sources, "pcr6")
    return _result(sources, redistribution.pcr6(sources, present))


# Each takes the sources along the last batch dimension, vacuous where they are absent, and the
# mask (..., S, 1) of those that are present.
_RULES: dict[str, Callable[[Mass, Tensor], Mass]] = {
    "dempster": _dempster,
    "murphy": _murphy,
    "deng": _deng,
    "yager": _yager,
    "dubois_prade": _dubois_prade,
    "disjunctive": _disjunctive,
    "cautious": _cautious,
    "pcr6": _pcr6,
}
RULES = tuple(_RULES)
