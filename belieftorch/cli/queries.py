"""The rows, photos or sentences that a saved model is to answer, a chunk at a time."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from belieftorch.cli.data import check_complete, dialect_of
from belieftorch.cli.embedding import embed
from belieftorch.cli.files import Kind, kind_of
from belieftorch.cli.model import Model
from belieftorch.cli.parts import data_files
from belieftorch.cli.terminal import inform
from belieftorch.io.features import read_vectors
from belieftorch.io.images import find_examples, find_images, is_image
from belieftorch.io.tables import read_chunks
from belieftorch.io.tables.file import NO_ROWS, Blocks, TableFile
from belieftorch.io.tables.records import count
from belieftorch.io.tables.texts import read_inputs
from belieftorch.runtime.chunks import spans

# A chunk has at most this many probabilities, and this many photos, sentences or vectors.
_CHUNK_CELLS, _CHUNK_INPUTS = 2**20, 8192


class Chunk(NamedTuple):
    """Consecutive rows to answer.

    Attributes:
        kind: What they are.
        size: How many there are.
        readable: The positions among them of those that could be read.
        features: Of those, as a data frame or an array.
        names: The path of every image, or every sentence.
    """

    kind: Kind
    size: int
    readable: Sequence[int]
    features: Any
    names: Sequence[str] = ()


def reads_images(args: Namespace, model: Model) -> bool:
    """Whether the model, with these options, has a backbone for images."""
    if model.is_few_shot:
        return not model.estimator.takes_text and bool(model.estimator.backbones_)
    return not model.recipe.schema and bool(args.backbone or model.recipe.backbone)


def kind_of_queries(args: Namespace, model: Model) -> Kind:
    """The kind of DATA, if the model can take it with these options.

    To a model of images, a table is a list of them or else their features.
    """
    kind = kind_of(args.data)
    if reads_images(args, model):
        listed = _blocks(args, model, "images", TableFile.blocks, lambda note: None)
        kind = "images" if kind == "table" and any(listed) else kind
    elif args.images:
        raise ValueError("--images does not apply: the model was not fitted on images.")
    takes_text = model.is_few_shot and model.estimator.takes_text
    if kind == "images" and (takes_text or model.recipe.schema):
        takes = "reads text" if takes_text else "is for tables"
        raise ValueError(
            f"{args.data} is a folder or an image, but the model {takes}. Give it a table."
        )
    if not takes_text and (args.text or (args.backbone and kind == "table")):
        raise ValueError(
            "--text and --backbone do not apply: the model was not fitted on sentences. Leave "
            "them out."
        )
    return "text" if takes_text and kind == "table" else kind


def tables_of(args: Namespace, model: Model) -> list[str]:
    """The files of DATA, if it is a folder of tables."""
    if not args.data.is_dir() or reads_images(args, model):
        return []
    if not (files := data_files(args.data)):
        raise ValueError(f"there are no files in {args.data}.")
    return [name for name in files if not is_image(Path(name))]


def for_member(args: Namespace, folder: Path, name: str) -> Namespace:
    """The options for one table of a folder, which has its name as ``member``."""
    own = {"data": folder / name, "member": name, "output": None, "quiet": True}
    return Namespace(**vars(args) | own)


def each_file(args: Namespace, model: Model) -> list[Namespace]:
    """The options for each table that has rows, if DATA is a folder of them, and else its own."""
    found, tables = [], tables_of(args, model)
    for one in (for_member(args, args.data, name) for name in tables):
        try:
            next(_blocks(one, model, kind_of_queries(one, model), TableFile.blocks, lambda _: None))
            found.append(one)
        except ValueError as error:
            if not str(error).endswith(NO_ROWS):
                raise
    if tables and not found:
        raise ValueError(f"{args.data}: {NO_ROWS}")
    return found or [args]


def read_queries(
    args: Namespace,
    model: Model,
    *,
    only: int | None = None,
    blocks: Blocks = TableFile.blocks,
    notify: Callable[[str], None] | None = None,
) -> Iterator[Chunk]:
    """All rows of DATA in order, or ``only`` the one with this number.

    ``blocks`` and ``notify`` are as for `read_chunks`. By default the notes are shown.
    """
    kind = kind_of_queries(args, model)
    step = _CHUNK_CELLS // len(getattr(model.estimator, "classes_", [None]))
    step = step if kind == "table" else min(step, _CHUNK_INPUTS)
    found = _blocks(args, model, kind, blocks, notify or partial(inform, args))
    parts = (block[span] for block in found for span in spans(len(block), step))
    read = 0
    for rows, part in _numbered(args, parts, only):
        if kind in ("text", "images"):
            features, readable = embed(args, model, kind, part, rows)
            read += len(readable)
            yield Chunk(kind, len(part), readable, features, part)
        else:
            check_complete(args, model, part)
            yield Chunk(kind, len(part), range(len(part)), part)
    if kind == "images" and not read:
        raise ValueError(f"no image of {args.data} could be read.")


def read_all(args: Namespace, model: Model, blocks: Blocks = TableFile.blocks) -> Chunk:
    """The rows of DATA that can be read, as one chunk."""
    if not (chunks := [one for one in read_queries(args, model, blocks=blocks) if one.readable]):
        raise ValueError(f"nothing in {args.data} could be read.")
    join: Any = pd.concat if chunks[0].kind == "table" else np.concatenate
    features = join([chunk.features for chunk in chunks])
    names = [chunk.names[i] for chunk in chunks if chunk.names for i in chunk.readable]
    return Chunk(chunks[0].kind, len(features), range(len(features)), features, names)


def _numbered(args: Namespace, parts: Iterator[Any], only: int | None) -> Iterator[Any]:
    """Each part with the numbers of its rows, or a part that holds just the row ``only``."""
    done = 0
    for part in parts:
        if only is None:
            yield range(done + 1, done + 1 + len(part)), part
        elif only <= done + len(part):
            yield [only], part[only - done - 1 : only - done]
            return
        done += len(part)
    if only is not None:
        raise ValueError(f"{args.data} has {count(done, 'row')}, so there is no row {only}.")


def _blocks(
    args: Namespace, model: Model, kind: Kind, blocks: Blocks, notify: Callable[[str], None]
) -> Iterator[Any]:
    """DATA in parts, each a data frame, an array, or a list of sentences or of paths."""
    hooks: Any = {"blocks": blocks, "notify": notify, "dialect": dialect_of(args, model.recipe)}
    if args.data.is_dir():
        find = find_examples if args.command == "add" else find_images
        if not (paths := find(args.data, args.pattern)):
            raise ValueError(f"there are no images in {args.data}.")
        yield [path.relative_to(args.data).as_posix() for path in paths]
    elif kind_of(args.data) == "images":
        yield [args.data.name]
    elif kind in ("text", "images"):
        known, images = next(iter(model.recipe.names), None), kind == "images"
        column = args.images if images else args.text
        if not images:
            # No one sees what is guessed for each of many files, so they need a usual name.
            known = known or ("text" if args.member else None)
            hooks["on_name"] = model.recipe.learn_names
        yield from read_inputs(args.data, known, text=column, images=images, **hooks)
    elif kind == "table":
        # The command gives each source as a list of names, and a Python program may not.
        sources = model.estimator.sources if model.has_sources and model.recipe.schema else {}
        hooks["optional"] = list(sources.values())
        # A model does not record which of its numbers were booleans.
        yield from read_chunks(args.data, model.schema(), booleans=True, **hooks)
    else:
        features, schema = read_vectors(args.data).numpy(), model.schema()
        if schema.categories or features.shape[1] != len(schema.attributes):
            wanted = "categories" if schema.categories else f"{len(schema.attributes):,}"
            raise ValueError(
                f"{args.data} has {count(features.shape[1], 'feature')} a row, but the model was "
                f"fitted on {wanted}."
            )
        yield features
