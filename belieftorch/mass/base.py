"""The interface that every type of mass function shares."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from belieftorch.mass import display, queries, subsets
from belieftorch.mass.checks import TooLargeError, as_tensor, check_range, check_weights
from belieftorch.mass.frames import Frame, Names, Subset, as_frame, as_mask, shared_frame, show
from belieftorch.mass.logspace import one_minus_exp, safe_log
from belieftorch.mass.queries import Query
from belieftorch.mass.ties import first_largest
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import has_values

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 3


class Mass(ABC):
    """A batch of mass functions over C classes. X stands for the set of all the classes.

    A set of classes is given as indices, as names if the mass function has a `frame`, or as a
    boolean mask ``(..., C)`` that broadcasts against the batch. Indexing, ``len``, iteration,
    ``torch.stack`` and ``torch.cat`` act on the batch dimensions.

    Constructors share three options:

    - ``frame``: the names of the classes. By default, those of a data frame's columns.
    - ``dim``: the dimension that runs over the classes, by default the last. Methods that return a
      value for each class take it too, so ``(B, C, H, W)`` goes in and comes out with ``dim=1``.
    - ``validate_args``: by default, values are checked on every device, except while a graph is
      traced. A check makes the host wait for a GPU; ``False`` skips it.

    Example:
        >>> from belieftorch import SingletonMass
        >>> m = SingletonMass([0.5, 0.25, 0], frame=["cat", "dog", "fox"])
        >>> m.belief({"cat", "dog"}), m.plausibility({"fox"})
        (tensor(0.7500), tensor(0.2500))
    """

    # The tensors, each (*batch, k). They describe the normalised mass function and also the
    # conflict that normalising removed, so that conflict adds up over later combinations.
    _fields: tuple[Tensor, ...]
    # "product", "singleton", "dense", "sparse" or "mixture".
    _form: ClassVar[str]
    # Only the public methods look at these two. The private hooks work on normalised masses.
    _frame: Frame | None = None
    _normalized: bool = True

    @classmethod
    def _of(cls, *fields: Tensor) -> Self:
        mass = object.__new__(cls)
        mass._fields = fields
        return mass

    def _with(self, *fields: Tensor) -> Self:
        """A copy that holds other tensors."""
        mass = self._of(*fields)
        mass._frame, mass._normalized = self._frame, self._normalized
        return mass

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function that rearranges the batch to each tensor."""
        return self._with(*[function(field) for field in self._fields])

    def _labelled(self, frame: Frame | None, normalized: bool = True) -> Self:
        if frame is None and self._frame is None and normalized == self._normalized:
            return self
        mass = self._with(*self._fields)
        mass._frame, mass._normalized = frame, normalized
        return mass

    def _labelled_like(self, other: "Mass") -> Self:
        return self._labelled(other._frame, other._normalized)

    def _cast_like(self, other: "Mass") -> Self:
        # In two steps, because float64 must not reach a device that lacks it.
        return self._with(*[field.to(other.dtype).to(other.device) for field in self._fields])

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, written ``...`` in the shapes below."""
        return self._fields[0].shape[:-1]

    @property
    def num_classes(self) -> int:
        """The number of classes, C."""
        return self._fields[0].shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        """float32 or float64. Half-precision input is converted to float32."""
        return self._fields[0].dtype

    @property
    def device(self) -> torch.device:
        """The device that holds the tensors."""
        return self._fields[0].device

    @property
    def frame(self) -> tuple[Hashable, ...] | None:
        """The names of the classes, or None if they have only their indices ``0..C-1``."""
        return self._frame

    def with_frame(self, frame: Names | None) -> Self:
        """The same mass function with C distinct names for its classes. None removes the names.

        If the names are numbers, the numbers in a query are names, and never indices.
        """
        return self._labelled(as_frame(frame, self.num_classes), self._normalized)

    def mask(self, subset: Subset) -> Tensor:
        """The boolean mask ``(..., C)`` of a set of classes, which any query takes."""
        return as_mask(subset, self.num_classes, self.device, self._frame)

    @property
    def is_normalized(self) -> bool:
        """False if the conflict counts as mass on the empty set: see `unnormalized`."""
        return self._normalized

    def unnormalized(self) -> Self:
        """Put the conflict K on the empty set, and scale the other masses by ``1 - K``.

        This is the open world of Smets' transferable belief model. ``mass([])`` is then K, and
        beliefs, plausibilities and commonalities shrink with the masses. Pignistic probabilities
        still sum to 1.
        """
        return self._labelled(self._frame, normalized=False)

    def normalized(self) -> Self:
        """The inverse of `unnormalized`."""
        return self._labelled(self._frame)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move or cast, with the arguments of ``Tensor.to``."""
        moved = [field.to(*args, **kwargs) for field in self._fields]
        return self._with(*[field.to(working_dtype(field)) for field in moved])

    def detach(self) -> Self:
        """The same values, outside the autograd graph."""
        return self._with(*[field.detach() for field in self._fields])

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
        """Join along a new batch dimension. Batches broadcast, and types may be mixed."""
        masses, frame = _in_one_form(masses)
        shape = broadcast_batches(masses)
        dim = batch_dim(dim, len(shape) + 1)
        rows = [mass._map(lambda f: f.expand(*shape, -1).unsqueeze(dim)) for mass in masses]
        return rows[0]._concatenate(rows, dim)._labelled(frame, masses[0]._normalized)

    @staticmethod
    def cat(masses: Sequence["Mass"], dim: int = 0) -> "Mass":
        """Join along an existing batch dimension. Types may be mixed."""
        masses, frame = _in_one_form(masses)
        dim = batch_dim(dim, len(masses[0].batch_shape))
        return masses[0]._concatenate(masses, dim)._labelled(frame, masses[0]._normalized)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Make ``torch.stack`` and ``torch.cat`` call `stack` and `cat`."""
        if function is torch.stack:
            return Mass.stack(*args, **kwargs or {})
        if function in (torch.cat, torch.concat, torch.concatenate):
            return Mass.cat(*args, **kwargs or {})
        return NotImplemented

    def mass(self, subset: Subset) -> Tensor:
        """The mass of exactly this set, ``(...)``."""
        return self._ask(queries.MASS, subset)

    def belief(self, subset: Subset) -> Tensor:
        """The total mass of the non-empty sets inside this one, ``(...)``."""
        return self._ask(queries.BELIEF, subset)

    def plausibility(self, subset: Subset) -> Tensor:
        """The total mass of the sets that share a class with this one, ``(...)``."""
        return self._ask(queries.PLAUSIBILITY, subset)

    def log_plausibility(self, subset: Subset) -> Tensor:
        """The logarithm of `plausibility`, ``(...)``.

        For a `ProductMass`, `SingletonMass` or `MixtureMass` it stays finite, and keeps its
        gradient, where the plausibility itself underflows.
        """
        logs = self._log_plausibility(self.mask(subset))
        return logs if self._normalized else logs + self._log_agreement()

    def commonality(self, subset: Subset) -> Tensor:
        """The total mass of the sets that contain this one, ``(...)``."""
        return self._ask(queries.COMMONALITY, subset)

    def contour(self, *, dim: int = -1) -> Tensor:
        """The plausibility of each class, ``(..., C)``."""
        return _classes_at(dim, self._scaled(self._contour()))

    def log_contour(self, *, dim: int = -1) -> Tensor:
        """The logarithm of `contour`, ``(..., C)``, computed as `log_plausibility` is."""
        logs = self._log_contour().clamp_max(0)
        logs = logs if self._normalized else logs + self._log_agreement()[..., None]
        return _classes_at(dim, logs)

    def intervals(self, *, dim: int = -1) -> tuple[Tensor, Tensor]:
        """The belief and the plausibility of each class, both ``(..., C)``."""
        belief, plausibility = self._intervals()
        return _classes_at(dim, self._scaled(belief)), _classes_at(dim, self._scaled(plausibility))

    def pignistic(self, *, dim: int = -1) -> Tensor:
        """Probabilities ``(..., C)``, from sharing each set's mass equally among its classes."""
        return _classes_at(dim, self._pignistic())

    def log_pignistic(self, *, dim: int = -1) -> Tensor:
        """The logarithm of `pignistic`, ``(..., C)``."""
        return _classes_at(dim, self._log_pignistic())

    def argmax(self) -> Tensor:
        """The index of the most probable class, ``(...)``. Of tied classes, the first wins."""
        return first_largest(self._pignistic())

    def conflict(self) -> Tensor:
        """K, the mass that combination has put on the empty set so far, ``(...)``.

        K is 1 where the sources contradict each other completely. Dempster's rule is undefined
        there, and the other queries answer as for total ignorance.
        """
        return one_minus_exp(self._log_agreement())

    def weight_of_conflict(self) -> Tensor:
        """``-log(1 - K)``, ``(...)``, which still tells cases apart when K rounds to 1."""
        return 0 - self._log_agreement()

    def condition(self, subset: Subset) -> "Mass":
        """Dempster's conditioning: learn that the class is in ``subset``.

        Each set's mass moves to its intersection with ``subset``. The mass of the sets that miss
        it adds to the conflict. A `SingletonMass` becomes a `MixtureMass`; other types are kept.
        """
        return self._condition(self.mask(subset))._labelled_like(self)

    def temper(
        self, w: float | Tensor, *, approximate: bool = False, validate_args: bool | None = None
    ) -> Self:
        """Raise the commonalities to the power ``w``, as if the evidence were seen ``w`` times.

        For a `DenseMass`, a fractional power can imply negative masses, which are set to 0.

        Args:
            w: At least 0; a tensor broadcasts against the batch. 0 gives total ignorance.
            approximate: Matters only for a `SparseMass` or `MixtureMass`, whose exact result is a
                `DenseMass` and so needs at most 20 classes. With True the result is a
                `MixtureMass`, at any class count. The ratios between the classes' plausibilities
                are then still exact, but the masses of the sets are not.
        """
        if isinstance(w, Tensor):
            w = w.to(self.dtype).to(self.device)
            check_weights("w", w, validate_args)
            w = w[..., None]
        elif not 0 <= w < math.inf:
            raise ValueError(f"w must be finite and at least 0, but is {w}.")
        elif w == 1:
            return self
        tempered: Any = self._temper_contour(w) if approximate else self._temper(w)
        return tempered._labelled_like(self)

    def discount(self, reliability: float | Tensor, *, validate_args: bool | None = None) -> "Mass":
        """Shafer's discounting: multiply every mass by ``reliability``, and give the rest to X.

        A `ProductMass` becomes a `DenseMass` if it has at most 10 classes, and a `MixtureMass` if
        it has more. Other types are kept.

        Args:
            reliability: From 0 to 1; a tensor broadcasts against the batch.
        """
        r, log_agreement = self._reliability(reliability, validate_args), self._log_agreement()
        if not self._normalized:  # the empty set is discounted too
            kept = r * log_agreement.exp()
            agreement = kept + (1 - r)
            r, log_agreement = kept / agreement.masked_fill(agreement == 0, 1), safe_log(agreement)
        return self._discount(r[..., None], log_agreement)._labelled_like(self)

    @abstractmethod
    def to_dense(self) -> "Mass":
        """The same mass function as a `DenseMass`, which takes at most 20 classes."""

    @property
    def masses(self) -> Tensor:
        """The masses of all the sets, ``(..., 2^C)``, where bit i of a position is class i."""
        return self.to_dense().masses

    def to_dict(self) -> Any:
        """The focal sets and their masses, largest first, as ``{frozenset(classes): float}``.

        A batch gives nested lists of such dictionaries, as ``Tensor.tolist`` does. A `ProductMass`
        has up to 2^C focal sets, so past 20 classes it needs `keep_largest` first.
        """
        sets, masses = self.detach()._focal()
        conflict = None if self._normalized else self.conflict().detach()
        return display.as_dicts(sets, self._scaled(masses).detach(), conflict, self._names())

    def to_dataframe(self) -> "pd.DataFrame":
        """`to_dict` as the columns ``set`` and ``mass``, indexed by the position in the batch."""
        return display.as_dataframe(self.to_dict(), self.batch_shape)

    def to_string(self, *, max_rows: int = 12) -> str:
        """A table of the largest focal sets, with their mass, belief and plausibility.

        ``print`` shows it for a mass function that has a frame. Where there are too many focal
        sets to list, the table has the most probable classes. A batch shows its first members.
        """
        if not self.batch_shape:
            return display.table(self.detach().to("cpu"), self._lists_sets(), max_rows)
        count = self.batch_shape.numel()
        rows = self._map(lambda field: field.flatten(0, -2)[:_ROWS_SHOWN])
        tables = [row.to_string(max_rows=max_rows) for row in rows]
        more = [f"and {count - _ROWS_SHOWN} more in the batch"] * (count > _ROWS_SHOWN)
        return "\n\n".join([repr(self), *tables, *more])

    def __str__(self) -> str:
        return self.to_string() if self.frame and has_values(self._fields[0]) else repr(self)

    def __repr__(self) -> str:
        parts = [f"frame={show(self.frame)}" if self.frame else f"classes={self.num_classes}"]
        if self.batch_shape or not has_values(self._fields[0]):
            parts.append(f"batch_shape={tuple(self.batch_shape)}")
        else:
            single = self.detach()
            parts += [single._describe(), f"conflict={round(float(single.conflict()), 6):.4g}"]
        parts += ["unnormalized"] * (not self._normalized)
        return f"{type(self).__name__}({', '.join(parts)})"

    def _names(self) -> Sequence[Hashable]:
        return self.frame or range(self.num_classes)

    def _scaled(self, values: Tensor) -> Tensor:
        """``values`` ``(..., k)``, times ``1 - K`` if this mass function is unnormalised."""
        return values if self._normalized else values * self._log_agreement().exp()[..., None]

    def _ask(self, query: Query, subset: Subset) -> Tensor:
        mask = self.mask(subset)
        answer = self._answer(query, mask)
        if self._normalized:
            return answer
        answer = answer * self._log_agreement().exp()
        return answer + self.conflict() * ~mask.any(-1) if query.counts_empty_set else answer

    def _reliability(self, reliability: float | Tensor, validate_args: bool | None) -> Tensor:
        if isinstance(reliability, (int, float)):
            reliability = torch.tensor(reliability, dtype=self.dtype)
        reliability = as_tensor(reliability)
        check_range("reliability", reliability, 0, 1, "from 0 to 1", validate_args)
        return reliability.to(self.dtype).to(self.device)

    # Every type implements the abstract hooks. The others have a default, by way of another hook
    # or of the dense form, which a type replaces where it has a closed form.

    @abstractmethod
    def _answer(self, query: Query, mask: Tensor) -> Tensor: ...

    @abstractmethod
    def _intervals(self) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _condition(self, mask: Tensor) -> "Mass": ...

    @abstractmethod
    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> "Mass":
        """``reliability`` is ``(..., 1)``. The result takes ``log_agreement`` as its own."""

    def _contour(self) -> Tensor:
        return self._intervals()[1]

    def _log_contour(self) -> Tensor:
        return safe_log(self._contour())

    def _log_plausibility(self, mask: Tensor) -> Tensor:
        return safe_log(self._answer(queries.PLAUSIBILITY, mask))

    def _pignistic(self) -> Tensor:
        """A type replaces either this or `_log_pignistic`."""
        return self._log_pignistic().exp()

    def _log_pignistic(self) -> Tensor:
        return safe_log(self._pignistic())

    def _log_agreement(self) -> Tensor:
        """``log(1 - K)``, ``(...)``. By default it is the last field."""
        return self._fields[-1][..., 0]

    def _with_agreement(self, log_agreement: Tensor) -> Self:
        """The same normalised masses with another conflict. A `ProductMass` has no such form."""
        return self._with(*self._fields[:-1], log_agreement.expand(self.batch_shape)[..., None])

    def _temper(self, w: float | Tensor) -> "Mass":
        """A tensor ``w`` is ``(..., 1)``."""
        if self.num_classes > subsets.MAX_CLASSES:
            raise TooLargeError(
                f"Tempering a {type(self).__name__} exactly is limited to {subsets.MAX_CLASSES} "
                f"classes, but there are {self.num_classes}. Pass approximate=True, or temper the "
                "sources before you discount and combine them."
            )
        return self.to_dense()._temper(w)

    def _temper_contour(self, w: float | Tensor) -> "Mass":
        """`temper` with ``approximate=True``."""
        return self._temper(w)

    def _log_commonalities(self, *, precise: bool) -> Tensor:
        """``(..., 2^C)``, before normalisation, in the precision of `subsets.for_inversion`."""
        return self.to_dense()._log_commonalities(precise=precise)

    def _focal(self) -> tuple[Tensor, Tensor]:
        """The focal sets as `bitsets` packs them, and their masses ``(..., F)``.

        A set may be listed twice, or with no mass.
        """
        return self.to_dense()._focal()

    def _lists_sets(self) -> bool:
        """Whether `_focal` is cheap enough for printing."""
        return True

    def _to_mixture(self) -> "Mass":
        raise NotImplementedError(f"A {type(self).__name__} has no compact form.")

    def _silenced(self, absent: Tensor) -> Self:
        """Total ignorance and no conflict where ``absent``, ``(..., 1)``, is True."""
        return self._with(*[field.masked_fill(absent, 0) for field in self._fields])

    def _concatenate(self, masses: Sequence[Any], dim: int) -> Self:
        """`cat` for mass functions that all have this one's form."""
        columns = zip(*(mass._fields for mass in masses), strict=True)
        return self._of(*[torch.cat(column, dim) for column in columns])

    def _describe(self) -> str:
        """The largest values of a single mass function, on one line."""
        return display.summary(*self._focal(), self._names())


