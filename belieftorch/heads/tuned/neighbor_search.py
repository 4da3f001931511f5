"""Choose a neighbour head's settings by the log-loss of out-of-fold probabilities.

All the folds are searched at once on the rows' device. The neighbours that this finds are few, so
they are scored on the CPU, in float64.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.eknn import EKNN
from belieftorch.mass import Mass
from belieftorch.neighbors.distances import STANDARD
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.votes import Votes
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.selection.temperature import fit_temperature, search_temperature
from belieftorch.sources.neighbors import fuse_neighbors
from belieftorch.sources.sampling import sample
from belieftorch.sources.scalings import SCALINGS, embed, encode
from belieftorch.sources.votes import fuse_doubts, log_doubts
from belieftorch.support import Support

# For each rule, the values of k to try. The scalings are compared at the first.
RULES = {"beknn": (3, 1, 2, 5, 8, 13, 21), "eknn": (12, 3, 5, 8, 20, 32)}

_ALPHA = EKNN().alpha
# The values of log γ to start from, with the typical k-th distance as the unit.
_LOG_GAMMA = (-3.0, -2.0, -1.0, 0.0, 1.0)
# Moving log γ or the log-temperature by m from its start costs this many nats times m².
_PENALTY = 1.0
_FARTHEST_MOVE = 5.0
_STEPS = 20
_TIE = 1e-4


class _Trial(NamedTuple):
    """The held-out loss of a scaling and a k, and a function that finds their other settings."""

    loss: float
    finish: Callable[[], dict[str, Any]]


# Fitting γ takes gradients, whatever mode the caller is in.
@torch.inference_mode(False)
@torch.no_grad()
def search_neighbors(rows: Support, rule: str) -> dict[str, Any]:
    """Choose the scaling, then k, then the temperature and, for EKNN, each class's γ."""
    rows, first = sample(rows), RULES[rule][0]
    if (folds := BatchOfFolds.of(rows)) is None:
        gamma = {"gamma": [1.0] * rows.num_classes} if rule == "eknn" else {}
        return {"scaling": "standard", "k": first, "temperature": 1.0, **gamma}
    scored = rows.take(folds.joined(folds.held)).to(torch.device("cpu"))

    @lru_cache(1)
    def embedded(scaling: str) -> tuple[Support, Tensor]:
        vectors = encode(rows, scaling)
        train = embed(vectors, rows, scaling, folds.train)
        return train, vectors(rows.features[folds.held]).float()

    @cache
    def trial(scaling: str, k: int) -> _Trial:
        train, held = embedded(scaling)
        return (_try_beknn if rule == "beknn" else _try_eknn)(train, held, k, folds, scored)

    scaling = _first_best({name: trial(name, first).loss for name in SCALINGS})
    k = _first_best({k: trial(scaling, k).loss for k in RULES[rule]})
    return {"scaling": scaling, "k": k, **trial(scaling, k).finish()}


def _first_best(losses: dict[Any, float]) -> Any:
    """The choice with the least loss. Of losses that differ only by rounding, the first wins."""
    least = min(losses.values())
    return next(choice for choice, loss in losses.items() if loss <= least + _TIE)


def _try_beknn(train: Support, held: Tensor, k: int, folds: BatchOfFolds, rows: Support) -> _Trial:
    truth = rows.labels, rows.weights
    distances = folds.joined(Index(train, STANDARD).nearest(held, k)).cpu().double()
    mass = fuse_neighbors(distances, complete=False)
    unit = math.log(k * _typical(distances.amin((0, 1))))
    found = search_temperature(mass, *truth, low=unit - 4, high=unit + 2, step=0.5, tolerance=1)
    return _Trial(float(found.loss), lambda: {"temperature": fit_temperature(mass, *truth)})


def _try_eknn(train: Support, held: Tensor, k: int, folds: BatchOfFolds, rows: Support) -> _Trial:
    truth = rows.labels, rows.weights
    parts: Any = Index(train).votes(held, k)[:-1]
    *measures, voted = folds.joined(torch.cat(parts, 1)).cpu().split([p.shape[1] for p in parts])
    votes = Votes._make([*(part.double() for part in measures), voted.long(), train.num_classes])
    unit = -2 * math.log(_typical(votes.distances.amax(0)))

    def evidence(log_gamma: Tensor) -> Mass:
        reach = (log_gamma / -2).exp().expand(votes.num_classes)
        return fuse_doubts(votes, log_doubts(votes, reach, _ALPHA))

    starts = votes.distances.new_tensor(_LOG_GAMMA) + unit
    masses = Mass.stack([evidence(start) for start in starts])
    found = search_temperature(masses, *truth, low=0, high=2, step=1, tolerance=2)
    best = found.loss.argmin()

    def finish() -> dict[str, Any]:
        # The moves of the shared log γ, of the log-temperature, and of each class's log γ.
        def settings(moves: Tensor) -> tuple[Tensor, Tensor]:
            return starts[best] + moves[0] + moves[2:], found.temperature[best] * moves[1].exp()

        def loss(moves: Tensor) -> Tensor:
            log_gamma, temperature = settings(moves)
            logs = evidence(log_gamma).temper(1 / temperature).log_pignistic()
            own = logs.gather(1, rows.labels[:, None])
            return _PENALTY * moves.square().sum() - rows.weighted(own).sum()

        log_gamma, temperature = settings(_minimise(loss, starts.new_zeros(votes.num_classes + 2)))
        return {"temperature": float(temperature), "gamma": log_gamma.exp().tolist()}

    return _Trial(float(found.loss[best]), finish)


def _typical(distances: Tensor) -> float:
    """The median of the distances between points that differ."""
    return float(distances[distances > 1e-5].median().nan_to_num(1))


def _minimise(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    # torch.optim would take seconds to import, and the estimators have loaded SciPy already.
    from scipy.optimize import minimize

    @torch.enable_grad()
    def value_and_gradient(values: Any) -> tuple[float, Any]:
        point = start.new_tensor(values).requires_grad_()
        value = function(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    bounds = [(-_FARTHEST_MOVE, _FARTHEST_MOVE)] * len(start)
    found = minimize(
        value_and_gradient, start.tolist(), jac=True, bounds=bounds, options={"maxiter": _STEPS}
    )
    return start.new_tensor(found.x)
