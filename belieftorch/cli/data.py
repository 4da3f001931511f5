"""Tables, feature files and images, as rows that an estimator takes."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.cli.files import kind_of
from belieftorch.cli.terminal import note
from belieftorch.io.tables import Dialect, Schema, Table, read_chunks, read_table
from belieftorch.io.tables.cells import BOOLEANS, is_number
from belieftorch.io.tables.records import count, quote, quote_some

MAX_TABLE_CLASSES = 10_000
_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Recipe:
    """How the training data was read, which a saved model keeps so as to read more.

    Attributes:
        schema: A table's columns.
        missing: The marks of a missing value, if the user named them.
        backbone: What turned images into features.
        origins: The row number or file of each training sample, unless they are 1, 2, 3...
    """

    schema: Schema | None = None
    missing: list[str] | None = None
    backbone: str | None = None
    origins: list[int] | list[str] | None = None


@dataclass(frozen=True)
class Labelled:
    """Training data: a data frame or an array ``(n, D)``, and labels ``(n,)``."""

    features: Any
    labels: np.ndarray
    recipe: Recipe


@dataclass(frozen=True)
class Chunk:
    """Rows to predict. An image has its ``file``, and no ``features`` if it cannot be read."""

    features: Any
    files: list[str] | None = None

    def __len__(self) -> int:
        return len(self.files or self.features)


def inform(args: Namespace, text: str) -> None:
    """A note that ``--quiet`` hides."""
    if not args.quiet:
        note(text)


def read_labelled(args: Namespace) -> Labelled:
    """Read DATA for training, and say what was found."""
    kind = kind_of(args.data)
    if kind != "table" and (args.target or args.ignore or args.categorical or args.numeric):
        inform(args, f"The options about columns do not apply: {args.data} holds {kind}.")
    if kind == "table":
        data = _labelled_table(args)
    elif kind == "images":
        data = _labelled_images(args)
    else:
        from belieftorch.io import read_features

        features, labels, known = read_features(args.data)
        recipe = Recipe(backbone=args.backbone)
        data = Labelled(features.numpy(), np.array(known)[labels.numpy()], recipe)

    classes, sizes = np.unique(data.labels, return_counts=True)
    names = [str(name) for name in classes]
    if len(names) < 2:
        raise ValueError(f"{args.data}: every row is of class {quote(names[0])}; two are needed.")
    if data.recipe.schema:
        _check_target(args, data.recipe.schema.target, names, len(data.labels))
    width = "" if kind == "table" else f" of {count(data.features.shape[1], 'feature')}"
    rows = count(len(data.labels), "image" if kind == "images" else "row")
    inform(args, f"{rows}{width} in {count(len(names), 'class')}: {quote_some(names, 5)}.")
    if alone := [name for name, size in zip(names, sizes, strict=True) if size == 1]:
        inform(args, f"Classes with a single row: {quote_some(alone, 5)}.")
    return data


def _dialect(args: Namespace, missing: list[str] | None) -> Dialect:
    options = {field.name: getattr(args, field.name) for field in fields(Dialect)}
    return replace(Dialect(**options), missing=None if missing is None else tuple(missing))


def _labelled_table(args: Namespace) -> Labelled:
    table = read_table(
        args.data,
        target=args.target,
        ignore=args.ignore,
        categorical=args.categorical,
        numeric=args.numeric,
        dialect=_dialect(args, args.missing),
    )
    for text in table.notes:
        inform(args, text)
    if args.method in ("beknn", "eknn"):
        table = _flags_as_numbers(table)
    rows = table.features.index
    origins = None if rows[-1] == len(rows) else rows.tolist()
    return Labelled(table.features, table.labels, Recipe(table.schema, args.missing, None, origins))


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


def _labelled_images(args: Namespace) -> Labelled:
    from belieftorch.io import ImageFolder

    if not args.data.is_dir():
        raise ValueError(
            f"{args.data} is one image. Give a folder with a subfolder for each class."
        )
    folder = ImageFolder(args.data)
    features, kept, name = _embed(args, args.backbone, folder.paths)
    labels = np.array(folder.classes, object)[np.array(folder.labels)[kept]]
    origins = [folder.paths[i].relative_to(args.data).as_posix() for i in kept]
    return Labelled(features, labels, Recipe(backbone=name, origins=origins))


def _embed(args: Namespace, name: str | None, paths: list[Path]) -> tuple[Any, list[int], str]:
    """The features of the images that can be read, their positions, and the backbone's name."""
    from belieftorch.backbones import embed_images, load_backbone

    if name is None:
        raise ValueError(f"{args.data} holds images, which need a backbone: --backbone resnet18.")
    backbone = load_backbone(name, device=args.device)
    features, kept, unreadable = embed_images(backbone, paths)
    if not kept:
        raise ValueError(unreadable[0])
    for message in unreadable:
        note(f"Warning: {message}")
    return features.numpy(), kept, backbone.name


