"""What all the types answer, against enumeration."""

import json
import math
import pickle

import numpy as np
import pytest
import torch

from belieftorch.mass import DenseMass, Mass, ProductMass, SingletonMass, combine
from tests.mass import oracle
from tests.mass.oracle import build, close

kinds = pytest.mark.parametrize("kind", oracle.ALL_KINDS)


def every_query(mass):
    size = mass.num_classes
    sets = [[], [0], [size - 1], list(range(size - 1)), list(range(size))]
    queries = mass.mass, mass.belief, mass.plausibility, mass.commonality
    answers = [query(subset) for query in queries for subset in sets]
    answers += [mass.log_plausibility(subset).exp() for subset in sets] + [mass.log_contour().exp()]
    return [*answers, mass.pignistic(), mass.contour(), *mass.intervals(), mass.conflict()]


@kinds
@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_queries_match_enumeration(kind, size):
    mass, raw = oracle.example(kind, size)
    truth, sets = oracle.normalize(raw), oracle.powerset(size)
    masks = torch.tensor([[i in s for i in range(size)] for s in sets])
    belief = [sum(v for key, v in truth.items() if key <= s) for s in sets]
    plausibility = [sum(v for key, v in truth.items() if key & s) for s in sets]
    close(mass.mass(masks), oracle.vector(truth, size))
    close(mass.to_dense().masses, oracle.vector(truth, size))
    close(mass.belief(masks), belief)
    close(mass.plausibility(masks), plausibility)
    close(mass.commonality(masks), [sum(v for key, v in truth.items() if key >= s) for s in sets])
    close(mass.log_plausibility(masks).exp(), plausibility)
    close(mass.log_contour().exp(), mass.contour())
    close(mass.contour(), [plausibility[1 << i] for i in range(size)])
    close(
        torch.stack(mass.intervals()),
        [[v[1 << i] for i in range(size)] for v in (belief, plausibility)],
    )
    close(mass.pignistic(), oracle.pignistic(truth, size))
    assert mass.argmax() == oracle.pignistic(truth, size).argmax()
    for form in (mass, mass.to_dense()):
        close(form.conflict(), raw.get(oracle.EMPTY, 0))
        close(form.weight_of_conflict(), -math.log1p(-raw.get(oracle.EMPTY, 0)))


def test_reference_vectors(data_dir):
    path = data_dir.parent / "vectors.json"
    if not path.exists():
        pytest.skip("needs vectors.json beside the data")
    for case in json.loads(path.read_text())["possibility"]:
        sources = ProductMass.from_possibility(torch.tensor(case["sources"], dtype=torch.float64))
        for mass in (combine(sources, dim=0), combine(sources.to_dense(), dim=0)):
            close(mass.to_dense().masses, case["masses"])
            close(mass.pignistic(), case["pignistic"])
            close(mass.conflict(), case["conflict"])


def test_the_papers_table_1():
    mass = ProductMass.from_possibility(torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64))
    close(mass.to_dense().masses * 32, [0] * 8 + [3, 1, 3, 1, 9, 3, 9, 3])
    assert mass.conflict() == 0


def test_xus_consonant_mass_function():
    mass = DenseMass.consonant(torch.tensor([[2.0, 5, 3], [1, 1, 2], [0, 0, 0], [0, 3e38, 3e38]]))
    expected = torch.zeros(4, 8)
    expected[0, [2, 6, 7]] = torch.tensor([0.5, 0.3, 0.2])
    expected[1, [4, 7]] = 0.5
    expected[2, 7] = expected[3, 6] = 1
    close(mass.masses, expected, 1e-7)


def test_singleton_constructors():
    close(SingletonMass(torch.tensor([0.5, 0.25])).to_dense().masses, [0, 0.5, 0.25, 0.25], 1e-7)
    votes = SingletonMass.from_weights(torch.tensor([[3, 0, 1], [0, 0, 0]]))
    close(votes.pignistic(), [[0.75, 0, 0.25], [1 / 3] * 3], 1e-7)
    close(votes.ignorance, [0, 1])
    close(votes.conflict(), [0, 0], 1e-6)
    assert votes.log_pignistic()[0, 1] == -math.inf
    hedged = SingletonMass.from_weights(torch.tensor([3.0, 1]), torch.tensor([0.0, 4]))
    close(hedged.singletons, [[0.75, 0.25], [0.375, 0.125]], 1e-7)


def test_certain_classes_share_the_mass():
    inf = math.inf
    mass = SingletonMass.from_log_doubt(torch.tensor([[-inf, -1, -inf], [-2, -inf, -1]]))
    for form in (mass, mass.temper(0.5).temper(2), mass.to_dense().temper(torch.tensor(1.0))):
        close(form.pignistic(), [[0.5, 0, 0.5], [0, 1, 0]], 1e-7)
        close(form.weight_of_conflict(), [inf, 3], 1e-6)


