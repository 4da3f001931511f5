"""Conditioning, changes of frame, measures, decomposition, sampling and losses."""

import itertools
import math

import pytest
import torch
from torch.nn import functional

from belieftorch.mass import (
    DenseMass,
    ProductMass,
    SingletonMass,
    SparseMass,
    coarsen,
    combine,
    decompose,
    deng_entropy,
    discord,
    extend,
    jirousek_shenoy_entropy,
    keep_largest,
    marginalize,
    nonspecificity,
    pignistic_loss,
    plausibility_loss,
    refine,
    sample,
)
from tests.mass import oracle
from tests.mass.oracle import EMPTY, build, close, same

kinds = pytest.mark.parametrize("kind", oracle.ALL_KINDS)
MEASURES = nonspecificity, discord, deng_entropy, jirousek_shenoy_entropy


def masks(size):
    return torch.tensor([[i in s for i in range(size)] for s in oracle.powerset(size)])


def mapped(raw, function):
    return oracle.gather([raw], lambda key: frozenset(function(key)))


@kinds
def test_conditioning(kind):
    mass, raw = oracle.example(kind, 4)
    batch = mass.condition(masks(4))
    for subset, row in zip(oracle.powerset(4)[1:], batch[1:], strict=True):
        truth = mapped(raw, subset.intersection)
        same(row, oracle.normalize(truth))
        close(row.conflict(), truth.get(EMPTY, 0))
    same(mass.unnormalized().condition({0, 3}), mapped(raw, {0, 3}.intersection))
    for void in (batch[0], batch[0].condition([1])):
        same(void, {frozenset(range(4)): 1})
        assert void.conflict() == 1


@kinds
def test_the_conjunctive_rule_keeps_mass_on_the_empty_set(kind):
    (a, raw_a), (b, raw_b) = oracle.example(kind, 3), oracle.example(kind, 3)
    fused, truth = combine([a, b], rule="conjunctive"), oracle.conjunctive([raw_a, raw_b])
    sets = oracle.powerset(3)
    same(fused, truth)
    close(fused.masses, oracle.vector(truth, 3))
    close(fused.mass(masks(3)), oracle.vector(truth, 3))
    queries = {
        fused.belief: lambda key, s: key and key <= s,
        fused.plausibility: frozenset.__and__,
        fused.commonality: frozenset.__ge__,
    }
    for query, counts in queries.items():
        close(query(masks(3)), [sum(v for k, v in truth.items() if counts(k, s)) for s in sets])
    close(fused.log_contour().exp(), fused.plausibility(torch.eye(3).bool()))
    close(fused.intervals()[0], fused.belief(torch.eye(3).bool()))
    close(fused.log_plausibility([0, 1]).exp(), fused.plausibility([0, 1]))
    same(fused.discount(0.6), oracle.average([truth, {sets[-1]: 1}], [0.6, 0.4]))
    same(combine([fused, a], rule="conjunctive"), oracle.conjunctive([truth, raw_a]))
    for normal in (fused.normalized(), combine([fused]), torch.stack([fused])[0].normalized()):
        same(normal, oracle.normalize(truth))


@kinds
def test_mass_on_the_empty_set_is_inverted_and_joined_by_union(kind):
    (a, raw_a), (b, raw_b) = oracle.example(kind, 3), oracle.example(kind, 3)
    first, second = a.unnormalized().condition([0, 1]), b.unnormalized().condition([1, 2])
    raws = [mapped(raw_a, {0, 1}.intersection), mapped(raw_b, {1, 2}.intersection)]
    assert min(raw[EMPTY] for raw in raws) > 0
    same(DenseMass.from_belief(first.belief(masks(3))).unnormalized(), raws[0])
    same(DenseMass.from_plausibility(first.plausibility(masks(3))).unnormalized(), raws[0])

    def union(one, other):
        found = dict.fromkeys(oracle.powerset(3), 0.0)
        for (s, v), (t, w) in itertools.product(one.items(), other.items()):
            found[s | t] += v * w
        return found

    same(combine([first, second], rule="disjunctive"), union(*raws))
    same(combine([first, b], rule="disjunctive"), union(raws[0], oracle.normalize(raw_b)))
    both = torch.stack([torch.stack([first, second])] * 2)
    rows = combine(both, rule="disjunctive", dim=1, where=torch.tensor([[1, 1], [1, 0]]).bool())
    same(rows[0], union(*raws))
    same(rows[1], raws[0])


