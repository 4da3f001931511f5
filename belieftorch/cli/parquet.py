"""Frames of answers as a Parquet file, a row group at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

from belieftorch.io.atomic import atomic_path
from belieftorch.io.tables.records import quote, quote_some
from belieftorch.runtime.optional import require

if TYPE_CHECKING:
    import pandas as pd

# The writer keeps a record of every row group, so small ones would make its memory grow.
_GROUP_BYTES = 2**24


def schema_of(frame: "pd.DataFrame") -> Any:
    """The Arrow types of a frame's columns, without what pandas adds for itself."""
    arrow = require("pyarrow", extra="formats", purpose="Writing Parquet")
    return arrow.Schema.from_pandas(frame, preserve_index=False).remove_metadata()


def write_parquet(path: Path, frames: Iterator["pd.DataFrame"], schema: Any = None) -> None:
    """Write the frames atomically, with the types of ``schema``, or else of the first."""
    arrow = require("pyarrow", extra="formats", purpose="Writing Parquet")
    from pyarrow import parquet

    first = next(frames)
    schema = schema or schema_of(first)
    # Probabilities do not repeat, and trying a dictionary on them doubles the time.
    coded = [
        field.name + ".list.element" * arrow.types.is_list(field.type)
        for field in schema
        if not arrow.types.is_floating(field.type)
    ]
    with (
        atomic_path(path) as temporary,
        temporary.open("wb") as stream,
        parquet.ParquetWriter(stream, schema, use_dictionary=coded) as writer,
    ):
        for group in _groups(_table(frame, schema) for frame in chain([first], frames)):
            writer.write_table(arrow.concat_tables(group))


def _groups(tables: Iterable[Any]) -> Iterator[list[Any]]:
    group, size = [], 0
    for table in tables:
        group.append(table)
        if (size := size + table.nbytes) >= _GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _table(frame: "pd.DataFrame", schema: Any) -> Any:
    """The frame with these types. A column may change its width, but not its kind."""
    import pyarrow as pa

    if sorted(frame) != sorted(schema.names):
        own = quote_some(sorted(set(frame).symmetric_difference(schema.names)))
        raise ValueError(f"its kept columns are not those of the other files: see {own}.")
    columns = [pa.array(frame[name]) for name in schema.names]
    for column, field in zip(columns, schema, strict=True):
        if column.null_count < len(column) and _kind(column.type) != _kind(field.type):
            raise ValueError(
                f"the column {quote(field.name)} holds {column.type}, but {field.type} in the "
                "other files. Give it one type in all of them."
            )
    try:
        return pa.table(columns, schema.names).cast(schema)
    except pa.ArrowException as error:
        raise ValueError(f"its kept columns do not fit the other files' types: {error}.") from None


def _kind(arrow_type: Any) -> Any:
    """What the types that differ only in their width or their unit of time have in common."""
    from pyarrow import types

    plain = arrow_type.value_type if types.is_dictionary(arrow_type) else arrow_type
    if types.is_timestamp(plain):
        return "timestamp", plain.tz
    is_text = str(plain) in ("string", "large_string", "string_view")
    return int if types.is_integer(plain) else str if is_text else plain
