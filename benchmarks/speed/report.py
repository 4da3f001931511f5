"""The benchmarks' options, and their results as a Markdown table."""

import os
import platform
from pathlib import Path

import torch

from benchmarks.markdown import pipe_table
from benchmarks.speed.harness import Row

HEADER = (
    "| work | baseline | our time | its time | speed-up | compiled | our memory | its memory |\n"
    "|---|---|--:|--:|--:|--:|--:|--:|"
)


def parse_options(arguments: list[str], defaults: dict[str, str]) -> dict[str, str]:
    """The defaults, overridden by the ``key=value`` arguments."""
    if unknown := [a for a in arguments if "=" not in a or a.partition("=")[0] not in defaults]:
        known = ", ".join(f"{key}={value}" for key, value in defaults.items())
        raise ValueError(f"Unknown: {', '.join(unknown)}. The options are {known}.")
    return defaults | dict(argument.split("=", 1) for argument in arguments)


def line(row: Row) -> str:
    """One row of the table."""
    cells = [
        row.work,
        row.baseline + (f" (timed on {row.share:.1%})" if row.share < 1 else ""),
        _seconds(row.ours_seconds),
        _seconds(row.other_seconds),
        _times(row.ratio),
        "" if row.compiled_ratio is None else _times(row.compiled_ratio),
        _megabytes(row.ours_bytes),
        _megabytes(row.other_bytes),
    ]
    return f"| {' | '.join(cells)} |"


def compile_times(rows: list[Row]) -> str:
    """A table of what compiling costs and saves, or nothing if no row was compiled."""
    times = {
        row.work: (row.ours_seconds, row.compiled_seconds, row.first_compiled_seconds)
        for row in rows
        if row.compiled_seconds is not None and row.first_compiled_seconds is not None
    }
    lines = [(work, *map(_seconds, each)) for work, each in times.items()]
    return pipe_table(["work", "eager", "compiled", "first compiled call"], lines) if lines else ""


def describe_machine(device: torch.device) -> str:
    """The hardware and the versions, in one line."""
    processor = platform.processor() or platform.machine()
    if (listing := Path("/proc/cpuinfo")).exists():
        models = [
            text for text in listing.read_text().splitlines() if text.startswith("model name")
        ]
        processor = models[0].partition(":")[2].strip() if models else processor
    gpu = f"{torch.cuda.get_device_name(device)}, " if device.type == "cuda" else ""
    return (
        f"{gpu}{processor} ({torch.backends.cpu.get_cpu_capability()}), {os.cpu_count()} cores, "
        f"{torch.get_num_threads()} threads, {platform.system()}, "
        f"Python {platform.python_version()}, torch {torch.__version__}"
    )


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _seconds(seconds: float) -> str:
    if seconds < 0.1:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def _megabytes(size: int | None) -> str:
    return "" if size is None else f"{size / 2**20:,.0f} MB"
