import numpy as np
import pandas as pd
import pytest

from benchmarks.accuracy import calibration, tables


def test_the_ablation_ends_at_what_the_estimator_does():
    train, test = next(tables._folds(tables._load("wine"), 0))
    head = tables.AttributeFusionClassifier(tune=True, calibration=None, reliability=1)
    *_, last = tables.ablation(train, test).values()
    assert last["loss"] == pytest.approx(tables._measure(head, train, test)["loss"], rel=1e-4)


def test_prints_a_row_for_each_table_and_method(capsys, monkeypatch):
    folds = tables._folds
    monkeypatch.setattr(tables, "_folds", lambda *given: [next(folds(*given))])
    tables.main(["--tables", "iris", "--parts", "peers", "neighbors"])
    peers, neighbors = (part.splitlines() for part in capsys.readouterr().out.strip().split("\n\n"))
    name, *accuracies = peers[2].strip("| ").split(" | ")
    assert name == "iris"
    assert min(map(float, accuracies)) > 85
    assert len(neighbors) == 2 + 5


def test_a_missing_table_is_named(capsys):
    with pytest.raises(SystemExit):
        tables.main(["--tables", "nowhere"])
    assert "There is no table 'nowhere'" in capsys.readouterr().err


def test_catboost_takes_categories_with_gaps_and_writes_no_file(tmp_path, monkeypatch):
    pytest.importorskip("catboost")
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame({"sky": ["sun", None] * 10})
    model = calibration.CatBoost().fit(X, np.array(["go", "stay"] * 10))
    assert model.classes_[model.predict_proba(X[:2]).argmax(1)].tolist() == ["go", "stay"]
    assert not any(tmp_path.iterdir())


def test_a_table_without_sure_answers_does_not_dilute_their_errors():
    results = pd.DataFrame({"model": "m", calibration.SURE: [50, 0], calibration.WRONG: [4, 0]})
    assert calibration.summary(results)[calibration.WRONG].item() == 4
