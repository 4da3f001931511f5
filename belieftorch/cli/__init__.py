"""The ``belieftorch`` command. A subcommand's module, and so torch, loads only when it runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from belieftorch import runtime
from belieftorch.cli.arguments import build_parser
from belieftorch.cli.terminal import describe, note

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's, and return its exit status."""
    args = build_parser().parse_args(argv)
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            note(f"Warning: {message}")

    try:
        # By default, importing torch and reading rows start many collections that free nothing.
        gc.set_threshold(100_000)
        command = import_module(f"{__name__}.{args.command}")
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            runtime.retain_freed_memory()
            with runtime.compiled(args.compile):
                status = command.run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader closed the pipe, as `head` does. Redirecting avoids a second error at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        note("belieftorch: interrupted.")
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        note(f"belieftorch: error: {describe(error)}")
        return 1
    return status or 0
