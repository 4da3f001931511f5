"""The checks on arguments that the mass types share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.mass.frames import Frame, Names, as_frame, class_indices
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import has_values

SUM_TOLERANCE = 1e-3


class TooLargeError(ValueError):
    """The result would be past a stated size limit."""


def check_batch(what: str, batch_shape: Sequence[int], per_row: int, limit: int) -> None:
    """Refuse a batch that would hold more than ``limit`` numbers, before making it."""
    if math.prod(batch_shape) * per_row > limit:
        raise TooLargeError(
            f"{what} needs {per_row:,} numbers for each row, and a batch of {tuple(batch_shape)} "
            f"is past the limit of {limit:,} in all. Work on a slice of the batch at a time."
        )


def as_tensor(values: Any) -> Tensor:
    """``torch.as_tensor``, which also takes big-endian, reversed and read-only NumPy arrays."""
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "__array__"):
        values = np.asarray(values)
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(values)


def as_values(name: str, values: Tensor, dim: int = -1) -> Tensor:
    """``values`` as float32 or float64, with the dimension ``dim`` moved to the end."""
    values = as_tensor(values)
    if dim != -1:
        if not -values.ndim <= dim < values.ndim:
            raise ValueError(f"dim={dim} is out of range for {name} {tuple(values.shape)}.")
        values = values.movedim(dim, -1)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            f"{name} needs a last dimension with at least one entry, but its shape is "
            f"{tuple(values.shape)}."
        )
    return values.to(working_dtype(values))


def sum_tolerance(*given: Any) -> float:
    """How far from 1 a sum of masses may be. Half precision rounds each mass more coarsely."""
    dtypes = [as_tensor(values).dtype for values in given]
    rounding = [2 * torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
    return max([SUM_TOLERANCE, *rounding])


def should_validate(values: Tensor, validate_args: bool | None) -> bool:
    """By default, values are checked on every device, unless a graph is being traced."""
    return has_values(values) if validate_args is None else validate_args


def check_range(
    name: str, values: Tensor, low: float, high: float, wanted: str, validate_args: bool | None
) -> None:
    """Refuse NaN and values outside ``[low, high]``. ``wanted`` says that range in words."""
    if not should_validate(values, validate_args) or values.numel() == 0:
        return
    least, most = torch.stack([values.detach().amin(), values.detach().amax()]).tolist()
    if not (low <= least and most <= high):
        raise ValueError(f"{name} must be {wanted}, but holds {most if low <= least else least}.")


def check_weights(name: str, values: Tensor, validate_args: bool | None) -> None:
    """Refuse values that are negative or not finite."""
    largest = torch.finfo(values.dtype).max
    check_range(name, values, 0, largest, "finite and at least 0", validate_args)


def check_distribution(
    name: str, values: Tensor, tolerance: float, validate_args: bool | None
) -> None:
    """Refuse values that are negative, or whose sum over the last dimension is not 1."""
    if should_validate(values, validate_args):
        check_weights(name, values, True)
        check_range(f"The sum of {name}", values.sum(-1), 1 - tolerance, 1 + tolerance, "1", True)


def read_sets(
    masses: Mapping[Any, float | Tensor],
    num_classes: int | None,
    names: Names | None,
    dtype: torch.dtype | None,
    validate_args: bool | None,
) -> tuple[list[list[int]], Tensor, int, Frame | None]:
    """Check the arguments of ``from_sets``.

    Returns:
        The class indices of each of the F sets, their masses ``(..., F)``, C and the frame.
    """
    frame = as_frame(names, num_classes)
    if frame is not None:
        num_classes = len(frame)
    if num_classes is None:
        raise ValueError("Say what the classes are: pass their names as frame=, or num_classes=.")
    if not masses or num_classes < 1:
        raise ValueError("A mass function needs at least one class and one focal set.")
    members = class_indices(masses, num_classes, frame)
    given = [value for value in masses.values() if isinstance(value, Tensor)]
    device = given[0].device if given else None
    if dtype is None and any(value.dtype == torch.float64 for value in given):
        dtype = torch.float64
    columns = [torch.as_tensor(value, dtype=dtype, device=device) for value in masses.values()]
    values = as_values("masses", torch.stack(torch.broadcast_tensors(*columns)), 0)
    check_distribution("masses", values, sum_tolerance(columns[0], *given), validate_args)
    return members, values, num_classes, frame
