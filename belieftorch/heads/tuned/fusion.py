"""Attribute fusion with further sources, each trusted as far as cross-validation supports."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.heads.fusion import Fusion
from belieftorch.heads.tuned.rows import seed_of, shuffled
from belieftorch.heads.tuned.search import search
from belieftorch.heads.tuned.sources import Sources
from belieftorch.mass import ProductMass
from belieftorch.runtime.state import at_least
from belieftorch.support import Support, as_support, check_query


class TunedFusion(Fusion):
    """A table's attributes, its prior, and evidence from whole rows, fused by Dempster's rule.

    Whole rows are seen under three scalings. In each, the sources are decorrelated attributes
    (with a pooled covariance, and with each class's own), each class's nearest rows, and all rows
    with learned strengths. Five-fold cross-validation on the training rows gives every source a
    weight of 0 or more, and every attribute a component count. NaN is a missing value.

    The novelty score is the mean distance to the nearest rows, decorrelated within classes.

    The head takes one table ``(N, D)``, and its fit is not differentiable.

    Args:
        max_components: The most Gaussians for one class and attribute.
        categorical: Indices of the columns that hold category codes ``0, 1, ...``, or a mask.
        generator: A generator or a seed, to shuffle the rows. None is the seed 0.
        temperature: See :class:`Head`, also for ``num_classes``. The fit is calibrated at 1.
    """

    def __init__(
        self,
        max_components: int = 3,
        *,
        categorical: Sequence[int] | Tensor | None = None,
        generator: torch.Generator | int | None = None,
        temperature: float = 1.0,
        num_classes: int | None = None,
    ) -> None:
        sources = Sources(categorical)
        first = {"attributes": sources.attributes}
        super().__init__(first, reliability=1, temperature=temperature, num_classes=num_classes)
        self.max_components = at_least(1, "max_components", max_components)
        self.sources = sources
        self.categorical = self.sources.categorical or None
        self.generator = generator

    @property
    def resolved(self) -> dict[str, Any]:
        """What was chosen: each attribute's component count, and each source's weight by name."""
        sources = self._keeper.current(self).state
        weights = dict(zip(sources.names, sources.weights.tolist(), strict=True))
        return {"components": sources.components.tolist(), "weights": weights}

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        return super().options() | {"generator": seed_of(self.generator)}

    @torch.no_grad()
    def refit(self, features: Tensor, labels: Tensor) -> Self:
        """A new head with this one's choices and temperature, fitted on other rows."""
        sources = self._keeper.current(self).state
        check_query(features, len(sources.components))
        head = type(self)(**self.options()).to(features.device)
        rows = shuffled(as_support(features, labels, len(sources.counts)), head.generator)
        head.sources.fit(rows, sources.choices)
        head.rebuild()
        return head

    @torch.no_grad()
    def learn(self, support: Support) -> Sources:
        rows, sources = shuffled(support, self.generator), Sources(self.categorical)
        return sources.fit(rows, search(rows, self.max_components, sources.categorical))

    def keep(self, state: Sources) -> None:
        self.sources = state

    def kept(self) -> tuple[Sources, int, int] | None:
        sources = self.sources
        return (
            (sources, len(sources.components), len(sources.counts))
            if len(sources.weights)
            else None
        )

    def opinions(self, query: Tensor, state: Sources) -> tuple[ProductMass, None]:
        """Each source's evidence, multiplied by its weight."""
        evidence = state(query.flatten(0, -2)).unflatten(0, query.shape[:-1])
        return ProductMass(evidence, validate_args=False), None

    def remoteness(self, query: Tensor, state: Sources) -> Tensor:
        return state.remoteness(query.flatten(0, -2)).view(query.shape[:-1])

    def values_per_query(self, state: Sources, num_classes: int) -> int:
        return len(state.weights) * num_classes
