"""TIM: Boudiaf et al., "Transductive Information Maximization for Few-Shot Learning" (2020), and
α-TIM: Veilleux et al., "Realistic Evaluation of Transductive Few-Shot Learning" (2021)."""

import torch
from torch import Tensor

from belieftorch.runtime import at_least
from fewshot.baselines.base import Baseline, closeness, positive, support_labels, unit_length

# Adam's usual constants.
_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8
# Probabilities below exp(-30) change nothing, and their products would be slow subnormal numbers.
_LEAST_LOG = -30.0


class TIM(Baseline):
    """Fine-tune the prototypes so that the queries' labels are confident and evenly spread.

    With ``p = softmax(−τ |x − w|² / 2)``, Adam moves the prototypes ``w`` to minimise
    ``a · CE − b · H(mean p) + c · mean H(p)``. CE is the cross-entropy of the support, H is the
    entropy, and the means are over the queries. Its own transform is unit length.

    Args:
        temperature: τ above.
        cross_entropy_weight: ``a`` above.
        marginal_weight: ``b`` above.
        conditional_weight: ``c`` above.
        alpha: 1 is Shannon's entropy. Above 1, ``H(p) = (1 − Σ p^α) / (α − 1)``. None is α-TIM's
            choice: 2 for one shot, 5 for two to four, and 7 for more.
        metric: ``"cosine"`` uses ``p = softmax(τ cos(x, w))``, as easyfsl does.
        step_size: Adam's learning rate.
        steps: The number of Adam's steps.
        own_transform: Makes no difference to this method.

    Example:
        >>> support = torch.eye(2)[:, None]
        >>> TIM(steps=10)(torch.tensor([[0.1, 0.9], [0.8, 0.3]]), support=support).argmax(-1)
        tensor([1, 0])
    """

    def __init__(
        self,
        *,
        temperature: float = 15.0,
        cross_entropy_weight: float = 0.1,
        marginal_weight: float = 1.0,
        conditional_weight: float = 0.1,
        alpha: float | None = 1.0,
        metric: str = "euclidean",
        step_size: float = 1e-4,
        steps: int = 1000,
        own_transform: bool = True,
    ) -> None:
        super().__init__(own_transform=own_transform)
        if metric not in ("euclidean", "cosine"):
            raise ValueError(f"metric must be euclidean or cosine, not {metric!r}.")
        if alpha is not None and positive("alpha", alpha) < 1:
            raise ValueError(f"alpha must be at least 1, not {alpha!r}.")
        self.temperature = positive("temperature", temperature)
        self.cross_entropy_weight = positive(
            "cross_entropy_weight", cross_entropy_weight, or_zero=True
        )
        self.marginal_weight = positive("marginal_weight", marginal_weight, or_zero=True)
        self.conditional_weight = positive("conditional_weight", conditional_weight, or_zero=True)
        self.alpha, self.metric = alpha, metric
        self.step_size = positive("step_size", step_size)
        self.steps = at_least(0, "steps", steps)

    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        shot, labels = support.shape[2], support_labels(support)
        alpha = self.alpha or (2.0 if shot == 1 else 5.0 if shot < 5 else 7.0)
        rows, prototypes = torch.cat([support.flatten(1, 2), query], 1), support.mean(2)
        mean, square = torch.zeros_like(prototypes), torch.zeros_like(prototypes)
        # Adam is written out, with the gradient in closed form, to spare autograd's overhead.
        for step in range(1, self.steps + 1):
            slopes = self._loss_slopes(self._logits(prototypes, rows), labels, alpha)
            gradient = self._gradient(prototypes, rows, slopes)
            mean.lerp_(gradient, 1 - _BETA1)
            square.lerp_(gradient.square_(), 1 - _BETA2)
            correction = (1 - _BETA2**step) ** 0.5
            rate = self.step_size * correction / (1 - _BETA1**step)
            prototypes.addcdiv_(mean, square.sqrt().add_(_EPSILON * correction), value=-rate)
        return self._logits(prototypes, query)

    def _logits(self, prototypes: Tensor, rows: Tensor) -> Tensor:
        if self.metric == "cosine":
            return (unit_length(prototypes) @ rows.mT).mul_(self.temperature)
        return closeness(prototypes, rows).mul_(self.temperature)

    def _loss_slopes(self, logits: Tensor, labels: Tensor, alpha: float) -> Tensor:
        """The loss's derivative by each of the logits ``(E, way, N)``. The support comes first."""
        known, log_p = labels.shape[1], logits.log_softmax(1).clamp_min_(_LEAST_LOG)
        slopes = log_p.exp()
        support, p = slopes[..., :known], slopes[..., known:]
        support.sub_(labels).mul_(self.cross_entropy_weight / known)
        by_p = _entropy_slope(log_p[..., known:], alpha) * (self.conditional_weight / p.shape[-1])
        marginal = _entropy_slope(p.mean(-1, True).log(), alpha)
        by_p.sub_(marginal, alpha=self.marginal_weight / p.shape[-1])
        p.mul_(by_p.sub_((p * by_p).sum(1, True)))  # The chain rule through the softmax.
        return slopes

    def _gradient(self, prototypes: Tensor, rows: Tensor, slopes: Tensor) -> Tensor:
        """The loss's derivative by the prototypes, from that by the logits."""
        pull = slopes.mul_(self.temperature) @ rows
        if self.metric == "euclidean":
            return pull.addcmul_(prototypes, slopes.sum(-1, True), value=-1)
        length = prototypes.norm(dim=-1, keepdim=True).clamp_min(1e-12)
        direction = prototypes / length
        return (pull - direction * (pull * direction).sum(-1, True)) / length


def _entropy_slope(log_p: Tensor, alpha: float) -> Tensor:
    """``dH/dp``, up to a constant that the softmax cancels."""
    if alpha == 1:
        return -log_p
    return (log_p * (alpha - 1)).clamp_min_(_LEAST_LOG).exp_().mul_(alpha / (1 - alpha))
