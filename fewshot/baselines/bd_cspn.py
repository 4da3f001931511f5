"""BD-CSPN: Liu, Song and Qin, "Prototype Rectification for Few-Shot Learning" (2020)."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.runtime import working_dtype
from fewshot.baselines.base import Baseline, positive, unit_length

# Turns cosines into logits. It affects the probabilities, and never the prediction.
_LOGIT_SCALE = 10.0


class BDCSPN(Baseline):
    """The nearest prototype by cosine, after the queries have corrected the prototypes.

    The queries are shifted so that their mean is the support's, and each joins the class of its
    nearest prototype. A class's new prototype is the mean of its support and those queries,
    weighted by ``softmax(τ cos(x, w))`` over them, where ``w`` is the old prototype.

    Its own transform subtracts the mean of the base classes, once `adapt` has seen them.

    Args:
        temperature: τ above. The default is easyfsl's. At 10, a support sample outweighs the
            queries so far that little is corrected.
        own_transform: False only scales the features to unit length.

    Attributes:
        resolved: What `adapt` fitted and chose.

    Example:
        >>> support = torch.eye(2)[:, None]
        >>> BDCSPN()(torch.tensor([[0.1, 0.9], [0.8, 0.3]]), support=support).argmax(-1)
        tensor([1, 0])
    """

    center: Tensor | None

    def __init__(self, *, temperature: float = 1.0, own_transform: bool = True) -> None:
        super().__init__(own_transform=own_transform)
        self.temperature = positive("temperature", temperature)
        self.register_buffer("center", None, persistent=False)
        self.resolved: dict[str, Any] = {}

    def adapt(
        self,
        base: Sequence[Any] | None = None,
        val: Sequence[Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Take the mean to subtract from ``base``, or else ``val``: features and labels."""
        name, split = ("base", base) if base is not None else ("val", val)
        self.center, self.resolved = None, {}
        if split is not None:
            features = torch.as_tensor(split[0])
            self.center = features.to(working_dtype(features)).mean(0)
            self.resolved = {"transform_fitted_on": name} if self.own_transform else {}
        return self

    def prepare(self, query: Tensor, support: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.center is None:
            return None
        center = self.center.to(query)
        return query - center, support - center

    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        prototypes = unit_length(self.rectified_prototypes(query, support))
        return (prototypes @ query.mT).mul_(_LOGIT_SCALE)

    def rectified_prototypes(self, query: Tensor, support: Tensor) -> Tensor:
        """``(E, way, D)``, for unit queries ``(E, Q, D)`` and support ``(E, way, shot, D)``."""
        way, shot = support.shape[1:3]
        means = support.mean(2)
        old = unit_length(means)
        shift = means.mean(1, True) - query.mean(1, True)
        # The shifted queries x + s are never formed: |x + s|² = 1 + 2 x·s + |s|².
        directions = torch.cat([old, shift], 1)
        with_query, with_shift = directions @ query.mT, (directions * shift).sum(-1, True)
        squares = 1 + 2 * with_query[:, way:] + with_shift[:, way:]
        cosines = (with_query + with_shift)[:, :way] * squares.clamp_min_(1e-6).rsqrt_()
        classes = torch.arange(way, device=query.device)[:, None]
        cosines.masked_fill_(cosines.max(1, True).indices != classes, -torch.inf)
        own = (old[:, :, None] @ support.mT)[:, :, 0]
        weights = torch.cat([own, cosines], -1).mul_(self.temperature).softmax(-1)
        of_support, of_query = weights[:, :, None, :shot], weights[..., shot:]
        new = torch.baddbmm((of_support @ support)[:, :, 0], of_query, query)
        return new.addcmul_(of_query.sum(-1, True), shift)
