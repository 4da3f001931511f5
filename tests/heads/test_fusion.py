"""Fusion, with our sources and with one written as a user would."""

import copy
import math

import pytest
import torch
from sklearn.naive_bayes import GaussianNB
from torch.testing import assert_close

import belieftorch as bt
from belieftorch import BEKNN, EKNN, Fusion, ProductMass, Prototype, combine
from belieftorch.mass import RULES
from belieftorch.sources import ClassMean, EstimatorSource, Hull, Kernel, Neighbors
from tests.heads.oracle import clusters

X, Y, QUERY = clusters((6, 5, 7), 4)


class Mean(bt.Source):
    def fit(self, support, labels):
        means = [support[labels == c].mean(0) for c in range(int(labels.max()) + 1)]
        self.register_buffer("means", torch.stack(means))
        return self

    def evidence(self, query):
        return ProductMass(-torch.cdist(query, self.means))


def fusion(sources=None, reliability=1, **options):
    sources = sources or {"mine": Mean(), "theirs": BEKNN()}
    return Fusion(sources, reliability=reliability, **options)


def masses(mass):
    return mass.to_dense().masses


@pytest.mark.parametrize("rule", RULES)
def test_at_reliability_1_it_is_the_combination_of_its_sources(rule):
    sources = {"mine": Mean(), "near": BEKNN(), "vote": EKNN()}
    found = fusion(sources, rule=rule).fit(X, Y).evidence(QUERY)
    expected = combine([source.evidence(QUERY) for source in sources.values()], rule=rule)
    assert_close(masses(found), masses(expected))


@pytest.mark.parametrize("given", [[0.3, 0.8], {"theirs": 0.8, "mine": 0.3}])
def test_a_reliability_discounts_its_source(given):
    mine, theirs = (source.fit(X, Y).evidence(QUERY) for source in (Mean(), BEKNN()))
    expected = combine([mine.discount(0.3), theirs.discount(0.8)])
    assert_close(masses(fusion(reliability=given).fit(X, Y).evidence(QUERY)), masses(expected))


def test_each_source_can_have_its_own_input():
    def split(x):
        return {"theirs": x[:, 1:], "mine": x[:, :1]}

    mine, theirs = Mean().fit(X[:, :1], Y), BEKNN().fit(X[:, 1:], Y)
    expected = combine([mine.evidence(QUERY[:, :1]), theirs.evidence(QUERY[:, 1:])]).log_pignistic()
    head = fusion().fit(split(X), Y)
    assert_close(head(split(QUERY)), expected)
    assert_close(head.refit(head.as_features(split(X)), Y)(split(QUERY)), expected)
    assert_close(fusion()(split(QUERY), support=split(X), labels=Y), expected)
    by_column = fusion(columns={"mine": [0], "theirs": slice(1, None)})
    assert_close(by_column.fit(X, Y)(QUERY), expected)
    assert_close(head({"theirs": QUERY[:, 1:]}), theirs(QUERY[:, 1:]))


@pytest.mark.parametrize("rule", ["dempster", "murphy", "yager"])
def test_a_source_without_an_input_says_nothing(rule):
    head = fusion(rule=rule, columns={"mine": [0], "theirs": [1, 2, 3]}).fit(X, Y)
    query = QUERY.clone()
    query[0, 0], query[1] = math.nan, math.nan
    found = head(query).exp()
    assert_close(found[0], head.sources["theirs"](QUERY[:1, 1:])[0].exp())
    assert_close(found[1], torch.full((3,), 1 / 3, dtype=found.dtype))
    assert_close(found[2:], head(QUERY[2:]).exp())


@pytest.mark.parametrize("source", [Mean, Prototype])
def test_a_source_that_never_saw_a_class_does_not_rule_it_out(source):
    blind = X.masked_fill((Y == 1)[:, None], math.nan)
    head = fusion({"blind": source(), "sighted": BEKNN(temperature=0.01)})
    head.fit({"blind": blind, "sighted": X}, Y)
    assert torch.equal(head.predict({"blind": X, "sighted": X}), head.sources["sighted"].predict(X))
    assert head({"blind": X}).isfinite().all()


@pytest.mark.parametrize("reliability", [1, 0.5])
def test_a_plain_source_never_sees_padding_batches_or_empty_classes(reliability):
    labels = torch.stack([Y * 2, Y.masked_fill(Y == 0, -1)])
    head = fusion({"mine": Mean()}, reliability)
    found = head(QUERY, support=X.expand(2, -1, -1), labels=labels).exp()
    for episode, own in zip(found, labels, strict=True):
        classes, compact = own[own >= 0].unique(return_inverse=True)
        assert torch.equal(episode.any(0), torch.isin(torch.arange(5), classes))
        expected = Mean().fit(X[own >= 0], compact).evidence(QUERY).argmax()
        assert torch.equal(episode.argmax(-1), classes[expected])


