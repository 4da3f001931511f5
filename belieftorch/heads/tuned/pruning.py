"""On a large table, drop the sources that cost more time than they add accuracy."""

from itertools import chain, combinations

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from belieftorch.heads.tuned.view import SOURCES, STAGES, VIEWS
from belieftorch.runtime.streaming import constant
from belieftorch.selection.weights import loss_derivatives
from belieftorch.sources.ridge import CENTRES
from belieftorch.sources.scalings import MOST_AXES

# The unit of cost is the time to search this many rows, or all the table's rows if it has more.
_UNIT_ROWS = 10_000
# The share of the held-out loss that one unit of cost must save: within the budget, and past it.
_BUDGET = 1.75
_PRICE, _PRICE_PAST_BUDGET = 0.003, 0.03
# That loss is clipped, in nats a row: a tiny one would make every difference look large, and a
# large one is mostly noise that no source can explain.
_LEAST_LOSS, _MOST_LOSS = 0.01, 0.25


def worth_keeping(
    evidence: Tensor,
    labels: Tensor,
    weights: Tensor,
    prior_strength: Tensor,
    shape: tuple[int, int],
) -> Tensor:
    """`(S,)`: whether to keep each source.

    Sources that are computed together are kept or dropped together. Dropping the set B, and fitting
    the other weights again, adds about `w_Bᵀ ((H⁻¹)_BB)⁻¹ w_B / 2` to the loss, whose Hessian is H.
    The set that is dropped is the one with the best balance of that loss and the time saved.

    Args:
        evidence: `(S, C, n)`, laid out as in `FoldEvidence`.
        labels: `(n,)`.
        weights: `(S,)`: the best weights when all the sources are kept.
        prior_strength: `(S,)`: as for `fit_weights`.
        shape: The table's numbers of rows and columns.
    """
    scores = (weights[:, None, None] * evidence).sum(0)
    loss = min(max(float(cross_entropy(scores.mT, labels)), _LEAST_LOSS), _MOST_LOSS) * len(labels)
    hessian = loss_derivatives(evidence, scores.softmax(0))[1] + prior_strength.diag()
    hessian, found = hessian.cpu().double(), weights.cpu().double()
    # A weight that is 0 stays 0, as if its prior were infinitely strong.
    inverse = (hessian + 1e15 * (found == 0).diag()).inverse()
    costs = _costs(len(found), evidence.shape[1], *shape)
    live = [stage for stage in costs if found[list(stage)].any()]

    def objective(dropped: tuple[tuple[int, ...], ...]) -> float:
        gone = list(chain(*dropped))
        rise = found[gone] @ torch.linalg.solve(inverse[gone][:, gone], found[gone]) / 2
        cost = sum(costs[stage] for stage in live if stage not in dropped)
        return float(rise) / loss + _PRICE * cost + _PRICE_PAST_BUDGET * max(0, cost - _BUDGET)

    dropped = min(chain(*(combinations(live, n) for n in range(len(live) + 1))), key=objective)
    gone = {source for stage in costs if stage in dropped or stage not in live for source in stage}
    return constant([i not in gone for i in range(len(found))], torch.bool, weights.device)


def _costs(sources: int, classes: int, rows: int, columns: int) -> dict[tuple[int, ...], float]:
    """The sources of each stage, and roughly its cost for one query, at most 1."""
    start = sources - len(VIEWS) * len(SOURCES)
    # In rows of a search that take as long, as measured on a CPU.
    each = {
        "densities": 4 * classes * min(columns, MOST_AXES),
        "search": rows,
        "kernel": 5 * CENTRES,
    }
    found = {(*range(start - 1),): 12 * classes * columns}
    for first in range(start, sources, len(SOURCES)):
        view = (*range(first, first + len(SOURCES)),)
        found |= {view[own]: each[stage] for stage, own in STAGES.items()}
    return {stage: min(1, cost / max(rows, _UNIT_ROWS)) for stage, cost in found.items()}
