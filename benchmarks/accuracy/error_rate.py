"""The share of answers accepted at a stated error rate, and how many of those are wrong.

    python -m benchmarks.accuracy.error_rate TABLES/*.csv --plot curves.png
    python -m benchmarks.accuracy.error_rate --sentences train.csv test.csv

Each file has its labels last. MAPIE's risk control gets the very same held-out scores.
"""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.model_selection import KFold

from belieftorch import AttributeFusionClassifier, FewShotClassifier
from belieftorch.runtime.optional import require
from benchmarks.markdown import pipe_table

RATES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2)
OURS, MAPIE = "`max_error`", "MAPIE"


def measure(model: Any, X: Any, y: np.ndarray, *, peers: bool) -> Iterator[dict[str, Any]]:
    """For each rate and method, the numbers of rows, of accepted answers, and of wrong ones."""
    for rate in RATES:
        found = model.assess(X, max_error=rate)
        accepted = {OURS: found.accepted}
        if peers:
            accepted[MAPIE] = _mapie(model.decider_.record, rate, found.probabilities.max(1))
        for method, mask in accepted.items():
            counts = {"accepted": mask.sum(), "wrong": (found.prediction != y)[mask].sum()}
            yield {"method": method, "rate": rate, "rows": len(y), **counts}


def _mapie(record: Any, rate: float, confidence: np.ndarray) -> np.ndarray:
    """Learn then Test, for the precision of "this answer is right", at its default confidence."""
    module = require("mapie.risk_control", extra="peers", purpose="This benchmark")
    control = module.BinaryClassificationController(
        lambda p: np.c_[1 - p, p], "precision", 1 - rate
    )
    control.calibrate(expit(-record.doubt.numpy()), (~record.wrong).int().numpy())
    if control.best_predict_param is None:
        return np.zeros(len(confidence), bool)
    return control.predict(confidence).astype(bool)


def on_table(path: Path, *, peers: bool) -> Iterator[dict[str, Any]]:
    """The command's default model, on each of three folds."""
    X = pd.read_csv(path)
    y = X.pop(X.columns[-1]).to_numpy()
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    for train, test in KFold(3, shuffle=True, random_state=0).split(y):
        model = AttributeFusionClassifier(tune=True, random_state=0).fit(X.iloc[train], y[train])
        found = measure(model, X.iloc[test], y[test], peers=peers)
        yield from (row | {"data": path.stem} for row in found)


def on_sentences(train: Path, test: Path, *, peers: bool) -> Iterator[dict[str, Any]]:
    """`minilm`, on two tables of a sentence and its label."""
    (known, labels), (new, truth) = (pd.read_csv(path).to_numpy().T for path in (train, test))
    model = FewShotClassifier("minilm").fit(known, labels)
    found = measure(model, model.embed(new), truth, peers=peers)
    yield from (row | {"data": test.parent.name} for row in found)


def summary(counts: pd.DataFrame) -> pd.DataFrame:
    """Percentages by method and rate. A data set with no accepted answer has no error to count."""
    each = counts.groupby(["method", "rate", "data"]).sum()
    shares = {"answered": each.accepted / each.rows, "wrong": each.wrong / each.accepted}
    return 100 * pd.DataFrame(shares).groupby(["method", "rate"]).mean()


def curves(found: pd.DataFrame) -> Figure:
    """Error against the share answered, with the stated rate at each point."""
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="answered (%)", ylabel="wrong among those (%)")
    for method, points in found.dropna().groupby("method"):
        (line,) = axes.plot(points.answered, points.wrong, "o-", label=str(method).strip("`"))
        style: Any = {"xytext": (3, -11) if method == OURS else (-18, 5), "color": line.get_color()}
        for (_, rate), answered, wrong in points.itertuples():
            axes.annotate(f"{rate:.0%}", (answered, wrong), textcoords="offset points", **style)
    axes.margins(0.08)
    axes.legend()
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--sentences", nargs=2, type=Path, metavar=("TRAIN", "TEST"))
    parser.add_argument("--plot", type=Path, help="a picture to write")
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="without MAPIE")
    options = parser.parse_args(arguments)
    if not (options.tables or options.sentences):
        parser.error("give some tables, or --sentences")
    with warnings.catch_warnings(action="ignore"):
        rows = [row for path in options.tables for row in on_table(path, peers=options.peers)]
        rows += on_sentences(*options.sentences, peers=options.peers) if options.sentences else []
    found = summary(pd.DataFrame(rows))
    cells = [(m, f"{r:.0%}", f"{a:.1f}", f"{w:.1f}") for (m, r), a, w in found.itertuples()]
    print(pipe_table(["method", "asked for", "answered", "wrong"], cells))
    if options.plot:
        curves(found).savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
