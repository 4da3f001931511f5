"""Warnings that one thread can hold back without touching the process's warning filters.

`warnings.catch_warnings` swaps a list that all threads share, so two threads that use it at once
leave each other's filters behind. The library warns through `warn` instead, and uses `withheld`
around fits of its own making, such as those on folds.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_withheld: ContextVar[list[Warning] | None] = ContextVar("withheld_warnings", default=None)
_LIBRARIES = ("belieftorch", "torch", "sklearn", "contextlib")


def warn(warning: Warning | str) -> None:
    """Warn at the user's own line of code, unless this thread is inside `withheld`."""
    warning = UserWarning(warning) if isinstance(warning, str) else warning
    if (held := _withheld.get()) is not None:
        held.append(warning)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def withheld() -> Iterator[list[Warning]]:
    """Collect this thread's calls of `warn` in a list, and show none of them."""
    held: list[Warning] = []
    token = _withheld.set(held)
    try:
        yield held
    finally:
        _withheld.reset(token)
