"""Where the command's CSV output goes, and how it spells a set of classes."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from belieftorch.cli.files import check_not_read
from belieftorch.io.atomic import atomic_path

_NOT_CSV = (".xlsx", ".xls", ".parquet", ".json", ".tsv", ".npz", ".npy", ".gz", ".zip")


def csv_output(args: Namespace, *inputs: Path) -> Path | None:
    """The path given to ``-o``, once it is checked. None stands for standard output."""
    if args.output in (None, Path("-")):
        return None
    check_not_read(args, *inputs)
    if args.output.suffix.lower() in _NOT_CSV:
        raise ValueError(f"the results are written as CSV, so do not name them {args.output.name}.")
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
