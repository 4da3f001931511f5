"""The paper's comparisons of accuracy and time. Each takes the settings and gives a report."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, stdev
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from belieftorch.io import data_roots
from benchmarks.paper import baselines, methods, plots, published, significance
from benchmarks.paper.data import Table
from benchmarks.paper.methods import ABLATION, EVIDENTIAL, NEIGHBORS, PAPER
from benchmarks.paper.published import SETS
from benchmarks.paper.report import Comparison, Report
from benchmarks.paper.runner import Runner
from benchmarks.paper.settings import Settings
from benchmarks.paper.splits import FOLDS
from fewshot import datasets

RECONSTRUCTED = (
    "The paper does not define Jiang's or Pan's method. Ours are reconstructions, and their "
    "figures say nothing about the originals."
)
_REPEATS_A_TASK = 10
_NO_SETS = Report(notes=["The paper runs this experiment on none of the chosen sets."])
_IMAGE_SETS = {"miniimagenet": "miniImageNet", "cub": "CUB"}
#: The few-shot features that are reported where they are on disk, and what to say of each.
_FEATURES = {
    "s2m2": "These are the paper's features.",
    "s2m2-novel": None,
    "conv4": "Like the paper's network, this one was trained on the base classes alone. It is much "
    "smaller, with four layers, so every accuracy is lower.",
    "resnet18": None,
}


def _by_fold(settings: Settings, runner: Runner, tables: dict[str, Table]) -> dict[str, Any]:
    """By set and method of the ablation, the accuracy in each fold."""
    tasks = {}
    for name, table in tables.items():
        arguments = settings.arguments(table)
        measure = partial(methods.fusion_accuracy, table, methods=ABLATION, **arguments)
        for done in range(0, arguments["repeats"], _REPEATS_A_TASK):
            repeats = min(done + _REPEATS_A_TASK, arguments["repeats"])
            tasks[name, done] = partial(measure, repeats=repeats, skip=FOLDS * done)
    found: dict[str, Any] = {name: {method: [] for method in ABLATION} for name in tables}
    for (name, _), part in runner.run("cross-validation", tasks).items():
        for method in ABLATION:
            found[name][method] += part[method]
    return found


def ablation(settings: Settings, runner: Runner) -> Report:
    """Experiments 1 to 3: the mixtures and the belief structure, each without the other."""
    tables = settings.tables()
    found = _by_fold(settings, runner, tables)
    table = Comparison(
        "Ablation: accuracy (%)",
        [SETS[name] for name in tables],
        ["1: one Gaussian, belief structure", "2: mixtures, Xu's masses", "3: the paper's method"],
        [published.ABLATION[name] for name in tables],
        [[np.mean(found[name][m]) for m in ABLATION] for name in tables],
        f"5-fold cross-validation, {settings.repeats_text}.",
    )
    return Report([table.with_mean()])


def _by_share(settings: Settings, runner: Runner) -> dict[str, np.ndarray]:
    """Each set's accuracies, ``(shares, methods, splits)``."""
    tables = settings.tables()
    measure = partial(methods.fusion_accuracy, methods=EVIDENTIAL)
    # The sets take turns, which keeps the progress bar's estimate honest.
    tasks = {
        (name, share): partial(measure, table, percent=share, **settings.arguments(table))
        for share in settings.shares
        for name, table in tables.items()
    }
    found = runner.run("training shares", tasks)
    return {
        name: np.array([[found[name, share][m] for m in EVIDENTIAL] for share in settings.shares])
        for name in tables
    }


def evidential(settings: Settings, runner: Runner) -> Report:
    """Six evidential classifiers, trained on 40% to 90% of the rows."""
    scores = _by_share(settings, runner)
    means = {name: accuracy.mean(-1) for name, accuracy in scores.items()}
    deviations = {name: accuracy.std(-1, ddof=1) for name, accuracy in scores.items()}
    note = (
        f"Means over {len(settings.shares)} training shares from {min(settings.shares)}% to "
        f"{max(settings.shares)}%, with {settings.repeats_text} at each."
    )
    tables = [
        Comparison(
            f"Evidential classifiers: {quantity}",
            [SETS[name] for name in scores],
            EVIDENTIAL,
            [paper[name] for name in scores],
            [ours[name].mean(0).tolist() for name in scores],
            note,
        ).with_mean()
        for quantity, paper, ours in [
            ("accuracy (%)", published.EVIDENTIAL, means),
            ("standard deviation (points)", published.EVIDENTIAL_DEVIATION, deviations),
        ]
    ]
    curves = {
        name: {
            method: {"accuracy": mean.tolist(), "variance": np.square(deviation).tolist()}
            for method, mean, deviation in zip(
                EVIDENTIAL, means[name].T, deviations[name].T, strict=True
            )
        }
        for name in scores
    }
    figure = plots.curves(settings.shares, {SETS[name]: scores[name] for name in scores})
    return Report(tables, [RECONSTRUCTED], {"curves": figure}, {"curves": curves})


