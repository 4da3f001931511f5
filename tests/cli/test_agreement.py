"""The command and Python give the same answers on a file, whatever types pandas finds in it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import belieftorch
from belieftorch.backbones import FewShotClassifier

CELLS = {
    "capitals": ("TRUE", "FALSE", "TRUE"),
    "flags with gaps": ("true", "false", ""),
    "codes": ("01", "02", "03"),
    "codes with gaps": ("1.0", "2.50", "NA"),
    "padded": (" red", " blue ", " ?"),
    "dates": ("2024-01-01", "2024-01-02", "2024-01-03"),
    "numbers with gaps": ("1.5", "9.5", "?"),
}


def write(cells):
    rows = (f"{i % 7 / 10},{cells[2 if i % 5 == 0 else i % 2]},{'ab'[i % 2]}\n" for i in range(19))
    Path("t.csv").write_text("x, c,y\n" + "".join(rows))


def assert_agree(cli, frame):
    answers = cli("predict", "m", "t.csv").table
    assert (answers.prediction == frame.y).mean() > 0.75
    found = belieftorch.load("m").predict_proba(frame)
    np.testing.assert_allclose(found, answers[["p_a", "p_b"]], atol=1e-6)


@pytest.mark.parametrize("kind", CELLS)
def test_a_model_from_the_command(cli, kind):
    write(CELLS[kind])
    cli("fit", "t.csv", "-o", "m", *["--categorical", "c"] * (kind != "numbers with gaps"))
    assert_agree(cli, pd.read_csv("t.csv", parse_dates=[1] if kind == "dates" else None))
    assert_agree(cli, pd.read_csv("t.csv", dtype=str))
    assert_agree(cli, pd.read_csv("t.csv", dtype_backend="pyarrow"))


@pytest.mark.parametrize("kind", CELLS)
def test_a_model_from_python(cli, kind):
    write(CELLS[kind])
    frame = pd.read_csv("t.csv")
    X = frame.drop(columns="y")
    model = belieftorch.AttributeFusionClassifier(
        1, categorical=[1] * kind.startswith(("codes", "dates"))
    )
    belieftorch.save(model.fit(X, frame.y).conformalize(X, frame.y, cv=2), "m")
    assert bool(model.categories_) == (kind != "numbers with gaps")
    assert_agree(cli, frame)


def test_a_neighbour_model_takes_flags_as_python_does(cli):
    write(CELLS["capitals"])
    cli("fit", "t.csv", "--model", "beknn", "-o", "m")
    assert_agree(cli, pd.read_csv("t.csv"))


def test_what_pandas_has_lost_is_pointed_out(cli):
    write(("None", "Some", "Some"))
    cli("fit", "t.csv", "--model", "fusion", "-o", "m")
    with pytest.warns(UserWarning, match="keep_default_na"):
        belieftorch.load("m").predict(pd.read_csv("t.csv"))
    write(("01", "1", "2"))
    cli("fit", "t.csv", "--model", "fusion", "--categorical", "c", "-o", "m")
    with pytest.raises(ValueError, match="could be any of"):
        belieftorch.load("m").predict(pd.read_csv("t.csv"))


@pytest.mark.parametrize("few_shot", [False, True])
def test_the_command_passes_over_an_identifier_that_python_left_out(cli, few_shot):
    frame = pd.DataFrame({"x": np.arange(20) % 2 + np.arange(20) / 50, "y": [*"ab"] * 10})
    frame = frame.assign(z=1.1 - frame.x, name=[f"n{i}" for i in range(20)])
    frame.to_csv("t.csv", index=False)
    model = (
        FewShotClassifier(None, head=belieftorch.BEKNN())
        if few_shot
        else belieftorch.BEKNNClassifier()
    )
    belieftorch.save(model.fit(frame[["name", "z", "x"]], frame.y), "m")
    assert_agree(cli, frame)
    assert cli("add", "m", "t.csv", "--target", "y").status == 0
    assert_agree(cli, frame)


def test_a_column_that_was_asked_for_stays(cli):
    Path("t.csv").write_text(
        "id,x,y\n" + "".join(f"{i},0.{i % 3},{'ab'[i > 9]}\n" for i in range(20))
    )
    cli("fit", "t.csv", "--model", "beknn", "--numeric", "id", "-o", "m")
    Path("new.csv").write_text("id,x,y\n20,0.1,b\n")
    assert cli("add", "m", "new.csv").status == 0
    assert cli("predict", "m", "t.csv").table.prediction.tolist() == [*"a" * 10, *"b" * 10]
    assert belieftorch.load("m").left_out_ == {}
