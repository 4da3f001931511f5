"""Mixed types, discounting and sparse mass functions past the dense limit."""

import math
import re

import pytest
import torch

from belieftorch.mass import (
    RULES,
    DenseMass,
    Mass,
    MixtureMass,
    ProductMass,
    SingletonMass,
    SparseMass,
    combine,
    jousselme_distance,
    keep_largest,
    subsets,
)
from tests.mass import oracle
from tests.mass.oracle import build, close, same


@pytest.fixture
def no_dense(monkeypatch):
    """Four classes are then "many", so enumeration can check the code that runs on hundreds."""
    monkeypatch.setattr(subsets, "FEW_CLASSES", 0)
    monkeypatch.setattr(subsets, "MAX_CLASSES", 0)


def discounted(raw, r, size):
    kept = 1 - raw.get(oracle.EMPTY, 0)
    weakened = oracle.average([oracle.normalize(raw), {frozenset(range(size)): 1}], [r, 1 - r])
    return {oracle.EMPTY: 1 - kept, **{key: kept * value for key, value in weakened.items()}}


def random_sets(size, count, share=0.7):
    masks = torch.rand(count, size) < share
    masks[0] = True
    masses = torch.rand(count, dtype=torch.float64)
    sets = [frozenset(mask.nonzero()[:, 0].tolist()) for mask in masks]
    return oracle.average([{key: 1.0} for key in sets], masses.tolist())


def sparse(raw, size):
    return SparseMass.from_sets(raw, num_classes=size, dtype=torch.float64)


@pytest.mark.parametrize("rule", ["dempster", "yager", "murphy"])
@pytest.mark.parametrize("reliability", [0.0, 0.8, 1.0])
def test_discounted_mixed_types_match_enumeration(no_dense, rule, reliability):
    kinds = "product", "singleton", "product", "sparse"
    masses, raws = zip(*(oracle.example(kind, 3) for kind in kinds), strict=True)
    masses = [mass.discount(reliability) for mass in masses[:2]] + list(masses[2:])
    raws = [discounted(raw, reliability, 3) for raw in raws[:2]] + list(raws[2:])
    truth, conflict = oracle.combine(raws[: 3 if rule == "murphy" else 4], rule, 3)
    fused = combine(masses[: 3 if rule == "murphy" else 4], rule=rule)
    assert type(fused) is MixtureMass
    close(fused.masses, oracle.vector(truth, 3))
    close(fused.conflict(), conflict)
    masks = torch.tensor([[i in s for i in range(3)] for s in oracle.powerset(3)])
    dense = DenseMass(oracle.vector(truth, 3))
    for query in ("mass", "belief", "plausibility", "commonality", "log_plausibility"):
        close(getattr(fused, query)(masks), getattr(dense, query)(masks))
    close(torch.stack(fused.intervals()), torch.stack(dense.intervals()))
    close(fused.pignistic(), oracle.pignistic(truth, 3))


def test_the_cautious_rule_on_mixed_types(no_dense):
    kinds = "product", "singleton", "product", "singleton"
    masses, raws = zip(*(oracle.example(kind, 4) for kind in kinds), strict=True)
    truth, conflict = oracle.combine(raws, "cautious", 4)
    fused = combine(masses, rule="cautious")
    close(fused.masses, oracle.vector(truth, 4))
    close(fused.conflict(), conflict)


def test_gradients_of_mixtures(no_dense):
    def answers(values, r):
        kinds = "product", "singleton", "product"
        fused = combine([build(k, v).discount(r) for k, v in zip(kinds, values, strict=True)])
        tempered = fused.temper(r, approximate=True).log_contour()
        return fused.log_pignistic(), *fused.intervals(), fused.conflict(), tempered

    values = torch.randn(3, 2, 8, dtype=torch.float64, requires_grad=True)
    r = torch.tensor([0.3, 0.9], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answers, (values, r), fast_mode=True)


