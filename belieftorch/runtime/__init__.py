"""Devices, precision, memory and compiling: what code that runs heads in bulk needs.

Names load on first use, so that importing this package does not import torch.
"""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.runtime.allocator import retain_freed_memory
    from belieftorch.runtime.chunks import chunk_bytes
    from belieftorch.runtime.compiling import compiled
    from belieftorch.runtime.devices import resolve_device
    from belieftorch.runtime.precision import full_precision, working_dtype
    from belieftorch.runtime.state import at_least, switch
    from belieftorch.runtime.streaming import moved
    from belieftorch.runtime.tracing import is_cheap_to_read

__all__ = [
    "at_least",
    "chunk_bytes",
    "compiled",
    "full_precision",
    "is_cheap_to_read",
    "moved",
    "resolve_device",
    "retain_freed_memory",
    "switch",
    "working_dtype",
]

_MODULES = {
    "allocator": ("retain_freed_memory",),
    "chunks": ("chunk_bytes",),
    "compiling": ("compiled",),
    "devices": ("resolve_device",),
    "precision": ("full_precision", "working_dtype"),
    "state": ("at_least", "switch"),
    "streaming": ("moved",),
    "tracing": ("is_cheap_to_read",),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
