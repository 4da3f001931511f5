"""Distances inside many episodes that are drawn from one set of samples."""

import torch
from torch import Tensor

from belieftorch.neighbors.distances import (
    Points,
    choose_centre,
    from_products,
    prepare,
    squared_distances,
)
from belieftorch.neighbors.magnitude import choose_unit, in_unit
from belieftorch.neighbors.table import DistanceTable
from belieftorch.runtime.chunks import chunk_bytes, map_chunks
from belieftorch.runtime.compiling import compilable
from belieftorch.runtime.precision import full_precision

# Up to this size, all the distances cost no more than those of the usual 10,000 episodes. The
# choice ignores the number of episodes, so that an episode's result does not depend on it.
_TABLE_ROWS = 6000
# A small matrix product is faster when its columns are padded to a multiple of this.
_LANES = 8
# 25 running sums and their operands fit in a processor's vector registers.
_BLOCK = 5


class Pool:
    """Samples from which many episodes are drawn, prepared once for all their distances.

    With up to 6,000 samples it computes all the distances beforehand, and an episode only looks
    its own up.

    Args:
        points: ``(N, D)``, in float32 or float64.
        metric: ``"euclidean"``, or ``"cosine"`` for points of unit length.
        exact: Take every difference directly, at several times the cost.

    Example:
        >>> pool = Pool(torch.tensor([[0.0], [3.0], [4.0]]))
        >>> support, query = torch.tensor([[[0], [1]]]), torch.tensor([[2]])
        >>> pool.table(support, query).per_class(1).flatten()
        tensor([4., 1.])
    """

    def __init__(self, points: Tensor, *, metric: str = "euclidean", exact: bool = False) -> None:
        self.metric = metric
        self.unit = None if metric == "cosine" else choose_unit(points)
        points = in_unit(points, self.unit)
        self.points = prepare(points, choose_centre(points, exact=exact))
        small = len(points) <= _TABLE_ROWS
        self.squared = squared_distances(self.points, self.points) if small else None

    def table(self, support: Tensor, query: Tensor) -> DistanceTable:
        """The distances between support rows ``(E, C, shot)`` and query rows ``(E, Q)``.

        The table has no batch: its E × Q queries make one long axis, each with its own support.
        """
        rows = support.flatten(1)
        if self.squared is not None:
            cells = query.add(rows.T.contiguous()[..., None], alpha=len(self.squared)).flatten(1)
            # On a CPU this is a faster way to write self.squared.take(cells).
            squared = self.squared.view(1, -1).expand(len(cells), -1).gather(1, cells)
        elif self.points.norms is None:
            step = _episodes_at_once(self.points.values, rows, query)
            found = map_chunks(
                lambda some: self._direct(rows[some], query[some]), [len(rows)], step
            )
            squared = found.transpose(0, 1)
        else:
            values, norms = self.points.values, self.points.norms[:, 0]
            # Taking the norms first also checks the row numbers.
            first, second = take(norms, rows.T)[..., None], take(norms, query)
            multiply = _products if values.is_cpu else _batched_products
            squared = from_products(
                multiply(values, rows, query),
                first,
                second,
                lambda s, e, q: (values[rows[e, s]], values[query[e, q]]),
                chunk_bytes(values.device) // (values.shape[1] * values.element_size()),
            )
        squared = squared.reshape(*support.shape[1:], -1)
        return DistanceTable(squared, metric=self.metric, unit=self.unit)

    def _direct(self, support: Tensor, query: Tensor) -> Tensor:
        pair = (Points(take(self.points.values, rows), None) for rows in (support, query))
        return squared_distances(*pair)


def _episodes_at_once(values: Tensor, support: Tensor, query: Tensor) -> int:
    each = (support.shape[1] + query.shape[1]) * values.shape[1] * values.element_size()
    return min(len(support), max(1, chunk_bytes(values.device) // each))


def _batched_products(values: Tensor, support: Tensor, query: Tensor) -> Tensor:
    """``(S, E, Q)``: dot products. The rows are gathered into one buffer that fits the cache."""
    rows = torch.cat([support, query], 1)
    (episodes, size), width = support.shape, values.shape[1]
    step = _episodes_at_once(values, support, query)
    # Repeating the last episode fills the last step.
    rows = torch.cat([rows, rows[-1:].expand(-episodes % step, -1)]).view(-1, step * rows.shape[1])
    # Each episode's queries run on into the next rows, up to a whole number of vectors.
    asked, spare = query.shape[1], -query.shape[1] % _LANES
    buffer = values.new_empty(rows.shape[1] + spare, width)
    gathered, tail = buffer.split([rows.shape[1], spare])
    tail.zero_()
    first = gathered.view(step, -1, width)[:, :size]
    second = buffer[size:].unfold(0, asked + spare, size + asked)
    dots = values.new_empty(len(rows), step, size, asked + spare)
    with full_precision(values.device):
        for some, out in zip(rows, dots, strict=True):
            torch.index_select(values, 0, some, out=gathered)
            torch.bmm(first, second, out=out)
    return dots.flatten(0, 1)[:episodes, :, :asked].transpose(0, 1).contiguous()


@compilable((0,), (0,), (0,), inline=True, eager=_batched_products)
def _products(values: Tensor, support: Tensor, query: Tensor) -> Tensor:
    """The same products in blocks of 5 × 5, which compile to a loop that copies no rows."""

    def in_blocks(rows: Tensor) -> list[Tensor]:
        padded = torch.cat([rows, rows[:, :1].expand(-1, -rows.shape[1] % _BLOCK)], 1)
        return [values[part] for part in padded.unflatten(1, (-1, _BLOCK)).unbind(-1)]

    left, right = in_blocks(support), in_blocks(query)
    dots = torch.stack([(a[:, :, None] * b[:, None]).sum(-1) for a in left for b in right])
    # (5, 5, E, S / 5, Q / 5) -> (S, E, Q)
    dots = dots.unflatten(0, (_BLOCK, _BLOCK)).permute(3, 0, 2, 4, 1).flatten(3).flatten(0, 1)
    return dots[: support.shape[1], :, : query.shape[1]].contiguous()


def take(values: Tensor, rows: Tensor) -> Tensor:
    """``values[rows]``, which a CPU copies several times as fast in this form."""
    return values.index_select(0, rows.flatten()).unflatten(0, rows.shape)
