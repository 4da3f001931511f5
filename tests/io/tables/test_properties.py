"""Random tables come back as written, and random damage gives a message."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from belieftorch.io.tables import read_chunks, read_table
from belieftorch.io.tables.columns import Notation
from tests.io.tables.test_table import SAVED

NUMBERS = st.one_of(st.floats(allow_nan=False, allow_infinity=False), st.integers(-99, 99))
LABELS = st.sampled_from(["a", "b c", "01", "1", "-1", "x,y", 'say "hi"', "p;q", "é", "=1+1"])
FRAGMENTS = [*",;\t|\"'\n\r {}%#?\\\0.-", "NA", "1e999", "@data", "sep=", "Total", "é"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table"


@st.composite
def tables(draw):
    width = draw(st.integers(1, 4))
    row = st.lists(st.one_of(NUMBERS, st.none()), min_size=width, max_size=width)
    rows = draw(st.lists(row, max_size=8))
    rows.insert(draw(st.integers(0, len(rows))), [0.5] * width)  # It shows the decimal mark.
    return rows, draw(st.lists(LABELS, min_size=len(rows), max_size=len(rows)))


@given(
    table=tables(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    missing=st.sampled_from(["", "?", "NA"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Results", "# one two three"]),
)
def test_round_trip(path, table, separator, decimal, end, encoding, missing, quoting, title):
    rows, labels = table
    text = io.StringIO(newline="")
    text.write(title + end if title else "")
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerow([*(f"size {i}" for i in range(len(rows[0]))), "kind"])
    for row, label in zip(rows, labels, strict=True):
        cells = [missing if v is None else repr(v).replace(".", decimal) for v in row]
        writer.writerow([*cells, label])
    path.write_bytes(text.getvalue().encode(encoding))

    result = read_table(path)
    assert result.labels.tolist() == labels
    np.testing.assert_array_equal(result.features, np.array(rows, dtype=float))
    (chunk,) = read_chunks(path, result.schema)
    assert chunk.equals(result.features)


@given(
    name=st.sampled_from(sorted(SAVED)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.sampled_from(FRAGMENTS)), max_size=5
    ),
)
def test_damage_gives_a_table_or_a_message(path, name, edits):
    content = SAVED[name].encode() if isinstance(SAVED[name], str) else SAVED[name]
    for place, length, fragment in edits:
        start = int(place * len(content))
        content = content[:start] + fragment.encode() + content[start + length :]
    path.write_bytes(content)
    try:
        result = read_table(path)
        rows = sum(map(len, read_chunks(path, result.schema)))
    except ValueError as error:
        outcome = str(error).startswith(f"{path}: ")
    else:
        outcome = 0 < len(result.labels) == len(result.features) <= rows
    assert outcome


@given(
    cells=st.lists(st.text("0123456789.,-+e_ naN?²１", max_size=6), min_size=1, max_size=3),
    decimal=st.sampled_from([None, ".", ","]),
)
def test_a_cell_does_not_depend_on_its_neighbours(cells, decimal):
    notation = Notation(decimal)
    quick, careful = (notation.numbers(np.array(c, object)) for c in (cells, [*cells, "word"]))
    for ours, theirs in zip(quick, careful, strict=True):
        np.testing.assert_array_equal(ours, theirs[:-1])
