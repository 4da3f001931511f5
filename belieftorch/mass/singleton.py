"""Mass on single classes and on X, held as C + 2 numbers."""

import math
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import bitsets, subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.checks import (
    as_values,
    check_distribution,
    check_range,
    check_weights,
    should_validate,
    sum_tolerance,
)
from belieftorch.mass.dense import LOG_LEAST_DOUBT, DenseMass, discounted
from belieftorch.mass.frames import Names, as_frame, names_of
from belieftorch.mass.logspace import (
    doubled_on_cpu,
    log_negligible,
    log_power,
    log_ratio,
    one_minus_exp,
    safe_log,
)
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.queries import Query
from belieftorch.mass.ties import first_largest, sum_alike


class SingletonMass(Mass):
    """A mass function whose focal sets are single classes and X, for any number of classes.

    Args:
        singletons: ``(..., C)``: the mass of each class. The rest of the total of 1 goes to X.

    Example:
        >>> from belieftorch import SingletonMass
        >>> SingletonMass.from_weights([3.0, 1.0, 0.0], ignorance=1)
        SingletonMass(classes=3, {0}: 0.6, {1}: 0.2, X: 0.2, conflict=0)
    """

    # The fields hold log-commonalities, because Dempster's rule adds them and tempering scales
    # them. The first has each class's, and the second the one that all larger sets share. Both are
    # relative to the third, an offset, which is -inf under total conflict.
    _form = "singleton"

    def __init__(
        self,
        singletons: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> None:
        frame = names_of(singletons, frame, dim)
        values = as_values("singletons", singletons, dim)
        total = values.sum(-1, keepdim=True)
        if should_validate(values, validate_args):
            check_weights("singletons", values, True)
            wanted = "at most 1 (for votes or scores, use SingletonMass.from_weights)"
            most = 1 + sum_tolerance(singletons)
            check_range("The sum of singletons", total, 0, most, wanted, True)
        self._fields = _from_weights(values, (1 - total).clamp_min(0))
        self._frame = as_frame(frame, values.shape[-1])

    @classmethod
    def from_weights(
        cls,
        weights: Tensor,
        ignorance: float | Tensor | None = None,
        *,
        weight_of_conflict: Tensor | None = None,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Masses in proportion to weights, such as votes. No weight at all is total ignorance.

        Args:
            weights: ``(..., C)``, at least 0.
            ignorance: The weight of X, which broadcasts against the batch. By default 0.
            weight_of_conflict: ``(...)``: conflict to carry over from another mass function.
        """
        frame = names_of(weights, frame, dim)
        weights = as_values("weights", weights, dim)
        check_weights("weights", weights, validate_args)
        if ignorance is not None:
            ignorance = torch.as_tensor(ignorance, dtype=weights.dtype, device=weights.device)
            check_weights("ignorance", ignorance, validate_args)
            ignorance = ignorance[..., None]
        classes, shared, offset = _from_weights(weights, ignorance)
        if should_validate(weights, validate_args):
            largest = torch.finfo(weights.dtype).max
            check_range("The sum of weights", -offset, -math.inf, largest, "finite", True)
        if weight_of_conflict is not None:
            name = "weight_of_conflict"
            check_range(name, weight_of_conflict, 0, math.inf, "at least 0", validate_args)
            offset = offset - weight_of_conflict[..., None].expand_as(offset)
        return cls._of(classes, shared, offset).with_frame(frame)

    @classmethod
    def from_probabilities(
        cls,
        probabilities: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """The Bayesian mass function of a softmax's output ``(..., C)``, with no mass on X.

        Follow it with `discount` to say how far the classifier can be trusted.
        """
        frame = names_of(probabilities, frame, dim)
        values = as_values("probabilities", probabilities, dim)
        check_distribution("probabilities", values, sum_tolerance(probabilities), validate_args)
        return cls.from_weights(values, frame=frame, validate_args=False)

    @classmethod
    def from_logits(
        cls,
        logits: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """`from_probabilities` of the softmax of ``logits`` ``(..., C)``, without underflow."""
        frame = names_of(logits, frame, dim)
        logs = as_values("logits", logits, dim).log_softmax(-1)
        wanted = "finite or -inf, with a finite one in each row"
        check_range("logits", logs, -math.inf, 0, wanted, validate_args)
        offset = torch.zeros_like(logs[..., :1])
        return cls._of(logs, offset - math.inf, offset).with_frame(frame)

    @classmethod
    def from_dirichlet(
        cls,
        evidence: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """The opinion of evidential deep learning: ``m({i}) = e_i / S`` and ``m(X) = C / S``.

        S is ``C + Σ e``. The pignistic probabilities are the mean of ``Dirichlet(e + 1)``.

        Args:
            evidence: ``(..., C)``, at least 0. For concentrations α, pass ``α - 1``.
        """
        frame = names_of(evidence, frame, dim)
        evidence = as_values("evidence", evidence, dim)
        check_weights("evidence", evidence, validate_args)
        return cls.from_weights(
            evidence, evidence.shape[-1], frame=frame, validate_args=validate_args
        )

    @classmethod
    def from_log_commonality(
        cls,
        log_commonality: Tensor,
        log_ignorance: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the logarithms that Dempster's rule adds, which keeps very weak evidence.

        The masses need not be normalised: what they lack of a total of 1 is conflict.

        Args:
            log_commonality: ``(..., C)``: ``log(m({i}) + m(X))``, at most 0.
            log_ignorance: ``(...)``: ``log m(X)``.
        """
        frame = names_of(log_commonality, frame, dim)
        classes = as_values("log_commonality", log_commonality, dim)
        shared = torch.as_tensor(log_ignorance, dtype=classes.dtype, device=classes.device)
        shared = shared[..., None].expand(*classes.shape[:-1], 1)
        if should_validate(classes, validate_args):
            check_range("log_commonality", classes, -math.inf, 0, "at most 0", True)
            name = "log_ignorance minus log_commonality"
            check_range(name, log_ratio(shared, classes), -math.inf, 0, "at most 0", True)
        return cls._fused(classes, shared, torch.zeros_like(shared)).with_frame(frame)

    @classmethod
    def from_log_doubt(
        cls,
        log_doubt: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Dempster's rule over one simple mass function for each class, as in Denoeux's k-NN.

        Args:
            log_doubt: ``(..., C)``: ``log(1 - m_i({i}))``, at most 0. -inf is certainty. Several
                certain classes share the mass equally, and the conflict is 1.
        """
        frame = names_of(log_doubt, frame, dim)
        logs = as_values("log_doubt", log_doubt, dim)
        check_range("log_doubt", logs, -math.inf, 0, "at most 0", validate_args)
        # A class's commonality is the product of the other classes' doubts. Relative to the
        # largest, it is the least doubt divided by the class's own.
        least = logs.amin(-1, keepdim=True)
        classes = (least - logs).nan_to_num(0, neginf=-math.inf)
        # 1 at the classes of least doubt, and 0 elsewhere. On a CPU this is faster than a mask.
        best = classes.detach().sign().add_(1)
        of_tied = (least * (best.sum(-1, keepdim=True) - 1)).nan_to_num(0, neginf=-math.inf)
        finite = logs.clamp_min(torch.finfo(logs.dtype).min)
        offset = (finite * (1 - best)).sum(-1, keepdim=True) + of_tied
        return cls._of(classes, least, offset).with_frame(frame)

    @property
    def singletons(self) -> Tensor:
        """The mass of each class, ``(..., C)``."""
        return self._scaled(self._table())[..., :-1]

    @property
    def ignorance(self) -> Tensor:
        """The mass of X, ``(...)``."""
        return self._scaled(self._table())[..., -1]

    def _intervals(self) -> tuple[Tensor, Tensor]:
        table = self._table()
        contour = table[..., :-1] + table[..., -1:]
        return table[..., :-1] if self.num_classes > 1 else contour, contour

    def _normalized_logs(self) -> tuple[Tensor, Tensor]:
        """The logarithms of the contour ``(..., C)`` and of the mass of X ``(..., 1)``."""
        table, top = self._scaled_table()
        log_total = table.sum(-1, keepdim=True).log()
        return self._fields[0] - top - log_total, self._fields[1] - top - log_total

    def _log_contour(self) -> Tensor:
        return self._normalized_logs()[0]

    def _log_plausibility(self, mask: Tensor) -> Tensor:
        contour, ignorance = self._normalized_logs()
        inside = contour.where(mask, -math.inf)
        top = inside.detach().amax(-1, keepdim=True)
        own = (log_ratio(inside, top).exp() * self._relative()[1]).sum(-1, keepdim=True)
        shared = log_ratio(ignorance.where(top > -math.inf, -math.inf), top).exp()
        return (top + safe_log(own + shared))[..., 0]

    def _log_pignistic(self) -> Tensor:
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
        dense = table.new_zeros(*self.batch_shape, size)
        positions = subsets.singleton_positions(self.num_classes, self.device)
        dense.index_copy_(-1, positions, table[..., :-1])
        dense[..., -1] += table[..., -1]
        return DenseMass._from_table(dense, self._log_agreement())._labelled_like(self)

    def _to_mixture(self) -> MixtureMass:
        contour, ignorance = self._normalized_logs()
        log_singles, vacuous = contour + safe_log(self._relative()[1]), torch.zeros_like(contour)
        return MixtureMass._of(log_singles, ignorance, vacuous, self._log_agreement()[..., None])

    def _focal(self) -> tuple[Tensor, Tensor]:
        size, table = self.num_classes, self._table()
        if size == 1:
            return bitsets.whole(1, self.device), table.sum(-1, keepdim=True)
        sets = [bitsets.singletons(size, self.device), bitsets.whole(size, self.device)]
        return torch.cat(sets), table

    def _condition(self, mask: Tensor) -> Mass:
        return self._to_mixture()._condition(mask)

    def _relative(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``log(q_i / max q)``, ``m({i}) / q_i`` and ``log(max q)``, for commonalities q."""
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

    def _with_agreement(self, log_agreement: Tensor) -> Self:
        return self._from_table(self._table(), log_agreement)

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Self:
        return self._from_table(discounted(self._table(), reliability), log_agreement)

    def _answer(self, query: Query, mask: Tensor) -> Tensor:
        table = self._table()
        return (table[..., :-1] * query.single(mask)).sum(-1) + table[..., -1] * query.whole(mask)

    def _offset(self) -> tuple[Tensor, Tensor]:
        """The offset and ``log(1 - K)``, both lowered if tempering made the total exceed 1."""
        table, top = self._scaled_table()
        log_total = top + table.sum(-1, keepdim=True).log()
        log_agreement = self._fields[2] + log_total
        return self._fields[2] - log_agreement.relu(), log_agreement.clamp_max(0)

    def _log_agreement(self) -> Tensor:
        return self._offset()[1][..., 0]

    def _log_commonalities(self, *, precise: bool) -> Tensor:
        classes, shared, offset = (
            subsets.for_inversion(field, self.num_classes, precise=precise)
            for field in (*self._fields[:2], self._offset()[0])
        )
        classes, shared = classes + offset, shared + offset
        logs = subsets.with_empty_set(shared.expand(*self.batch_shape, 2**self.num_classes - 1))
        positions = subsets.singleton_positions(self.num_classes, logs.device)
        return logs.index_copy(-1, positions, classes)

    def _temper(self, w: float | Tensor) -> Self:
        return self._of(*[log_power(field, w) for field in self._fields])

    def _dempster(self) -> Self:
        fields = *self._fields[:2], self._offset()[0]
        return self._fused(*[sum_alike(field, -2).squeeze(-2) for field in fields])

    def _cautious(self) -> Self:
        classes, shared, _ = (doubled_on_cpu(field) for field in self._fields)
        floor = classes.detach().amax(-1, keepdim=True) + LOG_LEAST_DOUBT
        classes, shared = torch.maximum(classes, floor), torch.maximum(shared, floor)
        # The canonical decomposition has a weight for each class, and one for the empty set.
        log_doubt = shared - classes
        least = log_doubt.amin(-2, keepdim=True)
        of_empty = shared + self._offset()[0] + (least - log_doubt).sum(-1, keepdim=True)
        # The fused log-commonality of class i is min(of_empty) - least[i]. It is arranged so that
        # the large logarithms of sources that have no doubt cancel before they are added up.
        lowest = least[..., 0, :].amin(-1, keepdim=True)
        offset = of_empty.amin(-2) - lowest
        return self._fused(lowest - least[..., 0, :], lowest, offset)._cast_like(self)

    @classmethod
    def _fused(cls, classes: Tensor, shared: Tensor, offset: Tensor) -> Self:
        """Build from the fields, with total ignorance where the conflict is total."""
        void = (classes.amax(-1, keepdim=True) == -math.inf) | (offset == -math.inf)
        classes, shared = classes.masked_fill(void, 0), shared.masked_fill(void, 0)
        return cls._of(classes, shared, offset.masked_fill(void, -math.inf))


#: The types whose possible focal sets are fixed, with X the last. Each has a ``_table`` of their
#: normalised masses ``(..., F)``, so that sources can be compared and averaged column by column.
Tabulated = DenseMass | SingletonMass


def _from_weights(weights: Tensor, ignorance: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The fields for these weights. A row with no weight at all gets a weight of 1 on X."""
    total = weights.sum(-1, keepdim=True)
    total = total if ignorance is None else total + ignorance
    void = total == 0
    ignorance = void if ignorance is None else ignorance + void
    shared = void.log().to(total.dtype) if ignorance is void else safe_log(ignorance)
    return safe_log(weights + ignorance), shared, 0 - (total + void).log()
