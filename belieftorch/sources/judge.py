"""The model that judges labels: two kernel ridge regressions, whose estimates are averaged."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from belieftorch.sources.ridge import CENTRES, KernelRidge
from belieftorch.sources.sampling import first, sample, shuffled
from belieftorch.sources.scalings import ROWS_TO_FIT, SCALINGS, embed
from belieftorch.support import Support
from belieftorch.transforms.table import TableVectors, varying

# For each scaling, the kernel's rates and the penalty. Both are smoother than a classifier would
# choose, so that wrong labels average out. The second weighs the columns by their relevance.
_KERNELS = {"standard": ((0.0, 0.5), 0.3), "relevance": ((1.0, 0.0), 1.0)}


class Judge:
    """Estimates how often each class is the label of a row, in a time linear in the table's size.

    Args:
        rows: One table. Only the scales of its columns are learned here, and the rest by `refit`.
        categorical: The columns of category codes.

    Attributes:
        knows: `(C,)`: whether a label that it learned from allows each class.
    """

    knows: Tensor

    def __init__(self, rows: Support, categorical: Sequence[int]) -> None:
        features = first(shuffled(rows, 0), ROWS_TO_FIT).features
        self._vectors = {
            scaling: TableVectors().fit(
                features, SCALINGS[scaling], categorical, usable=varying(features)
            )
            for scaling in _KERNELS
        }
        self._fits: dict[str, tuple[KernelRidge, Tensor]] = {}

    def refit(self, rows: Support) -> Self:
        """A judge that has learned from these rows. A vague label counts for less."""
        given = rows.stated(torch.float32)
        excess = given - given.masked_fill(~given.any(0), 1).amin(-1, keepdim=True)
        if rows.plausibility is None or not excess.any():
            excess = given
        weights = rows.weighted(excess.amax(-1, keepdim=True))[:, 0]
        rows = replace(rows, posterior=excess / excess.sum(-1, keepdim=True), weights=weights)
        rows, fitted = sample(shuffled(rows.take(weights > 0), 0)), copy.copy(self)
        fitted._vectors, fitted._fits, fitted.knows = copy.deepcopy(self._vectors), {}, given.any(0)
        # Past the size that is solved exactly, half the centres take a quarter of the time.
        centres = max(CENTRES // (1 + (len(rows.labels) > CENTRES)), 2 * rows.num_classes)
        for scaling, (rates, ridge) in _KERNELS.items():
            points = embed(fitted._vectors[scaling], rows, scaling)
            kernel = KernelRidge(ridge=ridge).fit(points, rates, centres)
            fitted._fits[scaling] = kernel, points.features
        return fitted

    def __call__(self, query: Tensor) -> Tensor:
        """`(Q, C)`: the estimates for rows `(Q, D)`. They can stray a little outside 0 to 1."""
        estimates = [
            kernel(points, self._vectors[scaling](query).float()).mT + kernel.shares
            for scaling, (kernel, points) in self._fits.items()
        ]
        return torch.stack(estimates).mean(0)
