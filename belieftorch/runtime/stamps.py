"""Notice that a module has changed since something was computed with it."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import has_values

Module = TypeVar("Module", bound=nn.Module)

_PLAIN = (type(None), bool, int, float, str, tuple, slice, range)
# What every module has, its mode among it.
_BOOKKEEPING = frozenset(vars(nn.Module()))
# Training moves nearly every weight, so a few values from each tensor are enough to notice it.
_SAMPLED = 16


class Stamp(NamedTuple):
    """A record of what something was computed from. `changed` compares two of them.

    It does not see a change inside an arbitrary object that a module holds.

    Attributes:
        options: Named settings.
        values: The submodules' plain attributes, and each tensor's identity and version.
        tensors: Those tensors, held so that no new one can get the identity of an old one.
        versions: Their versions alone.
    """

    options: dict[str, Any]
    values: list[Any]
    tensors: list[Tensor]
    versions: list[int]

    def changed(self, now: "Stamp") -> str | None:
        """The name of an option that differs, `"weights"` if anything else does, or None."""
        if now.options == self.options:
            return None if now.values == self.values else "weights"
        names = now.options | self.options
        return next(n for n in names if now.options.get(n, ...) != self.options.get(n, ...))

    @property
    def tensors_were_written(self) -> bool:
        """Whether one of the recorded tensors has been changed in place."""
        return [_version(tensor) for tensor in self.tensors] != self.versions


NO_STAMP = Stamp({}, [], [], [])


def stamp(
    module: nn.Module | None, *others: Tensor, options: dict[str, Any] | None = None
) -> Stamp:
    """The stamp of a module, further tensors and options. `train` and `eval` do not change it."""
    values: list[Any] = []
    tensors = list(others)
    weights: list[Tensor] = []
    for part in () if module is None else module.modules():
        own = {name: value for name, value in vars(part).items() if name not in _BOOKKEEPING}
        values += [type(part), plain_attributes(part, own), [*part._forward_hooks]]
        values.append([*part._forward_pre_hooks])
        held = (*part._parameters.values(), *part._buffers.values(), *own.values())
        found = [tensor for tensor in held if isinstance(tensor, Tensor)]
        tensors += found
        # A write through .data, as moving averages make, leaves a tensor's version as it is. Our
        # own transforms make none, which saves a GPU a wait.
        if not type(part).__module__.startswith("belieftorch."):
            weights += [t.detach() for t in found if t.is_floating_point() and has_values(t)]
    versions = [_version(tensor) for tensor in tensors]
    values += [versions, [(id(tensor), tensor.dtype) for tensor in tensors]]
    if weights:
        sums = [torch.linalg.vector_norm(t + 1, dtype=working_dtype(t)) for t in weights]
        sums = [total.to(sums[0].device) for total in sums]
        values.append(torch.stack(sums).nan_to_num().tolist())
    return Stamp(options or {}, values, tensors, versions)


def holdings(module: nn.Module) -> dict[tuple[int, str], tuple[Any, int]]:
    """The tensors and other objects in a module, each with its version. A new fit replaces some."""
    return {
        (id(part), name): (value, _version(value) if isinstance(value, Tensor) else 0)
        for part in module.modules()
        for held in (part._parameters, part._buffers, vars(part))
        for name, value in held.items()
        if name not in _BOOKKEEPING and not isinstance(value, str | int | float | None)
    }


def still_holds(module: nn.Module, then: dict[tuple[int, str], tuple[Any, int]]) -> bool:
    """Whether the module has these `holdings` as they were. It may have cached more since."""
    now = holdings(module)
    return all(
        key in now and now[key][0] is value and now[key][1] == version
        for key, (value, version) in then.items()
    )


def _version(tensor: Tensor) -> int:
    """A number that in-place changes raise. Tensors made in inference mode have none."""
    return 0 if tensor.is_inference() else tensor._version


def sample_values(tensors: Iterable[Tensor]) -> Tensor:
    """A few values of each floating tensor. Unlike a `stamp`, they outlast a copy or a move."""
    parts = [
        tensor.detach().flatten()[:: max(1, tensor.numel() // _SAMPLED)].float()
        for tensor in tensors
        if tensor.is_floating_point() and not nn.parameter.is_lazy(tensor) and has_values(tensor)
    ]
    if len({part.device for part in parts}) > 1:
        parts = [part.cpu() for part in parts]
    return torch.cat(parts).cpu() if parts else torch.empty(0)


def sample_weights(module: nn.Module) -> Tensor:
    """`sample_values` of a module's parameters and batch-norm statistics."""
    statistics = [buffer for name, buffer in module.named_buffers() if "running_" in name]
    return sample_values([*module.parameters(), *statistics])


def same_values(before: Tensor, now: Tensor) -> bool:
    """Whether two samples are equal, apart from rounding to half precision."""
    if before.shape != now.shape:
        return False
    rounded = torch.stack([before, before.half().float(), before.bfloat16().float()])
    return bool(torch.isclose(rounded, now, rtol=0, atol=0, equal_nan=True).any(0).all())


def plain_attributes(module: nn.Module, names: Iterable[str]) -> dict[str, Any]:
    """A copy of those of the named attributes that are numbers, text or containers of them."""
    own = vars(module)
    return {
        name: own[name] if isinstance(own[name], _PLAIN) else copy.deepcopy(own[name])
        for name in names
        if name in own and (isinstance(own[name], _PLAIN) or _is_plain(own[name]))
    }


def in_eval_mode(module: Module) -> Module:
    """A view of the module that is always in evaluation mode, and has the very same tensors."""
    if isinstance(module, torch.jit.ScriptModule) or "forward" in vars(module):
        return cast(Module, _Evaluating(module))  # scripted or compiled: a view would not be called
    view = object.__new__(type(module))
    children = {name: _view_of(part) for name, part in module._modules.items()}
    vars(view).update(vars(module), training=False, _modules=children)
    return view


class _Evaluating(nn.Module):
    """Calls a module in evaluation mode, and then puts its modes back."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        with evaluating(self.inner):
            return self.inner(*args, **kwargs)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, after which every submodule returns to the mode that it had."""
    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def _view_of(part: nn.Module | None) -> nn.Module | None:
    return None if part is None else in_eval_mode(part)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _PLAIN)
