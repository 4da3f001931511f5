"""How uncertain a mass function is. Every measure is in bits, and uses the normalised masses."""

import math

import torch
from torch import Tensor

from belieftorch.mass import bitsets, independence, subsets
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.logspace import (
    ignorant_if_empty,
    log1p,
    log_negligible,
    log_sum,
    one_minus_exp,
    safe_log,
)
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.product import ProductMass
from belieftorch.mass.singleton import SingletonMass
from belieftorch.runtime.chunks import chunk_bytes, spans

_BIT = math.log(2)
# The trapezoid rule in log t for each precision: where it starts and ends, and its number of nodes.
_NODES = {torch.float32: (-16.0, 23.0, 66), torch.float64: (-28.0, 35.0, 181)}


def nonspecificity(mass: Mass) -> Tensor:
    """``Σ m(A) log₂|A|``, ``(...)``: 0 for a probability distribution, ``log₂ C`` for ignorance.

    Example:
        >>> from belieftorch.mass import SingletonMass, nonspecificity
        >>> nonspecificity(SingletonMass([0.5, 0.0, 0.0, 0.0]))
        tensor(1.)
    """
    check_compatible([mass])
    if isinstance(mass, ProductMass | MixtureMass):
        size = mass.num_classes
        shares = torch.full((size,), 1 / size, dtype=mass.dtype, device=mass.device)
        return (_mean_log_sum(mass._to_mixture(), shares) + math.log(size)).clamp_min(0) / _BIT
    masses, sizes = _masses_and_sizes(mass)
    return (masses * sizes.log2()).sum(-1)


def discord(mass: Mass) -> Tensor:
    """Klir and Ramer's discord, ``-Σ m(A) log₂ BetP(A)``, ``(...)``: how far the sets disagree.

    ``BetP(A) = Σ_B m(B) |A ∩ B| / |B|`` is the pignistic probability of A. For a probability
    distribution this is Shannon's entropy, and for total ignorance it is 0.
    """
    check_compatible([mass])
    if isinstance(mass, SingletonMass):
        return _cross_entropy(mass._table()[..., :-1], mass._log_pignistic())
    p = mass._pignistic()
    if isinstance(mass, ProductMass | MixtureMass):
        return (-_mean_log_sum(mass._to_mixture(), p)).clamp_min(0) / _BIT
    if isinstance(mass, DenseMass):
        return _cross_entropy(mass._table(), safe_log(subsets.sum_members(p)))
    sets, masses = mass._focal()
    return _cross_entropy(masses, safe_log(bitsets.sum_per_set(p, sets)))


def deng_entropy(mass: Mass) -> Tensor:
    """Deng's entropy, ``-Σ m(A) log₂(m(A) / (2^|A| - 1))``, ``(...)``.

    A `MixtureMass` has no closed form for it, and is limited to 20 classes.
    """
    check_compatible([mass])
    if isinstance(mass, ProductMass):
        return _product_deng_entropy(mass.log_possibility)
    masses, sizes = _masses_and_sizes(mass)
    log_subsets = sizes * _BIT + log1p(-torch.exp2(-sizes))
    return _cross_entropy(masses, safe_log(masses) - log_subsets)


def jirousek_shenoy_entropy(mass: Mass) -> Tensor:
    """Shannon's entropy of the contour, scaled to sum to 1, plus `nonspecificity`, ``(...)``."""
    check_compatible([mass])
    logs = mass._log_contour()
    logs = logs - log_sum(logs, -1)[..., None]
    return _cross_entropy(logs.exp(), logs) + nonspecificity(mass)


def _cross_entropy(weights: Tensor, logs: Tensor) -> Tensor:
    """``-Σ weights · logs`` in bits, where a term with a logarithm of -inf has no weight."""
    return 0 - (weights * logs.masked_fill(logs == -math.inf, 0)).sum(-1) / _BIT


def _masses_and_sizes(mass: Mass) -> tuple[Tensor, Tensor]:
    """The mass of each listed set, and its number of classes. The empty set counts as 1."""
    if isinstance(mass, DenseMass):
        return mass._table(), subsets.cardinalities(mass.num_classes, mass._table()).clamp_min(1)
    sets, masses = mass._focal()
    return masses, bitsets.sizes(sets).clamp_min(1).to(masses.dtype)


def _mean_log_sum(mixture: MixtureMass, values: Tensor) -> Tensor:
    """``Σ m(A) log(Σ_{i∈A} v_i)``, for ``values`` v ``(..., C)`` that sum to 1.

    Since ``log x = ∫₀^∞ (exp(-t) - exp(-t x)) dt / t``, it is enough to know the mean of
    ``exp(-t x)``, which is a product over the classes. So no focal set is listed.
    """
    log_singles, log_shares, logs = mixture._parts()
    low, high, count = _NODES[logs.dtype]
    nodes = torch.linspace(low, high, count, dtype=logs.dtype, device=logs.device).exp()
    gaps = one_minus_exp(-nodes) - _mean_decay(logs, values[..., None, :], nodes)
    components = -gaps.sum(-1) * (high - low) / (count - 1)
    singles = _cross_entropy(log_singles.exp(), safe_log(values)) * _BIT
    return (log_shares.exp() * components).sum(-1) - singles


def _mean_decay(logs: Tensor, values: Tensor, rates: Tensor) -> Tensor:
    """For each rate t, the mean of ``1 - exp(-t Σ_{i∈A} v_i)`` over a product's focal sets A.

    That is the probability that some class of A is hit, if class i is with ``1 - exp(-t v_i)``.
    """
    scaled, excluded = (term[..., None, :] for term in independence.terms(logs))
    step = chunk_bytes(logs.device) // max(1, 4 * logs.numel() * logs.element_size())
    hits = []
    for part in spans(len(rates), step):
        exponents = -rates[part, None] * values[..., None, :]
        missed = excluded + (1 - excluded) * exponents.clamp_min(log_negligible(logs.dtype)).exp()
        hits.append(independence.some(scaled * one_minus_exp(exponents), missed))
    return torch.cat(hits, -1) / independence.some(scaled, excluded)


def _product_deng_entropy(logs: Tensor) -> Tensor:
    # Once every π is negligible only their ratios matter, so raise them to where sums keep digits.
    logs, top = ignorant_if_empty(logs)
    logs = logs - top + top.clamp_min(log_negligible(logs.dtype))
    contour = independence.contour(logs)
    shannon = (
        _cross_entropy(contour, logs)
        + _cross_entropy(1 - contour, safe_log(one_minus_exp(logs)))
        + independence.log_agreement(logs) / _BIT
    )
    # log(2^n - 1) = n log 2 - Σ_j 2^(-n j) / j, and the mean size n is the sum of the contour.
    count = round(-math.log2(torch.finfo(logs.dtype).eps))
    j = torch.arange(1, count + 1, dtype=logs.dtype, device=logs.device)
    series = ((1 - _mean_decay(logs, logs.new_ones(1), j * _BIT)) / j).sum(-1)
    return (shannon + contour.sum(-1) - series / _BIT).clamp_min(0)
