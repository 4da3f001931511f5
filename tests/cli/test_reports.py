"""What evaluate and explain print, against the same figures worked out separately."""

import json
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import confusion_matrix, log_loss
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from belieftorch import AttributeFusionClassifier


def test_evaluate_agrees_with_scikit_learn(cli, iris):
    # With as many folds as groups, each group is a fold.
    thirds = np.arange(150) % 3
    iris.assign(third=thirds).to_csv("t.csv", index=False)
    options = "--json --no-calibrate --folds 3 --groups third"
    report = json.loads(cli("evaluate", "t.csv", *options.split()).out)
    X, y = iris.drop(columns="species"), iris["species"]
    folds = PredefinedSplit(thirds)
    model = AttributeFusionClassifier(calibration=None, reliability=1, random_state=0)
    probabilities = cross_val_predict(
        model, X, y, cv=folds, method="predict_proba", params={"groups": thirds}
    )
    predicted = np.array(report["classes"])[probabilities.argmax(1)]
    assert report["accuracy"] == (predicted == y).mean()
    assert report["log_loss"] == pytest.approx(log_loss(y, probabilities))
    assert report["confusion_matrix"] == confusion_matrix(y, predicted).tolist()
    bins = np.ceil(probabilities.max(1) * 15).astype(int)
    gaps = np.bincount(bins, probabilities.max(1) - (predicted == y))
    assert report["calibration_error"] == pytest.approx(np.abs(gaps).sum() / 150)
    assert report["accuracy"] <= report["set_coverage"] <= 1


def test_evaluate_prints_a_confusion_matrix_and_survives_a_class_of_one(cli):
    Path("t.csv").write_text("x,y\n1,2\n1.1,2\n1.2,2\n8,10\n8.1,10\n8.2,10\n9,odd\n")
    lines = [line.split() for line in cli("evaluate", "t.csv", "--model", "beknn").out.splitlines()]
    assert lines[2][:2] == ["accuracy", "85.71%"]
    assert lines[-3:] == [["2", "3", "0", "0"], ["10", "0", "3", "0"], ["odd", "0", "1", "0"]]


def test_evaluate_lists_confusions_when_classes_are_many(cli):
    labels = np.repeat(np.arange(30), 3)
    features = (labels * 10.0 + np.arange(90) % 3)[:, None]
    features[0] = 69
    np.savez("f.npz", features=features, labels=labels)
    out = cli("evaluate", "f.npz", "--no-calibrate").out
    assert ["0", "7", "1"] in [line.split() for line in out.splitlines()]
    assert len(out.splitlines()) < 20


def test_explain_adds_up_to_the_prediction(cli, iris, iris_csv):
    iris_model = "m"
    cli("fit", iris_csv, "--model", "fusion", "--reliability", 1, "-o", iris_model)
    row = cli("predict", iris_model, iris_csv).table.iloc[70]
    report = json.loads(cli("explain", iris_model, iris_csv, "--row", 71, "--json").out)
    assert report["prediction"] == row["prediction"]
    np.testing.assert_allclose(report["probability"], row.iloc[1:4].astype(float), rtol=1e-6)
    assert {s["name"]: s["value"] for s in report["sources"]} == iris.iloc[70, :4].to_dict()
    plausibility = dict(zip(report["classes"], report["plausibility"], strict=True))
    lead = np.log(plausibility[report["prediction"]] / plausibility[report["runner_up"]])
    assert sum(source["margin"] for source in report["sources"]) == pytest.approx(lead)

    text = cli("explain", iris_model, iris_csv, "--row", 71).out
    assert text.splitlines()[-1].split() == ["total", f"{lead:+.3f}"]
    assert "prefers" in text


def test_explain_names_neighbours_by_their_row_in_the_file(cli):
    Path("t.csv").write_text("x,y\n5,\n1,a\n9,b\n")
    cli("fit", "t.csv", "--model", "eknn", "-o", "m")
    report = json.loads(cli("explain", "m", "t.csv", "--row", 3, "--json").out)
    assert [s["value"] for s in report["sources"]][:2] == ["training row 3", "training row 2"]


def test_explain_lists_only_the_neighbours_that_have_a_say(cli):
    Path("t.csv").write_text("x,y\n1,a\n2,a\n4,b\n5,b\n20,c\n21,c\n")
    cli("fit", "t.csv", "--model", "beknn", "-o", "m")
    text = cli("explain", "m", "t.csv", "--row", 1).out
    assert [row for row in range(1, 7) if f"training row {row}" in text] == [2, 3, 4]
    assert "3 others" in text


def test_per_class_sets_cover_a_rare_class(cli):
    labels = (np.arange(400) % 10 == 0).astype(int)
    np.savez("f.npz", features=np.random.default_rng(0).normal(labels)[:, None], labels=labels)
    plain, each = (
        json.loads(
            cli("evaluate", "f.npz", "--json", "--model", "beknn", "--folds", 2, *option).out
        )
        for option in ([], ["--per-class"])
    )
    assert plain["class_coverages"][1] < 0.7
    assert min(each["class_coverages"]) > 0.8


@pytest.mark.parametrize("options", ["", "--model beknn", "--model fusion"])
def test_audit_gives_the_row_in_the_file_of_a_wrong_label(cli, iris, options):
    noisy = iris.copy()
    noisy.loc[[2, 9, 120], "species"] = [None, "virginica", "setosa"]
    noisy.to_csv("t.csv", index=False)
    found = cli("audit", "t.csv", *options.split()).table
    top = sorted(found.iloc[:2, :3].to_numpy().tolist())
    assert top == [[10, "virginica", "setosa"], [121, "setosa", "virginica"]]
    assert found.doubt.is_monotonic_decreasing
    assert len(found) < 10
