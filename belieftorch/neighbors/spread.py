"""The mean distance between the samples of a class."""

import torch
from torch import Tensor

from belieftorch.neighbors.distances import choose_centre, from_squared, prepare, squared_distances
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.magnitude import choose_unit, from_unit, in_unit
from belieftorch.runtime.chunks import chunk_bytes, map_chunks
from belieftorch.support import Support

# A larger class has too many pairs. This many rows give their mean to about 1%.
MOST_ROWS = 2048


def class_spread(support: Support, *, metric: str, exact: bool, most: int = MOST_ROWS) -> Tensor:
    """``(*batch, C)``, from at most ``most`` rows of each class. With under two rows it is 0."""
    unit = None if metric == "cosine" else choose_unit(support.features)
    features = in_unit(support.features, unit)
    if support.shot is not None and support.shot <= most:
        points = features.unflatten(-2, (support.num_classes, support.shot))
        spread = _mean_distance(points, None, metric, exact)
    else:
        blocks, order = class_blocks(support, most, merge_empty=True)
        means = [
            _mean_distance(take_rows(features, rows), real, metric, exact) for rows, real in blocks
        ]
        spread = means[0] if order is None else torch.cat(means, -1).index_select(-1, order)
    return from_unit(spread, None if unit is None else unit[..., 0])


def _mean_distance(points: Tensor, real: Tensor | None, metric: str, exact: bool) -> Tensor:
    """``(...)`` from ``(..., n, D)`` and a mask ``(..., n)``."""
    size, width = points.shape[-2:]
    flat = points.reshape(-1, size, width)
    weights = (
        flat.new_ones(flat.shape[:-1]) if real is None else real.reshape(-1, size).to(flat.dtype)
    )

    def total(index: tuple[slice, ...]) -> Tensor:
        part, weight = flat[index], weights[index]
        prepared = prepare(part, choose_centre(part, exact=exact))
        distances = from_squared(squared_distances(prepared, prepared), metric)
        return ((distances * weight[:, None]).sum(-1) * weight).sum(-1)

    step = chunk_bytes(flat.device) // (size * (size + width) * flat.element_size())
    count = weights.sum(-1)
    pairs = (count * (count - 1)).clamp_min(1)
    return (map_chunks(total, flat.shape[:1], step) / pairs).view(points.shape[:-2])