def test_it_nests_and_explains_by_source():
    head = fusion({"inner": fusion(), "a.b": Hull()}, temperature=2).fit(X, Y)
    found = head.contributions(QUERY)
    assert found.names == ("inner", "a.b")
    assert_close(found.evidence.sum(-2), head.evidence(QUERY).log_possibility)


def test_gradients_reach_the_support_through_every_source():
    head = fusion({"mine": Mean(), "near": BEKNN(), "hull": Hull(), "mean": ClassMean()})
    assert torch.autograd.gradcheck(
        lambda s: head(QUERY[:2], support=s, labels=Y), X.clone().requires_grad_(), fast_mode=True
    )
    assert not hasattr(head.sources["mine"], "means")


def test_a_users_source_saves_once_it_is_registered(tmp_path, monkeypatch):
    monkeypatch.setattr("belieftorch.persistence.classes._registered", {})
    head = fusion(reliability=0.9).fit(X, Y)
    with pytest.raises(ValueError, match=r"belieftorch\.register"):
        bt.save(head, tmp_path / "model")
    bt.register(Mean)
    bt.save(head, tmp_path / "model")
    assert torch.equal(bt.load(tmp_path / "model")(QUERY), head(QUERY))
    monkeypatch.setattr("belieftorch.persistence.classes._registered", {})
    with pytest.raises(ValueError, match=r"user\.Mean.*belieftorch\.register"):
        bt.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("make", "change"),
    [
        (Kernel, lambda source: source.fit(X, Y.roll(1))),
        (Mean, lambda source: source.means.add_(1)),
        (Mean, lambda source: source.load_state_dict(Mean().fit(-X, Y).state_dict())),
        (lambda: EstimatorSource(GaussianNB()), lambda source: source.fit(-X, Y)),
    ],
)
@pytest.mark.parametrize("reliability", [1, "auto"])
def test_what_was_measured_on_a_plain_source_is_refused_once_it_changes(make, change, reliability):
    inner = fusion({"plain": make()}, reliability)
    decider = bt.Decider(fusion({"inner": inner})).fit(X, Y).conformalize(QUERY, Y[:7])
    decider = copy.deepcopy(decider).float().double()
    assert decider.predict_set(QUERY).any()
    change(decider.head.sources["inner"].sources["plain"])
    for passed_on in (lambda: copy.deepcopy(decider).float().double(), lambda: decider):
        with pytest.raises(ValueError, match=r"conformalize first|'plain' was changed"):
            passed_on().predict_set(QUERY)
    assert decider.fit(X, Y).conformalize(QUERY, Y[:7]).predict_set(QUERY).any()


def test_a_failed_fit_leaves_the_old_one():
    head = fusion().fit(X, Y)
    before = head(QUERY)
    with pytest.raises(ValueError, match="'theirs' has no row"):
        head.fit({"mine": X + 1, "theirs": X * math.nan}, Y)
    assert torch.equal(head(QUERY), before)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e20])
@pytest.mark.parametrize("source", [Neighbors, ClassMean, Hull])
def test_a_distance_source_follows_the_unit_and_ignores_an_offset(source, scale):
    expected = source().fit(X, Y).distances(QUERY).float()
    x, query = (((t + 100) * scale).float() for t in (X, QUERY))
    assert_close(source().fit(x, Y).distances(query) / scale, expected, atol=1e-3, rtol=1e-3)


def test_it_exports():
    head = fusion({"best": bt.BestHead(), "mean": ClassMean()}).fit(X, Y)
    program = torch.export.export(head, (QUERY,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    assert_close(program.module()(X), head(X))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Fusion([BEKNN()]), "dict from names"),
        (lambda: fusion({"a": BEKNN}), "instance of a head"),
        (lambda: fusion(reliability=[1, 1, 1]), "one for each"),
        (lambda: fusion(reliability=1.5), "from 0 to 1"),
        (lambda: fusion(columns={"mine": [9]}).fit(X, Y), "features have 4"),
        (lambda: fusion().fit({"mine": X}, Y), "one input for each"),
        (lambda: fusion().fit({"mine": X, "theirs": X[1:]}, Y), "same rows"),
        (lambda: fusion().fit({"mine": X, "theirs": X}, Y)({"mine": X[:, 1:]}), "widths"),
        (lambda: fusion().fit(X, Y)({"mine": X}), "fitted on one tensor"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
