"""The command and Python give the same answers on a file, whatever types pandas finds in it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import belieftorch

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
    model = belieftorch.AttributeFusionClassifier(1, categorical=[1] * kind.startswith("codes"))
    belieftorch.save(model.fit(X, frame.y).conformalize(X, frame.y, cv=2), "m")
    assert bool(model.categories_) == (kind != "numbers with gaps")
    assert_agree(cli, frame)


def test_a_neighbour_model_takes_flags_as_python_does(cli):
    write(CELLS["capitals"])
    cli("fit", "t.csv", "--model", "beknn", "-o", "m")
    assert_agree(cli, pd.read_csv("t.csv"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [(("None", "Some", "Some"), "keep_default_na"), (("01", "1", "2"), "could be any of")],
)
def test_what_pandas_has_lost_is_pointed_out(cli, cells, message):
    write(cells)
    cli("fit", "t.csv", "--categorical", "c", "-o", "m")
    with pytest.warns(UserWarning, match=message):
        belieftorch.load("m").predict(pd.read_csv("t.csv"))
