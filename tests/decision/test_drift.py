"""Whether a batch differs from the training data."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2_contingency

import belieftorch as bt
from belieftorch.decision.drift import _g_test
from benchmarks.accuracy.drift import CASES, Case, false_alarms
from tests.persistence.examples import FOLDER, X

SENSORS = {"a": [0, 1], "b": [2, 3], "c": [4, 5]}


def draw(seed, count):
    return Case(width=6).draw(np.random.default_rng(seed), count)[:2]


@pytest.fixture(scope="module")
def model():
    return bt.FusionClassifier(SENSORS).fit(*draw(0, 400))


def test_two_shares_are_compared_as_scipy_does():
    found = _g_test(np.array(30 / 200), np.array(20 / 60), np.array(200), np.array(60), 0)
    # Yates's correction takes half a row of each from the difference.
    new = 20 - 60 * (1 / 200 + 1 / 60) / 2
    table = [[30, 170], [new, 60 - new]]
    assert found == pytest.approx(chi2_contingency(table, False, "log-likelihood").pvalue)


@pytest.mark.parametrize(
    "name", ["a third missing", "rare categories", "20 training rows", "15 loose groups of 20"]
)
def test_batches_like_the_training_rows_are_not_flagged(name):
    assert false_alarms(CASES[name], 5, [200, 1000]).max() <= 1 / 5


@pytest.mark.parametrize(
    ("change", "least"),
    [
        (lambda own: np.median(own, 0), 0.85),
        (lambda own: 3 * own, 0.3),
        (lambda own: own + 1, 0.3),
        (lambda own: np.where(np.arange(300)[:, None] % 4, own, np.nan), 0.25),
    ],
)
def test_only_the_faulty_sensor_is_named(model, change, least):
    batch, _ = draw(1, 300)
    batch[:, 4:] = change(batch[:, 4:])
    found = model.drift(batch)
    assert (found.sources, sorted(found.columns)) == (["c"], ["attribute 4", "attribute 5"])
    assert found.changes["c"] >= least > found.changes["a"]


def test_a_change_between_the_columns_shows_in_the_novelty():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1)) + 0.1 * rng.normal(size=(600, 4))
    model = bt.BEKNNClassifier().fit(X[:300], X[:300, 0] > 0)
    found = model.drift(rng.permuted(X[300:], axis=0))
    assert (bool(found), found.more_novel, found.sources) == (True, True, [])
    assert not model.drift(X[300:])


def test_chunks_and_a_saved_model_give_the_same_report(model, tmp_path):
    batch = draw(1, 300)[0] + [0, 0, 1, 0, 0, 2]
    bt.save(model, tmp_path / "m")
    assert model.drift(batch).sources == ["c", "b"]
    assert bt.load(tmp_path / "m").drift(np.split(batch, 30), chunked=True) == model.drift(batch)
    with pytest.raises(ValueError, match="chunked=True"):
        model.drift(pd.read_csv(io.StringIO("a\n1"), chunksize=1))


def test_the_weights_say_what_the_training_data_is():
    X, y = draw(0, 1200)
    model = bt.AttributeFusionClassifier(1).fit(X, y, np.where(X[:, 5] > 0, 1, 1e-3))
    batch = draw(1, 1000)[0]
    assert model.drift(batch).sources == ["attribute 5"]
    assert not model.drift(batch[batch[:, 5] > 0])


def test_wild_rows_that_the_fit_left_out_are_no_drift():
    (X, y), (batch, _) = draw(0, 5000), draw(1, 20_000)
    X[::110], batch[::55] = -9999, -9999
    model = bt.AttributeFusionClassifier(1).fit(X, y)
    assert not model.drift(batch)
    batch[::10, 2] = -9999
    assert model.drift(batch).sources == ["attribute 2"]


def test_the_groups_of_a_batch_count(model):
    batch = draw(1, 12)[0].repeat(50, 0)
    assert model.drift(batch)
    assert not model.drift(batch, groups=np.arange(600) // 50)
    with pytest.raises(ValueError, match="more groups"):
        model.drift(batch, groups=np.arange(600) // 600)


@pytest.mark.parametrize(
    "head", [bt.BEKNN(), bt.Fusion({"near": bt.BEKNN(), "mean": bt.Prototype()})]
)
def test_a_decider_needs_only_its_fit(head):
    (X, y), (batch, _) = (map(torch.tensor, draw(seed, 150)) for seed in (0, 1))
    decider = bt.Decider(head).fit(X, y)
    assert not decider.drift(batch)
    assert decider.drift(batch * torch.arange(6).ne(4), sources=SENSORS).sources == ["c"]


def test_a_constant_column_and_a_category_are_named():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"size": rng.normal(size=400), "unit": 0.1, "kind": ["p", "q"] * 200})
    model = bt.AttributeFusionClassifier(1).fit(table[:200], table["size"][:200] > 0)
    assert not model.drift(table[200:].astype({"unit": "float32"}))
    assert model.drift(table[200:].assign(kind="q")).sources == ["kind"]
    assert model.drift(table[200:].assign(unit=0.2)).sources == ["unit"]


def test_too_small_a_batch_and_an_earlier_release_are_refused(model):
    with pytest.raises(ValueError, match="at least 20 rows"):
        model.drift(draw(1, 19)[0])
    with pytest.raises(ValueError, match="fit it again"):
        bt.load(FOLDER / "format1" / "decider.safetensors").drift(X)
