"""A table reads the same however it was saved, or says why it cannot."""

import bz2
import gzip
import io
import lzma
import re
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from belieftorch.io.tables import Dialect, read_chunks, read_table, records, text
from belieftorch.io.tables import workbook as workbooks

HEADER = ["length", "mass", "site", "class"]
ROWS = [
    ["5.1", "3750", "Nørre", "01"],
    ["-0.25", "", "Nørre", "1"],
    ["6.5", "4200", "Süd", "01"],
    ["7.25", "980", "", "café"],
    ["4", "1200", "Süd", "1"],
    ["3.5", "2500", "Nørre", "café"],
]


def lines(rows=(HEADER, *ROWS), separator=",", end="\n", cell=str):
    return "".join(separator.join(map(cell, row)) + end for row in rows)


CLEAN = lines()
BODY = lines(ROWS)


@pytest.fixture
def read(tmp_path):
    def read(content, *, target=None, ignore=(), categorical=(), numeric=(), **dialect):
        path = tmp_path / "table.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        columns = {"ignore": ignore, "categorical": categorical, "numeric": numeric}
        return read_table(path, target=target, dialect=Dialect(**dialect), **columns)

    return read


def assert_clean(result, names=HEADER):
    length, mass, site = (result.features[name] for name in names[:3])
    assert result.features.shape == (6, 3)
    assert length.tolist() == [5.1, -0.25, 6.5, 7.25, 4, 3.5]
    np.testing.assert_array_equal(mass, [3750, np.nan, 4200, 980, 1200, 2500])
    assert site.cat.codes.tolist() == [0, 0, 1, -1, 1, 0]
    assert site.cat.categories.tolist() == ["Nørre", "Süd"]
    assert result.labels.tolist() == ["01", "1", "01", "café", "1", "café"]


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        page = book.create_sheet(f"Page {number}")
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


