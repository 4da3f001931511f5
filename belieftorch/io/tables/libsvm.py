"""libsvm text, whose lines are ``label index:value index:value ...``, through scikit-learn."""

import io
import re
from collections.abc import Iterable, Iterator

from belieftorch.io.tables.cells import STORED
from belieftorch.io.tables.records import Record, Records, check_shape, quote

_LINE = re.compile(r"(?:([^\s:,]++)(?!:))?\s*+(?:qid:\d++\s*+)?((?:\d{1,9}:[-+.\w]++\s*+)*+)")
_CLOCK_TIMES = re.compile(r"(\d\d?:[0-5]\d\s*)*")


def is_libsvm(head: list[str]) -> bool:
    """Whether most of the first lines have this form, with pairs that are not times of day."""
    matches = [_LINE.fullmatch(line) for _, line in _content(head)]
    pairs = [match[2] for match in matches if match]
    return 2 * len(pairs) > len(matches) and not all(map(_CLOCK_TIMES.fullmatch, pairs))


def read_libsvm(lines: Iterable[str], *, skip: int) -> Records:
    """Index i is the column ``feature_i``. The labels, as they were typed, come last."""
    from sklearn.datasets import load_svmlight_file

    labels, pairs = [], io.BytesIO()
    for number, line in _content(lines):
        if not (match := _LINE.fullmatch(line)):
            raise ValueError(
                f"line {skip + number} is not one label and index:value pairs, as the other lines "
                f"of this libsvm file are: {quote(line)}. Correct or remove it."
            )
        labels.append((skip + number, match[1] or ""))
        pairs.write(f"0 {match[2]}\n".encode())
    pairs.seek(0)
    try:
        matrix, _ = load_svmlight_file(pairs, zero_based=True)
    except ValueError as error:
        raise ValueError(f"this libsvm file has a wrong index:value pair ({error}).") from None
    first = int(0 not in matrix.indices)
    check_shape(1, matrix.shape[1] - first)
    names = [f"feature_{index}" for index in range(first, matrix.shape[1])]

    def rows() -> Iterator[Record]:
        for row, (number, label) in enumerate(labels):
            cells = ["0"] * len(names)
            for entry in range(matrix.indptr[row], matrix.indptr[row + 1]):
                cells[matrix.indices[entry] - first] = f"{matrix.data[entry]}{STORED}"
            yield number, [*cells, label]

    return Records(
        rows(),
        f"libsvm, with indices from {first}",
        names=[*names, "label"],
        target="label",
        named=False,
        length=len(labels),
        omits=re.compile(r"feature_\d+"),
    )


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines, without comments and empty ones."""
    stripped = (line.partition("#")[0].strip() for line in lines)
    return ((number, line) for number, line in enumerate(stripped, 1) if line)
