"""What each job asks of a GPU, counted on the tests' simulated CUDA device.

On a GPU, a job of many small steps is bound by its kernel launches, and by the times that the host
waits for a result. Both can be counted without a GPU. They say nothing else about its speed.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import torch
from sklearn.datasets import make_classification

from belieftorch import BEKNN, EKNN, KNN, AttributeFusion, BestHead
from belieftorch.heads.tuned import TunedFusion
from belieftorch.mixture import fit_mixtures
from benchmarks.markdown import pipe_table
from benchmarks.speed.episodes import available_datasets
from benchmarks.speed.harness import Settings
from fewshot import datasets, evaluate


class Count(NamedTuple):
    """A job's kernel launches and waits."""

    work: str
    launches: int
    waits: int


def run(settings: Settings) -> list[Count]:
    simulation = import_module("tests.simulated")
    if not simulation.SUPPORTED:
        print(f"No launches were counted: {simulation.NEEDS}.", file=sys.stderr)
        return []
    found = []
    with simulation.simulated("cuda") as gpu:
        for work, job in _jobs(settings).items():
            with gpu.counting() as counts:
                job()
            found.append(Count(work, counts.launches.total(), counts.waits.total()))
    return found


def table(counts: list[Count]) -> str:
    """The counts in Markdown, or nothing if there are none."""
    rows = [(work, f"{launches:,}", f"{waits:,}") for work, launches, waits in counts]
    return pipe_table(["work on a GPU", "launches", "waits"], rows) if rows else ""


def _jobs(settings: Settings) -> dict[str, Callable[[], Any]]:
    name = available_datasets(settings)[0]
    splits, episodes = datasets.load(name), 10 if settings.quick else 10_000
    heads = [BEKNN(), KNN(), KNN(weighted=True), EKNN(variant="paper")]
    jobs: dict[str, Callable[[], Any]] = {
        f"the paper's four heads, {episodes:,} episodes, {name}": lambda: evaluate(
            heads, *splits.novel[:2], episodes=episodes, device="cuda"
        )
    }
    if settings.quick:
        return jobs
    table = make_classification(
        600, 16, n_informative=12, n_classes=5, class_sep=2.0, random_state=0
    )
    x, y = torch.tensor(table[0], dtype=torch.float32).cuda(), torch.tensor(table[1])
    values, queries = torch.randn(1000, 50).cuda(), torch.randn(100_000, 512)
    head = BEKNN(memory=2**26).fit(queries[:100].cuda(), torch.arange(100) % 10)
    if splits.base is not None and splits.val is not None:
        base, val = ((split.features.cuda(), split.labels) for split in (splits.base, splits.val))
        jobs[f"`BestHead.adapt`, {name}"] = lambda: BestHead().adapt(base, val)
    return jobs | {
        "`AttributeFusion.fit`, 600 × 16 in 5 classes": lambda: AttributeFusion().fit(x, y),
        "`tune=True` fit, 600 × 16 in 5 classes": lambda: TunedFusion().fit(x, y),
        "1,000 mixtures of 3 on 50 points": lambda: fit_mixtures(values, 3),
        "100,000 × 512 queries streamed from the CPU, in 64 MB": lambda: head.predict(queries),
    }
