"""Any mass function, as one number for each set of classes."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.checks import (
    as_tensor,
    as_values,
    check_distribution,
    check_range,
    check_weights,
    read_sets,
    should_validate,
    sum_tolerance,
)
from belieftorch.mass.frames import Names, as_frame, names_of
from belieftorch.mass.logspace import ignorant_if_empty, log_power, safe_log
from belieftorch.mass.queries import Query
from belieftorch.runtime.sums import sum_by_index

# The cautious rule needs mass on X. A source with none counts as discounted by exp of this.
LOG_LEAST_DOUBT = -700.0
# Inverting commonalities in float64 leaves errors below this on sets that have no mass.
_INVERSION_NOISE = 1e-14


class DenseMass(Mass):
    """Any mass function over at most 20 classes, as one number for each of the 2^C sets.

    Args:
        masses: ``(..., 2^C)``, summing to 1, where bit i of a position is class i. Mass on the
            empty set, at position 0, becomes conflict.

    Example:
        >>> from belieftorch import DenseMass
        >>> DenseMass([0.0, 0.5, 0.2, 0.3])
        DenseMass(classes=2, {0}: 0.5, X: 0.3, {1}: 0.2, conflict=0)
    """

    # The fields are the normalised masses and log(1 - K).
    _form = "dense"

    def __init__(
        self,
        masses: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> None:
        values = _as_set_function("masses", masses, dim)
        check_distribution("masses", values, sum_tolerance(masses), validate_args)
        table, total = _normalize(values)
        self._fields = table, safe_log(total / (total + values[..., :1]))
        self._frame = as_frame(frame, self.num_classes)

    @classmethod
    def from_sets(
        cls,
        masses: Mapping[Any, float | Tensor],
        *,
        num_classes: int | None = None,
        frame: Names | None = None,
        dtype: torch.dtype | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the focal sets, such as ``{(0,): 0.6, (0, 1): 0.4}``.

        The arguments are those of `SparseMass.from_sets`.
        """
        members, values, size, named = read_sets(masses, num_classes, frame, dtype, validate_args)
        subsets.check_size(values.shape[:-1], size)
        positions = [sum(1 << i for i in set(classes)) for classes in members]
        table = sum_by_index(values, torch.tensor(positions, device=values.device), 1 << size, -1)
        return cls(table, validate_args=False)._labelled(named)

    @classmethod
    def from_belief(
        cls,
        belief: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from the belief of every set, ``(..., 2^C)``, ordered as `masses` is.

        What the belief of X lacks of 1 is mass on the empty set, and becomes conflict.

        Raises:
            ValueError: If the values are those of no mass function.
        """
        return cls._inverted("belief", belief, dim, validate_args).with_frame(frame)

    @classmethod
    def from_plausibility(
        cls,
        plausibility: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Like `from_belief`, from the plausibility of every set."""
        return cls._inverted("plausibility", plausibility, dim, validate_args).with_frame(frame)

    @classmethod
    def from_commonality(
        cls,
        commonality: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Like `from_belief`, from the commonality of every set. The empty set's is 1."""
        return cls._inverted("commonality", commonality, dim, validate_args).with_frame(frame)

    @classmethod
    def _inverted(cls, kind: str, given: Tensor, dim: int, validate_args: bool | None) -> Self:
        given = as_tensor(given)
        values = _as_set_function(kind, given, dim)
        size = values.shape[-1].bit_length() - 1
        wide = subsets.for_inversion(values, size, precise=True)
        # Both become b(A) = Bel(A) + m(empty set), which is 1 - Pl(complement of A).
        if kind == "plausibility":
            wide = 1 - wide.flip(-1)
        elif kind == "belief":
            wide = wide + (1 - wide[..., -1:]).clamp_min(0)
        masses = subsets.moebius(wide, supersets=kind == "commonality")
        if should_validate(values, validate_args):
            tolerance, name = sum_tolerance(given), f"This is no {kind} function:"
            first = int(kind == "commonality")
            bounds = first - tolerance, first + tolerance
            what = f"{name} its value for"
            check_range(f"{what} the empty set", values[..., 0], *bounds, str(first), True)
            check_range(f"{what} X", values[..., -1], -tolerance, 1 + tolerance, "0 to 1", True)
            # Each mass is a signed sum of up to 2^C rounded values.
            rounding = torch.finfo(given.dtype if given.is_floating_point() else values.dtype).eps
            least = -max(1e-6, 2 * rounding * 2 ** (size / 2))
            what = f"{name} the masses that it implies"
            check_range(what, masses, least, math.inf, "at least 0", True)
        return cls(masses.clamp_min(0).to(values.dtype).to(values.device), validate_args=False)

    @classmethod
    def from_possibility(
        cls,
        possibility: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """The nested mass function whose contour is ``possibility``, divided by its maximum.

        The set of the r best classes gets the r-th largest value minus the next one. Values that
        are all 0 give total ignorance.

        Args:
            possibility: ``(..., C)``, at least 0, on any scale.

        Example:
            >>> DenseMass.from_possibility([1.0, 0.75, 0.125])
            DenseMass(classes=3, {0, 1}: 0.625, {0}: 0.25, X: 0.125, conflict=0)
        """
        frame = names_of(possibility, frame, dim)
        values = as_values("possibility", possibility, dim)
        size = values.shape[-1]
        subsets.check_size(values.shape[:-1], size)
        check_weights("possibility", values, validate_args)
        ordered, order = values.sort(descending=True)
        positions = subsets.singleton_positions(size, values.device)[order].cumsum(-1)
        steps = ordered - pad(ordered[..., 1:], (0, 1))
        table, total = _normalize(sum_by_index(steps, positions, 1 << size, -1))
        return cls._of(table, torch.zeros_like(total)).with_frame(frame)

    @classmethod
    def consonant(
        cls,
        memberships: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Xu's nested mass function: the r-th largest share goes to the set of the r best classes.

        Tied classes give their shares to the set that holds them all, so the order of the classes
        does not matter. Memberships that are all 0 give total ignorance. The contour is not
        the memberships; for that, see `from_possibility`.

        Args:
            memberships: ``(..., C)``, at least 0, on any scale.
        """
        frame = names_of(memberships, frame, dim)
        memberships = as_values("memberships", memberships, dim)
        num_classes = memberships.shape[-1]
        subsets.check_size(memberships.shape[:-1], num_classes)
        check_weights("memberships", memberships, validate_args)
        values = memberships.movedim(-1, 0).contiguous()
        top = values.detach().amax(0)
        void = 1 - top.sign()
        shares = (values + void) / (top + void)
        # Each class's share goes to the set of the classes that are at least as good.
        at_least = (values.detach() - values.detach()[:, None]).sign_().clamp_max_(0).add_(1)
        bits = subsets.singleton_positions(num_classes, values.device).view(-1, *[1] * top.ndim)
        positions = at_least.mul_(bits.to(values.dtype)).sum(1).nan_to_num_(0).long()
        table = sum_by_index(shares / shares.sum(0), positions, 1 << num_classes, 0)
        return cls._of(table.movedim(0, -1), torch.zeros_like(top)[..., None]).with_frame(frame)

    @property
    def masses(self) -> Tensor:
        """The masses of all the sets, ``(..., 2^C)``, where bit i of a position is class i."""
        if self._normalized:
            return self._table()
        return subsets.join(self.conflict()[..., None], self._scaled(self._table()[..., 1:]))

    @property
    def num_classes(self) -> int:
        """The number of classes, C."""
        return int(self._table().shape[-1]).bit_length() - 1

    def to_dense(self) -> Self:
        return self

    def _contour(self) -> Tensor:
        return self._per_class(self._table())

    def _intervals(self) -> tuple[Tensor, Tensor]:
        return self._singletons(self._table()), self._contour()

    def _pignistic(self) -> Tensor:
        sizes = subsets.cardinalities(self.num_classes, self._table())
        return self._per_class(self._table() / sizes.clamp_min(1))

    def _singletons(self, values: Tensor) -> Tensor:
        positions = subsets.singleton_positions(self.num_classes, self.device)
        return values.movedim(-1, 0).index_select(0, positions).movedim(0, -1).contiguous()

    def _per_class(self, values: Tensor) -> Tensor:
        return self._singletons(subsets.zeta(values, supersets=True))

    def _sets(self) -> Tensor:
        return torch.arange(self._table().shape[-1], device=self.device)

    def _answer(self, query: Query, mask: Tensor) -> Tensor:
        counted = query.listed(self._sets()[:, None], subsets.position(mask)[..., None])
        return (self._table() * counted).sum(-1)

    def _normalized_logs(self, *, precise: bool = False) -> tuple[Tensor, Tensor]:
        """The log-commonalities after normalisation, and ``log(1 - K)`` on the same device."""
        table = subsets.for_inversion(self._table(), self.num_classes, precise=precise)
        return safe_log(subsets.zeta(table, supersets=True)), self._fields[1].to(table.device)

    def _log_commonalities(self, *, precise: bool) -> Tensor:
        logs, log_agreement = self._normalized_logs(precise=precise)
        return subsets.with_empty_set(logs[..., 1:] + log_agreement)

    @classmethod
    def _from_log_commonalities(cls, logs: Tensor, log_scale: Tensor | float = 0) -> Self:
        """Invert commonalities that are ``exp(logs + log_scale)`` on every set but the empty."""
        nonempty = logs[..., 1:]
        rescued, top = ignorant_if_empty(nonempty)
        masses = subsets.moebius(subsets.with_empty_set((rescued - top).exp()), supersets=True)
        table, total = _normalize(masses.clamp_min(0))
        log_agreement = nonempty.detach().amax(-1, keepdim=True) + total.log() + log_scale
        return cls._of(table, log_agreement.clamp_max(0))

    def _condition(self, mask: Tensor) -> Self:
        # Total conflict stays total conflict, as it does under Dempster's rule.
        table = self._table() * (self._fields[1] > -math.inf)
        table, targets = torch.broadcast_tensors(table, self._sets() & subsets.position(mask))
        moved = sum_by_index(table, targets, table.shape[-1], -1)
        table, total = _normalize(moved)
        kept = total / (total + moved[..., :1] + (total == 0))
        return self._of(table, self._fields[1] + safe_log(kept))

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Self:
        return self._from_table(discounted(self._table(), reliability), log_agreement)

    def _temper(self, w: float | Tensor) -> Self:
        logs, log_agreement = self._normalized_logs()
        w = w.to(logs.device) if isinstance(w, Tensor) else w
        tempered = self._from_log_commonalities(log_power(logs, w), log_power(log_agreement, w))
        return tempered._cast_like(self)

    def _dempster(self) -> Self:
        logs, log_agreement = (part.sum(-2) for part in self._normalized_logs())
        # One source in total conflict makes every logarithm -inf, and so the result as well.
        return self._from_log_commonalities(logs + log_agreement)._cast_like(self)

    def _cautious(self) -> Self:
        logs = least_weights(self._log_commonalities(precise=True))
        return self._from_log_commonalities(logs)._cast_like(self)

    def _silenced(self, absent: Tensor) -> Self:
        table, log_agreement = super()._silenced(absent)._fields
        return self._of(subsets.join(table[..., :-1], table[..., -1:] + absent), log_agreement)

    def _table(self) -> Tensor:
        return self._fields[0]

    @classmethod
    def _from_table(cls, table: Tensor, log_agreement: Tensor) -> Self:
        return cls._of(table, log_agreement.expand(table.shape[:-1])[..., None])

    def _focal(self) -> tuple[Tensor, Tensor]:
        table = self._table().where(self._table() > _INVERSION_NOISE, 0)
        used = table.reshape(-1, table.shape[-1]).any(0) | (table.numel() == 0)
        sets = used.nonzero()
        return sets, table.index_select(-1, sets[:, 0])


def discounted(table: Tensor, reliability: Tensor) -> Tensor:
    """Shafer's discounting of masses ``(..., F)``, of which the last is that of X."""
    kept = table * reliability
    return torch.cat([kept[..., :-1], kept[..., -1:] + (1 - reliability)], -1)


def least_weights(logs: Tensor) -> Tensor:
    """The cautious rule on log-commonalities: ``(..., S, 2^C)`` to ``(..., 2^C)``."""
    nonempty = logs[..., 1:]
    top = nonempty.detach().amax(-1, keepdim=True)
    void = top == -math.inf
    floored = torch.maximum(nonempty, top.masked_fill(void, 0) + LOG_LEAST_DOUBT)
    # The inversion gives -log w(A) for each set, so the largest value is the least weight.
    evidence = subsets.moebius(subsets.with_empty_set(floored), supersets=True).amax(-2)
    fused = subsets.zeta(evidence, supersets=True)
    return (fused - fused[..., :1]).masked_fill(void.any(-2), -math.inf)


def _as_set_function(name: str, values: Tensor, dim: int) -> Tensor:
    """``values`` as ``(..., 2^C)``, with one number for each set."""
    values = as_values(name, values, dim)
    size = values.shape[-1]
    if size < 2 or size & (size - 1):
        raise ValueError(
            f"{name} needs one entry for each of the 2^C sets of classes, but has {size}. For "
            "one entry a class use SingletonMass, and for a few sets SparseMass.from_sets."
        )
    subsets.check_size(values.shape[:-1], size.bit_length() - 1)
    return values


def _normalize(masses: Tensor) -> tuple[Tensor, Tensor]:
    """The masses without the empty set's, scaled to sum to 1, and their sum before that."""
    total = masses[..., 1:].sum(-1, keepdim=True)
    void = total == 0
    table = subsets.join(torch.zeros_like(total), masses[..., 1:-1], masses[..., -1:] + void)
    return table / (total + void), total
