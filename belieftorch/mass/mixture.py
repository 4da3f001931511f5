"""The compact form that stays closed under both Dempster's rule and Shafer's discounting."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import bitsets, display, independence, quadrature, subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.checks import (
    TooLargeError,
    as_values,
    check_batch,
    check_distribution,
    check_range,
    sum_tolerance,
)
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.frames import Names, as_frame
from belieftorch.mass.logspace import (
    ignorant_if_empty,
    log_power,
    log_ratio,
    log_sum,
    one_minus_exp,
    safe_log,
)
from belieftorch.mass.queries import Query
from belieftorch.mass.ties import first_largest, sum_alike

MAX_COMPONENTS = 4096
MAX_ELEMENTS = 2**28


class MixtureMass(Mass):
    """A weighted average of K `ProductMass` components, plus mass on single classes.

    You rarely build one. It is the exact result of discounting a `ProductMass`, or of combining
    different types, when there are too many classes for a `DenseMass`. Every query costs O(K C).

    A `ProductMass` or `SingletonMass` is one component, and a `SparseMass` has one for each focal
    set. Discounting adds a component, and Dempster's rule multiplies the counts, up to 4,096.

    Args:
        log_possibility: ``(..., K, C)``: the ``log π`` of each component, at most 0.
        shares: ``(..., K)``: the weight of each normalised component. They sum to 1.

    Example:
        >>> import torch
        >>> from belieftorch import ProductMass, SingletonMass, combine
        >>> first = ProductMass.from_possibility(torch.arange(100.0)).discount(0.9)
        >>> fused = combine([first, SingletonMass(torch.full((100,), 0.005))])
        >>> type(fused).__name__, fused.num_components, fused.argmax()
        ('MixtureMass', 2, tensor(99))
    """

    # The fields are the log-masses of the single classes (..., C), the log-shares of the components
    # (..., K), the components' log π (..., K C), and log(1 - K). The first two together sum to 1.
    _form = "mixture"

    def __init__(
        self,
        log_possibility: Tensor,
        shares: Tensor,
        *,
        frame: Names | None = None,
        validate_args: bool | None = None,
    ) -> None:
        logs, tolerance = as_values("log_possibility", log_possibility), sum_tolerance(shares)
        shares = as_values("shares", shares).to(logs)
        if logs.shape[-2:-1] != shares.shape[-1:]:
            raise ValueError(
                f"log_possibility must be (..., K, C) and shares (..., K), but they are "
                f"{tuple(logs.shape)} and {tuple(shares.shape)}."
            )
        check_range("log_possibility", logs, -math.inf, 0, "at most 0", validate_args)
        check_distribution("shares", shares, tolerance, validate_args)
        nothing = logs.new_full(logs.shape[-1:], -math.inf)
        log_shares = safe_log(shares / shares.sum(-1, keepdim=True))
        self._fields = self._from_parts(nothing, log_shares, logs, logs.new_zeros(1))._fields
        self._frame = as_frame(frame, logs.shape[-1])

    @property
    def num_components(self) -> int:
        """The number of components, K."""
        return self._fields[1].shape[-1]

    def components(self) -> tuple[Tensor, Tensor, Tensor]:
        """The classes' own masses `(..., C)`, the shares `(..., K)` and `log π` `(..., K, C)`."""
        log_singles, log_shares, logs = self._parts()
        return log_singles.exp(), log_shares.exp(), logs

    def argmax(self) -> Tensor:
        return first_largest(self._log_pignistic())

    def to_dense(self) -> DenseMass:
        subsets.check_size(self.batch_shape, self.num_classes)
        log_singles, log_shares, logs = self._parts()
        table = logs.new_zeros(*self.batch_shape, 1 << self.num_classes)
        positions = subsets.singleton_positions(self.num_classes, self.device)
        table = table.index_copy(-1, positions, log_singles.exp())
        for share, component in zip(log_shares.exp().split(1, -1), logs.unbind(-2), strict=True):
            table = table + share * independence.dense_table(component)
        return DenseMass._from_table(table, self._log_agreement())._labelled_like(self)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """The log-masses of the classes, the log-shares, and ``log π`` as ``(..., K, C)``."""
        log_singles, log_shares, logs, _ = self._fields
        return log_singles, log_shares, logs.unflatten(-1, (self.num_components, self.num_classes))

    @classmethod
    def _from_parts(
        cls, log_singles: Tensor, log_shares: Tensor, logs: Tensor, log_agreement: Tensor
    ) -> Self:
        """The inverse of `_parts`, for batches that broadcast. ``log_agreement`` is (..., 1)."""
        fields = log_singles, log_shares, logs.flatten(-2), log_agreement
        shape = torch.broadcast_tensors(*[field[..., 0] for field in fields])[0].shape
        return cls._of(*[field.expand(*shape, -1) for field in fields])

    @classmethod
    def _normalizing(
        cls, log_singles: Tensor, log_shares: Tensor, logs: Tensor, log_agreement: Tensor
    ) -> Self:
        """`_from_parts` for masses that sum to less than 1. What is missing becomes conflict."""
        total = log_sum(torch.cat([log_singles, log_shares], -1), -1)[..., None]
        log_agreement = (log_agreement + total).clamp_max(0)
        log_singles, log_shares = log_ratio(log_singles, total), log_ratio(log_shares, total)
        mass = cls._from_parts(log_singles, log_shares, logs, log_agreement)
        return cls._of(*mass._silenced(log_agreement == -math.inf)._fields[:3], mass._fields[3])

    def _to_mixture(self) -> Self:
        return self

    def _answer(self, query: Query, mask: Tensor) -> Tensor:
        log_singles, log_shares, logs = self._parts()
        answers = log_shares.exp() * query.of_product(logs, mask[..., None, :])
        return answers.sum(-1) + (log_singles.exp() * query.single(mask)).sum(-1)

    def _average_logs(self, logs_by_component: Tensor) -> Tensor:
        """Average a log-value for each class ``(..., K, C)``, and add the single classes."""
        log_singles, log_shares, _ = self._parts()
        terms = [log_shares[..., None] + logs_by_component, log_singles[..., None, :]]
        return log_sum(torch.cat(terms, -2), -2)

    def _log_plausibility(self, mask: Tensor) -> Tensor:
        log_singles, log_shares, logs = self._parts()
        components = log_shares + independence.log_plausibility(logs, mask[..., None, :])
        return log_sum(torch.cat([components, log_singles.where(mask, -math.inf)], -1), -1)

    def _intervals(self) -> tuple[Tensor, Tensor]:
        log_singles, log_shares, logs = self._parts()
        belief, plausibility = (
            sum_alike(log_shares.exp()[..., None] * bound, -2)[..., 0, :] + log_singles.exp()
            for bound in independence.intervals(logs)
        )
        return belief, plausibility

    def _log_contour(self) -> Tensor:
        return self._average_logs(independence.log_contour(self._parts()[2]))

    def _log_pignistic(self) -> Tensor:
        return self._average_logs(quadrature.log_pignistic(self._parts()[2]))

    def _weighted_contours(self) -> Tensor:
        """``(..., K, C)``: the logarithm of each component's part in each class's plausibility."""
        _, log_shares, logs = self._parts()
        return log_shares[..., None] + independence.log_contour(logs)

    def _conjoin(self, other: "MixtureMass") -> Self:
        """Dempster's rule. Two components intersect in a component whose π is their product."""
        singles, _, logs = self._parts()
        other_singles, _, other_logs = other._parts()
        contours, other_contours = self._weighted_contours(), other._weighted_contours()
        logs, other_logs = ignorant_if_empty(logs)[0], ignorant_if_empty(other_logs)[0]
        logs = bitsets.pairs(logs, other_logs, torch.add)
        log_shares = independence.log_some(logs, bitsets.pairs(contours, other_contours, torch.add))
        # A single class survives its intersection with any set that holds it.
        ways = torch.broadcast_tensors(
            singles + other_singles,
            singles + log_sum(other_contours, -2),
            log_sum(contours, -2) + other_singles,
        )
        log_agreement = self._fields[3] + other._fields[3]
        return self._normalizing(log_sum(torch.stack(ways), 0), log_shares, logs, log_agreement)

    @classmethod
    def _average(cls, masses: Sequence[Self], weights: Sequence[Tensor]) -> Self:
        """The mean under ``weights``, each ``(..., 1)``, with no conflict."""
        singles, shares, components = [], [], []
        for mass, weight in zip(masses, weights, strict=True):
            log_singles, log_shares, logs = mass._parts()
            singles.append(log_singles + safe_log(weight))
            shares.append(log_shares + safe_log(weight))
            components.append(logs)
        return cls._from_parts(
            log_sum(torch.stack(torch.broadcast_tensors(*singles)), 0),
            bitsets.concatenate(shares, -1),
            bitsets.concatenate(components),
            shares[0].new_zeros(1),
        )

    def _categorical(self, mask: Tensor) -> Self:
        """All the mass on the set ``mask``."""
        zero = torch.zeros(1, dtype=self.dtype, device=self.device)
        logs = zero.where(mask, -math.inf)
        nothing = (zero - math.inf).expand(self.num_classes)
        return self._from_parts(nothing, zero, logs[..., None, :], logs.amax(-1, keepdim=True))

    def _condition(self, mask: Tensor) -> Self:
        return self._conjoin(self._categorical(mask))

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Self:
        vacuous = self._categorical(reliability.new_ones(self.num_classes, dtype=torch.bool))
        average = self._average([self, vacuous], [reliability, 1 - reliability])
        return average._with_agreement(log_agreement)

    def _temper(self, w: float | Tensor) -> Mass:
        return self._temper_contour(w) if self.num_components == 1 else super()._temper(w)

    def _temper_contour(self, w: float | Tensor) -> Self:
        # Each component's commonalities are raised to the power w. Their sum then differs from the
        # tempered contour. If it is too large the components are scaled down, and the single
        # classes take whatever is missing. With one component this is exact.
        each = w[..., None] if isinstance(w, Tensor) else w
        logs = log_power(ignorant_if_empty(self._parts()[2])[0], each)
        contours = log_power(self._weighted_contours(), each)
        wanted, found = log_power(self._log_contour(), w), log_sum(contours, -2)
        excess = log_ratio(found, wanted)
        scale = -excess.amax(-1, keepdim=True).clamp_min(0)
        log_singles = wanted + safe_log(one_minus_exp((excess + scale).clamp_max(0)))
        log_shares = independence.log_some(logs, contours) + scale
        return self._normalizing(log_singles, log_shares, logs, log_power(self._fields[3], w))

    def _silenced(self, absent: Tensor) -> Self:
        fills = -math.inf, -math.log(self.num_components), 0, 0
        pairs = zip(self._fields, fills, strict=True)
        return self._with(*[field.masked_fill(absent, fill) for field, fill in pairs])

    def _concatenate(self, masses: Sequence[Any], dim: int) -> Self:
        count = max(mass.num_components for mass in masses)
        return super()._concatenate([mass._padded(count) for mass in masses], dim)

    def _padded(self, count: int) -> Self:
        """The same, with components of no weight added until there are ``count``."""
        log_singles, log_shares, logs, log_agreement = self._fields
        extra = count - self.num_components
        log_shares = pad(log_shares, (0, extra), value=-math.inf)
        logs = pad(logs, (0, extra * self.num_classes))
        return self._of(log_singles, log_shares, logs, log_agreement)

    def _is_crisp(self) -> bool:
        """Whether every π is 0 or 1, so that each component is a single set."""
        logs = self._fields[2]
        return bool(((logs == 0) | (logs == -math.inf)).all())

    def _focal(self) -> tuple[Tensor, Tensor]:
        if not self._is_crisp():
            return super()._focal()
        log_singles, log_shares, logs = self._parts()
        sets = bitsets.pack(ignorant_if_empty(logs)[0] == 0)
        if sets.numel() and bool((sets == (first := sets.reshape(-1, *sets.shape[-2:])[0])).all()):
            sets = first
        sets = bitsets.concatenate([bitsets.singletons(self.num_classes, self.device), sets])
        return bitsets.merged(sets, torch.cat([log_singles, log_shares], -1).exp())

    def _lists_sets(self) -> bool:
        return self.num_classes <= subsets.FEW_CLASSES or self._is_crisp()

    def _describe(self) -> str:
        if self._lists_sets():
            return super()._describe()
        return f"components={self.num_components}, pignistic={display.numbers(self._pignistic())}"


def check_components(batch_shape: Sequence[int], count: int, num_classes: int) -> None:
    """Refuse a mixture of ``count`` components that would be too large, before making it."""
    if count > MAX_COMPONENTS:
        raise TooLargeError(
            f"The exact result would mix about 2^{math.log2(count):.0f} components, past the limit "
            f"of {MAX_COMPONENTS:,}. Each ProductMass that went through discount doubles the "
            "count: use discount_contextual, which adds none. A SparseMass multiplies it by its "
            "number of focal sets: use keep_largest first."
        )
    check_batch("The exact result", batch_shape, count * num_classes, MAX_ELEMENTS)
