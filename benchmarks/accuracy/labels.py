"""Wrong labels: how well `audit` finds them, against cleanlab, and what `trust_labels=False` gains.

    python -m benchmarks.accuracy.labels [--parts tables episodes] [--tables iris wine ...]

Prints Markdown. The wrong labels are put in by the benchmark, uniformly over the other classes.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from belieftorch import AttributeFusionClassifier, BEKNNClassifier, BestHead
from belieftorch.runtime.optional import require
from benchmarks.accuracy.tables import OTHERS, PAPER
from benchmarks.paper.data import load_table
from fewshot import evaluate
from fewshot.datasets import load

DATA = ("cub/resnet18", "miniimagenet/resnet18", "cub/conv4")
NOISE = 0.2

# For each row: a score that is higher for a more doubtful label, and whether the label is listed.
Verdict = tuple[np.ndarray, np.ndarray]


def ours(make: Callable[[], Any]) -> Callable[[np.ndarray, np.ndarray], Verdict]:
    def judge(features: np.ndarray, labels: np.ndarray) -> Verdict:
        found = make().fit(features, labels).audit(features, labels, threshold=0)
        doubt = found.doubt[np.argsort(found.rows)]
        return doubt, doubt >= 0.5

    return judge


def cleanlab(model: Any) -> Callable[[np.ndarray, np.ndarray], Verdict]:
    def judge(features: np.ndarray, labels: np.ndarray) -> Verdict:
        peer = require("cleanlab", extra="peers", purpose="The comparison of audits")
        folds = KFold(5, shuffle=True, random_state=0)
        held_out = cross_val_predict(model, features, labels, cv=folds, method="predict_proba")
        quality = peer.rank.get_label_quality_scores(labels, held_out)
        return -quality, peer.filter.find_label_issues(labels, held_out, n_jobs=1)

    return judge


JUDGES = {
    "`AttributeFusionClassifier(tune=True)`": ours(lambda: AttributeFusionClassifier(tune=True)),
    "`BEKNNClassifier(tune=True)`": ours(lambda: BEKNNClassifier(tune=True)),
    "`AttributeFusionClassifier()`": ours(AttributeFusionClassifier),
    "cleanlab, random forest": cleanlab(RandomForestClassifier(random_state=0)),
    "cleanlab, logistic regression": cleanlab(
        make_pipeline(StandardScaler(), LogisticRegression())
    ),
}


def with_wrong_labels(name: str, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At most that many rows of a table as numbers, their noisy labels, and which are wrong."""
    table, generator = load_table(name), np.random.default_rng(seed)
    chosen = generator.permutation(len(table.labels))[:rows]
    features = SimpleImputer().fit_transform(pd.get_dummies(table.frame, dtype=float))[chosen]
    classes, labels = np.unique(table.labels[chosen], return_inverse=True)
    wrong = generator.random(len(labels)) < NOISE
    shifts = generator.integers(1, len(classes), len(labels))
    return features, (labels + shifts * wrong) % len(classes), wrong


def tables(names: Sequence[str], *, rows: int, seed: int, judges: Sequence[str] = ()) -> str:
    """Each judge's mean AUROC and F1 over the tables."""
    noisy = [with_wrong_labels(name, rows, seed) for name in names]
    lines = [f"| {len(names)} tables | AUROC of the ranking | F1 of the list |", "|---|--:|--:|"]
    for name in judges or JUDGES:
        verdicts = [(wrong, *JUDGES[name](features, labels)) for features, labels, wrong in noisy]
        auroc = np.mean([roc_auc_score(wrong, doubt) for wrong, doubt, _ in verdicts])
        f1 = np.mean([f1_score(wrong, listed) for wrong, _, listed in verdicts])
        lines.append(f"| {name} | {100 * auroc:.1f} | {100 * f1:.1f} |")
    return "\n".join(lines)


def episodes(data: Sequence[str], *, count: int) -> str:
    """5-way 5-shot accuracy of `BestHead`, trusting the labels and then doubting them."""
    lines = ["| wrong labels in a class's five | 0 | 1 | 2 |", "|---|---|---|---|"]
    for name in data:
        splits = load(*name.split("/", 1))
        trusting = BestHead().adapt(*(split and split[:2] for split in (splits.base, splits.val)))
        doubting = copy.deepcopy(trusting)
        doubting.trust_labels = False
        cells = []
        for wrong in range(3):
            heads = {"trusting": trusting, "doubting": doubting}
            found = evaluate(heads, *splits.novel[:2], episodes=count, label_noise=wrong / 5)
            cells.append(" → ".join(f"{found[head].accuracy:.2f}" for head in heads))
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("tables", "episodes")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tables", nargs="+", default=[*PAPER, *OTHERS])
    parser.add_argument("--rows", type=int, default=1000, help="the most rows of a table")
    parser.add_argument("--seed", type=int, default=0, help="of the tables' wrong labels")
    parser.add_argument("--data", nargs="+", default=DATA, metavar="DATASET/FEATURES")
    parser.add_argument("--episodes", type=int, default=10_000)
    options = parser.parse_args(arguments)
    if "tables" in options.parts:
        print(tables(options.tables, rows=options.rows, seed=options.seed), end="\n\n", flush=True)
    if "episodes" in options.parts:
        print(episodes(options.data, count=options.episodes))


if __name__ == "__main__":
    main()
