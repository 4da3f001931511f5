"""Kept columns, Parquet, and a folder of tables in one process."""

import csv
import io
import os
import shutil
import signal
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from filelock import FileLock
from PIL import Image
from pyarrow import parquet

import belieftorch
from belieftorch.cli import parts as parts_module
from tests.backbones.tiny import write_colour_model

NAMES = ["setosa", "versicolor", "virginica"]
COMMAND = ["predict", "m", "parts", "--keep", "ticket", "-o", "scored"]


def contents():
    return {path: path.read_bytes() for path in Path("scored").rglob("*.parquet")}


def test_parquet_has_the_estimators_answers_in_types(cli, iris, iris_csv, iris_model, monkeypatch):
    monkeypatch.setattr("belieftorch.cli.queries._CHUNK_CELLS", 120)
    monkeypatch.setattr("belieftorch.cli.parquet._GROUP_BYTES", 4000)
    options = "--coverage", 0.99, "--max-error", 0.1
    assert cli("predict", iris_model, iris_csv, *options, "-o", "out.parquet").status == 0
    expected = belieftorch.load(iris_model).assess(iris, coverage=0.99, max_error=0.1)
    table = parquet.read_table("out.parquet")
    assert table.column_names == list(expected.to_frame())
    assert 1 < parquet.read_metadata("out.parquet").num_row_groups < 4
    found = table.to_pydict()
    assert found["prediction"] == expected.prediction.tolist()
    assert found["set"] == [np.array(NAMES)[row].tolist() for row in expected.sets]
    assert len(set(map(len, found["set"]))) > 1
    assert (found["novel"], found["accepted"]) == ([*expected.novel], [*expected.accepted])
    np.testing.assert_allclose(table.to_pandas().filter(like="p_"), expected.probabilities, 1e-4)


def test_top_classes(cli, iris_csv, iris_model):
    every = cli("predict", iris_model, iris_csv).table
    top = cli("predict", iris_model, iris_csv, "--top", 2).table
    assert list(top)[:6] == ["prediction", "top_1", "p_top_1", "top_2", "p_top_2", "set"]
    for row, own in zip(every.to_dict("records"), top.itertuples(), strict=True):
        ranked = sorted((row[f"p_{name}"] for name in NAMES), reverse=True)
        assert [own.p_top_1, own.p_top_2] == ranked[:2]
        assert [row[f"p_{own.top_1}"], row[f"p_{own.top_2}"]] == ranked[:2]
        assert own.prediction == own.top_1 != own.top_2
    assert list(cli("predict", iris_model, iris_csv, "--top", 9).table)[-4] == "p_top_3"


def test_kept_text_is_unchanged_and_stays_text(cli, iris, iris_model, monkeypatch):
    monkeypatch.setattr("belieftorch.io.tables.file._BLOCK_CELLS", 12)
    ids = ["00123", "=1+1", "NA", "1.50", 'a,"b" ', "", "9007199254740993"]
    iris[:7].assign(id=ids, sepal_l="5.10").to_csv("t.csv", index=False)
    out = cli("predict", iris_model, "t.csv", "--keep", "id,sepal_l").out
    rows = [row[:3] for row in csv.reader(io.StringIO(out))]
    assert rows[0] == ["id", "sepal_l", "prediction"]
    assert rows[1:] == [[text.replace("=", "'="), "5.10", "setosa"] for text in ids]
    cli("predict", iris_model, "t.csv", "--keep", "id", "-o", "out.parquet")
    assert parquet.read_table("out.parquet")["id"].to_pylist() == [text or None for text in ids]


def test_kept_parquet_columns_keep_their_types(cli, iris, iris_model):
    kept = pa.table(
        {
            "long": [2**63 - 1, None, 3],
            "code": ["007", "", None],
            "when": pa.array([0, 1, None], pa.timestamp("ms", "UTC")),
            "price": [Decimal("1.10"), None, Decimal("-3.00")],
            "share": pa.array([0.1, 1.2345678e-9, None], pa.float32()),
            "exact": [0.1234567891234, 2.0, None],
            "kind": pa.array(["a", "b", "a"]).dictionary_encode(),
        }
    )
    parquet.write_table(pa.table(dict(iris[:3]) | {n: kept[n] for n in kept.column_names}), "t")
    cli("predict", iris_model, "t", "--keep", "6-12", "-o", "out.parquet")
    assert parquet.read_table("out.parquet", columns=kept.column_names).equals(kept)
    first, second = cli("predict", iris_model, "t", "--keep", "6-12").out.splitlines()[1:3]
    assert first.startswith("9223372036854775807,007,1970-01-01 00:00:00")
    assert ",1.10,0.1,0.1234567891234,a,setosa," in first
    assert second.startswith(",,1970")


