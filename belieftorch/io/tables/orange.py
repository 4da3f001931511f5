"""Orange's header of three rows: the columns' names, their types and their roles."""

import re
from dataclasses import replace
from itertools import chain, islice, zip_longest

from belieftorch.io.tables.cells import MISSING, trim
from belieftorch.io.tables.records import Records

_NUMBERS = {"continuous", "c", "numeric", "n"}
_OTHERS = {"string", "s", "text", "time", "t"}
_TYPES = _NUMBERS | _OTHERS | {"discrete", "d", "categorical"}
_ROLES = {"class", "c", "meta", "m", "ignore", "i", "weight", "w"}


def with_orange_header(records: Records) -> Records:
    """The records with what Orange's header declares, or unchanged if they have no such header."""
    top = list(islice(records.rows, 3))
    names, types, flags = [*([trim(cell) for cell in cells] for _, cells in top), [], [], []][:3]
    # A role cell may also hold `key=value` notes, with a backslash before each space in them.
    roles = [
        {word for word in re.split(r"(?<!\\) +", f) if word and "=" not in word} for f in flags
    ]
    # A categorical column may list its values, with spaces between, in place of a type.
    typed = all(not kind or kind in _TYPES or " " in kind for kind in types)
    declared = not _TYPES.isdisjoint(types) or any("class" in role for role in roles)
    # Some column is a plain attribute, which tells these rows from data made of single letters.
    plain = sum(map(bool, roles)) < len(names)
    fits = len(top) == 3 and len(types) <= len(names) >= len(roles)
    if not (fits and typed and declared and plain and all(role <= _ROLES for role in roles)):
        return replace(records, rows=chain(top, records.rows))
    is_text, unused, target = {}, set(), None
    for column, (name, kind, role) in enumerate(zip_longest(names, types, roles)):
        if role and target is None and role & {"class", "c"}:
            target = name
        if role or kind in _OTHERS:
            unused.add(column)
        if kind and kind not in _OTHERS:
            is_text[column] = kind not in _NUMBERS
    return replace(
        records,
        description=f"{records.description}, with Orange's three header rows",
        names=names,
        is_text=is_text,
        target=target,
        unused=unused,
        missing=(*MISSING, "~", "."),
    )
