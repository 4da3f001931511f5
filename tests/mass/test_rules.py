import math

import pytest
import torch

from belieftorch.mass import (
    RULES,
    DenseMass,
    ProductMass,
    SingletonMass,
    combine,
    jousselme_distance,
)
from tests.mass import oracle
from tests.mass.oracle import build, close

rules = pytest.mark.parametrize("rule", RULES)
kinds = pytest.mark.parametrize("kind", oracle.ALL_KINDS)


def dense(masses, size=3):
    return DenseMass.from_sets(masses, num_classes=size, dtype=torch.float64)


@rules
@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(
    "types",
    [
        *([kind] * 3 for kind in oracle.ALL_KINDS),
        oracle.KINDS,
        ("sparse", "singleton", "sparse"),
        ("mixture", "sparse", "product"),
    ],
    ids="-".join,
)
def test_rules_match_enumeration_in_any_order(rule, size, types):
    masses, raws = zip(*(oracle.example(kind, size) for kind in types), strict=True)
    truth, conflict = oracle.combine(raws, rule, size)
    for order in (masses, masses[1:] + masses[:1]):
        fused = combine(order, rule=rule)
        close(fused.to_dense().masses, oracle.vector(truth, size))
        if size > 1:  # with one class, {0} is X, and the cautious weights are not unique
            close(fused.conflict(), conflict)


@rules
@kinds
def test_batches_and_absent_sources(rule, kind):
    sources = build(kind, torch.randn(4, 5, 8, dtype=torch.float64))
    where = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 1, 1]]).T
    fused = combine(sources, rule=rule, dim=0, where=where.bool())
    for row in (0, 1, 2, 4):
        alone = combine(list(sources[where[:, row].bool(), row]), rule=rule)
        close(fused[row].to_dense().masses, alone.to_dense().masses)
        close(fused[row].conflict(), alone.conflict())
    close(fused[2].to_dense().masses, sources[2, 2].to_dense().masses)
    close(fused[3].mass([0, 1, 2]), 1)
    close(fused[3].conflict(), 0)
    assert combine(sources[:, :0], rule=rule, dim=0).batch_shape == (0,)
    assert combine([sources[0], sources[1, 0]], rule=rule).batch_shape == (5,)
    assert combine(sources.to(torch.float32), rule=rule, dim=0).dtype == torch.float32


@rules
@kinds
def test_gradients(rule, kind):
    def answers(values):
        fused = combine(build(kind, values), rule=rule, dim=0)
        return torch.cat([fused.pignistic(), fused.conflict()[None]])

    values = torch.randn(3, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answers, values, fast_mode=True)


@rules
@pytest.mark.parametrize("to_dense", [False, True])
def test_flat_contradiction_stays_finite(rule, to_dense):
    weights = torch.eye(3)[:2].requires_grad_()
    sources = SingletonMass.from_weights(weights)
    fused = combine(sources.to_dense() if to_dense else sources, rule=rule, dim=0)
    p = fused.pignistic()
    close(p, [1 / 3] * 3 if rule in ("dempster", "yager") else [0.5, 0.5, 0], 1e-4)
    assert torch.autograd.grad(p[0], weights)[0].isfinite().all()
    if rule == "dempster":
        assert fused.conflict() == 1
        assert combine([fused, sources[0]]).mass([0, 1, 2]) == 1


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("dempster", {(1,): 1}),
        ("yager", {(1,): 1e-4, (0, 1, 2): 0.9999}),
        ("dubois_prade", {(1,): 1e-4, (0, 1): 0.0099, (1, 2): 0.0099, (0, 2): 0.9801}),
        ("pcr6", {(0,): 0.499851, (1,): 0.000298, (2,): 0.499851}),
    ],
)
def test_zadehs_example(rule, expected):
    doctors = SingletonMass(torch.tensor([[0.99, 0.01, 0], [0, 0.01, 0.99]], dtype=torch.float64))
    for form in (doctors, doctors.to_dense()):
        fused = combine(form, rule=rule, dim=0)
        close(fused.to_dense().masses, dense(expected).masses)
        close(fused.conflict(), 0.9999 if rule == "dempster" else 0)


def test_denoeuxs_cautious_example():
    first = dense({(0, 1): 0.3, (1, 2): 0.5, (0, 1, 2): 0.2})
    second = dense({(1,): 0.3, (1, 2): 0.4, (0, 1, 2): 0.3})
    expected = dense({(1,): 0.6, (0, 1): 0.12, (1, 2): 0.2, (0, 1, 2): 0.08})
    close(combine([first, second], rule="cautious").masses, expected.masses)


