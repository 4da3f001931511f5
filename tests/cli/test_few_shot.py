"""Photos, sentences and feature files: the best model, adding to a model, and its examples."""

import json
import os
import re
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import belieftorch
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Model
from tests.backbones.tiny import write_text_model

COLOURS = {"blue": (0, 0, 190), "green": (0, 190, 0), "red": (190, 0, 0)}
TEXTS = pd.DataFrame(
    {
        "intent": ["card"] * 3 + ["rate"] * 3,
        "asked": ["my card is lost", "lost card", "my card", "the rate", "rate today", "what rate"],
    }
)


@pytest.fixture(scope="module")
def text_backbone(tmp_path_factory):
    pytest.importorskip("transformers")
    return write_text_model(tmp_path_factory.mktemp("bert"))


@pytest.fixture
def photos(cli):
    """Two classes in photos/, a third in green/, and a random backbone in tiny/."""
    hf = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = hf.ResNetConfig(embedding_size=8, hidden_sizes=[16], depths=[1])
    hf.ResNetModel(config).save_pretrained("tiny")
    hf.ViTImageProcessor(size=16).save_pretrained("tiny")
    noise = np.random.default_rng(0)
    for name, colour in COLOURS.items():
        (folder := Path(name if name == "green" else f"photos/{name}")).mkdir(parents=True)
        for i in range(3):
            pixels = colour + noise.integers(40, size=3) + noise.integers(20, size=(16, 16, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{i}.png")


def test_sentences(cli, text_backbone):
    TEXTS.to_csv("train.csv", index=False)
    options = "--backbone", text_backbone, "--include-examples"
    assert "best" in cli("fit", "train.csv", *options, "-o", "m").out
    Path("new.txt").write_text("my card, lost\n\n" + "rate " * 40 + "\n")
    result = cli("predict", "m", "new.txt")
    assert "text in row 2 is empty" in result.err
    assert result.table.prediction.isna().tolist() == [False, True, False]
    expected = belieftorch.load("m").predict_proba(["my card, lost"])
    np.testing.assert_allclose(result.table[["p_card", "p_rate"]][:1], expected, rtol=1e-4)

    lines = cli("explain", "m", "train.csv", "--row", 5).out.splitlines()
    assert lines[0] == "Row 5: rate today"
    first = lines.index("The most similar examples of rate") + 2
    assert lines[first].split() == ["1.000", "rate", "today"]

    ranked = cli("audit", "train.csv", "--backbone", text_backbone, "--threshold", 0).table
    assert ranked.sort_values("row").text.tolist() == TEXTS.asked.tolist()

    Path("more.csv").write_text("asked,intent,note\nwhat is today,date,a long remark on this\n")
    assert "New classes: 'date'" in cli("add", "m", "more.csv").out
    assert belieftorch.load("m").examples_ == [*TEXTS.asked, "what is today"]
    assert "reads text" in cli("explain", "m", ".").error


@pytest.mark.parametrize("name", ["best", "beknn"])
def test_photos(cli, photos, name):
    cli("fit", "photos", "--backbone", "tiny", "--model", name, "--include-examples", "-o", "m")
    assert "--label" in cli("add", "m", "green").error
    assert "New classes: 'green'" in cli("add", "m", "green", "--label", "green").out
    assert cli("predict", "m", "green").table.prediction.tolist() == ["green"] * 3
    report = json.loads(cli("explain", "m", "green/1.png", "--json").out)
    assert report["examples"][0]["name"] == "green/1.png"
    assert {example["class"] for example in report["examples"]} == {"green"}
    assert {example["class"] for example in report["counterexamples"]} == {report["runner_up"]}
    assert "Added 0 examples" in cli("add", "m", "photos", "-o", "twice").out
    assert "Relabelled 1 example" in cli("add", "twice", "green/0.png", "--label", "red").out
    assert "without 4 examples" in cli("remove", "twice", "--class", "red").out
    assert "without 1 example" in cli("remove", "twice", "--example", "green/1.png").out
    left = Model.load(Path("twice"), "cpu").examples()
    assert left.labels.tolist() == ["blue", "blue", "blue", "green"]
    assert left.sources[-1] == "green/2.png"
    assert "is an input" in cli("add", "m", "photos", "-o", "photos/red/0.png").error
    assert "is an input" in cli("predict", "m", "green", "-o", "tiny/model.safetensors").error


@pytest.mark.parametrize("name", ["best", "beknn"])
def test_a_model_names_no_file_or_folder_unless_asked(cli, photos, name, tmp_path):
    backbones = ",".join([str(tmp_path / "tiny")] * (2 if name == "best" else 1))
    cli("fit", tmp_path / "photos", "--backbone", backbones, "--model", name, "-o", "out/m")
    cli("add", "out/m", "green", "--label", "green")
    assert not re.search(rb"\.png|" + tmp_path.name.encode(), Path("out/m").read_bytes())
    report = json.loads(cli("explain", "out/m", "green/1.png", "--json").out)
    assert report["examples"][0]["name"] == "training row 8"


def test_each_of_a_model_s_backbones_is_an_input(tmp_path):
    (weights := tmp_path / "model.safetensors").touch()
    args = Namespace(output=weights, data=Path("photos"), backbone=None)
    with pytest.raises(ValueError, match="is an input"):
        check_not_read(args, f"resnet18,{tmp_path}")


@pytest.mark.parametrize("options", ["--model best", "--model eknn", "--no-calibrate", "--tune"])
def test_adding_features_equals_fitting_on_all(cli, options):
    labels = np.repeat([10, 2, 7], 10)
    features = (np.random.default_rng(0).normal(size=(30, 6)) + labels[:, None]).astype("f4")
    for name, part in ("old", slice(15)), ("new", slice(15, None)), ("all", slice(None)):
        np.savez(f"{name}.npz", features=features[part], labels=labels[part])
    cli("fit", "all.npz", "-o", "whole", *options.split())
    cli("fit", "old.npz", "-o", "m", *options.split())
    assert cli("add", "m", "new.npz").status == 0
    found, expected = (cli("predict", name, "all.npz").table for name in ("m", "whole"))
    pd.testing.assert_frame_equal(found, expected)


def test_adding_rows_of_a_table_equals_fitting_on_all(cli, iris, iris_csv):
    iris[:90].to_csv("old.csv", index=False)
    iris.iloc[90:, ::-1].to_csv("new.csv", index=False)
    cli("fit", iris_csv, "--model", "beknn", "-o", "whole")
    cli("fit", "old.csv", "--model", "beknn", "-o", "m")
    cli("add", "m", "new.csv")
    found, expected = (cli("predict", name, iris_csv).table for name in ("m", "whole"))
    pd.testing.assert_frame_equal(found, expected)


def test_add_does_not_replace_a_model_that_changed_meanwhile(cli, monkeypatch):
    np.savez("f.npz", features=np.eye(4), labels=[0, 0, 1, 1])
    cli("fit", "f.npz", "-o", "m")
    before, save = Path("m").read_bytes(), Model.save
    monkeypatch.setattr(Model, "save", lambda *args: (save(*args), os.utime("m", (0, 0))))
    assert "changed by another program" in cli("add", "m", "f.npz").error
    assert Path("m").read_bytes() == before


def test_the_audit_names_a_photo_in_the_wrong_folder(cli, photos):
    Path("green").rename("photos/green")
    for i in range(3, 6):
        for name in COLOURS:
            image = Image.open(f"photos/{name}/{i - 3}.png")
            image.point(lambda value, i=i: value + i).rotate(90).save(f"photos/{name}/{i}.png")
    Path("photos/red/0.png").rename("photos/blue/stray.png")
    found = cli("audit", "photos", "--backbone", "tiny").table
    assert found.iloc[:, :3].to_numpy().tolist() == [["blue/stray.png", "blue", "red"]]


def test_evaluating_the_best_model(cli, photos):
    options = ["--backbone", "tiny", "--model", "best", "--folds", "2", "--json"]
    report = json.loads(cli("evaluate", "photos", *options).out)
    assert (report["model"], report["confusion_matrix"]) == ("best", [[3, 0], [0, 3]])


def test_every_command_runs_on_a_gpu(cli, mps):
    labels = np.arange(6) % 2
    features = np.random.default_rng(0).normal(size=(6, 4)) + 9 * np.eye(4)[labels]
    np.savez("f.npz", features=features.astype("f4"), labels=labels)
    device = "--device", mps.device
    assert cli("fit", "f.npz", "-o", "m", *device).status == 0
    assert cli("add", "m", "f.npz", *device).status == 0
    assert cli("predict", "m", "f.npz", *device).table.prediction.tolist() == [*map(str, labels)]
    assert json.loads(cli("explain", "m", "f.npz", "--json", *device).out)["prediction"] == 0
    assert cli("audit", "f.npz", "--model", "beknn", *device).table.empty


@pytest.mark.parametrize("model", ["best", "beknn"])
def test_a_table_of_paths_stands_for_a_folder(cli, photos, model):
    rows = [(c, f"../photos/{c}/{i}.png", "x") for c in ("blue", "red") for i in range(3)]
    table = pd.DataFrame(rows, columns=["colour", "shot", "note"])
    Path("lists").mkdir()
    table.to_csv("lists/all.csv", index=False)
    options = "--backbone", "tiny", "--model", model
    cli("fit", "photos", *options, "-o", "folder.model")
    options = "lists/all.csv", "--target", "colour", *options
    assert "Images: 'shot'" in cli("fit", *options, "-o", "m").err
    expected, found = cli("predict", "folder.model", "photos"), cli("predict", "m", "lists/all.csv")
    pd.testing.assert_frame_equal(found.table.iloc[:, 1:], expected.table.iloc[:, 1:])
    assert found.table.file.tolist() == table.shot.tolist()
    assert cli("explain", "m", "lists/all.csv", "--row", 4).out.startswith("Row 4, ../photos/red/0")
    assert "is an input" in cli("predict", "m", "lists/all.csv", "-o", "photos/red/0.png").error
    if model == "beknn":
        assert json.loads(cli("evaluate", *options, "--folds", 2, "--json").out)["accuracy"] == 1
        assert set(cli("audit", *options, "--threshold", 0).table.file) == set(table.shot)

    Path("more.csv").write_text("colour,shot,note\ngreen,green\\0.png,x\ngreen,green/1.png,x\n")
    assert "New classes: 'green'" in cli("add", "m", "more.csv").out
    Path("new.txt").write_text("green/2.png\nlost one.png\nphotos/red/1.png\n")
    assert cli("predict", "m", "new.txt").table.prediction.fillna("").tolist() == [
        "green",
        "",
        "red",
    ]


def test_the_column_of_images_is_not_guessed(cli):
    Path("t.csv").write_text("photo,mask,y\na.jpg,a.png,p\nb.jpg,b.png,q\n")
    assert "Choose with --images" in cli("fit", "t.csv", "--backbone", "resnet18", "-o", "m").error
