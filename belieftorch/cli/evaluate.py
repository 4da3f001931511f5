"""``belieftorch evaluate``."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from sklearn.metrics import confusion_matrix, log_loss
from sklearn.model_selection import KFold, StratifiedKFold

from belieftorch import __version__
from belieftorch.cli.choice import prepare
from belieftorch.cli.data import Labelled
from belieftorch.cli.model import Model
from belieftorch.cli.terminal import say, say_json, tabulate, working
from belieftorch.decision import expected_calibration_error, reliability_bins
from belieftorch.decision.assessment import natural_order

_MAX_MATRIX = 20


def run(args: Namespace) -> None:
    _, data, model, name = prepare(args)
    classes, truth = np.unique(data.labels, return_inverse=True)
    folds = _folds(truth, args.folds, args.seed)
    predicted, probabilities, sets = _cross_validate(args, model, data, truth, folds)

    right, rows = predicted == truth, np.arange(len(truth))
    confidence = torch.from_numpy(probabilities[rows, predicted])
    order = natural_order(classes.tolist())
    report = {
        "data": str(args.data),
        "target": data.recipe.target,
        "rows": len(truth),
        "model": name,
        "tune": args.tune,
        "calibrate": args.calibrate,
        "folds": len(folds),
        "seed": args.seed,
        "version": __version__,
        "accuracy": float(right.mean()),
        "fold_accuracies": [float(right[test].mean()) for _, test in folds],
        "log_loss": float(log_loss(truth, probabilities)),
        "calibration_error": float(
            expected_calibration_error(reliability_bins(confidence, torch.from_numpy(right)))
        ),
        "coverage": args.coverage,
        "set_coverage": float(sets[rows, truth].mean()),
        "per_class": args.per_class,
        "class_coverages": (np.bincount(truth, sets[rows, truth]) / np.bincount(truth))[
            order
        ].tolist(),
        "set_size": float(sets.sum(1).mean()),
        "classes": classes[order].tolist(),
        "confusion_matrix": confusion_matrix(truth, predicted, labels=order).tolist(),
    }
    if args.json:
        say_json(report)
    else:
        say(*_summary(report), "", *_confusions(report["classes"], report["confusion_matrix"]))


def _folds(truth: np.ndarray, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Stratified, with fewer folds if no class has rows for that many."""
    largest = int(np.bincount(truth).max())
    if largest < 2:
        raise ValueError("every class has a single row, so none can be held out and recognised.")
    splitter = StratifiedKFold(min(folds, largest), shuffle=True, random_state=seed)
    if folds >= len(truth):
        splitter = KFold(len(truth))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # About small classes.
        return list(splitter.split(truth, truth))


def _cross_validate(
    args: Namespace,
    model: Model,
    data: Labelled,
    truth: np.ndarray,
    folds: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's prediction, probabilities and set, from a model fitted without it."""
    predicted = np.empty_like(truth)
    probabilities = np.zeros((len(truth), truth.max() + 1))
    sets = np.zeros(probabilities.shape, bool)
    features = getattr(data.features, "iloc", data.features)
    with working("Evaluating", unit="folds", total=len(folds), quiet=args.quiet) as bar:
        for kept, test in folds:
            # A warning about what one fold lacks would say nothing about the data.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                model.fit(features[kept], truth[kept])
            estimator, rows = model.estimator, model.inputs(features[test])
            known = np.ix_(test, estimator.classes_)
            predicted[test] = estimator.predict(rows)
            probabilities[known] = estimator.predict_proba(rows)
            sets[known] = len(kept) < 2 or estimator.predict_set(
                rows, args.coverage, per_class=args.per_class
            )
            bar.update()
    # scikit-learn checks the sums in float64, and features are often float32.
    return predicted, probabilities / probabilities.sum(1, keepdims=True), sets


def _summary(report: dict[str, Any]) -> list[str]:
    low, high = min(report["fold_accuracies"]), max(report["fold_accuracies"])
    commonest = max(map(sum, report["confusion_matrix"])) / report["rows"]
    rows = [
        (
            "accuracy",
            f"{report['accuracy']:.2%}",
            f"folds {low:.1%} to {high:.1%}; the commonest class is {commonest:.1%} of rows",
        ),
        ("log-loss", f"{report['log_loss']:.4f}", ""),
        ("calibration error", f"{report['calibration_error']:.4f}", ""),
        (
            "set coverage",
            f"{report['set_coverage']:.2%}",
            f"asked for {100 * report['coverage']:g}%; {report['set_size']:.2f} classes a set",
        ),
    ]
    if report["per_class"]:
        least, label = min(zip(report["class_coverages"], map(str, report["classes"]), strict=True))
        rows.append(("least covered class", f"{least:.2%}", label))
    model = f"{'tuned ' * report['tune']}{report['model']}"
    title = f"{report['folds']}-fold cross-validation of {model} on {report['rows']:,} rows"
    return [title, "", *tabulate(rows, "<><")]


def _confusions(classes: list[Any], matrix: list[list[int]]) -> list[str]:
    """The confusion matrix, or its largest entries when it would not fit on a screen."""
    if len(classes) > _MAX_MATRIX:
        wrong = np.array(matrix)
        np.fill_diagonal(wrong, 0)
        worst = np.argsort(-wrong, axis=None, kind="stable")[: min(10, np.count_nonzero(wrong))]
        pairs = zip(*np.unravel_index(worst, wrong.shape), strict=True)
        mistakes = [(classes[i], classes[j], wrong[i, j]) for i, j in pairs]
        title = "Commonest confusions (--json has the whole confusion matrix)"
        return [title, *tabulate([("truth", "prediction", "rows"), *mistakes], "<<>")]
    heads = names = [str(label) for label in classes]
    if sum(len(name) + 2 for name in names) > 60:
        heads = [f"[{number}]" for number in range(1, len(names) + 1)]
        names = [f"{head} {name}" for head, name in zip(heads, names, strict=True)]
    rows: list[list[Any]] = [
        ["", *heads],
        *([name, *row] for name, row in zip(names, matrix, strict=True)),
    ]
    title = "Confusion matrix (rows: truth, columns: prediction)"
    return [title, *tabulate(rows, "<" + ">" * len(classes))]
