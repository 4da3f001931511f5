"""The rules that hand each conflict back to the sets that caused it."""

import math

import torch
from torch import Tensor

from belieftorch.mass import subsets
from belieftorch.mass.tabulated import TabulatedMass
from belieftorch.runtime.chunks import chunk_bytes

MAX_DUBOIS_PRADE_CLASSES = 12
MAX_PCR6_CHOICES = 2**22


def dubois_prade(masses: Tensor, present: Tensor) -> Tensor:
    """Give each choice of sets to its intersection, or to its union if that is empty.

    All the chosen sets lie between I and U with a probability that is a product over the sources.
    Inverting it over the 3^C pairs I ⊆ U gives the joint law of the intersection and the union,
    in time linear in the sources.

    Args:
        masses: ``(..., S, 2^C)``, dense, and vacuous where a source is absent.
        present: ``(..., S, 1)``.

    Returns:
        ``(..., 2^C)``.
    """
    num_classes = masses.shape[-1].bit_length() - 1
    between = masses.movedim(-1, 0)
    for bit in range(num_classes):
        # Each class is outside U, inside I, or free.
        outside, inside = between.unflatten(0, (-1, 2, 3**bit)).unbind(1)
        between = torch.stack([outside, inside, outside + inside], 1).flatten(0, 2)
    disjoint = between.where(present[..., 0], 1).prod(-1)
    for bit in range(num_classes):
        # The class is in none of the sets, or in some but not all.
        outside, inside, free = disjoint.unflatten(0, (-1, 3, 2**bit)).unbind(1)
        disjoint = torch.stack([outside, free - inside - outside], 1).flatten(0, 2)
    meeting = subsets.moebius(subsets.zeta(masses, supersets=True).prod(-2), supersets=True)
    return subsets.with_empty_set((meeting + disjoint.movedim(0, -1))[..., 1:])


def pcr6(sources: TabulatedMass, present: Tensor) -> Tensor:
    """Share each conflicting choice of sets among them, in proportion to their masses.

    Args:
        sources: Batch shape ``(..., S)``, vacuous where a source is absent.
        present: ``(..., S, 1)``.

    Returns:
        ``(..., F)``, as ``sources._table()`` is laid out.
    """
    table = sources._table()
    if table.numel() == 0:
        return table.sum(-2)
    rows = table.reshape(-1, *table.shape[-2:])
    # Only the sets that are focal somewhere in the batch are tried, which reads from the device.
    focal = [used.nonzero()[:, 0] for used in (rows != 0).any(0)]
    choices = math.prod(len(columns) for columns in focal)
    if choices > MAX_PCR6_CHOICES:
        raise ValueError(
            f"PCR6 tries every choice of one focal set from each source, and is limited to "
            f"{MAX_PCR6_CHOICES:,} choices, but these {len(focal)} sources have about "
            f"10^{math.log10(choices):.0f}. Use fewer sources, or the rule 'dubois_prade'."
        )
    meet = focal[0]
    for columns in focal[1:]:
        meet = sources._meet(meet[:, None], columns).flatten()
    step = max(1, chunk_bytes(table.device) // (choices * table.element_size()))
    claims = (table * present).reshape(rows.shape)
    chunks = zip(rows.split(step), claims.split(step), strict=True)
    fused = torch.cat([_pcr6_rows(*chunk, focal, meet) for chunk in chunks])
    return fused.view(*table.shape[:-2], table.shape[-1])


def _pcr6_rows(rows: Tensor, claims: Tensor, focal: list[Tensor], meet: Tensor) -> Tensor:
    product, total = rows.new_ones(len(rows), 1), rows.new_zeros(len(rows), 1)
    for source, columns in enumerate(focal):
        product = (product[:, :, None] * rows[:, source, None, columns]).flatten(1)
        total = (total[:, :, None] + claims[:, source, None, columns]).flatten(1)
    fused = torch.zeros_like(rows[:, 0]).index_add(1, meet.clamp_min(0), product * (meet >= 0))
    rate = product * (meet < 0) / total.masked_fill(total == 0, 1)
    sizes = [len(columns) for columns in focal]
    for source, columns in enumerate(focal):
        # The earlier sources have been summed away, so this one varies slowest.
        rate = rate.unflatten(1, (sizes[source], math.prod(sizes[source + 1 :])))
        fused = fused.index_add(1, columns, claims[:, source, columns] * rate.sum(2))
        rate = rate.sum(1)
    return fused
