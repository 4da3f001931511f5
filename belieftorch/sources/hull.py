"""The distance from a query to the flat that each class's samples span."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, widened
from belieftorch.runtime.tracing import is_tracing
from belieftorch.sources.means import ClassMean
from belieftorch.support import Support

# Past this many samples a class the ridge grows with them, or every hull would fill the space.
_MOST_FREEDOM = 64
_JITTER = 1e-9


class Hull(ClassMean):
    """The distance to a class's affine hull, with a ridge penalty on moving along it.

    With m a class's mean and R its samples less m, the squared distance of x is the least value of
    ``|x - m - Rᵀa|² + λ|a|²``. That is ``|x - m|² - |B(x - m)|²``, where ``B = L⁻¹R`` and
    ``LLᵀ = RRᵀ + λI``. For a class of average size λ is the pooled within-class variance, summed
    over the features. It is proportional to the size, so that a large class reaches no farther.

    Example:
        >>> import torch
        >>> line = torch.tensor([[-2.0, 0.0], [2.0, 0.0], [0.0, 3.0]])
        >>> source = Hull().fit(line, torch.tensor([0, 0, 1]))
        >>> source.evidence(torch.tensor([[4.0, 1.0]])).argmax()
        tensor([0])
    """

    order: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Classes of similar size form a block, whose matrices B are one buffer (..., c, r, D).
        self.register_buffer("order", torch.empty(0, dtype=torch.int64))

    def learn(self, support: Support) -> Self:
        """Fit on a support that is already checked, in float32 or float64."""
        support = self._learn_means(support)
        features, means, counts = support.features, self.means, self.counts.to(self.means.dtype)
        parts: list[tuple[Tensor, Tensor, Tensor]] = []
        order = None
        if support.shot is not None:
            grouped = features.unflatten(-2, (support.num_classes, support.shot))
            parts.append((grouped - means[..., None, :], means, counts))
        else:
            blocks, order = class_blocks(support)
            if order is not None:
                classes = order.argsort()
                means, counts = means.index_select(-2, classes), counts.index_select(-1, classes)
            widths = [rows.shape[-2] for rows, _ in blocks]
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
        self.order = self.order.new_empty(0) if order is None else order
        self._forget_blocks()
        with full_precision(features.device):
            for number, (residuals, mean, count) in enumerate(parts):
                basis = _basis(residuals, unit[..., None] * count.clamp_min(1))
                # The last column is Bm, so that B(x - m) is one product and a subtraction.
                block = torch.cat([basis, basis @ mean[..., None]], -1)
                self.register_buffer(f"block{number}", block)
        return self

    def _squared(self, query: Tensor) -> Tensor:
        def explained(block: Tensor) -> Tensor:
            rows = block.flatten(-3, -2).to(query.dtype)
            with full_precision(query.device):
                along = rows[..., :-1] @ query.mT - rows[..., -1:]
            return along.unflatten(-2, block.shape[-3:-1]).square().sum(-2)

        found = []
        for block in (self.get_buffer(name) for name in self._block_names()):
            batch = max(math.prod(block.shape[:-3]), math.prod(query.shape[:-2]))
            each = 1 if is_tracing() else batch * block.shape[-2] * query.shape[-2] * 8
            step = chunk_bytes(query.device) // max(1, each)
            found.append(in_chunks(explained, block, step, -2, dim=-3))
        joined = torch.cat(found, -2) if len(found) > 1 else found[0]
        joined = joined.index_select(-2, self.order) if len(self.order) else joined
        return super()._squared(query) - joined

    def _block_names(self) -> list[str]:
        return [f"block{n}" for n in range(sum(name[:5] == "block" for name in self._buffers))]

    def _forget_blocks(self) -> None:
        for name in self._block_names():
            delattr(self, name)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._forget_blocks()
        for key in state_dict:
            if key.startswith(prefix + "block"):
                self.register_buffer(key.removeprefix(prefix), self.means.new_empty(0))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _basis(residuals: Tensor, ridge: Tensor) -> Tensor:
    """B, ``(..., min(n, D), D)``, from R ``(..., n, D)`` and λ ``(...)``."""
    rank = min(residuals.shape[-2:])
    penalty = ridge[..., None, None] * torch.eye(rank, dtype=ridge.dtype, device=ridge.device)
    if residuals.shape[-2] > rank:
        # B depends on RᵀR alone, which D rows can reproduce.
        wide = widened(residuals)
        residuals = cholesky_ex(wide.mT @ wide + _JITTER * penalty).L.mT.to(residuals.dtype)
    factor = cholesky_ex(residuals @ residuals.mT + penalty).L
    return solve_triangular(factor, residuals, upper=False)
