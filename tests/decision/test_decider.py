import copy
import pickle

import pytest
import torch
from torch.nn.functional import nll_loss

from belieftorch import BEKNN, EKNN, AttributeFusion, Decider, Prototype
from tests.devices import Operations

HEADS = [BEKNN, EKNN, Prototype, AttributeFusion]


def draw(n, spread=1.0):
    labels = torch.arange(n) % 3
    return torch.randn(n, 4, dtype=torch.float64) * spread + 2 * torch.eye(3, 4)[labels], labels


@pytest.fixture(params=HEADS)
def decider(request):
    return Decider(request.param()).fit(*draw(600))


@pytest.mark.parametrize("cv", [None, 10])
def test_sets_and_rejection_keep_their_rates(decider, cv):
    support = draw(2400)
    decider.fit(*support).conformalize(*(support if cv else draw(2400)), cv=cv)
    query, truth = draw(3000)
    for coverage in (0.7, 0.95):
        covered = decider.predict_set(query, coverage, allow_empty=True)[torch.arange(3000), truth]
        assert covered.double().mean().item() == pytest.approx(coverage, abs=0.04)
    assert decider.is_novel(query, 0.1).double().mean().item() == pytest.approx(0.1, abs=0.03)


def test_rejection_works_straight_after_fit(decider):
    query, _ = draw(3000)
    for rate in (0.05, 0.3):
        assert decider.is_novel(query, rate).double().mean().item() == pytest.approx(rate, rel=0.4)
    assert decider.is_novel(query + 30).all()


def test_the_threshold_ignores_later_changes_to_the_callers_tensors(decider):
    support, labels = draw(90)
    expected = copy.deepcopy(decider.fit(support, labels)).novelty_scores
    decider.fit(support, labels)
    support.mul_(100)
    labels.zero_()
    assert len(expected) == 90
    assert torch.equal(decider.state_dict()["record.novelty"].sort().values, expected)


def test_a_pickle_holds_no_training_rows_of_a_head_that_needs_none():
    support, labels = draw(3000)
    wide = Decider(AttributeFusion(1)).fit(support, labels)
    assert len(pickle.dumps(wide)) < 0.6 * support.nbytes


def test_too_few_scores_give_every_class_and_flag_nothing():
    decider = Decider(BEKNN()).fit(*draw(30)).conformalize(*draw(6))
    query, _ = draw(5)
    assert decider.predict_set(query, 0.9).all()
    assert not decider.is_novel(query + 50).any()
    assert decider.is_novel(query + 50, 0.15).all()


def test_ambiguity_and_novelty_are_different_things():
    support = torch.randn(2, 50, 1) * 0.5 + torch.tensor([-1.0, 1.0]).view(2, 1, 1)
    support[1] = -support[0]
    decider = Decider(Prototype(temperature=0.2)).fit(support)
    between, beyond = query = torch.tensor([[0.0], [40.0]])
    assert decider.ambiguity_score(query).tolist() == pytest.approx([1, 0], abs=0.01)
    assert decider.novelty_score(beyond[None]) > 10 * decider.novelty_score(between[None])
    assert decider.is_novel(beyond[None]).item()


@pytest.mark.parametrize("cv", [None, 5])
@pytest.mark.parametrize("learn", [False, True])
def test_calibration_lowers_the_loss_whatever_the_start(cv, learn):
    support, labels = draw(300)
    held = (support, labels) if cv else draw(300)
    query, truth = draw(1000)
    found = []
    for start in (0.01, 100):
        decider = Decider(BEKNN(temperature=start, learn_temperature=learn)).fit(support, labels)
        before = nll_loss(decider(query), truth)
        assert nll_loss(decider.calibrate(*held, cv=cv)(query), truth) < 0.5 * before
        found.append(decider.head.temperature)
    assert found[0] == found[1]


def test_calibrating_or_refitting_discards_stale_sets():
    decider = Decider(BEKNN()).fit(*draw(60))
    for change in (decider.calibrate, decider.fit):
        decider.conformalize(*draw(60))
        change(*draw(60))
        with pytest.raises(ValueError, match="conformalize first"):
            decider.predict_set(draw(3)[0])
    assert decider.predict_set(draw(3)[0], method="dominance").any(-1).all()


def test_padding_is_left_out_of_the_scores():
    decider = Decider(BEKNN()).fit(*draw(60))
    features, labels = draw(40)
    expected = decider.conformalize(features[:30], labels[:30]).set_scores
    labels[30:] = -1
    decider.conformalize(features.view(2, 20, 4), labels.view(2, 20))
    torch.testing.assert_close(decider.set_scores, expected)


@pytest.mark.parametrize("head", HEADS)
def test_a_class_of_one_sample_can_be_cross_validated(head):
    features, labels = draw(61)
    labels[-1] = 3
    decider = Decider(head()).fit(features, labels)
    decider.calibrate(features, labels, cv=10).conformalize(features, labels, cv=10)
    assert decider.set_scores.isinf().sum() == 1
    assert decider.predict_set(features).shape == (61, 4)


