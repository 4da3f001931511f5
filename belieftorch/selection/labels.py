"""Labels as evidence: what each row's class is, given its label and the other rows.

A label gives each class c a plausibility `pl_c`: 1 for the stated class or classes, and otherwise 0
or, for a soft label, a value in between. A label of reliability r is right with probability r and
otherwise drawn from the classes with the probabilities Q, so its likelihood is
`L_c = r · pl_c + (1 - r) · Σ Q · pl`. The other rows give the row probabilities `P_c`, and its
posterior is `L_c · P_c`, normalised.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.runtime.streaming import constant

# P is `softmax(s · estimates + b · log shares)`, for each of these s and b.
_SHARPNESSES = tuple(2 ** (step / 3) for step in range(19))
_SHARE_POWERS = (0.0, 0.5, 1.0)
# The prior on s rises as this power of it, up to the s at which a clear estimate is nearly sure.
# Without that, every wrong label could be put down to a vague model.
_SHARPNESS_PRIOR, _SHARP_ENOUGH = 3.5, 12.0
# The values of 1 - r at which Q is uniform.
_ERROR_RATES = (0.002, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7)
# The log-priors of the three least of them. Others fall past this share of errors.
_SOUND_PRIORS, _MANY_ERRORS = (3.7, 2.7, 1.2), 0.35
# People confuse similar classes, now and then or as often as a crowd does. For both: 1 - r, the
# share of Q that is a flattened P, and the log-prior.
_CONFUSED_RATES, _CONFUSED_SHARES, _CONFUSED_PRIORS = (0.15, 0.55), (0.6, 0.8), (5.0, 4.0)
_FLATTENING = 0.6
# Confusions are hard to see, and sound labels refute them the more firmly the more rows and classes
# there are. So a crowd's log-prior grows with both, by up to this much.
_CROWD_PRIOR = 15
# With far fewer rows than this the prior decides, and so it leans further toward sound labels.
_FEW_ROWS = 200
# No model here is exact, so more rows than this must not make the choice between them surer.
_MOST_EVIDENCE = 1000

# No class is so improbable that a label could not outweigh that.
_LOG_FLOOR = -24.0
# The soft loop starts from this reliability, which then counts as much as this many rows. Nearer to
# 1 than the limit, one glaring error would be put down to a vague model.
_USUAL_RELIABILITY, _USUAL_ROWS, _MOST_RELIABILITY = 0.5, 2, 0.95
_SOFT_ROUNDS = 20


def calibrated_posterior(
    estimates: Tensor, given: Tensor, counted: Tensor, *, trust: bool, confusions: bool
) -> Tensor:
    """`(N, C)`: the posteriors, averaged over all the accounts of the labels by Bayes' rule.

    An account is one calibration of the model with one kind and rate of errors. So a weak model's
    disagreement is no doubt: the labels are then as likely without any errors.

    Args:
        estimates: `(N, C)`: rough class probabilities from a model that did not see the row.
        given: `(N, C)`: the given labels' plausibilities.
        counted: `(N,)`: how many independent rows each is worth.
        trust: Take the reliability to be 1.
        confusions: Also allow for errors that favour a similar class. These look like the model's
            own mistakes, so they are worth a person's check, but no ground for changing a label.
    """
    tables = _ERROR_RATES + _CONFUSED_RATES, _CONFUSED_SHARES, _SHARE_POWERS
    rates, confused, powers = (constant(values, given.dtype, given.device) for values in tables)
    counted = counted[:, None] * (_MOST_EVIDENCE / counted.sum()).clamp_max(1)
    totals = (counted * _normalised(given, -1)).sum(0)
    prior, rates = _log_prior(rates, totals, confusions), rates * (not trust)
    offsets = powers[:, None, None] * (totals + 0.5).log()
    arbitrary = given.mean(-1, keepdim=True)
    posterior, total = torch.zeros_like(given), given.new_full((), -math.inf)
    for sharpness in _SHARPNESSES:
        logits = (sharpness * estimates + offsets).log_softmax(-1).clamp_min(2 * _LOG_FLOOR)
        similar = ((_FLATTENING * logits).softmax(-1) * given).sum(-1, keepdim=True)
        chance = arbitrary.repeat(len(powers), 1, len(rates))  # Σ Q · pl: (b, N, rates)
        chance[..., -len(confused) :] = torch.lerp(arbitrary, similar, confused)
        probabilities = logits.exp()
        fits = (1 - rates) * (probabilities * given).sum(-1, keepdim=True) + rates * chance
        logs = (counted * fits.log()).sum(1, keepdim=True) + prior
        logs = logs + _SHARPNESS_PRIOR * math.log(min(sharpness, _SHARP_ENOUGH))
        own = logs.flatten().logsumexp(0)
        factors = (logs - own).exp() / fits
        right, wrong = ((factors * f).sum(-1, keepdim=True) for f in (1 - rates, rates * chance))
        total = total.logaddexp(own)
        found = (probabilities * (right * given + wrong)).sum(0)
        posterior = posterior + (found - posterior) * (own - total).exp()
    return posterior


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
        stated = reliability * given + (1 - reliability) * given.mean(-2, keepdim=True)
        probabilities = logits(weights).log_softmax(-2).clamp_min(_LOG_FLOOR).exp()
        posterior = _normalised(probabilities * stated, -2)
        weights = (weights + posterior) / 2
        if not trust:
            reliable = (posterior * reliability * given / stated.clamp_min(1e-20)).sum(
                (-2, -1), True
            )
            reliability = (reliable + _USUAL_ROWS * _USUAL_RELIABILITY) / (rows + _USUAL_ROWS)
            reliability = reliability.clamp_max(_MOST_RELIABILITY)
    return weights


def _log_prior(rates: Tensor, totals: Tensor, confusions: bool) -> Tensor:
    """Of each of the error rates, given how many rows each class is the label of, `(C,)`."""
    count, rows = len(totals), totals.sum()
    prior = -((rates * (1 - 1 / count) / _MANY_ERRORS) ** 4)
    # A rare outcome that is hard to predict looks like errors on the commonest class. So it takes
    # many rows to show that most labels of the next class are wrong.
    second = totals.topk(min(2, count)).values[-1] / rows
    prior -= (2 * rates / count > second) * _MOST_EVIDENCE / rows
    sound = constant(_SOUND_PRIORS, prior.dtype, prior.device)
    prior[: len(sound)] = sound + (_FEW_ROWS / rows).log1p()
    # Of two classes, neither is the more similar one.
    others = max(0, 1 - 2 / count) * confusions
    confused = constant(_CONFUSED_PRIORS, prior.dtype, prior.device)
    prior[-len(confused) :] = confused + (math.log(others) if others else -math.inf)
    prior[-1] += _CROWD_PRIOR * others**2 * rows / _MOST_EVIDENCE
    return prior


def _normalised(values: Tensor, dim: int) -> Tensor:
    return values / values.sum(dim, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
