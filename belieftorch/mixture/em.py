"""Expectation-maximisation for many one-dimensional mixtures at once."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.mixture.gaussian import (
    Mixtures,
    either,
    exp_relative,
    log_height,
    log_joint,
    widen,
)
from belieftorch.mixture.samples import Samples, recording_step, standardize
from belieftorch.mixture.starts import STARTS, start
from belieftorch.runtime.chunks import Index, chunk_bytes, join_each, map_chunks
from belieftorch.runtime.compiling import compilable, unrolled, wants_compiling
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import draw_seed
from belieftorch.runtime.state import at_least
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.tracing import has_values, tracks_grad

# A component with under this share of the sample's standard deviation counts as collapsed.
_NARROWEST = 1e-6
# Samples up to this size are too short for compiled code to vectorise well along them.
_SHORT = 256


class Stopping(NamedTuple):
    """When a problem is finished. The defaults are the paper's."""

    tol: float = 3e-3
    min_iter: int = 10
    max_iter: int = 2000


class Progress(NamedTuple):
    """P problems part of the way through EM, in standard units.

    Attributes:
        weights: ``(K, P, 1)``, as are ``means`` and ``scales``.
        likelihood: ``(1, P, 1)``: the mean log-likelihood that the last step started from.
        running: ``(1, P, 1)``: False once the problem has converged or collapsed.
    """

    weights: Tensor
    means: Tensor
    scales: Tensor
    likelihood: Tensor
    running: Tensor


def fit_mixtures(
    values: Tensor,
    n_components: int,
    *,
    weights: Tensor | None = None,
    init: str | Mixtures = "even",
    resolution: Tensor | float | None = None,
    tol: float = Stopping().tol,
    min_iter: int = Stopping().min_iter,
    max_iter: int = Stopping().max_iter,
    generator: torch.Generator | int | None = None,
) -> Mixtures:
    """Fit a mixture of Gaussians to each row of ``values``.

    Each problem stops by itself, so its result does not depend on the rest of the batch. If a
    component's scale falls to ``resolution``, it has collapsed onto a repeated value, and the
    problem gets a single Gaussian instead. A single Gaussian has the unbiased variance, or scale 1
    if all the values are equal.

    Args:
        values: ``(*batch, N)``. NaN is a missing value.
        n_components: K.
        weights: How many times each value counts, or a mask. Broadcasts against ``values``.
        init: ``"even"`` spaces the means from the smallest value to the largest, ``"random"`` puts
            them at random quantiles and ``"kmeans"`` at the centres of clusters. Or the mixtures
            to start from. The first two start with the variances `s² / √K`.
        resolution: The step in which values are recorded: a number or ``(*batch,)``. By default,
            the smallest gap between each problem's distinct values.
        tol: Stop when the mean log-likelihood moves by less than this.
        min_iter: The fewest steps.
        max_iter: The most steps.
        generator: For the random start: a generator or a seed. None is the seed 0.

    Returns:
        Mixtures with parameters ``(*batch, K)``, in float64 for float64 values, else float32.

    Example:
        >>> values = torch.tensor([0.0, 0.1, 0.5, 1.0, 9.0, 9.5, 9.9, 10.0])
        >>> fit_mixtures(values, 2).means
        tensor([0.4000, 9.6000])
    """
    _check_options(n_components, init, Stopping(tol, min_iter, max_iter))
    values, weights = _checked(values, weights)
    batch, like = values.shape[:-1], values.new_empty(0)
    seed = draw_seed(generator) if init == "random" else 0
    if resolution is not None:
        resolution = torch.as_tensor(resolution, dtype=like.dtype, device=like.device)
        resolution = resolution.expand(batch)[..., None]
    if not isinstance(init, str):
        init = Mixtures(*(part.to(like).expand(*batch, -1) for part in init))

    def fit(part: Index) -> Sequence[Tensor]:
        counts = weights[part].to(like.dtype) * (values[part] == values[part])
        known = values[part].masked_fill(counts == 0, math.nan)
        samples = standardize(known.nan_to_num(0), counts)
        if n_components == 1:
            return samples.gaussian()
        step = recording_step(known) if resolution is None else resolution[part]
        if isinstance(init, str):
            first = start(samples, n_components, init, seed)
        else:
            shares, means, scales = (tensor[part] for tensor in init)
            first = Mixtures(shares, (means - samples.mean) / samples.scale, scales / samples.scale)
        return run_em(samples, first, step, Stopping(tol, min_iter, max_iter))

    limit = chunk_bytes(like.device) // (values.shape[-1] * like.element_size())
    return Mixtures(*map_chunks(fit, batch, limit, join_each))


