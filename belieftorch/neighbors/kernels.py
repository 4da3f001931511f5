"""Two Triton kernels that select the nearest samples inside the tiles of the product.

Only `dispatch` imports this module. Both kernels gather rows by their numbers, with -1 for none.
``cancelled`` is the share of a query's squared length under which a pair is recomputed.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors.distances import Points, largest_square
from belieftorch.neighbors.selection import smallest
from belieftorch.support import common_batch

INTERPRETED = triton.knobs.runtime.interpret

# The tiles, warps and stages were chosen by timing on an H100.
_DEPTH = tl.constexpr(32)
_CAP = tl.constexpr(largest_square(torch.empty(0, dtype=torch.float32)))
_INF = tl.constexpr(math.inf)
_SHORTEST_LANE = 32
_TILE = 64
# The nearest samples of a large support stay in registers, which have room for this many.
_LARGEST_K = 8
# Triton would build other code for other values of these, which no trial had checked.
_ANY_VALUE = ["a_norms", "b_norms", "rows", "asked", "least", "table", "cuts"]
_ANY_VALUE += ["classes", "lanes", "size", "count", "k", "keeps_table", "overall", "columns"]


def in_classes(classes: Points, queries: Points, k: int, tile: int, cancelled: float) -> Any:
    """``[(..., c, k, Q)]``: the least squared distances to classes ``(..., c, n, D)``, or None."""
    rows, asked = _numbered(classes), _numbered(queries)
    (c, n), count = rows.shape[-2:], asked.shape[-1]
    # In a batch, each tile of a class writes its own k nearest, and those must fit in memory.
    if k > _LARGEST_K or (asked.ndim > 1 and k * c * (n // _TILE) * asked.numel() > tile):
        return None
    if asked.ndim > 1:
        batch = common_batch(rows.shape[:-2], asked.shape[:-1])
        rows, asked = rows.expand(*batch, c, n).reshape(-1, c, n), asked.reshape(-1, count)
        least = in_episodes(classes, queries, rows, asked, k, 0, cancelled)[1]
        return [least.view(c, k, -1, count).movedim(2, 0).unflatten(0, batch)]
    # A large class is dealt into several lanes, so that a few classes can fill the tiles.
    each = max(1, min(tile // (k * count * c), n // _SHORTEST_LANE))
    rows = pad(rows, (0, -n % each), value=-1).view(c * each, -1).T.contiguous()
    least, lanes = queries.values.new_empty(c, each * k, count), 32 if k <= 4 else 16
    programs = triton.cdiv(c * each, lanes) * triton.cdiv(count, _TILE)
    arguments = (rows, least, *rows.shape, count, cancelled)
    _launch(_scan_lanes, programs, classes, queries, *arguments, k, lanes, _TILE, warps=4)
    return [least if each == 1 else smallest(least, k)]


def in_episodes(
    pool: Points, queries: Points, rows: Tensor, asked: Tensor, k: int, overall: int, cancelled: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Search E episodes, with support rows ``(E, C, shot)`` and query rows ``(E, Q)``.

    Returns:
        Squared distances: the table ``(C, shot, E·Q)``, each class's k least ``(C, k, E·Q)``, and
        the ``overall``-th least of any class ``(1, E·Q)``. Where k or ``overall`` is 0, that result
        is empty. So is the table, if only k is given.
    """
    if pool is queries:  # The kernel would read whatever lies at a wrong row, which this refuses.
        pool.values[:, 0].index_select(0, torch.cat([rows.flatten(), asked.flatten()]))
    (episodes, classes, shot), columns = rows.shape, asked.numel()
    height, keeps_table = min(_TILE, triton.next_power_of_2(shot)), overall > 0 or k == 0
    parts, groups = triton.cdiv(shot, height), triton.cdiv(classes * height, _TILE)
    # Only a program that sees all of an episode's support can rank it.
    rank, kept = overall if parts == groups == 1 else 0, min(k, height)
    shapes = (classes, shot * keeps_table), (classes, parts * kept), (min(rank, 1),)
    table, least, cuts = (queries.values.new_empty(*shape, columns) for shape in shapes)
    tile = (_TILE // height, height, 2 * _TILE)
    programs = episodes * groups * parts * triton.cdiv(asked.shape[1], tile[-1])
    tensors = (rows.int().contiguous(), asked.int().contiguous(), table, least, cuts)
    numbers = (classes, shot, asked.shape[1], columns, kept, int(keeps_table), rank, cancelled)
    _launch(_scan_episodes, programs, pool, queries, *tensors, *numbers, *tile, warps=8)
    if overall and not rank:
        cuts = smallest(table.flatten(0, 1), overall)[-1:]
    return table, smallest(least, k) if k and parts > 1 else least, cuts


def _numbered(points: Points) -> Tensor:
    shape = points.values.shape[:-1]
    numbers = torch.arange(shape.numel(), device=points.values.device).int().view(shape)
    return numbers if points.penalty is None else numbers.where(points.penalty[..., 0] == 0, -1)


def _launch(kernel: Any, programs: int, a: Points, b: Points, *rest: Any, warps: int) -> None:
    tensors = [None if tensor is None else tensor.contiguous() for tensor in (*a[:2], *b[:2])]
    with torch.cuda.device_of(a.values):
        kernel[(programs,)](*tensors, a.values.shape[-1], *rest, num_warps=warps, num_stages=3)


@triton.jit
def _columns(values, rows, start, width, DEPTH: tl.constexpr = _DEPTH):
    columns = start + tl.arange(0, DEPTH)[None, :]
    cells = values + tl.maximum(rows, 0).to(tl.int64)[:, None] * width + columns
    return tl.load(cells, columns < width, 0.0)


@triton.jit
def _squared(a, a_norms, rows, b, b_norms, asked, width, cancelled):
    """``(asked, rows)``: a tile of squared distances, infinite for padding and -1 for NaN."""
    found, limit = tl.zeros((asked.shape[0], rows.shape[0]), tl.float32), -1.0
    if a_norms is None:
        for start in range(width):
            step = _columns(b, asked, start, width, 1) - _columns(a, rows, start, width, 1).T
            found += step * step
    else:
        for start in range(0, width, _DEPTH):
            left, right = _columns(b, asked, start, width), _columns(a, rows, start, width)
            # Three TF32 products, of the high and low halves, keep the accuracy of float32.
            found = tl.dot(left, right.T, found, input_precision="tf32x3")
        lengths = tl.load(b_norms + asked, asked >= 0, 0.0)[:, None]
        found = tl.load(a_norms + rows, rows >= 0, 0.0)[None, :] - 2 * found + lengths
        limit = lengths * cancelled
    # Close pairs are marked -2. Each round takes one direct difference for each query that has any.
    found = tl.where(found > limit, tl.minimum(found, _CAP), -2.0)
    found = tl.where((asked >= 0)[:, None] & (rows >= 0)[None, :], found, _INF)
    while tl.min(found) == -2:
        partner = tl.max(tl.where(found == -2, rows[None, :], -1), 1)
        squares = tl.zeros((asked.shape[0], _DEPTH), tl.float32)
        for start in range(0, width, _DEPTH):
            difference = _columns(b, asked, start, width) - _columns(a, partner, start, width)
            squares += difference * difference
        exact = tl.sum(squares, 1)
        exact = tl.where(exact == exact, tl.minimum(exact, _CAP), -1.0)[:, None]
        found = tl.where((found == -2) & (rows[None, :] == partner[:, None]), exact, found)
    return found


@triton.jit
def _store(pointers, values, mask):
    tl.store(pointers, tl.where(values < 0, math.nan, values), mask)


@triton.jit(do_not_specialize=_ANY_VALUE)
def _scan_lanes(
    a, a_norms, b, b_norms, width, rows, least, size, lanes, count, cancelled,
    K: tl.constexpr, LANES: tl.constexpr, QUERIES: tl.constexpr,
):  # fmt: skip
    """Each lane's K least, ``(lanes, K, count)``, from its rows ``(size, lanes)``.

    A tile takes the next row of each of its lanes. Every cell of it thus belongs to another lane or
    query, and is merged with that one's least so far by minima and maxima within one thread.
    """
    program, across = tl.program_id(0), tl.cdiv(count, QUERIES)
    lane = (program // across * LANES + tl.arange(0, LANES)).to(tl.int64)
    query = program % across * QUERIES + tl.arange(0, QUERIES)
    asked = tl.where(query < count, query, -1)
    best = (tl.full((QUERIES, LANES), _INF, tl.float32),) * K
    for step in range(size):
        own = tl.load(rows + step * lanes + lane, lane < lanes, -1)
        found, merged = _squared(a, a_norms, own, b, b_norms, asked, width, cancelled), ()
        for place in tl.static_range(K):
            merged += (tl.minimum(best[place], found),)
            found = tl.maximum(best[place], found)
        best = merged
    inside = (query < count)[:, None] & (lane < lanes)[None, :]
    for place in tl.static_range(K):
        _store(least + (lane[None, :] * K + place) * count + query[:, None], best[place], inside)


@triton.jit
def _following(values, last, place):
    """The value at ``place`` in ascending order along the last axis, given the one before it."""
    repeats = tl.sum((values <= last).to(tl.int32), 2, keep_dims=True) > place
    return tl.where(repeats, last, tl.min(tl.where(values > last, values, _INF), 2, keep_dims=True))


@triton.jit(do_not_specialize=_ANY_VALUE)
def _scan_episodes(
    a, a_norms, b, b_norms, width, rows, asked, table, least, cuts,
    classes, size, count, columns, k, keeps_table, overall, cancelled,
    CLASSES: tl.constexpr, SHOT: tl.constexpr, QUERIES: tl.constexpr,
):  # fmt: skip
    """One tile of one episode: some of its queries, against SHOT rows of each of some classes."""
    across, parts, groups = tl.cdiv(count, QUERIES), tl.cdiv(size, SHOT), tl.cdiv(classes, CLASSES)
    program, cell = tl.program_id(0).to(tl.int64), tl.arange(0, CLASSES * SHOT)
    query = program % across * QUERIES + tl.arange(0, QUERIES)
    part, group = program // across % parts, program // across // parts % groups
    episode = program // across // parts // groups
    label, shot = group * CLASSES + cell // SHOT, part * SHOT + cell % SHOT
    real, column = (label < classes) & (shot < size), episode * count + query
    own = tl.load(rows + (episode * classes + label) * size + shot, real, -1)
    queries = tl.load(asked + column, query < count, -1)
    found = _squared(a, a_norms, own, b, b_norms, queries, width, cancelled)[:, None, :]

    column, inside = column[:, None, None], (query < count)[:, None, None]
    spots = (label * size + shot)[None, None, :] * columns + column
    _store(table + spots, found, real[None, None, :] & inside & (keeps_table > 0))
    owner = (group * CLASSES + tl.arange(0, CLASSES))[None, :, None]
    last = tl.full((QUERIES, CLASSES, 1), -2.0, tl.float32)
    for place in range(k):
        last = _following(tl.reshape(found, (QUERIES, CLASSES, SHOT)), last, place)
        slots = ((owner * parts + part) * k + place) * columns + column
        _store(least + slots, last, (owner < classes) & inside)
    cut = tl.full((QUERIES, 1, 1), -2.0, tl.float32)
    for place in range(overall):
        cut = _following(found, cut, place)
    _store(cuts + column, cut, inside & (overall > 0))