TYPED = [[float(a), int(b) if b else None, c or None, d] for a, b, c, d in ROWS]
COMMAS = lines(separator=";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "semicolons": lines(separator=";"),
    "tabs": lines(separator="\t"),
    "bars": lines(separator="|"),
    "aligned": lines(separator=" ", cell=lambda cell: (cell or "?").rjust(9)),
    "doubled tab": lines(separator="\t").replace("6.5\t", "6.5\t\t"),
    "decimal commas": COMMAS,
    "quoted decimal commas": lines(cell=lambda cell: f'"{cell.replace(".", ",")}"'),
    "thousands commas": CLEAN.replace("3750", '"3,750"'),
    "thousands points": COMMAS.replace("3750", "3.750"),
    "thousands spaces": COMMAS.replace("3750", "3\u202f750"),
    "minus sign": CLEAN.replace("-", "−"),
    "wide digits": CLEAN.replace("980", "９８０"),
    "crlf": lines(end="\r\n"),
    "cr": lines(end="\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "blank lines": "\n" + lines(end="\n\n  \n"),
    "empty rows": CLEAN.replace("café\n4", "café\n,,,\n4") + ",,,\n" * 3,
    "trailing separator": lines(end=",\n"),
    "trailing separator below the header": lines([HEADER]) + lines(ROWS, end=",\n"),
    "padded": lines(cell=lambda cell: f" {cell}\xa0 "),
    "padded quotes": lines(cell=lambda cell: f' "{cell}" '),
    "title": "Survey of 2024, second part\n\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "details": "Exported,2024-01-05,,\nRows,6,,\n" + CLEAN,
    "group names": "Sizes,,Other,\n" + CLEAN,
    "units": lines([HEADER, ["mm", "g", "", ""], *ROWS]),
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "separator line": "sep=;\n" + COMMAS,
    "totals": CLEAN + "Total,12630,,\n",
    "pandas index": lines([["", *HEADER], *([str(i), *row] for i, row in enumerate(ROWS))]),
    "one accent decomposed": CLEAN[:-6] + unicodedata.normalize("NFD", CLEAN[-6:]),
    **{mark: lines(cell=lambda cell, m=mark: cell or m) for mark in ("?", "NA", "#N/A", "NaN")},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "parquet": pd.DataFrame(TYPED, columns=HEADER, index=[*"abcdef"]).to_parquet(),
    "xlsx": workbook([HEADER, *TYPED]),
    "xlsx with margins": workbook([], [["Survey"], [], *([None, *r] for r in [HEADER, *TYPED])]),
    "xlsx after notes": workbook([["Notes"], ["Made by hand"]], [HEADER, *TYPED]),
    "xlsx of text": workbook([HEADER, *ROWS]),
    "arff": "% note\n@RELATION r\n@attribute length real\n@attribute 'mass' integer [0, 9]\n"
    "@attribute site{Nørre,'Süd'}\n@attribute class {01,1,café}\n@data\n"
    + lines(ROWS, ", ", cell=lambda cell: f"'{cell}'" if cell else "?"),
}


@pytest.mark.parametrize("name", SAVED)
def test_reads_like_the_clean_file(read, name):
    assert_clean(read(SAVED[name]))


@pytest.mark.parametrize(
    "content",
    [BODY, lines(ROWS, ";").replace(".", ","), "Survey\n" + BODY, lines(ROWS, end=",\n")],
)
def test_no_header(read, content):
    result = read(content)
    assert_clean(result, ["column_1", "column_2", "column_3"])
    assert "no header" in result.notes[0]


@pytest.mark.parametrize(
    ("content", "rows", "named"),
    [
        ("x,y\n1,a\n", 1, True),
        ("1,a\n2,b\n", 2, False),
        ("1,rare\n2,b\n3,b\n", 3, False),
        ("0,1,2,a\n3,4,5.5,a\n", 2, False),
        ("0,1,2\n0.5,1.5,1\n2.5,1,0\n", 2, True),
        ("1,2,3,kind\n" + "0.5,1,2,a\n" * 4, 4, True),
        ("400,410,class\n0.5,1.5,a\n2.5,1,b\n", 2, True),
        ("colour,size,kind\nred,big,a\nred,small,b\n", 2, True),
        ("red,big,a\nred,small,b\nblue,big,a\n", 3, False),
        ("?,?,a\n1,2,b\n3,4,a\n", 3, False),
    ],
)
def test_header_or_data(read, content, rows, named):
    result = read(content)
    assert (len(result.labels), result.schema.named) == (rows, named)


def test_every_inference_can_be_overridden(read):
    assert_clean(read(lines(separator="~"), separator="~"))
    assert_clean(read(CLEAN.encode("mac_roman"), encoding="mac_roman"))
    assert_clean(read("a,b,c,d\n1,2,3,4\n" + CLEAN, skip_rows=2))
    assert_clean(read(workbook([["a", "b"], [1, 2]], [HEADER, *TYPED]), sheet="page 2"))
    assert_clean(read(lines(cell=lambda cell: cell or "-999"), missing=("-999",)))
    assert read("7,8\n1,2\n", header=True).schema.columns == ["7", "8"]
    assert len(read("a,b\nc,d\n", header=False).labels) == 2
    assert read("x,y\n1,NA\n2,EU\n", missing=()).labels.tolist() == ["NA", "EU"]
    for mark, value in (",", 1.234), (".", 1234):
        assert read("x;y\n1,234;a\n", decimal=mark).features["x"].item() == value
    result = read(CLEAN, target="SITE", ignore=[1], categorical=["mass", -1])
    assert (result.schema.target, result.schema.attributes) == ("site", ["mass", "class"])
    assert result.schema.categories["mass"] == ["1200", "2500", "3750", "4200"]


def test_says_what_it_inferred_and_left_out(read):
    rows = [[f"n{i}", f"2024-01-0{i % 2 + 1}", "", *row] for i, row in enumerate(ROWS)]
    rows[2][-1], rows[4][-2] = "?", "NØRRE"
    result = read(lines([["name", "day", "spare", *HEADER], *rows], ";").encode("cp1252"))
    assert result.features.index.tolist() == [1, 2, 4, 5, 6]
    assert result.notes == (
        "Format: Windows-1252 text separated by semicolons, header on line 1.",
        "Target: 'class' (the last column; see --target).",
        "Left out 1 row without a label ('?' counts as none; see --missing).",
        "In 'class', '1', '01' look alike but count as different.",
        "Left out 'name': a different text in every row (--categorical keeps a column).",
        "Left out 'day': dates (--categorical keeps a column).",
        "Left out 'spare': no values.",
        "In 'site', 'Nørre', 'NØRRE' look alike but count as different.",
        "Attributes: 2 numeric, 1 categorical ('site').",
    )


def archive():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as file:
        file.writestr("table.csv", CLEAN)
    return buffer.getvalue()


REFUSED = {
    r"row 3 \(line 4\), column 'length': 'tall' is not a number": CLEAN.replace("6.5", "tall"),
    r"row 1 \(line 1\), column 'column_1': 'tall'": BODY.replace("5.1", "tall"),
    r"row 3 \(sheet row 4\), column 'length': '#DIV/0!'": workbook(
        [HEADER, *TYPED[:2], ["#DIV/0!", *TYPED[2][1:]], *TYPED[3:]]
    ),
    "'mass': '9_80' is not a number": CLEAN.replace("980", "9_80"),
    "'mass': '10²' is not a number": CLEAN.replace("980", "10²"),
    "'mass': 'inf' is infinite": CLEAN.replace("980", "inf"),
    "'6,5' does not follow": lines(separator=";").replace("6.5", "6,5"),
    "'1,234' may have a decimal or a thousands mark": "x;y\n1,234;a\n5,678;b\n",
    "'3.750' may have a decimal or a thousands mark": "x;y\n980;a\n3.750;b\n",
    "'0 kg' is a number with a unit": "x,y\n" + "".join(f"{i} kg,a\n" for i in range(9)),
    "line 4 has 5 cells, but the header has 4": CLEAN.replace("6.5", "6,5"),
    "line 7 has 2 cells": CLEAN[: CLEAN.rindex("00,N")],
    "line 2 has 4 cells, but the header has 3": CLEAN.replace("mass,", ""),
    "line 7 opens a quote": CLEAN[:-5] + '"café\n',
    "line 2 opens a quote": CLEAN.replace(",01", ',"01'),
    "the file is empty": "\n",
    "no rows of data": "a,b\n",
    "no column besides the target": "a\n1\n2\n",
    "the target 'b' is empty": "a,b\n1,\n2,\n",
    "neither UTF-8 nor Windows-1252": "x,y\n1,Москва\n".encode("cp1251"),
    "shift_jis": "x,y\n1,猫\n2,いぬ\n3,日本語\n".encode("shift_jis"),
    "throughout": CLEAN.encode() + BODY.encode("cp1252"),
    "web page": "<!DOCTYPE html>\n<html>",
    "JSON": '[{"a": 1, "b": 2}]',
    "not a table": bytes(range(256)),
    "xls or password": b"\xd0\xcf\x11\xe0" + bytes(600),
    "not an xlsx workbook": archive(),
    "workbook is damaged": SAVED["xlsx"][:-200],
    "Parquet file is damaged": SAVED["parquet"][:-200],
    "compressed file is damaged": SAVED["gzip"][:-20],
    "no @data line": "@relation r\n@attribute a real\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refuses_with_the_cause(read, message):
    with pytest.raises(ValueError, match=f"table.dat: .*{message}"):
        read(REFUSED[message])


def test_unknown_column_lists_the_columns(read):
    with pytest.raises(ValueError, match=r"no column 'kind'\. The columns are 'length', 'mass'"):
        read(CLEAN, target="kind")
    with pytest.raises(ValueError, match="from 1 to 4"):
        read(CLEAN, target="0")


@pytest.mark.parametrize(
    ("module", "limit", "content"),
    [
        (text, "MAX_LINE", CLEAN),
        (records, "MAX_COLUMNS", CLEAN),
        (records, "MAX_CELLS", CLEAN),
        (workbooks, "MAX_WORKBOOK_BYTES", SAVED["xlsx"]),
    ],
    ids=["line", "columns", "cells", "workbook"],
)
def test_limits(read, monkeypatch, module, limit, content):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(ValueError, match="limit"):
        read(content)


def test_arff_declarations_decide(read):
    result = read(
        "@relation r\n@attribute c {no,'it\\'s, ok'}\n@attribute grade {1,2}\n@attribute x real\n"
        "@inputs grade, x\n@outputs c\n@data\n'it\\'s, ok',2,<null> % why\n{2 1.5}\n"
        "{0 'it\\'s, ok', 1 2}\n"
    )
    assert result.labels.tolist() == ["it's, ok", "no", "it's, ok"]
    assert result.features["grade"].tolist() == ["2", "1", "2"]
    np.testing.assert_array_equal(result.features["x"], [np.nan, 1.5, 0])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    "labels",
    [["Très élevé", "Été", "Bébé"], ["hyvä", "välttävä", "päivä"], ["Não", "€", "m²"], ["Ö", "Ä"]],
)
def test_labels_full_of_accents(read, encoding, labels):
    content = "".join(f"{i % 9};{label}\n" for i, label in enumerate(labels * 20))
    assert read(content.encode(encoding)).labels.tolist() == labels * 20


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("place", [2**20 - 1, 2**20 + 99])
def test_the_first_accent_may_come_late(read, encoding, place):
    content = f"x,y\n1,a\n{f'{1:999},a{chr(10)}' * 1040}2,".ljust(place) + "é\n"
    assert read(content.encode(encoding)).labels[-1] == "é"


def test_parquet_keeps_its_numbers_and_spells_its_labels(read, tmp_path):
    code = 2**60 + 1
    columns = {
        "x": pa.array([0.1, -999.9, None, 2], pa.float32()),
        "grade": pa.array([0.1, 2, 0.1, None], pa.float32()),
        "y": [code, code + 1, code, None],
    }
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), row_group_size=2)
    result = read(buffer.getvalue(), categorical=["grade"], missing=("-999.9",))
    np.testing.assert_array_equal(result.features["x"], np.float32([0.1, np.nan, np.nan]))
    assert result.features["grade"].tolist() == ["0.1", "2", "0.1"]
    assert result.labels.tolist() == [str(code), str(code + 1), str(code)]
    (chunk,) = read_chunks(tmp_path / "table.dat", result.schema)
    assert chunk["grade"].cat.codes.tolist() == [0, 1, 0, -1]


