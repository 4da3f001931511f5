"""Run the comparisons one after another, and report them as Markdown and JSON."""

import json
import os
import platform
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import torch

from belieftorch.io.atomic import atomic_path
from belieftorch.runtime.devices import resolve_device
from benchmarks.speed.harness import Row, Settings

SUITES = ("episodes", "process", "fusion", "mixtures", "tables", "search")
_DEFAULTS = {"device": "cpu", "repeats": "5", "quick": "false", "output": "results/speed"}
_HEADER = (
    "| work | beside | ours | theirs | as fast | target | our memory | theirs |\n"
    "|---|---|--:|--:|--:|--:|--:|--:|"
)


def main(arguments: list[str]) -> None:
    """Run the suites that ``arguments`` name, or all, with its ``key=value`` options."""
    names = [argument for argument in arguments if "=" not in argument] or list(SUITES)
    options = {**_DEFAULTS, **dict(a.split("=", 1) for a in arguments if "=" in a)}
    if unknown := (set(names) - set(SUITES)) | (set(options) - set(_DEFAULTS)):
        raise ValueError(
            f"Unknown: {', '.join(sorted(unknown))}. The suites are {', '.join(SUITES)}, and the "
            f"options {', '.join(f'{key}={value}' for key, value in _DEFAULTS.items())}."
        )
    device = resolve_device(options["device"])
    settings = Settings(device, max(1, int(options["repeats"])), options["quick"] == "true")
    folder = Path(options["output"])
    folder.mkdir(parents=True, exist_ok=True)
    machine = _machine(device)
    print(f"{machine}\n\n{_HEADER}", flush=True)
    rows: list[Row] = []
    for name in names:
        found = import_module(f"benchmarks.speed.{name}").run(settings)
        print(*map(_line, found), sep="\n", flush=True)
        rows += found
        record = {"machine": machine, "options": options, "rows": [asdict(row) for row in rows]}
        table = "\n".join([machine, "", _HEADER, *map(_line, rows), ""])
        for file, text in {"speed.json": json.dumps(record, indent=2), "speed.md": table}.items():
            with atomic_path(folder / file) as temporary:
                temporary.write_text(text, encoding="utf-8")


def _line(row: Row) -> str:
    target = (
        "" if row.target is None else _times(row.target) + " **missed**" * (row.ratio < row.target)
    )
    cells = [
        row.work,
        row.beside + (f" (timed on {row.share:.1%})" if row.share < 1 else ""),
        _seconds(row.ours_seconds),
        _seconds(row.other_seconds),
        _times(row.ratio),
        target,
        f"{row.ours_bytes / 2**20:,.0f} MB",
        f"{row.other_bytes / 2**20:,.0f} MB",
    ]
    return f"| {' | '.join(cells)} |"


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def _seconds(seconds: float) -> str:
    if seconds < 0.1:
        return f"{seconds * 1000:.3g} ms"
    return f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def _machine(device: torch.device) -> str:
    processor = platform.processor() or platform.machine()
    if (listing := Path("/proc/cpuinfo")).exists():
        models = [
            line for line in listing.read_text().splitlines() if line.startswith("model name")
        ]
        processor = models[0].partition(":")[2].strip() if models else processor
    gpu = f"{torch.cuda.get_device_name(device)}, " if device.type == "cuda" else ""
    return (
        f"{gpu}{processor} ({torch.backends.cpu.get_cpu_capability()}), {os.cpu_count()} cores, "
        f"{torch.get_num_threads()} threads, Python {platform.python_version()}, "
        f"torch {torch.__version__}"
    )
