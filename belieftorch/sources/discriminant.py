"""A source for any block of columns: linear, with a kernel where that helps."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.migrations.tables import upgrade_discriminant
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import declare_buffers, switch
from belieftorch.selection.folds import SharedFolds
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.nearest_rows import NearestRows, squared_distances
from belieftorch.sources.ridge import KernelRidge, solve_cholesky
from belieftorch.support import Support, as_support, class_means

# The covariance is shrunk towards a sphere that weighs as much as this many rows for each column.
PRIOR_ROWS = (0.15, 1.5)
_LINEAR = 2 * len(PRIOR_ROWS)
# The weights when there are no held-out rows: 1 for the heavy-tailed form of the discriminant with
# the most shrinkage, and 0 for the other parts.
_PRIOR_WEIGHTS = (*[0.0] * (_LINEAR - 1), 1.0, 0.0)
# The kernel's scores lie within about 0 to 1, so its weight must be free to grow larger.
_PRIOR_STRENGTH = (*[1.0] * _LINEAR, 0.05)


class DiscriminantSource(Source):
    """Linear discriminant analysis and kernel ridge regression, weighted on held-out folds.

    The columns are standardised, so their units do not matter. The linear part takes the classes
    as Gaussians with one shrunk covariance, which suits many columns and few rows. The other part
    has a Gaussian kernel on up to 2,048 of the rows, and follows curved boundaries. Five-fold
    cross-validation gives each part a weight of 0 or more. A missing value counts as the mean.

    Args:
        kernel: False leaves the kernel out, which makes the source linear.
        categorical: The columns that hold category codes `0, 1, ...`.

    Example:
        >>> x = torch.tensor([[0.0, 1], [1, 0], [0, 0], [5, 6], [6, 5], [6, 6]])
        >>> source = DiscriminantSource().fit(x, torch.tensor([0, 0, 0, 1, 1, 1]))
        >>> source.evidence(torch.tensor([[5.0, 5]])).argmax()
        tensor([1])
    """

    takes_missing = takes_support = True

    linear: Tensor
    weights: Tensor

    def __init__(self, *, kernel: bool = True, categorical: Sequence[int] | None = None) -> None:
        super().__init__()
        self.kernel = switch("kernel", kernel)
        self.categorical = None if categorical is None else tuple(map(int, categorical))
        self.nearest, self.ridge = NearestRows(), KernelRidge(ridge=0.03)
        declare_buffers(self, "linear", "weights")

    def fit(self, support: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Learn from samples `(N, D)` with labels `(N,)`."""
        rows = as_support(support, labels, None)
        self.fit_held_out(rows.features, SharedFolds.of(rows))
        return self

    @torch.no_grad()
    def fit_held_out(
        self, support: Tensor, splits: SharedFolds, categorical: Sequence[int] = ()
    ) -> tuple[Tensor, Tensor]:
        """Fit, and return what the folds said of the n scored rows, which spares `Fusion` refits.

        Args:
            support: `(N, D)`.
            splits: Their labels and folds.
            categorical: Further columns that hold category codes.

        Returns:
            Their log-probabilities `(n, C)` and their novelty scores `(n,)`.
        """
        categorical = sorted({*categorical, *(self.categorical or ())})
        points = self.nearest.fit(support, categorical).anchors
        scored, folds = self._keep(points, splits), list(splits)
        scores = points.new_zeros(len(scored.labels), _LINEAR + 1, scored.num_classes)
        squared = squared_distances(scored.features)
        novelty = self.nearest.held_out(splits.fold_of[splits.scored], squared)
        with full_precision(points.device):
            for kept, held in folds:
                linear = linear_discriminants(replace(splits.rows, features=points).take(kept))
                scores[held, :_LINEAR] = _linear_scores(self.nearest.anchors[held], linear)
        if self.kernel:
            held_out = [held for _, held in folds]
            scores[:, -1] = self.ridge.fit_held_out(scored, _rate(scored), squared, held_out)
        seen = splits.class_seen_in_training
        counted = None if scored.weights is None else scored.weights[seen]
        prior = points.new_tensor(_PRIOR_WEIGHTS), points.new_tensor(_PRIOR_STRENGTH)
        self.weights = fit_weights(scores[seen], scored.labels[seen], *prior, counted)
        return self._fused(scores), novelty.to(points.dtype)

    @torch.no_grad()
    def refit(self, support: Tensor | Support, labels: Tensor | None = None) -> Self:
        """A new source with this one's classes and weights, fitted on other rows."""
        twin = copy.deepcopy(self)
        splits = SharedFolds.of(as_support(support, labels, self.linear.shape[-1]))
        columns, indicators = self.nearest.points.columns, len(self.nearest.points.codes)
        categorical = {*columns[len(columns) - indicators :].tolist(), *(self.categorical or ())}
        points = twin.nearest.fit(splits.rows.features, sorted(categorical)).anchors
        scored = twin._keep(points, splits)
        if self.kernel:
            twin.ridge.fit(scored, (0, _rate(scored)), len(scored.labels))
        return twin

    def evidence(self, query: Tensor) -> ProductMass:
        """Plausibilities in proportion to the probabilities, with batch shape `(Q,)`."""
        self._check_fitted()
        vectors, anchors = self.nearest.points, self.nearest.anchors

        def logs(rows: Tensor) -> Tensor:
            points = vectors(rows)
            scores = _linear_scores(points, self.linear.to(points.dtype))
            curved = self.ridge(anchors, points).mT if self.kernel else 0 * scores[:, 0]
            return self._fused(torch.cat([scores, curved[:, None]], 1))

        step = chunk_bytes(query.device) // (8 * _LINEAR * max(self.linear.shape))
        with full_precision(query.device):
            found = in_chunks(logs, query, step, 0)
        return ProductMass(found - found.amax(-1, keepdim=True), validate_args=False)

    def novelty_score(self, query: Tensor) -> Tensor:
        """`(Q,)`: the mean distance to the three nearest of the kept rows, once standardised."""
        self._check_fitted()
        return self.nearest(query)

    def _keep(self, points: Tensor, splits: SharedFolds) -> Support:
        """Fit the linear part on all the points, and keep and return the scored ones."""
        rows = splits.rows
        with full_precision(points.device):
            self.linear = linear_discriminants(replace(rows, features=points))
        self.nearest.anchors = points[splits.scored]
        # The ridge keeps the kernel well conditioned, and float32 halves the main cost of a fit.
        return replace(rows, features=points.float()).take(splits.scored)

    def _fused(self, scores: Tensor) -> Tensor:
        return (scores * self.weights.to(scores.dtype)[:, None]).sum(1).log_softmax(-1)

    def _check_fitted(self) -> None:
        if len(self.weights) == 0:
            raise not_fitted(self)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        upgrade_discriminant(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def linear_discriminants(support: Support) -> Tensor:
    """Gaussian classes with one shrunk covariance, once for each of the k `PRIOR_ROWS`.

    Args:
        support: Standardised points `(N, D)`. A class without rows is given the mean 0.

    Returns:
        `(k, D + 1, C)`: the coefficients of the classes' log-odds, with the intercepts last.
    """
    points, (rows, width) = support.features, support.features.shape
    counts, means = support.totals.to(points.dtype), class_means(support)
    residuals = support.weighted(points - means[support.labels], 0.5)
    freedom = (counts.sum() - support.num_classes).clamp_min(1)
    variance = residuals.square().sum() / (freedom * width)
    variance = variance.where(variance > 1e-6, 1)
    prior = points.new_tensor(PRIOR_ROWS)[:, None, None] * width
    # The covariance is (RᵀR + λ I) / (freedom + prior). A wide table inverts RRᵀ instead.
    ridge, wide = prior * variance, rows < width
    gram = residuals @ residuals.mT if wide else residuals.mT @ residuals
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    factor = torch.linalg.cholesky_ex(gram + ridge * identity).L
    if wide:
        slopes = (means.mT - residuals.mT @ solve_cholesky(factor, residuals @ means.mT)) / ridge
    else:
        slopes = solve_cholesky(factor, means.mT)
    slopes = slopes * (freedom + prior)
    intercepts = counts.where(counts > 0, 1).log() - (means.mT * slopes).sum(-2, keepdim=True) / 2
    return torch.cat([slopes, intercepts], -2).contiguous()


def _rate(rows: Support) -> float:
    """The kernel is `exp(-d² / s)`, where s is the mean squared distance between two rows."""
    return 0.5 / max(float(rows.features.square().sum(1).mean()), 1e-6)


def _linear_scores(points: Tensor, linear: Tensor) -> Tensor:
    """`(Q, 2k, C)`: each discriminant's log-probabilities, and a form of them with heavy tails."""
    logs = (points @ linear[:, :-1] + linear[:, -1:]).log_softmax(-1).transpose(0, 1)
    return torch.stack([logs, -(-logs).log1p()], 2).flatten(1, 2)
