"""A mistake gets one message, a failing status, and costs no file."""

import io
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from belieftorch.cli.terminal import working


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "belieftorch", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--target" in result.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy", "pandas", "sklearn"}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("", "COMMAND"),
        ("fit nowhere.csv -o out", "nowhere.csv: No such file"),
        ("fit iris.csv --target kind -o out", "no column 'kind'"),
        ("fit iris.csv --ignore species,1 -o out", "does not look like classes"),
        ("fit iris.csv --device abacus -o out", "Unknown device"),
        ("fit iris.csv --encoding klingon -o out", "not the name of a text encoding"),
        ("fit iris.csv -o ./iris.csv", "is an input"),
        ("fit iris.csv -o link", "is an input"),
        ("fit iris.csv -o .", "is a folder"),
        ("fit iris.csv -o nowhere/../iris.csv", "is an input"),
        ("fit iris.csv --backbone resnet18 -o out", "reads images"),
        ("fit iris.csv --text species -o out", "--backbone minilm"),
        ("fit iris.csv --backbone minilm --tune -o out", "does not apply to text"),
        ("fit iris.csv --model best -o out", "--tune"),
        ("fit iris.csv --include-weights -o out", "--model best"),
        ("predict model iris.csv --backbone minilm", "do not apply"),
        ("fit iris.csv --source a=stem -o out", "--source a: there is no column 'stem'"),
        ("fit iris.csv --source a=species -o out", "is the target"),
        ("fit iris.csv --source 1-2 -o out", "is not like"),
        ("fit iris.csv --source a=1 --tune -o out", "does not apply"),
        ("fit iris.csv --rule vote -o out", "one of dempster"),
        ("fit gaps.csv --model sources -o out", "Name each source"),
        ("audit iris.csv -o iris.csv", "is an input"),
        ("audit one.csv -o out", "two are needed"),
        ("add model iris.csv", "fit again"),
        ("fit one.csv -o out", "two are needed"),
        ("fit gaps.csv --model beknn -o out", "row 2, column 'x' is missing"),
        ("fit model -o out", "is a saved model"),
        ("evaluate gaps.csv", "every class has a single row"),
        ("evaluate iris.csv --folds 1", "from 2 up"),
        ("predict iris.csv model -o out", "iris.csv"),
        ("predict model iris.csv -o model", "is an input"),
        ("predict model iris.csv -o out.xlsx", "written as CSV"),
        ("predict model iris.csv --coverage 90", "between 0 and 1"),
        ("predict model one.csv -o out", "the model needs 'sepal_l'"),
        ("predict model late.csv -o out", "row 151 (line 152), column 'petal_l': 'long'"),
        ("predict model . -o out", "give -o a folder"),
        ("predict model . -o scored", "overlap"),
        ("predict model iris.csv --keep stem -o out", "no column 'stem'"),
        ("predict model iris.csv --workers 2 --cluster a:1", "not allowed with"),
        ("explain model iris.csv --row 151", "150 rows, so there is no row 151"),
        ("explain model iris.csv --row 0", "from 1 up"),
    ],
)
def test_one_message_and_no_file_changed(cli, iris_csv, iris_model, monkeypatch, args, message):
    monkeypatch.setattr("belieftorch.io.tables.file._BLOCK_CELLS", 200)
    shutil.copy(iris_csv, "iris.csv")
    shutil.copy(iris_model, "model")
    Path("link").symlink_to("iris.csv")
    Path("one.csv").write_text("x,y\n1,a\n2,a\n")
    Path("gaps.csv").write_text("x,y\n1,a\n,b\n")
    Path("late.csv").write_text(iris_csv.read_text() + "5,3,long,1,\n")
    Path("out").write_text("earlier results")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli(*args.split()).error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("terminal", "quiet"), [(True, False), (True, True), (False, False)])
def test_progress_shows_on_a_terminal_only(monkeypatch, terminal, quiet):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with working("Evaluating", unit="folds", total=2, quiet=quiet) as bar:
        bar.update()
    assert ("Evaluating" in stream.getvalue()) == (terminal and not quiet)
