"""Functions on all 2^C sets of classes, stored so that bit i of a position is class i."""

from collections.abc import Sequence

import torch
from torch import Tensor

from belieftorch.mass.checks import TooLargeError, check_batch
from belieftorch.runtime.precision import widest_dtype

MAX_CLASSES = 20
# Up to this many classes, a dense table is the cheapest way to hold a general mass function.
FEW_CLASSES = 10
MAX_ELEMENTS = 2**29


def check_size(
    batch_shape: Sequence[int],
    num_classes: int,
    *,
    what: str = "A dense mass function",
    max_classes: int = MAX_CLASSES,
    base: int = 2,
) -> None:
    """Refuse a batch of ``base ** C`` numbers each that would be too large, before making it."""
    if num_classes > max_classes:
        raise TooLargeError(
            f"{what} covers all 2^C sets and is limited to {max_classes} classes, but there are "
            f"{num_classes}. With more classes, use the rule 'dempster' or 'yager', which take any "
            "type, or list the focal sets in a SparseMass: keep_largest(mass, k) makes one."
        )
    check_batch(what, batch_shape, base**num_classes, MAX_ELEMENTS)


def for_inversion(values: Tensor, num_classes: int, *, precise: bool = False) -> Tensor:
    """``values`` in the precision that `moebius` needs, since it amplifies rounding by up to 2^C.

    That is float64, which a device without it borrows from the CPU. The exception is a GPU with
    few classes, where float32 is accurate enough unless ``precise`` is set.
    """
    if not (precise or values.is_cpu or num_classes > FEW_CLASSES):
        return values
    return (values if widest_dtype(values.device) == torch.float64 else values.cpu()).double()


def join(*parts: Tensor) -> Tensor:
    """``torch.cat(parts, -1)`` with the sets outermost in memory.

    A CPU is fast only when the innermost axis is long, and there may be as few as two sets.
    """
    return torch.cat([part.movedim(-1, 0) for part in parts]).movedim(0, -1)


def with_empty_set(nonempty: Tensor) -> Tensor:
    """``(..., 2^C - 1)`` to ``(..., 2^C)``, with 0 for the empty set."""
    return join(nonempty.new_zeros(*nonempty.shape[:-1], 1), nonempty)


def zeta(values: Tensor, *, supersets: bool) -> Tensor:
    """For each set, the sum over its subsets or supersets: ``(..., 2^C)``, in O(C 2^C)."""
    return _butterfly(values, supersets, 1)


def moebius(values: Tensor, *, supersets: bool) -> Tensor:
    """The inverse of `zeta`."""
    return _butterfly(values, supersets, -1)


def _butterfly(values: Tensor, supersets: bool, sign: int) -> Tensor:
    # With the sets outermost, even the lowest bit adds long runs of memory.
    result = values.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
    size, target = len(result), 0 if supersets else 1
    for bit in range(size.bit_length() - 1):
        pairs = result.unflatten(0, (size >> bit + 1, 2, 1 << bit))
        pairs.select(1, target).add_(pairs.select(1, 1 - target), alpha=sign)
    return result.movedim(0, -1)


def sum_members(inside: Tensor) -> Tensor:
    """For each set, the sum of its classes' values: ``(..., C)`` to ``(..., 2^C)``."""
    sums = torch.zeros_like(inside[..., :1])
    for value in inside.split(1, -1):
        sums = join(sums, sums + value)
    return sums


def singleton_positions(num_classes: int, device: torch.device) -> Tensor:
    """``(C,)``: where each class's own set is."""
    return 2 ** torch.arange(num_classes, device=device)


def position(mask: Tensor) -> Tensor:
    """Where each set is: ``(..., C)`` to ``(..., 1)``."""
    return (mask * singleton_positions(mask.shape[-1], mask.device)).sum(-1, keepdim=True)


def cardinalities(num_classes: int, like: Tensor) -> Tensor:
    """``(2^C,)``: the number of classes in each set."""
    return sum_members(like.new_ones(num_classes))
