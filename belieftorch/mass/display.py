"""Mass functions as dictionaries, data frames and text."""

import itertools
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.mass import bitsets

if TYPE_CHECKING:
    import pandas as pd

_SETS_IN_SUMMARY = 6
_NAMES_IN_SET = 6
_NUMBERS_SHOWN = 8


def as_dicts(
    sets: Tensor, masses: Tensor, conflict: Tensor | None, names: Sequence[Hashable]
) -> Any:
    """Nested lists of ``{frozenset: mass}``. The empty set gets ``conflict``, if that is given."""
    batch, count = masses.shape[:-1], masses.shape[-1]
    lists = sets.cpu().expand(*batch, -1, -1)
    values = masses.cpu().reshape(-1, count).tolist()
    lost = [0.0] * len(values) if conflict is None else conflict.flatten().tolist()
    dicts = np.empty(batch, object)
    keys: list[frozenset[Hashable]] = []
    for index, row, on_empty in zip(np.ndindex(*batch), values, lost, strict=True):
        if not (keys and bitsets.is_shared(sets)):
            keys = [frozenset(members) for members in _members(lists[index], names)]
        found = {frozenset[Hashable](): on_empty}
        for key, value in zip(keys, row, strict=True):
            found[key] = found.get(key, 0.0) + value
        dicts[index] = {k: v for k, v in sorted(found.items(), key=lambda pair: -pair[1]) if v}
    return dicts.tolist()


def as_dataframe(dicts: Any, batch_shape: Sequence[int]) -> "pd.DataFrame":
    """One row for each focal set in the result of `as_dicts`."""
    import pandas as pd

    rows: Any = np.array(dicts, object).reshape(batch_shape)
    found = [(index, *item) for index in np.ndindex(*batch_shape) for item in rows[index].items()]
    frame = pd.DataFrame([row[1:] for row in found], columns=["set", "mass"])
    if len(batch_shape) == 1:
        frame.index = pd.Index([row[0][0] for row in found], name="row")
    elif batch_shape and found:
        frame.index = pd.MultiIndex.from_tuples([row[0] for row in found])
    return frame


def summary(sets: Tensor, masses: Tensor, names: Sequence[Hashable]) -> str:
    """The largest focal sets of a single mass function, on one line."""
    sets, masses, more = _largest(sets, masses, _SETS_IN_SUMMARY)
    labels = _labels(sets, names)
    parts = [f"{label}: {value:.4g}" for label, value in zip(labels, masses.tolist(), strict=True)]
    return ", ".join(parts + [f"and {more} more"] * (more > 0))


def table(mass: Any, by_set: bool, max_rows: int) -> str:
    """The text of ``Mass.to_string`` for a single mass function: a row for each set, or class."""
    names = mass._names()
    if by_set:
        sets, masses = mass._focal()
        sets, _, more = _largest(sets, masses, max_rows)
        if not mass.is_normalized and mass.conflict() > 0:
            sets = torch.cat([torch.zeros_like(sets[:1]), sets])
        labels, masks = _labels(sets, names), bitsets.unpack(sets, len(names))
        header = "set", "mass", "belief", "plausibility"
        columns = [mass.mass(masks), mass.belief(masks), mass.plausibility(masks)]
    else:
        probabilities = mass.pignistic()
        best = probabilities.argsort(descending=True, stable=True)[:max_rows]
        labels, more = [str(names[i]) for i in best.tolist()], len(names) - len(best)
        header = "class", "probability", "belief", "plausibility"
        columns = [values[best] for values in (probabilities, *mass.intervals())]
    cells = [[f"{value:.4f}" for value in column.tolist()] for column in columns]
    rows = [header, *zip(labels, *cells, strict=True)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    lines += [f"and {more} more"] * (more > 0)
    if mass.is_normalized and (conflict := round(float(mass.conflict()), 4)):
        lines.append(f"conflict: {conflict:.4f}")
    return "\n".join(lines)


def _largest(sets: Tensor, masses: Tensor, limit: int) -> tuple[Tensor, Tensor, int]:
    """The largest focal sets and their masses, and the number of focal sets left out."""
    values, order = masses.cpu().sort(descending=True, stable=True)
    count = int((values > torch.finfo(values.dtype).eps).sum())
    shown = min(count, limit)
    return sets.cpu().reshape(sets.shape[-2:])[order[:shown]], values[:shown], count - shown


def _members(sets: Tensor, names: Sequence[Hashable]) -> list[list[Hashable]]:
    masks = bitsets.unpack(sets, len(names)).tolist()
    return [list(itertools.compress(names, mask)) for mask in masks]


def _labels(sets: Tensor, names: Sequence[Hashable]) -> list[str]:
    labels = []
    for members in _members(sets, names):
        more = [f"and {len(members) - _NAMES_IN_SET} more"] * (len(members) > _NAMES_IN_SET)
        listed = ", ".join([*map(str, members[:_NAMES_IN_SET]), *more])
        labels.append("X" if len(members) == len(names) else f"{{{listed}}}")
    return labels


def numbers(values: Tensor) -> str:
    """The first few of a row of values, as a list."""
    shown = [f"{value:.4g}" for value in values[:_NUMBERS_SHOWN].tolist()]
    return f"[{', '.join(shown + ['...'] * (len(values) > _NUMBERS_SHOWN))}]"
