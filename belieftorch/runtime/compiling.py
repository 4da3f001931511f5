"""Running the few hot formulas through ``torch.compile``, when the user asks for it."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from belieftorch.runtime.tracing import has_values, known_compiler_options, vary_sizes

Formula = TypeVar("Formula", bound=Callable[..., Any])

_MOST_UNROLLED = 8
# By default, the compiler stores the intermediate values of a long formula in memory.
_INLINING = {
    "realize_reads_threshold": 64,
    "realize_opusers_threshold": 64,
    "realize_cpu_opcount_threshold": 1000,
    "realize_cpu_acc_reads_threshold": 64,
    "cpp.max_horizontal_fusion_size": 64,
    "assert_indirect_indexing": False,
}

_wanted: ContextVar[bool] = ContextVar("compiled", default=False)
# The formulas that failed to compile in this process. They are not tried again.
_failed: set[Callable[..., Any]] = set()


@contextmanager
def compiled(enabled: bool = True) -> Iterator[None]:
    """Run the library's hot formulas through ``torch.compile`` inside this block.

    The results agree with the eager ones to rounding. The first call of
    each formula compiles it, which can take half a minute. PyTorch caches the code on disk, so a
    later process needs only a few seconds, and another number of rows needs no new code.

    If compiling fails, as it does without a C++ compiler, there is one warning and the formulas
    run eagerly. They also do so where a gradient is needed. The setting belongs to the current
    thread, as ``torch.no_grad`` does.

    Args:
        enabled: False turns compiling off inside the block.

    Example:
        >>> from belieftorch import BEKNN
        >>> head = BEKNN().fit(torch.eye(3), torch.arange(3))
        >>> with compiled():  # doctest: +SKIP
        ...     head.predict(torch.eye(3))
        tensor([0, 1, 2])
    """
    token = _wanted.set(enabled)
    try:
        yield
    finally:
        _wanted.reset(token)


def wants_compiling() -> bool:
    """Whether this runs inside `compiled`, and outside any graph that is being captured."""
    return not torch.compiler.is_compiling() and _wanted.get()


def compilable(*varying: tuple[int, ...], inline: bool = False) -> Callable[[Formula], Formula]:
    """Mark a pure function of tensors as one that `compiled` compiles.

    The function takes positional arguments, without defaults. The first is a tensor. It must not
    read values, nor change its arguments.

    Args:
        varying: For each of the first arguments, the dimensions (from 0) whose size changes with
            the batch. One piece of code serves all their sizes. Every other size is
            built into the code.
        inline: Keep intermediate values out of memory, even if some are then computed twice. The
            caller must also have checked any indices.
    """

    def decorate(formula: Formula) -> Formula:
        @wraps(formula)
        def run(*arguments: Any) -> Any:
            if not wants_compiling() or formula in _failed or not _suits(arguments, varying):
                return formula(*arguments)
            try:
                code = _compile(formula, _fixed_part(arguments, varying), inline)
                # One grad mode for all calls, since each mode would get code of its own.
                with torch.no_grad() if torch.is_grad_enabled() else nullcontext():
                    return code(*map(vary_sizes, arguments, varying), *arguments[len(varying) :])
            except Exception as error:
                # A fault of the input is raised again here, and is no reason to give up.
                result = formula(*arguments)
                _give_up(formula, error)
                return result

        return cast(Formula, run)

    return decorate


def unrolled(tensor: Tensor, dim: int) -> Sequence[Tensor]:
    """The parts of a short dimension to loop over: each index when compiling, else all at once.

    Eager PyTorch wants few, large operations. The compiler fuses the unrolled ones into one loop,
    which keeps every intermediate value in a register.
    """
    if torch.compiler.is_compiling() and tensor.shape[dim] <= _MOST_UNROLLED:
        return tensor.split(1, dim)
    return (tensor,)


def _suits(arguments: tuple[Any, ...], varying: tuple[tuple[int, ...], ...]) -> bool:
    if torch.is_grad_enabled() and any(getattr(a, "requires_grad", False) for a in arguments):
        return False
    # PyTorch would compile again for a size of 0 or 1.
    sizes = [arguments[i].shape[dim] for i, dims in enumerate(varying) for dim in dims]
    return min(sizes, default=2) > 1 and has_values(arguments[0])


def _fixed_part(arguments: tuple[Any, ...], varying: tuple[tuple[int, ...], ...]) -> Hashable:
    """What is built into the code: the dtypes, the sizes that do not vary and the options."""
    fixed = [(a.dtype, *a.shape) if isinstance(a, Tensor) else a for a in arguments]
    for place, dims in enumerate(varying):
        fixed[place] = tuple(size for dim, size in enumerate(fixed[place], -1) if dim not in dims)
    return tuple(fixed)


@cache
def _compile(formula: Callable[..., Any], fixed_part: Hashable, inline: bool) -> Callable[..., Any]:
    # PyTorch stops after eight versions of one code object, so each model's shape gets a copy.
    copy = FunctionType(formula.__code__.replace(), formula.__globals__)
    options = known_compiler_options(_INLINING) if inline else None
    return torch.compile(copy, fullgraph=True, dynamic=False, options=options)


def _give_up(formula: Callable[..., Any], error: Exception) -> None:
    first = not _failed
    _failed.add(formula)
    if first:
        reason = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        warnings.warn(
            f"Compiling failed, so the work runs eagerly, with the same results. ({reason})",
            stacklevel=3,
        )