def test_the_nested_mass_function_of_a_possibility_has_that_contour():
    mass = DenseMass.from_possibility(torch.tensor([0.6, 1, 0.4], dtype=torch.float64))
    same(mass, {frozenset({1}): 0.4, frozenset({0, 1}): 0.2, frozenset({0, 1, 2}): 0.4})
    values = torch.randint(4, (50, 5)).double()
    values[:, 2] += values.amax(1) == 0
    close(DenseMass.from_possibility(values).contour(), values / values.amax(1, keepdim=True))
    close(DenseMass.from_possibility([0.0, 0.0]).mass([0, 1]), 1)


@kinds
def test_coarsening_and_refinement(kind):
    groups, parent = [[3, 0], [1], [2, 4]], [0, 1, 2, 0, 2]
    fine, raw = oracle.example(kind, 5)
    coarse = coarsen(fine, groups)
    assert type(coarse) is type(fine)
    truth = mapped(raw, lambda key: (parent[i] for i in key))
    same(coarse.unnormalized(), truth)
    again = refine(coarse, groups)
    same(again.unnormalized(), mapped(truth, lambda key: (i for g in key for i in groups[g])))
    same(coarsen(again, groups).unnormalized(), truth)


def test_a_genus_is_fused_with_a_species():
    species = [f"species {i}" for i in range(300)]
    groups = {f"genus {g}": species[g::60] for g in range(60)}
    coarse, fine = torch.randn(4, 60).softmax(-1), torch.rand(4, 300)
    genus = SingletonMass.from_probabilities(coarse, frame=list(groups))
    knows_species = ProductMass.from_possibility(fine, frame=species)
    fused = combine([refine(genus, groups, frame=species), knows_species])
    close(
        fused.log_contour().softmax(-1), functional.normalize(coarse.repeat(1, 5) * fine, 1), 1e-6
    )
    close(coarsen(fused, groups).belief({"genus 7"}), fused.belief(groups["genus 7"]), 1e-6)


@kinds
def test_extension_and_marginalisation(kind):
    colour, raw = oracle.example(kind, 2)
    colour, shape = colour.with_frame(["red", "blue"]), oracle.example("dense", 3)[0]
    frame = list(itertools.product(range(3), colour.frame, "ab"))
    joint = combine([extend(colour, frame, 1), extend(shape, frame, 0)])
    rectangle = {name for name in frame if name[0] < 2 and name[1] == "red"}
    close(joint.mass(rectangle), colour.mass({"red"}) * shape.mass([0, 1]))
    same(
        marginalize(joint, 1),
        mapped(oracle.normalize(raw), lambda s: map(colour.frame.__getitem__, s)),
    )
    same(extend(marginalize(joint, (1, 0)), frame, (1, 0)), joint.to_dict())


def measures(raw, size):
    p = oracle.pignistic(raw, size)
    contour = torch.tensor(
        [sum(v for k, v in raw.items() if i in k) for i in range(size)], dtype=p.dtype
    )
    vague = sum(v * math.log2(len(k)) for k, v in raw.items())
    return [
        vague,
        -sum(
            v * math.log2(sum(w * len(a & b) / len(b) for b, w in raw.items()))
            for a, v in raw.items()
        ),
        -sum(v * math.log2(v / (2 ** len(k) - 1)) for k, v in raw.items()),
        vague + float(torch.special.entr(contour / contour.sum()).sum()) / math.log(2),
    ]


@kinds
@pytest.mark.parametrize("size", [1, 2, 5])
def test_measures_match_their_definitions(kind, size):
    mass, raw = oracle.example(kind, size)
    for measure, truth in zip(MEASURES, measures(oracle.normalize(raw), size), strict=True):
        close(measure(mass), truth)
        close(measure(mass.to(torch.float32)), truth, 2e-5)


@pytest.mark.parametrize("make", [ProductMass, SingletonMass.from_log_doubt])
def test_measures_at_the_extremes(make):
    inf = math.inf
    rows = [[0, 0, 0], [0, -inf, -1], [-inf] * 3, [-1e6, -1e6, -2e6], [0, -9, -20], [-1e-30] * 3]
    logs = torch.tensor(rows, requires_grad=True)
    for measure in MEASURES:
        found = measure(make(logs))
        close(found, measure(make(logs.double()).to_dense()), 3e-5)
        assert torch.autograd.grad(found.sum(), logs)[0].isfinite().all()


def test_measures_of_a_product_with_many_classes():
    size, p = 3000, 0.002
    mass = ProductMass(torch.full((size,), math.log(p), dtype=torch.float64))
    n = torch.arange(1.0, 80, dtype=torch.float64)
    log_each = n * math.log(p) + (size - n) * math.log1p(-p) - math.log1p(-((1 - p) ** size))
    chance = (log_each + ((size - n + 1) / n).log().cumsum(0)).exp()
    close(nonspecificity(mass), chance @ n.log2(), 1e-9)
    close(discord(mass), chance @ (size / n).log2(), 1e-9)
    close(deng_entropy(mass), chance @ ((2**n - 1).log2() - log_each / math.log(2)), 1e-9)


