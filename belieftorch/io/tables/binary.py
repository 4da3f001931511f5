"""Parquet, through pyarrow, and the errors of any library that reads a binary format."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.file import Part, TableFile
from belieftorch.runtime.optional import require


@contextmanager
def reading(what: str) -> Iterator[None]:
    """A damaged file makes these readers raise errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the {what} is damaged or cut off ({error}).") from None


def guarded(items: Iterator[Any], what: str) -> Iterator[Any]:
    """The items, each fetched under `reading`."""
    while True:
        with reading(what):
            item = next(items, None)
        if item is None:
            return
        yield item


class ArrowCells(Sequence[np.ndarray]):
    """An Arrow ``batch``'s columns as cells. Text is slow to convert, so only those asked for."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return self.batch.num_columns

    def __getitem__(self, position: Any) -> Any:
        """Numbers as they are stored, and any other values as text."""
        from pyarrow import types

        column = self.batch.column(position)
        kind = column.type
        # With NaN for its gaps, a column of integers would lose the last digits of long codes.
        if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
            return column.to_numpy(zero_copy_only=False)
        with reading("Parquet file"):
            if not self.is_plain(position):
                values = column.to_pandas() if "pandas." in str(kind) else column.to_pylist()
                return np.array([*map(_spelled, values)], object)
            coded = column.cast("string").dictionary_encode()
        texts = coded.dictionary.to_pylist()
        if types.is_boolean(kind):  # As in the CSV files of pandas.
            texts = [text.title() for text in texts]
        elif types.is_duration(kind):  # Each file has its own unit, so a bare number would mislead.
            texts = [f"{text} {kind.unit}" for text in texts]
        return np.array([*texts, ""], object)[coded.indices.fill_null(-1).to_numpy()]

    def is_plain(self, position: int) -> bool:
        """Whether Arrow can write the column as text. It cannot for bytes, UUIDs and lists."""
        kind = self.batch.column(position).type
        return not (kind.num_fields or "binary" in str(kind) or str(kind).startswith("extension"))


def read_parquet(path: Path, stack: ExitStack) -> TableFile:
    """The file's columns. Lists and pandas' index are marked as unused, or hidden if unnamed."""
    parquet = require("pyarrow.parquet", extra="formats", purpose="Reading Parquet")
    from pyarrow import types

    stream = stack.enter_context(path.open("rb"))
    with reading("Parquet file"):
        # With pre_buffer, all that has been read stays in memory.
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        fields = [f for f in file.schema_arrow if not f.name.startswith("__index_level_")]
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if not (names := [field.name for field in fields]):
        raise ValueError("the file is empty.")

    def parts(size: int) -> Iterator[Part]:
        batches = (batch for batch in file.iter_batches(size, columns=names) if len(batch))
        return guarded(((range(len(b)), ArrowCells(b)) for b in batches), "Parquet file")

    # Numbers that are stored as text may show a decimal mark.
    texts = [i for i, field in enumerate(fields[:200]) if "string" in str(field.type)]
    return TableFile(
        description="Parquet",
        is_text={i: True for i, field in enumerate(fields) if types.is_dictionary(field.type)},
        unused={i for i, f in enumerate(fields) if f.name in index or types.is_nested(f.type)},
        notation=Notation(typed=True),
        unit=None,
        header=list(map(trim, names)),
        parts=parts,
        sample=(cell for _, cells in islice(parts(1000), 1) for i in texts for cell in cells[i]),
        length=file.metadata.num_rows,
    )


def _spelled(value: object) -> str:
    """Bytes are text if they are UTF-8, which some programs do not declare, and else in hex."""
    if isinstance(value, bytes):
        with suppress(UnicodeDecodeError):
            return value.decode()
        return f"0x{value.hex()}"
    return "" if value is None or value != value else str(value)
