"""Choose a neighbour head's settings by the log-loss of out-of-fold probabilities."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.heads.beknn import fuse_neighbors
from belieftorch.heads.eknn import EKNN, denoeux_log_doubt
from belieftorch.heads.tuned.embedding import SCALINGS, Embedding
from belieftorch.heads.tuned.rows import MOST_ROWS, Rows
from belieftorch.mass import Mass, SingletonMass
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.neighbors.overall import FlatIndex
from belieftorch.neighbors.per_class import ClassIndex
from belieftorch.neighbors.votes import Votes
from belieftorch.selection.temperature import fit_temperature
from belieftorch.support import Support

# For each rule, the values of k. The scalings are compared at the first.
RULES = {"beknn": (3, 1, 2, 5, 8, 13, 21), "eknn": (12, 3, 5, 8, 20, 32)}

_ALPHA = EKNN().alpha
_LOG_SHARPNESS = [i / 2 for i in range(-4, 9)]
_LOG_GAMMA = [-3.0, -2.0, -1.0, 0.0, 1.0]
# In nats over all held-out rows: the price of moving log γ or the log-temperature by 1.
_PENALTY = 1.0
_FARTHEST_MOVE = 5.0
_STEPS = 20
_TIE = 1e-4

# For each fold, the embedded training rows and held-out rows.
Folds = list[tuple[Support, Tensor]]


class _Trial(NamedTuple):
    """The held-out loss of a scaling and a k, and a function that finishes their settings."""

    loss: float
    finish: Callable[[], dict[str, Any]]


# Fitting γ takes gradients, whatever mode the caller is in.
@torch.inference_mode(False)
@torch.no_grad()
def search_neighbors(rows: Rows, rule: str) -> dict[str, Any]:
    """Choose the scaling, then k, then the temperature and for EKNN each class's γ."""
    rows = rows.sample(MOST_ROWS)
    folds, first = rows.folds(), RULES[rule][0]
    if not folds or (rows.counts > 0).sum() == 1:
        gamma = {"gamma": [1.0] * rows.num_classes} if rule == "eknn" else {}
        return {"scaling": "standard", "k": first, "temperature": 1.0, **gamma}
    labels = torch.cat([rows.labels[held] for _, held in folds])

    # The scaling is learned anew in each fold: it has seen the labels of its own rows.
    @cache
    def embeddings(scaling: str) -> list[Embedding]:
        return [Embedding().fit(rows.take(train), scaling) for train, _ in folds]

    @cache
    def trial(scaling: str, k: int) -> _Trial:
        points = (embedding.points(rows) for embedding in embeddings(scaling))
        embedded = [
            (own.take(train).support(), own.features[held])
            for own, (train, held) in zip(points, folds, strict=True)
        ]
        return (_try_beknn if rule == "beknn" else _try_eknn)(embedded, k, labels)

    scaling = _first_best({name: trial(name, first).loss for name in SCALINGS})
    k = _first_best({k: trial(scaling, k).loss for k in RULES[rule]})
    return {"scaling": scaling, "k": k, **trial(scaling, k).finish()}


def _first_best(losses: dict[Any, float]) -> Any:
    """Losses within rounding of each other are a tie, which the earlier wins."""
    least = min(losses.values())
    return next(choice for choice, loss in losses.items() if loss <= least + _TIE)


def _loss(mass: Mass, labels: Tensor) -> Tensor:
    return -mass.log_pignistic().gather(1, labels[:, None]).mean()


def _try_beknn(folds: Folds, k: int, labels: Tensor) -> _Trial:
    distances = [ClassIndex(support).nearest(held, k).double() for support, held in folds]
    mass = Mass.cat([fuse_neighbors(found, complete=False) for found in distances], 0)
    unit = k * _typical(torch.cat([found.amin((0, 1)) for found in distances]))
    loss = min(float(_loss(mass.temper(math.exp(s) / unit), labels)) for s in _LOG_SHARPNESS)
    return _Trial(loss, lambda: {"temperature": fit_temperature(mass, labels)})


def _try_eknn(folds: Folds, k: int, labels: Tensor) -> _Trial:
    found = [FlatIndex(support, memory=DEFAULT_MEMORY).nearest(held, k) for support, held in folds]
    votes = _joined(found)
    unit = -2 * math.log(_typical(votes.distances.amax(0)))

    def evidence(log_gamma: Tensor, log_temperature: Tensor) -> Mass:
        gamma = votes.of_class(log_gamma.exp().expand(votes.num_classes))
        doubt = votes.sum_by_class(votes.shares * denoeux_log_doubt(votes.distances, gamma, _ALPHA))
        tempered = doubt / (votes.whole * log_temperature.exp())
        return SingletonMass.from_log_doubt(tempered.mT, validate_args=False)

    starts = votes.distances.new_tensor([(unit + g, t) for g in _LOG_GAMMA for t in (0, 1, 2)])
    losses = torch.stack([_loss(evidence(*start), labels) for start in starts])
    start = starts[losses.argmin()]

    def finish() -> dict[str, Any]:
        # The moves of the shared log γ, of the log-temperature, and of each class's log γ.
        def settings(moves: Tensor) -> tuple[Tensor, Tensor]:
            return start[0] + moves[0] + moves[2:], start[1] + moves[1]

        def loss(moves: Tensor) -> Tensor:
            total = _loss(evidence(*settings(moves)), labels) * len(labels)
            return total + _PENALTY * moves.square().sum()

        gamma, temperature = settings(_minimise(loss, start.new_zeros(votes.num_classes + 2)))
        return {"temperature": float(temperature.exp()), "gamma": gamma.exp().tolist()}

    return _Trial(float(losses.min()), finish)


def _joined(folds: list[Votes]) -> Votes:
    """The folds' votes as one, in float64. A fold with fewer candidates gains ones of no share."""

    def join(*parts: Tensor) -> Tensor:
        most = max(map(len, parts))
        joined = torch.cat([pad(part, (0, 0, 0, most - len(part))) for part in parts], 1)
        return joined.double() if joined.is_floating_point() else joined

    return Votes._make([*map(join, *(votes[:-1] for votes in folds)), folds[0].num_classes])


def _typical(distances: Tensor) -> float:
    """The median of the distances above 0."""
    return float(distances[distances > 0].median().nan_to_num(1))


def _minimise(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    # torch.optim would take seconds to import, and the estimators have loaded SciPy already.
    from scipy.optimize import minimize

    @torch.enable_grad()
    def value_and_gradient(values: Any) -> tuple[float, Any]:
        point = start.new_tensor(values).requires_grad_()
        value = function(point)
        return value.item(), torch.autograd.grad(value, point)[0].cpu().numpy()

    bounds = [(-_FARTHEST_MOVE, _FARTHEST_MOVE)] * len(start)
    found = minimize(
        value_and_gradient, start.tolist(), jac=True, bounds=bounds, options={"maxiter": _STEPS}
    )
    return start.new_tensor(found.x)
