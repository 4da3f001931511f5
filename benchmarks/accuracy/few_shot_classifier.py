"""`FewShotClassifier` on real photos and sentences, beside logistic regression and `BEKNN`.

    python -m benchmarks.accuracy.few_shot_classifier [--draws 30] [--cache DIR]

Prints Markdown. It needs `images/{cub/base,cub/novel,tiles}/<class>/` and
`text/banking_{train,test}.csv` under `$BELIEFTORCH_DATA`.
Nothing is chosen on the data that is scored here.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from belieftorch import BEKNN, FewShotClassifier
from belieftorch.backbones import Embedded, load_backbone
from belieftorch.decision import expected_calibration_error, reliability_bins
from belieftorch.io import ImageFolder
from benchmarks.markdown import pipe_table

SHOT, FALSE_RATE, COVERAGE = 5, 0.05, 0.9


class Data(NamedTuple):
    """The features `(N, D)` of some inputs, and their labels `(N,)`."""

    features: torch.Tensor
    labels: np.ndarray

    def rows(self, mask: np.ndarray) -> tuple[Embedded, np.ndarray]:
        """Some of the features, as a classifier takes them, and their labels."""
        return Embedded(self.features[mask], list(range(mask.sum())), []), self.labels[mask]

    def draw(self, seed: int, shot: int = SHOT) -> np.ndarray:
        """A mask of `shot` random rows of each class."""
        order = np.random.default_rng(seed).permutation(len(self.labels))
        return pd.Series(order).groupby(self.labels).rank().to_numpy() <= shot

    @property
    def all(self) -> tuple[Embedded, np.ndarray]:
        return self.rows(np.ones(len(self.labels), bool))


def embedded(name: Any, inputs: list[Any], labels: Any, cache: Path | None) -> Data:
    """The inputs' features, which are kept in the file `cache` if one is given."""
    if cache and cache.exists():
        features = torch.load(cache, weights_only=True)
    else:
        features = FewShotClassifier(name).embed(inputs).features
        if cache:
            cache.parent.mkdir(parents=True, exist_ok=True)
            torch.save(features, cache)
    return Data(features, np.asarray(labels))


def compare(model: FewShotClassifier, train: Any, test: Any) -> dict[str, float]:
    """One fit's figures in percent, and the peers' accuracies on the same rows."""
    (known, labels), (queries, truth) = train, test
    found = model.fit(known, labels).assess(queries, coverage=COVERAGE, false_rate=FALSE_RATE)
    right = found.prediction == truth
    bins = reliability_bins(torch.tensor(found.probabilities.max(1)), torch.tensor(right))
    logistic = LogisticRegression(C=100, max_iter=1000).fit(normalize(known.features), labels)
    classes, codes = np.unique(labels, return_inverse=True)
    beknn = BEKNN().fit(known.features, torch.tensor(codes)).predict(queries.features)
    figures = {
        "accuracy": right.mean(),
        "logistic regression": logistic.score(normalize(queries.features), truth),
        "BEKNN": (classes[beknn.numpy()] == truth).mean(),
        "calibration error": expected_calibration_error(bins).item(),
        "90% sets cover": found.sets[truth[:, None] == model.classes_].mean(),
        "flagged as novel": found.novel.mean(),
    }
    return {name: 100 * value for name, value in figures.items()}


