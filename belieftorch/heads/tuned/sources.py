"""The fitted sources of a tuned fusion, with their weights."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from belieftorch.heads.attribute_fusion import AttributeFusion, Densities
from belieftorch.heads.tuned.attributes import attribute_evidence, fit_attributes
from belieftorch.heads.tuned.view import SOURCES, STAGES, View
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.streaming import constant
from belieftorch.sources.absent import Present, spread_logs
from belieftorch.sources.attribute_checks import warn_of_gaps
from belieftorch.sources.points.embedding import fit_coordinates
from belieftorch.sources.points.ridge import CENTRES
from belieftorch.sources.points.rows import sample, shuffled, varying
from belieftorch.sources.prior import prior_evidence
from belieftorch.support import Support, refuse_non_finite

# Novelty is measured in this view, which shrinks no column and no tail. Every model has it.
NOVELTY_VIEW = "standard"


class Choices(NamedTuple):
    """What tuning decides.

    Attributes:
        components: `(D,)`: the number of Gaussians for each attribute.
        weights: The weights of the D attributes, of the prior, and of each view's `SOURCES`.
        views: The views' scalings, in alphabetical order.
    """

    components: Tensor
    weights: Tensor
    views: tuple[str, ...]


class Table:
    """The training rows, with the parts that both the search and the final fit need, fitted once.

    Attributes:
        rows: All the rows, shuffled, and without the empty classes.
        counts: `(C,)`: the sizes of all the classes.
        sample: The rows that the search and the views use.
        coordinates: A function that gives the sample's coordinates under a scaling.
        attributes: The attributes' densities on all the rows, if the search has fitted them.
    """

    def __init__(
        self, support: Support, generator: torch.Generator | int | None, categorical: Sequence[int]
    ) -> None:
        refuse_non_finite(support.features, "support", support.labels, allow_nan=True)
        self.rows, self.counts = shuffled(support, generator), support.counts
        self.sample, self.categorical = sample(self.rows), categorical
        self.coordinates = cache(partial(fit_coordinates, self.sample, categorical=categorical))
        self.attributes: Densities | None = None


class WeightedSources(Stateful):
    """The attributes, the prior and any number of views. Loading creates the views that it finds.

    Only the c classes that have rows are fitted. `counts` has all C, and `classes` lists those c.
    """

    components: Tensor
    weights: Tensor
    counts: Tensor
    varying: Tensor

    def __init__(self, categorical: Sequence[int] | Tensor | None = None) -> None:
        super().__init__()
        self.attributes = AttributeFusion(categorical=categorical)
        self.categorical = tuple(self.attributes.categorical or ())
        self.views = nn.ModuleDict()
        for name in ("components", "weights", "counts", "varying"):
            self.register_buffer(name, torch.empty(0))
        self.register_load_state_dict_post_hook(WeightedSources._plan)

    @property
    def choices(self) -> Choices:
        """What tuning decided."""
        return Choices(self.components, self.weights, tuple(sorted(self.views)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the sources, in the order of the weights."""
        attributes = (f"attribute {column}" for column in range(len(self.components)))
        joint = (f"{source} ({view})" for view in sorted(self.views) for source in SOURCES)
        return (*attributes, "prior", *joint)

    @property
    def present(self) -> Present | None:
        """Where the c classes are among all C, or None if they are all."""
        if len(self.classes) == len(self.counts):
            return None
        return Present(constant(self.classes, torch.int64, self.counts.device), len(self.counts))

    @property
    def values_per_query(self) -> int:
        """The size of what `forward` returns for one row."""
        return len(self._computed) * len(self.classes)

    def fit(self, table: Table, choices: Choices) -> Self:
        """Fit every source, with no search."""
        rows, counts = table.rows, table.counts
        self.attributes.to(counts.device)
        self.components, self.weights = choices.components.clone(), choices.weights.clone()
        self.counts, self.varying = counts.clone(), varying(rows.features)
        attributes = table.attributes or fit_attributes(rows, self.components, self.categorical)
        self.attributes.keep(attributes)
        self.attributes.rebuild()
        kernels = self.weights[len(self.components) + 1 :].view(-1, len(SOURCES))[:, -1].tolist()
        for name, weight in zip(choices.views, kernels, strict=True):
            self.views[name] = View().fit(table.coordinates(name), name, CENTRES if weight else 0)
        self._plan()
        warn_of_gaps(spread_logs(attributes.model.known, self.present, False), counts > 0)
        return self

    def forward(self, features: Tensor) -> Tensor:
        """`(s, c, Q)`: weighted log-possibilities of rows `(Q, D)`, from the s sources in use."""
        refuse_non_finite(features, "query", allow_nan=True)
        dtype, present = working_dtype(features, self.attributes.mixtures.means), self.present
        counts = self.counts if present is None else self.counts[present.classes]
        # Models saved by version 0.1 also hold sources for their empty classes.
        stored = self.attributes.present.shape[-1]
        classes = present.classes if present is not None and stored > len(counts) else None
        # A row without any value gets no prior either, and so is total ignorance.
        blank = (features.isnan() | ~self.varying).all(1) & self.varying.any()
        parts = [prior_evidence(counts.to(dtype))[None, :, None] * ~blank]
        if self._computed[0] == 0 and (fit := self.attributes.kept()):
            parts.insert(0, attribute_evidence(fit[0], features, classes))
        parts += [self.views[name](features, stages, classes) for name, stages in self._stages]
        weights = self.weights[constant(self._computed, torch.int64, features.device)]
        return torch.cat(parts).mul_(weights.to(dtype)[:, None, None])

    def itemized(self, features: Tensor) -> Tensor:
        """`(Q, S, C)`: the same for all sources and classes. The prior rules out the empty ones."""
        found = self(features)
        places = constant(self._computed, torch.int64, features.device)
        every = found.new_zeros(len(self.weights), *found.shape[1:]).index_copy(0, places, found)
        evidence = spread_logs(every.permute(2, 0, 1), self.present, 0)
        evidence[:, len(self.components)].masked_fill_(self.counts == 0, -torch.inf)
        return evidence

    def remoteness(self, features: Tensor) -> Tensor:
        """`(Q,)`: how far rows `(Q, D)` are from the training rows."""
        refuse_non_finite(features, "query", allow_nan=True)
        return cast(View, self.views[NOVELTY_VIEW]).remoteness(features)

    def _plan(self, _: Any = None) -> None:
        """Note on the host which classes have rows, and which stages have a weight above 0."""
        weights, width = self.weights.tolist(), len(self.components)
        self.classes = [label for label, count in enumerate(self.counts.tolist()) if count]
        self._computed = [*range(width + 1)] if any(weights[:width]) else [width]
        self._stages = []
        for number, name in enumerate(sorted(self.views)):
            start = width + 1 + number * len(SOURCES)
            used = {stage: [start + i for i in own] for stage, own in STAGES.items()}
            used = {stage: own for stage, own in used.items() if any(weights[i] for i in own)}
            self._computed += [place for own in used.values() for place in own]
            self._stages += [(name, tuple(used))] if used else []

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *rest: Any
    ) -> None:
        start = f"{prefix}views."
        names = {key[len(start) :].split(".")[0] for key in state_dict if key.startswith(start)}
        self.views.clear()
        self.views.update({name: View().to(self.weights.device) for name in sorted(names)})
        super()._load_from_state_dict(state_dict, prefix, *rest)
