"""Showing text that came from a file, without letting it control the terminal."""

import json
import sys
import threading
import unicodedata
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from tqdm import tqdm

from belieftorch.io.escaping import printable


def note(text: str) -> None:
    """One line on standard error."""
    with tqdm.external_write_mode(sys.stderr):  # A progress bar may be on the line.
        _write(text, sys.stderr)


def inform(args: Namespace, text: str) -> None:
    """A note that ``--quiet`` hides."""
    if not args.quiet:
        note(text)


def describe(error: Exception) -> str:
    """A user's mistake, in one line."""
    if isinstance(error, MemoryError):
        return "there is not enough memory. Use fewer rows or columns."
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return " ".join(str(error).splitlines())


def say(*lines: str) -> None:
    """Lines on standard output."""
    for line in lines:
        _write(line, sys.stdout)


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def say_json(report: dict[str, Any]) -> None:
    """Strict JSON on standard output: a number that is not finite becomes null."""
    finite = json.loads(json.dumps(report), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=2))


def tabulate(rows: Sequence[Sequence[object]], align: str) -> list[str]:
    """Rows in columns, each aligned by its character of ``align``: ``<`` or ``>``."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = []
        for cell, width, side in zip(row, widths, align, strict=True):
            space = " " * (width - _width(cell))
            padded.append(cell + space if side == "<" else space + cell)
        lines.append("  ".join(padded).rstrip())
    return lines


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


@contextmanager
def working(
    description: str, *, unit: str | None = None, total: int | None = None, quiet: bool
) -> Iterator[Any]:
    """A progress bar to ``update``, or without ``unit`` a clock. It shows on a terminal only."""
    hidden = quiet or not sys.stderr.isatty()
    layout = {"unit": f" {unit}"} if unit else {"bar_format": "{desc} {elapsed}"}
    done = threading.Event()
    with tqdm(desc=description, total=total, disable=hidden, leave=False, **layout) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()
