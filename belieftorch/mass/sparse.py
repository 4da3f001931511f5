"""Any focal sets, listed one by one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import bitsets, subsets
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.checks import (
    TooLargeError,
    as_tensor,
    as_values,
    check_distribution,
    read_sets,
    sum_tolerance,
)
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.frames import Names, as_frame
from belieftorch.mass.logspace import safe_log
from belieftorch.mass.mixture import MixtureMass, check_components
from belieftorch.mass.queries import Query
from belieftorch.runtime.sums import sum_by_index

MAX_FOCAL_SETS = 2**20


class SparseMass(Mass):
    """A mass function that stores only its F focal sets, for any number of classes.

    The rows of a batch may share their sets, which is much faster, or each have their own. Equal
    sets are merged, and mass on the empty set becomes conflict. F is at most 2^20.

    Args:
        sets: Boolean, ``(F, C)`` for sets that all rows share, or ``(..., F, C)``.
        masses: ``(..., F)``, summing to 1.

    Example:
        >>> from belieftorch.mass import SparseMass, combine
        >>> frame = ["cat", "dog", "fox"]
        >>> m = SparseMass.from_sets({("cat", "dog"): 0.7, tuple(frame): 0.3}, frame=frame)
        >>> n = SparseMass.from_sets({("dog", "fox"): 0.5, tuple(frame): 0.5}, frame=frame)
        >>> print(combine([m, n]).condition({"cat", "dog"}))
        set           mass  belief  plausibility
        {dog}       0.5000  0.5000        1.0000
        {cat, dog}  0.5000  1.0000        1.0000
    """

    # The fields are the normalised masses (..., F) and log(1 - K). The sets are packed as `bitsets`
    # describes. Rows with fewer sets than others are padded by the empty set, with no mass.
    _form = "sparse"
    _sets: Tensor
    _num_classes: int

    def __init__(
        self,
        sets: Tensor,
        masses: Tensor,
        *,
        frame: Names | None = None,
        validate_args: bool | None = None,
    ) -> None:
        sets, tolerance = as_tensor(sets), sum_tolerance(masses)
        masses = as_values("masses", masses)
        if sets.dtype != torch.bool or sets.shape[-2:-1] != masses.shape[-1:] or not sets.shape[-1]:
            raise ValueError(
                f"sets must be boolean (..., F, C) and masses (..., F), but they are {sets.dtype} "
                f"{tuple(sets.shape)} and {tuple(masses.shape)}. For a dictionary of sets, use "
                "SparseMass.from_sets."
            )
        _check_count(masses.shape[-1])
        check_distribution("masses", masses, tolerance, validate_args)
        built = self._from_focal(bitsets.pack(sets.to(masses.device)), masses, sets.shape[-1])
        self._fields, self._sets, self._num_classes = built._fields, built._sets, sets.shape[-1]
        self._frame = as_frame(frame, sets.shape[-1])

    @classmethod
    def from_sets(
        cls,
        masses: Mapping[Any, float | Tensor],
        *,
        frame: Names | None = None,
        num_classes: int | None = None,
        dtype: torch.dtype | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """Build from a dictionary, such as ``{frozenset({"cat", "dog"}): 0.7, ...}``.

        Args:
            masses: From a set of classes to its mass. The masses sum to 1. Tensors broadcast
                together into the batch.
            frame: The names of the classes.
            num_classes: C, if the classes have no names and the sets hold indices.
            dtype: By default that of the tensors, else torch's default.
        """
        _check_count(len(masses))
        members, values, size, named = read_sets(masses, num_classes, frame, dtype, validate_args)
        sets = bitsets.from_indices(members, size).to(values.device)
        return cls._from_focal(sets, values, size)._labelled(named)

    @classmethod
    def from_mass(cls, mass: Mass) -> Self:
        """Convert any mass function. A `ProductMass` past 20 classes needs `keep_largest`."""
        check_compatible([mass])
        if isinstance(mass, cls):
            return mass
        sparse = cls._from_focal(*mass._focal(), mass.num_classes, mass._log_agreement())
        return sparse._labelled_like(mass)

    @property
    def num_classes(self) -> int:
        """The number of classes, C."""
        return self._num_classes

    @property
    def num_focal_sets(self) -> int:
        """F, the number of sets that are stored for each row. Some may have no mass."""
        return self._sets.shape[-2]

    def focal_sets(self) -> tuple[Tensor, Tensor]:
        """The stored sets as boolean masks ``(..., F, C)``, and their masses ``(..., F)``."""
        masks = bitsets.unpack(self._sets, self.num_classes)
        return masks.expand(*self.batch_shape, -1, -1), self._scaled(self._fields[0])

    def argmax(self) -> Tensor:
        # Tied classes are common here, and a matrix product may round them differently.
        p = self._pignistic()
        tied = p >= p.amax(-1, keepdim=True) * (1 - 8 * torch.finfo(p.dtype).eps)
        return tied.to(torch.uint8).argmax(-1)

    def to_dense(self) -> DenseMass:
        subsets.check_size(self.batch_shape, self.num_classes)
        table = sum_by_index(self._fields[0], self._sets[..., 0], 1 << self.num_classes, -1)
        return DenseMass._from_table(table, self._log_agreement())._labelled_like(self)

    @classmethod
    def _from_focal(
        cls, sets: Tensor, masses: Tensor, num_classes: int, log_agreement: Tensor | float = 0
    ) -> Self:
        """Merge equal sets and normalise. The empty set's share adds to the conflict."""
        return cls._from_distinct(*bitsets.merged(sets, masses), num_classes, log_agreement)

    @classmethod
    def _from_distinct(
        cls, sets: Tensor, masses: Tensor, num_classes: int, log_agreement: Tensor | float = 0
    ) -> Self:
        """`_from_focal` for sets that are merged already. It may overwrite ``masses``."""
        empty = bitsets.is_empty(sets)
        if bitsets.is_shared(sets) and not bool(empty[..., 1:].any()):
            # Merging puts the empty set first, so dropping it copies nothing.
            start = int(empty[..., 0])
            lost = masses[..., :start].sum(-1, keepdim=True)
            sets, masses = _simplified(sets)[start:], masses[..., start:]
        else:
            lost = (masses * empty).sum(-1, keepdim=True)
            sets, masses = _simplified(sets), masses.masked_fill(empty, 0)
        total = masses.sum(-1, keepdim=True)
        void = total == 0
        log_agreement = safe_log(total / (total + lost + void))[..., 0] + log_agreement
        if not sets.shape[-2] or bool(void.any()):
            sets, masses = _with_mass_on_whole(sets, masses, void, num_classes)
        masses = masses / (total + void) if masses.requires_grad else masses.div_(total + void)
        mass = cls._of(masses, log_agreement[..., None])
        mass._sets, mass._num_classes = sets, num_classes
        return mass

    def _with(self, *fields: Tensor) -> Self:
        mass = super()._with(*fields)
        mass._sets, mass._num_classes = self._sets.to(mass.device), self._num_classes
        return mass

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        mass = super()._map(function)
        if self._sets.ndim > 2:
            words = function(self._sets.flatten(-2).expand(*self.batch_shape, -1))
            # A dimension that is only expanded holds the same sets throughout: store them once.
            once = tuple(slice(1 if stride == 0 else None) for stride in words.stride()[:-1])
            mass._sets = _simplified(words[once].unflatten(-1, self._sets.shape[-2:]))
        return mass

    def _concatenate(self, masses: Sequence[Any], dim: int) -> Self:
        count, ndim = max(mass.num_focal_sets for mass in masses), len(self.batch_shape)
        values = [pad(mass._fields[0], (0, count - mass.num_focal_sets)) for mass in masses]
        joined = self._with(torch.cat(values, dim), torch.cat([m._fields[1] for m in masses], dim))
        lists = [pad(mass._sets, (0, 0, 0, count - mass.num_focal_sets)) for mass in masses]
        if all(sets.ndim == 2 for sets in lists) and bool((torch.stack(lists) == lists[0]).all()):
            joined._sets = lists[0]
            return joined
        lists = [sets[(None,) * (ndim + 2 - sets.ndim)] for sets in lists]
        shape = [max(sizes) for sizes in zip(*(sets.shape for sets in lists), strict=True)]
        parts = [
            sets.expand(*shape[:dim], mass.batch_shape[dim], *shape[dim + 1 :])
            for sets, mass in zip(lists, masses, strict=True)
        ]
        joined._sets = _simplified(torch.cat(parts, dim))
        return joined

    def _focal(self) -> tuple[Tensor, Tensor]:
        return self._sets, self._fields[0]

    def _to_mixture(self) -> MixtureMass:
        check_components(self.batch_shape, self.num_focal_sets, self.num_classes)
        logs = bitsets.unpack(self._sets, self.num_classes).to(self.dtype).log()
        nothing = logs.new_full((self.num_classes,), -torch.inf)
        return MixtureMass._from_parts(nothing, safe_log(self._fields[0]), logs, self._fields[1])

    def _answer(self, query: Query, mask: Tensor) -> Tensor:
        return (self._fields[0] * query.listed(self._sets, _packed(mask))).sum(-1)

    def _per_class(self, values: Tensor) -> Tensor:
        return bitsets.sum_per_class(values, self._sets, self.num_classes)

    def _contour(self) -> Tensor:
        return self._per_class(self._fields[0])

    def _intervals(self) -> tuple[Tensor, Tensor]:
        return self._per_class(self._fields[0] * (bitsets.sizes(self._sets) == 1)), self._contour()

    def _pignistic(self) -> Tensor:
        return self._per_class(self._fields[0] / bitsets.sizes(self._sets).clamp_min(1))

    def _condition(self, mask: Tensor) -> Self:
        log_agreement = self._log_agreement()
        # Total conflict stays total conflict, as it does under Dempster's rule.
        masses = self._fields[0] * (log_agreement > -torch.inf)[..., None]
        return self._from_focal(self._sets & _packed(mask), masses, self.num_classes, log_agreement)

    def _temper_contour(self, w: float | Tensor) -> Mass:
        return self._to_mixture()._temper_contour(w)

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Self:
        kept, size = self._fields[0] * reliability, self.num_classes
        sets, masses = _with_mass_on_whole(self._sets, kept, 1 - reliability, size)
        return self._from_distinct(sets, masses, size, log_agreement)

    def _silenced(self, absent: Tensor) -> Self:
        silent = super()._silenced(absent)
        return silent._discount((~absent).to(self.dtype), silent._log_agreement())

    @classmethod
    def _average(cls, masses: Sequence[Self], weights: Sequence[Tensor]) -> Self:
        """The mean under ``weights``, each ``(..., 1)``, with no conflict."""
        sets = bitsets.concatenate([mass._sets for mass in masses])
        values = [mass._fields[0] * weight for mass, weight in zip(masses, weights, strict=True)]
        return cls._from_focal(sets, bitsets.concatenate(values, -1), masses[0].num_classes)


def _packed(mask: Tensor) -> Tensor:
    return bitsets.pack(mask)[..., None, :]


def _simplified(sets: Tensor) -> Tensor:
    return sets.reshape(sets.shape[-2:]) if bitsets.is_shared(sets) else sets


def _with_mass_on_whole(
    sets: Tensor, masses: Tensor, extra: Tensor, num_classes: int
) -> tuple[Tensor, Tensor]:
    """Add ``extra`` ``(..., 1)`` to the mass of X, which may not be among the sets yet."""
    sets = bitsets.concatenate([sets, bitsets.whole(num_classes, sets.device)])
    extra = extra.to(masses.dtype).expand(*masses.shape[:-1], 1)
    return bitsets.merged(sets, torch.cat([masses, extra], -1))


def _check_count(count: int) -> None:
    if count > MAX_FOCAL_SETS:
        raise TooLargeError(
            f"A SparseMass is limited to {MAX_FOCAL_SETS:,} focal sets, but there are {count:,}. "
            "Keep the largest, and give the mass of the others to their union."
        )
