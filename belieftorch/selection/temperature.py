"""The search for the temperature that makes a mass function's probabilities honest."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.mass import Mass

# Distances come in any unit, so the search spans 21 orders of magnitude, from the middle outward.
_STEP = 2.0
_GRID = tuple(sorted((_STEP * i for i in range(-12, 13)), key=abs))
_TOLERANCE = 1e-3
# As in the usual log-loss, a probability under float64's epsilon counts as that epsilon. Otherwise
# one wild sample would set the temperature for all.
_LOG_FLOOR = math.log(torch.finfo(torch.float64).eps)


@torch.no_grad()
def fit_temperature(mass: Mass, labels: Tensor) -> float:
    """The temperature that minimises the log-loss of the pignistic probabilities.

    When all n samples are classified rightly the loss has no minimum, and the search stops at the
    confidence that n successes justify, ``(n + 1) / (n + 2)``. When the temperature makes no
    difference the answer is 1.

    Args:
        mass: Evidence at temperature 1, of any batch shape, on samples not used for fitting.
        labels: The true classes, broadcastable to that shape, with -1 for padding.
    """
    labels = torch.as_tensor(labels, device=mass.device).long().expand(mass.batch_shape)
    index = labels.clamp_min(0)[..., None]

    def log_likelihood(log_temperature: float) -> Tensor:
        tempered = mass.temper(math.exp(-log_temperature), validate_args=False)
        return tempered.log_pignistic().gather(-1, index)[..., 0]

    # No temperature helps a sample whose class is ruled out.
    counted = (labels >= 0) & log_likelihood(0.0).isfinite()
    count = int(counted.sum())
    if count == 0:
        return 1.0
    least = math.log1p(1 / (count + 1))

    def excess(log_temperature: float) -> float:
        terms = log_likelihood(log_temperature).clamp_min(_LOG_FLOOR).where(counted, 0)
        loss = -terms.sum(dtype=torch.float64).item() / count
        return abs(math.log(loss / least)) if loss > 0 else math.inf

    values = [excess(point) for point in _GRID]
    if math.isclose(min(values), max(values), abs_tol=1e-6):
        return 1.0
    best = _GRID[values.index(min(values))]
    return math.exp(golden_section(excess, best - _STEP, best + _STEP))


def golden_section(function: Callable[[float], float], low: float, high: float) -> float:
    """Where the function is least. SciPy has this, but the heads do not pay for importing it."""
    ratio = (math.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    at_left, at_right = function(left), function(right)
    while high - low > _TOLERANCE:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = function(right)
    return (low + high) / 2
