"""A source for any block of columns: linear, with a kernel where that helps."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import switch
from belieftorch.selection.folds import SharedFolds
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.linear import PRIOR_ROWS, kernel_ridge, linear_discriminants
from belieftorch.sources.standard import (
    StandardPoints,
    held_out_nearest,
    mean_nearest,
    standard_distances,
)
from belieftorch.support import as_support

_LINEAR = 2 * len(PRIOR_ROWS)
# The weights when there are no held-out rows: 1 for the heavy-tailed form of the discriminant with
# the most shrinkage, and 0 for the other parts.
_USUAL = (*[0.0] * (_LINEAR - 1), 1.0, 0.0)
# The kernel's scores lie within about 0 to 1, so its weight must be free to grow larger.
_STIFFNESS = (*[1.0] * _LINEAR, 0.05)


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

    takes_missing = True

    linear: Tensor
    anchors: Tensor
    coefficients: Tensor
    weights: Tensor

    def __init__(self, *, kernel: bool = True, categorical: Sequence[int] | None = None) -> None:
        super().__init__()
        self.kernel = switch("kernel", kernel)
        self.categorical = None if categorical is None else tuple(map(int, categorical))
        self.points = StandardPoints()
        for name in ("linear", "anchors", "coefficients", "weights"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, support: Tensor, labels: Tensor) -> Self:
        """Learn from samples `(N, D)` with labels `(N,)`."""
        self.fit_held_out(support, SharedFolds.of(as_support(support, labels, None)))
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
        labels, classes = splits.rows.labels, splits.rows.num_classes
        categorical = sorted({*categorical, *(self.categorical or ())})
        points = self.points.fit(support, categorical)(support)
        self.anchors, truth = points[splits.scored], labels[splits.scored]
        scores = points.new_zeros(len(truth), _LINEAR + 1, classes)
        # The ridge keeps the kernel well conditioned, and float32 halves the main cost of a fit.
        squared = standard_distances(self.anchors.float(), self.anchors)
        novelty, folds = held_out_nearest(squared, splits.fold_of[splits.scored]), list(splits)
        with full_precision(points.device):
            for kept, held in folds:
                linear = linear_discriminants(points[kept], labels[kept], classes)
                scores[held, :_LINEAR] = _linear_scores(self.anchors[held], linear)
            self.linear = linear_discriminants(points, labels, classes)
            self.coefficients = points.new_empty(0)
            if self.kernel:
                self.coefficients, scores[:, -1] = kernel_ridge(
                    self._kernel(squared), truth, classes, [held for _, held in folds]
                )
        seen = splits.class_seen_in_training
        usual, stiffness = points.new_tensor(_USUAL), points.new_tensor(_STIFFNESS)
        self.weights = fit_weights(scores[seen], truth[seen], usual, stiffness)
        return self._fused(scores), novelty.to(points.dtype)

    @torch.no_grad()
    def refit(self, support: Tensor, labels: Tensor) -> Self:
        """A new source with this one's classes, scaling and weights, fitted on other rows."""
        twin, points, classes = copy.deepcopy(self), self.points(support), self.linear.shape[-1]
        scored = SharedFolds.of(as_support(support, labels, classes)).scored
        twin.anchors = points[scored]
        with full_precision(points.device):
            twin.linear = linear_discriminants(points, labels, classes)
            if self.kernel:
                kernel = twin._kernel(standard_distances(twin.anchors.float(), twin.anchors))
                twin.coefficients = kernel_ridge(kernel, labels[scored], classes, [])[0]
        return twin

    def evidence(self, query: Tensor) -> ProductMass:
        """Plausibilities in proportion to the probabilities, with batch shape `(Q,)`."""

        def logs(points: Tensor) -> Tensor:
            scores = _linear_scores(points, self.linear.to(points.dtype))
            curved = torch.zeros_like(scores[:, 0])
            if self.kernel:
                kernel = self._kernel(standard_distances(points, self.anchors))
                curved = kernel @ self.coefficients.to(points.dtype)
            return self._fused(torch.cat([scores, curved[:, None]], 1))

        found = self._each(logs, query, max(self.anchors.shape))
        return ProductMass(found - found.amax(-1, keepdim=True), validate_args=False)

    def novelty_score(self, query: Tensor) -> Tensor:
        """`(Q,)`: the mean distance to the three nearest of the kept rows, once standardised."""
        return self._each(lambda z: mean_nearest(z, self.anchors), query, self.anchors.shape[-1])

    def _each(self, function: Callable[[Tensor], Tensor], query: Tensor, values: int) -> Tensor:
        """Standardise and answer the queries in chunks, given a temporary's values for each."""
        if len(self.weights) == 0:
            raise not_fitted(self)
        step = chunk_bytes(query.device) // (8 * values)
        with full_precision(query.device):
            return in_chunks(lambda rows: function(self.points(rows)), query, step, 0)

    def _kernel(self, squared: Tensor) -> Tensor:
        """`exp(-d² / s)`, where s is the mean squared distance between two rows."""
        spread = 2 * self.anchors.square().sum(1).mean().clamp_min(1e-6)
        return (squared / -spread.to(squared.dtype)).clamp_min_(-30).exp_()

    def _fused(self, scores: Tensor) -> Tensor:
        return (scores * self.weights.to(scores.dtype)[:, None]).sum(1).log_softmax(-1)


def _linear_scores(points: Tensor, linear: Tensor) -> Tensor:
    """`(Q, 2k, C)`: each discriminant's log-probabilities, and a form of them with heavy tails."""
    logs = (points @ linear[:, :-1] + linear[:, -1:]).log_softmax(-1).transpose(0, 1)
    return torch.stack([logs, -(-logs).log1p()], 2).flatten(1, 2)
