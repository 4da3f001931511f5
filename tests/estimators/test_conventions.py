"""Weights, groups, further rows and changed parameters, by scikit-learn's conventions."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.datasets import load_iris, load_wine, make_classification
from sklearn.exceptions import NotFittedError
from sklearn.metrics import recall_score

import belieftorch
from belieftorch import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier

each = pytest.mark.parametrize("kind", [AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier])


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (BEKNNClassifier(), {"k_per_class": 1}),
        (EKNNClassifier(gamma=np.ones(3)), {"gamma": np.full(3, 2.0)}),
        (AttributeFusionClassifier(1), {"rule": "cautious"}),
        (AttributeFusionClassifier(1), {"reliability": 1}),
    ],
)
def test_a_parameter_changed_after_fit_is_refused_until_the_next_fit(model, change, tmp_path):
    X, y = load_iris(return_X_y=True)
    before, expected = model.get_params(), model.fit(X, y).predict_proba(X)
    model.set_params(**change)
    for call in (model.predict, model.is_novel, lambda _: belieftorch.save(model, tmp_path / "m")):
        with pytest.raises(NotFittedError, match=f"(?s){next(iter(change))} is now.*fit again"):
            call(X)
    np.testing.assert_array_equal(model.set_params(**before).predict_proba(X), expected)
    model.set_params(**change).fit(X, y)
    np.testing.assert_array_equal(model.predict_proba(X), clone(model).fit(X, y).predict_proba(X))


def test_a_seed_that_nothing_uses_may_change():
    X, y = load_iris(return_X_y=True)
    assert BEKNNClassifier().fit(X, y).set_params(random_state=3).score(X, y) > 0.9


@each
def test_real_weights_keep_every_row_and_their_unit_does_not_matter(kind):
    X, y = load_iris(return_X_y=True)
    bare, weights = kind(calibration=None, reliability=1), np.tile([1.01, 0.99], 75)
    expected = bare.fit(X, y).predict_proba(X + 0.1)
    for unit in 1, 1e-3:
        found = bare.fit(X, y, unit * weights).predict_proba(X + 0.1)
        np.testing.assert_allclose(found, expected, atol=0.02)
    assert bare.fit(X, y, np.r_[1000.5, np.ones(149)]).score(X[50:], y[50:]) > 0.9


@each
@pytest.mark.parametrize("whole", [False, True])
def test_a_later_cross_validation_remembers_the_groups_and_the_weights(kind, whole, tmp_path):
    X, y = make_classification(300, 4, random_state=0)
    weights, order = np.arange(300) % 3 * (1 if whole else 0.7), np.arange(300)[::-1]
    model = kind().fit(X, np.where(weights > 0, y, 1 - y), weights, groups=np.arange(300) // 5)
    belieftorch.save(model, tmp_path / "m")
    again = belieftorch.load(tmp_path / "m")
    again.conformalize(X[order], np.where(weights > 0, y, 1 - y)[order], cv=5)
    assert len(again.decider_.set_scores) == 200
    assert (again.predict_set(X) == model.predict_set(X)).mean() > 0.95


def test_neighbours_of_a_weighted_fit_are_the_users_rows(tmp_path):
    X, y = load_wine(return_X_y=True)
    belieftorch.save(BEKNNClassifier(1).fit(X, y, np.arange(178) % 3), tmp_path / "m")
    model = belieftorch.load(tmp_path / "m")
    assert model.explain(X[100:101]).index[0, y[100]] == 100
    model = BEKNNClassifier(1).fit(X[:170], y[:170], np.arange(170) < 160)
    assert model.partial_fit(X[170:], y[170:]).explain(X[175:176]).index[0, y[175]] == 175


@each
def test_class_weights_trade_recall_and_are_saved(kind, tmp_path):
    X, y = make_classification(1200, 4, weights=[0.9], class_sep=0.5, flip_y=0, random_state=0)
    plain = kind().fit(X[:600], y[:600])
    belieftorch.save(kind(class_weight={1: 20}).fit(X[:600], y[:600]), tmp_path / "m")
    weighted, query = belieftorch.load(tmp_path / "m"), X[600:]
    predicted = weighted.predict(query)
    assert recall_score(y[600:], predicted) > recall_score(y[600:], plain.predict(query)) + 0.05
    np.testing.assert_array_equal(weighted.predict_proba(query).argmax(1), predicted)
    np.testing.assert_array_equal(weighted.explain(query).total.argmax(1), predicted)
    equal = kind(class_weight={0: 2, 1: 2}).fit(X[:600], y[:600])
    np.testing.assert_allclose(equal.predict_proba(query), plain.predict_proba(query), atol=1e-9)
    with pytest.raises(ValueError, match="names 'x'"):
        kind(class_weight={"x": 2}).fit(X, y)


@pytest.mark.parametrize("model", [BEKNNClassifier(class_weight={1: 3}), EKNNClassifier()])
def test_partial_fit_gives_the_fit_on_all_the_rows(model):
    X, y = load_wine(return_X_y=True)
    with pytest.raises(ValueError, match="classes must be passed"):
        model.partial_fit(X, y)
    model.partial_fit(X[:50], y[:50], classes=[2, 0, 1]).is_novel(X)
    with pytest.raises(ValueError, match="need conformalize"):
        deepcopy(model).conformalize(X[50:59], y[50:59]).partial_fit(X[50:], y[50:]).predict_set(X)
    model.partial_fit(X[50:], y[50:])
    whole, query = clone(model).fit(X, y), X * 1.1
    np.testing.assert_allclose(model.predict_proba(query), whole.predict_proba(query), atol=1e-9)
    np.testing.assert_array_equal(model.is_novel(query), whole.is_novel(query))
    np.testing.assert_array_equal(model.predict_set(query), whole.predict_set(query))
    assert not hasattr(clone(model).set_params(tune=True), "partial_fit")


def test_groups_keep_a_subjects_rows_from_vouching_for_each_other():
    X, y = make_classification(900, 4, random_state=0)
    rows = np.tile(X[:200], (3, 1)) + np.random.default_rng(0).normal(0, 0.01, (600, 4))
    labels, groups = np.tile(y[:200], 3), [f"p{i % 200}" for i in range(600)]
    assert BEKNNClassifier(1).fit(rows, labels, groups=range(600)).is_novel(X[200:]).mean() > 0.5
    grouped = BEKNNClassifier(1).fit(rows, labels, groups=groups)
    assert grouped.is_novel(X[200:]).mean() < 0.1
    assert grouped.partial_fit(X[200:201], y[200:201]).is_novel(X[201:]).mean() < 0.1


@pytest.mark.parametrize("kind", [AttributeFusionClassifier, BEKNNClassifier])
def test_a_tuned_model_credits_the_columns_that_matter(kind):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 4)), columns=list("wxyz"))
    model = kind(tune=True).fit(X[:300], (X.x * X.z > 0)[:300])
    by_source, found = model.explain(X[300:], by="source"), model.explain(X[300:], by="column")
    assert found.sources[:4] == tuple("wxyz")
    torch.testing.assert_close(found.margin.sum(1), by_source.margin.sum(1))
    strength = found.margin[:, :4].mean(0)
    assert strength[[1, 3]].min() > 3 * strength[[0, 2]].max()
    if kind is AttributeFusionClassifier:
        assert model.explain(X[:1]).sources == (*"wxyz", "average row")
        assert list(model.resolved_["weights"])[:4] == list("wxyz")


@pytest.mark.parametrize("head", ["attributes", "categories", "eknn"])
def test_one_pass_gives_the_evidence_and_the_novelty_of_two(head, monkeypatch):
    X, y = map(torch.tensor, load_wine(return_X_y=True))
    if head == "categories":
        X[:, 0], X[::7, 3] = X[:, 0].round(), torch.nan
    options = {"categorical": [0], "num_classes": 5} if head == "categories" else {}
    model = belieftorch.AttributeFusion(n_components=2, **options)
    model = belieftorch.EKNN() if head == "eknn" else model
    model.fit(X[::2], y[::2])
    monkeypatch.setattr("belieftorch.heads.attribute_fusion.chunk_bytes", lambda _: 1)
    mass, novelty = model.evidence_with_novelty(X)
    torch.testing.assert_close(mass.pignistic(), model.evidence(X).pignistic())
    torch.testing.assert_close(novelty, model.novelty_score(X))