def test_assess_agrees_with_the_single_answers(decider):
    decider.conformalize(*draw(100))
    query = draw(200, spread=2)[0]
    found = decider.assess(query, coverage=0.5, false_rate=0.2, allow_empty=True)
    assert torch.equal(found.prediction, decider.head.predict(query))
    torch.testing.assert_close(found.probabilities, decider(query).exp())
    assert torch.equal(found.sets, decider.predict_set(query, 0.5, allow_empty=True))
    assert torch.equal(found.novel, decider.is_novel(query, 0.2))
    assert not found.sets.any(-1).all()
    filled = decider.predict_set(query, 0.5)
    assert torch.equal(filled, found.sets | torch.eye(3, dtype=torch.bool)[found.prediction])


def test_costs_move_decisions(decider):
    query = draw(300)[0]
    plain = 1 - torch.eye(3)
    assert torch.equal(decider.decide(query, plain), decider.head.predict(query))
    dear = plain * torch.tensor([[1], [1], [50]])
    assert (decider.decide(query, dear) == 2).sum() > (decider.decide(query, plain) == 2).sum()
    abstain = torch.cat([plain, torch.full((3, 1), 0.2)], 1)
    pignistic = decider.decide(query, abstain) == 3
    worst = decider.decide(query, abstain, criterion="worst") == 3
    assert pignistic.any()
    assert (worst >= pignistic).all()


@pytest.mark.parametrize("head", [BEKNN, EKNN, AttributeFusion])
def test_explanations_add_up_to_the_mass_function(head):
    decider = Decider(head(temperature=2)).fit(*draw(90))
    query = draw(40)[0]
    found = decider.explain(query, attributes="wxyz", classes="abc")
    contour = decider.head.evidence(query).contour()
    torch.testing.assert_close(found.total.softmax(-1), contour / contour.sum(-1, keepdim=True))
    best, second = found.total.topk(2).values.unbind(-1)
    torch.testing.assert_close(found.margin.sum(-1), best - second)
    assert (found.disagrees >= (found.margin < 0)).all()
    assert found.classes == ("a", "b", "c")
    assert len(found.sources) == found.evidence.shape[1]
    assert found.sources[0] == ("w" if head is AttributeFusion else "neighbour 0")


def test_misuse_is_named():
    features, labels = draw(30)
    decider = Decider(BEKNN(temperature=3).fit(features, labels))
    for call, message in [
        (lambda: decider.is_novel(features), "conformalize"),
        (lambda: decider.is_novel(features, 5), "false_rate"),
        (lambda: decider.predict_set(features, method="top"), "method"),
        (lambda: decider.calibrate(features + 1, labels + 1), "label 3"),
        (lambda: decider.calibrate(features, labels[:5]), "one label"),
        (lambda: decider.conformalize(features, labels, cv=1), "cv"),
        (lambda: decider.explain(features, classes="ab"), "3 classes, but 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert decider.head.temperature == pytest.approx(3)
    with pytest.raises(TypeError, match="takes a head"):
        Decider(torch.nn.Linear(2, 2))


def answers(decider, query):
    costs = [[0, 1, 2], [3, 0, 1], [1, 1, 0]]
    return [
        *decider.assess(query),
        decider.predict_set(query, method="dominance"),
        decider.ambiguity_score(query),
        decider.decide(query, costs),
        decider.decide(query, costs, criterion="worst"),
    ]


def test_operations_do_not_grow_with_the_queries():
    decider = Decider(BEKNN()).fit(*draw(30)).conformalize(*draw(30))
    counts = []
    for query in (draw(10)[0], draw(10)[0], draw(200)[0]):
        with Operations() as operations:
            answers(decider, query)
        counts.append(operations.count)
    assert counts[2] <= counts[1]


def test_a_gpu_takes_cpu_rows_and_agrees_with_the_cpu(decider, gpu):
    support, held, query = ((x.float(), y) for x, y in (draw(90), draw(100), draw(50)))

    def run(device):
        own = Decider(type(decider.head)(), reliability="auto", class_weight=[1, 2, 3])
        own.fit(*(part.to(device) for part in support)).calibrate(*support, cv=3)
        novel = own.is_novel(query[0])
        own.conformalize(*held)
        found = [novel, own.predict_set(query[0], per_class=True), *answers(own, query[0])]
        found.append(own.assess(query[0], max_error=0.3).accepted)
        found.append(torch.tensor(own.drift(query[0]).changes["attribute 0"]))
        return [answer.cpu() for answer in found]

    torch.testing.assert_close(run(gpu.device), run("cpu"), atol=2e-3, rtol=2e-3)
    assert not [line for line in gpu.counts.unordered if "/decision/" in line]


@pytest.mark.parametrize("head", HEADS)
def test_one_cross_validation_gives_what_two_would(head):
    rows = draw(90)
    once, twice = (Decider(head(), class_weight=[1, 2, 3]).fit(*rows) for _ in range(2))
    once.fit_calibrated(*rows)
    twice.calibrate(*rows, cv=5).conformalize(*rows, cv=5)
    assert once.head.temperature != 1
    torch.testing.assert_close(once.record.state_dict(), twice.record.state_dict())


@pytest.mark.parametrize("fewest", [20, None])
def test_too_few_rows_get_thresholds_and_no_lower_temperature(fewest):
    features, labels = draw(20)
    labels[-1] = 3
    decider = Decider(BEKNN(temperature=100)).fit_calibrated(features, labels, fewest=fewest)
    assert decider.head.temperature == pytest.approx(100)
    assert decider.predict_set(features).shape == (20, 4)
