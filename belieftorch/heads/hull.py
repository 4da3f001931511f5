"""The distance from a query to the flat that each class's samples span."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.tracing import is_tracing
from belieftorch.support import Support

# Past this many samples a class the ridge grows with them, or every hull would fill the space.
_MOST_FREEDOM = 64
_JITTER = 1e-9


class _Block(NamedTuple):
    """For c classes, the matrices B ``(..., c, r, D)`` and their products with the means."""

    basis: Tensor
    offset: Tensor


class Hulls:
    """Each class's affine hull, with a ridge penalty on moving along it.

    With m a class's mean and R its samples less m, the squared distance of x is the least value of
    ``|x - m - Rᵀa|² + λ|a|²``. That is ``|x - m|² - |B(x - m)|²``, where ``B = L⁻¹R`` and
    ``LLᵀ = RRᵀ + λI``. For a class of average size λ is the pooled within-class variance, summed
    over the features. It is proportional to the size, so that a large class reaches no farther.

    Args:
        support: Finite features in float32 or float64.
        means: ``(*batch, C, D)``.
        tile: The most values to hold in one temporary.
    """

    def __init__(self, support: Support, means: Tensor, tile: int) -> None:
        self.tile = tile
        features, counts = support.features, support.counts.to(means.dtype)
        parts: list[tuple[Tensor, Tensor, Tensor]] = []
        self.order: Tensor | None = None
        if support.shot is not None:
            grouped = features.unflatten(-2, (support.num_classes, support.shot))
            parts.append((grouped - means[..., None, :], means, counts))
        else:
            blocks, self.order = class_blocks(support)
            if self.order is not None:
                classes = self.order.argsort()
                means, counts = means.index_select(-2, classes), counts.index_select(-1, classes)
            widths = [block.rows.shape[-2] for block in blocks]
            split = zip(blocks, means.split(widths, -2), counts.split(widths, -1), strict=True)
            for (rows, real), mean, count in split:
                residuals = take_rows(features, rows) - mean[..., None, :]
                parts.append(
                    (residuals if real is None else residuals * real[..., None], mean, count)
                )

        scatter = sum(torch.linalg.vector_norm(r, dim=(-3, -2, -1)).square() for r, _, _ in parts)
        samples, present = counts.sum(-1), (counts > 0).sum(-1).clamp_min(1)
        variance = scatter / (samples - present).clamp_min(1)
        unit = variance.masked_fill(variance == 0, 1) / (samples / present).clamp(1, _MOST_FREEDOM)
        self.blocks = []
        with full_precision(features.device):
            for residuals, mean, count in parts:
                basis = _basis(residuals, unit[..., None] * count.clamp_min(1))
                self.blocks.append(_Block(basis, basis @ mean[..., None]))

    def explained(self, query: Tensor) -> Tensor:
        """``(*batch, C, Q)``: the squared distance to each mean less that to its hull."""
        found = []
        for basis, offset in self.blocks:
            classes, rank = basis.shape[-3:-1]
            if is_tracing():
                step = classes
            else:
                batch = max(math.prod(basis.shape[:-3]), math.prod(query.shape[:-2]))
                step = max(1, self.tile // max(1, batch * rank * query.shape[-2]))
            for some, shift in zip(basis.split(step, -3), offset.split(step, -3), strict=True):
                with full_precision(query.device):
                    along = some.flatten(-3, -2).to(query.dtype) @ query.mT
                found.append((along.unflatten(-2, (-1, rank)) - shift).square().sum(-2))
        joined = torch.cat(found, -2)
        return joined if self.order is None else joined.index_select(-2, self.order)


def _basis(residuals: Tensor, ridge: Tensor) -> Tensor:
    """B, ``(..., min(n, D), D)``, from R ``(..., n, D)`` and λ ``(...)``."""
    rank = min(residuals.shape[-2:])
    penalty = ridge[..., None, None] * torch.eye(rank, dtype=ridge.dtype, device=ridge.device)
    if residuals.shape[-2] > rank:
        # B depends on RᵀR alone, which D rows can reproduce.
        wide = residuals.double()
        residuals = cholesky_ex(wide.mT @ wide + _JITTER * penalty).L.mT.to(residuals.dtype)
    factor = cholesky_ex(residuals @ residuals.mT + penalty).L
    return solve_triangular(factor, residuals, upper=False).contiguous()
