"""Class names, the ways to write a set, and printing."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from belieftorch import FewShotClassifier, Prototype
from belieftorch.mass import RULES, DenseMass, ProductMass, SingletonMass, SparseMass, combine
from tests.mass import oracle
from tests.mass.oracle import build, close

kinds = pytest.mark.parametrize("kind", oracle.ALL_KINDS)
FRAME = ("cat", "dog", "fox")
PETS = {frozenset({"cat", "dog"}): 0.75, frozenset(FRAME): 0.25}


@kinds
def test_names_survive_every_operation(kind):
    plain = build(kind, torch.randn(2, 8))
    named = plain.with_frame(np.array(FRAME))
    results = [named[0], named.to(torch.float64), named.detach(), named.to_dense()]
    results += [named.temper(2), named.discount(0.5), named.condition({"cat"})]
    results += [torch.stack([plain, named]), torch.cat([plain.to_dense(), named])]
    results += [combine([plain, named], rule=rule) for rule in RULES]
    results += [
        combine(named, dim=0),
        SparseMass.from_mass(named),
        pickle.loads(pickle.dumps(named)),
    ]
    assert {result.frame for result in results} == {FRAME}
    assert plain.frame is named.with_frame(None).frame is None
    for subset in ({"cat", "fox"}, np.array(["fox", "cat"]), pd.Series(["cat", "fox"]), [0, 2]):
        close(named.belief(subset), plain.belief([0, 2]))
    close(named.plausibility("dog"), plain.plausibility([1]))


@pytest.mark.parametrize("kind", [DenseMass, SparseMass])
def test_dictionaries_and_data_frames(kind):
    mass = kind.from_sets(PETS, frame=set(FRAME))
    assert (mass.frame, mass.to_dict()) == (FRAME, PETS)
    assert mass.to_dataframe().to_dict("list") == {"set": list(PETS), "mass": [0.75, 0.25]}
    batch = torch.stack([mass, mass.condition({"fox"})])
    assert batch.to_dict() == [PETS, {frozenset({"fox"}): 1}]
    assert batch.to_dataframe().index.tolist() == [0, 0, 1]
    assert batch[None].to_dataframe().index.tolist() == [(0, 0), (0, 0), (0, 1)]
    assert batch[:0].to_dict() == []


def test_printing():
    mass = SparseMass.from_sets(PETS, frame=FRAME)
    assert str(mass).splitlines() == [
        "set           mass  belief  plausibility",
        "{cat, dog}  0.7500  0.7500        1.0000",
        "X           0.2500  1.0000        1.0000",
    ]
    assert str(mass.condition({"fox"})).endswith("conflict: 0.7500")
    assert str(mass.unnormalized().condition({"fox"})).splitlines()[1].startswith("{}     0.7500")
    assert str(torch.stack([mass] * 5)).endswith("and 2 more in the batch")
    wide = ProductMass.from_possibility(torch.arange(500), frame=[f"c{i}" for i in range(500)])
    for form in (wide, wide.discount(0.9)):
        lines = str(form).splitlines()
        assert (lines[1].split()[0], lines[-1]) == ("c499", "and 488 more")
        assert len(repr(form)) < 250


def test_integers_as_names():
    mass = SingletonMass([0.5, 0.25, 0.125], frame=[1, 2, 30])
    close(torch.stack([mass.mass({1}), mass.mass(torch.tensor([1]))]), [0.5, 0.5], 1e-6)
    with pytest.raises(ValueError, match="no class 0 in the frame"):
        mass.mass({0})
    close(mass.mass(mass.mask({30})), 0.125, 1e-6)
    with pytest.raises(ValueError, match="no class 0 in the frame"):
        mass.with_frame([1.0, 2.0, 3.0]).mass([0])


def test_the_masses_of_classifiers_are_matched_by_their_labels():
    def mass(*classes):
        centres = 9 * np.eye(3)[: len(classes)]
        rows = np.tile(centres, (4, 1)) + np.random.default_rng(0).normal(
            size=(4 * len(classes), 3)
        )
        model = FewShotClassifier(None, head=Prototype()).fit(rows, list(classes) * 4)
        return model.predict_mass(centres[:1])

    assert mass(1, 2, 3).belief([1]) > 0.7
    with pytest.raises(ValueError, match="different frames"):
        combine([mass("cat", "dog"), mass("dog", "fox")])


@pytest.mark.parametrize(
    "make",
    [
        SingletonMass,
        SingletonMass.from_probabilities,
        SingletonMass.from_logits,
        SingletonMass.from_dirichlet,
        ProductMass.from_possibility,
        DenseMass.from_possibility,
        DenseMass.consonant,
    ],
)
def test_the_columns_of_a_data_frame_name_the_classes(make):
    table = pd.DataFrame([[0.25, 0.75]], columns=["dog", "cat"])
    assert make(table).frame == ("dog", "cat")
    assert make(table, frame=["a", "b"]).frame == ("a", "b")
    assert make(pd.DataFrame(table.values)).frame is None


@pytest.mark.parametrize(
    "form",
    [list, tuple, np.array, torch.tensor, lambda v: torch.tensor(v).byte(), torch.Tensor],
)
def test_zeros_and_ones_are_not_read_as_indices(form):
    with pytest.raises(ValueError, match=r"ambiguous.*bool\(\)"):
        SingletonMass([0.5, 0.125, 0.125, 0.25]).belief(form([0, 0, 1, 1]))


def test_masks_in_any_container():
    mass, mask = SingletonMass([0.5, 0.125, 0.25]), torch.tensor([False, True, True])
    for subset in (list(mask), list(mask.numpy()), [mask.tolist()], pd.Series(mask.numpy())):
        close(mass.belief(subset).sum(), 0.375, 1e-6)
    with pytest.raises(ValueError, match="boolean tensor"):
        mass.belief(mask.long().expand(2, 3))
    with pytest.raises(ValueError, match="ambiguous"):
        SingletonMass([0.5, 0.25]).belief(torch.tensor([0, 1]))
    close(SingletonMass([0.5, 0.25]).belief([0, 1]), 1, 1e-6)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_half_precision_softmax_is_a_mass_function(dtype):
    p = (torch.randn(500, 4) * 2).to(dtype).softmax(-1)
    sets = {(i,): column for i, column in enumerate(p.T)}
    masses = [
        SingletonMass(p),
        SingletonMass.from_probabilities(p),
        SparseMass(torch.eye(4) > 0, p),
    ]
    masses += [kind.from_sets(sets, num_classes=4) for kind in (DenseMass, SparseMass)]
    for mass in masses:
        close(mass.pignistic(), p.double(), 0.005)
    close(DenseMass(p).conflict(), p[:, 0].double(), 0.005)
    with pytest.raises(ValueError, match="at most 1"):
        SingletonMass(p * 1.05)


def test_arrays_of_any_layout():
    values = np.array([0.125, 0.25, 0.5])
    for array in (values.astype(">f8"), values[::-1].copy()[::-1], np.broadcast_to(values, 3)):
        close(SingletonMass(array).singletons, values)


def test_overflowing_weights_are_refused():
    with pytest.raises(ValueError, match="sum of weights"):
        SingletonMass.from_weights(torch.tensor([3e38, 3e38]))


ONE = ProductMass(torch.zeros(3), frame=FRAME)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ONE.belief({"cow"}), r"no class 'cow' in the frame \['cat', 'dog', 'fox'\]"),
        (lambda: SparseMass.from_sets({("cow",): 1}, frame=FRAME), "no class 'cow'"),
        (lambda: ONE.with_frame(None).belief({"cat"}), "with_frame"),
        (lambda: ONE.with_frame(["a", "b"]), "2 names for 3 classes"),
        (lambda: ONE.with_frame(["a", "b", "a"]), r"repeats \['a'\]"),
        (lambda: ONE.with_frame("abc"), "list of class names"),
        (lambda: combine([ONE, ONE.with_frame(list("abc"))]), r"'fox'\] and \['a', 'b', 'c'\]"),
        (lambda: combine([ONE, ProductMass([0, 0], frame=["a", "b"])]), r"and \['a', 'b'\]"),
        (lambda: torch.stack([ONE, ONE.with_frame(FRAME[::-1])]), "another order"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
