"""Moving data to a device, without making the host wait where that can be avoided."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from belieftorch.runtime.precision import widest_dtype


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """``tensor`` on ``device``. Where the device has no float64, that becomes float32."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(widest_dtype(device))
    return tensor.to(device)


def constant(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Like ``torch.tensor`` for a small list or array, but the host does not wait for CUDA."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(
        device, non_blocking=device.type == "cuda"
    )


def streamed(chunks: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Each chunk on ``device``.

    Chunks go from the CPU to a CUDA device through pinned memory, on a stream of their own, and
    one chunk ahead of their use. The copy then overlaps the work, and the host does not wait.
    """
    if device.type != "cuda":
        yield from (moved(chunk, device) for chunk in chunks)
        return
    stream = torch.cuda.Stream(device)

    def send(chunk: Tensor) -> tuple[Tensor, torch.cuda.Event | None]:
        if not chunk.is_cpu or chunk.requires_grad:
            return chunk.to(device), None
        pinned = torch.empty(chunk.shape, dtype=chunk.dtype, pin_memory=True).copy_(chunk)
        with torch.cuda.stream(stream):
            return pinned.to(device, non_blocking=True), stream.record_event()

    for (chunk, arrived), _ in pairwise(chain(map(send, chunks), [None])):  # type: ignore[misc]
        if arrived is not None:
            working = torch.cuda.current_stream(device)
            working.wait_event(arrived)
            # Without this, the allocator could give the memory to the next copy too early.
            chunk.record_stream(working)
        yield chunk
