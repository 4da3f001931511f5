"""The rules that give conflicting mass back to the sets that caused the conflict."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from belieftorch.mass import subsets
from belieftorch.mass.singleton import SingletonMass, Tabulated
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.sums import sum_by_index

MAX_PCR6_CHOICES = 2**22


def dubois_prade(masses: Tensor, present: Tensor) -> Tensor:
    """Give each choice of sets to its intersection, or to its union if that is empty.

    For sets I ⊆ U, the probability that every chosen set contains I and lies inside U is a product
    over the sources. Möbius inversion over those 3^C pairs gives the joint distribution of the
    intersection and the union, so the time is linear in the number of sources.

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


def pcr6(sources: Tabulated, present: Tensor) -> Tensor:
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
        meet = _meet(sources, meet[:, None], columns).flatten()
    step = max(1, chunk_bytes(table.device) // (choices * table.element_size()))
    claims = (table * present).reshape(rows.shape)
    parts = spans(len(rows), step)
    fused = torch.cat([_pcr6_rows(rows[part], claims[part], focal, meet) for part in parts])
    return fused.view(*table.shape[:-2], table.shape[-1])


def _meet(sources: Tabulated, first: Tensor, second: Tensor) -> Tensor:
    """The column of the intersection of two columns' sets. -1 stands for the empty set."""
    if isinstance(sources, SingletonMass):
        whole = sources.num_classes
        nested = (first == second) | (first == whole) | (second == whole)
        return torch.minimum(first, second).masked_fill(~nested, -1)
    both = first.clamp_min(0) & second.clamp_min(0)
    return both.masked_fill(both == 0, -1)


def _pcr6_rows(rows: Tensor, claims: Tensor, focal: list[Tensor], meet: Tensor) -> Tensor:
    agreed, refunds = pcr6_shares(
        [rows[:, source, columns] for source, columns in enumerate(focal)],
        [claims[:, source, columns] for source, columns in enumerate(focal)],
        meet < 0,
    )
    size = rows.shape[-1]
    refunded = sum_by_index(torch.cat(refunds, -1), torch.cat(focal), size, 1)
    return sum_by_index(agreed, meet.clamp_min(0), size, 1) + refunded


def pcr6_shares(
    masses: Sequence[Tensor], claims: Sequence[Tensor], conflicting: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The formula of PCR6, over all P choices of one focal set from each source.

    Args:
        masses: For each source, ``(..., F)``.
        claims: The same, but 0 where the source is absent.
        conflicting: ``(..., P)``: the choices with no class in common. The first source varies
            slowest.

    Returns:
        The mass of each choice that does not conflict, and the mass that each source's sets get
        back from those that do.
    """
    product, total = masses[0], claims[0]
    for mass, claim in zip(masses[1:], claims[1:], strict=True):
        product = (product[..., :, None] * mass[..., None, :]).flatten(-2)
        total = (total[..., :, None] + claim[..., None, :]).flatten(-2)
    rate, refunds = product * conflicting / total.masked_fill(total == 0, 1), []
    for claim in claims:
        # The earlier sources have been summed away, so this one varies slowest.
        rate = rate.unflatten(-1, (claim.shape[-1], rate.shape[-1] // claim.shape[-1]))
        refunds.append(claim * rate.sum(-1))
        rate = rate.sum(-2)
    return product * ~conflicting, refunds
