"""Telling a column that numbers the rows from one that measures them."""

import re

import numpy as np

from belieftorch.io.tables.schema import name_key

_PLAIN_NAMES = frozenset(["", "#", "id", "index", "row", "rowid", "unnamed:0"])
_LAST_WORD = re.compile(r"((?i:(^|[\W_])(id|no|nr|num|number|idx|key))|[a-z](ID|Id|No)|#)\.?$")
#: In fewer rows than this, measurements may count up or all differ by chance.
_LEAST_ROWS = 10


def is_identifier(name: str, values: np.ndarray) -> bool:
    """Whether a column is named like ``id`` or ``sample_no`` and holds distinct whole numbers."""
    named = name_key(name) in _PLAIN_NAMES or (
        len(values) >= _LEAST_ROWS and bool(_LAST_WORD.search(name))
    )
    return named and bool((values == values.round()).all()) and _distinct(values)


def counts_rows(values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the values step by one with ``rows``, or are 1 to n or 0 to n - 1 in any order."""
    if len(values) < _LEAST_ROWS or not (values == values.round()).all():
        return False
    shuffled = values.min() in (0, 1) and np.ptp(values) == len(values) - 1 and _distinct(values)
    return bool(shuffled or np.ptp(values - rows) == 0 or np.ptp(values + rows) == 0)


def _distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)
