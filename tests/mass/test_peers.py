"""Three other libraries as oracles, on random inputs. The manual's table of names rests on this."""

import pytest
import torch

from belieftorch import mass as algebra
from belieftorch.mass import DenseMass, ProductMass, SingletonMass, SparseMass, combine
from tests.mass import oracle
from tests.mass.oracle import build, close, same

kinds = pytest.mark.parametrize("kind", oracle.ALL_KINDS)
SETS = oracle.powerset(4)
MASKS = torch.tensor([[i in members for i in range(4)] for members in SETS])


def pair(kind):
    """Two mass functions that carry no conflict, since the peers' have none."""
    masses = [oracle.example(kind, 4)[0] for _ in range(2)]
    return masses[0], *(DenseMass(mass.masses) for mass in masses)


def weights(mass):
    found = algebra.decompose(mass)
    positions = (found.sets * 2 ** torch.arange(4)).sum(-1)
    return torch.ones(15, dtype=torch.float64).index_copy(0, positions, found.weights)


@kinds
def test_py_dempster_shafer(kind):
    pyds = pytest.importorskip("pyds")
    mass, a, b = pair(kind)
    first, second = (pyds.MassFunction(m.to_dict()) for m in (a, b))
    for ours, theirs in (
        ("belief", first.bel),
        ("plausibility", first.pl),
        ("commonality", first.q),
    ):
        close(getattr(mass, ours)(MASKS), [theirs(members) for members in SETS])
        values = torch.tensor([theirs(members) for members in SETS], dtype=torch.float64)
        same(getattr(DenseMass, f"from_{ours}")(values), first)
    close(mass.pignistic(), [first.pignistic()[{i}] for i in range(4)])
    same(combine([mass, b]), first & second)
    same(combine([mass, b], rule="disjunctive"), first | second)
    same(
        combine([a, b], rule="conjunctive"), first.combine_conjunctive(second, normalization=False)
    )
    close(combine([a, b]).weight_of_conflict(), first.conflict(second))
    same(mass.condition([1, 3]), first.condition({1, 3}))
    same(algebra.coarsen(mass, [[0, 1], [2, 3]]), first.map(lambda s: {i // 2 for i in s}))
    close(algebra.nonspecificity(mass), first.hartley_measure())
    close(weights(mass), [first.weight_function()[members] for members in SETS[:-1]], 1e-8)
    likelihoods = torch.rand(4, dtype=torch.float64)
    same(
        ProductMass(likelihoods.log()), pyds.MassFunction.gbt(list(enumerate(likelihoods.tolist())))
    )


def test_py_dempster_shafers_cautious_rule():
    """It refuses weights above 1, which unnormalised products do not have."""
    pyds = pytest.importorskip("pyds")
    masses, raws = zip(*(oracle.example("product", 3) for _ in range(2)), strict=True)
    first, second = (mass.unnormalized() for mass in masses)
    theirs = pyds.MassFunction(raws[0]).combine_cautious(pyds.MassFunction(raws[1]))
    same(combine([first, second], rule="cautious").unnormalized(), theirs, 1e-8)


@kinds
def test_evtools(kind):
    dsvector = pytest.importorskip("evtools.dsvector")
    from evtools import combinations, corrections

    mass, a, b = pair(kind)
    first, second = (dsvector.DSVector.from_dense([0, 1, 2, 3], m.masses.numpy()) for m in (a, b))
    close(mass.belief(MASKS), first.to_bel().dense)
    close(mass.pignistic(), first.to_betp())
    close(mass.log_contour().softmax(-1), first.to_plp())
    close(weights(mass), first.to_w().dense[:-1], 1e-8)
    for rule, name in {"dempster": "dempster", "conjunctive": "crc", "disjunctive": "drc"}.items():
        close(combine([a, b], rule=rule).masses, getattr(combinations, name)(first, second).dense)
    cautious = combine([a, b], rule="cautious").unnormalized()
    close(cautious.masses, combinations.cautious(first, second).dense)
    conditioned = combinations.condition(first, frozenset({0, 2}))
    close(a.unnormalized().condition([0, 2]).masses, conditioned.dense)
    close(mass.discount(0.7).masses, corrections.discount(first, 0.7).dense)


@kinds
def test_torchbelief(kind):
    peer = pytest.importorskip("torchbelief")
    frame, mass = peer.Frame(4), build(kind, torch.randn(6, 16, dtype=torch.float64))
    dense, target = mass.masses, torch.randint(4, (6,))
    close(mass.condition([0, 2]).masses, peer.condition(dense, 0b101, frame)[0])
    close(algebra.nonspecificity(mass), peer.nonspecificity(dense, frame))
    close(algebra.deng_entropy(mass), peer.deng_entropy(dense, frame))
    close(algebra.jirousek_shenoy_entropy(mass), peer.ambiguity_measure(dense, frame))
    close(algebra.pignistic_loss(mass, target), peer.pignistic_nll(dense, target, frame))
    close(algebra.plausibility_loss(mass, target), peer.plausibility_nll(dense, target, frame))
    summary = peer.SparseMass.from_dense(dense[0], frame).summarize(3)
    close(algebra.keep_largest(SparseMass.from_mass(mass[0]), 2).masses, summary.to_dense())
    alpha = 1 + torch.rand(6, 4, dtype=torch.float64)
    close(SingletonMass.from_dirichlet(alpha - 1).masses, peer.from_dirichlet(frame, alpha))


@pytest.mark.parametrize("rule", ["yager", "dubois_prade", "cautious", "pcr6", "murphy"])
def test_torchbeliefs_rules(rule):
    peer = pytest.importorskip("torchbelief")
    sources = build("dense", torch.randn(2, 6, 16, dtype=torch.float64))
    theirs, _ = peer.combine(list(sources.masses), peer.Frame(4), rule)
    close(combine(DenseMass(sources.masses), rule=rule, dim=0).masses, theirs)
