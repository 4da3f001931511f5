"""A module's options, and buffers that take their shapes from the data it is fitted on."""

import inspect
from collections.abc import Callable, Collection, Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.runtime.precision import widest_dtype


@cache
def option_defaults(kind: type) -> dict[str, Any]:
    """A module class's constructor arguments with their defaults.

    A constructor that ends in `**options` also takes those of its base class.
    """
    found: dict[str, Any] = {}
    for base in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        if "__init__" in vars(base):
            _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            found.update({p.name: p.default for p in named if p.name not in found})
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
    return found


def options_of(self: Any) -> dict[str, Any]:
    """The constructor's arguments: `type(m)(**m.options())` can load `m.state_dict()`."""
    names = option_defaults(self.__class__)
    return {name: getattr(self, name) for name in names if hasattr(self, name)}


def describe_options(self: Any) -> str:
    """The options that differ from their defaults, for the module's `repr`."""
    defaults = option_defaults(self.__class__)
    return ", ".join(
        f"{name}={value!r}"
        for name, value in self.options().items()
        if not isinstance(value, nn.Module | Tensor | dict)
        and repr(value) != repr(defaults.get(name))
    )


def load_any_shape(module: Any, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
    """Load a module's own tensors, giving each buffer the shape and dtype that were saved."""
    for name, buffer in module._buffers.items():
        saved = state_dict.get(prefix + name)
        if isinstance(saved, Tensor):
            device = saved.device if buffer is None else buffer.device
            dtype = widest_dtype(device) if saved.dtype == torch.float64 else saved.dtype
            module._buffers[name] = torch.empty(saved.shape, dtype=dtype, device=device)
    nn.Module._load_from_state_dict(module, state_dict, prefix, *rest)


def convert_keeping_digits(
    module: Any, fn: Callable[[Tensor], Tensor], recurse: bool = True
) -> Any:
    """Do `Module.to` and its relatives, but never round a buffer to half precision.

    The buffers are fitted statistics: in bfloat16 a mean of 1005.8 would become 1004. On a device
    without float64 they become float32.
    """
    own = {id(b) for b in module._buffers.values() if b is not None and b.is_floating_point()}

    def convert(tensor: Tensor) -> Tensor:
        if id(tensor) not in own:
            return fn(tensor)
        try:
            result = fn(tensor)
        except TypeError:  # the device has no float64
            result = fn(tensor := tensor.float())
        return tensor.to(result.device) if result.dtype.itemsize < 4 else result

    return nn.Module._apply(module, convert, recurse)


def declare_buffers(module: nn.Module, *names: str) -> None:
    """Register buffers that stay empty until fitting or loading fills them."""
    for name in names:
        module.register_buffer(name, torch.empty(0))


class Stateful(nn.Module):
    """A module that its constructor's options and a `state_dict` restore completely.

    Subclasses register each buffer in `__init__`, empty until it is fitted, and keep each option
    in an attribute of the same name.
    """

    options = options_of
    extra_repr = describe_options
    _load_from_state_dict = load_any_shape  # type: ignore[assignment]
    _apply = convert_keeping_digits  # type: ignore[assignment]


def at_least(least: int, name: str, value: Any) -> int:
    """The option `name` as an int, if it is a whole number that is large enough."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def listed(given: Any) -> list[Any]:
    """None, one value or several, as a list of Python values."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, Iterable) or isinstance(given, str):
        return [] if given is None else [given]
    return [item.item() if hasattr(item, "item") else item for item in given]


def switch(name: str, value: Any) -> bool:
    """The option `name` as a bool. Text such as `"no"` would otherwise count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    """The option `name`, if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value
