"""Attribute fusion with further sources, each trusted as far as cross-validation supports."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.heads.fusion import Fusion
from belieftorch.heads.tuned.search import search
from belieftorch.heads.tuned.sources import Table, WeightedSources
from belieftorch.mass import ProductMass
from belieftorch.runtime.seeds import seed_of
from belieftorch.runtime.state import at_least, switch
from belieftorch.sources.absent import spread_logs
from belieftorch.support import Support, as_support, check_query


class TunedFusion(Fusion):
    """A fusion for tables, whose sources are weighted by cross-validation on the training rows.

    The sources are each attribute, the class sizes, and five that look at the whole row: two
    multivariate densities, each class's nearest row, its three nearest rows, and kernel ridge
    regression. Those five are fitted under each of three scalings of the columns. Five-fold
    cross-validation gives every source a weight of 0 or more, and every attribute a number of
    Gaussians. Dempster's rule combines the weighted sources. NaN is a missing value.

    The novelty score is the mean distance to the three nearest training rows, after whitening
    within the classes. The head takes one table `(N, D)`, and its fit is not differentiable.

    Args:
        max_components: The most Gaussians for one class and attribute.
        categorical: Indices of the columns that hold category codes `0, 1, ...`, or a mask.
        generator: A generator or a seed, to shuffle the rows. None is the seed 0.
        temperature: See `Head`. The fit is calibrated at 1.
        num_classes: See `Head`.
        trust_labels: See `Head`.

    Example:
        >>> import torch
        >>> x = torch.linspace(-1, 1, 40)[:, None]
        >>> head = TunedFusion().fit(x, (x[:, 0].abs() > 0.5).long())
        >>> head.predict(torch.tensor([[-0.9], [0.1], [0.8]]))
        tensor([1, 0, 1])
    """

    def __init__(
        self,
        max_components: int = 3,
        *,
        categorical: Sequence[int] | Tensor | None = None,
        generator: torch.Generator | int | None = None,
        temperature: float = 1.0,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        sources = WeightedSources(categorical)
        first = {"attributes": sources.attributes}
        super().__init__(first, reliability=1, temperature=temperature, num_classes=num_classes)
        self.max_components = at_least(1, "max_components", max_components)
        self.sources = sources
        self.categorical = self.sources.categorical or None
        self.generator = generator
        self.trust_labels = switch("trust_labels", trust_labels)

    @property
    def resolved(self) -> dict[str, Any]:
        """What was chosen: each attribute's component count, and each source's weight by name."""
        sources = self._current_fit().state
        weights = dict(zip(sources.names, sources.weights.tolist(), strict=True))
        return {"components": sources.components.tolist(), "weights": weights}

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        return super().options() | {"generator": seed_of(self.generator)}

    @torch.no_grad()
    def refit(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """A new head with this one's choices and temperature, fitted on other rows."""
        sources = self._current_fit().state
        support = as_support(features, labels, len(sources.counts))
        check_query(support.features, len(sources.components))
        head = type(self)(**self.options()).to(support.features.device)
        head.sources.fit(Table(support, head.generator, sources.categorical), sources.choices)
        head.rebuild()
        return head

    @torch.no_grad()
    def learn(self, support: Support) -> WeightedSources:
        table = Table(support, self.generator, self.categorical or ())
        return WeightedSources(self.categorical).fit(table, search(table, self.max_components))

    def keep(self, state: WeightedSources) -> None:
        self.sources = state

    def kept(self) -> tuple[WeightedSources, int, int] | None:
        state = self.sources
        return (state, len(state.components), len(state.counts)) if len(state.weights) else None

    def weigh(self, query: Tensor, state: WeightedSources) -> ProductMass:
        """Dempster's rule adds the log-possibilities. Sources of weight 0 are not computed."""
        fused = spread_logs(state(query.flatten(0, -2)).sum(0).mT, state.present)
        return ProductMass(fused.unflatten(0, query.shape[:-1]), validate_args=False)

    def opinions(self, query: Tensor, state: WeightedSources) -> tuple[ProductMass, None]:
        """Each source's evidence, multiplied by its weight."""
        evidence = state.itemized(query.flatten(0, -2))
        return ProductMass(evidence.unflatten(0, query.shape[:-1]), validate_args=False), None

    def remoteness(self, query: Tensor, state: WeightedSources) -> Tensor:
        return state.remoteness(query.flatten(0, -2)).view(query.shape[:-1])

    def values_per_query(self, state: WeightedSources, num_classes: int) -> int:
        return state.values_per_query + num_classes
