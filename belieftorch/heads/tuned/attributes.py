"""The paper's evidence from single attributes, with a number of Gaussians for each attribute."""

from collections.abc import Sequence

import torch
from torch import Tensor

from belieftorch.heads.attribute_fusion import Densities
from belieftorch.mixture.gaussian import either, widen
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.sources.categories import Categories, count_categories
from belieftorch.sources.membership_fitting import Recipe, Tables
from belieftorch.sources.memberships import Memberships, log_density
from belieftorch.sources.points.rows import Rows
from belieftorch.sources.possibility import relative, soften

# One row can favour a number of Gaussians by at most this many nats.
_MOST_GAIN = 5.0
_TIE = 1e-3


def fit_attributes(rows: Rows, components: Tensor, categorical: Sequence[int]) -> Densities:
    """The densities of all the rows, with `components` `(D,)` Gaussians for each attribute."""
    batch, counts = rows._replace(labels=rows.labels[None]), sorted(set(components.tolist()))
    return _part(_merged(_fit_each(batch, counts, categorical), components), 0)


def cross_validate_attributes(
    rows: Rows, folds: BatchOfFolds, most: int, categorical: Sequence[int]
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
    fits = _fit_each(rows._replace(labels=labels), range(1, most + 1), categorical)

    def likelihoods(held: Tensor) -> Tensor:
        found = (_log_density(_part(fit, slice(-1)), rows.features[held]) for fit in fits.values())
        truth = rows.labels[held][:, None, None]
        return torch.stack([density.take_along_dim(truth, 2)[:, :, 0] for density in found], 1)

    found = folds.joined(in_chunks(likelihoods, folds.held, rows_at_once(rows, folds), -1, dim=1))
    gains = (found - found[0]).nan_to_num(0).clamp(-_MOST_GAIN, _MOST_GAIN).sum(-1)
    components = (gains >= gains.amax(0) - _TIE).int().argmax(0) + 1
    merged = _merged(fits, components)
    return components, _part(merged, slice(-1)), _part(merged, -1)


def attribute_evidence(fit: Densities, features: Tensor, classes: Tensor | None = None) -> Tensor:
    """The log-possibilities `(*batch, D, C, Q)` of rows `(*batch, Q, D)`, for `classes` or all."""
    density = _log_density(fit, features)
    return soften(relative(density if classes is None else density.index_select(-2, classes)))


def rows_at_once(rows: Rows, folds: BatchOfFolds) -> int:
    """How many held-out rows of each fold to take in one chunk."""
    row_bytes = len(folds.held) * rows.features[0].nbytes * rows.num_classes
    return chunk_bytes(rows.labels.device) // row_bytes


def _log_density(fit: Densities, features: Tensor) -> Tensor:
    dtype = torch.promote_types(features.dtype, fit.model.means.dtype)
    return log_density(features.mT.contiguous().to(dtype), fit.model.to(dtype), fit.categories)


def _fit_each(
    rows: Rows, counts: Sequence[int], categorical: Sequence[int]
) -> dict[int, Densities]:
    """For each number of Gaussians, a batch of fits: one for each row of the labels `(B, N)`."""
    support = rows.support()
    sizes = count_categories(support, categorical)
    categories = Categories.of(categorical, sizes, rows.labels.device)
    recipe = Recipe(support.sizes, categories, 1, max(counts) > 1, "even", None, None)
    models = Tables(support.features, support.labels, recipe).fit_each(counts)
    ones, no_biases = torch.ones_like(rows.labels[:, 0]), support.features[:, :0, :0].clone()
    return {
        k: Densities(m, categories, ones, no_biases) for k, m in zip(counts, models, strict=True)
    }


def _part(fit: Densities, index: int | slice) -> Densities:
    model = Memberships(*(part[index] for part in fit.model))
    return Densities(model, fit.categories, fit.chosen_components[index], fit.bias_table[index])


def _merged(fits: dict[int, Densities], components: Tensor) -> Densities:
    """One fit, in which each attribute has the mixtures with its own number of Gaussians."""
    most = int(components.max())
    first, *others = (k for k in fits if k <= most)
    mixtures = widen(fits[first].model.mixtures, most)
    for k in others:
        chosen = (components == k)[:, None, None]
        mixtures = either(chosen, widen(fits[k].model.mixtures, most), mixtures)
    return fits[first]._replace(model=fits[first].model._replace(**mixtures._asdict()))
