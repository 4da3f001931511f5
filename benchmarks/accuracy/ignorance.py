"""Whether the interval from belief to plausibility measures ignorance.

Run as `python -m benchmarks.accuracy.ignorance`. The width of a row is its largest `Pl - Bel` over
the classes. The far rows are the test rows moved by 10 standard deviations, up or down at random,
in every numeric column.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from belieftorch import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier, FusionClassifier
from benchmarks.accuracy.decisions import TABLES, markdown
from benchmarks.paper.data import Table, load_table

MODELS: dict[str, Callable[..., Any]] = {
    "attribute fusion": AttributeFusionClassifier,
    "BEKNN": partial(BEKNNClassifier, standardize=True),
    "EKNN": partial(EKNNClassifier, standardize=True),
    "FusionClassifier": partial(
        FusionClassifier, {"even": slice(0, None, 2), "odd": slice(1, None, 2)}
    ),
}


def measure(table: Table, make: Callable[..., Any], *, rows: int = 1500) -> dict[str, float]:
    """The mean widths of a default model's intervals."""
    numbers = table.frame.select_dtypes("number").dropna()
    X, y = numbers.to_numpy(), table.labels[numbers.index]
    size = min(rows, len(y)) // 3
    X, test, y, _ = train_test_split(
        X, y, train_size=2 * size, test_size=size, stratify=y, random_state=0
    )
    far = test + 10 * X.std(0) * np.random.default_rng(0).choice([-1, 1], test.shape)

    def fitted(per_class: int) -> Any:
        kept = pd.Series(y).groupby(y).head(per_class).index
        return make().fit(X[kept], y[kept])

    def width(model: Any, queries: np.ndarray) -> float:
        belief, plausibility = model.predict_mass(queries).intervals()
        return float((plausibility - belief).amax(-1).mean())

    model = fitted(len(y))
    return {
        "ordinary rows": width(model, test),
        "far rows": width(model, far),
        "3 rows a class less 100": width(fitted(3), test) - width(fitted(100), test),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print each model's range over the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--by-table", action="store_true", help="also print each table's figures")
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            results = pd.DataFrame(
                {"model": name, "table": table.name, **measure(table, make)}
                for table in map(load_table, options.tables)
                for name, make in MODELS.items()
            )
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    each = results.drop(columns="table").groupby("model", sort=False)
    print(
        markdown(each.agg(lambda v: f"{v.min():.2f} to {v.max():.2f}").reset_index(), lambda _: 2)
    )
    if options.by_table:
        print(f"\n{markdown(results, lambda _: 2)}")


if __name__ == "__main__":
    main()
