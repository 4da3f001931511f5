"""Whether the probabilities and sets of a plain `fit` are honest, on a folder of tables.

Run as `python -m benchmarks.accuracy.calibration FOLDER`. Each CSV file has its labels in the last
column, and is split into three stratified folds.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedKFold

from belieftorch import AttributeFusionClassifier
from belieftorch.runtime.optional import require
from benchmarks.accuracy.decisions import markdown

MODELS: dict[str, Callable[[], Any]] = {
    "the paper's method": lambda: AttributeFusionClassifier(calibration=None, reliability=1),
    "default": AttributeFusionClassifier,
    "`tune=True`": lambda: AttributeFusionClassifier(tune=True),
}


def measure(table: pd.DataFrame, make: Callable[[], Any]) -> dict[str, float]:
    """One model's figures over all the rows, each from the fit that did not see it."""
    parts, seconds = [], []
    for X, y, query, truth in _folds(table):
        start = time.process_time()
        model = make().fit(X, y)
        seconds.append(time.process_time() - start)
        probabilities, own = model.predict_proba(query), truth[:, None] == model.classes_
        sets = model.predict_set(query) if model.calibration else np.full(own.shape, np.nan)
        right = own[np.arange(len(own)), probabilities.argmax(1)]
        of_truth = (probabilities * own).sum(1)
        parts.append([right, probabilities.max(1), of_truth, (sets * own).sum(1), sets.sum(1)])
    right, confidence, of_truth, covered, size = np.concatenate(parts, 1)
    sure = confidence > 0.99
    return {
        "accuracy": 100 * right.mean(),
        "confidence": 100 * confidence.mean(),
        "log-loss": -np.log(of_truth.clip(1e-4)).mean(),
        "wrong when 99% sure": 100 * (1 - right[sure].mean()) if sure.any() else np.nan,
        "coverage at 90%": 100 * covered.mean(),
        "size at 90%": size.mean(),
        "fit, s": float(np.mean(seconds)),
    }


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
    parser.add_argument("--no-peers", action="store_true", help="run without MAPIE")
    options = parser.parse_args(arguments)
    if not (tables := [pd.read_csv(path) for path in sorted(options.folder.glob("*.csv"))]):
        raise SystemExit(f"There is no CSV file in {options.folder}.")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        models = [{"model": n, **measure(t, make)} for n, make in MODELS.items() for t in tables]
        sets = [] if options.no_peers else [row for t in tables for row in beside_mapie(t)]
    for rows in filter(None, (models, sets)):
        means = pd.DataFrame(rows).groupby(next(iter(rows[0])), sort=False).mean().reset_index()
        print(markdown(means, lambda name: 1 + name.startswith(("log", "size", "fit"))), end="\n\n")


if __name__ == "__main__":
    main()