def read_unlabelled(
    args: Namespace, recipe: Recipe, schema: Schema, *, only: int | None = None
) -> Iterator[Chunk]:
    """All rows of DATA in order, or ``only`` the one with this number."""
    kind = kind_of(args.data)
    if kind == "images":
        yield from _image_chunks(args, recipe, only)
        return
    if kind == "table":
        dialect = _dialect(args, args.missing or recipe.missing)
        # A model does not record which of its numbers were booleans.
        parts = read_chunks(
            args.data, schema, dialect=dialect, booleans=True, notify=lambda n: inform(args, n)
        )
    else:
        parts = _feature_chunks(args.data, schema)
    done = 0
    for part in parts:
        if only is None:
            yield Chunk(part)
        elif only <= done + len(part):
            yield Chunk(part[only - done - 1 : only - done])
            return
        done += len(part)
    _check_row(args, only, done)


def _check_row(args: Namespace, row: int | None, rows: int) -> None:
    if row is not None and row > rows:
        raise ValueError(f"{args.data} has {count(rows, 'row')}, so there is no row {row}.")


def _feature_chunks(path: Path, schema: Schema) -> Iterator[Any]:
    from belieftorch.io.features import read_vectors

    features = read_vectors(path).numpy()
    if schema.categories or features.shape[1] != len(schema.attributes):
        wanted = "categories" if schema.categories else f"{len(schema.attributes):,}"
        raise ValueError(
            f"{path} has {count(features.shape[1], 'feature')} a row, but the model was fitted "
            f"on {wanted}."
        )
    for start in range(0, len(features), _CHUNK_ROWS):
        yield features[start : start + _CHUNK_ROWS]


def _image_chunks(args: Namespace, recipe: Recipe, only: int | None) -> Iterator[Chunk]:
    from belieftorch.io.images import find_images

    if recipe.schema:
        raise ValueError(f"{args.data} is a folder or an image, but the model is for tables.")
    root, paths = args.data.parent, [args.data]
    if args.data.is_dir():
        root, paths = args.data, find_images(args.data)
    if not paths:
        raise ValueError(f"there are no images in {args.data}.")
    _check_row(args, only, len(paths))
    paths = paths if only is None else paths[only - 1 : only]
    features, kept, name = _embed(args, args.backbone or recipe.backbone, paths)
    if recipe.backbone not in (None, name):
        note(f"Warning: the model was fitted with the backbone {recipe.backbone}, not {name}.")
    files = [path.relative_to(root).as_posix() for path in paths]
    # Runs of readable images, with each unreadable one in its place between them.
    start = done = 0
    for stop in [*sorted(set(range(len(paths))) - set(kept)), len(paths)]:
        if stop > start:
            yield Chunk(features[done : done + stop - start], files[start:stop])
        if stop < len(paths):
            yield Chunk(None, [files[stop]])
        start, done = stop + 1, done + stop - start
