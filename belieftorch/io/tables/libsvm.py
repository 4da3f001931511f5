"""libsvm text, whose lines are ``label index:value index:value ...``, through scikit-learn."""

import io
import re
from collections.abc import Iterable, Iterator

import numpy as np

from belieftorch.io.tables.file import Part, TableFile
from belieftorch.io.tables.records import check_shape, quote

_LINE = re.compile(r"(?:([^\s:,]++)(?!:))?\s*+(?:qid:\d++\s*+)?((?:\d{1,9}:[-+.\w]++\s*+)*+)")
_CLOCK_TIMES = re.compile(r"(\d\d?:[0-5]\d\s*)*")


def is_libsvm(head: list[str]) -> bool:
    """Whether most of the first lines have this form, with pairs that are not times of day."""
    matches = [_LINE.fullmatch(line) for _, line in _content(head)]
    pairs = [match[2] for match in matches if match]
    return 2 * len(pairs) > len(matches) and not all(map(_CLOCK_TIMES.fullmatch, pairs))


def read_libsvm(lines: Iterable[str], *, skip: int) -> TableFile:
    """Index i is the column ``feature_i``. The labels, as they were typed, come last."""
    from sklearn.datasets import load_svmlight_file

    numbers, labels, pairs = [], [], io.BytesIO()
    for number, line in _content(lines):
        if not (match := _LINE.fullmatch(line)):
            raise ValueError(
                f"line {skip + number} is not one label and index:value pairs, as the other lines "
                f"of this libsvm file are: {quote(line)}. Correct or remove it."
            )
        numbers.append(skip + number)
        labels.append(match[1] or "")
        pairs.write(f"0 {match[2]}\n".encode())
    pairs.seek(0)
    try:
        matrix, _ = load_svmlight_file(pairs, zero_based=True)
    except ValueError as error:
        raise ValueError(f"this libsvm file has a wrong index:value pair ({error}).") from None
    first = int(0 not in matrix.indices)
    check_shape(1, matrix.shape[1] - first)
    names = [*(f"feature_{index}" for index in range(first, matrix.shape[1])), "label"]

    def parts(size: int) -> Iterator[Part]:
        for start in range(0, len(labels), size):
            rows = slice(start, start + size)
            yield numbers[rows], [*matrix[rows, first:].toarray().T, np.array(labels[rows], object)]

    return TableFile(
        description=f"libsvm, with indices from {first}",
        target="label",
        omits=re.compile(r"feature_\d+"),
        header=names,
        parts=parts,
        named=False,
        length=len(labels),
    )


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, without comments and empty ones."""
    stripped = (line.partition("#")[0].strip() for line in lines)
    return ((number, line) for number, line in enumerate(stripped, 1) if line)