def test_bytes_and_lists_can_be_kept(cli, iris, iris_model):
    ids = [uuid.UUID(int=2**128 - i) for i in (1, 2)]
    kept = {"id": pa.array([one.bytes for one in ids], pa.uuid()), "raw": [b"\xff", None]}
    table = pa.table(dict(iris[:2]) | kept | {"tags": [["a", "b"], []]})
    parquet.write_table(table, "t")
    cli("predict", iris_model, "t", "--keep", "6-8", "-o", "out.parquet")
    assert parquet.read_table("out.parquet").select([0, 1, 2]).equals(table.select([5, 6, 7]))
    found = cli("predict", iris_model, "t", "--keep", "6-8").table.fillna("")
    assert found.iloc[:, :3].to_numpy().tolist() == [
        [str(ids[0]), "0xff", "['a', 'b']"],
        [str(ids[1]), "", "[]"],
    ]


def test_parts_agree_on_one_unit_of_time(cli, iris, iris_model):
    Path("parts").mkdir()
    times = pd.Series(pd.to_datetime(["2020-01-01 10:00:01", "2021-01-01 10:00:02"]))
    for i, unit in enumerate(["us", "ns"]):
        iris[:1].assign(when=times.dt.as_unit(unit)[i:].array[:1]).to_parquet(f"parts/{i}.parquet")
    assert cli("predict", iris_model, "parts", "--keep", "when", "-o", "scored").status == 0
    assert pl.read_parquet("scored")["when"].to_list() == times.tolist()


@pytest.mark.parametrize("name", ["prediction", "p_setosa", "Novel"])
def test_a_kept_name_that_clashes_is_refused(cli, iris, iris_model, name):
    iris.assign(**{name: 1}).to_csv("t.csv", index=False)
    assert f"own column '{name}'" in cli("predict", iris_model, "t.csv", "--keep", name).error


def test_photos_with_kept_columns(cli):
    for i, colour in enumerate(["red", "darkred", "blue", "navy"]):
        Image.new("RGB", (4, 4), colour).save(f"{i}.png")
    Path("t.csv").write_text("photo,y\n0.png,r\n1.png,r\n2.png,b\n3.png,b\n")
    cli("fit", "t.csv", "--backbone", write_colour_model("colour"), "--model", "beknn", "-o", "m")
    Path("new.csv").write_text("id,photo\n01,lost.png\n02,2.png\n03,0.png\n")
    cli("predict", "m", "new.csv", "--keep", "id", "-o", "out.parquet")
    found = parquet.read_table("out.parquet").to_pydict()
    assert list(found)[:3] == ["file", "id", "prediction"]
    assert (found["id"], found["prediction"]) == (["01", "02", "03"], [None, "b", "r"])
    assert [found[name][0] for name in ("p_b", "set", "novel")] == [None, None, True]
    assert "is not one" in cli("predict", "m", ".", "--keep", "id").error


def test_csv_needs_no_pyarrow(cli, iris_csv, iris_model, monkeypatch):
    expected = cli("predict", iris_model, iris_csv, "--keep", "species").out
    for module in "batch", "cli.parquet":
        monkeypatch.setattr(f"belieftorch.{module}.require", pytest.fail)
    assert cli("predict", iris_model, iris_csv, "--keep", "species").out == expected


def test_a_folder_is_one_table(cli, tickets):
    Path("parts/_SUCCESS").touch()
    tickets[:0].to_parquet("parts/none.parquet")
    Path("parts/more").mkdir()
    Path("parts/5.parquet").rename("parts/more/5.parquet")
    result = cli(*COMMAND)
    assert result.status == 0
    assert "0.csv: 25 rows" in result.err
    assert "Wrote 150 rows" in result.err
    expected = belieftorch.load("m").assess(tickets)
    for found in pd.read_parquet("scored"), pl.read_parquet("scored").to_pandas():
        assert found["ticket"].tolist() == tickets["ticket"].tolist()
        assert found["prediction"].tolist() == expected.prediction.tolist()


def test_only_what_is_missing_is_done_again(cli, tickets, monkeypatch):
    write, written = parts_module.write_parquet, []

    def interrupted(path, *rest):
        written.append(path.name)
        if len(written) == 3:
            raise KeyboardInterrupt
        write(path, *rest)

    monkeypatch.setattr(parts_module, "write_parquet", interrupted)
    assert cli(*COMMAND).status == 130
    shutil.copy("scored/1.parquet", "scored/.0123456789ab.2.parquet")  # As SIGKILL leaves it.
    os.utime("parts/1.parquet")
    assert "2 of 6 files are already scored" in cli(*COMMAND, "--device", "cpu").err
    assert written[3:] == ["2.parquet", "3.parquet", "4.parquet", "5.parquet"]
    assert pl.read_parquet("scored/*.parquet")["ticket"].to_list() == tickets["ticket"].tolist()
    assert cli(*COMMAND).status == 0
    assert len(written) == 7


