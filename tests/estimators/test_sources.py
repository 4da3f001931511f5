"""FusionClassifier, on tables whose groups of columns can fail."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_digits, load_iris
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import belieftorch as bt
from belieftorch import FusionClassifier
from belieftorch.mass import RULES
from tests.estimators import checks

STRIPS = {f"strip {i}": slice(16 * i, 16 * i + 16) for i in range(4)}
FLOWER = {"sepal": [0, 1], "petal": [2, 3]}


@parametrize_with_checks([FusionClassifier({"first": 0, "rest": slice(1, None)})])
def test_common_checks(estimator, check):
    checks.run(check, estimator)


@pytest.fixture(scope="module")
def digits():
    X, y = load_digits(return_X_y=True)
    return FusionClassifier(STRIPS).fit(X[:1000:2], y[:1000:2]), X[:1000], y[:1000]


def test_it_keeps_up_with_the_peers_on_sound_rows_and_leads_on_faulty_ones(digits):
    model, X, y = digits
    rng, query, truth = np.random.default_rng(0), X[1::2], y[1::2]

    def logistic(columns):
        fitted = make_pipeline(StandardScaler(), LogisticRegression()).fit(X[::2, columns], y[::2])
        return lambda rows: fitted.predict_proba(rows[:, columns])

    joined, voters = logistic(slice(None)), [logistic(strip) for strip in STRIPS.values()]
    faulty = np.arange(64) // 16 == np.arange(500)[:, None] % 4
    noise = 5 * X.std(0) * rng.normal(size=query.shape)
    for fault, lead in [(query, -0.01), (query[::-1], 0.02), (query + noise, 0.05), (np.nan, 0.02)]:
        rows = np.where(faulty, fault, query)
        filled = np.where(np.isnan(rows), X.mean(0), rows)
        peers = joined(filled), sum(vote(filled) for vote in voters)
        assert model.score(rows, truth) > max((p.argmax(1) == truth).mean() for p in peers) + lead


def test_the_report_shows_who_said_what_and_who_was_trusted(digits):
    model, X, y = digits
    zero, one = (X[::2][y[::2] == digit][0] for digit in (0, 1))
    rows = np.tile(zero, (4, 1))
    rows[1, 16:32], rows[2, 16:32], rows[3, 16:32] = one[16:32], np.nan, 200
    report = model.report(rows)
    assert report.sources == (*STRIPS, "joint")
    assert report.prediction.tolist() == [0] * 4
    assert report.says[:3, 1].tolist() == [0, 1, -1]
    assert report.reliability[:, 1].round().tolist() == [1, 1, 0, 0]
    assert report.weight[0, -1] > 0.3 > 0.05 > report.weight[1:, -1].max()
    assert report.conflict[1, 1, 2] > 0.8 > 0.3 > report.conflict[0, 1, 2]
    line = report.to_frame().loc[1, "strip 1"]
    assert (line.says, line.disagrees) == (1, True)
    assert line.conflicts_with in STRIPS
    assert report.opponent[0].eq(-1).all()
    found = model.explain(rows)
    torch.testing.assert_close(
        found.total.log_softmax(1), model.predict_mass(rows).log_contour().log_softmax(1)
    )


def test_ignorance_and_novelty_follow_the_data(digits):
    model, X, y = digits

    def width(fitted, rows):
        belief, plausibility = fitted.predict_mass(rows).intervals()
        return (plausibility - belief).amax(1).mean()

    assert width(model, X[1::2]) < 0.1
    assert width(model, X + 10 * X.std(0)) > 0.9
    assert width(model, X[:1] * np.nan) == pytest.approx(1)
    assert width(FusionClassifier(STRIPS).fit(X[:30], y[:30]), X[1::2]) > 2 * width(model, X[1::2])
    assert 0.01 < model.is_novel(X[1::2]).mean() < 0.08
    assert model.is_novel(X + 10 * X.std(0)).all()


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_survives_a_broken_source(rule):
    X, y = load_iris(return_X_y=True)
    model = FusionClassifier(FLOWER, rule=rule).fit(X[::2], y[::2])
    assert model.score(X[1::2], y[1::2]) > 0.88
    assert model.score(X[1::2] * [-9, 9, 1, 1], y[1::2]) > 0.88


def test_sources_may_be_missing_while_fitting():
    X, y = load_iris(return_X_y=True)
    gappy = X.copy()
    gappy[y == 2, :2] = gappy[::5, 2:] = np.nan
    for sepal in ([0, 1], (LogisticRegression(), [0, 1]), (bt.BEKNN(), [0, 1])):
        model = FusionClassifier({"sepal": sepal, "petal": [2, 3]}, calibration=None).fit(gappy, y)
        assert model.score(X, y) > 0.9
        assert model.conformalize(gappy, y, cv=3).predict_set(X)[np.arange(150), y].mean() > 0.85


def flowers():
    X, y = load_iris(return_X_y=True, as_frame=True)
    X.columns = ["sl", "sw", "pl", "pw"]
    return X.assign(bed=np.where(y == 0, "dry", "wet")), y.map("abc".__getitem__)


def test_any_classifier_or_module_is_a_source_and_is_left_unchanged(tmp_path):
    X, y = flowers()
    by_name = make_pipeline(make_column_transformer((OneHotEncoder(), ["bed"])), RidgeClassifier())
    forest = RandomForestClassifier(3)
    sources = {
        "survey": (forest, [2, "pw"]),
        "place": (by_name, "bed"),
        "net": (torch.nn.Linear(2, 5), slice("sl", "sw")),
    }
    options = {"calibration": None, "random_state": 0}
    first, second = (FusionClassifier(sources, **options).fit(X, y) for _ in range(2))
    assert first.score(X, y) > 0.95
    assert first.report(X).says[:50, 1].eq(0).all()
    assert not hasattr(forest, "classes_")
    assert forest.random_state is None
    copy = pickle.loads(pickle.dumps(second))
    np.testing.assert_array_equal(copy.predict_proba(X), first.predict_proba(X))
    with pytest.raises(ValueError, match="'survey': a RandomForestClassifier"):
        bt.save(first, tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "petal", [["pl", "pw"], (bt.BEKNN(), slice(2, 4)), (bt.EKNNClassifier(5), np.array([2, 3]))]
)
def test_it_saves_and_loads(petal, tmp_path):
    X, y = flowers()
    model = FusionClassifier({"rest": ["sl", "bed"], "petal": petal}, calibration=None).fit(X, y)
    bt.save(model.conformalize(X, y, cv=3), tmp_path / "model")
    loaded, query = bt.load(tmp_path / "model"), X.assign(sl=X.sl * 1.3)
    for found, expected in zip(loaded.assess(query), model.assess(query), strict=True):
        np.testing.assert_array_equal(found, expected)
    assert loaded.predict_mass(X).frame == ("a", "b", "c")
    pd.testing.assert_frame_equal(loaded.report(query).to_frame(), model.report(query).to_frame())


@pytest.mark.parametrize("names", [np.array([1, 2, 3]), np.array(["z", "m", "a"], object)])
def test_a_source_and_a_query_speak_of_the_users_labels(names):
    X, codes = load_iris(return_X_y=True)
    source, y = LogisticRegression(class_weight={names[1]: 100}, max_iter=500), names[codes]
    model = FusionClassifier({"all": source}, calibration=None, reliability=1).fit(X, y)
    np.testing.assert_array_equal(model.predict(X), source.fit(X, y).predict(X))
    assert model.predict_mass(X[14:15]).belief([names[0]]) > 0.7


def test_an_absent_source_is_refused_unless_its_columns_are_nan():
    X, y = flowers()
    sources = {"rest": ["sl", "sw", "bed"], "petal": ["pl", "pw"]}
    model = FusionClassifier(sources, calibration=None).fit(X, y)
    for lacking in X[["pw", "pl"]], X.rename(columns={"pl": "p1", "pw": "pv"}):
        with pytest.raises(ValueError, match=r"lacks the columns .* Add a column of NaN"):
            model.predict(lacking)
    empty = X[["pw", "pl"]].reindex(columns=X.columns)
    assert not model.report(empty).reliability[:, 0].any()
    assert model.score(empty, y) > 0.9


def test_text_stays_categorical_beside_a_sources_own_categorical_columns():
    X, y = flowers()
    sources = {"all": (bt.AttributeFusion(1, categorical=[0]), ["sl", "bed"])}
    model = FusionClassifier(sources, calibration=None, reliability=1).fit(X.round(), y)
    assert model.head_.sources["all"].categorical == (0, 1)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_units_do_not_matter(scale):
    X, y = load_iris(return_X_y=True)
    model = FusionClassifier(FLOWER, calibration=None)
    plain, scaled = (clone(model).fit((X * s).astype("f"), y) for s in (1, scale))
    assert (plain.predict(X) == scaled.predict((X * scale).astype("f"))).mean() > 0.97


def test_a_gpu_agrees_with_the_cpu(gpu):
    X, y = flowers()
    sources = {"rest": ["sl", "bed"], "petal": ["pl", "pw"]}
    # `conformalize` below cross-validates on the device.
    model, expected = (
        FusionClassifier(sources, calibration=None, device=d).fit(X, y) for d in (gpu.device, "cpu")
    )
    # The folds follow the rows' hashes, which differ in float32.
    assert np.abs(model.predict_proba(X) - expected.predict_proba(X)).mean() < 0.02
    assert model.conformalize(X, y, cv=2).assess(X).sets.any()
    assert len(model.report(X).to_frame()) == 450
    assert all("sums.py" in line for line in gpu.counts.unordered)


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([["sl"]], "dict from names"),
        ({"a": ["sl", "stem"]}, "'a' is to read 'stem'"),
        ({"a": slice(2, 9)}, "5 feature"),
        ({"a": []}, "'a' is to read"),
        ({"a": (bt.BEKNN(), ["bed"])}, "'bed' holds text"),
        ({"a": (LinearRegression(), ["sl"])}, "regressor"),
    ],
)
def test_refusals(sources, message):
    with pytest.raises(ValueError, match=message):
        FusionClassifier(sources).fit(*flowers())
