"""``belieftorch evaluate``."""

import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.metrics import confusion_matrix, log_loss

from belieftorch import __version__
from belieftorch.batch import assessed, states_rates
from belieftorch.cli.arguments import rates_of
from belieftorch.cli.choice import choose, read_training
from belieftorch.cli.later import read_examples
from belieftorch.cli.model import Labelled, Model
from belieftorch.cli.terminal import note, say, say_json, tabulate, working
from belieftorch.decision import expected_calibration_error, reliability_bins
from belieftorch.decision.assessment import natural_order
from belieftorch.estimators.base import as_tensor
from belieftorch.estimators.columns import Columns
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.estimators.rows import LabelledRows
from belieftorch.io.tables.records import count
from belieftorch.runtime.seeds import permutation
from belieftorch.selection.copies import groups_of
from belieftorch.selection.folds import FOLDS, assign_folds
from belieftorch.support import as_support

_MAX_MATRIX = 20
_RATES = (
    *("coverage", "set_coverage", "class_coverages", "set_size"),
    *("false_rate", "novel", "unknown_novel"),
)


class _Answers(NamedTuple):
    """What is true and what was said about n rows, over the C classes of model and labels."""

    truth: np.ndarray
    predicted: np.ndarray
    probabilities: np.ndarray
    sets: np.ndarray
    novel: np.ndarray
    accepted: np.ndarray

    @classmethod
    def of(cls, model: Model, data: Labelled, classes: np.ndarray, **rates: Any) -> "_Answers":
        found, size = assessed(model.estimator, model.inputs(data.features), **rates), len(classes)
        labels = data.labels, found.prediction, model.estimator.classes_
        truth, predicted, known = (encode_labels(one, len(one), classes) for one in labels)
        probabilities, sets = np.zeros((len(truth), size)), np.zeros((len(truth), size), bool)
        probabilities[:, known], sets[:, known] = found.probabilities, found.sets
        accepted = np.zeros(len(truth), bool) if found.accepted is None else found.accepted
        return cls(truth, predicted, probabilities, sets, found.novel, accepted)


def run(args: Namespace) -> None:
    title, report = _score_saved(args) if args.saved else _cross_validate(args)
    if args.json:
        say_json({"data": str(args.data), "version": __version__, **report})
    else:
        confusions = _confusions(report["classes"], report["confusion_matrix"])
        say(f"{title} on {report['rows']:,} rows", "", *_summary(report), "", *confusions)


def _score_saved(args: Namespace) -> tuple[str, dict[str, Any]]:
    """A title and the figures. A class that the model lacks is always answered wrongly."""
    given = (args.method, args.tune, args.source, args.rule, args.groups, args.folds)
    if any(given) or not args.calibrate or args.reliability is not None:
        raise ValueError("--saved fits nothing. Leave out the options of the model and its folds.")
    model = Model.load(args.saved, args.device)
    data, own = read_examples(args, model), model.estimator.classes_
    classes, codes = learn_labels(np.concatenate([own, data.labels]), len(own) + len(data.labels))
    known, truth = np.split(codes, [len(own)])
    features = model.estimator.encode(model.inputs(data.features))
    rows = as_support(features, torch.tensor(truth), None)
    if share := model.estimator.decider_.training_rows.share_among(rows):
        raise ValueError(
            f"{share:.0%} of these rows were used in training, so the figures would flatter the "
            "model. Give only new rows, or leave --saved out to cross-validate."
        )
    answers = _Answers.of(model, data, classes, **rates_of(args))
    report = {"saved": str(args.saved), "target": data.schema and data.schema.target}
    report |= _figures(args, classes, answers, np.isin(truth, known))
    if not states_rates(model.estimator):
        note("The model has no held-out examples, so it states no rate for sets or novelty.")
        report |= dict.fromkeys(_RATES)
    return f"The model {args.saved}", report


def _cross_validate(args: Namespace) -> tuple[str, dict[str, Any]]:
    """A title and the figures, with each row answered by a model that was fitted without it."""
    model, kind = choose(args)
    data = read_training(args, model, kind)
    given = LabelledRows.of(data.labels, data.groups, len(data.labels), None)
    folds, parts = _folds(args, data, given), []
    with working("Evaluating", unit="folds", total=len(folds), quiet=args.quiet) as bar:
        for held in folds:
            # A warning about what one fold lacks would say nothing about the data.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                model.fit(data.take(np.delete(np.arange(len(data.labels)), held)))
                # If the other folds have one row or one group, no class can be ruled out.
                rates = rates_of(args) if states_rates(model.estimator) else {}
                parts.append(_Answers.of(model, data.take(held), given.classes, **rates))
            bar.update()
    report = {
        "target": data.schema and data.schema.target,
        "model": args.method,
        **{name: vars(args)[name] for name in ("tune", "calibrate", "groups", "seed")},
        "folds": len(folds),
        "fold_accuracies": [float((part.predicted == part.truth).mean()) for part in parts],
    }
    answers = _Answers(*map(np.concatenate, zip(*parts, strict=True)))
    report |= _figures(args, given.classes, answers, np.ones(len(data.labels), bool))
    return f"{len(folds)}-fold cross-validation of {'tuned ' * args.tune}{args.method}", report


