"""The interface that every type of mass function shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from belieftorch.mass.checks import Subset, as_mask, check_range, check_weights
from belieftorch.mass.logspace import one_minus_exp
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import free_to_read

if TYPE_CHECKING:
    from belieftorch.mass.dense import DenseMass


class Mass(ABC):
    """A batch of normalised mass functions over the classes ``0..C-1``, which make up X.

    A set of classes is given as indices, or as a boolean mask ``(..., C)`` that broadcasts against
    the batch. Indexing, ``len``, iteration, ``torch.stack`` and ``torch.cat`` act on the batch
    dimensions. Constructors check values when they are on the CPU; ``validate_args`` makes that
    always or never.
    """

    # All of the state, each tensor (*batch, k). Every type holds the mass function as it was before
    # normalisation, which is what makes conflict cumulative.
    _fields: tuple[Tensor, ...]

    @classmethod
    def _of(cls, *fields: Tensor) -> Self:
        mass = object.__new__(cls)
        mass._fields = fields
        return mass

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._of(*[function(field) for field in self._fields])

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written ``...`` in the shapes below."""
        return self._fields[0].shape[:-1]

    @property
    def num_classes(self) -> int:
        """C."""
        return self._fields[0].shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        """float32 or float64; lower precisions are widened on the way in."""
        return self._fields[0].dtype

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self._fields[0].device

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or cast, with the arguments of ``Tensor.to``."""
        moved = self._map(lambda field: field.to(*args, **kwargs))
        return moved._map(lambda field: field.to(working_dtype(field)))

    def detach(self) -> Self:
        """The same values, outside the autograd graph."""
        return self._map(Tensor.detach)

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        if not any(part is Ellipsis for part in index):
            index = (*index, ...)
        return self._map(lambda field: field[(*index, slice(None))])

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("A single mass function has no length.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    @staticmethod
    def stack(masses: Sequence["Mass"], dim: int = 0) -> "Mass":
        """Join along a new batch dimension. Batches broadcast, and mixed types become dense."""
        masses = _alike(masses)
        shape = broadcast_batches(masses)
        dim = batch_dim(dim, len(shape) + 1)
        columns = zip(*(mass._fields for mass in masses), strict=True)
        return masses[0]._of(
            *[torch.stack([f.expand(*shape, -1) for f in column], dim) for column in columns]
        )

    @staticmethod
    def cat(masses: Sequence["Mass"], dim: int = 0) -> "Mass":
        """Join along an existing batch dimension. Mixed types become dense."""
        masses = _alike(masses)
        dim = batch_dim(dim, len(masses[0].batch_shape))
        columns = zip(*(mass._fields for mass in masses), strict=True)
        return masses[0]._of(*[torch.cat(column, dim) for column in columns])

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """``torch.stack`` and ``torch.cat`` are :meth:`stack` and :meth:`cat`."""
        if function is torch.stack:
            return Mass.stack(*args, **kwargs or {})
        if function in (torch.cat, torch.concat, torch.concatenate):
            return Mass.cat(*args, **kwargs or {})
        return NotImplemented

    def mass(self, subset: Subset) -> Tensor:
        """The mass of exactly this set, ``(...)``."""
        return self._mass(as_mask(subset, self.num_classes, self.device))

    def belief(self, subset: Subset) -> Tensor:
        """The mass of the sets inside this one, ``(...)``."""
        return self._belief(as_mask(subset, self.num_classes, self.device))

    def plausibility(self, subset: Subset) -> Tensor:
        """The mass of the sets that meet this one, ``(...)``."""
        return self._plausibility(as_mask(subset, self.num_classes, self.device))

    def commonality(self, subset: Subset) -> Tensor:
        """The mass of the sets that contain this one, ``(...)``."""
        return self._commonality(as_mask(subset, self.num_classes, self.device))

    @abstractmethod
    def contour(self) -> Tensor:
        """The plausibility of each class, ``(..., C)``."""

    @abstractmethod
    def intervals(self) -> tuple[Tensor, Tensor]:
        """The belief and the plausibility of each class, both ``(..., C)``."""

    def pignistic(self) -> Tensor:
        """Probabilities ``(..., C)``, from sharing each set's mass equally among its classes."""
        return self.log_pignistic().exp()

    @abstractmethod
    def log_pignistic(self) -> Tensor:
        """The logarithm of :meth:`pignistic`, ``(..., C)``."""

    @abstractmethod
    def argmax(self) -> Tensor:
        """The class of largest pignistic probability, ``(...)``; of tied classes, the first."""

    def conflict(self) -> Tensor:
        """K, all the mass that Dempster's rule has taken off the empty set so far, ``(...)``.

        Where sources contradict each other completely it is 1, and the rule, which is undefined
        there, gives total ignorance.
        """
        return one_minus_exp(self._log_agreement())

    def weight_of_conflict(self) -> Tensor:
        """``-log(1 - K)``, ``(...)``, which still tells cases apart when K rounds to 1."""
        return 0 - self._log_agreement()

    def temper(self, w: float | Tensor, *, validate_args: bool | None = None) -> Self:
        """Raise the commonalities to the power ``w``, as if the evidence were seen ``w`` times.

        A fractional power of a :class:`DenseMass` can imply negative masses, which are set to 0.

        Args:
            w: At least 0; a tensor broadcasts against the batch. 0 gives total ignorance.
        """
        if isinstance(w, Tensor):
            w = w.to(self.device, self.dtype)
            check_weights("w", w, validate_args)
            return self._temper(w[..., None])
        if not 0 <= w < math.inf:
            raise ValueError(f"w must be finite and at least 0, but is {w}.")
        return self if w == 1 else self._temper(w)

    def discount(self, reliability: float | Tensor, *, validate_args: bool | None = None) -> "Mass":
        """Shafer's discounting: keep this share of every mass and give the rest to X.

        A :class:`ProductMass` becomes a :class:`DenseMass`; the other types stay as they are.

        Args:
            reliability: From 0 to 1; a tensor broadcasts against the batch.
        """
        return self._discount(self._reliability(reliability, validate_args)[..., None])

    @abstractmethod
    def to_dense(self) -> "DenseMass":
        """The same mass function and conflict, as one number for each set."""

    def _reliability(self, reliability: float | Tensor, validate_args: bool | None) -> Tensor:
        if not isinstance(reliability, Tensor):
            reliability = torch.tensor(reliability, dtype=self.dtype)
        check_range("reliability", reliability, 0, 1, "from 0 to 1", validate_args)
        return reliability.to(self.device, self.dtype)

    def _silenced(self, absent: Tensor) -> Self:
        """Total ignorance and no conflict where ``absent``, ``(..., 1)``, is True."""
        return self._map(lambda field: field.masked_fill(absent, 0))

    def __repr__(self) -> str:
        head = f"{type(self).__name__}(classes={self.num_classes}"
        if self.batch_shape or not (self.device.type == "cuda" or free_to_read(self._fields[0])):
            return f"{head}, batch_shape={tuple(self.batch_shape)})"
        single = self.detach()
        return f"{head}, {single._describe()}, conflict={round(float(single.conflict()), 6):.4g})"

    @abstractmethod
    def _describe(self) -> str:
        """The largest values of a single mass function."""

    @abstractmethod
    def _mass(self, mask: Tensor) -> Tensor: ...

    @abstractmethod
    def _belief(self, mask: Tensor) -> Tensor: ...

    @abstractmethod
    def _plausibility(self, mask: Tensor) -> Tensor: ...

    @abstractmethod
    def _commonality(self, mask: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_agreement(self) -> Tensor:
        """``log(1 - K)``, ``(...)``."""

    @abstractmethod
    def _log_commonalities(self) -> Tensor:
        """``(..., 2^C)`` in float64, before normalisation, so the empty set's is 0."""

    @abstractmethod
    def _temper(self, w: float | Tensor) -> Self:
        """A tensor ``w`` is ``(..., 1)``."""

    @abstractmethod
    def _discount(self, reliability: Tensor) -> "Mass":
        """``reliability`` is ``(..., 1)``."""

    @abstractmethod
    def _dempster(self) -> Self:
        """Dempster's rule over the last batch dimension."""

    @abstractmethod
    def _cautious(self) -> Self:
        """Denoeux's cautious rule over the last batch dimension."""


def batch_dim(dim: int, ndim: int) -> int:
    """``dim`` among ``ndim`` batch dimensions, counted from the front."""
    if not -ndim <= dim < ndim:
        raise ValueError(
            f"dim={dim} is out of range for {ndim} batch dimensions. The classes are not one."
        )
    return dim % ndim


def check_compatible(masses: Sequence[Mass]) -> None:
    """Refuse anything but one or more mass functions over the same number of classes."""
    if not masses:
        raise ValueError("There are no mass functions. Give at least one.")
    for mass in masses:
        if not isinstance(mass, Mass):
            raise ValueError(
                f"Expected mass functions, not {type(mass).__name__}. Wrap the values in "
                "ProductMass, SingletonMass or DenseMass."
            )
    counts = sorted({mass.num_classes for mass in masses})
    if len(counts) > 1:
        raise ValueError(f"The mass functions must share their classes, but have {counts} of them.")


def broadcast_batches(masses: Sequence[Mass]) -> torch.Size:
    """The batch shape that all of ``masses`` broadcast to."""
    try:
        return torch.broadcast_tensors(*(mass._fields[0][..., 0] for mass in masses))[0].shape
    except RuntimeError:
        shapes = sorted({tuple(mass.batch_shape) for mass in masses})
        raise ValueError(f"The batch shapes {shapes} do not broadcast together.") from None


def _alike(masses: Sequence[Mass]) -> Sequence[Mass]:
    masses = list(masses)
    check_compatible(masses)
    if len({type(mass) for mass in masses}) > 1:
        return [mass.to_dense() for mass in masses]
    return masses
