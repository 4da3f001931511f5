"""What an action is expected to cost, given a mass function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.mass import Mass, MixtureMass, ProductMass, SingletonMass
from belieftorch.mass.independence import before
from belieftorch.mass.logspace import ignorant_if_empty, one_minus_exp
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import one_of


def expected_cost(mass: Mass, costs: Any, *, criterion: str = "pignistic") -> Tensor:
    """The expected cost of each of A actions.

    Args:
        mass: Of any batch shape.
        costs: `(C, A)`: `costs[i][a]` is the cost of action a when the truth is class i. It is
            checked on the host, so keep it there.
        criterion: `"pignistic"` averages the costs under the pignistic probabilities.
            `"worst"` charges each focal set's mass at its most costly class,
            `Σ m(F) · max_{i∈F} costs[i][a]`. That is the highest expectation under any
            probability that the mass function allows.

    Returns:
        `(*batch, A)`.

    Example:
        >>> mass = SingletonMass(torch.tensor([0.5, 0.0]))  # the other half is ignorance
        >>> expected_cost(mass, [[0, 1], [4, 0]], criterion="worst")
        tensor([2., 1.])
    """
    one_of("criterion", criterion, ("pignistic", "worst"))
    if isinstance(costs, Tensor):
        costs = costs.detach().cpu().double().numpy()
    costs = np.array(costs, np.float64)
    if costs.ndim != 2 or len(costs) != mass.num_classes or costs.size == 0:
        raise ValueError(
            f"costs needs a row for each of the {mass.num_classes} true classes and a column for "
            f"each action, but it is {costs.shape}."
        )
    if not (np.abs(costs) <= torch.finfo(mass.dtype).max).all():
        raise ValueError(
            f"costs must be finite in {mass.dtype}. Give a forbidden action a large cost instead, "
            "such as 1e9."
        )
    table = torch.from_numpy(costs).to(mass.dtype).to(mass.device)
    with full_precision(mass.device):
        if criterion == "pignistic":
            return mass.pignistic() @ table
        if isinstance(mass, SingletonMass):
            return mass.singletons @ table + mass.ignorance[..., None] * table.amax(0)
        if isinstance(mass, MixtureMass):  # an expectation is linear in the mass function
            singletons, shares, logs = mass.components()
            each = _worst_of_product(ProductMass(logs, validate_args=False), table)
            return singletons @ table + (shares[..., None] * each).sum(-2)
    if isinstance(mass, ProductMass):
        return _worst_of_product(mass, table)
    return _choquet_integral(mass, table)


def _worst_of_product(mass: ProductMass, costs: Tensor) -> Tensor:
    """The worst case in O(C) for each row and action.

    With the classes in order of falling cost, class i is the most costly one of the focal set when
    it is possible and no earlier class is. That has the mass `Pl(i) · Π_{j<i} (1 - π_j)`.
    """
    ranked, order = costs.mT.sort(descending=True, stable=True)
    # Where every class is ruled out, the mass function answers as total ignorance does.
    logs = ignorant_if_empty(mass.log_possibility)[0]
    rows = torch.cat([mass.contour(), one_minus_exp(logs)], -1).reshape(-1, 2 * len(costs))

    def worst(chunk: Tensor) -> Tensor:
        plausibility, excluded = chunk.chunk(2, -1)
        none_earlier = before(excluded[:, order])
        return (plausibility[:, order] * none_earlier * ranked).sum(-1)

    step = chunk_bytes(mass.device) // (costs.numel() * costs.element_size())
    return in_chunks(worst, rows, step, 0).reshape(*mass.batch_shape, costs.shape[1])


def _choquet_integral(mass: Mass, costs: Tensor) -> Tensor:
    """The worst case of any mass function.

    Start from an action's least cost. Each step up to the next cost is paid in proportion to the
    plausibility of the classes that cost more than the step's lower end.
    """
    levels = costs.sort(0).values
    steps, order = levels.diff(dim=0).sort(dim=0, descending=True, stable=True)
    # Equal costs make steps of 0, which are sorted last and left out.
    count = int((steps > 0).any(1).sum())
    steps, lower = steps[:count], levels.gather(0, order[:count])
    batch = mass.batch_shape
    if count == 0:
        return levels[0].expand(*batch, -1).clone()

    def paid(actions: Tensor) -> Tensor:
        above = costs.mT[actions] > lower[:, actions, None]
        plausibility = mass.plausibility(above.view(count, len(actions), *[1] * len(batch), -1))
        return (plausibility.movedim((0, 1), (-2, -1)) * steps[:, actions]).sum(-2)

    size = max(1, chunk_bytes(mass.device) // (8 * len(costs) * count * max(1, batch.numel())))
    actions = torch.arange(costs.shape[1], device=mass.device)
    return levels[0] + in_chunks(paid, actions, size, -1, dim=0)