@kinds
def test_tempering_is_repeated_evidence(kind):
    mass, raw = oracle.example(kind, 3)
    thrice = oracle.conjunctive([raw] * 3)
    batch = mass.temper(torch.tensor([3.0, 0]))
    for tempered in (mass.temper(3), batch[0]):
        close(tempered.to_dense().masses, oracle.vector(oracle.normalize(thrice), 3))
        close(tempered.conflict(), thrice.get(oracle.EMPTY, 0))
    for vacuous in (mass.temper(0), batch[1]):
        close(vacuous.mass([0, 1, 2]), 1)
        close(vacuous.conflict(), 0)
    close(mass.temper(0.3).pignistic(), mass.to_dense().temper(0.3).pignistic())


def test_softened_votes_have_no_negative_conflict():
    soft = SingletonMass.from_weights(torch.tensor([3.0, 1], dtype=torch.float64)).temper(0.5)
    p = torch.tensor([3**0.5, 1], dtype=torch.float64) / (3**0.5 + 1)
    close(soft.pignistic(), p)
    close(soft.conflict(), 0)
    close(combine([soft, soft]).conflict(), 2 * p.prod())


@kinds
def test_discounting(kind):
    mass, _ = oracle.example(kind, 3)
    reliability = torch.tensor([0, 0.75, 1], dtype=torch.float64)
    expected = reliability[:, None] * mass.to_dense().masses
    expected[:, -1] += 1 - reliability
    discounted = mass.discount(reliability)
    assert type(discounted) is (DenseMass if kind == "product" else type(mass))
    close(discounted.to_dense().masses, expected)
    close(discounted.conflict(), mass.conflict().expand(3))
    close(mass.discount(0.75).to_dense().masses, expected[1])


def test_contextual_discounting():
    logs = torch.tensor([0, -0.1, -3, -2000, -math.inf], dtype=torch.float64)
    mass = ProductMass(logs)
    for r in (0, 0.3, 0.9, torch.tensor([0.1, 0.2, 0.3, 0.9, 0.5], dtype=torch.float64)):
        close(mass.discount_contextual(r).log_possibility.exp(), 1 - r * (1 - logs.exp()))
    close(mass.discount_contextual(1).log_possibility, logs)
    assert mass.discount_contextual(0.9).conflict() == 0


@kinds
def test_gradients_match_finite_differences(kind):
    def answers(values, w):
        mass = build(kind, values)
        derived = mass.temper(w).log_pignistic(), mass.discount(w / 2).pignistic()
        parts = *every_query(mass), mass.weight_of_conflict(), *derived
        return torch.cat([part.flatten() for part in parts])

    values = torch.randn(8, dtype=torch.float64, requires_grad=True)
    w = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answers, (values, w), fast_mode=True)


@pytest.mark.parametrize("make", [ProductMass, SingletonMass.from_log_doubt])
def test_float32_extremes_keep_values_and_gradients(make):
    inf = math.inf
    rows = [[0, 0, 0], [0, -inf, -1], [0, 0, -inf], [-inf] * 3, [-inf, -inf, -5], [-1e-30] * 3]
    rows += [[-200, -201, -500], [-1e6, -1e6, -2e6], [-1e30, 0, -1e-40], [-90, -95, -103]]
    logs = torch.tensor(rows, requires_grad=True)
    for w in (1.0, torch.tensor(0.5, requires_grad=True), torch.tensor(0.0, requires_grad=True)):
        mass, exact = make(logs).temper(w), make(logs.double()).temper(w)
        answers = every_query(mass) + every_query(mass.to_dense())
        if make is ProductMass:
            answers += [mass.discount_contextual(r).pignistic() for r in (0.0, 0.5, 1.0)]
        for answer, truth in zip(answers, every_query(exact) * 2, strict=False):
            close(answer, truth, 1e-5)
        total = sum((answer * torch.rand_like(answer)).sum() for answer in answers)
        total = total + mass.weight_of_conflict().nan_to_num(posinf=0).sum()
        inputs = [logs, w] if isinstance(w, torch.Tensor) else [logs]
        assert all(grad.isfinite().all() for grad in torch.autograd.grad(total, inputs))


def test_total_conflict_answers_as_ignorance():
    void, vacuous = ProductMass(torch.full((3,), -math.inf)), ProductMass(torch.zeros(3))
    masses = torch.eye(8)[0]
    for form in (
        void,
        void.to_dense(),
        DenseMass(masses),
        ProductMass.from_possibility(torch.zeros(3)),
    ):
        for answer, truth in zip(every_query(form)[:-1], every_query(vacuous), strict=False):
            close(answer, truth, 1e-6)
        assert form.conflict() == 1
        assert form.weight_of_conflict() == math.inf
        close(form.temper(0).conflict(), 0)