def _folds(args: Namespace, data: Labelled, given: LabelledRows) -> list[np.ndarray]:
    """The positions of each fold's rows. A group shares a fold, or else a row and its copies do."""
    if np.bincount(given.codes).max() < 2:
        raise ValueError("every class has a single row, so none can be held out and recognised.")
    columns = Columns.learn(data.features, owner="evaluate", mixed=True)
    rows = given.support(as_tensor(columns.encode(data.features)))
    # How many repeats pass for chance must not depend on the number of folds.
    rows = replace(rows, groups=groups_of(rows, FOLDS))
    order = permutation(len(rows.labels), args.seed, rows.labels.device)
    fold_of = assign_folds(rows, args.folds or FOLDS, priority=order).numpy()
    if not fold_of.any():
        raise ValueError("all the rows are copies of each other, so none can be held out.")
    return [np.flatnonzero(fold_of == fold) for fold in np.unique(fold_of)]


def _figures(
    args: Namespace, classes: np.ndarray, answers: _Answers, known: np.ndarray
) -> dict[str, Any]:
    """Each stated rate with the measured one. `known` marks the rows of the model's classes."""
    truth, order = answers.truth, natural_order(classes.tolist())
    right, covered = answers.predicted == truth, answers.sets[np.arange(len(truth)), truth]
    # scikit-learn checks the sums in float64, and features are often float32.
    probabilities = answers.probabilities / answers.probabilities.sum(1, keepdims=True)
    bins = reliability_bins(torch.tensor(probabilities.max(1)), torch.tensor(right))

    def share(flags: np.ndarray) -> float | None:
        return float(flags.mean()) if len(flags) else None

    report = {
        "rows": len(truth),
        "accuracy": share(right),
        "log_loss": float(log_loss(truth, probabilities, labels=range(len(classes)))),
        "calibration_error": float(expected_calibration_error(bins)),
        "coverage": args.coverage,
        "set_coverage": share(covered),
        "per_class": args.per_class,
        "class_coverages": [share(covered[truth == label]) for label in order],
        "set_size": float(answers.sets.sum(1).mean()),
        "false_rate": args.false_rate,
        "novel": share(answers.novel[known]),
        "unknown_rows": int((~known).sum()),
        "unknown_novel": share(answers.novel[~known]),
        "classes": classes[order].tolist(),
        "confusion_matrix": confusion_matrix(truth, answers.predicted, labels=order).tolist(),
    }
    if args.max_error is not None:
        report |= {"max_error": args.max_error, "accepted": share(answers.accepted)}
        report["accepted_error"] = share(~right[answers.accepted])
    return report


def _summary(report: dict[str, Any]) -> list[str]:
    def percent(key: str) -> str:
        return "-" if report[key] is None else f"{report[key]:.2%}"

    def asked(key: str) -> str:
        return f"asked for {100 * report[key]:g}%"

    commonest = max(map(sum, report["confusion_matrix"])) / report["rows"]
    remark = f"the commonest class is {commonest:.1%} of rows"
    if folds := report.get("fold_accuracies"):
        remark = f"folds {min(folds):.1%} to {max(folds):.1%}; {remark}"
    rows = [
        ("accuracy", percent("accuracy"), remark),
        ("log-loss", f"{report['log_loss']:.4f}", ""),
        ("calibration error", f"{report['calibration_error']:.4f}", ""),
    ]
    if report["coverage"] is None:
        return tabulate(rows, "<><")
    size = f"{report['set_size']:.2f} classes a set"
    rows.append(("set coverage", percent("set_coverage"), f"{asked('coverage')}; {size}"))
    if report["per_class"]:
        each = zip(report["class_coverages"], map(str, report["classes"]), strict=True)
        least, label = min(pair for pair in each if pair[0] is not None)
        rows.append(("least covered class", f"{least:.2%}", label))
    rows.append(("flagged as novel", percent("novel"), asked("false_rate")))
    if unknown := report["unknown_rows"]:
        remark = f"of {count(unknown, 'row')} whose class the model lacks"
        rows.append(("rightly flagged", percent("unknown_novel"), remark))
    if "max_error" in report:
        remark = f"{asked('max_error')} at most; {report['accepted']:.1%} of rows are accepted"
        rows.append(("wrong if accepted", percent("accepted_error"), remark))
    return tabulate(rows, "<><")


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
