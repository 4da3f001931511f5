"""The rows, photos or sentences that a saved model is to answer, a chunk at a time."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from belieftorch.cli.data import dialect_of, image_paths, inform
from belieftorch.cli.files import Kind, kind_of
from belieftorch.cli.model import Model
from belieftorch.io.images import find_examples, find_images
from belieftorch.io.tables import Schema, read_chunks
from belieftorch.io.tables.file import Blocks, TableFile
from belieftorch.io.tables.records import count
from belieftorch.io.tables.texts import read_image_names, read_sentences
from belieftorch.runtime.chunks import spans

_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows to answer.

    Attributes:
        features: A data frame or an array. None for one image or sentence that cannot be read.
        files: The path of each image.
        texts: Each sentence.
    """

    features: Any
    files: list[str] | None = None
    texts: list[str] | None = None

    def __len__(self) -> int:
        return len(self.files or self.texts or self.features)


def reads_images(args: Namespace, model: Model) -> bool:
    """Whether the model, with these options, has a backbone for images."""
    backbones = model.estimator.backbones_ if model.is_few_shot else []
    has_one = not model.recipe.schema and (args.backbone or model.recipe.backbone or backbones)
    return bool(has_one) and not any(backbone.takes_text for backbone in backbones)


def kind_of_queries(args: Namespace, model: Model) -> Kind:
    """The kind of DATA. To a model of images, a table is a list of them or else their features."""
    if reads_images(args, model):
        if kind_of(args.data) == "table" and _image_names(args, model):
            return "images"
    elif args.images:
        raise ValueError("--images does not apply: the model was not fitted on images.")
    return model.kind_of(args)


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
    hooks = {"blocks": blocks, "notify": notify or (lambda text: inform(args, text))}
    if kind == "images":
        yield from _images(args, model, only, blocks)
    elif kind == "text":
        yield from _sentences(args, model, only, hooks)
    else:
        is_table = kind == "table"
        parts = _table(args, model, hooks) if is_table else _features(args.data, model.schema())
        yield from (Chunk(part) for _, part in _selected(args, parts, only))


def _selected(args: Namespace, parts: Iterator[Any], only: int | None) -> Iterator[tuple[int, Any]]:
    """Each part with the number of its first row, or a part that holds just the row ``only``."""
    done = 0
    for part in parts:
        if only is None:
            yield done + 1, part
        elif only <= done + len(part):
            yield only, part[only - done - 1 : only - done]
            return
        done += len(part)
    if only is not None:
        raise ValueError(f"{args.data} has {count(done, 'row')}, so there is no row {only}.")
    if not done:
        raise ValueError(f"{args.data}: there are no rows of data.")


def _table(args: Namespace, model: Model, hooks: Any) -> Iterator[Any]:
    dialect = dialect_of(args, args.missing or model.recipe.missing)
    # The command gives each source as a list of names, and a Python program may not.
    sources = model.estimator.sources if model.has_sources and model.recipe.schema else {}
    return read_chunks(
        args.data,
        model.schema(),
        dialect=dialect,
        booleans=True,  # A model does not record which of its numbers were booleans.
        optional=list(sources.values()),
        **hooks,
    )


def _features(path: Path, schema: Schema) -> Iterator[Any]:
    from belieftorch.io.features import read_vectors

    features = read_vectors(path).numpy()
    if schema.categories or features.shape[1] != len(schema.attributes):
        wanted = "categories" if schema.categories else f"{len(schema.attributes):,}"
        raise ValueError(
            f"{path} has {count(features.shape[1], 'feature')} a row, but the model was fitted "
            f"on {wanted}."
        )
    return (features[part] for part in spans(len(features), _CHUNK_ROWS))


def _sentences(args: Namespace, model: Model, only: int | None, hooks: Any) -> Iterator[Chunk]:
    embedding, schema = model.embedding(args), model.recipe.schema
    parts = read_sentences(
        args.data,
        schema.attributes[0] if schema else None,
        text=args.text,
        dialect=dialect_of(args, None),
        **hooks,
    )
    for first, texts in _selected(args, parts, only):
        found = embedding.sentences(texts, range(first, first + len(texts)))
        yield from (Chunk(features, texts=names) for features, names in _runs(*found, texts))


def _image_names(
    args: Namespace, model: Model, blocks: Blocks = TableFile.blocks
) -> list[str] | None:
    """One image, all those under a folder, or those that a table lists."""
    if args.data.is_dir():
        find = find_examples if args.command == "add" else find_images
        return [path.relative_to(args.data).as_posix() for path in find(args.data, args.pattern)]
    if kind_of(args.data) == "images":
        return [args.data.name]
    known = next(iter(model.recipe.listing), None)
    dialect = dialect_of(args, None)
    return read_image_names(args.data, known, column=args.images, dialect=dialect, blocks=blocks)


def _images(args: Namespace, model: Model, only: int | None, blocks: Blocks) -> Iterator[Chunk]:
    if not (files := _image_names(args, model, blocks)):
        raise ValueError(f"there are no images in {args.data}.")
    paths, embedding, readable = image_paths(args, files), model.embedding(args), 0
    parts = (range(len(files))[part] for part in spans(len(files), _CHUNK_ROWS))
    for _, rows in _selected(args, parts, only):
        part = slice(rows.start, rows.stop)
        features, kept = embedding.images(paths[part])
        readable += len(kept)
        if not readable and (only or rows.stop == len(files)):
            raise ValueError(f"no image of {args.data} could be read.")
        yield from (Chunk(found, names) for found, names in _runs(features, kept, files[part]))


def _runs(features: Any, kept: list[int], names: list[str]) -> Iterator[tuple[Any, list[str]]]:
    """Runs of readable inputs, with each unreadable one in its place between them."""
    start = done = 0
    for stop in [*sorted(set(range(len(names))) - set(kept)), len(names)]:
        if stop > start:
            yield features[done : done + stop - start], names[start:stop]
        if stop < len(names):
            yield None, [names[stop]]
        start, done = stop + 1, done + stop - start
