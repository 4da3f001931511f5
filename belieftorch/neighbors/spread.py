"""The mean distance between the samples of a class."""

import torch
from torch import Tensor

from belieftorch.neighbors.distances import choose_centre, from_squared, prepare, squared_distances
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.support import Support

# The pairs of a larger class are too many, and this many rows fix their mean to about 1%.
MOST_ROWS = 2048


def class_spread(support: Support, *, metric: str, exact: bool, most: int = MOST_ROWS) -> Tensor:
    """``(*batch, C)``, from at most ``most`` rows of each class, and 0 for one without two."""
    if support.shot is not None and support.shot <= most:
        points = support.features.unflatten(-2, (support.num_classes, support.shot))
        return _mean_distance(points, None, metric, exact)
    blocks, order = class_blocks(support, most)
    means = [
        _mean_distance(take_rows(support.features, rows), real, metric, exact)
        for rows, real in blocks
    ]
    return means[0] if order is None else torch.cat(means, -1).index_select(-1, order)


def _mean_distance(points: Tensor, real: Tensor | None, metric: str, exact: bool) -> Tensor:
    """``(...)`` from ``(..., n, D)`` and a mask ``(..., n)``."""
    size, width = points.shape[-2:]
    flat = points.reshape(-1, size, width)
    weights = (
        flat.new_ones(flat.shape[:-1]) if real is None else real.reshape(-1, size).to(flat.dtype)
    )

    def total(numbers: Tensor) -> Tensor:
        part, weight = flat.index_select(0, numbers[:, 0]), weights.index_select(0, numbers[:, 0])
        prepared = prepare(part, choose_centre(part, exact=exact))
        distances = from_squared(squared_distances(prepared, prepared), metric)
        return ((distances * weight[:, None]).sum(-1) * weight).sum(-1)

    step = chunk_bytes(flat.device) // (size * (size + width) * flat.element_size())
    numbers = torch.arange(len(flat), device=flat.device)[:, None]
    count = weights.sum(-1)
    pairs = (count * (count - 1)).clamp_min(1)
    return (in_chunks(total, numbers, step, 0) / pairs).view(points.shape[:-2])
