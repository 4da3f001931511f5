"""The pure functions behind sets and costs, against enumeration."""

from itertools import combinations

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from belieftorch.decision import costs as costs_module
from belieftorch.decision import expected_cost, u65, u80
from belieftorch.decision.record import Record
from belieftorch.decision.sets import undominated
from belieftorch.mass import DenseMass, MixtureMass, ProductMass, SingletonMass, combine
from belieftorch.selection.copies import independent_weights

SUBSETS = [list(s) for size in range(1, 5) for s in combinations(range(4), size)]


def conformal_set(logs, scores, coverage, labels=None, weights=None):
    record = Record(surprise=scores, labels=labels, weights=weights)
    return record.sets(logs, coverage, per_class=labels is not None)


@pytest.fixture(params=["product", "singleton", "dense"])
def mass(request):
    logs = torch.rand(6, 5, 4, dtype=torch.float64).log() * 2
    if request.param == "product":
        return ProductMass(logs)
    if request.param == "singleton":
        return SingletonMass.from_log_doubt(logs)
    weights = torch.rand(6, 5, 16, dtype=torch.float64) ** 12 * (torch.arange(16) > 0)
    return DenseMass(weights / weights.sum(-1, keepdim=True))


def test_dominance_drops_exactly_the_classes_that_another_surely_beats(mass):
    belief = torch.stack([mass.mass([i]) for i in range(4)], -1)
    reach = torch.stack([sum(mass.mass(s) for s in SUBSETS if i in s) for i in range(4)], -1)
    beaten = (belief[..., None, :] > reach[..., :, None]).any(-1)
    assert 0 < beaten.sum() < beaten.numel()
    assert torch.equal(undominated(mass), ~beaten)


def test_dominance_is_never_empty_where_belief_meets_plausibility():
    assert undominated(ProductMass(-200 - 30 * torch.rand(2000, 5))).any(-1).all()


@pytest.mark.parametrize("small_chunks", [False, True])
def test_costs_match_the_sum_over_focal_sets(mass, small_chunks, monkeypatch):
    if small_chunks:
        monkeypatch.setattr(costs_module, "chunk_bytes", lambda device: 2000)
    costs = torch.tensor([[0, 3, -1, 2, 1], [5, 0, 2, 2, 1], [5, 1, 0, 2, 0], [1, 7, 0, 2, 1.0]])
    worst = sum(mass.mass(s)[..., None] * costs[s].amax(0) for s in SUBSETS)
    mean = sum(mass.mass(s)[..., None] * costs[s].double().mean(0) for s in SUBSETS)
    torch.testing.assert_close(expected_cost(mass, costs, criterion="worst"), worst)
    torch.testing.assert_close(expected_cost(mass, costs.tolist()), mean)
    torch.testing.assert_close(expected_cost(mass[0, 0], costs, criterion="worst"), worst[0, 0])


@pytest.mark.parametrize(
    ("costs", "criterion", "message"),
    [
        (torch.ones(3, 4), "worst", "each of the 4"),
        (torch.ones(4), "pignistic", "each of the 4"),
        (torch.full((4, 4), torch.inf), "worst", "finite"),
        (torch.ones(4, 4), "best", "criterion"),
    ],
)
def test_bad_costs(costs, criterion, message):
    with pytest.raises(ValueError, match=message):
        expected_cost(ProductMass(torch.zeros(4)), costs, criterion=criterion)


@pytest.mark.parametrize(
    ("n", "coverage", "covered"),
    [(9, 0.9, 9), (8, 0.9, 9), (10, 0.9, 10), (19, 0.95, 19), (99, 0.55, 55), (99, 0.07, 7)],
)
def test_coverage_is_exact_over_every_choice_of_the_new_sample(n, coverage, covered):
    scores = torch.rand(n + 1).sort().values
    held = [
        conformal_set(-scores[i], torch.cat([scores[:i], scores[i + 1 :]]), coverage)
        for i in range(n + 1)
    ]
    assert sum(held) == covered >= coverage * (n + 1) - 1e-9