def test_small_conflicts_and_beliefs_keep_their_digits():
    mass = ProductMass(torch.tensor([-1e-10, -1e-10, -30.0]))
    assert float(mass.conflict()) == pytest.approx(1e-20, rel=1e-5, abs=0)
    assert float(mass.belief([0])) == pytest.approx(1e-10, rel=1e-5, abs=0)
    assert float(mass.plausibility([2])) == pytest.approx(math.exp(-30), rel=1e-5, abs=0)
    close(ProductMass(torch.tensor([-700.0, -700])).weight_of_conflict(), 700 - math.log(2), 1e-4)


@kinds
def test_batches_behave_like_tensors(kind):
    mass = build(kind, torch.randn(4, 5, 8))
    p, conflict = mass.pignistic(), mass.conflict()
    assert (mass.batch_shape, mass.num_classes, len(mass), len(list(mass))) == ((4, 5), 3, 4, 4)
    for index in (1, (..., 2), (slice(1, 3), None), [3, 0], conflict > conflict.median()):
        close(mass[index].conflict(), conflict[index], 1e-6)
    close(Mass.stack(list(mass), -1).pignistic(), p.transpose(0, 1), 1e-6)
    close(Mass.cat([mass[:, :2], mass[:, 2:]], -1).pignistic(), p, 1e-6)
    close(torch.stack(list(mass), dim=1).conflict(), conflict.T, 1e-6)
    close(torch.cat([mass[:1], mass[1:].to_dense()]).pignistic(), p, 1e-6)
    with pytest.raises(TypeError):
        torch.exp(mass)
    close(pickle.loads(pickle.dumps(mass)).pignistic(), p)
    assert mass.to(torch.float64).pignistic().dtype == torch.float64
    assert mass.to(torch.float16).dtype == torch.float32
    assert all(len(answer) == 0 for answer in [*every_query(mass[:0]), mass[:0].argmax()])
    with pytest.raises(IndexError):
        mass[0, 0, 0]


def test_ways_to_name_a_set():
    mass, _ = oracle.example("product", 3)
    mask = [True, False, True]
    for subset in ({0, 2}, (2, 0, 2), range(0, 3, 2), mask, np.array(mask), torch.tensor([0, 2])):
        assert mass.belief(subset) == mass.belief(torch.tensor(mask))


def test_repr_lists_the_largest_sets():
    mass = DenseMass.from_sets({(0,): 0.1, (0, 2): 0.5, (0, 1, 2): 0.2, (): 0.2}, num_classes=3)
    assert repr(mass) == "DenseMass(classes=3, {0, 2}: 0.625, X: 0.25, {0}: 0.125, conflict=0.2)"
    assert repr(mass[None]) == "DenseMass(classes=3, batch_shape=(1,))"
    assert "and 9994 more" in repr(SingletonMass.from_weights(torch.ones(10_000)))
    assert len(repr(ProductMass(torch.zeros(10_000)))) < 120


ONE = ProductMass(torch.zeros(3))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ProductMass(torch.tensor([0.2, 0.8])), "from_possibility"),
        (lambda: ProductMass(torch.tensor([math.nan, 0])), "holds nan"),
        (lambda: ProductMass(torch.zeros(3, 0)), "last dimension"),
        (lambda: ProductMass.from_possibility(torch.tensor([-1.0, 1])), "at least 0"),
        (lambda: SingletonMass(torch.tensor([0.7, 0.7])), "from_weights"),
        (lambda: SingletonMass.from_weights(torch.tensor([math.inf, 1])), "finite"),
        (lambda: DenseMass(torch.ones(3) / 3), "2\\^C"),
        (lambda: DenseMass(torch.ones(4)), "sum of masses"),
        (lambda: DenseMass.from_sets({(3,): 1.0}, num_classes=3), "no class 3"),
        (lambda: DenseMass.from_sets({"ab": 1.0}, num_classes=3), "list of indices"),
        (lambda: DenseMass.from_sets({(0,): 1.0}, num_classes=64), "20 classes"),
        (lambda: DenseMass.consonant(torch.ones(64)), "20 classes"),
        (lambda: ProductMass(torch.zeros(10_000)).to_dense(), "20 classes"),
        (lambda: SingletonMass(torch.zeros(10_000, 20)).to_dense(), "slice of the batch"),
        (lambda: ONE.belief([-1]), "no class -1"),
        (lambda: ONE.belief(1), "list of indices"),
        (lambda: ONE.belief(torch.ones(2, dtype=torch.bool)), "mask over 3"),
        (lambda: ONE.temper(-1), "at least 0"),
        (lambda: ONE.temper(torch.tensor(math.nan)), "finite"),
        (lambda: ONE.discount(1.5), "from 0 to 1"),
        (lambda: Mass.cat([ONE, ONE]), "classes are not one"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize("make", [ProductMass, SingletonMass.from_log_doubt])
def test_unchecked_nan_is_not_hidden(make):
    mass = make(torch.tensor([math.nan, -1]), validate_args=False)
    assert mass.temper(torch.tensor(2.0)).log_pignistic().isnan().all()
