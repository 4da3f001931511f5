"""The whole ``fewshot.eval`` process, beside importing torch."""

import subprocess
import sys
from dataclasses import replace
from tempfile import TemporaryDirectory

from benchmarks.speed.episodes import available_datasets
from benchmarks.speed.harness import Row, Settings, Side, compare

# A child's peak memory starts at its parent's, so a small process starts the one to be measured.
# Windows has no `resource` module, so there only the time is measured.
_PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def run(settings: Settings) -> list[Row]:
    rows = []
    datasets = available_datasets(settings)
    jobs = [(name, 10_000) for name in datasets] + [(datasets[-1], 100_000)]
    for dataset, episodes in [(datasets[0], 100)] if settings.quick else jobs:
        with TemporaryDirectory() as folder:
            rows.append(_compare(dataset, episodes, folder, settings))
    return rows


def run_python(*command: str) -> int | None:
    """Run Python with these arguments, and return its peak memory in bytes."""
    if sys.platform == "win32":
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
        return None
    launch = [sys.executable, "-S", "-c", _PEAK, sys.executable, *command]
    peak = subprocess.run(launch, check=True, capture_output=True, text=True).stdout
    return int(peak) * (1 if sys.platform == "darwin" else 1024)


def _compare(dataset: str, episodes: int, folder: str, settings: Settings) -> Row:
    arguments = [f"dataset={dataset}", f"episodes={episodes}"]
    job = ["-m", "fewshot.eval", *arguments, f"device={settings.device}", f"hydra.run.dir={folder}"]
    peaks: dict[str, int | None] = {}

    def python(*command: str) -> None:
        peaks[command[0]] = run_python(*command)

    side = Side('`python -c "import torch"`', lambda: python("-c", "import torch"))
    work = f"the process `fewshot.eval {' '.join(arguments)}`"
    (row,) = compare(
        work, lambda: python(*job), [side], settings, repeats=3 if episodes <= 10_000 else 1
    )
    return replace(row, ours_bytes=peaks.get("-m"), other_bytes=peaks.get("-c"))
