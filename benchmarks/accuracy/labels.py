"""Wrong labels: how well `audit` finds them, against cleanlab, and what `trust_labels=False` gains.

    python -m benchmarks.accuracy.labels [--parts planted crowd episodes]

Prints Markdown. In `planted` and `episodes` the benchmark puts the wrong labels in, uniformly over
the other classes, and the data played no part in designing the review. `crowd` has real errors, but
the review's priors were chosen on it. The files are read from `$BELIEFTORCH_DATA`.
"""

import argparse
import copy
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_recall_fscore_support, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from belieftorch import BEKNN, BEKNNClassifier, BestHead, FewShotClassifier
from belieftorch.io.locations import find_data
from belieftorch.runtime.optional import require
from benchmarks.accuracy.decisions import markdown
from fewshot import evaluate
from fewshot.datasets import load

DATA = ("cub/resnet18", "miniimagenet/resnet18", "cub/conv4")
NOISES = (0, 0.1, 0.3)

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


def unseen_data() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, features and labels of six data sets. Those of photos have ten classes."""
    gas = pd.read_csv(_found("drift/gas_batch6.csv"))
    yield "gas sensors", gas.drop(columns="gas").to_numpy(), gas["gas"].to_numpy()
    views = dict(np.load(_found("views/landuse.npz")))
    labels = views.pop("labels")
    yield "land use", np.hstack([*views.values()]), labels
    text, intents = pd.read_csv(_found("intents/hwu64/test.csv")).to_numpy().T
    yield "HWU64", FewShotClassifier("minilm").embed(text).features.numpy(), intents
    for name in DATA:
        features, labels = map(np.asarray, load(*name.split("/")).novel[:2])
        ten = np.isin(labels, np.unique(labels)[:10])
        yield name, features[ten].astype(np.float32), labels[ten]


def scores(features: np.ndarray, labels: np.ndarray, truth: np.ndarray, judge: str) -> pd.Series:
    """In percent: the labels that a judge lists and, if any are wrong, how well it finds those."""
    (doubt, listed), wrong = JUDGES[judge](features, labels), labels != truth
    found = {"listed": listed.mean()}
    if wrong.any():
        exact = precision_recall_fscore_support(wrong, listed, average="binary", zero_division=0)
        found |= zip(("precision", "recall", "F1"), exact, strict=False)
        found["AUROC"] = roc_auc_score(wrong, doubt)
    return 100 * pd.Series(found)


def with_wrong_labels(truth: np.ndarray, share: float) -> np.ndarray:
    """The classes `0..C-1`, with about that share of them changed to another."""
    generator, count = np.random.default_rng(0), truth.max() + 1
    wrong = generator.random(len(truth)) < share
    return (truth + wrong * generator.integers(1, count, len(truth))) % count


def planted(rows: int) -> str:
    """The judges on two thirds of each data set, up to `rows`, and BEKNN's accuracy on the rest."""
    found: dict[tuple[str, str, str], pd.Series] = {}
    accuracies = {}
    for name, features, names in unseen_data():
        truth = np.unique(names, return_inverse=True)[1]
        order = np.random.default_rng(0).permutation(len(truth))
        train, test = np.split(order, [min(rows, 2 * len(truth) // 3)])
        for share in NOISES:
            X, y, wrong = features[train], with_wrong_labels(truth[train], share), f"{share:.0%}"
            found |= {(wrong, judge, name): scores(X, y, truth[train], judge) for judge in JUDGES}
            for trust in True, False:
                model = BEKNNClassifier(trust_labels=trust).fit(X, y)
                accuracy = 100 * model.score(features[test], truth[test])
                accuracies[name, f"{wrong}, trust_labels={trust}"] = accuracy
    means = pd.DataFrame(found).T.groupby(level=[0, 1], sort=False).mean()
    learned = pd.Series(accuracies).unstack()
    learned.loc["mean"] = learned.mean()
    tables = means.reset_index(names=["wrong", "judge"]), learned.reset_index(names="accuracy")
    return "\n\n".join(markdown(table, lambda _: 1) for table in tables)


def crowd() -> str:
    """The judges on songs that have the label of a crowd's majority."""
    songs = pd.read_csv(_found("crowd/music_train.csv"))
    votes = pd.read_csv(_found("crowd/music_votes.csv"))
    genres, truth = np.unique(songs.pop("class"), return_inverse=True)
    majority = pd.crosstab(votes["row"], votes["label"])[genres].to_numpy().argmax(1)
    found = pd.DataFrame({j: scores(songs.to_numpy(), majority, truth, j) for j in JUDGES}).T
    title = f"songs, {(majority != truth).mean():.0%} wrong"
    return markdown(found.reset_index(names=title), lambda _: 1)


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
        raise FileNotFoundError(f"Put {relative} under $BELIEFTORCH_DATA, or choose other --parts.")
    return path


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("planted", "crowd", "episodes")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rows", type=int, default=600, help="the most rows to audit")
    parser.add_argument("--data", nargs="+", default=DATA, metavar="DATASET/FEATURES")
    parser.add_argument("--episodes", type=int, default=10_000)
    options = parser.parse_args(arguments)
    if "planted" in options.parts:
        print(planted(options.rows), end="\n\n", flush=True)
    if "crowd" in options.parts:
        print(crowd(), end="\n\n", flush=True)
    if "episodes" in options.parts:
        print(episodes(options.data, count=options.episodes))


if __name__ == "__main__":
    main()
