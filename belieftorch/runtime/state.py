"""Options, and the base of modules whose buffers take their shapes from the data."""

import inspect
from typing import Any

from torch import Tensor, nn


class Stateful(nn.Module):
    """A module that a ``state_dict`` and its constructor's options restore completely.

    Subclasses register each buffer in ``__init__``, empty until it is fitted, and keep each option
    in an attribute of the same name. Loading gives a buffer the shape and dtype that were saved.
    """

    def options(self) -> dict[str, Any]:
        """The constructor's arguments: ``type(m)(**m.options())`` can load ``m.state_dict()``."""
        return {name: getattr(self, name) for name in _defaults(type(self)) if hasattr(self, name)}

    def extra_repr(self) -> str:
        defaults = _defaults(type(self))
        return ", ".join(
            f"{name}={value!r}"
            for name, value in self.options().items()
            if not isinstance(value, nn.Module | Tensor) and repr(value) != repr(defaults.get(name))
        )

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name, buffer in self._buffers.items():
            saved = state_dict.get(prefix + name)
            if buffer is not None and isinstance(saved, Tensor):
                self._buffers[name] = saved.new_empty(saved.shape, device=buffer.device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _defaults(kind: type) -> dict[str, Any]:
    """A constructor's options, with those that its ``**options`` hand on to a base class."""
    found: dict[str, Any] = {}
    for base in kind.__mro__[: kind.__mro__.index(Stateful)]:
        if "__init__" in vars(base):
            _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            found.update({p.name: p.default for p in named if p.name not in found})
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
    return found


def at_least(least: int, name: str, value: Any) -> int:
    """The option ``name`` as an int, if it is a whole number that is large enough."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def switch(name: str, value: Any) -> bool:
    """The option ``name`` as a bool. Text such as ``"no"`` would otherwise count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
