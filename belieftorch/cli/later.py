"""The labels and groups of later data, which is read as a saved model's own was."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from belieftorch.cli.data import dialect_of, read_labelled
from belieftorch.cli.files import kind_of
from belieftorch.cli.hints import declared
from belieftorch.cli.model import Labelled, Model
from belieftorch.cli.queries import kind_of_queries, read_all
from belieftorch.cli.terminal import inform
from belieftorch.estimators.rows import group_codes
from belieftorch.io.tables.cells import is_number, likeness
from belieftorch.io.tables.file import RowBlock, TableFile
from belieftorch.io.tables.formats import open_table
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.records import quote, quote_some
from belieftorch.io.tables.schema import find_column, match_names, name_key
from belieftorch.io.tables.table import group_names, labelled_rows


def read_examples(args: Namespace, model: Model) -> Labelled:
    """Labelled examples. Where the model's classes are numbers, the text ``7`` is the class 7."""
    kind = kind_of_queries(args, model)
    if args.label is not None:
        new = _all_of_one_class(args, model)
    else:
        new = _table(args, model) if kind == "table" else read_labelled(args, model, kind)
    if isinstance(model.classes[0], str):
        if args.label is None:
            _refuse_misspelt(args, model, sorted(set(map(str, new.labels))))
        return replace(new, labels=new.labels.astype(str).astype(object))
    known, texts = {str(one): one for one in model.classes}, [*map(str, new.labels.tolist())]
    try:
        return replace(new, labels=np.array([known[t] if t in known else int(t) for t in texts]))
    except ValueError:
        raise ValueError(
            f"the model's classes are like {quote_some([*known], 3)}, so a new one must be a whole "
            f"number, unlike {quote_some(sorted(set(texts) - set(known)), 3)}."
        ) from None


def _refuse_misspelt(args: Namespace, model: Model, labels: list[str]) -> None:
    """Refuse a new label that looks like another. It is not corrected: ``A-`` need not be ``A``."""

    def key(label: str) -> str | float:
        return likeness(label) if is_number(label) else name_key(label)

    known = dict.fromkeys([*map(str, model.classes), *declared(args)])
    spellings = {key(label): label for label in known}
    for label in labels:
        if label not in known and (other := spellings.setdefault(key(label), label)) != label:
            raise ValueError(
                f"{args.data}: the label {quote(label)} looks like {quote(other)}. Spell them "
                "alike. If it is another class, first add that with --classes or --label."
            )


def groups_column(args: Namespace, model: Model) -> str | None:
    """``--groups``, or else the column that the model was fitted with, if DATA has it too."""
    column = model.recipe.groups
    if args.groups or not column or kind_of(args.data) != "table":
        return args.groups
    with _opened(args, model, column) as file:
        return column if match_names([column], file.names) else None


def read_groups(args: Namespace, model: Model, column: str | None) -> np.ndarray | None:
    """A number for each row's group in that column, from a pass of its own over DATA."""
    if column is None:
        return None
    with _opened(args, model, column) as file:
        names: Any = (group_names(file, block, column) for block in file.blocks())
        return np.concatenate([group_codes(part, len(part)) for part in names])


def _opened(args: Namespace, model: Model, column: str) -> AbstractContextManager[TableFile]:
    prose = bool(model.recipe.backbone)
    hints = TableHints([column, *model.recipe.names], prose=prose, lines=prose)
    return open_table(args.data, dialect_of(args, model.recipe), hints, lambda _: None)


def _table(args: Namespace, model: Model) -> Labelled:
    """The model's own columns of the rows that have a label."""
    known, schema, found = model.recipe.schema, model.schema(), list[Any]()
    target = args.target or (
        known and (known.target if known.named else known.columns.index(known.target) + 1)
    )

    def labelled(file: TableFile) -> Iterator[RowBlock]:
        column = find_column(target or file.target or len(file.names) - file.spare, file.names)
        name, block = file.names[column], replace(file, spare=0).whole()
        if file.named and schema.named:
            is_attribute = column in match_names(schema.attributes, file.names).values()
        else:
            is_attribute = not file.target and len(file.names) - file.spare < len(schema.columns)
        if is_attribute:
            raise ValueError(f"the model learns from {quote(name)}. Name the labels with --target.")
        block, labels = labelled_rows(file, block, column, partial(inform, args))
        found.extend([name, labels, group_names(file, block, args.groups, column)])
        yield block

    features = read_all(args, model, labelled).features
    name, labels, groups = found
    schema = replace(schema, target=name)
    return Labelled(features, labels, features.index.tolist(), groups=groups, schema=schema)


def _all_of_one_class(args: Namespace, model: Model) -> Labelled:
    found, groups = read_all(args, model), read_groups(args, model, args.groups)
    if groups is not None and len(groups) != found.size:
        raise ValueError(f"{args.data}: with --label, each row needs a group and an example.")
    folder = f"{args.data.resolve().name}/" * args.data.is_dir()
    names, labels = [folder + name for name in found.names], np.full(found.size, args.label, object)
    return Labelled(found.features, labels, range(1, found.size + 1), names, groups)
