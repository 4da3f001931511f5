"""Where EM starts. Everything here is ``(*batch, K)``, in the samples' standard units."""

import torch
from torch import Tensor

from belieftorch.mixture.gaussian import Mixtures
from belieftorch.mixture.samples import Samples
from belieftorch.runtime.seeds import uniform
from belieftorch.runtime.sums import sum_by_index

STARTS = ("even", "random", "kmeans")
_LLOYD_STEPS = 10
_TICKS = 2.0**60


def start(samples: Samples, n_components: int, init: str, seed: int) -> Mixtures:
    """The start that ``init`` names."""
    low, high = samples.low, samples.high
    order = torch.arange(n_components, dtype=low.dtype, device=low.device)
    if init == "even":
        means = torch.lerp(low, high, order / (n_components - 1))
    elif init == "random":
        # One draw for the whole batch, so that no problem's start depends on its place in it.
        means = _quantiles(samples, (order + uniform(n_components, seed, low.device)) / len(order))
    else:
        return _kmeans(samples, _quantiles(samples, (order + 0.5) / n_components))
    return Mixtures(
        torch.full_like(means, 1 / n_components), means, torch.full_like(means, n_components**-0.25)
    )


def _quantiles(samples: Samples, levels: Tensor) -> Tensor:
    ordered, order = samples.scores.sort()
    # The running sum is taken in whole numbers, because a GPU adds floats in no fixed order.
    below = (samples.shares.detach().gather(-1, order) * _TICKS).long().cumsum(-1)
    # The margin settles a level that falls exactly between two values, whatever the rounding.
    ticks = ((levels + 1e-5) * _TICKS).long()
    index = torch.searchsorted(below, ticks.expand(*below.shape[:-1], -1).contiguous())
    found = ordered.gather(-1, index.clamp_max(below.shape[-1] - 1))
    # Components that start on the same value would stay equal, so they are moved slightly apart.
    return torch.lerp(found, torch.lerp(samples.low, samples.high, levels), 0.01)


def _kmeans(samples: Samples, means: Tensor) -> Mixtures:
    scores, shares = samples.scores, samples.shares
    for _ in range(_LLOYD_STEPS):
        borders = (means[..., 1:] + means[..., :-1]).detach() / 2
        cluster = torch.searchsorted(borders.contiguous(), scores.detach().contiguous())
        weights = sum_by_index(shares, cluster, means.shape[-1], -1)
        sums = sum_by_index(shares * scores, cluster, means.shape[-1], -1)
        means = (sums / weights.masked_fill(weights == 0, 1)).where(weights > 0, means)
    # The clusters share a variance, so that one with a single value does not start collapsed.
    variance = ((scores - means.gather(-1, cluster)).square() * shares).sum(-1, keepdim=True)
    return Mixtures(weights, means, variance.clamp_min(1e-12).sqrt().expand_as(means))
