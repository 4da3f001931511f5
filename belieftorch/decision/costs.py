"""What an action is expected to cost, given a mass function."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.mass import Mass
from belieftorch.runtime.chunks import chunk_bytes
from belieftorch.runtime.precision import full_precision


def expected_cost(mass: Mass, costs: Any, *, criterion: str = "pignistic") -> Tensor:
    """The expected cost of each of A actions.

    Args:
        mass: Of any batch shape.
        costs: ``(C, A)``: ``costs[i][a]`` is the cost of action a when the truth is class i. It is
            read on the host, so keep it there.
        criterion: ``"pignistic"`` averages under the pignistic probabilities. ``"worst"`` charges
            each focal set's mass at its dearest class, ``Σ m(F) · max_{i∈F} costs[i][a]``: the
            highest expectation under any probability that the mass function allows.

    Returns:
        ``(*batch, A)``.
    """
    if criterion not in ("pignistic", "worst"):
        raise ValueError(f"criterion must be 'pignistic' or 'worst', not {criterion!r}.")
    costs = np.array(costs.tolist() if isinstance(costs, Tensor) else costs, np.float64)
    if costs.ndim != 2 or len(costs) != mass.num_classes or costs.size == 0:
        raise ValueError(
            f"costs needs a row for each of the {mass.num_classes} true classes and a column for "
            f"each action, but it is {costs.shape}."
        )
    if not np.isfinite(costs).all():
        raise ValueError("costs must be finite. Give a forbidden action a large cost instead.")
    if criterion == "worst":
        return _upper_expectation(mass, costs)
    with full_precision(mass.device):
        return mass.pignistic() @ torch.tensor(costs, dtype=mass.dtype, device=mass.device)


def _upper_expectation(mass: Mass, costs: np.ndarray) -> Tensor:
    # The Choquet integral: from an action's least cost, each step up to the next level is paid in
    # proportion to the plausibility of the classes that cost that much or more.
    levels = np.sort(costs.T)
    steps = np.diff(levels)
    action, level = steps.nonzero()
    batch, moved = mass.batch_shape, partial(torch.tensor, device=mass.device)
    total = moved(levels[:, 0], dtype=mass.dtype).expand(*batch, -1)
    size = max(1, chunk_bytes(mass.device) // (8 * mass.num_classes * max(1, batch.numel())))
    for start in range(0, len(action), size):
        a, r = action[start : start + size], level[start : start + size]
        dear = moved(costs.T[a] > levels[a, r, None]).view(len(a), *[1] * len(batch), -1)
        paid = mass.plausibility(dear).movedim(0, -1) * moved(steps[a, r], dtype=mass.dtype)
        total = total.index_add(-1, moved(a), paid)
    return total
