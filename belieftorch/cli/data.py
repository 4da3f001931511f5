"""Labelled tables, feature files, photos and sentences, as rows that a model takes."""

from argparse import Namespace
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from belieftorch.cli.embedding import embed
from belieftorch.cli.files import Kind, kind_of
from belieftorch.cli.model import Labelled, Model, Recipe
from belieftorch.cli.terminal import inform
from belieftorch.io.escaping import from_csv_cell
from belieftorch.io.tables import Dialect, read_table
from belieftorch.io.tables.cells import BOOLEANS, is_number
from belieftorch.io.tables.records import count, quote, quote_some
from belieftorch.io.tables.texts import read_texts
from belieftorch.persistence import read_metadata

MAX_TABLE_CLASSES = 10_000


def read_labelled(args: Namespace, model: Model, kind: Kind) -> Labelled:
    """The samples of DATA. The columns of a table of values are inferred anew."""
    if args.groups and kind_of(args.data) != "table":
        raise ValueError(f"--groups names a column, but {args.data} is not a table.")
    if kind == "table":
        return _table(args, model)
    return _features(args) if kind == "features" else _embedded(args, model, kind)


def check_for_training(args: Namespace, model: Model, kind: Kind, data: Labelled) -> None:
    """Refuse data that nothing can be learned from, and say what was found."""
    unused = [args.categorical, args.numeric] * (kind != "table")
    if data.schema is None:
        unused += [args.target, args.ignore, args.text, args.images]
        unused += [dialect_of(args) != Dialect()]
    if any(unused):
        inform(args, f"Some options about tables do not apply: {args.data} holds {kind}.")
    classes, sizes = np.unique(data.labels, return_counts=True)
    names = [str(name) for name in classes]
    if len(names) < 2:
        raise ValueError(f"{args.data}: every row is of class {quote(names[0])}; two are needed.")
    if data.groups is not None and len(set(data.groups)) < 2:
        raise ValueError(f"{args.data}: every row is in one group, so none can be held out.")
    if data.schema:
        _check_target(args, data.schema.target, names, len(data.labels))
    width = "" if kind == "table" else f" of {count(data.features.shape[1], 'feature')}"
    rows = count(len(data.labels), {"images": "image", "text": "sentence"}.get(kind, "row"))
    inform(args, f"{rows}{width} in {count(len(names), 'class')}: {quote_some(names, 5)}.")
    alone = [name for name, size in zip(names, sizes, strict=True) if size == 1]
    if alone and not model.is_few_shot:  # A FewShotClassifier has its own warning.
        inform(args, f"Classes with a single row: {quote_some(alone, 5)}.")


def check_complete(args: Namespace, model: Model, features: Any) -> None:
    """Refuse a table that has no distances between its rows, naming the cell in the file."""
    if isinstance(features, np.ndarray) or not (model.is_few_shot or model.uses_neighbors):
        return
    if categories := list(features.select_dtypes("category")):
        raise ValueError(
            f"a neighbour model measures distances, but {quote_some(categories)} holds "
            "categories. Use --ignore or --model fusion."
        )
    rows, columns = features.isna().to_numpy().nonzero()
    if len(rows):
        raise ValueError(
            f"{args.data}: row {features.index[rows[0]]}, column "
            f"{quote(features.columns[columns[0]])} is missing, and a neighbour model needs "
            "every value. Fill it in, or fit --model fusion."
        )


def dialect_of(args: Namespace, known: Recipe | None = None) -> Dialect:
    """The options about a table's layout. Missing values are by default marked as ``known``."""
    options = {field.name: getattr(args, field.name) for field in fields(Dialect)}
    missing = args.missing or (known and known.missing)
    return replace(Dialect(**options), missing=tuple(missing) if missing else None)


def _table(args: Namespace, model: Model) -> Labelled:
    options = ("target", "ignore", "categorical", "numeric", "groups")
    table = read_table(args.data, dialect=dialect_of(args), **{o: vars(args)[o] for o in options})
    for text in table.notes:
        inform(args, text)
    features, categories = table.features, table.schema.categories
    for name, values in [*categories.items()] if model.uses_neighbors else ():
        if all(value.lower() in BOOLEANS for value in values):  # 1 and 0 have a distance.
            features[name] = features[name].str.lower().map(BOOLEANS).astype(float)
            del categories[name]
    check_complete(args, model, features)
    rows = features.index.tolist()
    return Labelled(features, table.labels, rows, groups=table.groups, schema=table.schema)


def _check_target(args: Namespace, target: str, classes: list[str], rows: int) -> None:
    """Refuse a column of measurements that only became the target by being last."""
    measured = len(classes) > 20 and all(map(is_number, classes))
    measured &= 2 * len(classes) > rows or any("." in name or "," in name for name in classes)
    if len(classes) > MAX_TABLE_CLASSES or (measured and args.target is None):
        limit = f" (the limit is {MAX_TABLE_CLASSES:,})" * (len(classes) > MAX_TABLE_CLASSES)
        raise ValueError(
            f"{args.data}: the target {quote(target)} has {len(classes):,} different values in "
            f"{rows:,} rows{limit}, so it does not look like classes. Name the column of labels "
            "with --target, by name or number."
        )


def _features(args: Namespace) -> Labelled:
    from belieftorch.io import read_features

    try:
        features, labels, known = read_features(args.data)
    except ValueError as error:
        try:
            read_metadata(args.data)
        except ValueError:
            raise error from None
        raise ValueError(f"{args.data} is a saved model. Give the labelled data itself.") from None
    return Labelled(features.numpy(), np.array(known)[labels.numpy()], range(1, len(labels) + 1))


def _embedded(args: Namespace, model: Model, kind: Kind) -> Labelled:
    """The sentences or images of a table, or those of a folder with a subfolder for each class."""
    from belieftorch.io.images import ImageFolder, subfolders

    schema = groups = None
    if kind_of(args.data) == "table":
        names, labels, rows, schema, groups = read_texts(
            args.data,
            text=args.images if kind == "images" else args.text,
            target=args.target,
            ignore=args.ignore,
            groups=args.groups,
            earlier=model.recipe.names,
            images=kind == "images",
            dialect=dialect_of(args, model.recipe),
            notify=partial(inform, args),
        )
    elif args.data.is_dir() and (args.command != "add" or subfolders(args.data)):
        folder = ImageFolder(args.data, pattern=args.pattern)
        names = [path.relative_to(args.data).as_posix() for path in folder.paths]
        labels, rows = np.array(folder.classes, object)[folder.labels], np.arange(len(names))
    else:
        other = "name the class with --label" if args.command == "add" else "a table of paths"
        raise ValueError(f"{args.data} has no classes. Give a subfolder for each, or {other}.")
    if kind == "text" and args.command == "add":  # The table may be one that suggest wrote.
        names = [*map(from_csv_cell, names)]
    features, kept = embed(args, model, kind, names, rows.tolist())
    if lost := sorted({*map(str, labels)} - {*map(str, labels[kept])}):
        what = "image" if kind == "images" else "sentence"
        raise ValueError(f"no {what} of the class {quote_some(lost)} could be read.")
    names = [names[i] for i in kept]
    origins = names if kind == "images" else rows[kept].tolist()
    groups = None if groups is None else groups[kept]
    return Labelled(features, labels[kept], origins, names, groups, schema)
