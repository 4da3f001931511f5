"""Set-valued, soft and wrong labels."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch.nn.functional import one_hot
from torch.testing import assert_close

import belieftorch as bt
from belieftorch.heads.fitted import as_corrected
from belieftorch.selection.labels import calibrated_posterior
from belieftorch.sources import Kernel, judge
from belieftorch.support import as_support

HEADS = {
    "beknn": bt.BEKNN,
    "eknn": bt.EKNN,
    "knn": bt.KNN,
    "prototype": bt.Prototype,
    "best": bt.BestHead,
    "attributes": lambda: bt.AttributeFusion(n_components=1),
    "fusion": lambda: bt.Fusion({"near": bt.BEKNN(), "mean": bt.Prototype()}, reliability=1),
}
every_head = pytest.mark.parametrize("name", HEADS)


def blobs(count, seed):
    labels = torch.arange(count) % 4
    noise = torch.randn(count, 8, generator=torch.Generator().manual_seed(seed))
    return 4 * one_hot(labels, 8) + noise, labels


(X, Y), (QUERY, TRUTH) = blobs(120, 0), blobs(200, 1)
SHIFTS = torch.randint(1, 4, (120,), generator=torch.Generator().manual_seed(2))
WRONG = torch.arange(120) < 36
NOISY = ((Y + SHIFTS) % 4).where(WRONG, Y)
PAIRS = (one_hot(Y) + one_hot((Y + SHIFTS) % 4)).bool()


def accuracy(head):
    return (head.predict(QUERY) == TRUTH).float().mean().item()


def doubting(name):
    head = HEADS[name]()
    head.trust_labels = False
    return head


@every_head
def test_a_mask_or_a_mass_of_single_classes_is_the_plain_labels(name):
    expected = HEADS[name]().fit(X, Y)(QUERY)
    for labels in (one_hot(Y).bool(), bt.SingletonMass.from_probabilities(one_hot(Y).float())):
        assert torch.equal(HEADS[name]().fit(X, labels)(QUERY), expected)


@every_head
def test_labels_that_name_two_classes_cost_little(name):
    assert accuracy(HEADS[name]().fit(X, PAIRS)) > accuracy(HEADS[name]().fit(X, Y)) - 0.04


def test_a_soft_label_can_be_outweighed_and_a_vacuous_one_does_no_harm():
    soft = bt.SingletonMass.from_weights(0.6 * one_hot(NOISY), torch.full((120,), 0.4))
    assert accuracy(bt.BEKNN().fit(X, soft)) > accuracy(bt.BEKNN().fit(X, NOISY)) + 0.05
    mask = one_hot(Y).bool() | WRONG[:, None]
    assert accuracy(bt.BEKNN().fit(X, mask)) > 0.96


@every_head
def test_wrong_labels_are_found_and_corrected(name):
    head = doubting(name).fit(X, NOISY)
    assert accuracy(head) > accuracy(HEADS[name]().fit(X, Y)) - 0.04
    ranked = head.audit(threshold=0)
    assert roc_auc_score(WRONG[ranked.rows], ranked.doubt) > 0.97
    assert torch.equal(ranked.given, NOISY[ranked.rows])
    listed = head.audit()
    assert 30 <= len(listed.rows) <= 40
    assert (listed.suggested == Y[listed.rows]).float().mean() > 0.9


def test_right_labels_are_left_alone():
    assert len(bt.BEKNN().audit(X, Y).rows) <= 2


@pytest.mark.parametrize("name", ["beknn", "best"])
def test_a_class_of_one_row_is_neither_doubted_nor_lost(name):
    features, labels = torch.cat([X, torch.full((1, 8), -4.0)]), torch.cat([Y, torch.tensor([4])])
    head = doubting(name).fit(features, labels)
    assert 120 not in head.audit().rows
    assert head.predict(features[-1:]).item() == 4


@pytest.mark.parametrize("reliability", [1, 0.7])
def test_the_posterior_follows_bayes_rule_at_the_true_noise_rate(reliability):
    scores = 5 * torch.randn(2000, 4)
    truth = scores.softmax(-1).multinomial(1)[:, 0]
    labels = truth.where(torch.rand(2000) < reliability, torch.randint(4, (2000,)))
    given = one_hot(labels).float()
    expected = scores.softmax(-1) * (reliability * given + (1 - reliability) / 4)
    found = calibrated_posterior(scores / 10, given, torch.ones(2000), trust=False, confusions=True)
    assert (found - expected / expected.sum(-1, keepdim=True)).abs().mean() < 0.02


def test_a_few_wrong_labels_are_not_taken_for_many():
    expected = actual = 0
    for generator in map(np.random.default_rng, range(4)):
        truth = generator.integers(4, size=400)
        features = 3 * np.eye(12)[truth] + generator.normal(size=(400, 12))
        wrong = generator.random(400) < 0.05
        labels = (truth + wrong * generator.integers(1, 4, 400)) % 4
        ranked = bt.BEKNN().audit(torch.tensor(features), torch.tensor(labels), threshold=0)
        expected, actual = expected + ranked.doubt.sum(), actual + wrong.sum()
    assert 2 / 3 < expected / actual < 3 / 2


def test_a_few_wrong_labels_cost_few_right_ones():
    features, truth = (torch.tensor(part[:300]) for part in load_digits(return_X_y=True))
    labels = (truth + torch.randint(1, 10, (300,)) * (torch.randperm(300) < 30)) % 10
    head = bt.BEKNN(trust_labels=False).fit(features, labels)
    corrected = head.label_posterior.argmax(-1)
    assert (corrected != truth)[labels == truth].sum() <= 3
    assert (corrected == truth)[labels != truth].sum() >= 15


def test_a_head_that_keeps_no_rows_has_the_same_audit():
    head = doubting("attributes").fit(X, NOISY)
    assert_close(head.audit(threshold=0), HEADS["attributes"]().audit(X, NOISY, threshold=0))


@pytest.mark.parametrize(("name", "count"), [("best", 60), ("attributes", 240)])
def test_right_labels_of_overlapping_classes_are_not_doubted(name, count):
    labels = torch.arange(count) % 4
    features = 1.3 * one_hot(labels, 16) + torch.randn(count, 16)
    head = doubting(name).fit(features, labels)
    assert len(head.audit().rows) <= count / 10
    assert (
        as_corrected(head, as_support(features, labels, 4)).labels != labels
    ).sum() <= count / 10


@pytest.mark.parametrize(("name", "grouped"), [("beknn", False), ("best", False), ("best", True)])
def test_neither_a_group_nor_near_copies_vouch_for_their_own_label(name, grouped):
    patient = torch.arange(72) // 2 if name == "best" else torch.arange(240) // 4
    features, labels = blobs(int(patient[-1]) + 1, 4)
    features = (features + 4 * one_hot(labels, 8))[patient] + 0.01 * torch.randn(len(patient), 8)
    truth, wrong = labels[patient], patient < 4
    labels = (truth + wrong) % 4
    head = doubting(name).fit(features, labels, groups=patient if grouped else None)
    assert sorted(head.audit().rows.tolist()) == wrong.nonzero()[:, 0].tolist()
    assert torch.equal(head.predict(features[wrong]), truth[wrong])


def test_a_large_table_is_judged_through_a_few_centres(monkeypatch):
    monkeypatch.setattr(judge, "CENTRES", 64)
    ranked = bt.BEKNN().audit(X, NOISY, threshold=0)
    assert roc_auc_score(WRONG[ranked.rows], ranked.doubt) > 0.97


def test_rows_count_by_their_weights():
    rows = as_support(torch.cat([X, QUERY[:120]]), torch.cat([Y, (Y + 1) % 4]), 4)
    heavy = torch.arange(240) < 120
    for counts in (heavy, ~heavy):
        listed = bt.BEKNN().audit(replace(rows, weights=torch.where(counts, 1, 0.02))).rows
        assert len(listed) > 60
        assert counts[listed].float().mean() < 0.1


def test_columns_that_one_class_lacks_still_judge_the_others():
    features = X.masked_fill((Y == 3)[:, None] & (torch.arange(8) < 3), math.nan)
    ranked = bt.AttributeFusion().audit(features, NOISY.where(Y < 3, Y).where(NOISY < 3, Y))
    assert WRONG[ranked.rows].sum() > 0.8 * (WRONG & (Y < 3) & (NOISY < 3)).sum()


def test_category_codes_have_no_order():
    codes = torch.arange(360) % 30
    labels, features = codes % 2, torch.stack([torch.randn(360), codes], 1)
    labels[:3] = 1 - labels[:3]
    fusion = bt.Fusion({"x": bt.KNN(), "c": Kernel(categorical=[0])}, columns={"c": [1]})
    for head in (bt.AttributeFusion(categorical=[1]), fusion):
        assert sorted(head.audit(features, labels).rows.tolist()) == [0, 1, 2]


def test_a_batch_of_few_shot_episodes_is_corrected():
    labels = torch.arange(20) % 4
    features = 6 * one_hot(labels, 32) + torch.randn(8, 20, 32)
    found = bt.KNN(1, trust_labels=False).predict(
        features, support=features, labels=labels.where(torch.arange(20) > 1, 3)
    )
    assert (found == labels).all()


@pytest.mark.parametrize("name", ["prototype", "best"])
def test_an_episode_is_reviewed_alone_and_padding_changes_nothing(name):
    features, labels = torch.stack([X, X.flip(0)]), torch.stack([NOISY, Y.flip(0)])
    features[1, :20], labels[1, :20] = math.nan, -1
    found = doubting(name)(QUERY, support=features, labels=labels).exp()
    for own, rows in zip(found, [(X, NOISY), (features[1, 20:], labels[1, 20:])], strict=True):
        assert_close(own, doubting(name).fit(*rows)(QUERY).exp(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["beknn", "best"])
def test_soft_labels_are_kept_through_edits_and_files(name, tmp_path):
    head = HEADS[name]().fit(X[:60], PAIRS[:60]).add(X[60:], Y[60:])
    mask = torch.cat([PAIRS[:60], one_hot(Y[60:]).bool()])
    assert_close(head(QUERY), HEADS[name]().fit(X, mask)(QUERY))
    bt.save(head, tmp_path / "head")
    assert_close(
        bt.load(tmp_path / "head").double()(QUERY).float(), head(QUERY), atol=1e-3, rtol=1e-3
    )
    assert head.remove(classes=[1])(QUERY)[:, 1].isneginf().all()
    head.load_state_dict(HEADS[name]().fit(X, Y).state_dict())
    assert head.label_plausibility is None


@pytest.mark.parametrize("name", ["beknn", "best", "attributes"])
def test_a_gpu_doubts_the_same_rows(name, gpu):
    found = HEADS[name]().to(gpu.device).audit(X.to(gpu.device), NOISY)
    assert set(found.rows.tolist()) == set(HEADS[name]().audit(X, NOISY).rows.tolist())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bt.BEKNN(num_classes=3).fit(X, PAIRS), "over 4 classes"),
        (lambda: bt.BEKNN().fit(X, bt.ProductMass(torch.zeros(7, 4))), "one mass function"),
        (lambda: bt.BEKNN().fit(X, PAIRS.float()), "from_probabilities"),
        (lambda: bt.AttributeFusion(1).fit(X, Y).audit(), "Pass the features"),
        (lambda: bt.BEKNN().fit(X, Y, groups=0 * Y).audit(), "in one group"),
        (lambda: bt.BEKNN().fit(X, Y).audit(threshold=5), "from 0 to 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("name", "count"), [("beknn", 40), ("best", 40), ("attributes", 600)])
def test_one_glaring_error_is_found(name, count):
    features, labels = blobs(count, 3)
    features, labels[7] = features + 4 * one_hot(labels, 8), 0
    assert HEADS[name]().audit(features, labels).rows.tolist() == [7]


def test_unlabelled_rows_fill_no_empty_class_and_outlive_a_removed_one():
    mask = one_hot(Y, 5).bool() | WRONG[:, None]
    head = bt.BEKNN().fit(X, mask)
    assert head(QUERY)[:, 4].isneginf().all()
    assert len(head.remove(classes=[1]).support) == len(X) - (Y[~WRONG] == 1).sum()
