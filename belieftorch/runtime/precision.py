"""Which floating-point type the work is done in."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from belieftorch.runtime.tracing import is_capturing


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of the tensors is, else float32: half precision is for storage only."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def widest_dtype(device: torch.device) -> torch.dtype:
    """The most precise type that ``device`` has: float64, except on Apple's MPS."""
    return torch.float32 if device.type == "mps" else torch.float64


def widened(tensor: Tensor) -> Tensor:
    """``tensor`` in the most precise type that its device has. For small results, not hot paths."""
    return tensor.to(widest_dtype(tensor.device))


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Run matrix products in the precision of their inputs, whatever autocast and TF32 say.

    PyTorch's TF32 settings belong to the whole process. They are changed only if they allow less
    than float32, and are restored when the last thread leaves the block.
    """
    kind = device.type
    if is_capturing():
        return torch.autocast(kind, enabled=False)
    flags = _FLAGS.get(kind)
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return _without_autocast(kind, flags)
    return nullcontext() if flags is None or flags.are_untouched() else flags.at_full_precision()


@contextmanager
def _without_autocast(kind: str, flags: "_Flags | None") -> Iterator[None]:
    with torch.autocast(kind, enabled=False), flags.at_full_precision() if flags else nullcontext():
        yield


class _Flags:
    """The ``fp32_precision`` settings of one kind of device.

    A setting of ``"none"`` inherits from its parent, and reading it gives the inherited value.
    Writing that value back would pin it, so it is read with the parents set aside.
    """

    def __init__(self, settings: list[Any], parents: list[Any]) -> None:
        self.settings, self.parents = settings, parents
        self.lock, self.users = threading.Lock(), 0
        self.saved: list[tuple[Any, str]] = []

    def are_untouched(self) -> bool:
        """Whether products are at full precision, and not only for as long as a thread needs it."""
        with self.lock:
            return not (self.users or self._reduced())

    @contextmanager
    def at_full_precision(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.saved = [(setting, self._own_value(setting)) for setting in self._reduced()]
                for setting, _ in self.saved:
                    setting.fp32_precision = "ieee"
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                for setting, value in [] if self.users else self.saved:
                    setting.fp32_precision = value

    def _reduced(self) -> list[Any]:
        return [each for each in self.settings if each.fp32_precision not in ("ieee", "none")]

    def _own_value(self, setting: Any) -> str:
        with ExitStack() as stack:
            for parent in self.parents:
                if (value := parent.fp32_precision) != "none":
                    stack.callback(setattr, parent, "fp32_precision", value)
                    parent.fp32_precision = "none"
            return setting.fp32_precision


_backends: Any = torch.backends
_FLAGS = {
    "cuda": _Flags([_backends.cuda.matmul], [_backends, _backends.cudnn]),
    # Large products on a CPU run as convolutions.
    "cpu": _Flags([_backends.mkldnn.matmul, _backends.mkldnn.conv], [_backends]),
}
