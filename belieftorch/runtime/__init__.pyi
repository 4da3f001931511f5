from .allocator import retain_freed_memory
from .chunks import chunk_bytes
from .compiling import compiled
from .devices import resolve_device
from .precision import full_precision, working_dtype
from .state import at_least, switch
from .streaming import moved
from .tracing import is_cheap_to_read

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
