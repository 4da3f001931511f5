"""Whether the probabilities and sets of a plain `fit` are honest, on a folder of tables.

Run as `python -m benchmarks.accuracy.calibration FOLDER`. Each CSV file has its labels in the last
column, and is split into three stratified folds. The peers have their default settings and one
thread. CatBoost takes the categories as they are, and the forest takes them one-hot. CatBoost needs
minutes for a table of many categories and classes, which `--skip` can leave out. `catboost-one-hot`
is far quicker there.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedKFold
from threadpoolctl import threadpool_limits

from belieftorch import AttributeFusionClassifier
from belieftorch.runtime.optional import require
from benchmarks.accuracy.decisions import markdown
from benchmarks.accuracy.tables import encoded


class CatBoost:
    """CatBoost for a data frame, whose columns of text are its categorical features."""

    def __init__(self, **options: Any) -> None:
        self.options = {"thread_count": 1, "verbose": False, "allow_writing_files": False} | options

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        catboost = require("catboost", extra="peers", purpose="This benchmark")
        self.text = list(X.select_dtypes(exclude="number"))
        self.model = catboost.CatBoostClassifier(cat_features=self.text, **self.options)
        self.classes_ = self.model.fit(self._filled(X), y).classes_
        return self

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict_proba(self._filled(X), thread_count=1)

    def _filled(self, X: pd.DataFrame) -> pd.DataFrame:
        """CatBoost takes NaN only among numbers, so a missing category is one of its own."""
        return X.assign(**{name: X[name].astype(object).fillna("").map(str) for name in self.text})


MODELS: dict[str, Callable[[], Any]] = {
    "paper": lambda: AttributeFusionClassifier(calibration=None, reliability=1),
    "default": AttributeFusionClassifier,
    "tuned": lambda: AttributeFusionClassifier(tune=True),
    "forest": lambda: encoded(RandomForestClassifier(random_state=0), fill=False),
    "catboost": CatBoost,
    "catboost-one-hot": lambda: CatBoost(one_hot_max_size=255),
}
SURE, WRONG = "99% sure", "wrong when 99% sure"
_DECIMALS = {"log-loss": 3, WRONG: 2, "size at 90%": 2, "fit, s": 2}


def measure(table: pd.DataFrame, make: Callable[[], Any]) -> dict[str, float]:
    """One model's figures over all the rows, each from the fit that did not see it."""
    parts, seconds = [], []
    for X, y, query, truth in _folds(table):
        start = time.process_time()
        model = make().fit(X, y)
        seconds.append(time.process_time() - start)
        probabilities, own = model.predict_proba(query), truth[:, None] == model.classes_
        has_sets = getattr(model, "calibration", None)
        sets = model.predict_set(query) if has_sets else np.full(own.shape, np.nan)
        right = own[np.arange(len(own)), probabilities.argmax(1)]
        of_truth = (probabilities * own).sum(1)
        parts.append([right, probabilities.max(1), of_truth, (sets * own).sum(1), sets.sum(1)])
    right, confidence, of_truth, covered, size = np.concatenate(parts, 1)
    sure = confidence > 0.99
    return {
        "accuracy": 100 * right.mean(),
        "confidence": 100 * confidence.mean(),
        "log-loss": -np.log(of_truth.clip(1e-4)).mean(),
        SURE: 100 * sure.mean(),
        WRONG: 100 * (1 - right[sure].mean()) if sure.any() else 0.0,
        "coverage at 90%": 100 * covered.mean(),
        "size at 90%": size.mean(),
        "fit, s": float(np.mean(seconds)),
    }


def summary(results: pd.DataFrame) -> pd.DataFrame:
    """Each model's means over the tables. In `WRONG` a table counts by its share of `SURE`."""
    weighted = results.assign(**{WRONG: results[WRONG] * results[SURE]})
    means = weighted.groupby("model", sort=False).mean(numeric_only=True)
    return means.assign(**{WRONG: means[WRONG] / means[SURE]}).reset_index()


def beside_mapie(table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Sets around one default model, with thresholds from the same half of each test fold."""
    mapie = require("mapie.classification", extra="peers", purpose="This benchmark")
    for X, y, query, truth in _folds(table):
        model = AttributeFusionClassifier().fit(X, y)
        held = np.isin(truth, model.classes_) & (np.arange(len(truth)) % 2 == 0)
        query, rows, labels = query[1::2], query[held], truth[held]
        peer = mapie.SplitConformalClassifier(FrozenEstimator(model), 0.9)
        found = {"MAPIE": peer.conformalize(rows, labels).predict_set(query)[1][..., 0]}
        found["cross-validated in `fit`"] = model.predict_set(query, allow_empty=True)
        model.conformalize(rows, labels)
        found["`conformalize`"] = model.predict_set(query, allow_empty=True)
        own = truth[1::2, None] == model.classes_
        for name, sets in found.items():
            covered, size = (sets & own).any(1).mean(), sets.sum(1).mean()
            yield {"thresholds": name, "coverage at 90%": 100 * covered, "size at 90%": size}


def _folds(table: pd.DataFrame) -> Iterator[tuple[Any, np.ndarray, Any, np.ndarray]]:
    X, y = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(str)
    for train, test in StratifiedKFold(3, shuffle=True, random_state=0).split(X, y):
        yield X.iloc[train], y[train], X.iloc[test], y[test]


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print the means over the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    choices = [*MODELS, "mapie"]
    parser.add_argument("--models", nargs="+", choices=choices, default=choices)
    parser.add_argument("--by-table", action="store_true", help="also print each table's figures")
    parser.add_argument("--skip", nargs="+", default=[], help="names of tables to leave out")
    options = parser.parse_args(arguments)
    paths = [path for path in sorted(options.folder.glob("*.csv")) if path.stem not in options.skip]
    if not (tables := {path.stem: pd.read_csv(path) for path in paths}):
        raise SystemExit(f"There is no CSV file in {options.folder}.")
    models: list[dict[str, Any]] = []
    sets: list[dict[str, Any]] = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        for (name, table), model in product(tables.items(), options.models):
            print(f"{name}: {model}", file=sys.stderr)
            if model == "mapie":
                sets += beside_mapie(table)
            else:
                models.append({"table": name, "model": model, **measure(table, MODELS[model])})
    found = [pd.DataFrame(models)] if models and options.by_table else []
    found += [summary(pd.DataFrame(models))] if models else []
    found += [pd.DataFrame(sets).groupby("thresholds").mean().reset_index()] if sets else []
    for frame in found:
        print(markdown(frame, lambda name: _DECIMALS.get(name, 1)), end="\n\n")


if __name__ == "__main__":
    main()
