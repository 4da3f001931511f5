"""Answers at a stated error rate, and the table of an assessment."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import belieftorch as bt
from belieftorch.decision.acceptance import acceptance
from tests.persistence.examples import FOLDER, QUERY
from tests.test_promise import draw


def test_the_threshold_is_the_last_place_within_the_rate():
    rng = np.random.default_rng(0)
    for _ in range(30):
        doubt = rng.integers(25, size=80).astype(float)
        wrong, weights = rng.random(80) < doubt / 60, rng.integers(3, size=80)
        counts = {
            d: (weights[doubt <= d].sum(), weights[wrong & (doubt <= d)].sum()) for d in doubt
        }
        supported = [d for d, (n, e) in counts.items() if 10 * (e + e**0.5 / 2 + 1) <= n + 1]
        found = acceptance(torch.tensor(doubt), torch.tensor(wrong), weights, 0.1)
        np.testing.assert_equal(found.threshold.item(), max(supported, default=math.nan))
        assert (found.labels_needed == 0) == bool(supported)
        if 0 < found.labels_needed < math.inf:
            more = [weights * (1 + (found.labels_needed - less) / 80) for less in (0, 1)]
            again = [acceptance(torch.tensor(doubt), torch.tensor(wrong), w, 0.1) for w in more]
            assert [rule.labels_needed == 0 for rule in again] == [True, False]


def test_too_few_labels_accept_nothing_and_say_how_many_would_do():
    x, y = torch.arange(200.0)[:, None] % 2, torch.arange(200) % 2
    decider = bt.Decider(bt.Prototype()).fit(x[:2] + 0.1, y[:2]).conformalize(x[:30], y[:30])
    with pytest.warns(UserWarning, match=r"rate of 1%.* 69 more labelled rows.* 3\.3%"):
        found = decider.assess(x, max_error=0.01)
    assert (found.labels_needed, found.accepted.any()) == (69, False)
    assert decider.conformalize(x[:99], y[:99]).assess(x, max_error=0.01).accepted.all()
    with pytest.warns(UserWarning, match="better model"):
        found = decider.conformalize(x, 1 - y).assess(x, max_error=0.05)
    assert found.labels_needed == math.inf


def test_copies_of_a_row_do_not_pass_for_more_labels():
    x, y = np.linspace([0, 9], [1, 10], 12).reshape(-1, 1), np.arange(24) % 2
    rows = np.arange(24).repeat(10)
    with pytest.warns(UserWarning, match="No answer is accepted"):
        bt.BEKNNClassifier().fit(x[rows], y[rows], groups=rows).assess(x, max_error=0.01)


@pytest.fixture(scope="module")
def model():
    X, y = draw(np.random.default_rng(0), 1500)
    return bt.AttributeFusionClassifier(1).fit(X, np.array(["10", "2", "a,b"])[y])


def test_the_accepted_answers_keep_the_rate_and_none_is_novel(model):
    X, y = draw(np.random.default_rng(1), 10_000)
    for rate in 0.05, 0.15:
        found = model.assess(X, max_error=rate)
        wrong = found.prediction != model.classes_[y]
        assert 0.6 * rate < wrong[found.accepted].mean() < 1.15 * rate
        assert found.novel.any()
        assert not found.accepted[found.novel].any()
    assert not model.assess(np.full((1, 6), np.nan), max_error=0.9).accepted.any()
    with pytest.raises(ValueError, match="max_error must be above 0"):
        model.assess(X, max_error=5)


def test_an_assessment_is_still_five_values_and_keeps_the_rest(model):
    X = pd.DataFrame(draw(np.random.default_rng(1), 9)[0], index=list("abcdefghi"))
    found = pickle.loads(pickle.dumps(model.assess(X, max_error=0.1)))
    prediction, probabilities, _, _, _ = found
    frame = found.to_frame()
    assert list(frame) == [
        *("prediction", "p_2", "p_10", "p_a,b", "set", "weight_of_conflict", "novel", "accepted")
    ]
    pd.testing.assert_series_equal(
        frame["prediction"], pd.Series(prediction, X.index, name="prediction")
    )
    np.testing.assert_array_equal(frame["p_10"], probabilities[:, 0])
    assert "accepted" not in model.assess(X).to_frame()


def test_a_model_of_an_earlier_release_says_to_fit_again():
    with pytest.raises(ValueError, match="Fit it again"):
        bt.load(FOLDER / "format1" / "decider.safetensors").assess(QUERY, max_error=0.1)