def test_parquet_s_bytes_lists_and_times_are_no_measurements(read):
    frame = pd.DataFrame({"x": np.arange(12) / 3, "y": [*"ab"] * 6})
    frame = frame.assign(key=[bytes([255, i]) for i in range(12)], tags=[["a"], []] * 6)
    frame.insert(1, "month", pd.period_range("2020-01", periods=3, freq="M").repeat(4))
    table = read(frame.to_parquet(), target="y")
    assert list(table.features) == ["x", "month"]
    assert table.schema.categories == {"month": ["2020-01", "2020-02", "2020-03"]}
    # As bare numbers, they would be a thousand times larger in a file that counts nanoseconds.
    waits = frame.assign(wait=pd.to_timedelta(frame["x"], "s").dt.as_unit("ms"))
    with pytest.raises(ValueError, match="'wait': '0 ms' is a number with a unit"):
        read(waits.to_parquet(), target="y")


def test_parquet_keeps_text_as_text_and_its_index_apart(read):
    columns = {"zip": ["01234", "90210"] * 2, "size": ["1.5", "2", "?", "4"], "y": ["NA", "EU"] * 2}
    frame = pd.DataFrame(columns, index=pd.Index([*"pqpq"], name="batch"))
    result = read(frame.to_parquet())
    assert result.labels.tolist() == columns["y"]
    assert result.schema.attributes == ["zip", "size"]
    assert result.features["zip"].tolist() == columns["zip"]
    np.testing.assert_array_equal(result.features["size"], [1.5, 2, np.nan, 4])
    assert read(frame.to_parquet(), target="batch").labels.tolist() == [*"pqpq"]