def test_a_faulty_sensor():
    reports = [[0.5, 0.2, 0.3], [0, 0.9, 0.1], [0.55, 0.1, 0.35]]
    sensors = SingletonMass(torch.tensor(reports, dtype=torch.float64))
    close(combine(sensors[:2], dim=0).singletons, [0, 0.8571, 0.1429], 1e-4)
    close(combine(sensors[:2], dim=0, rule="murphy").singletons, [0.1543, 0.7469, 0.0988], 1e-4)
    close(combine(sensors, dim=0, rule="murphy").singletons, [0.35, 0.5224, 0.1276], 1e-4)
    # Distances 0.6245, 0.0866 and 0.7089 give supports 1.2889, 0.6666 and 1.2045.
    close(combine(sensors, dim=0, rule="deng").singletons, [0.5816, 0.2439, 0.1745], 1e-4)


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_a_thousand_conflicting_sources_in_float32(kind):
    weights = torch.tensor([[1, 0.01, 0.02], [0.01, 1, 0.02]]).repeat(500, 1)
    weights[0, 1] = 0.03
    make = ProductMass.from_possibility if kind == "product" else SingletonMass.from_weights
    sources = make(weights.requires_grad_())
    fused = combine(sources.to_dense() if kind == "dense" else sources, dim=0)
    close(fused.pignistic(), [0.25, 0.75, 0], 2e-4)
    assert fused.conflict() == 1
    assert 2200 < fused.weight_of_conflict() < 2400
    assert torch.autograd.grad(fused.pignistic()[0], weights)[0].isfinite().all()


def test_mixed_types_keep_masses_that_underflow():
    remote = ProductMass(torch.tensor([0, -5000.0, -5001]))
    fused = combine([remote, SingletonMass(torch.tensor([0, 0.5, 0.5]))])
    close(fused.pignistic(), [0, *torch.tensor([1.0, 0]).softmax(0)], 1e-6)
    close(fused.weight_of_conflict(), 5000 - math.log((1 + math.exp(-1)) / 2), 1e-3)


def test_dense_inversion_is_accurate_in_float32():
    sources = ProductMass(-torch.rand(3, 14) / 50)
    close(combine(sources.to_dense(), dim=0).pignistic(), combine(sources, dim=0).pignistic(), 1e-6)


@pytest.mark.parametrize("rule", ["dempster", "cautious", "murphy", "deng", "yager"])
def test_closed_forms_take_any_number_of_classes(rule):
    logs = -torch.rand(2, 4, 10_000)
    makers = [SingletonMass.from_log_doubt] + [ProductMass] * (rule in ("dempster", "cautious"))
    for make in makers:
        fused = combine(make(logs), rule=rule, dim=1)
        assert type(fused) is type(make(logs))
        close(fused.pignistic().sum(-1), [1, 1], 1e-5)


@kinds
@pytest.mark.parametrize("other", oracle.KINDS)
def test_jousselme_distance(kind, other):
    (a, raw_a), (b, raw_b) = oracle.example(kind, 4), oracle.example(other, 4)
    expected = oracle.distance(oracle.normalize(raw_a), oracle.normalize(raw_b))
    close(jousselme_distance(a, b), expected)
    assert jousselme_distance(a, a) == 0


def product(*shape):
    return ProductMass(-torch.rand(shape))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: combine([product(3)], rule="pcr5"), "Use one of: dempster"),
        (lambda: combine([]), "at least one"),
        (lambda: combine(product(0, 3), dim=0), "at least one"),
        (lambda: combine(product(2, 3)), "dim="),
        (lambda: combine([product(2, 3)], dim=0), "dim="),
        (lambda: combine(product(2, 3), dim=1), "out of range"),
        (lambda: combine(product(2, 3), dim=0, where=torch.ones(2)), "boolean"),
        (lambda: combine(product(2, 3), dim=0, where=torch.ones(3).bool()), "broadcasts"),
        (lambda: combine([product(3), product(4)]), r"\[3, 4\]"),
        (lambda: combine([product(2, 3), product(4, 3)]), "do not broadcast"),
        (lambda: combine([torch.zeros(3)]), "not Tensor"),
        (lambda: combine(product(2, 21), rule="pcr6", dim=0), "20 classes"),
        (lambda: combine(product(2, 21).discount(0.5), rule="cautious", dim=0), "20 classes"),
        (lambda: combine(product(2, 13), rule="deng", dim=0), "12 classes"),
        (lambda: combine(product(50_000, 2), rule="deng", dim=0), "pairs"),
        (lambda: combine(product(2, 13), rule="dubois_prade", dim=0), "12 classes"),
        (lambda: combine(product(2000, 12), rule="dubois_prade", dim=0), "slice"),
        (lambda: combine(product(60, 3), rule="pcr6", dim=0), "4,194,304 choices"),
        (lambda: jousselme_distance(product(13), product(13)), "12 classes"),
    ],
)
def test_mistakes_and_limits(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
