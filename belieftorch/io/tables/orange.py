"""Orange's header of three rows: the columns' names, their types and their roles."""

import re
from dataclasses import replace
from itertools import chain, islice, zip_longest

from belieftorch.io.tables.cells import MISSING, as_text
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.file import TableFile

_TOP = 20  # How far down the header is looked for.
_NUMBERS = {"continuous", "c", "numeric", "n"}
_OTHERS = {"string", "s", "text", "time", "t"}
_TYPES = _NUMBERS | _OTHERS | {"discrete", "d", "categorical"}
_ROLES = {"class", "c", "meta", "m", "ignore", "i", "weight", "w"}
_FULL_WORDS = {"continuous", "discrete", "class"}


def with_orange_header(file: TableFile) -> TableFile:
    """The file with what Orange's header declares, or unchanged if it has no such header."""
    rest = iter(file.rows or ())
    top = list(islice(rest, _TOP))
    rows = [list(map(as_text, cells)) for _, cells in top]
    filled = [i for i, row in enumerate(rows) if any(row)]
    for first, second, third in zip(filled, filled[1:], filled[2:], strict=False):
        names, types, roles = rows[first], rows[second], _roles(rows[third])
        if roles is None:  # The row of roles is empty, and this is already data.
            third, roles = third - 1, []
        spelled_out = not _FULL_WORDS.isdisjoint(chain(types, *roles))
        # Data may be such words or letters too, so the row below must have an empty cell.
        has_roles = third > second and sum(map(bool, roles)) < len(names)
        placed = has_roles and (spelled_out or first == filled[0])
        if placed and _are_types(types, roles) and len(types) <= len(names):
            declared = _declared(file, names, types, roles[: len(names)])
            return replace(declared, rows=chain(top[third + 1 :], rest))
    return replace(file, rows=chain(top, rest))


def _roles(cells: list[str]) -> list[set[str]] | None:
    """The roles in each cell, without its ``key=value`` notes. None if a cell holds other words."""
    words = (re.split(r"(?<!\\) +", cell) for cell in cells)
    roles = [{word for word in cell if word and "=" not in word} for cell in words]
    return roles if all(role <= _ROLES for role in roles) else None


def _are_types(types: list[str], roles: list[set[str]]) -> bool:
    """Whether these are types. A categorical column may list its values in place of one."""
    known = sum(kind in _TYPES for kind in types)
    if any("class" in role for role in roles):
        return known > 0 or all(" " in kind or not kind for kind in types)
    return 2 * known > len(types) and all(k in _TYPES or " " in k or not k for k in types)


def _declared(
    file: TableFile, names: list[str], types: list[str], roles: list[set[str]]
) -> TableFile:
    is_text, unused, target = {}, set(), None
    for column, (name, kind, role) in enumerate(zip_longest(names, types, roles)):
        if role and target is None and role & {"class", "c"}:
            target = name
        if role or kind in _OTHERS:
            unused.add(column)
        if kind and kind not in _OTHERS:
            is_text[column] = kind not in _NUMBERS
    return replace(
        file,
        description=f"{file.description}, with Orange's three header rows",
        header=names,
        is_text=is_text,
        target=target,
        unused=unused,
        notation=Notation(missing=(*MISSING, "~", ".")),
    )
