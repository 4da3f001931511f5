import pickle
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris, load_wine, make_classification
from sklearn.exceptions import NotFittedError
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from belieftorch import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier
from belieftorch.estimators import shell
from tests.estimators import checks
from tests.simulated import simulated

ESTIMATORS = [AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier]
each = pytest.mark.parametrize("kind", ESTIMATORS)


@parametrize_with_checks(
    [AttributeFusionClassifier(), BEKNNClassifier(), EKNNClassifier(calibration=None)]
)
def test_common_checks(estimator, check):
    checks.run(check, estimator)


@pytest.mark.parametrize(
    ("estimator", "parameter"),
    [
        (AttributeFusionClassifier(calibration=None), "max_components"),
        (BEKNNClassifier(), "k_per_class"),
        (EKNNClassifier(calibration=None), "k"),
    ],
)
def test_a_search_over_a_pipeline_pickles(estimator, parameter):
    X, y = load_wine(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(StandardScaler(), estimator).set_output(transform="pandas")
    grid = {f"{pipeline.steps[-1][0]}__{parameter}": np.array([1, 3])}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=3, error_score="raise")
    copy = pickle.loads(pickle.dumps(search.fit(X, y)))
    np.testing.assert_array_equal(copy.predict_proba(X), search.predict_proba(X))
    assert copy.best_estimator_.score(X, y) > 0.95


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_one_neighbour_decides_as_scikit_learn_does(metric):
    X, y = make_classification(300, n_informative=5, n_classes=4, random_state=0)
    expected = KNeighborsClassifier(1, metric=metric).fit(X[:200], y[:200]).predict(X[200:])
    for model in BEKNNClassifier(1, metric=metric), EKNNClassifier(variant="paper", metric=metric):
        np.testing.assert_array_equal(model.fit(X[:200], y[:200]).predict(X[200:]), expected)


@pytest.mark.parametrize("kind", [BEKNNClassifier, EKNNClassifier])
def test_standardize_is_a_scaler_inside_the_model(kind):
    (X, y), kind = load_wine(return_X_y=True), partial(kind, calibration=None, reliability=1)
    expected = make_pipeline(StandardScaler(), kind()).fit(X[::2], y[::2]).predict_proba(X[1::2])
    found = kind(standardize=True).fit(X[::2], y[::2]).predict_proba(X[1::2])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_one_gaussian_decides_as_naive_bayes_does():
    X, y = make_classification(3000, n_informative=5, n_classes=3, random_state=0)
    expected = GaussianNB(priors=np.ones(3) / 3).fit(X, y).predict(X)
    model = AttributeFusionClassifier(n_components=1).fit(X, y)
    assert (model.predict(X) == expected).mean() > 0.998
    assert model.resolved_ == {"n_components": 1}


@pytest.mark.parametrize("options", [{"bpa": "xu"}, {"bpa": "xu", "rule": "murphy"}])
def test_the_comparison_methods_make_every_decision(options):
    X, y = load_iris(return_X_y=True)
    model = AttributeFusionClassifier(1, **options).fit(X, y)
    found = model.calibrate(X, y, cv=3).conformalize(X, y, cv=3).assess(X)
    assert (found.prediction == y).mean() > 0.93
    assert found.sets[np.arange(150), y].mean() > 0.87


@each
def test_chunks_change_nothing(kind, monkeypatch):
    X, y = load_iris(return_X_y=True)
    model = kind().fit(X[::2], y[::2]).conformalize(X[1::2], y[1::2])

    def answers():
        return [model.predict(X), model.predict_proba(X), model.is_novel(X + 0.2), *model.assess(X)]

    expected = answers()
    monkeypatch.setattr(shell, "_LEAST_ROWS", 64)
    monkeypatch.setattr(shell, "chunk_bytes", lambda device: 0)
    for found, whole in zip(answers(), expected, strict=True):
        assert found.dtype == whole.dtype
        np.testing.assert_allclose(found, whole, atol=1e-12)


@each
def test_decisions_speak_in_labels(kind):
    X, codes = load_iris(return_X_y=True, as_frame=True)
    y = np.array(["z", "m", "a"])[codes]
    model = kind().fit(X[::2], y[::2])
    before = log_loss(y[1::2], model.predict_proba(X[1::2]))
    assert log_loss(y[1::2], model.calibrate(X[1::2], y[1::2]).predict_proba(X[1::2])) <= before
    # The held-out rows lack the first class, which must not shift the others.
    model.conformalize(X[1:100:2], y[1:100:2])
    assert model.predict_set(X[1:50:2])[:, 2].mean() > 0.8
    assert set(model.decide(X, [[1, 0, 1]] * 3, criterion="worst")) == {"m"}
    assert model.expected_cost(X, np.ones((3, 5))).shape == (150, 5)
    assert model.is_novel(X + 20).all()
    assert model.ambiguity_score(X)[:50].mean() < model.ambiguity_score(X)[50:].mean()
    np.testing.assert_allclose(model.predict_mass(X).pignistic(), model.predict_proba(X))
    np.testing.assert_array_equal(model.assess(X).prediction, model.predict(X))
    explanation = model.explain(X[:1])
    assert explanation.classes[explanation.prediction[0]] == "z"
    if kind is AttributeFusionClassifier:
        assert explanation.sources == tuple(X.columns)
    with pytest.raises(ValueError, match="'q' was not among"):
        model.calibrate(X[:2], ["a", "q"])
    with pytest.raises(ValueError, match="expected_cost"):
        model.decide(X, np.ones((3, 4)))


