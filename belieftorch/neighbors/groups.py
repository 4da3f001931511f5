"""Classes of uneven size as a few rectangular blocks."""

import torch
from torch import Tensor

from belieftorch.runtime.streaming import constant
from belieftorch.support import Support

# Smaller classes join a block until its padding exceeds this share of it, plus this many rows.
_WASTE = 0.04
_FREE_ROWS = 256

Block = tuple[Tensor, Tensor | None]


def class_blocks(
    support: Support, most: int | None = None, *, merge_empty: bool = False
) -> tuple[list[Block], Tensor | None]:
    """Group the rows by class. The number of blocks grows with the logarithm of the sizes' range.

    Args:
        support: The labelled samples.
        most: Take no more rows than this from a class, evenly spaced.
        merge_empty: Let one empty class stand for all of them, so that the others cost nothing.

    Returns:
        The blocks, and each class's position among theirs, or None if that is its own number. A
        block is c classes of similar size: their rows ``(*batch, c, n)``, padded with other rows,
        and a mask of the real ones, or None if all are.
    """
    labels, counts = support.labels, support.counts
    sizes = support.sizes if most is None else tuple([min(size, most) for size in support.sizes])
    first_empty = sizes.index(0) if merge_empty and 0 in sizes else None
    listed = [c for c, size in enumerate(sizes) if size or first_empty in (None, c)]
    groups = _similar_sizes(sizes, listed)
    order = labels.argsort(dim=-1, stable=True)
    starts = labels.shape[-1] - counts.sum(-1, keepdim=True) + counts.cumsum(-1) - counts
    blocks, regular = [], support.regular
    for group in groups:
        classes = constant(group, torch.int64, labels.device)
        width = max(1, *[sizes[c] for c in group])
        count = counts.index_select(-1, classes)[..., None]
        place = torch.arange(width, device=labels.device)
        spread = place * count.clamp_min(width) // width
        slots = (starts.index_select(-1, classes)[..., None] + spread).clamp_max(
            order.shape[-1] - 1
        )
        full = regular and all(sizes[c] == width for c in group)
        rows = order.gather(-1, slots.flatten(-2)).view_as(slots)
        blocks.append((rows, None if full else place < count))
    if len(groups) == 1 and len(listed) == len(sizes):
        return blocks, None
    found = {c: place for place, c in enumerate([c for group in groups for c in group])}
    positions = [found[c if c in found else first_empty or 0] for c in range(len(sizes))]
    return blocks, constant(positions, torch.int64, labels.device)


def take_rows(features: Tensor, rows: Tensor) -> Tensor:
    """``(*batch, ..., D)`` from ``(*batch, N, D)`` and row numbers ``(*batch, ...)``."""
    flat, width = rows.flatten(features.ndim - 2), features.shape[-1]
    if features.ndim == 2:  # A CPU copies several times as fast in this form as by indexing.
        return features.index_select(0, flat).view(*rows.shape, width)
    return features.gather(-2, flat[..., None].expand(*flat.shape, width)).view(*rows.shape, width)


def _similar_sizes(sizes: tuple[int, ...], classes: list[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    width = waste = 0
    for c in sorted(classes, key=lambda c: -sizes[c]):
        waste += width - sizes[c]
        if not groups or waste > _WASTE * width * len(groups[-1]) + _FREE_ROWS:
            groups.append([])
            width, waste = sizes[c], 0
        groups[-1].append(c)
    return [sorted(group) for group in groups]
