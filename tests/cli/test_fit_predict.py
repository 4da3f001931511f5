"""From a file to a model to one row of answers for each row."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import belieftorch
from belieftorch.backbones import embed_images, load_backbone
from belieftorch.io import csv_cell
from belieftorch.runtime import precision
from belieftorch.runtime.compiling import wants_compiling
from tests.backbones.tiny import write_colour_model


def test_output_is_the_saved_estimators_answer(cli, iris, iris_csv, iris_model):
    result = cli("predict", iris_model, iris_csv, "--coverage", 0.98)
    table, names = result.table, ["setosa", "versicolor", "virginica"]
    expected = belieftorch.load(iris_model).assess(iris, coverage=0.98, allow_empty=False)
    columns = [f"p_{name}" for name in names]
    assert list(table) == ["prediction", *columns, "set", "weight_of_conflict", "novel"]
    assert table["prediction"].tolist() == expected.prediction.tolist()
    assert (table["prediction"] == iris["species"]).mean() > 0.94
    np.testing.assert_allclose(table[columns], expected.probabilities, rtol=1e-6)
    np.testing.assert_allclose(table["weight_of_conflict"], expected.weight_of_conflict, rtol=1e-6)
    assert [[n in members for n in names] for members in table["set"]] == expected.sets.tolist()
    assert table["novel"].tolist() == expected.novel.tolist()
    assert "98%" in result.err


def test_columns_match_however_they_are_laid_out(cli, iris, iris_csv, iris_model, monkeypatch):
    expected = cli("predict", iris_model, iris_csv).out
    monkeypatch.setattr("belieftorch.io.tables.file._BLOCK_CELLS", 200)
    attributes = iris.drop(columns="species")
    attributes.iloc[:, ::-1].rename(columns=str.upper).to_csv("a", sep=";", decimal=",")
    attributes.to_csv("b", header=False, index=False)
    iris.to_excel("c.xlsx", index=False)
    iris.to_parquet("d")
    np.save("e.npy", attributes.to_numpy())
    for name in "a", "b", "c.xlsx", "d", "e.npy":
        assert cli("predict", iris_model, name, "-o", "out.csv").status == 0
        assert Path("out.csv").read_text() == expected, name


def test_missing_and_outlandish_rows(cli, iris_model):
    Path("new.csv").write_text("sepal_l,sepal_w,petal_l,petal_w\n,,,\n5,3.4,1.5,0.2\n90,90,90,90\n")
    table = cli("predict", iris_model, "new.csv").table
    np.testing.assert_allclose(table.iloc[0, 1:4].astype(float), 1 / 3, rtol=1e-6)
    assert (table["weight_of_conflict"][0], table["set"][0]) == (
        0,
        "{setosa, versicolor, virginica}",
    )
    assert table["prediction"][1] == "setosa"
    assert table["novel"].tolist() == [False, False, True]


@pytest.mark.parametrize("model", ["fusion", "beknn", "eknn"])
@pytest.mark.parametrize("options", [(), ("--tune",)])
@pytest.mark.parametrize("rows", ["1,01\n9,1\n", "1,a\n1.5,a\n2,a\n20,b\n"])
def test_tiny_tables_fit(cli, model, options, rows):
    Path("t.csv").write_text("x,y\n" + rows)
    assert cli("fit", "t.csv", "--model", model, *options, "-o", "m").status == 0
    labels = [line.split(",")[1] for line in rows.split()]
    assert cli("predict", "m", "t.csv").table["prediction"].tolist() == labels


def test_a_class_of_one_row_spoils_no_other(cli, iris, iris_csv):
    Path("t.csv").write_text(iris_csv.read_text() + "20,20,20,20,giant\n")
    assert "single row: 'giant'" in cli("fit", "t.csv", "-o", "m").err
    table = cli("predict", "m", "t.csv").table
    assert table["prediction"].iloc[-1] == "giant"
    assert table["p_setosa"][:50].min() > 0.8


def test_neighbours_ignore_a_columns_unit(cli, iris, iris_csv):
    iris.assign(sepal_w=iris["sepal_w"] * 1024).to_csv("scaled.csv", index=False)
    tables = []
    for data in iris_csv, "scaled.csv":
        cli("fit", data, "--model", "beknn", "-o", "m")
        tables.append(cli("predict", "m", data).table)
    np.testing.assert_allclose(tables[0]["p_virginica"], tables[1]["p_virginica"], atol=1e-5)


def test_the_model_remembers_the_mark_of_a_missing_value(cli):
    Path("t.csv").write_text("x,y\n1,a\n2,a\n-999,a\n8,b\n9,b\n")
    cli("fit", "t.csv", "--missing=-999", "-o", "m")
    assert cli("predict", "m", "t.csv").table["p_a"][2] == 0.5


def test_labels_stay_text(cli):
    labels = ["=1+1", "-1", "@x", "\x1b[2Jred", 'a,"b"', "+", "é"]
    with Path("t.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("x", "y"), *enumerate(labels * 2)][:8])
    results = [cli("fit", "t.csv", "-o", "m"), cli("explain", "m", "t.csv", "--row", 4)]
    results.append(cli("predict", "m", "t.csv"))
    assert not any("\x1b" in result.out + result.err or result.status for result in results)
    rows = list(csv.reader(io.StringIO(results[-1].out)))
    assert [row[0] for row in rows[1:]] == ["'=1+1", "-1", "'@x", r"\x1b[2Jred", *labels[4:]]
    assert {len(row) for row in rows} == {11}


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("-1.5e-3", "-1.5e-3"),
        ("-1+A1", "'-1+A1"),
        (" =A1", "' =A1"),
        ("\t=A1", r"\t=A1"),
        ("a;=A1", '"a;\'=A1"'),
        ("<=50K", "<=50K"),
    ],
)
def test_cells(text, written):
    assert csv_cell(text) == written


def test_the_default_for_a_table_is_tuned_and_says_what_it_holds(cli, iris_csv):
    assert "--model fusion holds none" in cli("fit", iris_csv, "-o", "m").err
    assert belieftorch.load("m").tune
    for options in ["--model", "fusion"], ["--rule", "murphy"]:
        assert "holds" not in cli("fit", iris_csv, *options, "-o", "m").err
        assert not belieftorch.load("m").tune


def test_feature_files(cli):
    labels = np.repeat([10, 2, -1], 8)
    features = (np.random.default_rng(0).normal(size=(24, 6)) + 9 * labels[:, None]).astype("f4")
    np.savez("train.npz", features=features, labels=labels)
    np.save("new.npy", features[::-1])
    assert "-1" in cli("fit", "train.npz", "-o", "m").error
    assert "beknn" in cli("fit", "train.npz", "--model", "beknn", "-o", "m").out
    table = cli("predict", "m", "new.npy").table
    assert table["prediction"].astype(int).tolist() == labels[::-1].tolist()
    assert list(table)[1:4] == ["p_-1", "p_2", "p_10"]
    np.save("narrow.npy", features[:, :5])
    assert (
        "5 features a row, but the model was fitted on 6" in cli("predict", "m", "narrow.npy").error
    )


def test_images(cli):
    write_colour_model("colour")
    for name, channel in ("blue", 2), ("red", 0):
        Path("photos", name).mkdir(parents=True)
        for i in range(3):
            shade = tuple(200 + 9 * i if c == channel else 0 for c in range(3))
            Image.new("RGB", (4, 4), shade).save(f"photos/{name}/{i}.png")
    Path("photos/blue/1.png").write_bytes(b"\x89PNG cut off")

    assert "--backbone" in cli("fit", "photos", "-o", "m").error
    options = "--backbone", "colour", "--model", "beknn", "--include-examples"
    assert "1.png" in cli("fit", "photos", *options, "-o", "m").err
    table = cli("predict", "m", "photos").table.astype(object).fillna("")
    assert table["file"].tolist() == [f"{c}/{i}.png" for c in ("blue", "red") for i in range(3)]
    assert table["prediction"].tolist() == ["blue", "", "blue", "red", "red", "red"]
    assert "red/2.png" in cli("explain", "m", "photos/red/0.png").out
    assert "is an input" in cli("predict", "m", "photos", "-o", "photos/red/0.png").error

    Image.new("L", (4, 4)).save("photos/red/0_mask.png")
    assert "--pattern" in cli("fit", "photos", "--backbone", "colour", "-o", "m").error
    assert "--pattern" in cli("add", "m", "photos/red", "--label", "red").error
    assert len(cli("predict", "m", "photos", "--pattern", "?.png").table) == 6
    Path("photos/red/0_mask.png").unlink()

    Path("colour").rename("moved")
    assert "nor a folder" in cli("predict", "m", "photos").error
    again = cli("predict", "m", "photos", "--backbone", "moved").table
    assert again.astype(object).fillna("").equals(table)
    write_colour_model("colour", seed=1)
    assert "other weights" in cli("predict", "m", "photos").error


def test_a_model_of_photos_keeps_their_scale_and_its_precision(cli, monkeypatch):
    for name, shade in ("bright", 3200), ("dark", 800):
        Path("photos", name).mkdir(parents=True)
        for i in range(3):
            Image.new("I;16", (8, 8), shade + 50 * i).save(f"photos/{name}/{i}.tif")
    backbone, asked = write_colour_model("colour"), []
    monkeypatch.setattr(precision, "has_native_bfloat16", lambda _: asked.append(True))
    cli("fit", "photos", "--backbone", backbone, "--precision", "float32", "-o", "m")
    assert cli("predict", "m", "photos/dark").table["prediction"].tolist() == ["dark"] * 3
    assert not asked
    cli("predict", "m", "photos/dark", "--precision", "auto")
    assert asked
    write_colour_model("colour", seed=1)
    assert "other weights" in cli("predict", "m", "photos/dark").error


def test_a_model_of_photos_sees_their_edges_unless_it_was_fitted_without(cli):
    backbone = write_colour_model("colour")
    for name in "clean", "stained":
        Path("photos", name).mkdir(parents=True)
        for i in range(3):
            photo = Image.new("RGB", (160, 90), (200 + i, 200, 200))
            photo.paste("blue", (0, 0, 30 * (name == "stained"), 90))
            photo.save(f"photos/{name}/{i}.png")
    Path("new").mkdir()
    photo.save("new/stained.png")
    cli("fit", "photos", "--backbone", backbone, "-o", "m")
    assert cli("predict", "m", "new").table["prediction"].tolist() == ["stained"]

    # As 0.1.0 saved it: a name alone, beside the features of centre crops.
    paths = [*sorted(Path("photos/clean").iterdir()), *[photo.resize((90, 90))] * 3]
    features = embed_images(load_backbone(backbone, crop=True), [*paths, photo]).features
    labels = ["clean"] * 3 + ["stained"] * 3
    old = belieftorch.BEKNNClassifier().fit(features[:6], labels)
    metadata = {"belieftorch.cli": {"version": 1, "backbone": backbone}}
    belieftorch.save(old.conformalize(features[:6], labels, cv=3), "old", metadata=metadata)
    assert cli("predict", "old", "new").table["prediction"].tolist() == ["clean"]
    assert "not resnet18" in cli("predict", "old", "new", "--backbone", "resnet18").error


def test_an_estimator_saved_from_python(cli, iris, iris_csv):
    X, y = iris.drop(columns="species"), iris["species"] == "setosa"
    estimator = belieftorch.BEKNNClassifier(calibration=None).fit(X, y)
    belieftorch.save(estimator, "m")
    assert "conformalize" in cli("predict", "m", iris_csv).error
    belieftorch.save(estimator.conformalize(X, y, cv=3), "m")
    assert cli("predict", "m", iris_csv).table["prediction"].tolist() == y.astype(str).tolist()


@pytest.mark.parametrize("options", [[], ["--compile"]])
def test_the_command_compiles_only_when_asked(cli, monkeypatch, options):
    seen = []
    monkeypatch.setattr("belieftorch.cli.predict.run", lambda _: seen.append(wants_compiling()))
    cli("predict", "m", "t.csv", *options)
    assert seen == [bool(options)]
