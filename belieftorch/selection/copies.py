"""Find the rows that are copies of each other, exactly or nearly, and so must share a fold."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from belieftorch.neighbors.distances import Space
from belieftorch.neighbors.index import Index
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import integers, permutation
from belieftorch.runtime.streaming import constant
from belieftorch.support import Support, class_counts
from belieftorch.transforms.scaling import moments

# Wider rows are hardly ever equal by chance, and sorting their columns would be slow.
_WIDE = 64
_LARGEST_CODE = 10
# One search finds this many near copies of a row.
_MOST_COPIES = 63
# Larger sets are sought in a quarter of the rows, and must have this many rows there.
_THINNING, _LARGE_SET = 4, 8
# A copy is within this share of the next row's distance. Several copies must stand further apart,
# and a large set further still, since a looser one is usually a kind of row that will recur.
_NEARER_PAIR, _NEARER, _NEARER_LARGE = 0.87, 0.55, 0.3
# The share of the pairs that are found which may be due to chance. It is less for larger sets.
_FALSE_SHARE = 0.15
# This many rows are tried first. Copies of fewer than this share move no rate by a point.
_PROBES, _HARMLESS = 128, 0.1


def groups_of(rows: Support, folds: int) -> Tensor:
    """`(N,)`: the groups of one table: those that it was given, or else its sets of copies."""
    if rows.groups is not None:
        return rows.groups
    features = rows.features.detach().to(working_dtype(rows.features))
    first, own = (
        first_of_each(row_hashes(features)),
        torch.arange(len(features), device=features.device),
    )
    distinct = (first == own).nonzero()[:, 0]
    near = _near_copies(_z_scored(rows.take(distinct)))
    leaders = own.index_copy(0, distinct, distinct[near])[first]
    if len(distinct) == len(own):
        return leaders
    return own.where(_equal_by_chance(features, first, folds), leaders)


def independent_weights(
    scores: Tensor, weights: Tensor | None, groups: Tensor | None
) -> Tensor | None:
    """The rows' weights over their design effect, or None if that is 1 for all.

    Copies of a row say no more than one of them does, and a few heavy rows say less than their
    weight. With u the centred rank of each row's score, the design effect is
    `Σ_groups (Σ w u)² / Σ w u²`. It is at least what independent rows would have. No row or
    group counts for more than a tenth of the others together, or it would decide everything.
    """
    members = (
        None if groups is None else np.unique(groups.numpy(force=True), return_inverse=True)[1]
    )
    if weights is None and (members is None or members.max() + 1 == len(members)):
        return None
    counted = np.ones(len(scores)) if weights is None else weights.cpu().double().numpy()
    totals = counted if members is None else np.bincount(members, counted)
    most = max((totals.sum() - totals.max()) / 10, np.median(totals))
    counted = counted * np.minimum(1, most / (totals if members is None else totals[members]))
    effect = counted @ counted / counted.sum()
    if members is not None:
        ranks = np.unique(scores.cpu().double().numpy(), return_inverse=True)[1]
        # Where all the scores are equal, nothing shows that the rows of a group are independent.
        ranks = ranks - np.average(ranks, weights=counted) if ranks.any() else ranks + 1
        sums = np.bincount(members, counted * ranks)
        effect = max(effect, sums @ sums / (counted @ ranks**2))
    return constant(counted / effect, torch.float32, scores.device)


def row_hashes(features: Tensor) -> Tensor:
    """`(N,)`: 64-bit hashes of the rows of `(N, D)`. Equal rows of one dtype get equal hashes."""
    dtype = features.dtype if features.dtype == torch.float64 else torch.float32
    words = features.shape[-1] * dtype.itemsize // 4
    factors = integers(words, 2**62, 0, features.device) * 2 + 1

    def hashed(rows: Tensor) -> Tensor:
        # Adding 0 turns -0.0 into 0.0, and every NaN is given the same bits.
        rows = (rows.to(dtype) + 0.0).masked_fill(rows != rows, torch.nan).contiguous()
        return (rows.view(torch.int32) * factors).sum(-1)

    return in_chunks(hashed, features.detach(), chunk_bytes(features.device) // (8 * words), 0)


def first_of_each(keys: Tensor) -> Tensor:
    """`(N,)`: for each row, the position of the first row with the same key."""
    ordered, order = keys.sort(stable=True)
    return order[torch.searchsorted(ordered, keys.contiguous())]


def _equal_by_chance(features: Tensor, first: Tensor, folds: int) -> Tensor:
    """`(N,)`: whether a row's repeats are separate observations.

    In a table of few distinct values, rows are equal by chance. New data will repeat them too, so
    they are spread over the folds like any other rows. A row counts as such if independent columns
    would produce a quarter of its repeats or more. In a table of one column or of small codes, so
    does one that would fill half a fold.
    """
    count, width = features.shape
    repeats = torch.zeros_like(first).scatter_add_(0, first, torch.ones_like(first))[first]
    codes = features.nan_to_num(0)
    is_coarse = ((codes == codes.round()) & (codes.abs() <= _LARGEST_CODE)).all()
    by_chance = (repeats > max(4, count // (2 * folds))) & (is_coarse | (width == 1))
    by_chance |= (repeats == count) & (count > 4)
    if width <= _WIDE:
        columns = features.mT.nan_to_num(torch.inf).contiguous()
        ordered = columns.sort().values
        start, end = (torch.searchsorted(ordered, columns, right=side) for side in (False, True))
        # How common each value is, judged without the row's own repeats.
        by_chance |= count * ((end - start - repeats) / count).prod(0) >= repeats / 4
    return by_chance


def _z_scored(rows: Support) -> Support:
    features = rows.features.detach().to(working_dtype(rows.features))
    mean, spread = moments(features)
    if features.shape[1] > _WIDE:  # A backbone's rarely active features must not count the most.
        spread = spread.maximum(spread.median())
    return replace(rows, features=((features - mean) / spread).nan_to_num(0, 0, 0).float())


def _near_copies(rows: Support, nearer: float = _NEARER) -> Tensor:
    """`(N,)`: for each of N distinct rows, one row that stands for its set of near copies.

    A set that is too large for one search is smaller in a sample of the rows. It is found there,
    and takes in each row whose nearest row of the sample belongs to it.
    """
    leaders, points = _small_sets(rows, nearer), rows.features
    if max(rows.sizes) <= 3 * _MOST_COPIES:
        return leaders
    some = permutation(len(points), 1, points.device)[: len(points) // _THINNING]
    sets = _near_copies(rows.take(some), _NEARER_LARGE)
    is_large = class_counts(sets, len(some))[sets] >= _LARGE_SET
    if not is_large.any():
        return leaders
    nearest = Index.of_points(points[some], Space.of(points)).nearest_rows(points, 1)[0, 0, leaders]
    return some[sets[nearest]].where(is_large[nearest], leaders)


def _small_sets(rows: Support, nearer: float) -> Tensor:
    """`(N,)`: the first of each row's near copies, which may be itself, among its 63 nearest rows.

    Let `d_j` be the distance from a row to its j-th nearest. Among rows that are
    scattered independently in m dimensions, `j · m · log(d_(j+1) / d_j)` is exponential with mean
    1, however dense they are. So a far larger gap sets the j nearer rows apart as copies. m is
    estimated from the other gaps, and for each j the rule of Benjamini and Hochberg says which are
    too large for chance. Copies fill at most a third of their class, unless they are a
    pair, since a tight class has such a gap around it too.
    """
    points, count, device = rows.features, len(rows.labels), rows.labels.device
    own = torch.arange(count, device=device)
    if count < 4:
        return own
    index, sizes = Index.of_points(points, Space.of(points)), rows.counts[rows.labels]
    most = min(_MOST_COPIES, count - 2)
    ranks = torch.arange(1, most + 1, device=device)[:, None]

    def gaps(some: Tensor) -> Tensor:
        """`(most, n)`: `log(d_(j+1) / d_j)`. The very nearest row is the row itself."""
        return index.nearest(points[some], most + 2)[0, 1:].clamp_min(1e-6).log().diff(dim=0)

    probes = permutation(count, 0, device)[:_PROBES]
    # The law holds near a row. Toward the edge of a small table the gaps are far wider.
    scaled = ((tried := gaps(probes)) * ranks)[: max(6, count // 4)]
    typical = (scaled.sum(0) - scaled.amax(0)).mean() / max(1, len(scaled) - 1)

    def chances(some: Tensor, found: Tensor) -> Tensor:
        """`(most, n)`: the probability of each gap, or 1 for one that cannot set copies apart."""
        fits = (3 * (ranks + 1) <= sizes[some]) | ((ranks == 1) & (sizes[some] > 2))
        wide = (-found).exp() < torch.where(ranks == 1, _NEARER_PAIR, nearer)
        return (-found * ranks / typical).exp().where(fits & wide, 1)

    ordered = (probed := chances(probes, tried)).sort().values
    allowed = _FALSE_SHARE / ranks * (1 + own[: len(probes)]) / len(probes)
    limits = ordered.where(ordered <= allowed, -1).amax(1, keepdim=True)
    if (probed <= limits).any(0).float().mean() <= _HARMLESS:
        return own
    copies = (ranks * (chances(own, gaps(own)) <= limits)).amax(0)
    linked = index.nearest_rows(points, most + 1)[0].where(own[: most + 1, None] <= copies, own)
    leaders = own
    # Two rounds settle a set of copies, and cannot chain rows that are far apart.
    for _ in range(2):
        least = leaders[linked].amin(0).minimum(leaders)
        leaders = least.scatter_reduce(0, linked.flatten(), least.repeat(most + 1), "amin")
    return leaders