def test_na_beside_other_codes_is_not_taken_for_missing(read):
    content = "region,x,y\nNA,1,a\nEU,2,b\nEU,1,NA\nEU,2,a\n?,3,\n"
    assert read(content).schema.categories == {"region": ["EU", "NA"]}
    assert read(content).labels.tolist() == [*"aba"]
    with pytest.raises(ValueError, match="'NA' may be a class or a missing label"):
        read(content, target="region")
    assert read(content, target="region", missing=("NA", "?")).labels.tolist() == ["EU"] * 3


def test_a_merged_cell_counts_in_each_of_its_rows(read):
    rows = [["Title"], ["x", "y"], [0.5, "a"], [1.5], [2.5], [3.5, "b"], [4.5], [5.5]]
    book = openpyxl.load_workbook(io.BytesIO(workbook(rows)))
    for cells in "A1:B1", "B3:B5", "B6:B7":
        book.active.merge_cells(cells)
    book.save(buffer := io.BytesIO())
    assert read(buffer.getvalue()).labels.tolist() == [*"aaabb"]


def test_a_formula_needs_its_saved_value(read):
    rows = [["y", "x"], ["a", 1.5], ["b", "=B2*2"], ["Total", "=SUM(B2:B3)"]]

    def saved(value):
        with (
            zipfile.ZipFile(io.BytesIO(workbook(rows))) as old,
            zipfile.ZipFile(buffer := io.BytesIO(), "w") as new,
        ):
            for name in old.namelist():
                new.writestr(name, re.sub(rb"(?<=\*2</f>)<v( ?/>|></v>)", value, old.read(name)))
        return buffer.getvalue()

    assert read(saved(b"<v>3</v>"), target="y").features["x"].tolist() == [1.5, 3]
    for placeholder in b"", b"<v/>", b"<v>0</v>":
        with pytest.raises(ValueError, match="formula in cell B3 has no saved value"):
            read(saved(placeholder), target="y")