def _classes_at(dim: int, values: Tensor) -> Tensor:
    return values if dim == -1 else values.movedim(-1, dim)


def batch_dim(dim: int, ndim: int) -> int:
    """``dim`` among ``ndim`` batch dimensions, counted from the front."""
    if not -ndim <= dim < ndim:
        raise ValueError(
            f"dim={dim} is out of range for {ndim} batch dimensions. The classes are not one."
        )
    return dim % ndim


def check_compatible(masses: Sequence[Mass]) -> Frame | None:
    """Refuse anything but one or more mass functions over the same classes. Return their frame."""
    if not masses:
        raise ValueError("There are no mass functions. Give at least one.")
    for mass in masses:
        if not isinstance(mass, Mass):
            raise ValueError(
                f"Expected mass functions, not {type(mass).__name__}. Wrap the values in "
                "ProductMass, SingletonMass, SparseMass or DenseMass."
            )
    frame = shared_frame([mass._frame for mass in masses])
    counts = sorted({mass.num_classes for mass in masses})
    if len(counts) > 1:
        raise ValueError(f"The mass functions must share their classes, but have {counts} of them.")
    return frame


def carried_agreement(masses: Sequence[Mass]) -> Tensor:
    """``log(1 - K)`` for the conflict that the sources of a combination bring with them."""
    return functools.reduce(torch.add, [mass._log_agreement() for mass in masses])


