"""Logistic regression on the support, as in Tian et al., "Rethinking Few-Shot Image
Classification" (2020)."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from fewshot.baselines.base import Baseline, positive, support_labels
from fewshot.baselines.tuning import most_accurate

#: The first is also the default.
_STRENGTHS = (1.0, 10.0, 100.0)
_STEPS_BETWEEN_CHECKS, _MOST_CHECKS = 20, 500
#: On the largest entry of the gradient. Rounding in float32 can prevent a smaller one.
_TOLERANCE = 1e-5


class Logistic(Baseline):
    """Multinomial logistic regression, fitted to each episode's support. It is inductive.

    It minimises ``|W|² / 2 + c Σ cross-entropy``, with intercepts that are not penalised, on
    features of unit length. That is the model of scikit-learn's ``LogisticRegression(C=c)``.

    Args:
        c: Larger fits the support more closely. None lets `adapt` choose among 1, 10 and 100 on
            the validation classes, and is 1 without them.
        own_transform: Makes no difference to this method.

    Attributes:
        resolved: What `adapt` chose.

    Example:
        >>> support = torch.eye(2)[:, None]
        >>> Logistic()(torch.tensor([[0.1, 0.9], [0.8, 0.3]]), support=support).argmax(-1)
        tensor([1, 0])
    """

    transductive = False

    def __init__(self, *, c: float | None = None, own_transform: bool = True) -> None:
        super().__init__(own_transform=own_transform)
        self.c = None if c is None else positive("c", c)
        self.resolved: dict[str, Any] = {}

    def adapt(
        self,
        base: Sequence[Any] | None = None,
        val: Sequence[Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Choose ``c`` on episodes of ``val``: features and labels. ``base`` is not used."""
        if self.c is None:
            chosen = most_accurate(lambda c: Logistic(c=c), _STRENGTHS, val, way=way, shot=shot)
            self.resolved = {"c": chosen or _STRENGTHS[0]}
        return self

    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        c = self.c or self.resolved.get("c", _STRENGTHS[0])
        if support.shape[1] == 2:
            c /= 2  # scikit-learn then fits one vector, w₁ − w₀, whose penalty is twice ours.
        # Centring changes only the intercepts, and lets them and the weights take separate steps.
        center = support.mean((1, 2))[:, None]
        rows = support.flatten(1, 2) - center
        coefficients, intercepts = _fit(rows @ rows.mT, support_labels(support), c)
        weights = coefficients @ rows
        return torch.baddbmm(intercepts - weights @ center.mT, weights, query.mT)


def _fit(gram: Tensor, labels: Tensor, c: float) -> tuple[Tensor, Tensor]:
    """Coefficients ``A`` ``(E, way, N)`` and intercepts, by Nesterov's accelerated descent.

    The best weights are a combination ``A X`` of the N centred support rows ``X``. So the steps
    need only the Gram matrix ``X Xᵀ``, and cost nothing that grows with the features' width.
    """
    # A softmax has a curvature of at most 1/2, and no eigenvalue is above the Frobenius norm.
    curvature = torch.linalg.matrix_norm(gram, keepdim=True) / 2 + 1 / c
    root = (c * curvature).sqrt()
    reach = 2 * root / (root + 1)  # 1 plus the momentum.
    # The intercepts are one more column of the coefficients, whose feature is always 1.
    basis = torch.cat([gram, torch.ones_like(gram[:, :1])], 1)
    # Their gradient is a mean over the rows, so its curvature is at most 1/2 and its step is 2.
    rates = torch.cat([1 / curvature.expand_as(gram[:, :1]), torch.full_like(curvature, 2)], -1)
    point = ahead = gram.new_zeros(len(gram), len(labels), len(basis[0]))
    for _ in range(_MOST_CHECKS):
        for _ in range(_STEPS_BETWEEN_CHECKS):
            errors = (ahead @ basis).softmax(1).sub_(labels)
            by_weights = errors.add(ahead[..., :-1], alpha=1 / c)
            gradient = torch.cat([by_weights, errors.mean(-1, True)], -1)
            previous, point = point, ahead.addcmul(gradient, rates, value=-1)
            ahead = previous.lerp(point, reach)
        if not gradient.abs().max() > _TOLERANCE:
            break
    else:
        raise ValueError(f"Logistic regression does not converge with c={c:g}. Use a smaller c.")
    return point[..., :-1], point[..., -1:]
