"""How often `drift` raises a false alarm on made-up data, and what it finds in real gas sensors.

    python -m benchmarks.accuracy.drift --gas FOLDER

The folder holds `gas_batch1.csv` and so on, from Vergara et al.'s Gas Sensor Array Drift data. Each
has the columns `s01_1` to `s16_8`, and `gas`.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import belieftorch as bt
from benchmarks.markdown import pipe_table

BATCHES = (20, 200, 3000)


def _fusion() -> Any:
    return bt.AttributeFusionClassifier(1)


class Case(NamedTuple):
    """A model and its data: three classes of Gaussian rows, which `change` may then alter."""

    make: Callable[[], Any] = _fusion
    rows: int = 300
    width: int = 8
    group_size: int = 1
    shared: float = 0.0
    change: Callable[[np.ndarray, np.random.Generator], Any] = lambda X, rng: X

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """Rows, labels and groups. A group has `shared` of its variance in common."""
        groups = np.arange(count) // self.group_size
        y = rng.integers(3, size=count)[groups if self.shared > 0.5 else slice(None)]
        common, own = rng.normal(size=(2, count, self.width))
        X = self.shared**0.5 * common[groups] + (1 - self.shared) ** 0.5 * own
        return self.change(X + 1.5 * np.eye(3, self.width)[y], rng), y, groups


def _with_names(X: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    names = rng.zipf(1.4, len(X)).astype(str)
    return pd.DataFrame(X).add_prefix("x").assign(name=np.char.add("n", names))


CASES = {
    "8 columns": Case(),
    "1 column": Case(width=1),
    "500 columns": Case(bt.BEKNNClassifier, rows=100, width=500),
    "16 sources": Case(
        lambda: bt.FusionClassifier({f"s{i}": [i, 16 + i] for i in range(16)}), width=32
    ),
    "whole numbers": Case(bt.BEKNNClassifier, width=4, change=lambda X, _: (X / 2).round()),
    "a third missing": Case(change=lambda X, r: np.where(r.random(X.shape) < 1 / 3, np.nan, X)),
    "rare categories": Case(change=_with_names),
    "wild values": Case(
        rows=3000, change=lambda X, r: np.where(r.random(X.shape) < 0.001, -9999, X)
    ),
    "20 training rows": Case(rows=20),
    "15 examples of 384 features": Case(lambda: bt.FewShotClassifier(None), rows=15, width=384),
    "60 tight groups of 5": Case(group_size=5, shared=0.9),
    "15 loose groups of 20": Case(group_size=20, shared=0.3),
}


def false_alarms(case: Case, fits: int, batches: Sequence[int] = BATCHES) -> np.ndarray:
    """For each size of batch, the share flagged, or NaN if all are refused. Each fit is anew."""
    rng, flagged = np.random.default_rng(0), []
    for _ in range(fits):
        X, y, groups = case.draw(rng, case.rows)
        model = case.make().fit(X, y, groups=groups if case.group_size > 1 else None)
        flagged.append([_flagged(model, case.draw(rng, count)[0]) for count in batches])
    return pd.DataFrame(flagged).sum(min_count=1).to_numpy() / fits


def _flagged(model: Any, X: Any) -> float:
    try:
        return float(model.drift(X).drifted)
    except ValueError:  # The batch was refused.
        return np.nan


def on_gas(folder: Path, later: Sequence[int], draws: int) -> Iterator[tuple[str, str]]:
    """What a model of batches 1 and 2, less 500 of their rows, finds in 100 rows at a time."""
    rng = np.random.default_rng(0)
    early = pd.concat([pd.read_csv(folder / f"gas_batch{n}.csv") for n in (1, 2)])
    early = early.sample(frac=1, random_state=rng)
    sensors = {name[:3]: early.filter(like=name[:3]).columns for name in early.columns[:-1]}
    train, same = early[500:].drop(columns="gas"), early[:500].drop(columns="gas")
    model = bt.FusionClassifier(sensors).fit(train, early.gas[500:])

    def flagged(rows: pd.DataFrame) -> str:
        found = [model.drift(rows.sample(100, random_state=rng)).drifted for _ in range(draws)]
        return f"{sum(found)} of {draws}"

    yield "the 500 rows, flagged", flagged(same)
    for number in later:
        yield f"batch {number}, flagged", flagged(pd.read_csv(folder / f"gas_batch{number}.csv"))
    alone = [
        model.drift(same.sample(100, random_state=rng).assign(**train[own].median())).sources
        == [name]
        for name, own in sensors.items()
    ]
    yield "each sensor stuck at its median, named alone", f"{sum(alone)} of {len(alone)}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=100, help="of each made-up case")
    parser.add_argument("--gas", type=Path, metavar="FOLDER")
    parser.add_argument("--later", type=int, nargs="+", default=[6], help="the gas batches to test")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = {name: false_alarms(c, options.fits) for name, c in CASES.items() if options.fits}
        cells = [
            [name, *("refused" if np.isnan(share) else f"{100 * share:.0f}" for share in shares)]
            for name, shares in found.items()
        ]
        print(pipe_table(["false alarms, %", *(f"{count:,} rows" for count in BATCHES)], cells))
        if options.gas:
            print(f"\n{pipe_table(['gas sensors', ''], on_gas(options.gas, options.later, 100))}")


if __name__ == "__main__":
    main()
