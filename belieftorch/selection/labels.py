"""Labels as evidence: what each row's class is, given its label and the other rows.

A label gives each class c a plausibility `pl_c`: 1 for the stated class or classes, and otherwise 0
or, for a soft label, a value in between. A label of reliability r is right with probability r and
otherwise arbitrary, so its likelihood is `L_c = r · pl_c + (1 - r) · mean(pl)`. The other rows give
the row probabilities `P_c`, and its posterior is `L_c · P_c`, normalised.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.selection.temperature import search_temperature

# Wrong labels make the best temperature look higher than it is, so lower ones are tried too.
_SHARPENINGS = (1.0, 1.3, 1.7, 2.2, 3.0, 4.0)
# r is measured on the share of the rows that the model is surest of, and kept within a range.
# Nearer to 1, one glaring error would be put down to a vague model.
_SUREST = 1 / 3
_LEAST_RELIABILITY, _MOST_RELIABILITY = 0.3, 0.95
# No class is so improbable that a label could not outweigh that.
_LOG_FLOOR = -12.0
# The soft loop starts from this reliability, which then counts as much as this many rows.
_USUAL_RELIABILITY, _USUAL_ROWS = 0.5, 2
_SOFT_ROUNDS = 20


def likelihood(plausibility: Tensor, reliability: Tensor | float, dim: int = -1) -> Tensor:
    """L, from plausibilities with the classes along `dim`."""
    return reliability * plausibility + (1 - reliability) * plausibility.mean(dim, keepdim=True)


def calibrated_posterior(scores: Tensor, labels: Tensor, given: Tensor, *, trust: bool) -> Tensor:
    """`(*batch, N, C)`: the posteriors, with the temperature and r estimated from the labels.

    Args:
        scores: `(*batch, N, C)`: log-plausibilities from a model that did not see the row.
        labels: `(*batch, N)`: the labels that such models were fitted on, with -1 for padding.
        given: `(*batch, N, C)`: the given labels' plausibilities.
        trust: Take the reliability to be 1.
    """
    scores = (scores - scores.amax(-1, keepdim=True)).nan_to_num(0, neginf=-torch.inf)
    temperature = _temperatures(scores, labels).to(scores.dtype)
    reliability = 1.0 if trust else _reliability(scores, labels >= 0, given)
    stated = likelihood(given, reliability)

    def probabilities(sharpening: Tensor | float) -> Tensor:
        logs = (scores * (sharpening / temperature)).log_softmax(-1)
        return logs.clamp_min(_LOG_FLOOR).exp()

    def fit(sharpening: float) -> Tensor:
        return (probabilities(sharpening) * stated).sum(-1).log().where(labels >= 0, 0).sum(-1)

    best = torch.stack([fit(sharpening) for sharpening in _SHARPENINGS]).argmax(0)
    sharpening = scores.new_tensor(_SHARPENINGS)[best[..., None, None]]
    return _normalised(probabilities(sharpening) * stated, -1)


def soft_posterior(logits: Callable[[Tensor], Tensor], given: Tensor, *, trust: bool) -> Tensor:
    """`(*batch, C, N)`: the posteriors under a model that takes soft labels, by damped EM.

    Args:
        logits: From soft labels `(*batch, C, N)` to each row's logits, with the row left out.
        given: `(*batch, C, N)`: the given labels' plausibilities, all 0 for padding.
        trust: Take the reliability to be 1. Otherwise each batch entry's is estimated.
    """
    weights, rows = _normalised(given, -2), given.any(-2, keepdim=True).sum(-1, keepdim=True)
    reliability: Tensor | float = 1.0 if trust else _USUAL_RELIABILITY
    for _ in range(_SOFT_ROUNDS):
        stated = likelihood(given, reliability, -2)
        probabilities = logits(weights).log_softmax(-2).clamp_min(2 * _LOG_FLOOR).exp()
        posterior = _normalised(probabilities * stated, -2)
        weights = (weights + posterior) / 2
        if not trust:
            reliable = (posterior * reliability * given / stated.clamp_min(1e-20)).sum(
                (-2, -1), True
            )
            reliability = (reliable + _USUAL_ROWS * _USUAL_RELIABILITY) / (rows + _USUAL_ROWS)
            reliability = reliability.clamp_max(_MOST_RELIABILITY)
    return weights


def _reliability(scores: Tensor, real: Tensor, given: Tensor) -> Tensor:
    """`(*batch, 1, 1)`: r, if every label that a confident prediction contradicts is arbitrary.

    The likelihood could not tell r from the temperature: a vague model also explains wrong labels.
    """
    best, predicted = scores.topk(min(2, scores.shape[-1]))
    margin = (best[..., 0] - best[..., -1]).masked_fill(~real, -1)
    rank = margin.argsort(descending=True, stable=True).argsort()
    surest = (rank < _SUREST * real.sum(-1, keepdim=True)) & (margin > 0)
    contradicted = (1 - given.gather(-1, predicted[..., :1])[..., 0]).where(surest, 0).sum(-1)
    by_chance = (1 - given.mean(-1)).where(surest, 0).sum(-1)
    found = 1 - contradicted / (by_chance + 1)
    return found.clamp(_LEAST_RELIABILITY, _MOST_RELIABILITY)[..., None, None]


def _temperatures(scores: Tensor, labels: Tensor) -> Tensor:
    """`(*batch, 1, 1)`: each batch entry's own temperature."""
    if labels.ndim == 1:
        return search_temperature(scores, labels, tolerance=0.1).temperature[None, None]
    # The search takes one set of labels for all its candidates, so each label's score goes first.
    classes = torch.arange(scores.shape[-1], device=scores.device)
    turned = scores.gather(-1, (classes + labels.clamp_min(0)[..., None]) % len(classes))
    turned = turned.masked_fill((labels < 0)[..., None] & (classes == 0), -torch.inf)
    first = labels.new_zeros(labels.shape[-1])
    return search_temperature(turned, first, tolerance=0.1).temperature[..., None, None]


def _normalised(values: Tensor, dim: int) -> Tensor:
    return values / values.sum(dim, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
