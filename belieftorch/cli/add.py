"""``belieftorch add``."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

from belieftorch.cli.editing import edited, refit, training_rows
from belieftorch.cli.hints import hints
from belieftorch.cli.later import groups_column, read_examples
from belieftorch.cli.model import Labelled, Model
from belieftorch.cli.terminal import say, working
from belieftorch.estimators.rows import group_codes
from belieftorch.io.tables.records import count, quote_some
from belieftorch.selection.copies import row_hashes


def run(args: Namespace) -> None:
    if args.data is None and not (args.classes or args.unlabelled):
        raise ValueError("give DATA, --classes or --unlabelled.")
    with edited(args, args.include_examples) as model:
        known, before = set(model.classes), model.examples().labels
        args.groups = args.data and groups_column(args, model)
        new = args.data and read_examples(args, model)
        if new and new.names and new.schema and new.schema.named:
            model.recipe.learn_names(new.schema.attributes[0], new.schema.target)
        more = hints(args, model)
        with working("Fitting", quiet=args.quiet):
            if new:
                _add(args, model, new, more)
            else:
                model.estimator.add(**more)
    after = model.examples().labels
    report = f"Added {count(len(after) - len(before), 'example')} and saved {args.output}."
    if relabelled := int((after[: len(before)] != before).sum()):
        report += f" Relabelled {count(relabelled, 'example')}."
    if added := [str(label) for label in model.classes if label not in known]:
        report += f" New classes: {quote_some(added, 5)}."
    if bare := sorted(map(str, set(model.classes) - set(after.tolist()))):
        report += f" No example yet of {quote_some(bare, 5)}."
    if not args.quiet:
        say(report)


def _add(args: Namespace, model: Model, new: Labelled, more: dict[str, Any]) -> None:
    if (width := new.features.shape[1]) != len(model.columns.kept):
        raise ValueError(
            f"{args.data} gives {count(width, 'feature')} a row, but the model was fitted on "
            f"{len(model.columns.kept):,}."
        )
    names = new.names or [f"{args.data.name}, row {row}" for row in new.origins]
    if model.is_few_shot:
        inputs = model.inputs(new.features)
        model.estimator.add(inputs, new.labels, groups=new.groups, examples=names, **more)
        return
    old = training_rows(model)
    rows = np.asarray(new.features, old.features.dtype)
    labels, keep = np.concatenate([old.labels, new.labels]), np.ones(len(names), bool)
    if not model.recipe.schema and model.recipe.backbone:  # Equal rows of a table are not one row.
        known = model.examples()
        given = known.of(torch.tensor(rows), new.labels, names, None)
        again, keep = known.places_in(given).numpy(), given.places_in(known).numpy() < 0
        labels[np.flatnonzero(again >= 0)] = new.labels[again[again >= 0]]
    groups = None
    if old.groups is not None or new.groups is not None:
        groups = np.concatenate([_groups(old.features, old.groups), _groups(rows, new.groups)])
    both = Labelled(np.vstack([old.features, rows]), labels, [*old.origins, *names], None, groups)
    refit(model, both.take(np.flatnonzero([*[True] * len(old.labels), *keep])))


def _groups(features: np.ndarray, groups: np.ndarray | None) -> Any:
    """A number for each row's group. A row that has none makes one with its copies."""
    if groups is None:
        return row_hashes(torch.tensor(features)).numpy()
    return group_codes(groups, len(features))
