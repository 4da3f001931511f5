"""The checks on arguments that the mass types share."""

import operator
from collections.abc import Iterable

import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import free_to_read

#: Class indices, or a boolean mask ``(..., C)``.
Subset = Iterable[int] | Tensor


def as_values(name: str, values: Tensor) -> Tensor:
    """``values`` as float32 or float64, with a last dimension that is not empty."""
    if not isinstance(values, Tensor):
        values = torch.as_tensor(values)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            f"{name} needs a last dimension with at least one entry, but its shape is "
            f"{tuple(values.shape)}."
        )
    return values.to(working_dtype(values))


def should_validate(values: Tensor, validate_args: bool | None) -> bool:
    """By default, values are checked only where that makes no device wait."""
    return free_to_read(values) if validate_args is None else validate_args


def check_range(
    name: str, values: Tensor, low: float, high: float, wanted: str, validate_args: bool | None
) -> None:
    """Refuse NaN and values outside ``[low, high]``, which ``wanted`` puts in words."""
    if not should_validate(values, validate_args) or values.numel() == 0:
        return
    least, most = float(values.detach().amin()), float(values.detach().amax())
    if not (low <= least and most <= high):
        raise ValueError(f"{name} must be {wanted}, but holds {most if low <= least else least}.")


def check_weights(name: str, values: Tensor, validate_args: bool | None) -> None:
    """Refuse values that are negative or not finite."""
    largest = torch.finfo(values.dtype).max
    check_range(name, values, 0, largest, "finite and at least 0", validate_args)


def class_indices(subset: Iterable[int], num_classes: int) -> list[int]:
    """The members of ``subset``, if all are classes."""
    try:
        members = list(subset)
        if any(isinstance(member, bool) for member in members):
            raise TypeError
        indices = [operator.index(member) for member in members]
    except TypeError:
        raise ValueError(
            f"A set of classes is a list of indices such as [0, 2], or a boolean tensor, not "
            f"{subset!r}."
        ) from None
    for index in indices:
        if not 0 <= index < num_classes:
            raise ValueError(f"There is no class {index}: the classes are 0 to {num_classes - 1}.")
    return indices


def as_mask(subset: Subset, num_classes: int, device: torch.device) -> Tensor:
    """``subset`` as a boolean mask ``(..., C)``."""
    listed = isinstance(subset, list | tuple) and {type(member) for member in subset} == {bool}
    if listed or hasattr(subset, "__array__"):
        subset = torch.as_tensor(subset)
    if isinstance(subset, Tensor):
        if subset.dtype == torch.bool:
            if subset.shape[-1:] != (num_classes,):
                raise ValueError(
                    f"A mask over {num_classes} classes must be (..., {num_classes}), but it is "
                    f"{tuple(subset.shape)}."
                )
            return subset.to(device)
        subset = subset.tolist()
    indices = torch.tensor(class_indices(subset, num_classes), dtype=torch.long, device=device)
    return torch.zeros(num_classes, dtype=torch.bool, device=device).index_fill(0, indices, True)
