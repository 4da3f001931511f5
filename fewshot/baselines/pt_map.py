"""PT-MAP: Hu, Gripon and Pateux, "Leveraging the Feature Distribution in Transfer-based Few-Shot
Learning" (2021)."""

import torch
from torch import Tensor

from belieftorch.runtime import at_least
from belieftorch.transforms import Power
from fewshot.baselines.base import Baseline, closeness, positive, unit_length

# Keeps the scaling of a class that no query wants finite, and avoids slow subnormal numbers.
_FLOOR = 1e-18


class PTMAP(Baseline):
    """Soft k-means in which every class gets an equal share of the queries.

    Each round assigns the queries in proportion to ``exp(−λ |x − w|²)``, rescales the assignment by
    Sinkhorn's algorithm until the classes have equal shares, and moves each prototype ``w`` towards
    the mean of its support and its queries. It does badly when the true shares are uneven.

    Its own transform is a power, unit length, and centring the support and the queries apart.

    Args:
        power: The exponent of its own transform. Negative features keep their sign.
        sharpness: λ above.
        step_size: The share of the way to its new mean that a prototype moves in a round.
        steps: The number of rounds.
        sinkhorn_steps: Sinkhorn iterations in each round. They continue from the last round's.
        own_transform: False only scales the features to unit length.

    Example:
        >>> support = torch.eye(2)[:, None]
        >>> PTMAP()(torch.tensor([[0.1, 0.9], [0.8, 0.3]]), support=support).argmax(-1)
        tensor([1, 0])
    """

    def __init__(
        self,
        *,
        power: float = 0.5,
        sharpness: float = 10.0,
        step_size: float = 0.2,
        steps: int = 20,
        sinkhorn_steps: int = 50,
        own_transform: bool = True,
    ) -> None:
        super().__init__(own_transform=own_transform)
        self.power = positive("power", power)
        self.sharpness = positive("sharpness", sharpness)
        self.step_size = positive("step_size", step_size)
        self.steps = at_least(0, "steps", steps)
        self.sinkhorn_steps = at_least(1, "sinkhorn_steps", sinkhorn_steps)

    def prepare(self, query: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
        query, support = (unit_length(Power(self.power)(x)) for x in (query, support))
        return query - query.mean(1, True), support - support.mean((1, 2), True)

    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        sums, shot = support.sum(2), support.shape[2]
        prototypes = sums / shot
        offsets = prototypes.new_zeros(*prototypes.shape[:2], 1)
        for step in range(self.steps + 1):
            logits = closeness(prototypes, query).mul_(2 * self.sharpness)
            offsets += _balancing_offsets(logits + offsets, self.sinkhorn_steps)
            logits += offsets
            if step < self.steps:
                shares = logits.softmax(1).clamp_min_(_FLOOR)
                means = torch.baddbmm(sums, shares, query) / (shot + shares.sum(-1, True))
                prototypes.lerp_(means, self.step_size)
        return logits.log_softmax(1)


def _balancing_offsets(logits: Tensor, steps: int) -> Tensor:
    """``(E, way, 1)``: what to add to logits ``(E, way, Q)`` to make the shares equal."""
    kernel = logits.softmax(1).clamp_min_(_FLOOR)
    way, queries = kernel.shape[1:]
    transposed = kernel.mT.contiguous() * (way / queries)
    scales = kernel.new_ones(len(kernel), 1, way)
    for _ in range(steps):
        scales = torch.bmm(torch.bmm(scales, kernel).reciprocal_(), transposed).reciprocal_()
    return scales.log().mT
