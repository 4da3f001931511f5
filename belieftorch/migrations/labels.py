"""The review of labels that 0.1.0 ran whenever it loaded a head, and whose result it did not store.

Its numbers and steps must never change, since they decide what such a head answers.
"""

import math
from typing import Any

import torch
from torch import Tensor

from belieftorch.runtime.notices import withheld
from belieftorch.runtime.precision import widest_dtype
from belieftorch.support import Support, hardened

_FOLDS, _ROUNDS = 5, 3
_SHARPENINGS = (1.0, 1.3, 1.7, 2.2, 3.0, 4.0)
_LOG_EPSILON = math.log(torch.finfo(torch.float64).eps)
_GOLDEN = (math.sqrt(5) - 1) / 2


class OldRows(Support):
    """Rows that a head's `review` must judge as 0.1.0 did. A user's own `review` hands them on."""

    @property
    def has_small_classes(self) -> bool:
        """Whether `BestHead` judged them by their classes' soft means."""
        return sum(self.sizes) < 20 * sum(size > 0 for size in self.sizes)


def lacks_review(state: dict[str, Any], prefix: str) -> bool:
    """Whether a head's state has rows, and nothing that 0.1.0 could not have stored with them."""
    later = ("label_posterior", "support_groups", "support_weights")
    return prefix + "support" in state and not any(prefix + name in state for name in later)


def old_review(head: Any, rows: Support, *, trust: bool) -> Tensor:
    """`(*batch, N, C)`: each row's posterior, from the head's own fits on the other folds.

    The folds are fitted again on the corrected labels. Such a round counts unless its predictions
    agree with fewer of the given labels.
    """
    given, labels = rows.stated(rows.features.dtype), rows.labels
    posterior, best = given, given.new_full((), -1)
    for _ in range(_ROUNDS):
        scores = _held_out_scores(head, rows.relabelled(labels))
        agreed = given.gather(-1, scores.argmax(-1, keepdim=True)).sum(-2, keepdim=True)
        found = _posterior(scores, labels, given, trust)
        posterior, best = found.where(agreed >= best, posterior), best.maximum(agreed)
        before, labels = labels, hardened(posterior, given)
        if torch.equal(labels, before):
            break
    return posterior


def _held_out_scores(head: Any, rows: Support) -> Tensor:
    """Each row's log-plausibilities from a fit without its fold, and 0 for a class's only row."""
    features, labels, fold_of = rows.features, rows.labels, _folds(rows)
    scores = features.new_zeros(*labels.shape, rows.num_classes)
    for fold in range(_FOLDS):
        held = (fold_of == fold) & (labels >= 0)
        others = labels.masked_fill(held, -1)
        if not held.any() or not (others >= 0).any(-1).all():
            continue
        with withheld():
            state = head.learn(rows.relabelled(others))
        if labels.ndim == 1:
            scores[held] = head.weigh(features[held], state).log_contour().to(scores.dtype)
        else:
            found = head.weigh(features, state).log_contour().to(scores.dtype)
            scores = found.where(held[..., None], scores)
    return scores.masked_fill(rows.counts.gather(-1, labels.clamp_min(0))[..., None] == 1, 0)


def _folds(rows: Support) -> Tensor:
    """The rows are dealt to the folds class by class. In one table, a copy follows its first."""
    labels = rows.labels
    places = torch.arange(labels.shape[-1], device=labels.device)
    first = _first_copies(rows.features.cpu()).to(labels.device) if labels.ndim == 1 else places
    keys = labels.where((first == places) & (labels >= 0), rows.num_classes)
    return keys.argsort(stable=True).argsort()[..., first] % _FOLDS


