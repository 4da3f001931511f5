"""Fusion beside a joined logistic regression and a soft vote, when sources fail.

Run as `python -m benchmarks.accuracy.sources`. Every method is trained on clean rows, and scored by
stratified 5-fold cross-validation under four conditions:

- clean: the test rows as they are.
- swapped: in each row one view, drawn at random, comes from a test row of another class.
- noisy: in each row half of the views get Gaussian noise of 5 standard deviations.
- missing: in each row half of the views are NaN. The joined model gets the training means in their
  place, and the vote leaves them out.

With `--backbones` it instead fuses two backbones' features of CUB's novel classes. With `--fuml`
it follows the protocol of FUML (Duan et al., 2025), so that its figures can stand beside theirs.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, minmax_scale

from belieftorch import BestHead, Fusion, FusionClassifier
from belieftorch.io import locations, read_features
from benchmarks.accuracy.decisions import markdown
from benchmarks.paper.data import load_table

Views = list[np.ndarray]
Predictor = Callable[[Views], np.ndarray]

SETS = ("digits", "cub", "cub_narrow", "pendigits", "vehicle", "sonar", "pageblocks")
FUML_SETS = ("digits", "landuse")
_ROWS_OF_A_TABLE = 1500
_ROWS_OF_A_BIRD = 12


def load_views(name: str) -> tuple[Views, np.ndarray]:
    """`views/<name>.npz`, three backbones' features of CUB, or a table cut into three."""
    if path := locations.find_data(f"views/{name}.npz"):
        with np.load(path) as file:
            views = [file[key].astype(float) for key in file if key != "labels"]
            return views, np.unique(file["labels"], return_inverse=True)[1]
    if name.startswith("cub"):
        views, labels = _birds("resnet18", "dinov2", "conv4")
        rows = pd.Series(labels).groupby(labels).head(_ROWS_OF_A_BIRD).index
        views = np.array_split(views[1][:, :60], 3, 1) if name == "cub_narrow" else views
        return [view[rows] for view in views], labels[rows]
    table = load_table(name)
    rows = table.frame.dropna().sample(frac=1, random_state=0).index[:_ROWS_OF_A_TABLE]
    numbers = table.frame.select_dtypes("number").to_numpy()
    return np.array_split(numbers[rows], 3, 1), table.labels[rows]


