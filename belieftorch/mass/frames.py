"""The names of the classes, and the ways to write down a set of classes."""

import operator
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

#: Class indices, class names, or a boolean mask ``(..., C)``.
Subset = Iterable[Hashable] | Tensor
#: The name of each class, in order.
Names = Iterable[Hashable]
#: Distinct class names, once they are checked.
Frame = tuple[Hashable, ...]

_SHOWN = 8


def as_frame(names: Names | None, num_classes: int | None = None) -> Frame | None:
    """Check the ``frame=`` argument. A ``set`` has no order of its own, so it is sorted."""
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ValueError(f"A frame is a list of class names, such as ['a', 'b'], not {names!r}.")
    listed = [_plain(name) for name in _plain(names)]
    if isinstance(names, (set, frozenset)):  # torch.compile 2.9 cannot trace a union here
        listed.sort(key=None if len(set(map(type, listed))) == 1 else repr)
    try:
        repeated = [name for name, count in Counter(listed).items() if count > 1]
    except TypeError:
        raise ValueError("Class names must be hashable, as strings and tuples are.") from None
    if repeated:
        raise ValueError(f"Class names must differ, but the frame repeats {show(repeated)}.")
    if num_classes is not None and len(listed) != num_classes:
        raise ValueError(
            f"The frame {show(listed)} has {len(listed)} names for {num_classes} classes."
        )
    return tuple(listed)


def names_of(values: Any, frame: Names | None, dim: int) -> Names | None:
    """``frame``, or else the columns of a data frame, unless those are only their positions."""
    if frame is not None or not hasattr(values, "columns") or dim not in (-1, 1):
        return frame
    names = list(values.columns)
    return None if names == list(range(len(names))) else names


def shared_frame(frames: Iterable[Frame | None]) -> Frame | None:
    """The one frame among ``frames``. A mass function without names takes those of the others."""
    named = [frame for frame in frames if frame is not None]
    for first, second in pairwise(named):
        if first is second or first == second:
            continue
        if odd := [name for name in (*first, *second) if (name in first) != (name in second)]:
            advice = f"Only one has {show(odd)}. Use refine or coarsen to bring them to one frame."
        else:
            advice = "The names are in another order. Build both with the same list."
        raise ValueError(
            f"The mass functions have different frames: {show(first)} and {show(second)}. {advice}"
        )
    return named[0] if named else None


def show(names: Sequence[Hashable]) -> str:
    """A list of names for a message, cut short if it is long."""
    more = [f"and {len(names) - _SHOWN} more"] * (len(names) > _SHOWN)
    return f"[{', '.join([*map(repr, names[:_SHOWN]), *more])}]"


def class_indices(subsets: Iterable[Any], num_classes: int, frame: Frame | None) -> list[list[int]]:
    """The indices of the members of each subset, given as names or as indices."""
    places = {name: i for i, name in enumerate(frame or ())}
    # Where numbers are names, reading one that is unknown as an index would hide a mistake.
    takes_indices = not any(isinstance(name, (int, float)) for name in places)
    found = []
    for subset in subsets:
        members = _members(subset, places)
        named = [places.get(member, -1) for member in members]
        indices = _as_indices(members) if takes_indices else None
        if -1 not in named:
            found.append(named)
        elif indices is not None and all(0 <= index < num_classes for index in indices):
            found.append(indices)
        else:
            raise _unknown_class(subset, members, num_classes, frame)
    return found


def as_mask(subset: Subset, num_classes: int, device: torch.device, frame: Frame | None) -> Tensor:
    """``subset`` as a boolean mask ``(..., C)``."""
    is_array = hasattr(subset, "__array__")
    given: Any = subset
    if not (isinstance(subset, Tensor) and subset.dtype == torch.bool):
        given = _plain(subset)
        if isinstance(given, (list, tuple)) and _holds_booleans(given):
            given = torch.tensor(given)
    if isinstance(given, Tensor):
        if given.shape[-1:] != (num_classes,):
            raise ValueError(
                f"A mask over {num_classes} classes must be (..., {num_classes}), but it is "
                f"{tuple(given.shape)}."
            )
        return given.to(device)
    if isinstance(given, (list, tuple)):
        _check_is_no_mask([_plain(member) for member in given], num_classes, is_array)
    (members,) = class_indices([given], num_classes, frame)
    indices = torch.tensor(members, dtype=torch.long, device=device)
    return torch.zeros(num_classes, dtype=torch.bool, device=device).index_fill(0, indices, True)


def _plain(value: Any) -> Any:
    """Python's own lists and numbers in place of those of NumPy, pandas or PyTorch."""
    return value.tolist() if hasattr(value, "tolist") else value


def _holds_booleans(values: Sequence[Any]) -> bool:
    return len(values) > 0 and all(
        _holds_booleans(value) if isinstance(value, list) else isinstance(_plain(value), bool)
        for value in values
    )


def _check_is_no_mask(members: list[Any], num_classes: int, is_array: bool) -> None:
    """Zeros and ones, one for each class, are more likely a mask than a list of indices."""
    if len(members) != num_classes or not all(member in (0, 1) for member in members):
        return
    if len(set(members)) < num_classes or (is_array and num_classes == 2):
        raise ValueError(
            f"{show(members)} is ambiguous: it could be a mask over the {num_classes} classes, or "
            "class indices. For a mask pass booleans, as in subset.bool(). For indices give a "
            "list with each class once."
        )


def _members(subset: Any, places: dict[Hashable, int]) -> list[Any]:
    try:
        if places and (isinstance(subset, str) or (isinstance(subset, tuple) and subset in places)):
            return [subset]
        members = [_plain(member) for member in _plain(subset)]
        hash(tuple(members))
    except TypeError:
        raise _not_a_set(subset) from None
    return members


def _as_indices(members: list[Any]) -> list[int] | None:
    if any(isinstance(member, bool) or not hasattr(member, "__index__") for member in members):
        return None
    return [operator.index(member) for member in members]


def _not_a_set(subset: Any) -> ValueError:
    return ValueError(
        "A set of classes is a list of indices such as [0, 2], a boolean tensor, or a set of names "
        f"if the mass function has a frame (see with_frame). This is none of them: {subset!r:.200}."
    )


def _unknown_class(
    subset: Any, members: list[Any], num_classes: int, frame: Frame | None
) -> ValueError:
    if frame is not None:
        unknown = next(member for member in members if member not in frame)
        return ValueError(f"There is no class {unknown!r} in the frame {show(frame)}.")
    for index in _as_indices(members) or ():
        if not 0 <= index < num_classes:
            return ValueError(f"There is no class {index}: the classes are 0 to {num_classes - 1}.")
    return _not_a_set(subset)
