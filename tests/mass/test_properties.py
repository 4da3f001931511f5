"""Laws that hold for every type and class count, on generated mass functions with exact zeros."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from belieftorch import mass as algebra
from belieftorch.mass import ProductMass, SingletonMass, SparseMass, combine
from tests.mass.oracle import close

FORMS = {
    "product": lambda v: ProductMass(v[0].log()),
    "singleton": lambda v: SingletonMass.from_weights(v[0], v[1, :, 0]),
    "sparse": lambda v: SparseMass(v.transpose(0, 1) > 0.5, v[..., 0].T.softmax(-1)),
    "discounted": lambda v: ProductMass(v[0].log()).discount(v[1, :, 0]),
}


@st.composite
def sources(draw, rows=3):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**16)))
    size = draw(st.sampled_from([2, 5, 11, 21, 70]))
    values = torch.rand(3, 3, rows, size, generator=generator, dtype=torch.float64)
    values = (values * 1.6 - 0.3).clamp(0, 1)
    masses = [FORMS[draw(st.sampled_from(list(FORMS)))](v) for v in values]
    return masses, torch.rand(rows, size, generator=generator) < 0.5


def agree(first, second, mask):
    for query in ("belief", "plausibility", "commonality"):
        close(getattr(first, query)(mask), getattr(second, query)(mask), 1e-9)
    close(first.conflict(), second.conflict(), 1e-9)
    close(first.pignistic(), second.pignistic(), 1e-9)


@given(sources())
def test_dempsters_rule_is_associative_and_multiplies_commonalities(drawn):
    (a, b, c), mask = drawn
    fused = combine([a, b, c])
    agree(fused, combine([c, combine([b, a])]), mask)
    agree(fused.condition(mask), combine([a.condition(mask), b, c]), mask)
    contours = torch.stack([mass.unnormalized().contour() for mass in (a, b, c)])
    close(fused.unnormalized().contour(), contours.prod(0), 1e-9)


@given(sources(), st.floats(0, 1))
def test_belief_and_plausibility_bound_the_probability(drawn, r):
    masses, mask = drawn
    fused = combine(masses)
    close(fused.belief(mask), 1 - fused.plausibility(~mask), 1e-9)
    close(
        fused.discount(r).plausibility(mask), (1 - r + r * fused.plausibility(mask)) * mask.any(-1)
    )
    p = (fused.pignistic() * mask).sum(-1)
    assert ((fused.belief(mask) <= p + 1e-9) & (p <= fused.plausibility(mask) + 1e-9)).all()


@given(sources(rows=0))
def test_an_empty_batch_gives_empty_answers(drawn):
    masses, mask = drawn
    for mass in (*masses, combine(masses)):
        groups = [[0], range(1, mass.num_classes)]
        results = mass.condition(mask), mass.discount(0.5), algebra.coarsen(mass, groups)
        results += algebra.keep_largest(mass, 2), mass.temper(0.5, approximate=True)
        assert all(len(result.pignistic()) == len(result.argmax()) == 0 for result in results)
        assert algebra.discord(mass).shape == (0,)
        assert algebra.sample(mass, 2).shape == (2, 0, mass.num_classes)
