"""New rows line up with the training table's columns, one for one."""

import tracemalloc

import pandas as pd
import pytest

from belieftorch.io.tables import Schema, read_chunks

SCHEMA = Schema(
    columns=["class", "petal_length", "id", "site"],
    target="class",
    attributes=["petal_length", "site"],
    categories={"site": ["east", "west"]},
    named=True,
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "new.csv").write_text(content)
        frame = pd.concat(read_chunks(path, SCHEMA))
        assert frame.index.tolist() == list(range(1, len(frame) + 1))
        return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        "petal_length,site\n1.5,west\n2,east\n",
        "SITE;extra;Petal Length;Class\nwest;x;1,5;a\neast;y;2;\n",
        "New rows\nsite,petal.length\nWest,1.5\neast.,2\n",
        "a,1.5,7,west\nb,2,8,east\n",
        "1.5,7,west\n2,8,east\n",
        "1.5,west\n2,east\n",
    ],
)
def test_columns_by_name_or_position(read, content):
    assert read(content) == [[1.5, "west"], [2, "east"]]


@pytest.mark.parametrize("empty", [",", "?,NA"])
@pytest.mark.parametrize("where", range(3))
@pytest.mark.parametrize("header", [["petal_length,site"], []])
def test_a_row_of_missing_values_keeps_its_place(read, empty, where, header):
    rows, expected = ["1,east", "2,east"], [[1, "east"], [2, "east"]]
    rows.insert(where, empty)
    expected.insert(where, [None, None])
    assert read("\n".join([*header, *rows, "", ""])) == expected


def test_only_rows_of_missing_values(read):
    assert read("petal_length,site\n,\n") == [[None, None]]
    assert read("petal_length,site\n,\n,\n") == [[None, None]] * 2


def test_a_first_row_of_known_categories_is_no_header(tmp_path):
    categories = {"column_1": ["blue", "red"], "column_2": ["big", "small"]}
    schema = Schema([*categories, "column_3"], "column_3", [*categories], categories, named=False)
    (path := tmp_path / "new.csv").write_text("red,big\nblue,small\n")
    assert next(read_chunks(path, schema))["column_1"].tolist() == ["red", "blue"]


def test_a_known_category_is_no_row_of_totals(tmp_path):
    schema = Schema(["loss", "x", "y"], "y", ["loss", "x"], {"loss": ["part", "total"]}, named=True)
    (path := tmp_path / "new.csv").write_text("loss,x\npart,1\ntotal,2\n")
    assert next(read_chunks(path, schema))["x"].tolist() == [1, 2]


def test_new_category_is_missing_and_reported(read):
    with pytest.warns(UserWarning, match="1 value such as 'north'"):
        assert read("petal_length,site\n1,north\n") == [[1, None]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("length,site\n1,east\n", "needs 'petal_length', but the columns are 'length', 'site'"),
        ("1,2,3,4,5\n", "5 columns to match by position"),
        ("1,7,east,\n2,8,east,\n", "unclear which columns"),
        ("petal_length,site,site\n1,east,west\n", "2 columns are named 'site'"),
        ("petal_length,Site,SITE\n1,east,west\n", "could be any of"),
        ("petal_length,site\n" + "1,east\n" * 2000 + "x,east\n", r"row 2001 \(line 2002\)"),
    ],
    ids=range(6),
)
def test_mismatch_is_an_error(read, monkeypatch, content, message):
    monkeypatch.setattr("belieftorch.io.tables.file._BLOCK_CELLS", 500)
    with pytest.raises(ValueError, match=message):
        read(content)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("belieftorch.io.tables.file._BLOCK_CELLS", 2000)
    monkeypatch.setattr("belieftorch.io.tables.text.detect_encoding", lambda path: "UTF-8")
    peaks = []
    for rows in 3_000, 12_000:
        (path := tmp_path / "new.csv").write_text("petal_length,site\n" + "1.25,east\n" * rows)
        tracemalloc.start()
        assert sum(map(len, read_chunks(path, SCHEMA))) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