def test_sentences_alone_are_no_attributes(read):
    with pytest.raises(ValueError, match="need a backbone"):
        read("text,y\n" + "".join(f"photo {i}.jpg,{'ab'[i % 2]}\n" for i in range(12)))


def test_a_mark_that_is_a_number_is_matched_by_its_value(read):
    result = read("x;y\n-999;a\n-999,0;b\n1,5;a\n", missing=("-999",))
    np.testing.assert_array_equal(result.features["x"], [np.nan, np.nan, 1.5])


def test_stored_numbers_keep_their_point_beside_decimal_commas(read):
    result = read(workbook([["x", "z", "y"], [1.234, "2,5", "a"], [2.345, "3.200", "b"]]))
    assert result.features.to_numpy().tolist() == [[1.234, 2.5], [2.345, 3200]]


@pytest.mark.parametrize(
    ("raw", "clean", "options"),
    [
        ("HTRU_2.csv", "htru2", {}),
        ("breast-cancer-wisconsin.data", "breast_wisconsin", {"ignore": [1]}),
        ("page-blocks.data", "pageblocks", {}),
        ("seeds_dataset.txt", "seeds", {}),
        ("wine.data", "wine", {"target": 1}),
    ],
)
def test_real_files_equal_their_clean_copies(data_dir, raw, clean, options):
    result = read_table(data_dir / "raw" / raw, **options)
    expected = pd.read_csv(data_dir / "tables" / f"{clean}.csv", dtype={"class": str})
    assert result.labels.tolist() == expected.pop("class").tolist()
    np.testing.assert_allclose(result.features, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "target", "shape", "classes", "missing"),
    [
        ("haberman.dat", None, (306, 3), 2, 0),
        ("iris.data", None, (150, 4), 3, 0),
        ("labor.arff", None, (57, 16), 2, 326),
        ("penguins_raw.csv", "species", (344, 15), 3, 336),
        ("winequality-red.csv", None, (1599, 11), 6, 0),
    ],
)
def test_other_real_files(data_dir, name, target, shape, classes, missing):
    result = read_table(data_dir / "raw" / name, target=target)
    assert (result.features.shape, len(set(result.labels))) == (shape, classes)
    assert result.features.isna().sum().sum() == missing


@pytest.mark.parametrize("between", [2, 1200])
def test_a_short_row_is_no_comment_where_rows_start_with_a_hash(tmp_path, between):
    path = tmp_path / "tags.csv"
    path.write_text("tag,x,y\na,1,p\n#b,2\n" + "a,3,q\n" * between + "#c,4,p\n")
    with pytest.raises(ValueError, match="line 3 "):
        read_table(path)


@pytest.mark.parametrize("columns", ["1-2", "length, 2", "l*h,m*"])
def test_columns_may_be_given_as_a_range_or_a_pattern(read, columns):
    assert list(read(CLEAN, ignore=[columns]).features) == ["site"]
