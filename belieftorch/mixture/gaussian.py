"""The density of a mixture of Gaussians on the real line."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass.logspace import log_negligible, safe_log
from belieftorch.runtime.tracing import tracks_grad

_ROOT_TAU = math.sqrt(math.tau)


class Mixtures(NamedTuple):
    """A batch of one-dimensional mixtures of K Gaussians.

    Attributes:
        weights: ``(*batch, K)``, summing to 1. An unused component has weight 0, and in a
            mixture that had no data every weight is 0.
        means: ``(*batch, K)``.
        scales: ``(*batch, K)``: the standard deviations, above 0.

    Example:
        >>> normal = Mixtures(torch.ones(1), torch.zeros(1), torch.ones(1))
        >>> normal.log_prob(torch.tensor([0.0])).exp()
        tensor([0.3989])
    """

    weights: Tensor
    means: Tensor
    scales: Tensor

    @property
    def variances(self) -> Tensor:
        """``(*batch, K)``."""
        return self.scales.square()

    def log_prob(self, values: Tensor) -> Tensor:
        """The log-density of each mixture at n values.

        Args:
            values: ``(*batch, n)``, or anything that broadcasts to it.

        Returns:
            ``(*batch, n)``, always finite: a density of 0 gives -3e30, or -2e300 in float64.
        """
        return log_mixture(torch.atleast_1d(values), *terms_of(self))


def terms_of(mixtures: Mixtures) -> tuple[Tensor, Tensor, Tensor]:
    """What `log_mixture` needs, each ``(*batch, K, 1)``: μ, 1 / σ and ``log(w / (σ √2π))``."""
    weights, means, scales = (part[..., None] for part in mixtures)
    return means, scales.reciprocal(), log_height(weights, scales)


def log_mixture(values: Tensor, means: Tensor, inverse: Tensor, heights: Tensor) -> Tensor:
    """``log Σ_k w_k N(x; μ_k, σ_k)``, ``(*batch, n)``, from values and the `terms_of` mixtures."""
    # With the components inside the batch, a thread keeps its own mixtures through every step.
    standard = (values[..., None, :] - means).mul_(inverse)
    reuse = not tracks_grad(standard, heights)
    joint = log_joint(standard, heights, out=standard if reuse else None)
    # Unlike torch.logsumexp, this takes no exponential of the largest term.
    first, *others = joint.unbind(-2)
    peak = torch.clamp_min(first, _log_floor(joint.dtype), out=first if reuse else None)
    smaller = []
    for term in others:
        smaller.append(torch.minimum(peak, term))
        peak = torch.maximum(peak, term, out=peak if reuse else None)
    if not smaller:
        return peak
    total = exp_relative(smaller[0], peak)
    total = total.add_(1) if reuse else total + 1
    for term in smaller[1:]:
        total += exp_relative(term, peak)
    return total.log_().add_(peak)


def _log_floor(dtype: torch.dtype) -> float:
    """The least log-density, which stands for 0 and for overflow. It leaves room for sums."""
    return torch.finfo(dtype).min * 1e-8


def log_height(weights: Tensor, scales: Tensor) -> Tensor:
    """``log(w / (σ √2π))``: the logarithm of a weighted component's density at its mean."""
    return safe_log(weights / (scales * _ROOT_TAU))


def log_joint(scores: Tensor, heights: Tensor, out: Tensor | None) -> Tensor:
    """``log(w · N(x; μ, σ))`` from the standard scores ``(x - μ) / σ`` and the `log_height`."""
    return torch.addcmul(heights, scores, scores, value=-0.5, out=out)


def exp_relative(joint: Tensor, peak: Tensor) -> Tensor:
    """``exp(joint - peak)``, for a sum that also holds a 1. ``joint`` is overwritten.

    A term too small to change that sum is raised, since denormal numbers are slow.
    """
    return joint.sub_(peak).clamp_min_(log_negligible(joint.dtype)).exp_()


def widen(mixtures: Mixtures, n_components: int) -> Mixtures:
    """The same densities with ``n_components`` components, the added ones unused."""
    added = (0, n_components - mixtures.weights.shape[-1])
    if added[1] == 0:
        return mixtures
    means, scales = (
        torch.cat([part, part[..., :1].expand(*part.shape[:-1], added[1])], -1)
        for part in mixtures[1:]
    )
    return Mixtures(pad(mixtures.weights, added), means, scales)


def either(mask: Tensor, chosen: Mixtures, other: Mixtures) -> Mixtures:
    """The ``chosen`` mixtures where the ``(*batch, 1)`` mask is True, else the ``other``."""
    return Mixtures(*(a.where(mask, b) for a, b in zip(chosen, other, strict=True)))
