"""``belieftorch add``."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from belieftorch.cli.data import (
    Labelled,
    dialect_of,
    groups_column,
    labelled_features,
    labelled_images,
    labelled_texts,
)
from belieftorch.cli.editing import edit, refitted
from belieftorch.cli.files import kind_of
from belieftorch.cli.hints import hints
from belieftorch.cli.model import Model
from belieftorch.cli.queries import kind_of_queries, read_queries
from belieftorch.cli.terminal import say, working
from belieftorch.estimators.rows import group_codes
from belieftorch.io.tables import read_table
from belieftorch.io.tables.records import count, quote_some
from belieftorch.selection.copies import row_hashes
from belieftorch.support import Support


def run(args: Namespace) -> None:
    if args.data is None and not (args.classes or args.unlabelled):
        raise ValueError("give DATA, --classes or --unlabelled.")
    report: list[str] = []

    def change(model: Model) -> Model:
        known, before, more = set(model.classes), model.examples().labels, hints(args, model)
        if args.data is not None:
            args.groups = groups_column(args, model.recipe)
        new = args.data and read_examples(args, model)
        with working("Fitting", quiet=args.quiet):
            if new:
                model = _extended(args, model, new, more)
            else:
                model.estimator.add(**more)
        after = model.examples().labels
        report.append(
            f"Added {count(len(after) - len(before), 'example')} and saved {args.output}."
        )
        if relabelled := int((after[: len(before)] != before).sum()):
            report.append(f"Relabelled {count(relabelled, 'example')}.")
        if added := [str(label) for label in model.classes if label not in known]:
            report.append(f"New classes: {quote_some(added, 5)}.")
        return model if args.include_examples is None else model.disclosing(args.include_examples)

    edit(args, change)
    if not args.quiet:
        say(" ".join(report))


def read_examples(args: Namespace, model: Model) -> Labelled:
    """Labelled examples, read as the model's own were."""
    new = _read(args, model)
    return replace(new, labels=_like(new.labels, model.estimator.classes_))


def _read(args: Namespace, model: Model) -> Labelled:
    kind, schema = kind_of_queries(args, model), model.recipe.schema
    if args.label is not None:
        return _all_of_one_class(args, model)
    if kind == "images":
        from belieftorch.io.images import subfolders

        if kind_of(args.data) != "table" and not (args.data.is_dir() and subfolders(args.data)):
            raise ValueError(
                f"{args.data} has no subfolder for each class. Name the images' class with --label."
            )
        return labelled_images(args, lambda: model.embedding(args), model.recipe)
    if kind == "text":
        return labelled_texts(args, model.embedding(args), model.recipe)
    if kind == "features":
        return labelled_features(args)
    target = args.target or (schema.target if schema and schema.named else None)
    if target is None and schema:
        target = str(schema.columns.index(schema.target) + 1)
    missing = args.missing or model.recipe.missing
    table = read_table(
        args.data, target=target, groups=args.groups, dialect=dialect_of(args, missing)
    )
    frame = pd.concat(chunk.features for chunk in read_queries(args, model))
    return Labelled(
        frame.loc[table.features.index], table.labels, model.recipe, groups=table.groups
    )


def _all_of_one_class(args: Namespace, model: Model) -> Labelled:
    chunks = [chunk for chunk in read_queries(args, model) if chunk.features is not None]
    if not chunks:
        raise ValueError(f"there is no example in {args.data}.")
    join: Any = np.concatenate if isinstance(chunks[0].features, np.ndarray) else pd.concat
    features = join([chunk.features for chunk in chunks])
    folder = f"{args.data.resolve().name}/" * args.data.is_dir()
    files = [folder + file for chunk in chunks for file in chunk.files or ()]
    names = files or [text for chunk in chunks for text in chunk.texts or ()]
    labels, groups = np.full(len(features), args.label, object), None
    if args.groups:
        groups = read_table(args.data, target=args.groups, dialect=dialect_of(args, None)).labels
        if len(groups) != len(labels):
            raise ValueError(f"{args.data}: with --label, each row needs a group and an example.")
    return Labelled(features, labels, model.recipe, names, groups)


def _like(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The labels in the type of the known classes: the text ``7`` is the class 7."""
    known = {str(label): label for label in classes.tolist()}
    if isinstance(next(iter(known.values())), str):
        return labels.astype(str).astype(object)
    texts = [str(label) for label in labels.tolist()]
    try:
        return np.array([known[text] if text in known else int(text) for text in texts])
    except ValueError:
        raise ValueError(
            f"the model's classes are like {quote_some([*known], 3)}, so a new one must be a whole "
            f"number, unlike {quote_some(sorted(set(texts) - set(known)), 3)}."
        ) from None


def _extended(args: Namespace, model: Model, new: Labelled, more: dict[str, Any]) -> Model:
    estimator = model.estimator
    columns = model.columns
    if (width := new.features.shape[1]) != len(columns.kept):
        raise ValueError(
            f"{args.data} gives {count(width, 'feature')} a row, but the model was fitted on "
            f"{len(columns.kept):,}."
        )
    names = new.names or [f"{args.data.name}, row {row}" for row in new.rows()]
    model.check_complete(args, new.features)
    if model.is_few_shot:
        estimator.add(
            model.inputs(new.features), new.labels, groups=new.groups, examples=names, **more
        )
        return model
    old, rows = model.examples(), np.asarray(new.features)
    features = np.concatenate([old.features.numpy()[:, columns.kept], rows])
    labels, groups = (
        np.concatenate([old.labels, new.labels]),
        _all_groups(model, old.support(), new),
    )
    origins = [*(model.recipe.origins or [None] * len(old.codes)), *names]
    keep = np.ones(len(labels), bool)
    if not model.recipe.schema and model.recipe.backbone:  # Equal rows of a table are not one row.
        given = old.of(torch.tensor(rows).to(old.features), new.labels, [*names], None)
        again = old.places_in(given).numpy()
        labels[np.flatnonzero(again >= 0)] = new.labels[again[again >= 0]]
        keep[len(again) :] = given.places_in(old).numpy() < 0
    return refitted(
        model,
        features[keep].astype(old.features.numpy().dtype),
        labels[keep],
        [origins[row] for row in np.flatnonzero(keep)],
        None if groups is None else groups[keep],
    )


def _all_groups(model: Model, old: Support, new: Labelled) -> np.ndarray | None:
    """The groups of the old rows and the new. A row that has none makes one with its copies."""
    known = model.estimator.decider_.training_rows.recalled(old).groups
    if known is None and new.groups is None:
        return None
    added = group_codes(new.groups, len(new.labels))
    if added is None:
        added = row_hashes(torch.tensor(np.asarray(new.features, float))).numpy()
    return np.concatenate([row_hashes(old.features) if known is None else known, added])
