"""The attribute-fusion classifier on tables: the paper's protocol, and prediction on many rows."""

from typing import Any

import numpy as np
import torch

from belieftorch import AttributeFusion
from benchmarks.paper.data import load_table
from benchmarks.speed.harness import Row, Settings, Side, compare
from benchmarks.speed.looped import agree, fit_looped


def run(settings: Settings) -> list[Row]:
    """All of this module's comparisons."""
    protocols = ["iris"] if settings.quick else ["wine", "phoneme"]
    rows = []
    for name in protocols:
        rows += _protocol(name, settings)
    rows += _prediction(1, settings, bare=False)
    return rows + _prediction(1, settings) + _prediction(3, settings) + _tuned(settings)


def _protocol(name: str, settings: Settings) -> list[Row]:
    from sklearn.model_selection import RepeatedStratifiedKFold

    table = load_table(name)
    features, labels = table.features[:, : 1 if settings.quick else None], table.labels
    repeats, timed = (2, 1) if settings.quick else (100 if len(labels) < 1000 else 20, 3)
    splits = list(
        RepeatedStratifiedKFold(n_repeats=repeats, random_state=0).split(features, labels)
    )
    training = np.full((len(splits), len(labels)), -1)
    tests = np.zeros((len(splits), max(len(test) for _, test in splits)), dtype=np.int64)
    for i, (train, test) in enumerate(splits):
        training[i, train], tests[i, : len(test)] = labels[train], test
    x, y, rows = (torch.tensor(a, device=settings.device) for a in (features, training, tests))

    def looped() -> list[np.ndarray]:
        return [
            fit_looped(features[train], labels[train]).log_possibility(features[test]).argmax(1)
            for train, test in splits[:timed]
        ]

    def check(ours: torch.Tensor, theirs: list[np.ndarray]) -> None:
        found = [ours[i, : len(classes)].cpu().numpy() for i, classes in enumerate(theirs)]
        agree(np.concatenate(found), np.concatenate(theirs))

    return compare(
        f"{repeats} × 5-fold on {name}",
        lambda: AttributeFusion().fit(x, y).predict(x[rows]),
        [Side("a loop of GaussianMixture", looped, share=timed / len(splits), check=check)],
        settings,
        repeats=1,
    )


def _prediction(n_components: int, settings: Settings, *, bare: bool = True) -> list[Row]:
    from sklearn.naive_bayes import GaussianNB

    from belieftorch import AttributeFusionClassifier

    count, width, classes = 2000 if settings.quick else 1_000_000, 10, 3
    rng = np.random.default_rng(0)
    labels = np.arange(count) % classes
    features = rng.normal(size=(count, width)) + rng.normal(size=(classes, width))[labels]
    train = features[:30_000], labels[:30_000]
    options: dict[str, Any] = {"calibration": None, "reliability": 1} if bare else {}
    ours = AttributeFusionClassifier(n_components=n_components, device=settings.device, **options)
    ours.fit(*train)
    theirs = GaussianNB().fit(*train)
    side = Side(
        "scikit-learn GaussianNB",
        lambda: theirs.predict_proba(features),
        check=lambda a, b: agree(a.argmax(1), b.argmax(1)),
    )
    work = f"predict_proba, {count:,} × {width}, {classes} classes, n_components={n_components}"
    work += ", the paper's method" if bare else ""
    return compare(work, lambda: ours.predict_proba(features), [side], settings, compiling=bare)


def _tuned(settings: Settings) -> list[Row]:
    from sklearn.datasets import make_classification
    from sklearn.ensemble import RandomForestClassifier

    from belieftorch import AttributeFusionClassifier

    count, width, classes = (60, 4, 2) if settings.quick else (10_000, 16, 26)
    features, labels = make_classification(
        2 * count,
        width,
        n_informative=3 * width // 4,
        n_redundant=width // 8,
        n_classes=classes,
        class_sep=2.0,
        random_state=0,
    )
    train, query, truth = (features[:count], labels[:count]), features[count:], labels[count:]
    ours = AttributeFusionClassifier(tune=True, device=settings.device).fit(*train)
    forest = RandomForestClassifier(random_state=0).fit(*train)

    def as_accurate(own: np.ndarray, theirs: np.ndarray) -> None:
        if np.mean(own.argmax(1) == truth) < np.mean(theirs.argmax(1) == truth) - 0.1:
            raise AssertionError("tune=True is far less accurate than the forest.")

    side = Side(
        "scikit-learn's random forest", lambda: forest.predict_proba(query), check=as_accurate
    )
    work = f"`tune=True`, predicting {count:,} rows from {count:,} × {width} in {classes} classes"
    return compare(work, lambda: ours.predict_proba(query), [side], settings, repeats=3)