def _first_copies(features: Tensor) -> Tensor:
    """`(N,)`: the first row that equals each row, or the row itself if they are so by chance."""
    features, (count, width) = features.nan_to_num(torch.inf), features.shape
    _, kinds, sizes = features.unique(dim=0, return_inverse=True, return_counts=True)
    places, repeats = torch.arange(count, device=kinds.device), sizes[kinds]
    first = sizes.scatter_reduce(0, kinds, places, "amin", include_self=False)[kinds]
    by_chance = repeats > max(4, count // (2 * _FOLDS))
    if width <= 64:
        columns = features.mT.contiguous()
        ordered = columns.sort().values
        start, end = (torch.searchsorted(ordered, columns, right=side) for side in (False, True))
        by_chance |= count * ((end - start - repeats) / count).prod(0) >= repeats / 4
    return places.where(by_chance, first)


def _posterior(scores: Tensor, labels: Tensor, given: Tensor, trust: bool) -> Tensor:
    """The labels' likelihoods times the scores' softmax, at the sharpness that fits them best."""
    scores = (scores - scores.amax(-1, keepdim=True)).nan_to_num(0, neginf=-torch.inf)
    temperature = _temperature(scores, labels).to(scores.dtype)[..., None, None]
    reliability = 1.0 if trust else _reliability(scores, labels >= 0, given)[..., None, None]
    stated = reliability * given + (1 - reliability) * given.mean(-1, keepdim=True)

    def joint(sharpening: Tensor | float) -> Tensor:
        return (scores * (sharpening / temperature)).log_softmax(-1).clamp_min(-12).exp() * stated

    fits = [joint(s).sum(-1).log().where(labels >= 0, 0).sum(-1) for s in _SHARPENINGS]
    found = joint(scores.new_tensor(_SHARPENINGS)[torch.stack(fits).argmax(0)[..., None, None]])
    return found / found.sum(-1, keepdim=True).clamp_min(torch.finfo(found.dtype).tiny)


def _reliability(scores: Tensor, real: Tensor, given: Tensor) -> Tensor:
    """`(*batch)`: the share of labels that are not arbitrary, among the surest third of rows."""
    best, predicted = scores.topk(min(2, scores.shape[-1]))
    margin = (best[..., 0] - best[..., -1]).masked_fill(~real, -1)
    rank = margin.argsort(descending=True, stable=True).argsort()
    surest = (rank < 1 / 3 * real.sum(-1, keepdim=True)) & (margin > 0)
    contradicted = (1 - given.gather(-1, predicted[..., :1])[..., 0]).where(surest, 0).sum(-1)
    by_chance = (1 - given.mean(-1)).where(surest, 0).sum(-1)
    return (1 - contradicted / (by_chance + 1)).clamp(0.3, 0.95)


def _temperature(scores: Tensor, labels: Tensor) -> Tensor:
    """`(*batch)`: the temperature whose log-loss is nearest to the least that the rows justify."""
    own = scores.gather(-1, labels.clamp_min(0)[..., None])[..., 0]
    ignored = (labels < 0) | own.isinf()
    count = (~ignored).sum(-1).to(widest_dtype(labels.device))

    def excess(log_temperature: Tensor) -> Tensor:
        power = log_temperature.neg().exp().to(scores.dtype)[..., None]
        total = (power[..., None] * scores).clamp_min(_LOG_EPSILON).exp().sum(-1)
        terms = (power * own - total.log()).clamp_min(_LOG_EPSILON).masked_fill(ignored, 0)
        loss = -terms.sum(-1).to(count.dtype) / count.clamp_min(1)
        return (loss.clamp_min(0) / (1 / (count + 1)).log1p()).log().abs()

    grid = count.new_tensor(sorted(range(-24, 25, 2), key=abs))
    values = torch.stack([excess(point.expand_as(count)) for point in grid])
    low, width = grid[values.argmin(0)] - 2, 4.0
    while width > 0.1:  # golden-section search
        left, right = low + (1 - _GOLDEN) * width, low + _GOLDEN * width
        low, width = low.where(excess(left) < excess(right), left), width * _GOLDEN
    flat = (values.amax(0) <= values.amin(0) + 1e-6) | (count == 0)
    return (low + width / 2).masked_fill(flat, 0).exp()
