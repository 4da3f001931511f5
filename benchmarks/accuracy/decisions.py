"""Coverage and size of conformal sets beside MAPIE's, and the rate of false rejections.

Run as ``python -m benchmarks.accuracy.decisions``. Each repeat splits a table into half for
fitting, a quarter for conformalizing and a quarter for testing, the same for every method.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from belieftorch import AttributeFusionClassifier, BEKNNClassifier
from belieftorch.decision import u65
from belieftorch.runtime.optional import require
from benchmarks.markdown import pipe_table
from benchmarks.paper.data import Table, load_table

TABLES = (
    *("banknote", "breast_wisconsin", "glass", "haberman", "heart_cleveland", "htru2", "iris"),
    *("pageblocks", "pendigits", "penguins", "phoneme", "seeds", "sonar", "vehicle", "wine"),
)
COVERAGES = (0.9, 0.95)
FALSE_RATES = (0.05, 0.1)
OURS: dict[str, Callable[[], Any]] = {
    "attribute fusion": AttributeFusionClassifier,
    "attribute fusion, tuned": lambda: AttributeFusionClassifier(tune=True),
    "BEKNN": partial(BEKNNClassifier, standardize=False),
}
PEERS: dict[str, Callable[[], Any]] = {
    "random forest": lambda: RandomForestClassifier(random_state=0),
    "logistic regression": lambda: LogisticRegression(max_iter=1000),
}


class Measurement(NamedTuple):
    """One figure from one split."""

    section: str
    method: str
    quantity: str
    value: float


def measure(table: Table, *, seed: int, rows: int, peers: bool = True) -> Iterator[Measurement]:
    """Every method's figures on one split of at most ``rows`` rows."""
    y = table.labels
    chosen = np.arange(len(y))
    if len(y) > rows:
        chosen, _ = train_test_split(chosen, train_size=rows, stratify=y, random_state=seed)
    fit, rest = train_test_split(chosen, train_size=0.5, stratify=y[chosen], random_state=seed)
    held, test = train_test_split(rest, train_size=0.5, random_state=seed)
    scaled = _as_numbers(table.frame, fit)

    def score(method: str, sets: Sequence[np.ndarray]) -> Iterator[Measurement]:
        for coverage, found in zip(COVERAGES, sets, strict=True):
            covered = found[np.arange(len(test)), y[test]].mean()
            yield Measurement("sets", method, f"coverage at {coverage:.0%}", 100 * covered)
            yield Measurement("sets", method, f"size at {coverage:.0%}", found.sum(1).mean())
        rarest = y[test] == min(set(y[test]), key=np.bincount(y).__getitem__)
        covered = sets[0][rarest, y[test][rarest]].mean()
        yield Measurement("sets", method, "rarest class at 90%", 100 * covered)
        yield Measurement("sets", method, "u65 at 90%", 100 * u65(sets[0], y[test]))

    def mapie(model: Any, X: pd.DataFrame) -> list[np.ndarray]:
        module = require("mapie.classification", extra="peers", purpose="This benchmark")
        conformal = module.SplitConformalClassifier(model, list(COVERAGES))
        _, sets = conformal.conformalize(X.iloc[held], y[held]).predict_set(X.iloc[test])
        return list(np.moveaxis(sets, -1, 0))

    for name, make in OURS.items():
        X = table.frame if name.startswith("attribute") else scaled
        model, query = make().fit(X.iloc[fit], y[fit]), X.iloc[test]
        for rate in FALSE_RATES:
            flagged = 100 * model.is_novel(query, rate).mean()
            yield Measurement("rejection", name, f"false rejections at {rate:.0%}", flagged)
        sets = partial(model.predict_set, query, allow_empty=True)
        yield from score(name, [sets(c) for c in COVERAGES])
        model.conformalize(X.iloc[held], y[held])
        yield from score(f"{name}, held-out rows", [sets(c) for c in COVERAGES])
        if model.tune:
            yield from score(
                f"{name}, per_class=True", [sets(c, per_class=True) for c in COVERAGES]
            )
        if peers and model.tune:
            yield from score(f"MAPIE on {name}", mapie(model, X))
        if len(table.classes) > 2:
            unknown = y == seed % len(table.classes)
            known = fit[~unknown[fit]]
            X = _as_numbers(table.frame, known) if X is scaled else X
            caught = make().fit(X.iloc[known], y[known]).is_novel(X[unknown].iloc[:rows])
            yield Measurement("rejection", name, "unseen class flagged at 5%", 100 * caught.mean())
    for name, make in PEERS.items() if peers else ():
        yield from score(f"MAPIE on {name}", mapie(make().fit(scaled.iloc[fit], y[fit]), scaled))


def report(results: pd.DataFrame, *, by_table: bool = False) -> str:
    """Markdown tables of the means over the repeats, and then over the data sets."""
    parts = []
    for _, section in results.groupby("section", sort=False):
        means = section.pivot_table("value", ["method", "table"], "quantity", sort=False)
        means = means.sort_index() if by_table else means.groupby("method").mean()
        parts.append(markdown(means.reset_index(), lambda name: 1 + name.startswith("size")))
    return "\n\n".join(parts)


def markdown(frame: pd.DataFrame, decimals: Callable[[str], int]) -> str:
    """The table in Markdown, with `decimals(column)` places in its numbers."""

    def cell(column: Any, value: Any) -> str:
        if isinstance(value, str):
            return value
        return "" if np.isnan(value) else f"{value:.{decimals(column)}f}"

    rows = [[cell(*item) for item in row.items()] for _, row in frame.iterrows()]
    return pipe_table(list(frame.columns), rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=TABLES)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, default=1000, help="sample larger tables down to this")
    parser.add_argument("--by-table", action="store_true", help="also print each table's figures")
    parser.add_argument("--no-peers", action="store_true", help="run without MAPIE")
    options = parser.parse_args(arguments)
    try:
        tables = [load_table(name) for name in options.tables]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            results = pd.DataFrame(
                {"table": table.name, **found._asdict()}
                for table in tables
                for seed in range(options.repeats)
                for found in measure(
                    table, seed=seed, rows=options.rows, peers=not options.no_peers
                )
            )
    except (ImportError, OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    print(report(results))
    if options.by_table:
        print(f"\n{report(results, by_table=True)}")


def _as_numbers(frame: pd.DataFrame, fit: np.ndarray) -> pd.DataFrame:
    """Filled in, z-scored and one-hot, for the methods that take only numbers."""
    encoder = make_column_transformer(
        (
            make_pipeline(SimpleImputer(), StandardScaler()),
            make_column_selector(dtype_include="number"),
        ),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    return pd.DataFrame(encoder.fit(frame.iloc[fit]).transform(frame))


if __name__ == "__main__":
    main()
