"""The command's CSV output, and where it goes."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd

from belieftorch.cli.files import check_not_read
from belieftorch.io.atomic import atomic_path
from belieftorch.io.escaping import csv_cell

_NOT_CSV = (".xlsx", ".xls", ".parquet", ".json", ".tsv", ".npz", ".npy", ".gz", ".zip")


def csv_output(args: Namespace, *inputs: str | Path | None) -> Path | None:
    """The path given to ``-o``, once it is checked. None stands for standard output."""
    if args.output in (None, Path("-")):
        return None
    check_not_read(args, *inputs)
    if args.output.suffix.lower() in _NOT_CSV:
        formats = "CSV or Parquet" if args.command == "predict" else "CSV"
        raise ValueError(
            f"the results are written as {formats}, so do not name them {args.output.name}."
        )
    return args.output


@contextmanager
def opened(path: Path | None) -> Iterator[BinaryIO]:
    """A stream to the file, which is replaced only on success, or to standard output."""
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_path(path) as temporary, temporary.open("wb") as stream:
            yield stream


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Rows as the lines of a CSV file. Users' text stays text."""
    return "".join(",".join(map(csv_cell, row)) + "\n" for row in rows)


def write_csv(path: Path | None, frames: Iterator[pd.DataFrame]) -> None:
    """Write frames of answers as one table."""
    with opened(path) as stream:
        for number, frame in enumerate(frames):
            header = "" if number else csv_lines([frame.columns])
            stream.write((header + "".join(_lines(frame))).encode())


def _lines(frame: pd.DataFrame) -> Iterator[str]:
    """The answers' numbers are rounded. Those of the kept columns, which stand first, are not."""
    answers = frame.loc[:, "prediction":]
    numbers = answers.filter(regex="^(p|weight|reliability)_").dropna(axis=1)
    values = dict(zip(numbers.columns, numbers.to_numpy().T.tolist(), strict=True))
    digits = {name: "%.4g" if name.startswith("reliability_") else "%.7g" for name in values}
    template = ",".join(digits.get(name, "%s") for name in frame.columns) + "\n"
    columns = (values.get(name) or _cells(frame[name]) for name in frame.columns)
    return map(template.__mod__, zip(*columns, strict=True))


def _cells(column: pd.Series) -> list[str]:
    """Each value is escaped once, however often it occurs. A null is an empty cell."""
    codes, values = column.factorize()
    # NumPy's float32 prints no more digits than it has.
    cells = values.to_numpy() if values.dtype.kind == "f" else values.tolist()
    return np.array([*map(csv_cell, cells), ""], object)[codes].tolist()
