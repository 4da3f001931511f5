"""A model reads later files as it read its own, in this release and in later ones."""

from pathlib import Path

import pandas as pd
import pytest

import belieftorch
from belieftorch.cli import main

#: Written by ``belieftorch fit`` from `TRAINING` with ``--missing x``. Never write it again.
FROZEN = Path(__file__).with_name("format1.model")
TRAINING = "mass;size;colour;kind\n" + "".join(
    f"1,{i}5;{i % 4},5;{'red' if i % 5 else 'blue'};light\n"
    f"1.0{i}5;{i % 3},5;{'blue' if i % 5 else 'red'};heavy\n"
    for i in range(10)
)


@pytest.fixture(scope="module", params=["fresh", "frozen"])
def model(request, tmp_path_factory):
    if request.param == "frozen":
        return FROZEN
    (data := tmp_path_factory.mktemp("later") / "train.csv").write_text(TRAINING)
    assert main(["fit", str(data), "--missing", "x", "-q", "-o", f"{data}.model"]) == 0
    return f"{data}.model"


@pytest.mark.parametrize(
    ("rows", "kinds"),
    [
        ("1.005;2;red\n", ["heavy"]),
        ("1.005;2.5;red\n", ["light"]),
        ("x;x;blue\n1,5;2;red\n", ["heavy", "light"]),
    ],
)
def test_the_training_notation_holds_unless_the_file_shows_another(cli, model, rows, kinds):
    Path("new.csv").write_text("mass;size;colour\n" + rows)
    assert cli("predict", model, "new.csv").table.prediction.tolist() == kinds


@pytest.mark.parametrize("header", ["sepal_l,sepal_w,petal_l,petal_w\n", ""])
@pytest.mark.parametrize("row", ["-,-,-,-", "none,none,none,none", "x,x,x,x", "-,,,"])
def test_a_first_row_of_missing_values_is_answered(cli, iris_model, header, row):
    Path("new.csv").write_text(f"{header}{row}\n" + "5.1,3.5,1.4,0.2\n" * 3)
    options = ["--missing", "x"] * ("x" in row)
    assert len(cli("predict", iris_model, "new.csv", *options).table) == 4


def test_an_unfitted_estimator_is_refused(cli, iris_csv):
    belieftorch.save(belieftorch.BEKNNClassifier(), "m")
    assert "not fitted" in cli("predict", "m", iris_csv).error


def test_a_neighbour_model_reads_its_boolean_column(cli):
    X = pd.DataFrame({"a": [i / 100 for i in range(20)], "flag": [True, False] * 10})
    y = ["on", "off"] * 10
    belieftorch.save(belieftorch.BEKNNClassifier().fit(X, y).conformalize(X, y, cv=2), "m")
    X.to_csv("new.csv", index=False)
    assert cli("predict", "m", "new.csv").table.prediction.tolist() == y


def test_folders_of_splits_are_not_classes(cli):
    for split in "train", "test":
        Path("photos", split, "cat").mkdir(parents=True)
        Path("photos", split, "cat", "1.png").touch()
    error = cli("fit", "photos", "--backbone", "resnet18", "-o", "m").error
    assert str(Path("photos", "train")) in error


@pytest.mark.parametrize("mark", ["-999", "x"])
def test_python_takes_the_commands_marks_as_missing(mark, cli):
    rows = [f"{i % 2 * 5 + i / 50},{i % 2 * 3 + i % 7 / 9},{'ab'[i % 2]}" for i in range(30)]
    Path("train.csv").write_text("\n".join(["u,v,kind", f"{mark},0.2,a", *rows]))
    assert cli("fit", "train.csv", f"--missing={mark}", "-o", "m").status == 0
    model, marked = belieftorch.load("m"), pd.read_csv("train.csv")[["u", "v"]]
    blank = pd.read_csv("train.csv", na_values=[mark])[["u", "v"]]
    assert (model.predict_proba(marked) == model.predict_proba(blank)).all()