@pytest.mark.parametrize("coverage", [0, 1, 90, "0.9", float("nan")])
def test_bad_coverage(coverage):
    with pytest.raises(ValueError, match="coverage must be"):
        conformal_set(torch.zeros(2), torch.ones(5), coverage)


def test_the_worst_case_under_total_conflict_and_with_equal_costs():
    costs = torch.tensor([[0, 3.0], [5, 3], [1, 3]])
    void = ProductMass(torch.full((2, 3), -torch.inf))
    for mass in (void, void.to_dense()):
        torch.testing.assert_close(
            expected_cost(mass, costs, criterion="worst"), costs.amax(0).expand(2, 2)
        )
    flat = expected_cost(void.to_dense(), costs[:, 1:], criterion="worst")
    assert flat.tolist() == [[3], [3]]


@pytest.mark.parametrize("kind", [ProductMass, SingletonMass.from_log_doubt])
def test_the_worst_case_is_quadratic_in_the_classes(kind):
    def work(classes):
        with Elements() as counted:
            mass = kind(torch.rand(3, classes).log())
            expected_cost(mass, torch.rand(classes, classes), criterion="worst")
        return counted.total

    assert work(100) < 4.2 * work(50)


class Elements(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.total += result.numel() if isinstance(result, torch.Tensor) else 0
        return result


def test_a_weight_counts_as_that_many_scores():
    scores, times, logs = torch.rand(30), torch.randint(1, 4, (30,)), -torch.rand(500, 2)
    expected = conformal_set(logs, scores.repeat_interleave(times), 0.8)
    assert torch.equal(conformal_set(logs, scores, 0.8, weights=times.float()), expected)


def test_copies_are_worth_one_row_and_independent_members_of_a_group_are_not():
    groups = torch.arange(50).repeat(4)
    assert independent_weights(torch.rand(50)[groups], None, groups).sum() == pytest.approx(50)
    assert independent_weights(torch.rand(200), None, groups).sum() > 140


def test_each_class_takes_the_threshold_of_its_own_samples():
    scores, labels = torch.rand(60).sort().values, torch.tensor([0] * 40 + [1] * 15 + [3] * 5)
    labels = labels[torch.randperm(60)]
    logs = -torch.rand(200, 4)
    found = conformal_set(logs, scores, 0.9, labels)
    for c in (0, 1):
        assert torch.equal(found[:, c], conformal_set(logs, scores[labels == c], 0.9)[:, c])
    assert found[:, 2:].all()


@pytest.mark.parametrize(("score", "pair", "triple"), [(u65, 0.65, 7 / 15), (u80, 0.8, 0.6)])
def test_utilities_are_the_published_ones(score, pair, triple):
    sets = torch.tensor([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 1], [0, 0, 0]]).bool()
    expected = pytest.approx((1 + pair + triple) / 5)
    assert score(sets, torch.zeros(5).long()) == expected
    assert score(sets.numpy(), ["x"] * 5, classes=["x", "y", "z"]) == expected
    with pytest.raises(ValueError, match="Pass classes="):
        score(sets, ["x"] * 5)
    with pytest.raises(ValueError, match="boolean"):
        score(sets.float(), [0] * 5)


def test_the_worst_case_of_a_mixture_is_that_of_its_dense_form():
    product = ProductMass(-torch.rand(3, 11, dtype=torch.float64)).discount(0.7)
    mass = combine([product, SingletonMass(torch.rand(3, 11, dtype=torch.float64) / 11)])
    assert isinstance(mass, MixtureMass)
    costs = torch.rand(11, 4)
    found, expected = (expected_cost(m, costs, criterion="worst") for m in (mass, mass.to_dense()))
    torch.testing.assert_close(found, expected)
