"""The rows, photos or sentences that a saved model is to answer, a chunk at a time."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from belieftorch.cli.data import dialect_of, images_in, inform
from belieftorch.cli.model import Model
from belieftorch.io.tables import Schema, read_chunks
from belieftorch.io.tables.records import count
from belieftorch.io.tables.texts import read_sentences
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


def read_queries(args: Namespace, model: Model, *, only: int | None = None) -> Iterator[Chunk]:
    """All rows of DATA in order, or ``only`` the one with this number."""
    kind = model.kind_of(args)
    if kind == "images":
        yield from _images(args, model, only)
    elif kind == "text":
        yield from _sentences(args, model, only)
    else:
        parts = _table(args, model) if kind == "table" else _features(args.data, model.schema())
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


def _table(args: Namespace, model: Model) -> Iterator[Any]:
    dialect = dialect_of(args, args.missing or model.recipe.missing)
    # The command gives each source as a list of names, and a Python program may not.
    sources = model.estimator.sources if model.has_sources and model.recipe.schema else {}
    return read_chunks(
        args.data,
        model.schema(),
        dialect=dialect,
        booleans=True,  # A model does not record which of its numbers were booleans.
        optional=list(sources.values()),
        notify=lambda text: inform(args, text),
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


def _sentences(args: Namespace, model: Model, only: int | None) -> Iterator[Chunk]:
    embedding, schema = model.embedding(args), model.recipe.schema
    parts = read_sentences(
        args.data,
        schema.attributes[0] if schema else None,
        text=args.text,
        dialect=dialect_of(args, None),
        notify=lambda text: inform(args, text),
    )
    for first, texts in _selected(args, parts, only):
        found = embedding.sentences(texts, range(first, first + len(texts)))
        yield from (Chunk(features, texts=names) for features, names in _runs(*found, texts))


def _images(args: Namespace, model: Model, only: int | None) -> Iterator[Chunk]:
    root, paths = images_in(args.data)
    embedding, readable = model.embedding(args), 0
    parts = (paths[part] for part in spans(len(paths), _CHUNK_ROWS))
    for _, part in _selected(args, parts, only):
        features, kept = embedding.images(part)
        readable += len(kept)
        if not readable and (only or part[-1] == paths[-1]):
            raise ValueError(f"no image of {args.data} could be read.")
        files = [path.relative_to(root).as_posix() for path in part]
        yield from (Chunk(features, names) for features, names in _runs(features, kept, files))


def _runs(features: Any, kept: list[int], names: list[str]) -> Iterator[tuple[Any, list[str]]]:
    """Runs of readable inputs, with each unreadable one in its place between them."""
    start = done = 0
    for stop in [*sorted(set(range(len(names))) - set(kept)), len(names)]:
        if stop > start:
            yield features[done : done + stop - start], names[start:stop]
        if stop < len(names):
            yield None, [names[stop]]
        start, done = stop + 1, done + stop - start
