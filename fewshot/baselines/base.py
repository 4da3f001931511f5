"""What the baselines share: how they are called, and a few small formulas."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.runtime import chunk_bytes, full_precision, is_cheap_to_read, switch, working_dtype
from belieftorch.transforms import UnitLength

unit_length = UnitLength()


class Baseline(nn.Module, ABC):
    """A published method that classifies the queries of a batch of episodes.

    A subclass implements `classify`, and `prepare` if its paper does more to the features than to
    scale them to unit length.

    Attributes:
        transductive: Whether a query's answer depends on the other queries of its episode.
        own_transform: Whether the features are prepared as in the method's paper. If False, they
            are only scaled to unit length, so that another transform can come first.
    """

    transductive = True

    def __init__(self, *, own_transform: bool = True) -> None:
        super().__init__()
        self.own_transform = switch("own_transform", own_transform)

    @torch.no_grad()
    def forward(self, query: Tensor, support: Tensor) -> Tensor:
        """Logits ``(*batch, Q, way)``, which carry no gradient.

        Args:
            query: ``(*batch, Q, D)``.
            support: ``(*batch, way, shot, D)``.
        """
        if (
            support.ndim != query.ndim + 1
            or query.ndim < 2
            or (*support.shape[:-3], support.shape[-1]) != (*query.shape[:-2], query.shape[-1])
            or 0 in support.shape[-3:]
        ):
            raise ValueError(
                f"{type(self).__name__} takes queries (*batch, Q, D) and a support (*batch, way, "
                f"shot, D), but they are {tuple(query.shape)} and {tuple(support.shape)}."
            )
        shape, dtype = (*query.shape[:-1], support.shape[-3]), working_dtype(query, support)
        if 0 in shape:
            return query.new_empty(shape, dtype=dtype)
        query = query.reshape(-1, *query.shape[-2:]).to(dtype)
        support = support.reshape(-1, *support.shape[-3:]).to(dtype)
        # An episode's largest temporary is its rows, or a table of their dot products.
        rows = query.shape[1] + support.shape[1] * support.shape[2]
        each = rows * max(rows, query.shape[2]) * query.element_size()
        step = max(1, 2 * chunk_bytes(query.device) // each)
        with full_precision(query.device):
            logits = torch.cat([*map(self._chunk, query.split(step), support.split(step))])
        if logits.isnan().any():
            raise ValueError("The support or the queries hold NaN or infinity. Remove those rows.")
        return logits.mT.reshape(shape)

    def _chunk(self, query: Tensor, support: Tensor) -> Tensor:
        prepared = self.prepare(query, support) if self.own_transform else None
        if prepared is None:
            return self.classify(unit_length(query), unit_length(support))
        return self.classify(*map(_to_unit_length_in_place, prepared))

    def prepare(self, query: Tensor, support: Tensor) -> tuple[Tensor, Tensor] | None:
        """New tensors with the paper's transform, all but its final scaling to unit length.

        None means that there is nothing else to do.
        """
        return None

    @abstractmethod
    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        """Logits ``(E, way, Q)`` for unit queries ``(E, Q, D)`` and support ``(E, way, shot, D)``.

        The classes come before the queries because a softmax over a short last dimension is slow.
        """


def _to_unit_length_in_place(rows: Tensor) -> Tensor:
    """`unit_length` without a second copy of the rows, which is much of a quick method's time."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    # Lengths near 0 or infinity need the care that `unit_length` takes.
    if is_cheap_to_read(lengths) and 1e-12 < lengths.min() <= lengths.max() < 1e12:
        return rows.mul_(lengths.reciprocal_())
    return unit_length(rows)


def closeness(prototypes: Tensor, rows: Tensor) -> Tensor:
    """``(E, way, N)``: ``w·x − |w|²/2``, which is ``−|x − w|²/2`` plus a constant for each row."""
    return torch.baddbmm(prototypes.square().sum(-1, True), prototypes, rows.mT, beta=-0.5)


def support_labels(support: Tensor) -> Tensor:
    """``(way, way * shot)``: 1 where a row of the flattened support belongs to the class."""
    way, shot = support.shape[1:3]
    return torch.eye(way, dtype=support.dtype, device=support.device).repeat_interleave(shot, 1)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """``value`` as a float, if it is a finite number above 0."""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if not number or not 0 <= value < math.inf or (value == 0 and not or_zero):
        bound = "of at least 0" if or_zero else "above 0"
        raise ValueError(f"{name} must be a number {bound}, not {value!r}.")
    return float(value)