def conditions(test: Views, labels: np.ndarray, train: Views, seed: int) -> dict[str, Views]:
    """The test rows under each condition."""
    rng, count = np.random.default_rng(seed), len(test)
    other = np.array([rng.choice(np.flatnonzero(labels != label)) for label in labels])
    turns = rng.random((len(labels), count)).argsort(1).T[..., None]

    def spoiled(views: int, change: Callable[[int], Any]) -> Views:
        return [np.where(turns[i] < views, change(i), test[i]) for i in range(count)]

    return {
        "clean": test,
        "swapped": spoiled(1, lambda i: test[i][other]),
        "noisy": spoiled(count // 2, lambda i: rng.normal(test[i], 5 * train[i].std(0))),
        "missing": spoiled(count // 2, lambda i: np.nan),
    }


def joined(views: Views, labels: np.ndarray) -> Predictor:
    """One logistic regression on all the columns."""
    probabilities = _logistic(np.hstack(views), labels)
    return lambda test: probabilities(np.hstack(test)).argmax(1)


def soft_vote(views: Views, labels: np.ndarray) -> Predictor:
    """The mean probabilities of one logistic regression for each view."""
    voters = [_logistic(view, labels) for view in views]
    return lambda test: np.sum(
        [vote(view) * ~np.isnan(view[:, :1]) for vote, view in zip(voters, test, strict=True)], 0
    ).argmax(1)


def fusion(views: Views, labels: np.ndarray) -> Predictor:
    """`FusionClassifier` with its defaults."""
    model = FusionClassifier(_spans(views), random_state=0).fit(np.hstack(views), labels)
    return lambda test: model.predict(np.hstack(test))


METHODS = {"joined": joined, "soft vote": soft_vote, "FusionClassifier": fusion}


def measure(views: Views, labels: np.ndarray, *, folds: int = 5) -> pd.DataFrame:
    """For each method, the accuracies in percent and the processor seconds of one fit."""
    found, splitter = [], StratifiedKFold(folds, shuffle=True, random_state=0)
    for seed, (fit, held) in enumerate(splitter.split(labels, labels)):
        train = [view[fit] for view in views]
        tests = conditions([view[held] for view in views], labels[held], train, seed)
        for name, method in METHODS.items():
            start = time.process_time()
            predict = method(train, labels[fit])
            seconds = time.process_time() - start
            right = {
                key: 100 * (predict(test) == labels[held]).mean() for key, test in tests.items()
            }
            found.append({"method": name, **right, "fit, s": seconds})
    return pd.DataFrame(found).groupby("method", sort=False).mean().reset_index()


def conflicting(views: Views, labels: np.ndarray, test: np.ndarray, seed: int) -> Views:
    """The rows `test` as FUML's conflicting test set.

    A tenth of them get noise of deviation 0.5 on 0 to V - 1 of their V views. Then two fifths,
    drawn anew, get one view from the first row of the next class.
    """
    rng, count, size = np.random.default_rng(seed), len(views), len(test)
    noisy = rng.integers(count, size=size) * (rng.permutation(size) < size // 10)
    turns = rng.random((size, count)).argsort(1)
    swapped = np.where(rng.permutation(size) < 2 * size // 5, rng.integers(count, size=size), -1)
    donors = np.roll(np.unique(labels, return_index=True)[1], -1)[labels[test]]
    found = [
        rng.normal(v[test], 0.5 * (turns[:, [i]] < noisy[:, None])) for i, v in enumerate(views)
    ]
    return [np.where(swapped[:, None] == i, v[donors], found[i]) for i, v in enumerate(views)]


def as_in_fuml(views: Views, labels: np.ndarray, *, seeds: int = 10) -> pd.DataFrame:
    """Each method's accuracy in percent over random 80/20 splits, with columns scaled to 0..1."""
    views, found = [minmax_scale(view) for view in views], []
    for seed in range(seeds):
        order = np.random.default_rng([seed, 1]).permutation(len(labels))
        fit, test = np.split(order, [4 * len(labels) // 5])
        tests = {
            "clean": [view[test] for view in views],
            "conflicting": conflicting(views, labels, test, seed),
        }
        for name, method in METHODS.items():
            predict = method([view[fit] for view in views], labels[fit])
            right = {key: 100 * (predict(x) == labels[test]).mean() for key, x in tests.items()}
            found.append({"method": name, **right})
    results = pd.DataFrame(found).groupby("method", sort=False).agg(["mean", "std"])
    return results.set_axis([", ".join(names) for names in results], axis=1).reset_index()


def backbones(way: int, shot: int, episodes: int) -> Iterator[dict[str, Any]]:
    """Mean accuracies of each backbone alone, of both, and of both with a source of noise."""
    rng, (views, labels) = np.random.default_rng(0), _birds("resnet18", "dinov2")
    views.append(rng.normal(size=(len(labels), 256)))
    choices = {"resnet18": [0], "dinov2": [1], "both": [0, 1], "both and noise": [0, 1, 2]}
    truth, right = np.arange(way)[:, None].repeat(shot + 15, 1), []
    for _ in range(episodes):
        classes = rng.permutation(labels.max() + 1)[:way]
        rows = np.stack(
            [rng.permutation(np.flatnonzero(labels == c))[: shot + 15] for c in classes]
        )
        fit, test = rows[:, :shot].ravel(), rows[:, shot:].ravel()
        for name, method in {"FusionClassifier": fusion, "Fusion of BestHead": _best_heads}.items():
            for choice, used in choices.items():
                predict = method([views[i][fit] for i in used], truth[:, :shot].ravel())
                hits = predict([views[i][test] for i in used]) == truth[:, shot:].ravel()
                right.append((name, choice, 100 * hits.mean()))
    means = pd.DataFrame(right).pivot_table(2, 0, 1, sort=False)
    for name, line in means.iterrows():
        yield {"task": f"{way}-way {shot}-shot", "method": name, **line}


def main(arguments: Sequence[str] | None = None) -> None:
    """Measure, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+")
    parser.add_argument("--fuml", action="store_true")
    parser.add_argument("--backbones", action="store_true")
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if options.backbones:
                results = pd.DataFrame([*backbones(5, 5, 50), *backbones(50, 5, 4)])
            else:
                run, sets = (as_in_fuml, FUML_SETS) if options.fuml else (measure, SETS)
                each = {name: run(*load_views(name)) for name in options.sets or sets}
                results = pd.concat(each, names=["set"]).reset_index("set")
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from None
    print(markdown(results, lambda _: 2))


def _logistic(features: np.ndarray, labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    model = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)).fit(features, labels)
    return lambda rows: model.predict_proba(np.where(np.isnan(rows), model[0].mean_, rows))


def _best_heads(views: Views, labels: np.ndarray) -> Predictor:
    sources = {name: BestHead() for name in _spans(views)}
    head = Fusion(sources, columns=_spans(views)) if len(views) > 1 else BestHead()
    head.fit(torch.tensor(np.hstack(views)).float(), torch.tensor(labels))
    return lambda test: head.predict(torch.tensor(np.hstack(test)).float()).numpy()


def _spans(views: Views) -> dict[str, slice]:
    ends = list(accumulate(view.shape[1] for view in views))
    return {f"view {i}": slice(end - views[i].shape[1], end) for i, end in enumerate(ends)}


def _birds(*names: str) -> tuple[Views, np.ndarray]:
    found = []
    for name in names:
        if (path := locations.find_data(relative := f"features/cub/{name}/novel.npz")) is None:
            raise FileNotFoundError(f"There is no {relative} under $BELIEFTORCH_DATA.")
        found.append(read_features(path))
    if not all(torch.equal(own.labels, found[0].labels) for own in found):
        raise ValueError("The backbones' files must hold the same images in the same order.")
    return [own.features.double().numpy() for own in found], found[0].labels.numpy()


if __name__ == "__main__":
    main()
