"""Mass on single classes and on X, held as C + 2 numbers."""

import math
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import subsets
from belieftorch.mass.checks import as_values, check_range, check_weights, should_validate
from belieftorch.mass.dense import LOG_LEAST_DOUBT, SUM_TOLERANCE, DenseMass
from belieftorch.mass.logspace import log_negligible, log_power, log_ratio, one_minus_exp, safe_log
from belieftorch.mass.tabulated import TabulatedMass
from belieftorch.mass.ties import first_largest, sum_alike


class SingletonMass(TabulatedMass):
    """A mass function whose focal sets are single classes and X, for any number of classes.

    Args:
        singletons: ``(..., C)``: the mass of each class. What they leave of 1 goes to X.
    """

    # The fields are log-commonalities, which Dempster's rule adds and tempering scales: each
    # class's, then the one that all larger sets share, then an offset that both are relative to.
    # The offset is -inf under total conflict.

    def __init__(self, singletons: Tensor, *, validate_args: bool | None = None) -> None:
        singletons = as_values("singletons", singletons)
        check_weights("singletons", singletons, validate_args)
        total = singletons.sum(-1, keepdim=True)
        if should_validate(singletons, validate_args):
            wanted = "at most 1 (for votes or scores, use SingletonMass.from_weights)"
            check_range("The sum of singletons", total, 0, 1 + SUM_TOLERANCE, wanted, True)
        self._fields = _from_weights(singletons, (1 - total).clamp_min(0))

    @classmethod
    def from_weights(
        cls,
        weights: Tensor,
        ignorance: float | Tensor | None = None,
        *,
        weight_of_conflict: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """Masses in proportion to weights, such as votes. No weight at all is total ignorance.

        Args:
            weights: ``(..., C)``, at least 0.
            ignorance: The weight of X, which broadcasts against the batch. By default 0.
            weight_of_conflict: ``(...)``: conflict to carry over from another mass function.
        """
        weights = as_values("weights", weights)
        check_weights("weights", weights, validate_args)
        if ignorance is None:
            ignorance = weights.new_zeros(())
        else:
            ignorance = torch.as_tensor(ignorance, dtype=weights.dtype, device=weights.device)
            check_weights("ignorance", ignorance, validate_args)
        classes, shared, offset = _from_weights(weights, ignorance[..., None])
        if weight_of_conflict is not None:
            name = "weight_of_conflict"
            check_range(name, weight_of_conflict, 0, math.inf, "at least 0", validate_args)
            offset = offset - weight_of_conflict[..., None]
        return cls._of(classes, shared, offset)

    @classmethod
    def from_log_doubt(cls, log_doubt: Tensor, *, validate_args: bool | None = None) -> Self:
        """Dempster's rule over one simple mass function for each class, as in Denoeux's k-NN.

        Args:
            log_doubt: ``(..., C)``: ``log(1 - m_i({i}))``, at most 0. -inf is certainty. Several
                certain classes share the mass equally, and the conflict is 1.
        """
        logs = as_values("log_doubt", log_doubt)
        check_range("log_doubt", logs, -math.inf, 0, "at most 0", validate_args)
        # A class's commonality is the product of the other classes' doubts. Relative to the
        # largest, it is the least doubt divided by the class's own.
        least = logs.amin(-1, keepdim=True)
        lowest = torch.finfo(logs.dtype).min
        finite = logs.clamp_min(lowest)
        # 1 at the classes of least doubt. Arithmetic is far quicker on a CPU than a mask.
        best = (least.detach().clamp_min(lowest) - finite.detach()).sign().add_(1)
        others = best.sum(-1, keepdim=True) - 1
        offset = (finite * (1 - best)).sum(-1, keepdim=True) + log_power(least, others)
        classes = (least - logs).nan_to_num(0, neginf=-math.inf)
        return cls._of(classes, least, offset)

    @property
    def singletons(self) -> Tensor:
        """The mass of each class, ``(..., C)``."""
        return self._table()[..., :-1]

    @property
    def ignorance(self) -> Tensor:
        """The mass of X, ``(...)``."""
        return self._table()[..., -1]

    def contour(self) -> Tensor:
        return self.intervals()[1]

    def intervals(self) -> tuple[Tensor, Tensor]:
        table = self._table()
        contour = table[..., :-1] + table[..., -1:]
        return table[..., :-1] if self.num_classes > 1 else contour, contour

    def log_pignistic(self) -> Tensor:
        relative, committed, _ = self._relative()
        share = 1 / self.num_classes
        kept = committed * (1 - share) + share
        negligible = log_negligible(self.dtype)
        total = (relative.clamp_min(negligible).exp() * kept).sum(-1, keepdim=True)
        return relative + (kept / total).log()

    def argmax(self) -> Tensor:
        return first_largest(self._fields[0])

    def to_dense(self) -> DenseMass:
        subsets.check_size(self.batch_shape, self.num_classes)
        table, size = self._table(), 1 << self.num_classes
        positions = subsets.singleton_positions(self.num_classes + 1, self.device)
        dense = table.new_zeros(*self.batch_shape, size)
        dense.index_add_(-1, positions.clamp_max(size - 1), table)
        return DenseMass._from_table(dense, self._log_agreement())

    def _relative(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each class's log-commonality less the largest, the part of it that is the class's own
        mass, and that largest."""
        classes, shared, _ = self._fields
        top = classes.detach().amax(-1, keepdim=True)
        return classes - top, one_minus_exp(log_ratio(shared, classes)), top

    def _scaled_table(self) -> tuple[Tensor, Tensor]:
        relative, committed, top = self._relative()
        return torch.cat([relative.exp() * committed, (self._fields[1] - top).exp()], -1), top

    def _table(self) -> Tensor:
        table = self._scaled_table()[0]
        return table / table.sum(-1, keepdim=True)

    @classmethod
    def _from_table(cls, table: Tensor, log_agreement: Tensor) -> Self:
        classes, shared, offset = _from_weights(table[..., :-1], table[..., -1:])
        return cls._of(classes, shared, offset + log_agreement[..., None])

    def _sum(self, classes: Tensor, whole: Tensor) -> Tensor:
        table = self._table()
        return (table[..., :-1] * classes).sum(-1) + table[..., -1] * whole

    def _mass(self, mask: Tensor) -> Tensor:
        return self._sum(mask & (mask.sum(-1, keepdim=True) == 1), mask.all(-1))

    def _belief(self, mask: Tensor) -> Tensor:
        return self._sum(mask, mask.all(-1))

    def _plausibility(self, mask: Tensor) -> Tensor:
        return self._sum(mask, mask.any(-1))

    def _commonality(self, mask: Tensor) -> Tensor:
        return self._sum(mask.sum(-1, keepdim=True) == mask, mask.new_ones(()))

    def _offset(self) -> tuple[Tensor, Tensor]:
        """The offset and ``log(1 - K)``. Tempering can lift the total past 1, which this undoes."""
        table, top = self._scaled_table()
        log_total = top + table.sum(-1, keepdim=True).log()
        log_agreement = self._fields[2] + log_total
        return self._fields[2] - log_agreement.relu(), log_agreement.clamp_max(0)

    def _log_agreement(self) -> Tensor:
        return self._offset()[1][..., 0]

    def _log_commonalities(self) -> Tensor:
        classes, shared = (field.double() + self._offset()[0] for field in self._fields[:2])
        logs = subsets.with_empty_set(shared.expand(*self.batch_shape, 2**self.num_classes - 1))
        positions = subsets.singleton_positions(self.num_classes, self.device)
        return logs.index_copy(-1, positions, classes)

    def _temper(self, w: float | Tensor) -> Self:
        return self._map(lambda field: log_power(field, w))

    def _dempster(self) -> Self:
        fields = *self._fields[:2], self._offset()[0]
        return self._fused(*[sum_alike(field, -2).squeeze(-2) for field in fields])

    def _cautious(self) -> Self:
        classes, shared, _ = (field.double() for field in self._fields)
        floor = classes.detach().amax(-1, keepdim=True) + LOG_LEAST_DOUBT
        classes, shared = torch.maximum(classes, floor), torch.maximum(shared, floor)
        # The canonical decomposition has a weight for each class, and one for the empty set.
        log_doubt = shared - classes
        of_empty = shared + self._offset()[0] - log_doubt.sum(-1, keepdim=True)
        classes, shared, offset = self.from_log_doubt(
            log_doubt.amin(-2), validate_args=False
        )._fields
        return self._fused(classes, shared, offset + of_empty.amin(-2)).to(self.dtype)

    def _fused(self, classes: Tensor, shared: Tensor, offset: Tensor) -> Self:
        void = (classes.amax(-1, keepdim=True) == -math.inf) | (offset == -math.inf)
        classes, shared = classes.masked_fill(void, 0), shared.masked_fill(void, 0)
        return self._of(classes, shared, offset.masked_fill(void, -math.inf))

    def _members(self, column: int) -> list[int]:
        return [column]

    def _overlap(self, table: Tensor) -> Tensor:
        classes, whole = table[..., :-1], table[..., -1:]
        size = self.num_classes
        return torch.cat([classes + whole / size, classes.sum(-1, keepdim=True) / size + whole], -1)

    def _meet(self, first: Tensor, second: Tensor) -> Tensor:
        whole = self.num_classes
        nested = (first == second) | (first == whole) | (second == whole)
        return torch.minimum(first, second).masked_fill(~nested, -1)


def _from_weights(weights: Tensor, ignorance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    total = weights.sum(-1, keepdim=True) + ignorance
    void = total == 0
    ignorance = ignorance + void
    return safe_log(weights + ignorance), safe_log(ignorance), 0 - (total + void).log()
