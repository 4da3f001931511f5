"""Every source of a tuned fusion with its weight: what is stored, and what it says about a row."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from belieftorch.heads.attribute_checks import refuse_infinity
from belieftorch.heads.attribute_fusion import AttributeFusion
from belieftorch.heads.tuned.attributes import attribute_evidence, fit_attributes
from belieftorch.heads.tuned.kernel import GAUSS, LAPLACE
from belieftorch.heads.tuned.possibility import relative
from belieftorch.heads.tuned.rows import MOST_ROWS, Rows, varying
from belieftorch.heads.tuned.view import SOURCES, View
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.tracing import free_to_read

# Three scalings that fail on different tables, each with its kernel.
VIEWS = {"standard": LAPLACE, "relevance": LAPLACE, "discriminant": GAUSS}
# Novelty is measured in this view, which shrinks no column and no tail. Saved models have it.
NOVELTY_VIEW = "standard"


class Choices(NamedTuple):
    """What tuning decides.

    Attributes:
        components: ``(D,)``: the Gaussians in each attribute's mixtures.
        weights: ``(D + 1 + views · sources,)``: of the attributes, the prior and the views.
        views: The views' scalings.
    """

    components: Tensor
    weights: Tensor
    views: tuple[str, ...]


class Sources(Stateful):
    """The attributes, the prior and any number of views. Loading creates the views it finds."""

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

    @property
    def choices(self) -> Choices:
        return Choices(self.components, self.weights, tuple(sorted(self.views)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the sources, in the order of the weights."""
        attributes = (f"attribute {column}" for column in range(len(self.components)))
        joint = (f"{source} ({view})" for view in sorted(self.views) for source in SOURCES)
        return (*attributes, "prior", *joint)

    def fit(self, rows: Rows, choices: Choices) -> Self:
        """Fit every source, with no search."""
        self.components, self.weights = choices.components.clone(), choices.weights.clone()
        self.counts, self.varying = rows.counts.clone(), varying(rows.features)
        self.attributes = fit_attributes(rows, self.components, self.categorical)
        kept = rows.sample(MOST_ROWS)
        for name in choices.views:
            self.views[name] = View().fit(kept, name, VIEWS[name], self.categorical)
        return self

    def forward(self, features: Tensor) -> Tensor:
        """``(Q, S, C)``: each source's weighted log-possibility for rows ``(Q, D)``."""
        dtype, present = self._dtype(features), self.counts > 0
        single = attribute_evidence(self.attributes, features, present)
        # A row without any value gets no prior either, and so is total ignorance.
        blank = (features.isnan() | ~self.varying).all(1) & self.varying.any()
        prior = prior_evidence(self.counts.to(dtype)) * ~blank[:, None, None]
        views = (cast(View, self.views[name]) for name in sorted(self.views))
        parts = [single, prior, *(view(features, present, dtype) for view in views)]
        evidence = torch.cat(parts, 1) * self.weights.to(dtype)[:, None]
        evidence[:, features.shape[1]].masked_fill_(~present, -torch.inf)
        return evidence

    def remoteness(self, features: Tensor) -> Tensor:
        """``(Q,)``: how far rows ``(Q, D)`` are from the training rows."""
        if free_to_read(features):
            refuse_infinity(features.mT)
        return cast(View, self.views[NOVELTY_VIEW]).remoteness(features, self._dtype(features))

    def _dtype(self, features: Tensor) -> torch.dtype:
        return working_dtype(features, self.attributes.mixtures.means)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        start = f"{prefix}views."
        names = {key[len(start) :].split(".")[0] for key in state_dict if key.startswith(start)}
        self.views.clear()
        self.views.update({name: View().to(self.weights.device) for name in sorted(names)})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def prior_evidence(counts: Tensor) -> Tensor:
    """``(C,)``: the log of each class's size over the largest."""
    return relative(counts.log(), counts > 0)