@kinds
def test_gradients(kind):
    def answers(values):
        mass, target = build(kind, values), torch.tensor([[1, 0, 1], [0, 1, 0]]).bool()
        found = [measure(mass) for measure in MEASURES]
        found += [loss(mass, target) for loss in (pignistic_loss, plausibility_loss)]
        found += [mass.condition([0, 2]).pignistic(), decompose(mass).weights]
        found += [coarsen(mass, [[0, 2], [1]]).contour(), keep_largest(mass, 2).contour()]
        found += [refine(mass, [[0], [1, 3], [2]]).contour()]
        return torch.cat([part.flatten() for part in found])

    values = torch.randn(2, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(answers, values, fast_mode=True)


@kinds
@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_decomposition_combines_back(kind, size):
    mass, raw = oracle.example(kind, size)
    whole = frozenset(range(size))
    for form, truth in ((mass, oracle.normalize(raw)), (mass.unnormalized(), raw)):
        found, result = decompose(form), {whole: 1}
        for mask, weight in zip(found.sets, found.weights.tolist(), strict=True):
            simple = {frozenset(mask.nonzero()[:, 0].tolist()): 1 - weight, whole: weight}
            result = oracle.conjunctive([result, simple])
        close(oracle.vector(result, size), oracle.vector(truth, size), 1e-9)


@kinds
def test_samples_follow_the_masses(kind):
    mass = build(kind, torch.randn(2, 8)).condition([0, 1, 2]).discount(0.9)
    for form in (mass, build(kind, torch.randn(2, 8)).unnormalized()):
        drawn = sample(form, 20_000, generator=torch.Generator().manual_seed(0))
        positions = (drawn * torch.tensor([1, 2, 4])).sum(-1)
        close(functional.one_hot(positions, 8).float().mean(0), form.masses, 0.012)
        assert torch.equal(drawn, sample(form, 20_000, generator=torch.Generator().manual_seed(0)))


@kinds
@pytest.mark.parametrize("k", [1, 3, 40])
def test_keeping_the_largest_sets(kind, k):
    mass = build(kind, torch.randn(3, 32, dtype=torch.float64))
    kept, every = keep_largest(mass, k), masks(5)[:, None]
    assert (kept.belief(every) <= mass.belief(every) + 1e-12).all()
    close(kept.conflict(), mass.conflict())
    for row, short in zip(mass, kept, strict=True):
        assert len(short.to_dict()) <= k + 1
        largest = list(row.to_dict().items())[:k]
        # One of the k sets may also be the union of the others.
        assert sum(abs(short.mass(key) - value) > 1e-12 for key, value in largest) <= 1
        assert all(short.mass(key) >= value - 1e-12 for key, value in largest)


def test_keeping_the_largest_sets_of_many_classes():
    logs = torch.full((500,), -math.inf, dtype=torch.float64)
    logs[:6] = -torch.rand(6) * 3
    wide = ProductMass(logs)
    same(keep_largest(wide, 63), ProductMass(logs[:6]).to_dict())
    close(keep_largest(wide.discount(0.5), 64).pignistic(), wide.discount(0.5).pignistic())


@kinds
def test_constructors_invert_the_queries(kind):
    mass = build(kind, torch.randn(2, 64))
    for name in ("belief", "plausibility", "commonality"):
        values = getattr(mass, name)(masks(6)[:, None])
        close(getattr(DenseMass, f"from_{name}")(values, dim=0).masses, mass.masses, 5e-6)


def test_constructors_from_a_networks_output():
    logits = torch.randn(5, 7, dtype=torch.float64) * 3
    for mass in (
        SingletonMass.from_logits(logits),
        SingletonMass.from_probabilities(logits.softmax(-1)),
    ):
        close(mass.singletons, logits.softmax(-1))
        close(mass.conflict(), [0] * 5)
    close(SingletonMass.from_logits(logits * 1e3).log_pignistic(), (logits * 1e3).log_softmax(-1))
    opinion = SingletonMass.from_dirichlet(logits.exp())
    close(opinion.pignistic(), torch.distributions.Dirichlet(logits.exp() + 1).mean)
    close(opinion.ignorance, 7 / (logits.exp() + 1).sum(-1))


@pytest.mark.parametrize("make", [ProductMass, SingletonMass.from_logits])
def test_log_plausibility_does_not_underflow(make):
    logs = torch.tensor([0, -5000.0, -5001], requires_grad=True)
    found = make(logs).log_plausibility([1, 2])
    close(found, logs[1:].logsumexp(0), 1e-3)
    close(torch.autograd.grad(found, logs)[0][1:], logs[1:].softmax(0), 1e-5)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_segmentation_outputs_fuse_and_train_with_the_classes_second(reduction):
    a, b = torch.randn(2, 2, 5, 3, 4, dtype=torch.float64)
    fused = combine([SingletonMass.from_logits(logits, dim=1) for logits in (a, b)])
    close(fused.pignistic(dim=1), (a + b).softmax(1))
    close(fused.intervals(dim=1)[0], fused.contour(dim=1))
    target = torch.randint(5, (2, 3, 4))
    mask = functional.one_hot(target, 5).bool().movedim(-1, 1)
    holes = target.masked_fill(target == 2, 255)
    for loss in (pignistic_loss, plausibility_loss):
        expected = functional.cross_entropy(a + b, holes, ignore_index=255, reduction=reduction)
        close(loss(fused, holes.byte(), ignore_index=255, reduction=reduction), expected)
        expected = functional.cross_entropy(a + b, target, reduction=reduction)
        close(loss(fused, mask, dim=1, reduction=reduction), expected)


@kinds
def test_losses_on_set_valued_labels(kind):
    mass, raw = oracle.example(kind, 3)
    truth, target = oracle.normalize(raw), torch.tensor([True, False, True])
    close(pignistic_loss(mass, target), -oracle.pignistic(truth, 3)[target].sum().log())
    plausible = sum(value for key, value in truth.items() if key & {0, 2})
    close(plausibility_loss(mass, target), -math.log(plausible))


ONE = SingletonMass([0.5, 0.2, 0.1], frame=["a", "b", "c"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: DenseMass.from_belief([0, 0.7, 0.7, 1]), "no belief function.*at least 0"),
        (lambda: DenseMass.from_belief([0, 0.2, 0.2, 1.1]), "value for X must be 0 to 1"),
        (lambda: DenseMass.from_plausibility([0, 0.3, 0.3, 1]), "no plausibility function"),
        (lambda: DenseMass.from_commonality([1, 0.3, 0.3, 0.5]), "no commonality function"),
        (lambda: DenseMass.from_commonality([1, math.nan, 0.3, 0.1]), "holds nan"),
        (lambda: SingletonMass.from_probabilities([0.2, 0.3]), "sum of probabilities must be 1"),
        (lambda: SingletonMass.from_logits([math.inf, 0]), "finite or -inf"),
        (lambda: SingletonMass.from_dirichlet([-1, 0]), "evidence must be"),
        (lambda: SingletonMass.from_logits(torch.zeros(2, 3), dim=2), "dim=2"),
        (lambda: SparseMass.from_sets({(0,): 0.5}, num_classes=2), "sum of masses must be 1"),
        (lambda: SparseMass.from_sets({(0,): 1.5, (1,): -0.5}, num_classes=2), "at least 0"),
        (lambda: SparseMass.from_sets({(0,): 1}), "frame="),
        (lambda: SparseMass(torch.eye(2), torch.ones(2) / 2), "boolean"),
        (lambda: coarsen(ONE, {"x": ["a", "b"]}), r"leaves out \['c'\]"),
        (lambda: coarsen(ONE, {"x": ["a", "b"], "y": ["b", "c"]}), r"repeats \['b'\]"),
        (lambda: refine(ONE, {"a": ["p"], "b": ["q"], "d": ["r"]}), "no class 'd'"),
        (lambda: refine(ONE, {"a": ["p"], "b": ["q"], "c": ["q"]}), r"repeats \['q'\]"),
        (lambda: marginalize(ONE, 0), "tuples"),
        (lambda: extend(ONE, [("a", 1), ("b", 1), ("c", 1)], 2), "axis=2"),
        (lambda: decompose(SingletonMass([0.5, 0.5])), "discount"),
        (lambda: decompose(DenseMass([0, 0.5, 0.5, 0])), "discount"),
        (lambda: keep_largest(ONE, 0), "at least 1"),
        (lambda: sample(ONE, 0), "at least 1"),
        (lambda: pignistic_loss(ONE, torch.tensor(3)), "from 0 to 2"),
        (lambda: pignistic_loss(ONE, torch.tensor([0, 1, 0])), "boolean mask"),
        (lambda: pignistic_loss(ONE, torch.zeros(3).bool()), "at least 1"),
        (lambda: combine([ONE.unnormalized(), ONE], rule="yager"), r"normalized\(\)"),
        (lambda: torch.stack([ONE.unnormalized(), ONE]), "cannot mix"),
        (lambda: ProductMass(torch.zeros(30)).to_dict(), "keep_largest"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
