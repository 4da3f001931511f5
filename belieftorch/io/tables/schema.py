"""A table's columns, and how another file's are matched to them."""

import glob
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from belieftorch.io.tables.records import quote, quote_some


@dataclass(frozen=True)
class Schema:
    """The columns of a table that has been read. Every field is a JSON value.

    Attributes:
        columns: All of the file's columns in order, the target and those left out among them.
        target: The column of labels.
        attributes: The columns that describe a row.
        categories: The values of each attribute that is not numeric.
        named: Whether the names come from the file. If not, they are ``column_1`` and so on.
        decimal: The decimal mark, if the file showed it or the user gave it.

    Example:
        >>> Schema(["size", "kind"], "kind", ["size"], {}, named=True).attributes
        ['size']
    """

    columns: list[str]
    target: str
    attributes: list[str]
    categories: dict[str, list[str]]
    named: bool
    decimal: str | None = None


def name_key(name: str) -> str:
    """A key shared by ``Sepal Length``, ``sepal_length`` and ``Sepal.Length``."""
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def unique_names(header: Sequence[str]) -> list[str]:
    """The header with a name for each blank, and a number after each repeat."""
    names: dict[str, None] = {}
    repeats: dict[str, int] = defaultdict(lambda: 1)
    for position, cell in enumerate(header, 1):
        name = stem = cell or f"column_{position}"
        while name in names:
            repeats[stem] += 1
            name = f"{stem} ({repeats[stem]})"
        names[name] = None
    return list(names)


def match_names(wanted: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The position in ``names`` of each wanted name that is there, the closest spellings first."""
    found: dict[str, int] = {}
    keys: tuple[Callable[[str], str], ...] = (str, str.casefold, name_key)
    for key in keys:
        taken, free = set(found.values()), defaultdict(list)
        for position, name in enumerate(names):
            if position not in taken:
                free[key(name)].append(position)
        for name in wanted:
            if name not in found and (positions := free.pop(key(name), None)):
                if len(positions) > 1:
                    alike = quote_some([names[position] for position in positions])
                    raise ValueError(f"the column {quote(name)} could be any of {alike}.")
                found[name] = positions[0]
    return found


def find_columns(columns: Sequence[str | int], names: Sequence[str]) -> list[int]:
    """The positions of several columns.

    An entry that is no column's name may be a list with commas, a range of numbers such as
    ``3-8``, or a name in which ``*`` stands for anything.
    """
    found = []
    for column in columns:
        if not isinstance(column, str) or column in names:
            found.append(find_column(column, names))
        elif span := re.fullmatch(r"(\d{1,9})-(\d{1,9})", column):
            first, last = sorted(find_column(int(end), names) for end in span.groups())
            found += range(first, last + 1)
        elif "," in column and not match_names([column], names):
            found += find_columns([part.strip() for part in column.split(",")], names)
        else:
            pattern = glob.escape(column).replace("[*]", "*")
            matching = [i for i, name in enumerate(names) if fnmatchcase(name, pattern)]
            found += matching or [find_column(column, names)]
    return found


def find_column(column: str | int, names: Sequence[str]) -> int:
    """The position of a column given by name, or by number: 1 is the first and -1 the last."""
    if isinstance(column, str):
        is_number = re.fullmatch(r"-?\d{1,9}", column)
        if column in names:
            return names.index(column)
        if not is_number and (found := match_names([column], names)):
            return found[column]
        if not is_number:
            raise ValueError(
                f"there is no column {quote(column)}. The columns are {quote_some([*names], 30)}."
            )
    number = int(column)
    if not 1 <= abs(number) <= len(names):
        raise ValueError(f"there is no column {number}: they count from 1 to {len(names)}.")
    return number - 1 if number > 0 else len(names) + number