@each
def test_every_method_says_when_there_is_no_fit(kind):
    X, y = load_iris(return_X_y=True)
    calls = dict.fromkeys(["predict_mass", "predict_set", "is_novel", "assess", "explain"], (X,))
    for name, arguments in (calls | dict.fromkeys(["calibrate", "decide"], (X, y))).items():
        with pytest.raises(NotFittedError):
            getattr(kind(), name)(*arguments)
    assert not hasattr(kind(), "resolved_")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BEKNNClassifier(0), "k_per_class"),
        (BEKNNClassifier(device="gpu"), "Unknown device"),
        (BEKNNClassifier(tune="False"), "True or False"),
        (BEKNNClassifier(tune=True, metric="cosine"), "metric='cosine'"),
        (EKNNClassifier(tune=True, gamma=np.ones(3)), "gamma="),
        (AttributeFusionClassifier(tune=True, bpa="xu"), "bpa='xu'"),
        (AttributeFusionClassifier(tune=True, n_components=2), "n_components=2"),
        (AttributeFusionClassifier(categorical=[9]), "categorical holds 9"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*load_iris(return_X_y=True))


@each
def test_tuning_copes_with_raw_units_and_says_what_it_chose(kind):
    X, y = load_wine(return_X_y=True, as_frame=True)
    model = kind(tune=True, random_state=0).fit(X[::2], y[::2])
    assert model.score(X[1::2], y[1::2]) > 0.9
    assert ("weights" if kind is AttributeFusionClassifier else "scaling") in model.resolved_
    np.testing.assert_array_equal(model.predict(X), model.predict_proba(X).argmax(1))
    if kind is AttributeFusionClassifier:
        assert model.explain(X[:1]).sources[:13] == tuple(X.columns)


@pytest.mark.parametrize("kind", [AttributeFusionClassifier, BEKNNClassifier])
def test_a_tuned_model_rejects_at_the_stated_rate(kind):
    X, y = make_classification(3000, 6, n_informative=4, n_classes=3, random_state=0)
    X *= 10.0 ** np.arange(6)
    model = kind(tune=True).fit(X[:600], y[:600])
    assert model.is_novel(X[600:], 0.1).mean() == pytest.approx(0.1, abs=0.035)
    assert model.is_novel(X[:20] + 30 * X.std(0)).all()


def test_tuning_can_be_held_to_one_component():
    model = AttributeFusionClassifier(n_components=1, tune=True).fit(*load_iris(return_X_y=True))
    assert model.resolved_["components"] == [1] * 4


@each
def test_fitting_leaves_the_global_generators_alone(kind):
    X, y = load_iris(return_X_y=True)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert cross_val_predict(kind(), X, y, cv=2).shape == (150,)
    kind().fit(X, y).is_novel(X)
    assert torch.equal(before[0], torch.get_rng_state())
    np.testing.assert_array_equal(before[1], np.random.get_state()[1])


@each
def test_a_gpu_agrees_with_the_cpu(kind, gpu):
    # Each simulated device calibrates one kind, by code that they all share.
    calibration = "auto" if kind is ESTIMATORS[gpu.kind == "mps"] else None
    X, y = load_iris(return_X_y=True)
    model, expected = (
        kind(device=device, calibration=calibration)
        .fit(X[::2], y[::2])
        .conformalize(X[1::2], y[1::2])
        for device in (gpu.device, "cpu")
    )
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=5e-3)
    assert (model.assess(X).sets == expected.assess(X).sets).mean() > 0.99
    assert model.predict_mass(X).device.type == gpu.device.type
    assert model.set_params(device="cpu").predict_mass(X).device.type == "cpu"


@pytest.mark.parametrize(
    ("kind", "tune"), [*((k, False) for k in ESTIMATORS), *((k, True) for k in ESTIMATORS[:2])]
)
def test_a_pickle_from_a_gpu_loads_without_one(kind, tune, monkeypatch):
    X, y = load_iris(return_X_y=True)
    with simulated("cuda"):
        calibration = "auto" if kind is EKNNClassifier else None
        model = kind(tune=tune, calibration=calibration, device="cuda").fit(X[::5], y[::5])
        expected, pickled = model.predict_proba(X), pickle.dumps(model)
        assert model.predict_mass(X).device.type == "cuda"
        assert pickle.loads(pickled).predict_mass(X).device.type == "cuda"
    assert b"tests.simulated" not in pickled
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    np.testing.assert_allclose(pickle.loads(pickled).predict_proba(X), expected, atol=1e-4)
