"""Attribute fusion with further sources, each trusted as far as cross-validation supports."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.heads.base import Head
from belieftorch.heads.fusion import Fusion
from belieftorch.heads.source_set import SourceSet
from belieftorch.heads.tuned.attributes import WeightedAttributes
from belieftorch.heads.tuned.search import Choices, search
from belieftorch.heads.tuned.view import NOVELTY_VIEW, SOURCES, VIEWS, View
from belieftorch.mass import ProductMass
from belieftorch.migrations.tables import upgrade_tuned_fusion
from belieftorch.runtime.seeds import seed_of
from belieftorch.runtime.state import at_least
from belieftorch.sources.absent import Present, compacted, spread_logs
from belieftorch.sources.attribute_checks import warn_of_gaps
from belieftorch.sources.base import Contributions
from belieftorch.sources.sampling import shuffled
from belieftorch.support import Support, as_support, check_query, refuse_non_finite


class TunedFusion(Fusion):
    """A fusion for tables, whose sources are weighted by cross-validation on the training rows.

    The sources are each attribute, the class sizes, and five that look at the whole row: two
    multivariate densities, each class's nearest row, its three nearest rows, and kernel ridge
    regression. Those five are fitted under each of three scalings of the columns. Five-fold
    cross-validation gives every source a weight of 0 or more, and every attribute a number of
    Gaussians. Dempster's rule combines the weighted sources. NaN is a missing value.

    `sources` and `report` have them in four groups that share their work: `"attributes"`, and one
    for each scaling. `contributions` and `resolved` have them one by one.

    The novelty score is the mean distance to the three nearest training rows, after whitening
    within the classes. The head takes one table `(N, D)`, and its fit is not differentiable.

    On a large table, the kernel is centred on 1,024 rows (Nyström's method). Past 2,048 rows, the
    three neighbours come from different ones of 16 parts of a class, and a source that saves too
    little loss for its time gets the weight 0. Tuning, and the sources that look at the whole row,
    use a stratified sample of at most 32,768 rows. On a wide table, the covariances and the
    discriminant scaling keep 128 axes, and past 256 coordinates a missing value takes the mean
    instead of being predicted from the row. A column's 32 commonest categories get a coordinate.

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

    skips_empty_classes = tunes_many_weights = True
    # Every source takes missing values, so there is no unusable row to look for.
    predict = Head.predict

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
        super().__init__(
            _new_sources(categorical),
            reliability=1,
            temperature=temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        self.max_components = at_least(1, "max_components", max_components)
        self.categorical = self.sources["attributes"].categorical or None
        self.generator = generator

    @property
    def resolved(self) -> dict[str, Any]:
        """What was chosen: each attribute's component count, and each source's weight by name."""
        sources = self._current_fit().state
        named = (zip(s.names, s.weights.tolist(), strict=False) for s in sources.values())
        weights = {name: weight for pairs in named for name, weight in pairs}
        return {"components": sources["attributes"].components.tolist(), "weights": weights}

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        return super().options() | {"generator": seed_of(self.generator)}

    @torch.no_grad()
    def refit(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """A new head with this one's choices and temperature, fitted on other rows."""
        fitted = self._current_fit()
        classes = fitted.present.total if fitted.present else fitted.num_classes
        support = as_support(features, labels, classes)
        check_query(support.features, fitted.width)
        weights = torch.cat([source.weights for source in fitted.state.values()])
        head = type(self)(**self.options()).to(support.features.device)
        head.keep(head._fitted(support, Choices(fitted.state["attributes"].components, weights)))
        head.rebuild()
        return head

    def learn(self, support: Support) -> SourceSet:
        return self._fitted(support)

    def weigh(self, query: Tensor, state: Any) -> ProductMass:
        """The same as `Fusion.weigh`, but quicker: these sources need none of its checks."""
        rows = query.flatten(0, -2)
        first, *others = (source.evidence(rows).log_possibility for source in state.values())
        logs = spread_logs(sum(others, first), _present(state))
        return ProductMass(logs.unflatten(0, query.shape[:-1]), validate_args=False)

    def itemize(self, query: Tensor, state: Any) -> Contributions:
        """Each source's weighted evidence. The prior rules out the classes that have no rows."""
        rows = query.flatten(0, -2)
        sources = [source for source in state.values() if source.names]
        logs = torch.cat([source.itemized(rows) for source in sources]).permute(2, 0, 1)
        logs = spread_logs(logs, _present(state), 0)
        logs[:, rows.shape[1]].masked_fill_(state.counts[0] == 0, -torch.inf)
        names = tuple(name for source in sources for name in source.names)
        return Contributions(logs.unflatten(0, query.shape[:-1]), names=names)

    def remoteness(self, query: Tensor, state: Any) -> Tensor:
        refuse_non_finite(query, "query", allow_nan=True)
        return state[NOVELTY_VIEW].novelty_score(query.flatten(0, -2)).view(query.shape[:-1])

    def values_per_query(self, state: Any, num_classes: int) -> int:
        # The groups are asked one after another.
        attributes = state.reads.shape[-1] if state["attributes"].uses_attributes else 0
        return (1 + max(attributes, len(SOURCES))) * num_classes

    @torch.no_grad()
    def _fitted(self, support: Support, choices: Choices | None = None) -> SourceSet:
        """New sources, fitted with these choices, or else with those that a search makes."""
        refuse_non_finite(support.features, "support", support.labels, allow_nan=True)
        rows, device = shuffled(support, self.generator), support.labels.device
        choices = choices or search(rows, self.max_components, self.categorical or ())
        with device:
            sources = _new_sources(self.categorical)
        sizes = [len(choices.components) + 1, *[len(SOURCES)] * len(VIEWS)]
        for source, weights in zip(sources.values(), choices.weights.split(sizes), strict=True):
            source.weights = weights.to(rows.features, copy=True)
        attributes, *views = sources.values()
        attributes.components = choices.components.to(device, copy=True)
        attributes.fit(rows, densities=choices.found.densities)
        for view in views:
            view.fit(rows, vectors=choices.found.vectors.get(view.scaling))
        known = attributes.densities.kept()[0].model.known
        warn_of_gaps(spread_logs(known, compacted(support)[1], False), support.counts > 0)
        # A row without any value counts too, toward the prior.
        counted = replace(support, features=support.features.nan_to_num())
        return self.sources.fitted(counted, {}, lambda name, *_: sources[name])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        upgrade_tuned_fusion(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def _present(sources: Any) -> Present | None:
    """Where the classes that the sources were fitted on are among all of them."""
    counts, fitted = sources.counts[0], len(sources["attributes"].counts)
    return None if fitted == len(counts) else Present.of(counts, fitted)


def _new_sources(categorical: Sequence[int] | Tensor | None) -> dict[str, Any]:
    attributes = WeightedAttributes(categorical=categorical)
    views = {name: View(name, categorical=attributes.categorical) for name in VIEWS}
    return {"attributes": attributes, **views}
