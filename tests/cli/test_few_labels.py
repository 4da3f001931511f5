"""The loop of the command: names, suggest, label, add, ship."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import belieftorch
from tests.backbones.tiny import write_images, write_text_model, write_two_towers

INBOX = [
    "my card is lost",
    "=lost card",
    "what is\nthe rate",
    "rate today",
    "rate today",
    "",
    "pin",
]


def test_sentences_from_names_to_a_graph(cli):
    pytest.importorskip("transformers")
    pd.DataFrame({"id": range(7), "text": INBOX}).to_csv("inbox.csv", index=False)
    options = "--classes", "card,rate", "--classes", "other=what is my pin", "--include-examples"
    backbone = "--backbone", write_text_model("bert")
    cli("fit", *options, *backbone, "--unlabelled", "inbox.csv", "-o", "m")
    found = cli("predict", "m", "inbox.csv").table
    assert [*found] == ["prediction", "p_card", "p_other", "p_rate", "weight_of_conflict"]
    assert "needs examples" in cli("predict", "m", "inbox.csv", "--max-error", 0.1).error
    assert "class names" in cli("explain", "m", "inbox.csv").out
    pd.DataFrame({"text": INBOX[::3], "label": ["card", "rate", "other"]}).to_csv(
        "new.csv", index=False
    )
    scoring = "evaluate", "new.csv", "--saved", "m"
    assert "asked for" not in cli(*scoring).out
    assert json.loads(cli(*scoring, "--json").out)["set_coverage"] is None
    assert "needs examples" in cli(*scoring, "--max-error", 0.1).error

    cli("suggest", "m", "inbox.csv", "-o", "next.csv")
    table = pd.read_csv("next.csv", dtype=str).sort_values("row")
    assert table.text.tolist() == [INBOX[0], "'=lost card", "what is the rate", "rate today", "pin"]
    table.assign(label=["card", "card", "rate", "card", None]).to_csv("next.csv", index=False)
    assert "Add them first" in cli("suggest", "m", "inbox.csv", "-o", "next.csv").error
    assert "Added 4 examples" in cli("add", "m", "next.csv").out
    table.assign(label=[None, "card", None, "rate", None]).to_csv("next.csv", index=False)
    assert "Relabelled 1 example" in cli("add", "m", "next.csv").out
    assert cli("suggest", "m", "inbox.csv").table.row.tolist() == [7]
    assert "novel" in cli("predict", "m", "inbox.csv").table

    assert "no class 'spam'" in cli("remove", "m", "--class", "spam").error
    cli("remove", "m", "--class", "other", "--example", "=lost card")
    model = belieftorch.load("m")
    assert model.labels_.tolist() == ["card", "rate", "rate"]
    assert model.classes_.tolist() == ["card", "rate"]
    assert "is an input" in cli("export", "m", "-o", "m").error


def test_a_folder_of_tickets(cli):
    pytest.importorskip("transformers")
    inbox = pd.DataFrame({"id": ["01", "02", "03"], "body": ["my  card", "rate today", "lost pin"]})
    Path("days").mkdir()
    for name, rows in ("a", inbox[:1]), ("b", inbox[:0]), ("c", inbox[1:]):
        rows.to_csv(f"days/{name}.csv", index=False)
    names = "--classes", "my_card,rate,pin", "--backbone", write_text_model("bert")
    assert "--text" in cli("fit", *names, "--unlabelled", "days", "-o", "m").error
    cli("fit", *names, "--unlabelled", "days", "--text", "body", "-o", "m")
    assert "elsewhere" in cli("suggest", "m", "days", "-o", "days/next.csv").error
    cli("suggest", "m", "days", "--keep", "id", "-o", "next.csv")
    table = pd.read_csv("next.csv", dtype=str).sort_values("id", ignore_index=True)
    assert [*table] == ["table", "row", "id", "body", "label"]
    assert (table.table + table.row).tolist() == ["a.csv1", "c.csv1", "c.csv2"]
    assert table[["id", "body"]].equals(inbox)

    assert "Fill in the labels" in cli("add", "m", "next.csv").error
    table.assign(label=["My card", "rate", None]).to_csv("next.csv", index=False)
    assert "'My card' looks like 'my_card'" in cli("add", "m", "next.csv").error
    table.assign(label=["my_card", "rate", None]).to_csv("next.csv", index=False)
    assert "No example yet of 'pin'." in cli("add", "m", "next.csv").out
    words = ["my", "card", "is", "lost", "what", "the", "rate", "of", "today", "pin"]
    why = belieftorch.load("m").explain([f"{a} {b}" for a in words for b in words])
    assert why.sources[2] == "class names"
    assert (why.evidence[:, 2].argmax(-1) != why.prediction).any()
    assert not why.disagrees[:, 2:].any()

    inbox[["id"]].assign(status="what is the rate").to_csv("days/d.csv", index=False)
    assert "no column 'body'" in cli("predict", "m", "days/d.csv").error
    assert "a folder" in cli("predict", "m", "days", "-o", "all.parquet").error


def test_drift_takes_a_folder_as_one_batch(cli, tickets):
    tickets.assign(site=np.arange(150) % 50).to_csv("all.csv", index=False)
    Path("sites").mkdir()
    for name, rows in pd.read_csv("all.csv").groupby("species"):
        rows.to_csv(f"sites/{name}.csv", index=False)
    found = [cli("drift", "m", data, "--groups", "site").out for data in ("sites", "all.csv")]
    assert found[0] == found[1]
    assert "150 rows" in found[0]


@pytest.mark.parametrize("kind", ["few-shot", "neighbours"])
def test_thresholds_from_held_out_rows_are_not_replaced_in_silence(cli, kind):
    y = np.arange(60) % 2
    X = (np.random.default_rng(0).normal(size=(60, 4)) + y[:, None]).astype("f4")
    few_shot = belieftorch.FewShotClassifier(None, head=belieftorch.Prototype())
    model = few_shot if kind == "few-shot" else belieftorch.BEKNNClassifier(standardize=False)
    belieftorch.save(model.fit(X[:20], y[:20]).conformalize(X[30:], y[30:]), "m")
    np.save("more.npy", X[20:22])
    assert "conformalize again" in cli("add", "m", "more.npy", "--label", 0).error
    model = belieftorch.load("m")
    add = model.add if kind == "few-shot" else model.partial_fit
    for row in 20, 21:
        assert add(X[[row]], y[[row]]).predict_proba(X).shape == (60, 2)
        with pytest.raises(ValueError, match="need conformalize"):
            model.assess(X)
    belieftorch.save(model, "m")
    assert "call conformalize" in cli("predict", "m", "more.npy").error
    assert len(model.conformalize(X[30:], y[30:]).decider_.set_scores) == 30
    model.fit(X[:20], y[:20])
    assert add(X[20:24], y[20:24]).predict_set(X).any(1).all()


def test_the_exported_graph_keeps_the_unlabelled_rows(cli):
    onnxruntime = pytest.importorskip("onnxruntime")
    labels = np.arange(60) % 2
    features = (np.random.default_rng(0).normal(size=(60, 4)) + labels[:, None]).astype("f4")
    model = belieftorch.FewShotClassifier(None, head=belieftorch.Prototype())
    belieftorch.save(model.fit(features[:20], labels[:20]), "m")
    np.save("more.npy", features[20:])
    cli("add", "m", "--unlabelled", "more.npy")
    assert cli("export", "m", "-o", "m.onnx").status == 0
    (found,) = onnxruntime.InferenceSession("m.onnx").run(["probabilities"], {"features": features})
    np.testing.assert_allclose(found, belieftorch.load("m").predict_proba(features), atol=1e-4)
    assert not np.allclose(found, model.predict_proba(features), atol=0.01)


def test_suggested_photos_are_found_from_the_table_s_folder(cli):
    pytest.importorskip("transformers")
    write_images(Path("pile"), ["a.png", "b.png", "deep/c.png"])
    cli("fit", "--classes", "red,blue", "--backbone", write_two_towers("towers"), "-o", "m")
    cli("suggest", "m", "pile", "-n", 2, "-o", "lists/next.csv")
    table = pd.read_csv("lists/next.csv")
    table.assign(label=["red", "blue"]).to_csv("lists/next.csv", index=False)
    assert "Added 2 examples" in cli("add", "m", "lists/next.csv").out
    (last,) = cli("suggest", "m", "pile").table.file
    assert f"../{last}" not in table.file.tolist()
    report = json.loads(cli("explain", "m", last, "--json").out)
    assert "class names" in [source["name"] for source in report["sources"]]
