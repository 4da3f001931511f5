"""With no option set, every front door keeps its stated rates through every kind of mess."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_wine

import belieftorch as bt
from belieftorch.cli import main
from belieftorch.decision import Assessment
from belieftorch.decision.extremes import without_wild_rows
from belieftorch.support import as_support

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WIDTH, SUBJECTS = 6, 150


class Command:
    """`belieftorch fit` and `predict`, in the current folder."""

    def fit(self, X, y, **groups):
        pd.DataFrame(X).add_prefix("x").assign(y=y, **groups).to_csv("train.csv", index=False)
        options = ["--target", "y", *["--groups", "groups"] * len(groups)]
        assert main(["fit", "train.csv", *options, "-o", "model", "--quiet"]) == 0
        return self

    def assess(self, X):
        pd.DataFrame(X).add_prefix("x").to_csv("new.csv", index=False)
        with contextlib.redirect_stderr(io.StringIO()):
            assert main(["predict", "model", "new.csv", "-o", "out.csv", "--quiet"]) == 0
        found = pd.read_csv("out.csv")
        sets = np.stack([found["set"].str.contains(label) for label in "012"], 1)
        probabilities = found.filter(regex="^p_").to_numpy()
        return Assessment(found["prediction"], probabilities, sets, None, found["novel"])


DOORS = {
    "attributes": bt.AttributeFusionClassifier,
    "beknn": bt.BEKNNClassifier,
    "eknn": bt.EKNNClassifier,
    "sources": bt.FusionClassifier,
    "few-shot": lambda: bt.FewShotClassifier(None),
    "command": Command,
}


def draw(rng, count, shares=(1 / 3, 1 / 3, 1 / 3)):
    """Classes that overlap, in columns that repeat each other and have a large unit."""
    y = rng.choice(3, count, p=shares)
    X = rng.normal(size=(count, 3)) + 1.5 * np.eye(3)[y]
    return 20 * (np.tile(X, 2) + 0.4 * rng.normal(size=(count, WIDTH))), y


def copied(rng, times, spread):
    X, y = draw(rng, SUBJECTS)
    rows = np.arange(SUBJECTS).repeat(times)
    return X[rows] + spread * rng.normal(size=(len(rows), WIDTH)), y[rows], rows


def add(model, X, y, **options):
    return getattr(model, "add", getattr(model, "partial_fit", None))(X, y, **options)


def groups(model, rng):
    X, y, subjects = copied(rng, 4, 3)
    return model.fit(X, y, groups=[f"subject {number}" for number in subjects])


def remembered_groups(model, rng):
    X, y, subjects = copied(rng, 4, 3)
    return model.fit(X, y, groups=subjects).conformalize(X, y, cv=5)


def near_copies(model, rng):
    return model.fit(*copied(rng, 3, 0.3)[:2])


def uneven_weights(model, rng):
    X, y = draw(rng, 600)
    weights = rng.uniform(0.5, 2, 600) * np.resize([1, 1, 1e-3, 1, 1, 0], 600)
    return model.fit(X, np.where(weights > 0.01, y, 0), sample_weight=weights)


def a_rare_class(model, rng):
    return model.fit(*draw(rng, 800, RARE))


def a_wild_row(model, rng):
    X, y = draw(rng, 400)
    X[7], X[20:32, 1] = -9999e3, 1e6
    return model.fit(X, y)


def added_rows(model, rng):
    X, y, subjects = copied(rng, 4, 3)
    first = np.arange(len(y)) % 4 < 2
    model.fit(X[first], y[first], groups=subjects[first])
    add(model, X[~first], y[~first], groups=subjects[~first])
    return add(model, *draw(rng, 1))


def saving_and_loading(model, rng):
    bt.save(near_copies(model, rng), "saved")
    return bt.load("saved")


RARE = (0.57, 0.4, 0.03)
# Each mess, and the doors that have no way to be given it.
MESSES = {
    groups: set(),
    remembered_groups: {"command"},
    near_copies: set(),
    uneven_weights: {"few-shot", "command"},
    a_rare_class: set(),
    a_wild_row: set(),
    added_rows: {"attributes", "sources", "command"},
    saving_and_loading: {"command"},
}


@pytest.mark.parametrize(
    ("mess", "door"),
    [(m, door) for m, closed in MESSES.items() for door in DOORS if door not in closed],
)
def test_the_stated_rates_hold(mess, door, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X, y = draw(rng, 2000, *[RARE] * (mess is a_rare_class))
    found = mess(DOORS[door](), rng).assess(X)
    right, sure = found.prediction == y, found.probabilities.max(1)
    # The margins are about 2.5 times the standard error of 150 independent held-out rows.
    assert 0.85 < found.sets[np.arange(len(y)), y].mean() < 0.97
    assert found.sets.any(1).all()
    assert 0.01 < found.novel.mean() < 0.1
    assert right.mean() > 0.58
    assert abs(sure.mean() - right.mean()) < 0.08
    assert (~right & (sure > 0.99)).sum() <= 1 + 0.02 * (sure > 0.99).sum()
    np.testing.assert_allclose(found.probabilities.mean(0), np.bincount(y) / len(y), rtol=0.45)


TABLES = [bt.AttributeFusionClassifier, bt.BEKNNClassifier, bt.EKNNClassifier, bt.FusionClassifier]


@pytest.mark.parametrize("kind", TABLES)
def test_a_column_that_never_varied_makes_another_value_novel(kind):
    X, y = draw(np.random.default_rng(0), 120)
    X = np.c_[X, 900 * (np.arange(120) == 0)]
    model = kind().fit(np.c_[X, np.full(120, 5)], y)
    assert model.is_novel(np.c_[X, np.full(120, 5000)]).all()
    assert model.is_novel(np.c_[X, np.full(120, 5)].astype(np.float32)).mean() < 0.1


@pytest.mark.parametrize(
    "model", [bt.AttributeFusionClassifier(tune=True), TABLES[0](), TABLES[3]()]
)
def test_a_row_that_says_nothing_may_be_any_class(model):
    X, y = draw(np.random.default_rng(0), 300, RARE)
    model.fit(pd.DataFrame({"size": X[:, 0], "colour": np.array(list("rgb"))[y]}), y)
    assert model.predict_set(pd.DataFrame({"size": [np.nan] * 2, "colour": [None, "pink"]})).all()


@pytest.mark.parametrize("model", [bt.FusionClassifier(reliability=1), bt.BEKNNClassifier()])
def test_subjects_with_arbitrary_labels_are_not_predicted_with_confidence(model):
    rng = np.random.default_rng(0)
    X, _, subjects = copied(rng, 4, 0.3)
    model.fit(X, rng.integers(2, size=SUBJECTS)[subjects], groups=subjects)
    assert model.predict_proba(draw(rng, 500)[0]).max(1).mean() < 0.62


def test_calibrating_a_bare_head_brings_in_the_class_shares():
    rng = np.random.default_rng(0)
    decider = bt.AttributeFusionClassifier(calibration=None, reliability=1).fit(
        *draw(rng, 900, RARE)
    )
    X, _ = draw(rng, 2000, RARE)
    assert decider.predict_proba(X)[:, 2].mean() > 0.1
    decider.calibrate(*draw(rng, 2000, RARE))
    assert decider.predict_proba(X)[:, 2].mean() == pytest.approx(0.03, abs=0.01)


def test_the_default_neighbours_cope_with_raw_units():
    X, y = load_wine(return_X_y=True)
    model = bt.BEKNNClassifier().fit(X[::2], y[::2])
    assert model.resolved_ == {"standardize": True}
    assert model.score(X[1::2], y[1::2]) > 0.92
    signal = np.c_[y, np.zeros((178, 40))] + np.r_[0.2, [0.01] * 40] * np.random.default_rng(
        0
    ).normal(size=(178, 41))
    assert bt.BEKNNClassifier().fit(signal, y).resolved_ == {"standardize": False}


@pytest.mark.parametrize("rows", [slice(None, None, 2), slice(None, None, 10)])
def test_a_few_wild_rows_change_little_even_in_a_small_table(rows):
    X, y = load_wine(return_X_y=True)
    wild = X[rows].copy()
    wild[[0, 9]] = -9999
    assert bt.AttributeFusionClassifier().fit(wild, y[rows]).score(X[1::2], y[1::2]) > 0.85


def test_long_tails_and_seldom_active_features_are_not_wild():
    rng, labels = np.random.default_rng(0), torch.arange(2000) % 2
    for table in rng.lognormal(0, 1.5, (2000, 10)), (rng.normal(size=(20, 512)) - 1).clip(0):
        assert not without_wild_rows(
            as_support(torch.tensor(table), labels[: len(table)], 2)
        ).padded


@pytest.mark.parametrize("shot", [2, 3])
def test_many_classes_of_very_few_rows(shot):
    rng = np.random.default_rng(0)
    means, y, truth = 1.5 * rng.normal(size=(40, 8)), np.arange(40 * shot) % 40, np.arange(800) % 40
    model = bt.AttributeFusionClassifier().fit(means[y] + rng.normal(size=(len(y), 8)), y)
    found = model.assess(means[truth] + rng.normal(size=(800, 8)))
    assert found.sets[np.arange(800), truth].mean() > 0.86
    assert found.novel.mean() < 0.1
    assert abs(found.probabilities.max(1).mean() - (found.prediction == truth).mean()) < 0.25


@pytest.mark.parametrize(
    "weights", [np.full(30, 9), np.r_[1000, [1] * 199], np.r_[1000.5, [1] * 199]]
)
def test_heavy_rows_neither_leak_nor_fill_the_sets(weights):
    rng = np.random.default_rng(0)
    model = bt.BEKNNClassifier().fit(*draw(rng, len(weights)), sample_weight=weights)
    X, y = draw(rng, 500)
    found = model.assess(X)
    assert found.novel.mean() < 0.12
    assert found.sets[np.arange(500), y].mean() > 0.85
    assert len(weights) < 100 or found.sets.sum(1).mean() < 2.6


def test_added_weights_keep_their_unit(tmp_path):
    X, y = draw(rng := np.random.default_rng(0), 400)
    bt.save(bt.BEKNNClassifier().fit(X[:200], y[:200], np.full(200, 1.5)), tmp_path / "model")
    model = bt.load(tmp_path / "model").partial_fit(X[200:], 0 * y[200:], None, np.full(200, 1e-3))
    assert model.score(*draw(rng, 500)) > 0.65


def test_sparse_rows_are_not_all_novel_to_a_fusion():
    rng, y = np.random.default_rng(0), np.arange(1200) % 2
    active = rng.random((1200, 100)) < np.where(np.arange(100) % 2 == y[:, None], 0.02, 0.003)
    X = active * rng.lognormal(0, 1.5, active.shape)
    assert bt.FusionClassifier().fit(X[:200], y[:200]).is_novel(X[200:]).mean() < 0.1


def test_labels_that_are_all_soft_are_calibrated_and_what_cannot_be_is_refused():
    rng = np.random.default_rng(0)
    (X, y), (query, truth) = draw(rng, 300), draw(rng, 500)
    model = bt.EKNNClassifier().fit(X, pd.DataFrame(np.eye(3)[y] * 0.85 + 0.05))
    assert model.predict_set(query)[np.arange(500), truth].mean() > 0.88
    with pytest.raises(ValueError, match="one group"):
        model.fit(X, y, groups=np.zeros(300))
    with pytest.raises(ValueError, match="Pass groups="):
        model.fit(X, y, groups=np.arange(300) // 3).conformalize(X.round(3), y, cv=5)


@pytest.mark.parametrize("seed", range(4))
def test_columns_of_noise_give_no_confidence(seed):
    rng = np.random.default_rng(seed)
    model = bt.BEKNNClassifier(standardize=False).fit(20 * rng.normal(size=(50, 2)), [0, 1] * 25)
    assert model.predict_proba(20 * rng.normal(size=(200, 2))).max(1).mean() < 0.7


def test_tuning_on_a_dozen_rows_of_noise_gives_no_confidence():
    """Weights that were chosen on all the rows would make each fold look better than chance."""
    rng = np.random.default_rng(2)
    model = bt.AttributeFusionClassifier(1, tune=True).fit(rng.normal(size=(12, 6)), [0, 1] * 6)
    assert model.predict_proba(rng.normal(size=(400, 6))).max(1).mean() < 0.55


def test_a_hundred_near_copies_of_each_row_keep_the_rates():
    X, y = draw(rng := np.random.default_rng(0), 530)
    rows = np.arange(30).repeat(100)
    model = bt.EKNNClassifier().fit(X[rows] + 0.3 * rng.normal(size=(3000, WIDTH)), y[rows])
    found = model.assess(X[30:])
    assert found.sets[np.arange(500), y[30:]].mean() > 0.8
    assert found.novel.mean() < 0.15


def test_classes_of_one_group_each_cannot_be_tuned_and_rule_nothing_out():
    X, y = draw(np.random.default_rng(0), 90)
    with pytest.warns(UserWarning, match="nothing can be held out"):
        model = bt.BEKNNClassifier(tune=True).fit(X, y, groups=y)
    found = model.assess(X)
    assert found.sets.all()
    assert found.probabilities.max() < 0.7
