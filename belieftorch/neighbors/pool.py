"""Distances inside many episodes that are drawn from one set of samples."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from belieftorch.neighbors import dispatch
from belieftorch.neighbors.distances import Points, Space, corrected, less_products, squared_length
from belieftorch.neighbors.groups import take_rows
from belieftorch.neighbors.selection import smallest
from belieftorch.neighbors.votes import Votes, share_places
from belieftorch.runtime.chunks import chunk_bytes, map_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import at_least

# Up to this size, all the distances cost no more than those of the usual 10,000 episodes. The
# choice ignores the number of episodes, so that an episode's result does not depend on it.
_TABLE_ROWS = 6000
# A small matrix product is faster when its columns are padded to a multiple of this.
_LANES = 8


class DistanceTable:
    """Every distance in a batch of episodes, for several heads to share.

    Args:
        squared: ``(*batch, C, shot, Q)``: squared Euclidean distances.
        metric: ``"euclidean"``, or ``"cosine"`` for points of unit length.
        unit: What the points were divided by before the distances were taken, if anything.

    Example:
        >>> squared = torch.tensor([[9.0, 1.0], [4.0, 16.0]])[..., None]
        >>> DistanceTable(squared).per_class(1).flatten()
        tensor([1., 2.])
    """

    _measure: Callable[[], "DistanceTable"]

    def __init__(
        self, squared: Tensor, *, metric: str = "euclidean", unit: Tensor | None = None
    ) -> None:
        self.squared, self.num_classes = squared, squared.shape[-3]
        self.metric, self.unit, self._space = metric, unit, Space(metric, None, unit)
        # `Pool` fills in what it has selected already.
        self._shot, self._least = squared.shape[-2], squared[..., :0, :]
        self._cuts: dict[int, Tensor] = {}
        self._votes: dict[int, Votes] = {}

    @cached_property
    def squared(self) -> Tensor:
        """The whole table. If `Pool` kept only the nearest samples, it is measured on first use."""
        return self._measure().squared

    def per_class(self, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: the least distances to each class, in ascending order."""
        known = min(k, self._shot) <= self._least.shape[-2]
        least = self._least[..., :k, :] if known else smallest(self.squared, k)
        return self._space.distances(least)

    def overall(self, k: int) -> Votes:
        """The votes of the k nearest samples, whatever their classes."""
        squared = self.squared.flatten(-3, -2)
        if (k := min(k, squared.shape[-2])) not in self._votes:
            cut = self._cuts[k] if k in self._cuts else smallest(squared, k)[..., -1:, :]
            distances, shares = self._space.distances(squared), share_places(squared, cut, k)
            nearest = smallest(distances, 1)
            self._votes[k] = Votes(distances, nearest, *shares, None, self.num_classes)
        return self._votes[k]


class Pool:
    """Samples from which many episodes are drawn, prepared once for all their distances.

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
        self.space = Space.of(points, metric, exact)
        self.points, self.metric, self.unit = self.space.place(points), metric, self.space.unit
        few = len(points) <= _TABLE_ROWS
        self._all_squared = self.space.squared(self.points, self.points) if few else None

    def table(
        self, support: Tensor, query: Tensor, *, per_class: int = 0, overall: int = 0
    ) -> DistanceTable:
        """The distances between support rows ``(E, C, shot)`` and query rows ``(E, Q)``.

        The table has no batch: its E × Q queries make one long axis, each with its own support.

        Args:
            per_class: The k that the table's ``per_class`` will be asked for, if it is known. A
                kernel then selects while it measures. Given alone, it is all that is written.
            overall: The same for the table's ``overall``.
        """
        k = min(at_least(0, "per_class", per_class), support.shape[2])
        overall = min(at_least(0, "overall", overall), support.shape[1] * support.shape[2])

        def by_torch() -> tuple[Tensor, ...]:
            table = self._squared(support.flatten(1), query).reshape(*support.shape[1:], -1)
            least = smallest(table, k) if k else table[:, :0]
            cuts = smallest(table.flatten(0, 1), overall)[-1:] if overall else table[0, :0]
            return table if overall or not k else table[:, :0], least, cuts.contiguous()

        work = (self.points, self.points, support, query, k, overall)
        sizes = (*support.shape, query.shape[1])
        squared, least, cuts = dispatch.search(by_torch, "in_episodes", *work, sizes=sizes)
        table = DistanceTable(squared, metric=self.metric, unit=self.unit)
        table._shot, table._least, table._cuts = support.shape[2], least, {overall: cuts}
        if k and not overall:
            table._measure = partial(self.table, support, query)
            del table.squared
        return table

    def _squared(self, rows: Tensor, query: Tensor) -> Tensor:
        """``(S, E, Q)``, in any shape, from support rows ``(E, S)``."""
        values, norms, _ = self.points
        if self._all_squared is not None:
            cells = query.add(rows.T.contiguous()[..., None], alpha=len(values)).flatten(1)
            # On a CPU this is a faster way to write self._all_squared.take(cells).
            return self._all_squared.view(1, -1).expand(len(cells), -1).gather(1, cells)
        if norms is None:

            def exact(some: tuple[slice, ...]) -> Tensor:
                a, b = (Points(take_rows(values, r[some]), None) for r in (rows, query))
                return self.space.squared(a, b)

            step = _episodes_at_once(values, rows, query)
            return map_chunks(exact, [len(rows)], step).transpose(0, 1)
        # Taking the norms first also checks the row numbers.
        a, b = take_rows(norms, rows.T), take_rows(norms, query)[..., 0]
        dots = _products(values, rows, query)

        def direct(s: Tensor, e: Tensor, q: Tensor) -> Tensor:
            return squared_length(values[rows[e, s]] - values[query[e, q]])

        most = chunk_bytes(values.device) // values[0].nbytes
        return corrected(less_products(a, dots), a, b, direct, most)


def _episodes_at_once(values: Tensor, support: Tensor, query: Tensor) -> int:
    each = (support.shape[1] + query.shape[1]) * values.shape[1] * values.element_size()
    return min(len(support), max(1, chunk_bytes(values.device) // each))


def _products(values: Tensor, support: Tensor, query: Tensor) -> Tensor:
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
