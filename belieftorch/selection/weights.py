"""How far to trust each source, learned from its evidence on rows that it was not fitted on."""

import torch
from torch import Tensor

from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.tracing import is_cheap_to_read

_MOST_STEPS = 48
# A GPU is asked whether the weights have converged only once in this many steps.
_STEPS_PER_WAIT = 4
# The line search tries these fractions of Newton's step, all at once.
_FRACTIONS = (1, 2**-1, 2**-2, 2**-4, 2**-8, 2**-16)
# The search ends when a step gains less than this, in nats over all the rows.
_TOLERANCE = 1e-3
# Smaller probabilities change nothing, and their products would be slow subnormal numbers.
_LOG_FLOOR = -30.0


@torch.no_grad()
def fit_weights(
    evidence: Tensor,
    labels: Tensor,
    prior_weights: Tensor | float,
    prior_strength: Tensor | float,
    row_weights: Tensor | None = None,
) -> Tensor:
    """The weights w ≥ 0 that minimise the penalised log-loss of `softmax(Σ_s w_s · evidence_s)`.

    The objective is the rows' summed loss plus `Σ prior_strength · (w - prior_weights)² / 2`. It is
    convex, and the projected Newton method (Bertsekas, 1982) minimises it in a few steps.

    Args:
        evidence: `(*batch, n, S, C)`: each of S sources' finite score for each class, on n rows.
            Each member of the batch is a separate problem.
        labels: `(n,)`: the true classes.
        prior_weights: A number or `(S,)`: the weights that are returned in the absence of data.
        prior_strength: A number or `(S,)`, above 0: how firmly each weight is held there.
        row_weights: `(n,)`: how many times each row counts.

    Returns:
        `(*batch, S)`.

    Example:
        >>> right, wrong = torch.eye(2), 1 - torch.eye(2)
        >>> fit_weights(torch.stack([right, wrong], 1), torch.tensor([0, 1]), 0.0, 1.0)
        tensor([0.6748, 0.0000])
    """
    own = evidence.gather(-1, labels[:, None, None].expand(*evidence.shape[:-1], 1))
    # Once the true class scores 0, a row's loss is the log-sum-exp of its scores.
    margins = (evidence - own).movedim(-3, -1).contiguous()  # (*batch, S, C, n)
    weights = margins.new_zeros(margins.shape[:-2])[..., None, :] + prior_weights  # (*batch, 1, S)
    start, strength = weights, torch.zeros_like(weights) + prior_strength
    prior_hessian = strength[..., 0, :].diag_embed()
    fractions = constant(_FRACTIONS, weights.dtype, weights.device)[:, None]
    identity = torch.eye(weights.shape[-1], dtype=torch.bool, device=weights.device)

    counted = None if row_weights is None else row_weights.to(weights.dtype)

    def scored(trials: Tensor) -> tuple[Tensor, Tensor]:
        """For T sets of weights: `(*batch, T, C, n)` probabilities, and each row's loss."""
        fused = (trials @ margins.flatten(-2)).unflatten(-1, margins.shape[-2:])
        top = fused.amax(-2, keepdim=True)
        odds = fused.sub_(top).clamp_min_(_LOG_FLOOR).exp_()
        total = odds.sum(-2, keepdim=True)
        probabilities, losses = odds.div_(total), total.log_().add_(top)
        return probabilities, losses if counted is None else losses * counted

    searching = torch.ones_like(weights[..., :1], dtype=torch.bool)
    with full_precision(weights.device):
        probabilities, losses = scored(weights)
        for number in range(1, _MOST_STEPS + 1):
            slope, curvature = loss_derivatives(margins, probabilities, counted)
            pull, hessian = strength * (weights - start), curvature + prior_hessian
            gradient = slope[..., None, :] + pull
            # A weight that its own step would take below 0 is solved apart from the others.
            free = weights * hessian.diagonal(dim1=-2, dim2=-1)[..., None, :] >= gradient
            step = torch.linalg.solve_ex(hessian * (free.mT & free | identity), gradient.mT)[0].mT
            trials = weights.addcmul(fractions, step, value=-1).clamp_min_(0)
            (odds, new), moves = scored(trials), trials - weights
            # Differences are taken row by row: float32 could not resolve them in the totals.
            penalties = (pull.addcmul(strength, moves, value=0.5) * moves).sum(-1, keepdim=True)
            gain, best = ((losses - new).sum(-1) - penalties).nan_to_num_(0).max(-2, keepdim=True)
            weights = trials.take_along_dim(best, -2).where(searching & (gain > 0), weights)
            probabilities, losses = (t.take_along_dim(best[..., None], -3) for t in (odds, new))
            searching &= gain >= _TOLERANCE
            if (is_cheap_to_read(gain) or number % _STEPS_PER_WAIT == 0) and not searching.any():
                break
    return weights[..., 0, :]


def loss_derivatives(
    margins: Tensor, probabilities: Tensor, row_weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The gradient `(..., S)` and Hessian `(..., S, S)` of the summed log-loss in the weights.

    Args:
        margins: `(..., S, C, n)`: the sources' scores minus their score for the true class. The
            Hessian is the same for the scores themselves.
        probabilities: `(..., 1, C, n)`: the softmax of the weighted scores.
        row_weights: `(n,)`.
    """
    expected = (margins * probabilities).sum(-2, keepdim=True)
    spread = (margins - expected).mul_(probabilities.sqrt())
    if row_weights is not None:
        expected, spread = expected * row_weights, spread * row_weights.sqrt()
    spread = spread.flatten(-2)
    with full_precision(margins.device):
        return expected.sum((-2, -1)), spread @ spread.mT
