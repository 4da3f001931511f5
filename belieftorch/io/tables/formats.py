"""Opening a table, whose format is told from its content."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from belieftorch.io.tables import arff, binary, delimited, libsvm, matrices, text, workbook
from belieftorch.io.tables.cells import infer_decimal
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.file import TableFile
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.layout import lay_out, take_sample
from belieftorch.io.tables.records import Dialect, check_shape, count, quote
from belieftorch.io.tables.sentences import read_sentence_lines

_FOREIGN = {
    r"<(!doctype|html|\?xml|table)": "a web page or XML",
    r'\[\s*[\[{]|\{\s*"': "JSON",
    r"version https://git-lfs": "a Git LFS pointer",
    r"%PDF-": "a PDF document",
}


@contextmanager
def open_table(
    path: Path, dialect: Dialect, hints: TableHints, notify: Callable[[str], None]
) -> Iterator[TableFile]:
    """Open a table, and say how it is read. A ValueError raised inside is given the file's name."""
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or device"
        raise ValueError(f"{path} is {kind}, and a table must be a file.")
    try:
        with ExitStack() as stack:
            file = _read(path, dialect, hints, stack)
            if dialect.sheet and file.unit != "sheet row":
                notify("--sheet does not apply: this is not a workbook.")
            if file.rows is not None:
                file = lay_out(file, dialect, hints, notify)
            check_shape(1, len(file.header))
            shown = dialect.decimal or infer_decimal(file.sample)
            # A format that declares its columns has its own way to write numbers.
            decimal = shown or (hints.decimal if file.inferred else None)
            mark = f", decimal commas{'' if shown else ' as in training'}" * (decimal == ",")
            notify(f"Format: {file.description}{mark}.")
            if file.skipped:
                notify(
                    f"Skipped {count(len(file.skipped), file.unit or 'row')} above the data, "
                    f"starting with {quote(file.skipped[0])} (see --skip-rows)."
                )
            missing = file.notation.missing if dialect.missing is None else dialect.missing
            notation = Notation(decimal, missing, hints.booleans, file.notation.typed)
            yield replace(file, notation=notation)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path, dialect: Dialect, hints: TableHints, stack: ExitStack) -> TableFile:
    with path.open("rb") as file:
        magic = file.read(20)
    skip = dialect.skip_rows or 0
    if magic.startswith(b"PAR1\x15"):
        return binary.read_parquet(path, stack)
    if magic.startswith(b"PK\x03\x04"):
        if matrices.holds_views(path):
            return matrices.read_views(path)
        return workbook.read_workbook(path, stack, sheet=dialect.sheet, skip=skip)
    if re.match(rb"MATLAB \d\.\d MAT-file", magic):
        return matrices.read_matlab(path)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an xls or password-protected workbook. Save it as xlsx or CSV.")
    encoding = dialect.encoding or text.detect_encoding(path)
    rest = islice(stack.enter_context(closing(text.read_lines(path, encoding))), skip, None)
    head = take_sample(rest, len, 2**22)
    if hints.lines and (found := read_sentence_lines(path, head, rest, dialect, hints.names)):
        return replace(found, description=f"{encoding} {found.description}")
    if arff.is_arff(head):
        return arff.read_arff(chain(head, rest), encoding=encoding)
    if dialect.separator is None and libsvm.is_libsvm(head):
        return libsvm.read_libsvm(chain(head, rest), skip=skip)
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, "".join(head[:5]).lstrip(), re.IGNORECASE):
            raise ValueError(f"this is {what}, not a table. Save the data as CSV.")
    return delimited.read_delimited(
        head, rest, separator=dialect.separator, skip=skip, encoding=encoding, prose=hints.prose
    )
