"""Rules that a user adds, with public names only."""

import pytest
import torch

from belieftorch.mass import (
    RULES,
    DenseMass,
    combination,
    combine,
    register_rule,
    rule_names,
)
from belieftorch.mass.combination import check_rule
from tests.mass import oracle
from tests.mass.oracle import build, close


@pytest.fixture(autouse=True)
def mean(monkeypatch):
    monkeypatch.setattr(combination, "_registered", {})

    @register_rule("mean")
    def mean(masses):
        return DenseMass(torch.stack([mass.masses for mass in masses]).mean(0))

    return mean


def test_a_registered_rule_is_known_by_name(mean):
    assert check_rule("mean") == rule_names()[-1] == "mean"
    assert set(RULES) == set(rule_names()) - {"mean", "conjunctive"}
    first = build("product", torch.randn(4, 8)).with_frame(["a", "b", "c"])
    second = build("sparse", torch.randn(8))
    fused = combine([first, second], rule="mean")
    close(fused.masses, (first.masses + second.masses) / 2, 1e-6)
    assert fused.frame == first.frame
    register_rule("mean", lambda masses: masses[0])
    close(combine([first, second], rule="mean").masses, first.masses)


@pytest.mark.parametrize("kind", oracle.ALL_KINDS)
def test_it_never_sees_an_absent_source(kind):
    sources = build(kind, torch.randn(2, 3, 9, 8, dtype=torch.float64))
    where = torch.rand(2, 3, 9) < 0.5
    where[0, :, 0] = False
    expected = (sources.masses * where[..., None]).sum(1) / where.sum(1)[..., None]
    expected[~where.any(1)] = torch.eye(8, dtype=torch.float64)[-1]
    close(combine(sources, rule="mean", dim=1, where=where).masses, expected)
    nobody = combine(sources, rule="mean", dim=1, where=torch.tensor(False))
    close(nobody.mass([0, 1, 2]), torch.ones(2, 9))


def test_mistakes_are_named(mean):
    register_rule("broken", lambda masses: masses[0].masses)
    with pytest.raises(ValueError, match="must return a mass function"):
        combine([build("dense", torch.randn(8))], rule="broken")
    with pytest.raises(ValueError, match="built-in"):
        register_rule("dempster", mean)
    with pytest.raises(ValueError, match="Give the rule a name"):
        register_rule(mean)
    with pytest.raises(ValueError, match="mean, broken"):
        check_rule("median")
