"""The built-in rules for lists of `SparseMass`, by going through the pairs of focal sets."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from belieftorch.mass import bitsets
from belieftorch.mass.base import broadcast_batches, carried_agreement
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.logspace import log_ratio, log_sum, safe_log
from belieftorch.mass.redistribution import pcr6_shares
from belieftorch.mass.sparse import MAX_FOCAL_SETS, SparseMass

# The most 4-byte numbers that one step may hold, over the whole batch.
MAX_ELEMENTS = 2**29


def dempster(masses: Sequence[SparseMass]) -> SparseMass:
    """Intersect the focal sets, and normalise."""
    if len(masses) == 1:
        return masses[0]
    lists, carried = [mass._sets for mass in masses], carried_agreement(masses)
    use_logs = _may_underflow(masses)
    sets, values = _fold(masses, lists, torch.bitwise_and, use_logs=use_logs)
    if use_logs:
        logs = values.masked_fill(bitsets.is_empty(sets), -math.inf)
        total = log_sum(logs, -1)
        values, carried = log_ratio(logs, total[..., None]).exp(), carried + total.clamp_max(0)
    # One source in total conflict leaves no mass on any set.
    if bool((void := carried == -math.inf).any()):
        values = values.masked_fill(void[..., None], 0)
    return SparseMass._from_distinct(sets, values, masses[0].num_classes, carried)


def disjunctive(masses: Sequence[SparseMass]) -> SparseMass:
    """Take the union of the focal sets."""

    def union(first: Tensor, second: Tensor) -> Tensor:
        padding = bitsets.is_empty(first) | bitsets.is_empty(second)
        return (first | second).masked_fill(padding[..., None], 0)

    return _result(masses, *_fold(masses, [mass._sets for mass in masses], union))


def unnormalized_disjunctive(masses: Sequence[SparseMass]) -> SparseMass:
    """Take the union of the focal sets, among which an unnormalised source has the empty one."""
    size, listed = masses[0].num_classes, []
    empty = torch.zeros_like(bitsets.whole(size, masses[0].device))
    for mass in masses:
        conflict = mass.conflict()[..., None] * (not mass.is_normalized)
        listed.append(mass._with(torch.cat([conflict, mass._scaled(mass._fields[0])], -1)))
    lists = [bitsets.concatenate([empty, mass._sets]) for mass in masses]
    return SparseMass._from_focal(*_fold(listed, lists, torch.bitwise_or), size).unnormalized()


def dubois_prade(masses: Sequence[SparseMass]) -> SparseMass:
    """Intersect the focal sets, or take their union where the intersection is empty."""
    # The complement of a union is the intersection of the complements, so one fold finds both.
    lists = [torch.cat([mass._sets, ~mass._sets], -1) for mass in masses]
    both, values = _fold(masses, lists, torch.bitwise_and)
    meet, outside = both.chunk(2, -1)
    union = ~outside & bitsets.whole(masses[0].num_classes, both.device)
    return _result(masses, union.where(bitsets.is_empty(meet)[..., None], meet), values)


def pcr6(masses: Sequence[SparseMass]) -> SparseMass:
    """Share each conflict among the sets in it, in proportion to their masses."""
    lists, values = zip(*(mass._focal() for mass in masses), strict=True)
    _check_pairs(masses, lists)
    meet = lists[0]
    for sets in lists[1:]:
        meet = bitsets.pairs(meet, sets, torch.bitwise_and)
    agreed, refunds = pcr6_shares(values, values, bitsets.is_empty(meet))
    sets = bitsets.concatenate([meet, *lists])
    return _result(masses, sets, torch.cat([agreed, *refunds], -1))


def _result(masses: Sequence[SparseMass], sets: Tensor, values: Tensor) -> SparseMass:
    return SparseMass._from_focal(sets, values, masses[0].num_classes, carried_agreement(masses))


def _may_underflow(masses: Sequence[SparseMass]) -> bool:
    """Whether a product of one positive mass from each source can be too small for the dtype."""
    values = [mass._fields[0].detach() for mass in masses]
    if not all(value.numel() for value in values):
        return False
    least = torch.stack([(value + (1 - value.sign())).amin() for value in values])
    return float(least.log().sum()) < math.log(max(torch.finfo(v.dtype).tiny for v in values))


def _fold(
    masses: Sequence[SparseMass],
    lists: Sequence[Tensor],
    operation: Callable[[Tensor, Tensor], Tensor],
    *,
    use_logs: bool = False,
) -> tuple[Tensor, Tensor]:
    """Give the product of the masses of each choice of sets to ``operation`` of those sets.

    The sources are taken in turn, and equal sets are merged after each.

    Returns:
        The distinct sets, and their masses or log-masses ``(..., F)``.
    """
    shape = broadcast_batches(masses)
    # With the sets first, each product and each sum runs over the whole batch at once.
    columns = [mass._fields[0].expand(*shape, -1).movedim(-1, 0).contiguous() for mass in masses]
    multiply, merge = (torch.add, bitsets.merged_logs) if use_logs else (torch.mul, bitsets.merged)
    sets, values = lists[0], safe_log(columns[0]) if use_logs else columns[0]
    for other_sets, column in zip(lists[1:], columns[1:], strict=True):
        _check_pairs(masses, [sets, other_sets])
        products = multiply(values[:, None], safe_log(column) if use_logs else column).flatten(0, 1)
        sets, values = merge(bitsets.pairs(sets, other_sets, operation), products.movedim(0, -1))
        values = values.movedim(-1, 0)
    return sets, values.movedim(0, -1)


def _check_pairs(masses: Sequence[SparseMass], lists: Sequence[Tensor]) -> None:
    """Refuse if there are too many ways to choose one set from each of ``lists``."""
    shape, words = broadcast_batches(masses), lists[0].shape[-1]
    rows, count = max(1, shape.numel()), math.prod(sets.shape[-2] for sets in lists)

    def limit(own_sets: int) -> int:
        # Sorting holds about four copies of each set's 8-byte words, and three indices.
        return min(MAX_FOCAL_SETS, MAX_ELEMENTS // (rows + own_sets * (8 * words + 6)))

    allowed = limit(torch.broadcast_shapes(*(sets.shape[:-2] for sets in lists)).numel())
    if count <= allowed:
        return
    # keep_largest leaves k sets, their union and perhaps padding, and different ones in each row.
    k = int(limit(rows) ** (1 / len(masses))) - 2
    advice = f"Apply keep_largest(mass, {k}) to each source first"
    if k < 1 and (k := math.isqrt(limit(rows)) - 2) > 0:
        advice = f"Combine two at a time, with keep_largest(mass, {k}) on each and on the result"
    elif k < 1:
        advice = "Use keep_largest"
    batch = f" for a batch of {tuple(shape)}" if shape else ""
    raise TooLargeError(
        f"The combination would make {count:,} focal sets for each row, past the limit of "
        f"{allowed:,}{batch}. {advice}"
        f"{', or work on a slice of the batch' if allowed < MAX_FOCAL_SETS else ''}."
    )
