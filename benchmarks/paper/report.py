"""The paper's figures beside ours, written as Markdown and JSON with any plots."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure

from belieftorch.io.atomic import atomic_path
from benchmarks.markdown import pipe_table


@dataclass(frozen=True)
class Comparison:
    """A table of which every cell has the paper's value and ours. None is no value."""

    title: str
    rows: Sequence[str]
    columns: Sequence[str]
    paper: Sequence[Sequence[Any]]
    ours: Sequence[Sequence[Any]]
    note: str = ""
    digits: int = 2

    def with_mean(self) -> "Comparison":
        """With a last row that holds each column's mean."""
        paper, ours = (
            [*side, [fmean(column) for column in zip(*side, strict=True)]]
            for side in (self.paper, self.ours)
        )
        return replace(self, rows=[*self.rows, "Mean"], paper=paper, ours=ours)

    def markdown(self) -> str:
        """A heading, the table and the note."""
        lines = []
        for row, paper, ours in zip(self.rows, self.paper, self.ours, strict=True):
            pairs = zip(paper, ours, strict=True)
            lines.append([row, *(f"{self._text(a)} / {self._text(b)}" for a, b in pairs)])
        table = pipe_table(["paper / ours", *self.columns], lines)
        return f"## {self.title}\n\n{table}\n\n{self.note}".strip()

    def _text(self, value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return f"{value:.{self.digits}f}"
        return "–" if value is None else str(value)


@dataclass(frozen=True)
class Report:
    """What one experiment found. ``details`` goes into the JSON alone."""

    tables: Sequence[Comparison] = ()
    notes: Sequence[str] = ()
    figures: dict[str, Figure] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)

    def markdown(self) -> str:
        """The tables, the notes and links to the plots."""
        tables = [table.markdown() for table in self.tables]
        images = [f"![{name}]({name}.png)" for name in self.figures]
        return "\n\n".join([*tables, *self.notes, *images]) + "\n"

    def write(self, folder: Path, name: str, about: dict[str, Any]) -> None:
        """Write ``<name>.md``, ``<name>.json``, which starts with ``about``, and the plots."""
        record = {**about, "tables": [asdict(t) for t in self.tables], "notes": self.notes}
        texts = {
            "md": self.markdown(),
            "json": json.dumps(_finite(record | self.details), indent=1) + "\n",
        }
        for suffix, text in texts.items():
            with atomic_path(folder / f"{name}.{suffix}") as path:
                path.write_text(text, encoding="utf-8")
        for stem, figure in self.figures.items():
            with atomic_path(folder / f"{stem}.png") as path:
                figure.savefig(path, format="png", dpi=100)


def _finite(value: Any) -> Any:
    """JSON has no infinity, which Friedman's F can be: write it as text."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