def timing(settings: Settings, runner: Runner) -> Report:
    """The seconds that each evidential classifier takes. Always measured anew."""
    tables = settings.tables(published.SECONDS)
    if not tables:
        return _NO_SETS
    seconds: dict[str, list[float]] = {name: [] for name in tables}
    for name, method in tqdm([(n, m) for n in tables for m in EVIDENTIAL], "timing", unit="task"):
        arguments = settings.arguments(tables[name])
        run = partial(methods.fusion_accuracy, tables[name], methods=[method], **arguments)
        run(repeats=1)
        start = time.perf_counter()
        run()
        seconds[name].append(time.perf_counter() - start)
    table = Comparison(
        "Running time (s)",
        [SETS[name] for name in tables],
        EVIDENTIAL,
        [published.SECONDS[name] for name in tables],
        list(seconds.values()),
        f"Ours: splitting, fitting and predicting 5 folds, {settings.repeats_text}, after a "
        f"warm-up (device: {settings.device}, threads: {torch.get_num_threads()}). The paper's: "
        "100 repeats, in MATLAB R2016a on a Core i7-3540M.",
    )
    return Report([table], [RECONSTRUCTED])


def conventional(settings: Settings, runner: Runner) -> Report:
    """The paper's method beside six conventional classifiers."""
    tables = settings.tables(published.BASELINES)
    if not tables:
        return _NO_SETS
    rivals = list(baselines.classifiers())
    repeats = {name: settings.repeats_of_baselines(table) for name, table in tables.items()}
    measure = partial(baselines.accuracy, seed=settings.seed)
    tasks = {
        (name, method): partial(measure, table, method=method, repeats=repeats[name])
        for name, table in tables.items()
        for method in rivals
    }
    found, ours = runner.run("baselines", tasks), _by_fold(settings, runner, tables)
    scores = [[*(found[name, m] for m in rivals), ours[name][PAPER]] for name in tables]
    quantities: list[tuple[str, Any, Callable[[list[float]], float]]] = [
        ("accuracy (%)", published.BASELINES, fmean),
        ("standard deviation (points)", published.BASELINES_DEVIATION, stdev),
    ]
    comparisons = [
        Comparison(
            f"Conventional classifiers: {quantity}",
            [SETS[name] for name in tables],
            [*rivals, PAPER],
            [paper[name] for name in tables],
            [[summary(folds) for folds in row] for row in scores],
        ).with_mean()
        for quantity, paper, summary in quantities
    ]
    note = (
        f"5-fold cross-validation. The paper's method has {settings.repeats_text}; the others have "
        f"{', '.join(f'{count} on {SETS[name]}' for name, count in repeats.items())}."
    )
    return Report(comparisons, [note], details={"repeats_of_baselines": repeats})


