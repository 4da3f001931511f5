"""Labels that are sets, mass functions, or wrong."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.datasets import load_iris

import belieftorch as bt
from belieftorch.heads import labels as review

X, CODES = load_iris(return_X_y=True)
NAMES = np.array(["z", "m", "a"])
each = pytest.mark.parametrize(
    "model",
    [
        bt.AttributeFusionClassifier(1),
        bt.BEKNNClassifier(),
        bt.EKNNClassifier(calibration=None),
        bt.FusionClassifier({"sepal": [0, 1], "petal": [2, 3]}, calibration=None),
    ],
    ids=type,
)


@each
def test_sets_and_mass_functions_are_labels(model):
    exact, rng = np.eye(3, dtype=bool)[CODES], np.random.default_rng(0)
    mask = exact | np.eye(3, dtype=bool)[rng.integers(3, size=150)]
    model = clone(model).fit(X, pd.DataFrame(mask, columns=NAMES))
    assert model.classes_.tolist() == ["a", "m", "z"]
    assert model.score(X, NAMES[CODES]) > 0.9
    model.conformalize(X, pd.DataFrame(mask, columns=NAMES), cv=3)
    assert len(model.decider_.set_scores) == (mask.sum(1) == 1).sum()
    soft = bt.SingletonMass(0.8 * torch.tensor(exact)).with_frame(NAMES)
    assert model.fit(X, soft, np.arange(150) % 3).score(X, NAMES[CODES]) > 0.9
    with pytest.raises(ValueError, match="class is known"):
        model.calibrate(X, soft, cv=3)
    expected = clone(model).fit(X, CODES).predict_proba(X)
    np.testing.assert_allclose(model.fit(X, exact).predict_proba(X), expected)
    with pytest.raises(ValueError, match="row 50 allows no class"):
        model.fit(X, exact & [True, False, True])


def test_the_columns_of_a_frame_of_probabilities_are_the_classes():
    table = pd.DataFrame(0.1 + 0.7 * np.eye(3)[CODES], columns=NAMES)
    for y in (table, bt.SingletonMass.from_probabilities(table)):
        assert bt.BEKNNClassifier().fit(X, y).score(X, NAMES[CODES]) > 0.9
    with pytest.raises(ValueError, match="do not sum to 1"):
        bt.BEKNNClassifier().fit(X, 2 * table)


@each
def test_an_audit_names_the_users_rows_and_labels(model):
    y = NAMES[CODES]
    y[[7, 30]], y[120] = "a", "z"
    model = clone(model).set_params(calibration=None)
    doubting = clone(model).set_params(trust_labels=False).fit(X, y, 1 + np.arange(150) % 2)
    for found in (doubting.audit(), clone(model).fit(X, y).audit(X, y)):
        worst = sorted(zip(*(part[:3].tolist() for part in found[:3]), strict=True))
        assert worst == [(7, "a", "z"), (30, "a", "z"), (120, "z", "a")]
    assert doubting.predict(X[[7, 30, 120]]).tolist() == ["z", "z", "a"]


@pytest.mark.parametrize(
    "model",
    [
        bt.AttributeFusionClassifier(1, trust_labels=False),
        bt.BEKNNClassifier(trust_labels=False),
        bt.EKNNClassifier(trust_labels=False),
        bt.FusionClassifier({"a": [0, 1], "b": [2, 3]}, trust_labels=False),
        bt.FewShotClassifier(None, head=bt.BestHead(trust_labels=False)),
    ],
    ids=type,
)
def test_mislabelled_patients_are_found_and_no_fold_reviews_them_again(model, monkeypatch):
    judges, judge = [], review.Judge
    monkeypatch.setattr(review, "Judge", lambda *args: judges.append(args) or judge(*args))
    rng, patient = np.random.default_rng(0), np.arange(240) // 4
    truth, wrong = patient % 3, patient < 4
    rows = 5 * np.eye(4)[truth] + rng.normal(size=(60, 4))[patient]
    rows += 0.01 * rng.normal(size=rows.shape)
    model = clone(model).fit(rows, (truth + wrong) % 3, groups=patient)
    reviews = [args for args in judges if not args[0].for_audit]
    assert len(reviews) == 1 + isinstance(model, bt.BEKNNClassifier)  # one for each scaling
    assert sorted(model.audit().rows) == list(range(16))
    assert model.score(rows[wrong], truth[wrong]) == 1
