"""Labelled tables, feature files, photos and sentences, as rows that a model takes."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.cli.embedding import BackboneInputs
from belieftorch.cli.files import Kind, kind_of
from belieftorch.cli.terminal import note
from belieftorch.io.atomic import check_output
from belieftorch.io.escaping import from_csv_cell
from belieftorch.io.tables import Dialect, Schema, Table, read_table
from belieftorch.io.tables.cells import BOOLEANS, is_number
from belieftorch.io.tables.formats import open_table
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.records import count, quote, quote_some
from belieftorch.io.tables.schema import find_column, match_names
from belieftorch.io.tables.texts import LabelledTexts, read_texts
from belieftorch.persistence import read_metadata

MAX_TABLE_CLASSES = 10_000


@dataclass(frozen=True)
class Recipe:
    """How the training data was read, which a saved model keeps so as to read more.

    Attributes:
        schema: A table's columns.
        missing: The marks of a missing value, if the user named them.
        backbone: What turned images into features.
        origins: The row number or file of each training sample, unless they are 1, 2, 3...
        calibrate: Whether a temperature is fitted. None if the file does not say.
        listing: The columns of paths and of labels, if a table listed the images.
        pinned: That backbone's weight hash and settings, unless the estimator holds them itself.
            It is empty for a model of a feature file.
        precision: What that backbone runs in, unless ``--precision`` says otherwise.
        include_examples: Whether a neighbour model's file keeps the origins that are names.
        groups: The column of groups, which is looked for in later tables too.
    """

    schema: Schema | None = None
    missing: list[str] | None = None
    backbone: str | None = None
    origins: Sequence[int | str | None] | None = None
    calibrate: bool | None = None
    listing: Sequence[str] = ()
    pinned: list[dict[str, Any]] | None = None
    precision: str = "float32"
    include_examples: bool = True
    groups: str | None = None

    @property
    def target(self) -> str | None:
        """The column of labels, if there was a table."""
        return self.schema.target if self.schema else self.listing[1] if self.listing else None


@dataclass(frozen=True)
class Labelled:
    """Training data.

    Attributes:
        features: A data frame or an array ``(n, D)``.
        labels: ``(n,)``.
        recipe: How it was read.
        names: Each photo's path, or each sentence.
        groups: ``(n,)``, with ``--groups``.
    """

    features: Any
    labels: np.ndarray
    recipe: Recipe
    names: list[str] | None = None
    groups: np.ndarray | None = None

    def rows(self) -> Sequence[Any]:
        """Each sample's row number in its file, from 1, or its path."""
        if hasattr(self.features, "index"):
            return self.features.index.tolist()
        return self.recipe.origins or range(1, len(self.labels) + 1)


def inform(args: Namespace, text: str) -> None:
    """A note that ``--quiet`` hides."""
    if not args.quiet:
        note(text)


def read_labelled(args: Namespace, kind: Kind, estimator: Any) -> Labelled:
    """Read DATA for training this estimator, and say what was found."""
    groups_column(args, Recipe())
    unused = [args.categorical, args.numeric] * (kind != "table")
    if kind_of(args.data) != "table":
        unused += [args.target, args.ignore, args.text, args.images]
        unused += [dialect_of(args, args.missing) != Dialect()]
    if any(unused):
        inform(args, f"Some options about tables do not apply: {args.data} holds {kind}.")
    if kind == "table":
        data = _labelled_table(args)
    elif kind == "text":
        data = labelled_texts(args, BackboneInputs(args, estimator, args.backbone), Recipe())
    elif kind == "images":
        data = labelled_images(
            args, lambda: BackboneInputs(args, estimator, args.backbone), Recipe()
        )
    else:
        data = labelled_features(args)

    classes, sizes = np.unique(data.labels, return_counts=True)
    names = [str(name) for name in classes]
    if len(names) < 2:
        raise ValueError(f"{args.data}: every row is of class {quote(names[0])}; two are needed.")
    if data.groups is not None and len(set(data.groups)) < 2:
        raise ValueError(f"{args.data}: every row is in one group, so none can be held out.")
    if data.recipe.target:
        _check_target(args, data.recipe.target, names, len(data.labels))
    width = "" if kind == "table" else f" of {count(data.features.shape[1], 'feature')}"
    rows = count(len(data.labels), {"images": "image", "text": "sentence"}.get(kind, "row"))
    inform(args, f"{rows}{width} in {count(len(names), 'class')}: {quote_some(names, 5)}.")
    alone = [name for name, size in zip(names, sizes, strict=True) if size == 1]
    if alone and not hasattr(estimator, "embed"):  # A FewShotClassifier has its own warning.
        inform(args, f"Classes with a single row: {quote_some(alone, 5)}.")
    return data


def groups_column(args: Namespace, known: Recipe) -> str | None:
    """``--groups``, or else the column that a model was fitted with, if DATA has it too."""
    is_table = kind_of(args.data) == "table"
    if args.groups and not is_table:
        raise ValueError(f"--groups names a column, but {args.data} is not a table.")
    if args.groups or not (known.groups and is_table):
        return args.groups
    with opened_for_groups(args, known.groups, known) as file:
        return known.groups if match_names([known.groups], file.names) else None


def opened_for_groups(args: Namespace, column: str, known: Recipe) -> Any:
    """A context with DATA as a `TableFile`. Its layout is told as for the ``known`` table."""
    prose = bool(known.backbone)
    names = [column, *(known.schema.columns if known.schema else known.listing)]
    hints = TableHints(names, prose=prose, lines=prose)
    return open_table(
        args.data, dialect_of(args, args.missing or known.missing), hints, lambda _: None
    )


