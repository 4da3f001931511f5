"""The paper's evidence from single attributes, with a number of Gaussians for each attribute."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from belieftorch.heads.attribute_fusion import AttributeFusion, Densities
from belieftorch.mass import ProductMass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import declare_buffers
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.categories import Categories, count_categories
from belieftorch.sources.membership_fitting import FitPlan, Tables, merged
from belieftorch.sources.memberships import Memberships, log_density
from belieftorch.sources.possibility import relative, soften
from belieftorch.sources.prior import prior_evidence
from belieftorch.support import Support, as_support, refuse_non_finite
from belieftorch.transforms.table import varying

# One row can favour a number of Gaussians by at most this many nats.
_MOST_GAIN = 5.0
_TIE = 1e-3


class WeightedAttributes(Source):
    """Each attribute's densities and the sizes of the classes, each with a weight.

    Args:
        categorical: Indices of the columns that hold category codes `0, 1, ...`, or a mask.

    Attributes:
        components: `(D,)`: the number of Gaussians for each attribute. Set it before `fit`.
        weights: Those of the D attributes and then the prior's. Set them before `fit`.
        counts: `(C,)`: the sizes of the classes.
        varying: `(D,)`: whether each attribute takes more than one value.
    """

    takes_missing = True

    components: Tensor
    weights: Tensor
    counts: Tensor
    varying: Tensor

    def __init__(self, *, categorical: Sequence[int] | Tensor | None = None) -> None:
        super().__init__()
        self.densities, self.uses_attributes = AttributeFusion(categorical=categorical), True
        self.categorical = self.densities.categorical
        declare_buffers(self, "components", "weights", "counts", "varying")

    @property
    def names(self) -> tuple[str, ...]:
        """What each of the weights belongs to."""
        return (*(f"attribute {column}" for column in range(len(self.components))), "prior")

    def fit(
        self,
        support: Tensor | Support,
        labels: Tensor | None = None,
        *,
        densities: Densities | None = None,
    ) -> Self:
        """Learn from one table. Its `densities` may be given, if they were found already."""
        rows = as_support(support, labels, None)
        if densities is None:
            counts, batch = sorted(set(self.components.tolist())), rows.labels[None]
            fits = _fit_each(rows, batch, counts, self.categorical or ())
            densities = _part(_merged(fits, self.components), 0)
        self.densities.keep(densities)
        self.densities.rebuild()
        self.counts, self.varying = rows.totals.clone(), varying(rows.features)
        self.rebuild()
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(Q, D)`."""
        logs = self.itemized(query).sum(0) if self.uses_attributes else self._prior(query)
        return ProductMass(logs.mT, validate_args=False)

    def itemized(self, query: Tensor) -> Tensor:
        """`(D + 1, C, Q)`: the weighted log-possibilities."""
        if (kept := self.densities.kept()) is None:
            raise not_fitted(self)
        each = attribute_evidence(kept[0], query) * self.weights[:-1, None, None]
        return torch.cat([each, self._prior(query)[None]])

    def rebuild(self) -> None:
        """Note on the host whether the densities are worth computing."""
        self.uses_attributes = any(self.weights[:-1].tolist())

    def _prior(self, query: Tensor) -> Tensor:
        refuse_non_finite(query, "query", allow_nan=True)
        # A row without any value gets no prior either, and so is total ignorance.
        blank = (query.isnan() | ~self.varying).all(1) & self.varying.any()
        logs = prior_evidence(self.counts.to(working_dtype(query, self.weights)))
        return (logs * self.weights[-1])[:, None] * ~blank


def cross_validate_attributes(
    rows: Support, folds: BatchOfFolds, most: int, categorical: Sequence[int]
) -> tuple[Tensor, Densities, Densities]:
    """Give each attribute the number of Gaussians, up to `most`, that fits held-out rows best.

    Returns:
        Those numbers `(D,)`, the batch of the folds' densities, and the densities of all the rows.
    """
    # One batch holds every fold and then the whole table. The label -1 leaves a row out.
    labels = rows.labels.new_full((len(folds.train), len(rows.labels)), -1)
    labels = torch.cat(
        [labels.scatter(1, folds.train, rows.labels[folds.train]), rows.labels[None]]
    )
    fits = _fit_each(rows, labels, range(1, most + 1), categorical)

    def likelihoods(held: Tensor) -> Tensor:
        found = (_log_density(_part(fit, slice(-1)), rows.features[held]) for fit in fits.values())
        truth = rows.labels[held][:, None, None]
        return torch.stack([density.take_along_dim(truth, 2)[:, :, 0] for density in found], 1)

    found = folds.joined(in_chunks(likelihoods, folds.held, rows_at_once(rows, folds), -1, dim=1))
    gains = (found - found[0]).nan_to_num(0).clamp(-_MOST_GAIN, _MOST_GAIN).sum(-1)
    components = (gains >= gains.amax(0) - _TIE).int().argmax(0) + 1
    chosen = _merged(fits, components)
    return components, _part(chosen, slice(-1)), _part(chosen, -1)


def attribute_evidence(fit: Densities, features: Tensor) -> Tensor:
    """The log-possibilities `(*batch, D, C, Q)` of rows `(*batch, Q, D)`."""
    return soften(relative(_log_density(fit, features)))


def rows_at_once(rows: Support, folds: BatchOfFolds) -> int:
    """How many held-out rows of each fold to take in one chunk."""
    row_bytes = len(folds.held) * rows.features[0].nbytes * rows.num_classes
    return chunk_bytes(rows.labels.device) // row_bytes


def _log_density(fit: Densities, features: Tensor) -> Tensor:
    dtype = torch.promote_types(features.dtype, fit.model.means.dtype)
    return log_density(features.mT.contiguous().to(dtype), fit.model.to(dtype), fit.categories)


def _fit_each(
    rows: Support, labels: Tensor, counts: Sequence[int], categorical: Sequence[int]
) -> dict[int, Densities]:
    """For each number of Gaussians, a batch of fits: one for each row of the labels `(B, N)`."""
    support = as_support(rows.features, labels, rows.num_classes)
    sizes = count_categories(support, categorical)
    categories = Categories.of(categorical, sizes, rows.labels.device)
    plan = FitPlan(support.sizes, categories, 1, max(counts) > 1, "even", None, None)
    weights = None if rows.weights is None else rows.weights[None]
    models = Tables(support.features, support.labels, weights, plan).fit(counts)
    ones, no_biases = torch.ones_like(labels[:, 0]), support.features[:, :0, :0].clone()
    return {k: Densities(model, categories, ones, no_biases) for k, model in models.items()}


def _part(fit: Densities, index: int | slice) -> Densities:
    model = Memberships(*(part[index] for part in fit.model))
    return Densities(model, fit.categories, fit.chosen_components[index], fit.bias_table[index])


def _merged(fits: dict[int, Densities], components: Tensor) -> Densities:
    """One fit, in which each attribute has the mixtures with its own number of Gaussians."""
    most = int(components.max())
    used = {k: fit.model for k, fit in fits.items() if k <= most}
    return fits[min(used)]._replace(model=merged(used, components))