def run_em(samples: Samples, first: Mixtures, resolution: Tensor, stopping: Stopping) -> Mixtures:
    """Run EM from the mixtures ``first``, given in standard units. The result is in data units.

    The work goes in rounds of a few steps. Between rounds the host reads which problems are still
    running and packs them into new chunks.

    Args:
        resolution: Broadcastable to ``(*batch, 1)``. Infinity asks for one Gaussian.
    """
    n_components, width = first.means.shape[-1], samples.scores.shape[-1]
    scores, shares = samples.scores.reshape(-1, width), samples.shares.reshape(-1, width)
    floor = (resolution / samples.scale).clamp_min(_NARROWEST).where(samples.varies, math.inf)
    floor = floor.detach().reshape(1, -1, 1)
    # In standard units some component has a scale of at most 1, so a floor of 1 always collapses.
    weights, means, scales = (t.reshape(-1, n_components).T.contiguous()[..., None] for t in first)
    state = Progress(weights, means, scales, torch.full_like(floor, -math.inf), floor < 1)
    positions = torch.arange(1, width + 1, dtype=torch.int32, device=scores.device)
    lengths = ((shares > 0) * positions).amax(-1).cpu().numpy()
    budget = chunk_bytes(scores.device) // (3 * n_components * scores.element_size())
    taken = 0
    while taken < stopping.max_iter:
        active = np.flatnonzero(state.running.cpu().numpy())
        if len(active) == 0:
            break
        active = active[np.argsort(-lengths[active], kind="stable")]
        until = min(max(stopping.min_iter, taken + 2 + taken // 8), stopping.max_iter)
        index, found = constant(active, torch.int64, scores.device), []
        for part, length in _runs(lengths[active], budget):
            rows = index[part]
            x, share = (t[:, :length].index_select(0, rows) for t in (scores, shares))
            if wants_compiling() and width <= _SHORT:
                # With the problems as the fast axis, one vector holds a value of several problems.
                x, share = (t.T[None].contiguous()[0].T for t in (x, share))
            before = Progress(*(t.index_select(1, rows) for t in state))
            found.append(advance(x, share, before, floor[:, rows], range(taken, until), stopping))
        changes = zip(state, join_each(found, 1), strict=True)
        state = Progress(*(old.index_copy(1, index, new) for old, new in changes))
        taken = until

    weights, means, scales = (t[..., 0].T.reshape(first.means.shape) for t in state[:3])
    sound = ((state.scales > floor).all(0) & (floor[0] < 1)).view_as(samples.size)
    mixed = Mixtures(weights, samples.mean + means * samples.scale, scales * samples.scale)
    single = widen(samples.gaussian(), n_components)
    return either(sound, mixed, single)


def advance(
    scores: Tensor, shares: Tensor, state: Progress, floor: Tensor, steps: range, stopping: Stopping
) -> Progress:
    """Take EM steps on ``(P, N)`` samples, reading nothing from the device.

    A problem that converges, or in which a scale falls to its ``floor``, stays as it is from then.
    """
    # Unless autograd needs to keep the values, one allocation serves every step.
    spare: tuple[Tensor | None, ...] = (None,) * 5
    if not (tracks_grad(scores, shares, *state) or wants_compiling()):
        count = len(state.means)
        *wide, narrow = scores.new_empty(2 * count + 3, *scores.shape).split([count, count, 3])
        spare = (*wide, *narrow)
    for step in steps:
        # The likelihood is a third of a step's cost, so it is skipped until it can end the run.
        tol = stopping.tol if step + 2 >= stopping.min_iter else None
        terms = state.scales.reciprocal(), log_height(state.weights, state.scales)
        state = Progress(*_step(scores, shares, floor, *state, *terms, tol, spare))
    return state


@compilable((0, 1), (0, 1), *[(1,)] * 8, inline=True)
def _step(
    scores: Tensor,
    shares: Tensor,
    floor: Tensor,
    weights: Tensor,
    means: Tensor,
    scales: Tensor,
    likelihood: Tensor,
    running: Tensor,
    inverse: Tensor,
    heights: Tensor,
    tol: float | None,
    spare: tuple[Tensor | None, ...],
) -> tuple[Tensor, ...]:
    """One step of EM, which gives the fields of `Progress`. With a ``tol`` it tests convergence.

    ``spare`` holds two buffers ``(K, P, N)`` and three ``(P, N)`` to work in, or None for each.
    """
    first, second, peaks, totals, factors = spare
    standards, joints = [], []
    for mean, factor, height in zip(
        *[unrolled(t, 0) for t in (means, inverse, heights)], strict=True
    ):
        standards.append(torch.sub(scores, mean, out=first).mul_(factor))
        joints.append(log_joint(standards[-1], height, out=second))
    peak = reduce(torch.maximum, [torch.amax(joint.detach(), 0, out=peaks) for joint in joints])
    relatives = [exp_relative(joint, peak) for joint in joints]
    total = reduce(torch.add, [torch.sum(relative, 0, out=totals) for relative in relatives])
    factor, moments = torch.div(shares, total, out=factors), []
    for relative, standard in zip(relatives, standards, strict=True):
        # The moments are taken about the old means, which avoids cancellation for a narrow one.
        posterior = torch.mul(relative, factor, out=second)
        moments.append([posterior.sum(-1, keepdim=True)])
        moments[-1] += [posterior.mul_(standard).sum(-1, keepdim=True) for _ in range(2)]
    mass, shift, square = [torch.cat(m) if len(m) > 1 else m[0] for m in zip(*moments, strict=True)]
    mass = mass.clamp_min(torch.finfo(scores.dtype).tiny)
    shift, square = shift / mass, square / mass
    spread = torch.addcmul(square, shift, shift, value=-1).clamp_min(_NARROWEST**4).sqrt()

    weights = mass.where(running, weights)
    means = torch.addcmul(means, shift, scales).where(running, means)
    scales = (scales * spread).clamp_min(floor / 2).where(running, scales)
    running = running & (scales.amin(0, keepdim=True) > floor)
    if tol is not None:
        latest = torch.log(total.detach(), out=factors).add_(peak).mul_(shares.detach())
        latest = latest.sum(-1, keepdim=True)[None]
        running, likelihood = running & ((latest - likelihood).abs() >= tol), latest
    return weights, means, scales, likelihood, running


def _runs(lengths: np.ndarray, budget: int) -> Iterator[tuple[slice, int]]:
    """Chunks of the problems, which are sorted longest first, with the length to pad each to.

    A padded chunk holds at most ``budget`` values, or one problem.
    """
    begin = 0
    while begin < len(lengths):
        length = int(lengths[begin])
        end = begin + max(1, budget // length)
        yield slice(begin, end), length
        begin = end


def _checked(values: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    if not isinstance(values, Tensor):
        raise TypeError(
            f"values must be a tensor, not {type(values).__name__}. Use torch.as_tensor."
        )
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"values must be (*batch, N) with N above 0, not {tuple(values.shape)}.")
    values = values.to(working_dtype(values))
    weights = torch.as_tensor(1 if weights is None else weights, device=values.device)
    if has_values(values) and values.isinf().any():
        raise ValueError("values holds infinity. Replace it with NaN, which is a missing value.")
    if has_values(weights) and not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("weights must be finite and at least 0.")
    try:
        return torch.broadcast_tensors(values, weights)
    except RuntimeError:
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} do not broadcast against values of shape "
            f"{tuple(values.shape)}."
        ) from None


def _check_options(n_components: int, init: str | Mixtures, stopping: Stopping) -> None:
    at_least(1, "n_components", n_components)
    if isinstance(init, Mixtures):
        if init.means.shape[-1] != n_components:
            raise ValueError(f"init has {init.means.shape[-1]} components, not {n_components}.")
    elif init not in STARTS:
        raise ValueError(f"init must be one of {', '.join(STARTS)}, or Mixtures, not {init!r}.")
    if not (stopping.tol >= 0 and 0 <= stopping.min_iter <= stopping.max_iter):
        raise ValueError(f"Stopping needs tol >= 0 and 0 <= min_iter <= max_iter, not {stopping}.")
