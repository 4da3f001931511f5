"""Run the comparisons one after another, and report them as Markdown and JSON."""

import json
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from belieftorch.io.atomic import atomic_path
from belieftorch.runtime import resolve_device
from benchmarks.speed import launches, report
from benchmarks.speed.harness import Row, Settings

SUITES = (
    "episodes",
    "baselines",
    "process",
    "fusion",
    "sparse",
    "mixtures",
    "tables",
    "files",
    "search",
    "backbones",
    "launches",
)
_DEFAULTS = {"device": "cpu", "repeats": "5", "quick": "false", "output": "results/speed"}


def main(arguments: list[str]) -> None:
    """Run the suites that ``arguments`` name, or all, with its ``key=value`` options."""
    names = [argument for argument in arguments if "=" not in argument] or list(SUITES)
    if unknown := set(names) - set(SUITES):
        raise ValueError(
            f"Unknown: {', '.join(sorted(unknown))}. The suites are {', '.join(SUITES)}."
        )
    options = report.parse_options([a for a in arguments if "=" in a], _DEFAULTS)
    device = resolve_device(options["device"])
    settings = Settings(device, max(1, int(options["repeats"])), options["quick"] == "true")
    folder = Path(options["output"])
    folder.mkdir(parents=True, exist_ok=True)
    machine = report.describe_machine(device)
    print(f"{machine}\n\n{report.HEADER}", flush=True)
    rows: list[Row] = []
    counts: list[launches.Count] = []
    for name in names:
        if name == "launches":
            counts = launches.run(settings)
        else:
            found = import_module(f"benchmarks.speed.{name}").run(settings)
            print(*map(report.line, found), sep="\n", flush=True)
            rows += found
        record = {
            "machine": machine,
            "options": options,
            "rows": [asdict(row) for row in rows],
            "counts": [count._asdict() for count in counts],
        }
        speeds = "\n".join([report.HEADER, *map(report.line, rows)])
        others = [table for table in (report.compile_times(rows), launches.table(counts)) if table]
        files = {
            "speed.json": json.dumps(record, indent=2),
            "speed.md": "\n\n".join([machine, speeds, *others]) + "\n",
        }
        for file, text in files.items():
            with atomic_path(folder / file) as temporary:
                temporary.write_text(text, encoding="utf-8")
    print("", *others, sep="\n\n")
