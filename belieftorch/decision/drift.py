"""Whether a batch of rows is spread as the held-out rows were.

For each range between two cuts of a column, a G-test compares the share of the batch that lies in
it with the share of the held-out rows. That finds a change of place, of spread, or of missing
values. Bonferroni's correction covers all the ranges and columns, with half of the false rate. The
other half goes to the novelty score, which sees changes between the columns.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from belieftorch.decision.checks import as_array, attribute_names, refuse_infinity
from belieftorch.decision.profile import Profile
from belieftorch.decision.sets import as_rate
from belieftorch.heads.base import Head
from belieftorch.heads.fusion import Fusion

_FEWEST_ROWS = 20
# No range counts as holding less of the rows, since the test is poor for such small counts.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Drift:
    """How a batch differs from the rows that a model was measured on. It is true if `drifted`.

    A change is the largest difference between the two in the share of rows that lie in one range of
    a column's values. It is 0 for none, and 1 if they have no range in common.

    Attributes:
        drifted: Whether the batch differs by more than chance explains.
        p_value: The lowest false rate at which it does.
        rows: The number of rows in the batch.
        sources: The names of the sources that changed, the largest change first. A model whose
            sources all read the same columns has each column as a source here.
        columns: The same for the single columns.
        changes: The change of every source, the largest first: that of its most changed column.
        p_values: The lowest false rate at which each source is named.
        novelty: The same kind of change for the novelty score, counting only a rise.
        more_novel: Whether that is more than chance explains.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN, Decider
        >>> x = torch.randn(300, 3, generator=torch.Generator().manual_seed(0))
        >>> decider = Decider(BEKNN()).fit(x[:200], (x[:200, 0] > 0).long())
        >>> decider.drift(x[200:]).drifted, decider.drift(x[200:] * torch.tensor([1, 0, 1])).sources
        (False, ['attribute 1'])
    """

    drifted: bool
    p_value: float
    rows: int
    sources: list[str]
    columns: list[str]
    changes: dict[str, float]
    p_values: dict[str, float]
    novelty: float
    more_novel: bool

    def __bool__(self) -> bool:
        return self.drifted


def drift_of(
    head: Head,
    profile: Profile,
    chunks: Iterable[Tensor],
    *,
    left_out: float,
    false_rate: float,
    groups: Any,
    attributes: Sequence[str] | None,
    sources: Mapping[str, Any] | None,
) -> Drift:
    """Count the rows of each chunk `(n, D)`, and test the totals. See `Decider.drift`.

    `left_out` is the share of a batch that may be rows of a kind that the fit left out.
    """
    as_rate("false_rate", false_rate)
    if not len(profile.cuts):
        raise ValueError(
            "drift needs a summary of the training rows, which this model has not recorded. If an "
            "earlier release stored it, fit it again. It takes one table of at least two rows. "
            "A classifier that has only the names of its classes needs examples: add some."
        )
    width = profile.cuts.shape[1] - 1
    names, reads = attribute_names(attributes, width), _columns_of_sources(head, sources, width)
    rows, counts = 0, np.zeros(profile.shares.shape)
    for chunk in chunks:
        if chunk.ndim != 2:
            raise ValueError(f"drift takes rows (n, D), not {tuple(chunk.shape)}.")
        refuse_infinity(chunk)
        rows, counts = rows + len(chunk), counts + profile.count(chunk, head.novelty_score(chunk))
    if rows < _FEWEST_ROWS:
        raise ValueError(f"drift needs at least {_FEWEST_ROWS} rows, not {rows}. Collect more.")

    n, m = _independent_rows(profile, rows, groups)
    changes, chances = _compare(profile, counts / rows, n, m, left_out)
    read = np.ones(width, bool) if reads is None else np.any([*reads.values()], 0)
    rise, chance_of_rise = float(changes[-1]), min(1.0, 2 * float(chances[-1]))
    changes, chances = changes[:-1], np.where(read, 2 * read.sum() * chances[:-1], 1).clip(max=1)
    columns = sorted(zip(names, changes.tolist(), chances.tolist(), strict=True), key=_worst)
    parts = columns
    if reads is not None:
        each = [(n, float(changes[c].max()), float(chances[c].min())) for n, c in reads.items()]
        parts = sorted(each, key=_worst)
    p_value = min(chance_of_rise, float(chances.min()))
    # Finding nothing says nothing, if a total change of a typical column would be missed as well.
    total = 2 * len(counts) * _g_test(np.zeros(1), np.ones(1), n, m, 0)
    if min(p_value, read.sum() * np.median(total[:-1]), total[-1]) > false_rate:
        raise ValueError(
            f"No change could be told from chance: the held-out rows are worth {np.median(n):.3g} "
            f"independent ones, and the batch {np.median(m):.3g}. Use more rows, from more groups."
        )
    return Drift(
        drifted=p_value <= false_rate,
        p_value=p_value,
        rows=rows,
        sources=[name for name, _, chance in parts if chance <= false_rate],
        columns=[name for name, _, chance in columns if chance <= false_rate],
        changes={name: change for name, change, _ in parts},
        p_values={name: chance for name, _, chance in parts},
        novelty=rise,
        more_novel=chance_of_rise <= false_rate,
    )


def _worst(part: tuple[str, float, float]) -> tuple[float, float]:
    return -part[1], part[2]


def _columns_of_sources(
    head: Head, sources: Mapping[str, Any] | None, width: int
) -> dict[str, np.ndarray] | None:
    """A mask `(D,)` for each source, or None if the sources do not divide the columns."""
    if sources is not None:
        every = np.arange(width)
        return {name: np.isin(every, every[columns]) for name, columns in sources.items()}
    if type(head) is Fusion and not (reads := as_array(head.sources.reads) >= 0).all():
        return dict(zip(head.sources, reads, strict=True))
    return None


def _independent_rows(profile: Profile, rows: int, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """`(D + 1,)` each: how many independent rows the held-out ones and the batch are worth.

    n rows in groups of k, with the correlation ρ, are worth `n / (1 + (k - 1) ρ)`.
    """
    known, own_size = profile.sizes.tolist()
    correlation, size = as_array(profile.correlation), own_size
    if groups is not None:
        # There are more groups than rows if some inputs could not be read.
        if (groups := as_array(groups)).ndim != 1 or len(groups) < rows:
            raise ValueError(f"groups has the shape {groups.shape}, but there are {rows} rows.")
        size = np.square(np.unique(groups, return_counts=True)[1]).sum() / len(groups)
    size = min(size, rows)
    return known / (1 + (own_size - 1) * correlation), rows / (1 + (size - 1) * correlation)


def _compare(
    profile: Profile, shares: np.ndarray, n: np.ndarray, m: np.ndarray, left_out: float
) -> tuple[np.ndarray, np.ndarray]:
    """`(D + 1,)` each: the change of each column and of the novelty score, and its p-value."""
    before, now = (np.insert(s, 0, 1, 0).astype(float) for s in (as_array(profile.shares), shares))
    start, stop = np.triu_indices(len(before), 1)
    old, new = before[start] - before[stop], now[start] - now[stop]
    # Held-out rows were scored by models of fewer rows, so less novelty is to be expected.
    new[:, -1] = np.where(stop == len(before) - 1, new[:, -1].clip(old[:, -1]), old[:, -1])
    bins = (np.diff(before + now, axis=0, append=0) < -1e-6).sum(0)
    ranges = np.append(bins[:-1] * (bins[:-1] - 1) / 2, bins[-1] - 1).clip(1)
    chances = _g_test(old, new, n, m, as_array(profile.unseen) + left_out)
    return np.abs(new - old).max(0).clip(max=1), ranges * chances.min(0)


def _g_test(old: Any, new: Any, n: np.ndarray, m: np.ndarray, allowed: Any) -> np.ndarray:
    """The p-value of two shares of n and m rows being further apart than is `allowed`."""
    from scipy.special import erfc, rel_entr

    old, new = (share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE) for share in (old, new))
    allowed = allowed + (1 / n + 1 / m) / 2  # Yates's correction.
    new = new - (new - old).clip(-allowed, allowed)
    both = (n * old + m * new) / (n + m)
    half = sum(k * (rel_entr(s, both) + rel_entr(1 - s, 1 - both)) for k, s in ((n, old), (m, new)))
    return erfc(np.sqrt(np.maximum(half, 0)))
