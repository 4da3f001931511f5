"""Evidence against each class separately, held as C numbers."""

import math
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import display, independence, quadrature, subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.checks import as_values, check_range, check_weights
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.frames import Names, as_frame, names_of
from belieftorch.mass.logspace import log1p, log_power, log_ratio, one_minus_exp, safe_log
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.queries import Query
from belieftorch.mass.ties import first_largest, sum_alike


class ProductMass(Mass):
    """Evidence that leaves each class possible independently, with probability ``π_i``.

    ``m(A) ∝ Π_{i∈A} π_i · Π_{i∉A} (1 - π_i)``, as in Smets' generalised Bayesian theorem.
    Dempster's rule multiplies the π, and every query costs O(C).

    Args:
        log_possibility: ``log π``, ``(..., C)``, at most 0. -inf rules a class out. If all are
            ruled out, the conflict is 1 and the queries answer as for total ignorance.

    Example:
        >>> from belieftorch import ProductMass
        >>> m = ProductMass.from_possibility([1.0, 0.5, 0.0])
        >>> m.pignistic()
        tensor([0.7500, 0.2500, 0.0000])
    """

    _form = "product"

    def __init__(
        self,
        log_possibility: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> None:
        frame = names_of(log_possibility, frame, dim)
        logs = as_values("log_possibility", log_possibility, dim)
        wanted = "at most 0 (for the values themselves, use ProductMass.from_possibility)"
        check_range("log_possibility", logs, -math.inf, 0, wanted, validate_args)
        self._fields, self._frame = (logs,), as_frame(frame, logs.shape[-1])

    @classmethod
    def from_possibility(
        cls,
        possibility: Tensor,
        *,
        frame: Names | None = None,
        dim: int = -1,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from values ``(..., C)`` on any scale, which are divided by their maximum."""
        frame = names_of(possibility, frame, dim)
        possibility = as_values("possibility", possibility, dim)
        check_weights("possibility", possibility, validate_args)
        logs = safe_log(possibility)
        return cls._of(log_ratio(logs, logs.amax(-1, keepdim=True))).with_frame(frame)

    @property
    def log_possibility(self) -> Tensor:
        """``log π``, ``(..., C)``."""
        return self._fields[0]

    def argmax(self) -> Tensor:
        return first_largest(self.log_possibility)

    def discount_contextual(
        self, reliability: float | Tensor, *, validate_args: bool | None = None
    ) -> Self:
        """Weaken the evidence against each class: ``π' = 1 - r (1 - π)``.

        Unlike `discount`, this gives a `ProductMass`, so any number of such sources combine in
        O(C) each.

        Args:
            reliability: From 0 to 1. A tensor broadcasts against ``(..., C)``, so each class can
                have its own.
        """
        r, logs = self._reliability(reliability, validate_args), self.log_possibility
        # Factor out the larger of π and 1 - r, so that a tiny π does not underflow when r is 1.
        shift = torch.maximum(logs, (1 - r).log()).detach().clamp_min(torch.finfo(self.dtype).min)
        largest = -math.log(torch.finfo(self.dtype).tiny)
        scaled = r * (logs - shift).exp() + (1 - r) * shift.neg().clamp_max(largest).exp()
        lost = -r * one_minus_exp(logs)
        near_one = log1p(lost.clamp_min(-0.5))
        return self._with(torch.where(lost > -0.5, near_one, shift + safe_log(scaled)))

    def to_dense(self) -> DenseMass:
        subsets.check_size(self.batch_shape, self.num_classes)
        table = independence.dense_table(self.log_possibility)
        return DenseMass._from_table(table, self._log_agreement())._labelled_like(self)

    def _to_mixture(self) -> MixtureMass:
        logs = self.log_possibility
        nothing, everything = torch.full_like(logs, -math.inf), torch.zeros_like(logs[..., :1])
        return MixtureMass._of(nothing, everything, logs, self._log_agreement()[..., None])

    def _answer(self, query: Query, mask: Tensor) -> Tensor:
        return query.of_product(self.log_possibility, mask)

    def _log_plausibility(self, mask: Tensor) -> Tensor:
        return independence.log_plausibility(self.log_possibility, mask)

    def _contour(self) -> Tensor:
        return independence.contour(self.log_possibility)

    def _log_contour(self) -> Tensor:
        return independence.log_contour(self.log_possibility)

    def _intervals(self) -> tuple[Tensor, Tensor]:
        return independence.intervals(self.log_possibility)

    def _log_pignistic(self) -> Tensor:
        return quadrature.log_pignistic(self.log_possibility)

    def _log_agreement(self) -> Tensor:
        return independence.log_agreement(self.log_possibility)

    def _log_commonalities(self, *, precise: bool) -> Tensor:
        logs = subsets.for_inversion(self.log_possibility, self.num_classes, precise=precise)
        return subsets.sum_members(logs)

    def _condition(self, mask: Tensor) -> Self:
        return self._of(self.log_possibility.where(mask, -math.inf))

    def _temper(self, w: float | Tensor) -> Self:
        return self._of(log_power(self.log_possibility, w))

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Mass:
        few = self.num_classes <= subsets.FEW_CLASSES
        general = self.to_dense() if few else self._to_mixture()
        return general._discount(reliability, log_agreement)

    def _dempster(self) -> Self:
        return self._of(sum_alike(self.log_possibility, -2).squeeze(-2))

    def _cautious(self) -> Self:
        return self._of(self.log_possibility.amin(-2))

    def _lists_sets(self) -> bool:
        return self.num_classes <= subsets.FEW_CLASSES

    def _describe(self) -> str:
        return f"log_possibility={display.numbers(self.log_possibility)}"
