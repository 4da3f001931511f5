"""Whether a tensor's values can be read, and what reading costs.

This is the only module that may use private parts of PyTorch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def is_tracing() -> bool:
    """Whether this runs in a captured graph or a ``torch.func`` transform.

    There the tensors have no values to read, and a loop must not depend on a batch size.
    """
    return is_capturing() or is_transforming()


def is_capturing() -> bool:
    """Whether ``torch.compile``, ``torch.export`` or ``torch.jit`` is recording a graph."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def is_transforming() -> bool:
    """Whether this runs inside ``torch.func.grad``, ``torch.vmap`` or the like."""
    return torch._C._are_functorch_transforms_active()


def tracks_grad(*tensors: Tensor) -> bool:
    """Whether a derivative may pass through any of these. A traced tensor does not always say."""
    return any(tensor.requires_grad for tensor in tensors) or is_tracing()


def has_values(tensor: Tensor) -> bool:
    """Whether ``tensor`` holds real values, on any device. This guards input checks.

    On a GPU, reading the values makes the host wait for the device. A check pays that price.
    """
    return not (is_tracing() or tensor.is_meta or isinstance(tensor, FakeTensor))


def is_constant(tensor: Tensor) -> bool:
    """Whether it has real values and no derivative, backward or forward. This guards kernels."""
    plain = has_values(tensor) and not tensor.requires_grad
    return plain and torch.autograd.forward_ad.unpack_dual(tensor).tangent is None


def is_cheap_to_read(tensor: Tensor) -> bool:
    """Whether the values can be read without waiting for a device. This guards shortcuts.

    The code behind it may skip work that would change nothing, and must give the same answer.
    """
    return tensor.is_cpu and has_values(tensor)


def is_plain_cpu(tensor: Tensor) -> bool:
    """Whether NumPy and oneDNN can work on the tensor's memory. This guards faster CPU kernels."""
    return not is_tracing() and type(tensor) is Tensor and tensor.is_cpu


def unwrapped_array(tensor: Tensor) -> np.ndarray:
    """The values under the wrappers of ``torch.func``. ``vmap`` adds its own dimensions to them."""
    with torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).cpu().numpy()


def true_places(mask: Tensor) -> Tensor | None:
    """``mask.nonzero()``, or None if that is known to be empty.

    A graph finds the places on each run. Under ``torch.vmap`` they are those of any mapped mask.
    """
    if not (is_tracing() or has_values(mask)):
        return None
    places = (_AnyMapped.apply(mask) if is_transforming() and _is_mapping() else mask).nonzero()
    return places if is_capturing() or len(places) else None


def _is_mapping() -> bool:
    functorch: Any = torch._C._functorch
    levels = functorch.get_interpreter_stack()
    return any(level.key() == functorch.TransformType.Vmap for level in levels)


class _AnyMapped(torch.autograd.Function):
    """The identity on a mask, which ``torch.vmap`` turns into ``any`` over its own dimension."""

    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], mask: Tensor) -> tuple[Tensor, None]:
        return _AnyMapped.apply(mask.any(in_dims[0])), None


def as_one_operation(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let ``torch.compile`` call a function without looking inside, where it would break its graph.

    The function takes tensors of one rank, whose batches broadcast. Its result is like the first of
    them, and has no gradient.
    """
    name = f"belieftorch::{function.__name__.strip('_')}"
    operation = torch.library.custom_op(name, function, mutates_args=())
    operation.register_fake(lambda first, *others: torch.empty_like(first))

    @operation.register_vmap
    def _(info: Any, dims: Any, *tensors: Tensor) -> tuple[Tensor, int]:
        pairs = zip(tensors, dims, strict=True)
        return operation(*[t if dim is None else t.movedim(dim, 0) for t, dim in pairs]), 0

    return operation


def vary_sizes(tensor: Tensor, dims: tuple[int, ...]) -> Tensor:
    """An alias of ``tensor`` that makes ``torch.compile`` leave open the sizes of ``dims``."""
    if not dims:
        return tensor
    from torch._dynamo import maybe_mark_dynamic

    alias = tensor.detach()
    maybe_mark_dynamic(alias, list(dims))
    return alias


def known_compiler_options(options: dict[str, int]) -> dict[str, Any]:
    """Those of the options for ``torch.compile`` that this version of PyTorch has."""
    from torch._inductor import list_options

    return {name: options[name] for name in list_options() if name in options}
