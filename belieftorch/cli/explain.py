"""``belieftorch explain``."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from belieftorch.batch import assessed, states_rates
from belieftorch.cli.arguments import rates_of
from belieftorch.cli.model import Model
from belieftorch.cli.queries import read_queries
from belieftorch.cli.terminal import say, say_json, tabulate
from belieftorch.decision import Explanation
from belieftorch.decision.assessment import natural_order, spell_set
from belieftorch.estimators import BEKNNClassifier
from belieftorch.heads import SourceReport

_SHOWN_CLASSES, _SHOWN_SOURCES, _SHOWN_EXAMPLES = 8, 20, 3
_DOUBT = "Each neighbour counts against its own class, by how much farther it is than the nearest."


def run(args: Namespace) -> None:
    model = Model.load(args.model, args.device)
    (chunk,) = read_queries(args, model, only=args.row)
    if not chunk.readable:
        raise ValueError(f"row {args.row} of {args.data} has no text to explain.")
    inputs = model.inputs(chunk.features)
    found = assessed(model.estimator, inputs, **rates_of(args))
    explanation = model.estimator.explain(inputs)
    belief, plausibility = model.estimator.predict_mass(inputs).intervals()
    classes, order = model.classes, natural_order(model.classes)
    report = {
        "row": args.row,
        "file": chunk.names[0] if chunk.kind == "images" else None,
        "text": chunk.names[0] if chunk.kind == "text" else None,
        "prediction": found.prediction.tolist()[0],
        "runner_up": classes[int(explanation.runner_up[0])],
        "coverage": args.coverage,
        "set": [classes[i] for i in order if found.sets[0, i]],
        "weight_of_conflict": float(found.weight_of_conflict[0]) + 0.0,
        "novel": bool(found.novel[0]),
        **({} if found.accepted is None else {"accepted": bool(found.accepted[0])}),
        "classes": [classes[i] for i in order],
        "probability": found.probabilities[0, order].tolist(),
        "belief": belief[0, order].tolist(),
        "plausibility": plausibility[0, order].tolist(),
        "sources": _sources(model, explanation, chunk.features, order),
        **_examples(model, explanation, chunk.features),
    }
    if not states_rates(model.estimator):
        report |= {"coverage": None, "set": None, "novel": None}
    if model.has_sources:
        report["reports"] = _reports(model.estimator.report(inputs))
    if args.json:
        say_json(report)
        return
    say(*_verdict(report), "", *_example_tables(report), *_class_table(report))
    if model.has_sources:
        say("", *_report_table(report["reports"]))
    neighbors = explanation.index is not None
    # With photos and sentences, the examples above show the neighbours more plainly.
    if not (neighbors and report["examples"]) or "class names" in explanation.sources:
        say("", *_source_table(report, neighbors=neighbors))
        if isinstance(model.estimator, BEKNNClassifier):
            say("", _DOUBT)


def _examples(model: Model, explanation: Any, features: Any) -> dict[str, list[dict[str, Any]]]:
    """The training examples of the predicted class, and of the runner-up, most like the input."""
    found: Any = [], []
    if model.is_few_shot:
        found = explanation.examples[0], explanation.counterexamples[0]
    elif model.uses_neighbors and model.recipe.backbone:
        known = model.examples()
        query = torch.tensor(np.asarray(features)).to(known.features).expand(2, -1)
        classes = torch.cat([explanation.prediction, explanation.runner_up]).cpu()
        found = known.most_similar(query, classes, _SHOWN_EXAMPLES)
    return {
        key: [
            {"name": model.example_name(one.row), "class": one.label, "similarity": one.similarity}
            for one in examples
        ]
        for key, examples in zip(("examples", "counterexamples"), found, strict=True)
    }


def _example_tables(report: dict[str, Any]) -> list[str]:
    lines = []
    for key, title in (
        ("examples", f"The most similar examples of {report['prediction']}"),
        ("counterexamples", f"And of the runner-up, {report['runner_up']}"),
    ):
        if report[key]:
            rows = [(f"{e['similarity']:.3f}", _short(e["name"])) for e in report[key]]
            lines += [title, *tabulate([("similarity", "example"), *rows], "><"), ""]
    return lines


def _reports(found: SourceReport) -> list[dict[str, Any]]:
    """What each source said about the row, and its conflict with its opponent if it has one."""
    pairs = zip(found.conflict[0].tolist(), found.opponent[0].tolist(), strict=True)
    frame = found.to_frame().reset_index().drop(columns="row")
    frame["conflict"] = [conflicts[other] if other >= 0 else None for conflicts, other in pairs]
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _report_table(reports: list[dict[str, Any]]) -> list[str]:
    rows = [("source", "says", "probability", "reliability", "conflicts most with")]
    for one in reports:
        other, silent = one["conflicts_with"], one["says"] is None
        rows.append(
            (
                one["source"],
                "nothing" if silent else one["says"],
                "" if silent else f"{one['probability']:.3f}",
                f"{one['reliability']:.3f}",
                f"{other} ({one['conflict']:.2f})" if other else "",
            )
        )
    return tabulate(rows, "<<>><")


def _short(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:197]}..."


def _sources(
    model: Model, explanation: Explanation, features: Any, order: list[int]
) -> list[dict[str, Any]]:
    """Each source's evidence, with the attribute's value or the training sample behind it."""
    values: list[Any] = [None] * len(explanation.sources)
    if explanation.index is not None:
        rows = explanation.index[0].tolist()
        values = [model.example_name(row) if row >= 0 else None for row in rows]
    elif not isinstance(features, np.ndarray):
        for source, name in enumerate(explanation.sources):
            if name in features:
                value = features[name].tolist()[0]
                values[source] = None if pd.isna(value) else value
    # A BEKNN neighbour speaks of its own class alone, and so prefers no class to another.
    can_disagree = not isinstance(model.estimator, BEKNNClassifier)
    columns = zip(
        explanation.sources,
        values,
        explanation.margin[0].tolist(),
        (explanation.disagrees[0] & can_disagree).tolist(),
        explanation.evidence[0][:, order].tolist(),
        strict=True,
    )
    keys = "name", "value", "margin", "disagrees", "evidence"
    return [dict(zip(keys, source, strict=True)) for source in columns]


def _verdict(report: dict[str, Any]) -> list[str]:
    rows = [("prediction", report["prediction"])]
    if (members := report["set"]) is not None:
        shown = spell_set(members) if len(members) <= _SHOWN_CLASSES else f"{len(members)} classes"
        rows += [
            (f"{100 * report['coverage']:g}% set", shown),
            ("weight of conflict", f"{report['weight_of_conflict']:.3g}"),
            ("novel", "yes: unlike the training data" if report["novel"] else "no"),
        ]
    if "accepted" in report:
        rows.append(("accepted", "yes" if report["accepted"] else "no"))
    file = f", {report['file']}" if report["file"] else ""
    file = f": {_short(report['text'])}" if report["text"] else file
    return [f"Row {report['row']}{file}", "", *tabulate(rows, "<<")]


def _class_table(report: dict[str, Any]) -> list[str]:
    keys = "probability", "belief", "plausibility"
    best = np.argsort(np.negative(report["probability"]), kind="stable")
    rows = [
        (report["classes"][i], *(f"{report[key][i]:.4f}" for key in keys))
        for i in best[:_SHOWN_CLASSES]
    ]
    more = [f"and {len(best) - len(rows)} less probable"] * (len(best) > len(rows))
    return [*tabulate([("class", *keys), *rows], "<>>>"), *more]


def _source_table(report: dict[str, Any], *, neighbors: bool) -> list[str]:
    sources = sorted(report["sources"], key=lambda s: (-abs(s["margin"]), not s["disagrees"]))
    rows = [("source", "value", "evidence", "")]
    # A neighbour from a third class has no say between these two.
    telling = sum(not neighbors or s["margin"] != 0 or s["disagrees"] for s in sources)
    listed = min(telling, _SHOWN_SOURCES)
    for source in sources[:listed]:
        value, evidence = source["value"], source["evidence"]
        shown = f"{value:.10g}" if isinstance(value, float) else value or ""
        favourites = [
            label
            for label, e in zip(report["classes"], evidence, strict=True)
            if e == max(evidence)
        ]
        remark = ""
        # A preference too slight to show in the printed digits is none.
        if source["disagrees"] and max(evidence) - min(evidence) >= 5e-4:
            remark = f"prefers {favourites[0]}" if len(favourites) == 1 else "disagrees"
        rows.append((source["name"], shown, f"{source['margin']:+.3f}", remark))
    if rest := sources[listed:]:
        rows.append((f"{len(rest)} others", "", f"{sum(s['margin'] for s in rest):+.3f}", ""))
    rows.append(("total", "", f"{sum(source['margin'] for source in sources):+.3f}", ""))
    if not any(row[1] for row in rows[1:]):
        rows[0] = ("source", "", "evidence", "")
    title = (
        f"Evidence for {report['prediction']} (+) against {report['runner_up']} (-), "
        "as a log ratio of plausibilities before discounting"
    )
    return [title, *tabulate(rows, "<<><")]