def test_a_terminated_job_removes_what_its_workers_were_writing(cli, tickets, monkeypatch):
    def terminated(path, *_):
        path.with_name(f".0123456789ab.{path.name}").touch()
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(parts_module, "write_parquet", terminated)
    assert cli(*COMMAND).status == 128 + signal.SIGTERM
    assert contents() == {}


def change_in_place():
    path, before = Path("parts/0.csv"), Path("parts/0.csv").stat()
    path.write_text(path.read_text().replace("5.1", "7.1"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def another_model():
    model = belieftorch.load("m")
    belieftorch.save(model, "m", metadata={"note": "fitted again"})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (another_model, [], "another model"),
        (None, ["--coverage", "0.8"], "another --coverage"),
        (None, ["--keep", "species"], "another --keep"),
        (change_in_place, [], "0.csv, which has changed"),
        (lambda: Path("parts/1.parquet").unlink(), [], "1.parquet, which is not there"),
        (lambda: shutil.copy("parts/1.parquet", "scored/1.parquet"), [], "is not a part"),
        (lambda: Path("scored/notes.txt").write_text("mine"), [], "is not a part"),
        (lambda: shutil.copy("scored/1.parquet", "scored/9.parquet"), [], "moved or copied"),
        (lambda: shutil.copy("parts/1.parquet", "parts/0.csv.parquet"), [], "the same part"),
    ],
)
def test_a_folder_is_never_mixed(cli, tickets, change, options, message):
    for name in "345":
        Path(f"parts/{name}.parquet").unlink()
    cli(*COMMAND)
    Path("scored/2.parquet").unlink()
    if change:
        change()
    before = contents()
    assert message in cli(*COMMAND, *options).error
    assert contents() == before


def test_one_command_at_a_time(cli, tickets):
    with FileLock("scored/.lock"):
        assert "another command" in cli(*COMMAND).error


def test_bad_files_are_named_and_the_others_scored(cli, tickets):
    good = {
        name: Path(f"parts/{name}").read_bytes() for name in ("0.csv", "2.parquet", "3.parquet")
    }
    Path("parts/0.csv").write_text("ticket,colour\n1,red\n")
    Path("parts/2.parquet").write_bytes(good["2.parquet"][:-100])
    tickets[75:100].assign(ticket=range(25)).to_parquet("parts/3.parquet")
    result = cli(*COMMAND, "-q")
    assert "3 of 6 files could not be scored: '0.csv', '2.parquet', '3.parquet'" in result.error
    for cause in "the model needs", "damaged or cut off", "'ticket' holds int64":
        assert cause in result.err
    assert len(pd.read_parquet("scored")) == 75
    for name, content in good.items():
        Path(f"parts/{name}").write_bytes(content)
    assert cli(*COMMAND).status == 0
    assert pd.read_parquet("scored")["ticket"].tolist() == tickets["ticket"].tolist()
    assert "no column 'id'" in cli("predict", "m", "parts", "--keep", "id", "-o", "other").error


def test_a_column_that_is_empty_in_one_file_takes_its_type_from_another(cli, tickets):
    Path("parts/0.csv").unlink()
    tickets[:25].assign(ticket=None).to_parquet("parts/0.parquet")
    assert cli(*COMMAND).status == 0
    found = pl.read_parquet("scored")["ticket"].to_list()
    assert found == [None] * 25 + tickets["ticket"][25:].tolist()


def test_a_warning_names_its_files(cli):
    Path("t.csv").write_text("colour,y\n" + "red,a\nblue,b\n" * 3)
    cli("fit", "t.csv", "--model", "fusion", "-o", "m")
    Path("parts").mkdir()
    for name, colour in {"a": "green", "b": "red", "c": "green"}.items():
        Path(f"parts/{name}.csv").write_text(f"ticket,colour\n1,{colour}\n")
    first, second = cli(*COMMAND, "-q").err.splitlines()
    assert first.startswith("Warning: a.csv: In 'colour', 1 value such as 'green'")
    assert second.startswith("Warning: Also 'c.csv': In 'colour'")


def test_without_dask_one_process_does_the_work(cli, tickets, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[cluster]" in cli(*COMMAND, "--workers", 2).err
    assert len(pd.read_parquet("scored")) == 150
