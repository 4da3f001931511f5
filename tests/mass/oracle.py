"""Belief functions straight from their definitions, as dicts from sets to masses."""

import itertools
import math
from collections import defaultdict

import torch

from belieftorch.mass import DenseMass, MixtureMass, ProductMass, SingletonMass, SparseMass

EMPTY = frozenset()
KINDS = ("product", "singleton", "dense")
ALL_KINDS = (*KINDS, "sparse", "mixture")


def powerset(size):
    return [frozenset(i for i in range(size) if s >> i & 1) for s in range(2**size)]


def vector(mass, size):
    return torch.tensor([mass.get(s, 0.0) for s in powerset(size)], dtype=torch.float64)


def choices(sources):
    for choice in itertools.product(*(source.items() for source in sources)):
        sets, masses = zip(*choice, strict=True)
        yield sets, masses, math.prod(masses)


def gather(sources, target):
    result = defaultdict(float)
    for sets, _, product in choices(sources):
        result[target(*sets)] += product
    return dict(result)


def conjunctive(sources):
    return gather(sources, frozenset.intersection)


def normalize(mass):
    total = sum(value for key, value in mass.items() if key)
    return {key: value / total for key, value in mass.items() if key}


def pignistic(mass, size):
    shares = [sum(v / len(key) for key, v in mass.items() if i in key) for i in range(size)]
    return torch.tensor(shares, dtype=torch.float64)


def distance(first, second):
    gap = {key: first.get(key, 0) - second.get(key, 0) for key in {*first, *second}}
    return math.sqrt(sum(gap[a] * gap[b] * len(a & b) / len(a | b) for a in gap for b in gap) / 2)


def average(sources, weights):
    result = defaultdict(float)
    for source, weight in zip(sources, weights, strict=True):
        for key, value in source.items():
            result[key] += value * weight / sum(weights)
    return dict(result)


def _repeated(sources, weights):
    return conjunctive([average(sources, weights)] * len(sources))


def _pcr6(sources):
    result = defaultdict(float)
    for sets, masses, product in choices(sources):
        if meet := frozenset.intersection(*sets):
            result[meet] += product
        else:
            for key, value in zip(sets, masses, strict=True):
                result[key] += product * value / sum(masses)
    return dict(result)


def _cautious(sources, size):
    *proper, whole = powerset(size)

    def weight(mass, a):
        return math.prod(
            sum(v for key, v in mass.items() if key >= b) ** (-1) ** (len(b - a) + 1)
            for b in (*proper, whole)
            if b >= a
        )

    result = {whole: 1.0}
    for a in proper:
        least = min(weight(source, a) for source in sources)
        result = conjunctive([result, {a: 1 - least, whole: least}])
    return result


def combine(sources, rule, size):
    """The normalised result and the cumulative conflict, from unnormalised sources."""
    whole, normal = frozenset(range(size)), [normalize(source) for source in sources]
    carried = math.prod(1 - source.get(EMPTY, 0) for source in sources)
    if rule == "cautious":
        result, carried = _cautious(sources, size), 1
    elif rule == "dempster":
        result = conjunctive(normal)
    elif rule == "murphy":
        result = _repeated(normal, [1] * len(normal))
    elif rule == "deng":
        result = _repeated(normal, [sum(1 - distance(a, b) for b in normal) - 1 for a in normal])
    elif rule == "yager":
        result = gather(normal, lambda *sets: frozenset.intersection(*sets) or whole)
    elif rule == "dubois_prade":
        result = gather(normal, lambda *s: frozenset.intersection(*s) or frozenset.union(*s))
    elif rule == "disjunctive":
        result = gather(normal, frozenset.union)
    else:
        result = _pcr6(normal)
    return normalize(result), 1 - carried * (1 - result.get(EMPTY, 0))


def build(kind, values):
    """A mass function from unconstrained values ``(..., 2^C)``, of which two kinds use C."""
    size = values.shape[-1].bit_length() - 1
    if kind == "dense":
        return DenseMass(values.softmax(-1))
    if kind == "sparse":
        # The larger half of the sets and X, so that each row has sets of its own.
        best = values[..., :-1].detach().topk(2 ** (size - 1) if size > 1 else 1).indices
        best = torch.nn.functional.pad(best, (0, 1), value=2**size - 1)
        masks = best[..., None] >> torch.arange(size, device=values.device) & 1
        return SparseMass(masks.bool(), values.gather(-1, best).softmax(-1))
    if kind == "mixture":
        logs = torch.nn.functional.logsigmoid(values[..., : 2 * size]).unflatten(-1, (2, size))
        return MixtureMass(logs, values[..., -2:].softmax(-1))
    logs = torch.nn.functional.logsigmoid(values[..., :size])
    return ProductMass(logs) if kind == "product" else SingletonMass.from_log_doubt(logs)


def example(kind, size):
    """A random mass function, and the same one as a dict, before normalisation."""
    values = torch.randn(2**size, dtype=torch.float64)
    if kind == "dense":
        return build(kind, values), dict(
            zip(powerset(size), values.softmax(0).tolist(), strict=True)
        )
    if kind == "sparse":
        best = [*values[:-1].topk(2 ** (size - 1) if size > 1 else 1).indices.tolist(), 2**size - 1]
        masses = values[best].softmax(0).tolist()
        return build(kind, values), {
            powerset(size)[i]: m for i, m in zip(best, masses, strict=True)
        }
    if kind == "mixture":
        parts = [normalize(_simple("product", row)) for row in values[: 2 * size].view(2, size)]
        return build(kind, values), average(parts, values[-2:].softmax(0).tolist())
    return build(kind, values), _simple(kind, values[:size])


def _simple(kind, values):
    """Dempster's rule over one simple mass function for each class, before normalisation."""
    whole = frozenset(range(len(values)))
    result = {whole: 1.0}
    for i, p in enumerate(values.sigmoid().tolist()):
        focal = whole - {i} if kind == "product" else frozenset({i})
        result = conjunctive([result, {focal: 1 - p, whole: p} if focal != whole else {whole: 1}])
    return result


def same(mass, expected, tolerance=1e-10):
    """Compare a single mass function of any size with a dict."""
    found = mass.to_dict()
    keys = list({*found, *expected})
    actual = torch.tensor([found.get(key, 0) for key in keys], dtype=torch.float64)
    close(actual, [expected.get(key, 0) for key in keys], tolerance)


def close(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(actual.double(), expected, atol=tolerance, rtol=0)
