"""Jousselme's distance between mass functions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from belieftorch.mass import bitsets, subsets
from belieftorch.mass.base import Mass, broadcast_batches, check_compatible
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.dense import MAX_JACCARD_CLASSES
from belieftorch.mass.logspace import doubled_on_cpu, safe_root
from belieftorch.mass.tabulated import TabulatedMass
from belieftorch.runtime.precision import full_precision

_MAX_PAIRS = 2**26


def jousselme_distance(first: Mass, second: Mass) -> Tensor:
    """``sqrt(½ (m₁ - m₂)ᵀ J (m₁ - m₂))``, where ``J[A, B] = |A ∩ B| / |A ∪ B|``.

    The masses are normalised first. A `SingletonMass` or `SparseMass` can have any number of
    classes, and other types at most 12.

    Returns:
        From 0 to 1, in the shape that the two batches broadcast to.
    """
    check_compatible([first, second])
    shape, forms = broadcast_batches([first, second]), {first._form, second._form}
    with full_precision(first.device):
        if "sparse" in forms and forms <= {"sparse", "singleton"}:
            squares = _listed_squares(first, second, shape)
        else:
            if forms != {"singleton"}:
                check_jaccard_size(shape, first.num_classes)
                first, second = first.to_dense(), second.to_dense()
            assert isinstance(first, TabulatedMass)
            assert isinstance(second, TabulatedMass)
            difference = doubled_on_cpu(first._table()) - doubled_on_cpu(second._table())
            squares = (difference * first._overlap(difference)).sum(-1)
    return _root(squares / 2).to(torch.promote_types(first.dtype, second.dtype))


def _listed_squares(first: Mass, second: Mass, shape: torch.Size) -> Tensor:
    (sets, masses), (other_sets, other_masses) = first._focal(), second._focal()
    signed = bitsets.concatenate([masses[..., None], -other_masses[..., None]])[..., 0]
    sets, difference = bitsets.merged(
        bitsets.concatenate([sets, other_sets]), doubled_on_cpu(signed)
    )
    count = sets.shape[-2]
    if sets.shape[:-1].numel() * max(count, first.num_classes) > _MAX_PAIRS:
        raise TooLargeError(
            f"Jousselme's distance compares every pair of the {count:,} focal sets, which is too "
            f"many for a batch of {tuple(shape)}. Use keep_largest, or a slice of the batch."
        )
    members = bitsets.unpack(sets, first.num_classes).to(difference.dtype)
    shared, sizes = members @ members.mT, members.sum(-1, keepdim=True)
    jaccard = shared / (sizes + sizes.mT - shared).clamp_min(1)
    return ((difference[..., None, :] @ jaccard)[..., 0, :] * difference).sum(-1)


def distances_between(sources: TabulatedMass) -> Tensor:
    """The distances between the S sources in the last batch dimension, ``(..., S, S)``."""
    table = doubled_on_cpu(sources._table())
    # Subtracting one source changes no distance, and keeps the digits of nearly equal sources.
    table = (table - table[..., :1, :]).contiguous()
    with full_precision(table.device):
        products = sources._overlap(table) @ table.mT
    halves = products.diagonal(dim1=-2, dim2=-1).contiguous() / 2
    return _root((halves[..., None] - products).add_(halves[..., None, :]))


def check_jaccard_size(batch_shape: Sequence[int], num_classes: int) -> None:
    """Refuse dense mass functions whose matrix of Jaccard indices would be too large."""
    limit = MAX_JACCARD_CLASSES
    subsets.check_size((), num_classes, what="Jousselme's distance", max_classes=limit, base=4)
    subsets.check_size(batch_shape, num_classes)


def _root(squares: Tensor) -> Tensor:
    return safe_root(squares.clamp_min(0))
