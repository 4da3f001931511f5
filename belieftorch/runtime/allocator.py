"""The one change to the process that speeds up chunked work on a CPU."""

import numpy as np


def retain_freed_memory() -> None:
    """Make glibc keep up to 64 MB of freed memory for reuse, for the rest of the process.

    glibc returns freed memory to the system once there is more than twice the largest block that
    was ever freed, counting blocks of up to 32 MB. Work in chunks of a few megabytes then pays to
    have its temporaries mapped in again for every chunk. This function allocates and frees one
    block of 32 MB, without touching it, as any large array would. With other allocators it does
    nothing.

    The library never calls this. Its commands do, and so can a program of yours.
    """
    np.empty(2**25 - 2**16, np.uint8)
