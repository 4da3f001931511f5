"""Jousselme's distance between mass functions."""

from typing import cast

import torch
from torch import Tensor

from belieftorch.mass import bitsets, subsets
from belieftorch.mass.base import Mass, broadcast_batches, check_compatible
from belieftorch.mass.checks import TooLargeError
from belieftorch.mass.logspace import doubled_on_cpu, safe_root
from belieftorch.mass.singleton import SingletonMass, Tabulated
from belieftorch.runtime.precision import full_precision

# The Jaccard indices between all the sets are 4^C numbers.
MAX_JACCARD_CLASSES = 12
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
                what, limit = "For these types, Jousselme's distance", MAX_JACCARD_CLASSES
                subsets.check_size(shape, first.num_classes, what=what, max_classes=limit)
                first, second = first.to_dense(), second.to_dense()
            one, other = (doubled_on_cpu(cast("Tabulated", m)._table()) for m in (first, second))
            difference = one - other
            squares = (difference * _times_jaccard(difference, first)).sum(-1)
    return _root(squares / 2).to(torch.promote_types(first.dtype, second.dtype))


def _listed_squares(first: Mass, second: Mass, shape: torch.Size) -> Tensor:
    (sets, masses), (other_sets, other_masses) = first._focal(), second._focal()
    signed = doubled_on_cpu(bitsets.concatenate([masses, -other_masses], -1))
    sets, difference = bitsets.merged(bitsets.concatenate([sets, other_sets]), signed)
    count = sets.shape[-2]
    if sets.shape[:-1].numel() * max(count, first.num_classes) > _MAX_PAIRS:
        raise TooLargeError(
            f"Jousselme's distance compares every pair of the {count:,} focal sets, which is too "
            f"many for a batch of {tuple(shape)}. Use keep_largest, or a slice of the batch."
        )
    members = bitsets.unpack(sets, first.num_classes).to(difference.dtype)
    jaccard = _jaccard(members @ members.mT, members.sum(-1))
    return ((difference[..., None, :] @ jaccard)[..., 0, :] * difference).sum(-1)


def distances_between(sources: Tabulated) -> Tensor:
    """The distances between the S sources in the last batch dimension, ``(..., S, S)``."""
    table = doubled_on_cpu(sources._table())
    # Subtracting one source changes no distance, and keeps the digits of nearly equal sources.
    table = (table - table[..., :1, :]).contiguous()
    with full_precision(table.device):
        products = _times_jaccard(table, sources) @ table.mT
    halves = products.diagonal(dim1=-2, dim2=-1).contiguous() / 2
    return _root((halves[..., None] - products).add_(halves[..., None, :]))


def _times_jaccard(table: Tensor, like: Mass) -> Tensor:
    """``table @ J``, for values that are laid out as the table of ``like`` is."""
    size = like.num_classes
    if isinstance(like, SingletonMass):
        classes, whole = table[..., :-1], table[..., -1:]
        return torch.cat([classes + whole / size, classes.sum(-1, keepdim=True) / size + whole], -1)
    sets = torch.arange(2**size, dtype=torch.int32, device=table.device)
    sizes = subsets.cardinalities(size, table)
    shared = sizes.index_select(0, (sets[:, None] & sets).flatten()).view(len(sets), -1)
    return table @ _jaccard(shared, sizes)


def _jaccard(shared: Tensor, sizes: Tensor) -> Tensor:
    """J from the sizes of the sets and of their intersections, which it overwrites."""
    return shared.div_((sizes[..., :, None] + sizes[..., None, :]).sub_(shared).clamp_min_(1))


def _root(squares: Tensor) -> Tensor:
    return safe_root(squares.clamp_min(0))
