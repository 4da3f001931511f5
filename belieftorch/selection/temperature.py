"""The search for the temperature that calibrates a mass function's probabilities."""

import math
from collections.abc import Callable
from operator import methodcaller
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.mass import Mass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.seeds import permutation
from belieftorch.runtime.streaming import constant

_TOLERANCE = 1e-3
_MOST_CELLS = 2**21
_FEWEST_SAMPLES = 512
_PRIOR_SPREAD, _RISES = 0.35, [step / 10 for step in range(21)]
_PIGNISTIC = methodcaller("log_pignistic")
_GOLDEN = (math.sqrt(5) - 1) / 2
# As in the usual log-loss, a probability under float64's epsilon counts as that epsilon. Otherwise
# one wild sample would set the temperature for all.
_LOG_FLOOR = math.log(torch.finfo(torch.float64).eps)


class Tempered(NamedTuple):
    """For each candidate, its temperature, and the least mean log-loss that the search met."""

    temperature: Tensor
    loss: Tensor


def fit_temperature(mass: Mass, labels: Tensor, weights: Tensor | None = None) -> float:
    """The temperature that minimises the log-loss of the pignistic probabilities.

    When all n samples are classified rightly the loss has no minimum, and the search stops at the
    confidence that n successes justify, `(n + 1) / (n + 2)`. When the temperature makes no
    difference the answer is 1. If the samples times the classes exceed two million, a random
    subset of the samples is used, the same on every call.

    Args:
        mass: Evidence at temperature 1, of any batch shape, on samples not used for fitting.
        labels: The true classes, broadcastable to that shape, with -1 for padding.
        weights: How many times each sample counts, in that shape.

    Example:
        >>> from belieftorch import ProductMass
        >>> mass = ProductMass(torch.tensor([0.0, -10.0]).expand(4, 2))  # too sure of class 0
        >>> round(fit_temperature(mass, torch.tensor([0, 0, 0, 1])), 1)
        14.4
    """
    return float(search_temperature(*bounded_sample(mass, labels, weights)).temperature)


def raised_temperature(mass: Mass, labels: Tensor, weights: Tensor | None, prior: float) -> float:
    """The most probable temperature T of at least `prior`, from samples too few to fit one.

    It minimises their summed log-loss plus `log(T / prior)² / (2 · 0.35²)`. So errors make the head
    less sure, and a few lucky answers do not make it surer. The arguments are those of
    `fit_temperature`.
    """
    if not (labels >= 0).any():
        return prior
    mass, labels, weights = bounded_sample(mass, labels, weights)

    def loss(rise: float) -> Tensor:
        tempered = mass.temper(math.exp(-rise) / prior, approximate=True, validate_args=False)
        own = tempered.log_pignistic().gather(1, labels[:, None])[:, 0].clamp_min(_LOG_FLOOR)
        return (rise / _PRIOR_SPREAD) ** 2 / 2 - (own if weights is None else own * weights).sum()

    return prior * math.exp(_RISES[int(torch.stack([*map(loss, _RISES)]).argmin())])


