"""Which floating-point type the work is done in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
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
    """Run matrix products in the precision of their inputs, whatever autocast and TF32 say."""
    kind = device.type
    if is_capturing():
        return torch.autocast(kind, enabled=False)
    backend = torch.backends.cuda.matmul if kind == "cuda" else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    if autocast or backend.fp32_precision not in ("ieee", "none"):
        return _overridden(kind, backend)
    return nullcontext()


@contextmanager
def _overridden(kind: str, backend: Any) -> Iterator[None]:
    before = backend.fp32_precision
    if before != "none":
        backend.fp32_precision = "ieee"
    try:
        with torch.autocast(kind, enabled=False):
            yield
    finally:
        backend.fp32_precision = before