def stack_sources(masses: Sequence[Mass]) -> Any:
    """Join along a new last batch dimension, with each source in one run of memory."""
    return Mass.stack(masses)._map(lambda field: field.movedim(0, -2))


def broadcast_batches(masses: Sequence[Mass]) -> torch.Size:
    """The batch shape that all of ``masses`` broadcast to."""
    try:
        return torch.broadcast_tensors(*(mass._fields[0][..., 0] for mass in masses))[0].shape
    except RuntimeError:
        shapes = sorted({tuple(mass.batch_shape) for mass in masses})
        raise ValueError(f"The batch shapes {shapes} do not broadcast together.") from None


def _in_one_form(masses: Sequence[Mass]) -> tuple[Sequence[Mass], Frame | None]:
    """Convert mass functions to one type that holds them all exactly. Also return their frame."""
    masses = list(masses)
    frame = check_compatible(masses)
    if len({mass._normalized for mass in masses}) > 1:
        raise ValueError(
            "A batch cannot mix normalised and unnormalised mass functions. Call normalized() or "
            "unnormalized() on all of them."
        )
    forms = {mass._form for mass in masses}
    if len(forms) == 1:
        return masses, frame
    if "dense" in forms or masses[0].num_classes <= subsets.FEW_CLASSES:
        return [mass.to_dense() for mass in masses], frame
    return [mass._to_mixture()._labelled_like(mass) for mass in masses], frame
