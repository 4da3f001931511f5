"""What an evaluation finds, and its table."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from fewshot.tables import TextTable, as_text

_Z95 = 1.96


@dataclass(frozen=True)
class Result:
    """One head's performance.

    Attributes:
        head: Its name.
        per_episode: `(episodes,)`: each episode's accuracy, in percent.
        ece: The expected calibration error over all queries, in 15 bins, as a fraction. None for a
            head that gives no scores.
        auroc: With unknown classes, the area under the ROC curve for telling their queries from
            the others, in percent, averaged over the episodes.
        resolved: What the head and its transform chose or were fitted on.
        transductive: Whether the head let each episode's queries inform each other.
        drawn: What fixed the episodes: the seed, way, shot, query and the classes' sizes.

    Example:
        >>> import torch
        >>> Result("mine", torch.tensor([80.0, 90.0, 100.0])).accuracy
        90.0
    """

    head: str
    per_episode: Tensor = field(repr=False)
    ece: float | None = None
    auroc: float | None = None
    resolved: dict[str, Any] = field(default_factory=dict)
    transductive: bool = False
    drawn: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def kind(self) -> str:
        """`"transductive"` or `"inductive"`."""
        return "transductive" if self.transductive else "inductive"

    @property
    def accuracy(self) -> float:
        """The mean over episodes, in percent."""
        return self.per_episode.mean().item()

    @property
    def ci95(self) -> float:
        """Half the width of the accuracy's 95% interval; NaN for a single episode."""
        return _half_interval(self.per_episode)

    def difference(self, other: "Result") -> tuple[float, float]:
        """This accuracy minus another on the same episodes, and half its paired 95% interval."""
        unlike = [key for key, value in self.drawn.items() if other.drawn.get(key, value) != value]
        if self.per_episode.shape != other.per_episode.shape:
            unlike.append("the number of episodes")
        if unlike:
            raise ValueError(
                "A paired difference needs two results on the same episodes, but these differ in "
                f"{' and '.join(unlike)}. Evaluate both alike, or subtract their accuracies."
            )
        gaps = self.per_episode - other.per_episode
        return gaps.mean().item(), _half_interval(gaps)


class Results(Mapping[str, Result]):
    """The result of each head, by name. `print` shows them as a table.

    Example:
        >>> import torch
        >>> mine, theirs = torch.tensor([[80.0, 90.0, 100.0], [78.0, 89.0, 97.0]])
        >>> print(Results([Result("mine", mine), Result("theirs", theirs)]))
        head       accuracy, %   from the best
        mine     90.00 ± 11.32
        theirs   88.00 ± 10.79    -2.00 ± 1.13
    """

    def __init__(self, results: list[Result]) -> None:
        self._results = {result.head: result for result in results}

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def best(self) -> Result:
        """The most accurate."""
        return max(self.values(), key=lambda result: result.accuracy)

    def records(self) -> list[dict[str, Any]]:
        """A dictionary for each head, ready for JSON or a DataFrame."""
        records = []
        for result in self.values():
            difference, interval = result.difference(self.best)
            figures = {
                "accuracy": result.accuracy,
                "ci95": result.ci95,
                "ece": result.ece,
                **({} if result.auroc is None else {"auroc": result.auroc}),
                "difference": difference,
                "difference_ci95": interval,
            }
            known = {k: None if v is None or math.isnan(v) else v for k, v in figures.items()}
            about = {"transductive": result.transductive, "resolved": result.resolved}
            records.append({"head": result.head, **known, **about})
        return records

    def __repr__(self) -> str:
        return as_text(results_table(self))


def results_table(results: Results) -> TextTable:
    """The table of one run. Transductive heads come last, and a column says which they are."""
    rows, best = sorted(results.values(), key=lambda result: result.transductive), results.best
    marked = rows[-1].transductive
    columns = {
        "head": [r.head for r in rows],
        "kind": [r.kind if marked else "" for r in rows],
        "accuracy, %": [with_interval(r.accuracy, r.ci95) for r in rows],
        "from the best": ["" if r is best else with_interval(*r.difference(best)) for r in rows],
        "ECE": ["" if r.ece is None else f"{r.ece:.3f}" for r in rows],
        "AUROC, %": ["" if r.auroc is None else f"{r.auroc:.2f}" for r in rows],
    }
    shown = [[title, *cells] for title, cells in columns.items() if any(cells)]
    lines = [list(row) for row in zip(*shown, strict=True)]
    return TextTable(lines, labels=1 + marked, notes=head_notes(results))


def head_notes(results: Mapping[str, Result]) -> tuple[str, ...]:
    """What a reader of the table should know. Heads with the same note share a line."""
    heads: dict[str, list[str]] = {}
    for name, result in results.items():
        split = result.resolved.get("transform_fitted_on")
        fitted = split and f"the transform is fitted on {split}."
        if note := result.resolved.get("note") or fitted:
            heads.setdefault(note, []).append(name)
    return tuple(f"{', '.join(names)}: {note}" for note, names in heads.items())


def _half_interval(values: Tensor) -> float:
    return _Z95 * values.std().item() / math.sqrt(len(values)) if len(values) > 1 else math.nan


def with_interval(value: float, interval: float) -> str:
    """`85.82 ± 0.15`, or the value alone if the interval is NaN."""
    return f"{value:.2f}" + ("" if math.isnan(interval) else f" ± {interval:.2f}")