def sureness(model: FewShotClassifier, train: Any, test: Any) -> dict[str, float]:
    """One fit's accuracy and mean confidence in percent, and its log-loss."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is only one example")
        found = model.fit(*train).predict_proba(test[0])
    return {
        "accuracy": 100 * (model.classes_[found.argmax(1)] == test[1]).mean(),
        "confidence": 100 * found.max(1).mean(),
        "log-loss": -np.log(found[test[1][:, None] == model.classes_]).mean(),
    }


def outsiders(model: FewShotClassifier, train: Data, test: Data, seed: int) -> dict[str, float]:
    """The percent flagged of known and of unknown classes, with a quarter of the classes unseen."""
    classes = np.random.default_rng(seed).permutation(np.unique(train.labels))
    unseen = classes[: len(classes) // 4]
    model.fit(*train.rows(train.draw(seed) & ~np.isin(train.labels, unseen)))
    novel, outside = model.is_novel(test.all[0], FALSE_RATE), np.isin(test.labels, unseen)
    return {
        "in scope, flagged": 100 * novel[~outside].mean(),
        "outsiders, caught": 100 * novel[outside].mean(),
    }


def report(title: str, draws: int, trial: Callable[[int], dict[str, float]]) -> None:
    """Print the mean of each figure over the draws, with its 95% interval."""
    table = pd.DataFrame([trial(seed) for seed in range(draws)])
    cells = [
        f"{mean:.{2 if mean < 1 else 1}f}" + (f" ± {1.96 * error:.1f}" if draws > 1 else "")
        for mean, error in zip(table.mean(), table.sem(), strict=True)
    ]
    print(f"\n{title}\n\n{pipe_table(list(table), [cells])}")


def photos(root: Path, names: Sequence[str], draws: int, cache: Path | None) -> None:
    """Five photos of each novel species and of each kind of tile, scored on the rest."""

    def load(name: str, split: str, crop: bool = False) -> Data:
        folder = ImageFolder(root / split)
        file = cache and cache / f"{name.replace('/', '--')}-{Path(split).name}{'-crop' * crop}.pt"
        return embedded(load_backbone(name, crop=crop), folder.paths, folder.labels, file)

    def score(title: str, model: FewShotClassifier, data: Data) -> None:
        def trial(seed: int) -> dict[str, float]:
            return compare(model, data.rows(data.draw(seed)), data.rows(~data.draw(seed)))

        def single(seed: int) -> dict[str, float]:
            return sureness(model, data.rows(data.draw(seed, 1)), data.rows(~data.draw(seed, 1)))

        report(f"{title}, {SHOT} photos a class", draws, trial)
        report(f"{title}, one photo a class", draws, single)

    for name, crop in product(names, (False, True)):
        title = f"tiles, {name}, {'centre crop' if crop else 'whole photo'}"
        score(title, FewShotClassifier(name), load(name, "tiles", crop))
    each = [load(name, "cub/novel") for name in names]
    for name, data in zip(names, each, strict=True):
        score(name, FewShotClassifier(name), data)
    adapted = FewShotClassifier(names[0]).adapt(*load(names[0], "cub/base").all)
    score(f"{names[0]} adapted on the base species", adapted, each[0])
    if len(names) > 1:
        both = each[0]._replace(features=torch.cat([data.features for data in each], 1))
        score(" and ".join(names), FewShotClassifier(list(names)), both)


def sentences(root: Path, name: str, draws: int, cache: Path | None) -> None:
    """Banking77's intents, scored on its test sentences."""

    def load(split: str) -> Data:
        table = pd.read_csv(root / f"banking_{split}.csv")
        file = cache and cache / f"{name.replace('/', '--')}-{split}.pt"
        return embedded(name, table["text"].tolist(), table["category"], file)

    train, test, model = load("train"), load("test"), FewShotClassifier(name, use_names=False)
    report(f"{name}, every training sentence", 1, lambda _: compare(model, train.all, test.all))
    title = f"{name}, {SHOT} sentences a class"
    report(title, draws, lambda seed: compare(model, train.rows(train.draw(seed)), test.all))
    report(f"{title}, a quarter held out", draws, lambda seed: outsiders(model, train, test, seed))
    title = f"{name}, one sentence a class"
    report(title, draws, lambda seed: sureness(model, train.rows(train.draw(seed, 1)), test.all))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("BELIEFTORCH_DATA"))
    parser.add_argument("--images", nargs="*", default=["resnet18", "dinov2"], help="backbones")
    parser.add_argument("--text", nargs="*", default=["minilm"], help="backbones")
    parser.add_argument("--draws", type=int, default=30, help="a third as many for sentences")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the features between runs")
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("set BELIEFTORCH_DATA, or give --data")
    if options.images:
        photos(options.data / "images", options.images, options.draws, options.cache)
    for name in options.text:
        sentences(options.data / "text", name, max(1, options.draws // 3), options.cache)


if __name__ == "__main__":
    main()