def bounded_sample(
    mass: Mass, labels: Tensor, weights: Tensor | None
) -> tuple[Mass, Tensor, Tensor | None]:
    """The samples that are not padding, as one flat batch, thinned if there are too many."""
    labels = torch.as_tensor(labels, device=mass.device).long().expand(mass.batch_shape)
    most, real = max(_FEWEST_SAMPLES, _MOST_CELLS // mass.num_classes), (labels >= 0).nonzero()
    if len(real) > most:
        real = real[permutation(len(real), 0, real.device)[:most]]
    some = real.unbind(1)
    return mass[some], labels[some], None if weights is None else weights[some]


@torch.no_grad()
def search_temperature(
    evidence: Mass | Tensor,
    labels: Tensor,
    weights: Tensor | None = None,
    *,
    logs: Callable[[Mass], Tensor] = _PIGNISTIC,
    low: float = -24.0,
    high: float = 24.0,
    step: float = 2.0,
    tolerance: float = _TOLERANCE,
) -> Tempered:
    """`fit_temperature` for many candidates at once. It reads nothing from the device.

    The search tries a grid of log-temperatures, and then narrows the interval of one step on each
    side of the best point by golden-section search. Distances come in any unit, so the default grid
    spans 21 orders of magnitude.

    Args:
        evidence: A mass function of batch shape `(*candidates, *samples)`. Or scores
            `(*candidates, *samples, C)`, whose softmax is a quick stand-in for the pignistic
            probabilities.
        labels: `(*samples)`: the true classes, with -1 for padding.
        weights: `(*samples)`: how many times each counts.
        logs: Turns the tempered mass functions into log-probabilities.
        low: The grid's least log-temperature.
        high: Its greatest.
        step: Its spacing.
        tolerance: The width at which the interval is narrow enough. With `2 * step` or more, the
            best point of the grid is the answer.

    Returns:
        Two tensors of shape `(*candidates)`.
    """
    if isinstance(evidence, Tensor):
        evidence = evidence - evidence.amax(-1, keepdim=True)
        *batch, classes = evidence.shape
    else:
        batch, classes = list(evidence.batch_shape), evidence.num_classes
    candidates = batch[: len(batch) - labels.ndim]
    wide, index = widest_dtype(labels.device), labels.clamp_min(0)[..., None]

    def log_likelihood(points: Tensor) -> Tensor:
        """`(P, *candidates, samples)`, at the log-temperatures `(P, *candidates)`."""
        powers = points.neg().exp().to(evidence.dtype).view(*points.shape, *[1] * labels.ndim)
        if isinstance(evidence, Mass):
            found = logs(evidence.temper(powers, approximate=True, validate_args=False))
            found = found.gather(-1, index.expand(*found.shape[:-1], 1))
        else:
            found = _log_softmax(evidence, powers, index)
        return found.reshape(len(points), *candidates, labels.numel())

    # No temperature helps a sample whose class is ruled out.
    possible = log_likelihood(labels.new_zeros(1, *candidates, dtype=wide))[0].isfinite()
    ignored = (labels.flatten() < 0) | ~possible
    counted = 1 if weights is None else weights.flatten()
    count = (~ignored * counted).sum(-1).to(wide)
    least = (1 / (count + 1)).log1p()

    def loss(points: Tensor) -> Tensor:
        terms = log_likelihood(points).clamp_min(_LOG_FLOOR).masked_fill_(ignored, 0)
        return -(terms * counted).sum(-1).to(wide) / count.where(count > 0, 1)

    def excess(losses: Tensor) -> Tensor:
        """How far the loss is from the least that the number of samples justifies."""
        return (losses.clamp_min(0) / least).log().abs()

    # From the middle outward, so that a tie goes to the most moderate temperature.
    points = [low + step * i for i in range(round((high - low) / step) + 1)]
    points.sort(key=lambda point: abs(point - (low + high) / 2))
    grid = constant(points, wide, labels.device)
    at_once = chunk_bytes(labels.device) // max(1, 32 * math.prod(batch) * classes)
    trials = grid.view(-1, *[1] * len(candidates)).expand(-1, *candidates)
    losses = in_chunks(loss, trials, at_once, 0, dim=0)
    values = excess(losses)
    found = trials.gather(0, values.argmin(0, keepdim=True))
    if tolerance < 2 * step:
        found = _golden_section(lambda at: excess(loss(at)), found - step, 2 * step, tolerance)
        losses = torch.cat([losses, loss(found)])
    flat = (values.amax(0) <= values.amin(0) + 1e-6) | (count == 0)
    # Where it makes no difference, the answer is the temperature in the range that is nearest to 1.
    return Tempered(found[0].masked_fill(flat, min(max(low, 0), high)).exp(), losses.amin(0))


def _log_softmax(evidence: Tensor, powers: Tensor, index: Tensor) -> Tensor:
    """The log-probability of the classes `index`, once the scores are multiplied by `powers`."""
    own = evidence.gather(-1, index.expand(*evidence.shape[:-1], 1))[..., 0]
    # The floor keeps subnormal numbers, which are slow, out of the sum.
    odds = (powers[..., None] * evidence).clamp_min_(_LOG_FLOOR).exp_()
    return powers * own - odds.sum(-1).log_()


def _golden_section(
    function: Callable[[Tensor], Tensor], low: Tensor, width: float, tolerance: float
) -> Tensor:
    """Where a batch of functions is least, each in its own interval `[low, low + width]`."""
    at_left, at_right = (function(low + share * width) for share in (1 - _GOLDEN, _GOLDEN))
    while True:
        leftward = at_left < at_right
        low = low.where(leftward, low + (1 - _GOLDEN) * width)
        width *= _GOLDEN
        if width <= tolerance:
            return low + width / 2
        new = function(torch.where(leftward, low + (1 - _GOLDEN) * width, low + _GOLDEN * width))
        at_left, at_right = new.where(leftward, at_right), at_left.where(leftward, new)
