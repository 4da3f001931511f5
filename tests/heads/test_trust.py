"""Fusion with reliability="auto"."""

import copy

import pytest
import torch
from sklearn.naive_bayes import GaussianNB
from torch.testing import assert_close

import belieftorch as bt
from belieftorch import BEKNN, EKNN, Fusion, Prototype
from tests.heads.test_fusion import Mean


def draw(n, classes=4):
    labels = torch.arange(n) % classes
    means = 3 * torch.eye(classes)[labels]
    inputs = {name: means + torch.randn(n, classes) for name in "ab"}
    return inputs | {"noise": 100 * torch.randn(n, 6)}, labels


def accuracy(head, inputs, labels):
    return (head.predict(inputs) == labels).float().mean()


@pytest.mark.parametrize("kind", [BEKNN, EKNN, Mean, bt.AttributeFusion, GaussianNB])
def test_a_source_of_noise_is_found_out(kind):
    (support, labels), (query, truth) = draw(200), draw(2000)
    noisy = Fusion({name: kind() for name in support}).fit(support, labels)
    sound = {name: kind() for name in "ab"}
    clean = Fusion(sound).fit({name: support[name] for name in sound}, labels)
    expected = accuracy(clean, {name: query[name] for name in sound}, truth)
    assert accuracy(noisy, query, truth) > expected - 0.003 > 0.97
    reliability = noisy.report(query).reliability.mean(0)
    assert reliability[:2].min() > 0.8 > 0.4 > reliability[2]
    # A sensor that fails far outside its range is ignored, however sure it is.
    broken = query | {"a": 50 * torch.randn(2000, 4)}
    assert accuracy(noisy, broken, truth) > accuracy(noisy, {"b": query["b"]}, truth) - 0.005


def test_a_repeated_source_does_not_count_several_times():
    (support, labels), (query, truth) = draw(400), draw(2000)
    head = Fusion({str(i): Prototype() for i in range(6)}).fit(support["a"], labels)
    assert head(query["a"]).exp().amax(1).mean() < accuracy(head, query["a"], truth) + 0.03


def test_each_support_of_a_batch_is_learned_alone():
    support, query = torch.randn(2, 3, 5, 4) + 2 * torch.eye(3, 4)[:, None], torch.randn(2, 7, 4)
    head = Fusion({"mine": Mean(), "near": BEKNN()})
    found = head(query, support=support)
    for episode in range(2):
        assert_close(found[episode], head(query[episode], support=support[episode]))
    assert head.fit(support).report(query).conflict.shape == (2, 7, 2, 2)
    with pytest.raises(ValueError, match="batch of supports"):
        head.state_dict()


def test_one_row_a_class_padding_and_empty_classes():
    support, labels = 5 * torch.eye(4), torch.tensor([0, 2, 3, -1])
    head = Fusion({"mine": Mean(), "near": BEKNN(), "linear": bt.sources.DiscriminantSource()})
    found = head.fit(support, labels, num_classes=5)(support[:3]).exp()
    assert found.argmax(1).tolist() == [0, 2, 3]
    assert not found[:, [1, 4]].any()
    assert not head.contributions(support).evidence.isnan().any()


def test_it_nests_calibrates_and_passes_gradients():
    (support, labels), (query, truth) = draw(80), draw(400)
    inner = Fusion({"near": BEKNN(), "mean": Prototype()})
    decider = bt.Decider(Fusion({"a": inner, "b": Mean(), "noise": EKNN()})).fit(support, labels)
    decider.calibrate(support, labels, cv=3).conformalize(*draw(400))
    covered = decider.predict_set(query).gather(1, truth[:, None]).float().mean()
    assert covered > 0.87
    assert decider.predict_set(query).sum(1).max() == 1
    assert decider.explain(query).sources == ("a", "b", "noise")
    rows = support["a"].clone().requires_grad_()
    torch.nn.functional.nll_loss(inner(query["a"], support=rows, labels=labels), truth).backward()
    assert rows.grad.isfinite().all()
    assert rows.grad.any()


def test_options_changed_after_the_fit_take_effect_or_are_refused():
    (support, labels), query = draw(80), draw(9)[0]

    def fitted(**options):
        return Fusion({name: BEKNN() for name in support}, **options).fit(support, labels)

    head = fitted()
    head.rule = "yager"
    assert_close(head(query), fitted(rule="yager")(query))
    for head, reliability in ((fitted(), 0.9), (fitted(reliability=0.9), "auto")):
        head.reliability = reliability
        with pytest.raises(ValueError, match="reliability was changed"):
            head(query)
        assert_close(head.fit(support, labels)(query), fitted(reliability=reliability)(query))


@pytest.mark.parametrize("reliability", [1, "auto"])
def test_two_fusions_can_be_made_of_the_same_sources(reliability):
    (support, labels), sources = draw(40), {"near": BEKNN(), "mine": Mean()}
    first, second, third = (Fusion(sources, reliability=reliability) for _ in range(3))
    expected = first.fit(support["a"], labels)(support["b"])
    assert first.sources["near"] is sources["near"]
    second.fit(support["a"], (labels + 1) % 4)
    third.load_state_dict(second.state_dict())
    assert torch.equal(first(support["b"]), expected)
    assert torch.equal(third(support["b"]), second(support["b"]))


def test_inputs_of_different_types_keep_their_digits():
    whole, labels = 10**9 + torch.arange(8)[:, None], torch.arange(8) // 4
    inputs = {"count": whole, "coarse": torch.zeros(8, 1, dtype=torch.bfloat16)}
    head = Fusion({name: BEKNN(1) for name in inputs}, reliability=1).fit(inputs, labels)
    assert torch.equal(head.predict(inputs), labels)


@pytest.mark.parametrize("unit", [1e-9, 1e15])
def test_the_unit_of_the_features_does_not_matter(unit):
    (support, labels), query = draw(60), draw(20)[0]["a"]
    head = Fusion({"near": BEKNN(), "mean": Prototype()})
    expected = head.fit(support["a"], labels)(query).exp()
    assert_close(
        head.fit(support["a"] * unit, labels)(query * unit).exp(), expected, atol=0.01, rtol=0
    )


@pytest.mark.parametrize(("name", "value"), [("metric", "cosine"), ("temperature", 3.0)])
def test_a_source_that_changed_after_the_fit_is_refused(name, value):
    support, labels = draw(40)
    head = Fusion({key: BEKNN() for key in support}).fit(support, labels)
    copy.deepcopy(head).double().eval()(support)
    setattr(head.sources["b"], name, value)
    for call in (lambda: head(support), head.state_dict):
        with pytest.raises(ValueError, match=r"'b' was changed.*fit again"):
            call()
    assert accuracy(head.fit(support, labels), support, labels) > 0.9


def test_a_row_that_no_source_can_use_is_refused():
    support, labels = draw(40)
    head, query = Fusion({"near": BEKNN(), "mine": Mean()}).fit(support["a"], labels), support["b"]
    query[:2, 0], query[5] = torch.nan, torch.nan
    with pytest.raises(ValueError, match="No source can use 2 of the rows"):
        head.predict(query)
    assert head.report(query).says[:2].eq(-1).all()


def test_a_fusion_can_be_made_under_torch_func():
    def loss(support):
        head = Fusion({"near": BEKNN(), "mean": Prototype()}, reliability=1)
        return head(torch.zeros(2, 4), support=support)[:, 0].sum()

    support = torch.randn(3, 5, 4, requires_grad=True)
    assert_close(torch.func.grad(loss)(support), torch.autograd.grad(loss(support), support)[0])