def ranks(settings: Settings, runner: Runner) -> Report:
    """The Friedman and Holm tests, on the paper's own accuracies and then on ours."""
    threshold = published.HOLM_THRESHOLD
    pairs = zip(published.HOLM_Z, published.HOLM_P, strict=True)
    printed = published.FRIEDMAN, [(z, p, threshold, p <= threshold) for z, p in pairs]
    theirs = np.array(list(published.EVIDENTIAL.values()))
    # Each case: the methods, their accuracies, and what the paper prints for both tests.
    cases: dict[str, tuple[Sequence[str], np.ndarray, Any]] = {
        "the paper's accuracies": (published.EVIDENTIAL_METHODS, theirs, printed)
    }
    notes = ["The paper holds every p to 0.01. Our thresholds are Holm's step-down ones."]
    if len(settings.sets) > 1:
        ours = np.array([scores.mean((0, 2)) for scores in _by_share(settings, runner).values()])
        defined = [method for method in EVIDENTIAL if method in methods.OPTIONS]
        blank = [None] * 3, [[None] * 4] * (len(defined) - 1)
        cases["our accuracies, with the reconstructions"] = EVIDENTIAL, ours, printed
        cases["our accuracies, without them"] = (
            defined,
            ours[:, np.isin(EVIDENTIAL, defined)],
            blank,
        )
    else:
        notes.append("Our own accuracies are not tested: that takes at least two sets.")
    friedman = Comparison(
        "Friedman test (Iman and Davenport's F)",
        [f"On {case}" for case in cases],
        ["F", "critical value", "p"],
        [paper[0] for _, _, paper in cases.values()],
        [significance.friedman(accuracy) for _, accuracy, _ in cases.values()],
        digits=4,
    )
    holm = [
        Comparison(
            f"Holm test on {case}",
            names[:-1],
            ["z", "p", "threshold", "differs from the paper's method"],
            paper[1],
            significance.holm(accuracy),
            digits=4,
        )
        for case, (names, accuracy, paper) in cases.items()
    ]
    return Report([friedman, *holm], notes)


def neighbors(settings: Settings, runner: Runner) -> Report:
    """KNN, WKNN, EKNN and BEKNN on tables, with 24 and 32 neighbours."""
    tables = settings.tables({name for name, _ in published.NEIGHBORS})
    if not tables:
        return _NO_SETS
    tasks = {
        (name, k): partial(
            methods.neighbor_accuracy, tables[name], k=k, **settings.arguments(tables[name])
        )
        for name, k in published.NEIGHBORS
        if name in tables
    }
    found = runner.run("neighbors", tasks)
    table = Comparison(
        "Neighbour classifiers: accuracy (%)",
        [f"{SETS[name]}, {k} neighbours" for name, k in found],
        NEIGHBORS,
        [published.NEIGHBORS[key] for key in found],
        list(found.values()),
        f"Means over {settings.repeats} random splits that train on 70%, on z-scored attributes.",
    )
    return Report([table.with_mean()])


def few_shot(settings: Settings, runner: Runner) -> Report:
    """The same four on 5-shot episodes, with each kind of features that is on disk."""
    present: dict[str, dict[str, datasets.Splits]] = {}
    notes = []
    for name, title in _IMAGE_SETS.items():
        kinds = [kind for kind in _FEATURES if _has_features(name, kind)]
        if not kinds and not _has_features(name, "*"):
            notes.append(
                f"{title} is left out: none of its features are on disk. "
                f"`python -m fewshot.eval dataset={name}` gets some."
            )
            continue
        for kind in kinds or ["auto"]:
            splits = datasets.load(name, kind, device="cpu")
            present.setdefault(splits.name, {})[name] = splits
    tables = [_few_shot_table(kind, sets, settings, runner) for kind, sets in present.items()]
    features = {kind: list(sets) for kind, sets in present.items()}
    return Report(tables, notes, details={"features": features})


def _has_features(dataset: str, kind: str) -> bool:
    return any(any(root.glob(f"features/{dataset}/{kind}/novel*")) for root in data_roots())


def _few_shot_table(
    kind: str, sets: dict[str, datasets.Splits], settings: Settings, runner: Runner
) -> Comparison:
    tasks = {
        (name, way): partial(
            methods.few_shot_accuracy,
            sets[name].novel.features,
            sets[name].novel.labels,
            way=way,
            episodes=settings.episodes,
            seed=settings.seed,
            device=settings.device,
        )
        for name, way in published.FEW_SHOT
        if name in sets
    }
    found = runner.run(f"few-shot, {kind}", tasks)
    notes = dict.fromkeys([_FEATURES.get(kind), *(splits.note for splits in sets.values())])
    return Comparison(
        f"Few-shot classification with `{kind}` features: accuracy (%)",
        [f"{_IMAGE_SETS[name]}, {way}-way" for name, way in found],
        NEIGHBORS,
        [published.FEW_SHOT[key] for key in found],
        list(found.values()),
        " ".join([f"Means over {settings.episodes:,} 5-shot episodes.", *filter(None, notes)]),
    ).with_mean()
