"""Which floating-point type the work is done in."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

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
    flags = _PRODUCTS if kind in ("cpu", "cuda") else nullcontext()
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return _without_autocast(kind, flags)
    return flags


def requested_precision(module: nn.Module) -> AbstractContextManager[Any]:
    """Let a module's convolutions on CUDA use TF32 only if it was allowed for matrix products.

    PyTorch's default gives cuDNN TF32, which keeps three of float32's seven digits.
    """
    if is_capturing() or not any(weight.is_cuda for weight in module.parameters()):
        return nullcontext()
    return nullcontext() if _backends.cuda.matmul.fp32_precision == "tf32" else _CUDNN


def has_native_bfloat16(device: torch.device) -> bool:
    """Whether the device multiplies in bfloat16. Elsewhere it is emulated, and slower."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()


@contextmanager
def _without_autocast(kind: str, flags: AbstractContextManager[Any]) -> Iterator[None]:
    with torch.autocast(kind, enabled=False), flags:
        yield


class _Flags:
    """A block in which some ``fp32_precision`` settings, and the older switch for them, are off.

    PyTorch raises an error on reading a switch that disagrees with its settings, so both change.

    Args:
        switch_off: Turns the switch off, and returns the function that puts it back.
    """

    def __init__(self, settings: list[Any], switch_off: Callable[[], Callable[[], None]]) -> None:
        self.settings, self.switch_off = settings, switch_off
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if any(each.fp32_precision not in ("ieee", "none") for each in self.settings):
                for setting in self.settings:
                    self.undo.callback(setattr, setting, "fp32_precision", _own_value(setting))
                    setting.fp32_precision = "ieee"
                self.undo.callback(self.switch_off())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


def _own_value(setting: Any) -> str:
    """Reading ``"none"`` gives the inherited value, and writing that back would pin it."""
    with ExitStack() as stack:
        for parent in (_backends, _backends.cudnn):
            if (value := parent.fp32_precision) != "none":
                stack.callback(setattr, parent, "fp32_precision", value)
                parent.fp32_precision = "none"
        return setting.fp32_precision


def _switch_off_products() -> Callable[[], None]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return partial(torch.set_float32_matmul_precision, before)


def _switch_off_cudnn() -> Callable[[], None]:
    cudnn, before = _backends.cudnn, True
    with suppress(RuntimeError):  # The settings are off by now, so the error means that it is on.
        before = cudnn.allow_tf32
    cudnn.allow_tf32 = False
    cudnn.conv.fp32_precision = cudnn.rnn.fp32_precision = "ieee"
    return partial(setattr, cudnn, "allow_tf32", before)


_backends: Any = torch.backends
# Large products on a CPU run as convolutions.
_PRODUCTS = _Flags(
    [_backends.cuda.matmul, _backends.mkldnn.matmul, _backends.mkldnn.conv], _switch_off_products
)
_CUDNN = _Flags([_backends.cudnn.conv, _backends.cudnn.rnn], _switch_off_cudnn)