def dialect_of(args: Namespace, missing: list[str] | None) -> Dialect:
    """The options about a table's layout, with these marks of a missing value."""
    options = {field.name: getattr(args, field.name) for field in fields(Dialect)}
    return replace(Dialect(**options), missing=None if missing is None else tuple(missing))


def _labelled_table(args: Namespace) -> Labelled:
    table = read_table(
        args.data,
        target=args.target,
        ignore=args.ignore,
        categorical=args.categorical,
        numeric=args.numeric,
        groups=args.groups,
        dialect=dialect_of(args, args.missing),
    )
    for text in table.notes:
        inform(args, text)
    if args.method in ("beknn", "eknn"):
        table = _flags_as_numbers(table)
    rows = table.features.index
    origins = None if rows[-1] == len(rows) else rows.tolist()
    recipe = Recipe(table.schema, args.missing, None, origins)
    return _grouped(args, Labelled(table.features, table.labels, recipe), table)


def _grouped(args: Namespace, data: Labelled, table: Any, kept: Any = slice(None)) -> Labelled:
    """The data with the groups of the rows that it kept of a `Table` or of `LabelledTexts`."""
    if table is None or table.groups is None:
        return data
    schema = table.schema
    column = schema.columns[find_column(args.groups, schema.columns)] if schema.named else None
    return replace(data, groups=table.groups[kept], recipe=replace(data.recipe, groups=column))


def _flags_as_numbers(table: Table) -> Table:
    """The table with TRUE and FALSE as 1 and 0, between which there is a distance."""
    flags, categories = {}, {}
    for name, values in table.schema.categories.items():
        if all(value.lower() in BOOLEANS for value in values):
            flags[name] = table.features[name].str.lower().map(BOOLEANS).astype(float)
        else:
            categories[name] = values
    schema = replace(table.schema, categories=categories)
    return replace(table, features=table.features.assign(**flags), schema=schema)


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


def labelled_features(args: Namespace) -> Labelled:
    """The rows of a feature file."""
    from belieftorch.io import read_features

    try:
        features, labels, known = read_features(args.data)
    except ValueError as error:
        try:
            read_metadata(args.data)
        except ValueError:
            raise error from None
        raise ValueError(f"{args.data} is a saved model. Give the labelled data itself.") from None
    recipe = Recipe(backbone=args.backbone, pinned=[])
    return Labelled(features.numpy(), np.array(known)[labels.numpy()], recipe)


def labelled_texts(args: Namespace, embedding: BackboneInputs, known: Recipe) -> Labelled:
    """The embedded sentences of a table. Its columns may be named as in the ``known`` one."""
    texts = _labelled_column(args, known, images=False)
    if args.command == "add":  # The table may be one that suggest wrote.
        texts = replace(texts, sentences=[*map(from_csv_cell, texts.sentences)])
    features, kept = embedding.sentences(texts.sentences, texts.rows.tolist())
    _check_classes_read(texts.labels, kept, "sentence")
    recipe = Recipe(texts.schema, args.missing, embedding.name, texts.rows[kept].tolist())
    names = [texts.sentences[i] for i in kept]
    return _grouped(args, Labelled(features, texts.labels[kept], recipe, names), texts, kept)


def labelled_images(args: Namespace, load: Callable[[], BackboneInputs], known: Recipe) -> Labelled:
    """The embedded images of a folder with a subfolder for each class, or of a table."""
    from belieftorch.io import ImageFolder

    if args.data.is_dir():
        folder, listing, table = ImageFolder(args.data, pattern=args.pattern), [], None
        labels = np.array(folder.classes, object)[folder.labels]
        files = [path.relative_to(args.data).as_posix() for path in folder.paths]
    elif kind_of(args.data) == "table":
        table = _labelled_column(args, known, images=True)
        labels, files = table.labels, table.sentences
        listing = [*table.schema.attributes, table.schema.target]
    else:
        raise ValueError(
            f"{args.data} is one image. Give a folder with a subfolder for each class, or a table "
            "of paths and labels."
        )
    # The backbone comes last, since loading it may take a download.
    paths, embedding = image_paths(args, files), load()
    features, kept = embedding.images(paths)
    if not kept:
        raise ValueError(f"no image of {args.data} could be read.")
    files = [files[i] for i in kept]
    _check_classes_read(labels, kept, "image")
    recipe = Recipe(None, args.missing, embedding.name, files, listing=listing)
    recipe = replace(recipe, pinned=embedding.pin(), precision=args.precision or "auto")
    return _grouped(args, Labelled(features, labels[kept], recipe, files), table, kept)


def _check_classes_read(labels: np.ndarray, kept: list[int], what: str) -> None:
    if lost := sorted({*map(str, labels)} - {*map(str, labels[kept])}):
        raise ValueError(f"no {what} of the class {quote_some(lost)} could be read.")


def image_paths(args: Namespace, files: list[str]) -> list[Path]:
    """Where the images of DATA are. A table's paths start from its folder, with either slash."""
    if args.data.is_dir():
        return [args.data / file for file in files]
    paths = [args.data.parent / file.replace("\\", "/") for file in files]
    if output := getattr(args, "output", None):
        check_output(output, *filter(Path.is_file, paths))
    return paths


def _labelled_column(args: Namespace, known: Recipe, *, images: bool) -> LabelledTexts:
    schema = known.schema
    return read_texts(
        args.data,
        text=args.images if images else args.text,
        target=args.target,
        ignore=getattr(args, "ignore", ()),
        groups=args.groups,
        earlier=[*schema.attributes, schema.target] if schema and schema.named else known.listing,
        images=images,
        dialect=dialect_of(args, args.missing or known.missing),
        notify=lambda text: inform(args, text),
    )