@pytest.mark.parametrize("size", [11, 100, 2000])
def test_a_reliability_for_each_row_at_any_class_count(size):
    logs = torch.randn(3, 4, size).mul(5).log_softmax(-1).requires_grad_()
    sources = [ProductMass(logs[0] * 300), SingletonMass.from_logits(logs[1]), ProductMass(logs[2])]
    r = torch.tensor([[1, 0, 0, 0.9], [0, 1, 0, 0.9], [0, 0, 0, 0.9]])
    fused = combine([source.discount(own) for source, own in zip(sources, r, strict=True)])
    p, (belief, plausibility) = fused.pignistic(), fused.intervals()
    close(p[0], sources[0][0].pignistic(), 1e-5)
    close(p[1], logs[1, 1].exp(), 1e-5)
    close(plausibility[2] - belief[2], [1] * size, 1e-5)
    close(p.sum(-1), [1] * 4, 1e-5)
    assert ((belief <= p + 1e-6) & (p <= plausibility + 1e-6)).all()
    assert torch.autograd.grad(p[:, 0].sum() + belief.sum(), logs)[0].isfinite().all()


def test_stacked_sources_with_some_left_out():
    sources = ProductMass(-torch.rand(3, 4, 30, dtype=torch.float64) * 9).discount(0.8)
    where = torch.tensor([[1, 1, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]).bool()
    for rule in ("dempster", "yager", "murphy"):
        fused = combine(sources, dim=1, where=where, rule=rule)
        close(fused[0].pignistic(), combine(list(sources[0, where[0]]), rule=rule).pignistic())
        close(fused[1].mass(range(30)), 1)
        close(fused[2].pignistic(), sources[2, 1].pignistic())


def test_mixtures_keep_masses_that_underflow():
    logs = torch.full((30,), -math.inf)
    logs[:3] = torch.tensor([0, -5000.0, -5001])
    votes = SingletonMass.from_weights(torch.tensor([0.0, 1, 1] + [0] * 27))
    fused = combine([ProductMass(logs), votes])
    close(fused.pignistic()[:3], [0, *torch.tensor([1.0, 0]).softmax(0)], 1e-3)
    void = combine([ProductMass(logs), SingletonMass(torch.eye(30)[9])])
    assert void.conflict() == 1
    close(void.mass(range(30)), 1, 1e-6)


def test_mixed_types_join_into_one_batch():
    logs = -torch.rand(2, 40, dtype=torch.float64) * 5
    masses = [
        ProductMass(logs),
        SingletonMass.from_log_doubt(logs),
        ProductMass(logs).discount(0.5),
    ]
    masses.append(sparse(random_sets(40, 4), 40)[None][[0, 0]])
    for join in (torch.stack, torch.cat):
        close(join(masses).pignistic(), join([mass.pignistic() for mass in masses]))
        close(join(masses).conflict(), join([mass.conflict() for mass in masses]))


@pytest.mark.parametrize("w", [0, 0.4, 1, 3])
def test_approximate_tempering_is_exact_on_the_contour(w):
    logs = -torch.rand(2, 11, dtype=torch.float64) * 4
    one = combine([ProductMass(logs[0]), SingletonMass.from_log_doubt(logs[1])])
    close(one.temper(w).masses, one.to_dense().temper(w).masses, 1e-9)
    for several in (one.discount(0.7), sparse(random_sets(11, 5), 11)):
        tempered = several.temper(torch.tensor(w, dtype=torch.float64), approximate=True)
        close(tempered.log_contour().softmax(-1), (several.log_contour() * w).softmax(-1))
        if w in (0, 1):
            close(tempered.masses, several.temper(w).masses)
    with pytest.raises(ValueError, match="approximate=True"):
        ProductMass(torch.zeros(30)).discount(0.5).temper(2)


def test_too_many_discounted_sources_fall_back_or_are_refused():
    logs = -torch.rand(13, 30) * 3
    few = ProductMass(logs[:, :11])
    expected = combine(few.to_dense().discount(0.9), dim=0)
    close(combine(few.discount(0.9), dim=0).pignistic(), expected.pignistic(), 1e-5)
    with pytest.raises(ValueError, match="discount_contextual"):
        combine(ProductMass(logs).discount(0.9), dim=0)


@pytest.mark.parametrize("rule", [rule for rule in RULES if rule != "cautious"])
@pytest.mark.parametrize("size", [64, 65, 300])
def test_sparse_rules_match_enumeration(rule, size):
    rows = [[random_sets(size, count, 3 / size**0.6) for count in (3, 4, 2)] for _ in range(2)]
    batches = [Mass.stack([sparse(row[i], size) for row in rows]) for i in range(3)]
    fused = combine(batches, rule=rule)
    for row, own in zip(rows, fused, strict=True):
        whole = frozenset(range(size))
        if rule == "yager":
            truth = oracle.gather(row, lambda *s, x=whole: frozenset.intersection(*s) or x)
        else:
            truth = oracle.combine(row, rule, size)[0]
        same(own, truth)
        same(combine([sparse(raw, size) for raw in row], rule=rule), truth)
        close(own.pignistic(), oracle.pignistic(truth, size))


def test_combination_merges_equal_sets():
    mass = SparseMass.from_sets(
        {(0, 999): torch.full((5,), 0.5), range(1000): 0.5}, num_classes=1000
    )
    fused = combine([mass] * 30)
    assert fused.num_focal_sets == 2
    masks, masses = fused.focal_sets()
    assert masks.shape == (5, 2, 1000)
    close(masses[masks.all(-1)], [0.5**30] * 5, 1e-15)


def test_sparse_masses_that_underflow_midway_come_back():
    masses = torch.tensor([[1, 1e-10]] * 6 + [[1e-10, 1]] * 6 + [[0.25, 0.75]], requires_grad=True)
    fused = combine(SparseMass(torch.eye(30)[:2] > 0, masses), dim=0)
    close(fused.pignistic()[:2], [0.25, 0.75], 1e-4)
    close(fused.weight_of_conflict(), 60 * math.log(10), 1e-3)
    assert torch.autograd.grad(fused.pignistic()[0], masses)[0].isfinite().all()


def test_sparse_batches_keep_sharing_their_sets():
    values = torch.rand(6, 2).softmax(-1)
    first, second = (SparseMass(torch.rand(2, 70) < 0.5, values) for _ in range(2))
    stacked = torch.stack([first, second], 1)
    for batch in (stacked[:, 1], torch.cat([first, first[[3, 1]]])):
        assert batch.focal_sets()[0].stride(0) == 0
    close(combine(stacked, dim=1).pignistic(), combine([first, second]).pignistic(), 1e-7)
    close(stacked[[4, 0], [0, 1]].contour(), torch.stack([first[4], second[0]]).contour(), 1e-7)


def test_sparse_distance_and_total_conflict():
    a, b = random_sets(200, 4), random_sets(200, 3)
    close(jousselme_distance(sparse(a, 200), sparse(b, 200)), oracle.distance(a, b))
    void = combine([sparse({(0,): 1.0}, 200), sparse({(199,): 1.0}, 200)])
    assert (void.conflict(), void.mass(range(200))) == (1, 1)
    assert combine([void, sparse(a, 200)]).mass(range(200)) == 1


def test_a_large_combination_is_refused_and_names_one_that_fits():
    masses = [SparseMass(torch.rand(1100, 40) < 0.8, torch.rand(1100).softmax(0)) for _ in range(2)]
    with pytest.raises(ValueError, match="past the limit of 1,048,576") as error:
        combine(masses)
    k = int(re.search(r"keep_largest\(mass, (\d+)\)", str(error.value))[1])
    assert 1000 < k < 1100
    assert keep_largest(masses[0], k).num_focal_sets ** 2 <= 2**20
