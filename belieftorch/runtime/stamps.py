"""Notice that a module has changed since something was computed with it."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import has_values

Module = TypeVar("Module", bound=nn.Module)

_PLAIN = (type(None), bool, int, float, str, tuple, slice, range)


class Stamp(NamedTuple):
    """All that decides what a module computes. Compare the `values` of two stamps.

    Attributes:
        values: The submodules' plain attributes, and each tensor's identity and version.
        tensors: Those tensors, held so that no new one can get the identity of an old one.
    """

    values: list[Any]
    tensors: list[Tensor]


def stamp(module: nn.Module | None) -> Stamp:
    """The module's stamp now. `train` and `eval` do not change it."""
    values: list[Any] = []
    tensors: list[Tensor] = []
    for part in () if module is None else module.modules():
        names = [name for name in vars(part) if name[0] != "_" and name != "training"]
        values += [type(part), plain_attributes(part, names)]
        tensors += [
            t for t in (*part._parameters.values(), *part._buffers.values()) if t is not None
        ]
    values += [(id(t), t.dtype, 0 if t.is_inference() else t._version) for t in tensors]
    # A write through .data, as moving averages of weights make, leaves the version as it is.
    weights = [t.detach() for t in tensors if isinstance(t, nn.Parameter) and has_values(t)]
    if weights:
        sums = [torch.linalg.vector_norm(t + 1, dtype=working_dtype(t)) for t in weights]
        values.append(torch.stack(sums).nan_to_num().tolist())
    return Stamp(values, tensors)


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
    if isinstance(module, torch.jit.ScriptModule):
        return module
    view = object.__new__(type(module))
    children = {name: _view_of(part) for name, part in module._modules.items()}
    vars(view).update(vars(module), training=False, _modules=children)
    return view


def _view_of(part: nn.Module | None) -> nn.Module | None:
    return None if part is None else in_eval_mode(part)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _PLAIN)
