"""Wrong labels: how well `audit` finds them, against cleanlab, and what `trust_labels=False` gains.

    python -m benchmarks.accuracy.labels [--parts tables real episodes] [--tables iris wine ...]

Prints Markdown. In `tables` and `episodes` the benchmark puts the wrong labels in, uniformly over
the other classes. `real` changes no label, and needs `crowd/` and `images/tiles/`.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from belieftorch import BEKNN, BestHead, FewShotClassifier
from belieftorch.io.locations import find_data
from belieftorch.runtime.optional import require
from benchmarks.accuracy.tables import OTHERS, PAPER
from benchmarks.paper.data import load_table
from fewshot import evaluate
from fewshot.datasets import load

DATA = ("cub/resnet18", "miniimagenet/resnet18", "cub/conv4")
NOISE = 0.2

# For each row: a score that is higher for a more doubtful label, and whether the label is listed.
Verdict = tuple[np.ndarray, np.ndarray]


def ours(features: np.ndarray, labels: np.ndarray) -> Verdict:
    """Every head has the same judge."""
    found = BEKNN().audit(torch.tensor(features), torch.tensor(labels), threshold=0)
    doubt = found.doubt[found.rows.argsort()].numpy()
    return doubt, doubt >= 0.5


def cleanlab(model: Any) -> Callable[[np.ndarray, np.ndarray], Verdict]:
    def judge(features: np.ndarray, labels: np.ndarray) -> Verdict:
        peer = require("cleanlab", extra="peers", purpose="The comparison of audits")
        folds = KFold(5, shuffle=True, random_state=0)
        held_out = cross_val_predict(model, features, labels, cv=folds, method="predict_proba")
        quality = peer.rank.get_label_quality_scores(labels, held_out)
        return -quality, peer.filter.find_label_issues(labels, held_out, n_jobs=1)

    return judge


JUDGES = {
    "`audit`": ours,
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


def real(backbones: Sequence[str]) -> str:
    """The share of the labels that each judge lists, and its F1 where some are wrong."""
    songs = pd.read_csv(_found("crowd/music_train.csv"))
    votes = pd.read_csv(_found("crowd/music_votes.csv"))
    genres, truth = np.unique(songs.pop("class"), return_inverse=True)
    majority = pd.crosstab(votes["row"], votes["label"])[genres].to_numpy().argmax(1)
    cases = {"songs, labelled by a crowd's majority": (songs.to_numpy(), majority, truth)}
    cases["songs, true genres"] = songs.to_numpy(), truth, truth
    paths = sorted(_found("images/tiles").glob("*/*"))
    defects = np.unique([path.parent.name for path in paths], return_inverse=True)[1]
    for backbone in backbones:
        features = FewShotClassifier(backbone).embed(paths).features.numpy()
        for rows in (slice(None), slice(1, None, 3)):
            labels = defects[rows]
            cases[f"{len(labels)} tiles, `{backbone}`"] = features[rows], labels, labels
    judges = "`audit`", "cleanlab, logistic regression"
    lines = [f"| | wrong | {' | '.join(judges)} |", "|---|--:|--:|--:|"]
    for name, (features, labels, truth) in cases.items():
        wrong, cells = labels != truth, []
        for judge in judges:
            listed = JUDGES[judge](features, labels)[1]
            f1 = f" (F1 {100 * f1_score(wrong, listed):.0f})" if wrong.any() else ""
            cells.append(f"{100 * listed.mean():.0f}{f1}")
        lines.append(f"| {name} | {100 * wrong.mean():.0f} | {' | '.join(cells)} |")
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


def _found(relative: str) -> Path:
    if (path := find_data(relative)) is None:
        raise FileNotFoundError(f"Put {relative} under $BELIEFTORCH_DATA, or leave out `real`.")
    return path


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("tables", "real", "episodes")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tables", nargs="+", default=[*PAPER, *OTHERS])
    parser.add_argument("--rows", type=int, default=1000, help="the most rows of a table")
    parser.add_argument("--seed", type=int, default=0, help="of the tables' wrong labels")
    parser.add_argument("--backbones", nargs="*", default=["resnet18", "dinov2"])
    parser.add_argument("--data", nargs="+", default=DATA, metavar="DATASET/FEATURES")
    parser.add_argument("--episodes", type=int, default=10_000)
    options = parser.parse_args(arguments)
    if "tables" in options.parts:
        print(tables(options.tables, rows=options.rows, seed=options.seed), end="\n\n", flush=True)
    if "real" in options.parts:
        print(real(options.backbones), end="\n\n", flush=True)
    if "episodes" in options.parts:
        print(episodes(options.data, count=options.episodes))


if __name__ == "__main__":
    main()
