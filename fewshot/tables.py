"""A table of results as plain text, Markdown, LaTeX or CSV. Names in it always stay text."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from belieftorch.io import csv_cell


class TextTable(NamedTuple):
    """Cells of text.

    Attributes:
        rows: The header, and then the body.
        labels: How many of the first columns hold names. The others hold numbers.
        marked: The row and column of each cell to set in bold.
        notes: Sentences that go with the table.
    """

    rows: list[list[str]]
    labels: int = 1
    marked: frozenset[tuple[int, int]] = frozenset()
    notes: tuple[str, ...] = ()


def as_text(table: TextTable) -> str:
    """Aligned columns for a terminal, with `*` before a marked cell."""
    lines = ["   ".join(row).rstrip() for row in _aligned(table, _one_line, "* {}")]
    return "\n".join([*lines, *[""] * bool(table.notes), *map(_one_line, table.notes)])


def as_markdown(table: TextTable) -> str:
    """A pipe table, followed by its notes."""
    header, *body = _aligned(table, _escape_markdown, "**{}**")
    dashes = ["-" * max(2, len(title) - 1) for title in header]
    rule = [f":{line}" if i < table.labels else f"{line}:" for i, line in enumerate(dashes)]
    lines = [f"| {' | '.join(row)} |" for row in (header, rule, *body)]
    return "\n\n".join(["\n".join(lines), *map(_escape_markdown, table.notes)]) + "\n"


def as_latex(table: TextTable) -> str:
    """A `tabular` that needs no package, with its notes as comments."""
    aligned = _aligned(table, _escape_latex, r"\textbf{{{}}}")
    header, *body = (" & ".join(row) + r" \\" for row in aligned)
    columns = "l" * table.labels + "r" * (len(table.rows[0]) - table.labels)
    comments = [f"% {_one_line(note)}" for note in table.notes]
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*comments, *lines, r"\end{tabular}"]) + "\n"


def as_csv(records: Sequence[Mapping[str, Any]]) -> str:
    """One line for each record, with an empty cell where a record lacks a key or holds None."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    rows: list[list[Any]] = [keys, *([record.get(key) for key in keys] for record in records)]
    return "".join(",".join("" if v is None else csv_cell(v) for v in row) + "\n" for row in rows)


def _aligned(table: TextTable, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    cells = [
        [(bold if (i, j) in table.marked else "{}").format(escape(t)) for j, t in enumerate(row)]
        for i, row in enumerate(table.rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        [(text.ljust if j < table.labels else text.rjust)(widths[j]) for j, text in enumerate(row)]
        for row in cells
    ]


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


# An underscore between letters or digits, as in eknn_paper, starts no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")


def _escape_markdown(text: str) -> str:
    text = _one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN.sub(r"\\\g<0>", text)


_LATEX = str.maketrans(
    {
        **{character: rf"\{character}" for character in "#$%&_{}"},
        # At the start of a row these would be read as arguments of the line break before it.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)


def _escape_latex(text: str) -> str:
    return _one_line(text).translate(_LATEX)
