"""Time several ways of doing one job in turn, and check that their answers agree."""

import ctypes
import gc
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import psutil
import torch

from belieftorch.runtime import compiled


@dataclass(frozen=True)
class Settings:
    """What every side of every comparison shares. ``quick`` shrinks the jobs to a smoke test."""

    device: torch.device
    repeats: int = 5
    quick: bool = False


@dataclass(frozen=True)
class Side:
    """One way of doing a job.

    Attributes:
        name: How the report names it.
        run: Does the job and returns the answer.
        share: The part of the job that ``run`` does, when the whole would take too long.
        check: Called with our answer and this side's; raises if they disagree.
    """

    name: str
    run: Callable[[], Any]
    share: float = 1.0
    check: Callable[[Any, Any], None] | None = None


@dataclass(frozen=True)
class Row:
    """Ours beside one baseline: median seconds, their median ratio, and peak bytes added.

    The last three fields are for the same work inside `compiled`, where that was timed.
    """

    work: str
    baseline: str
    ours_seconds: float
    other_seconds: float
    ratio: float
    ours_bytes: int | None
    other_bytes: int | None
    share: float
    checked: bool
    compiled_ratio: float | None = None
    compiled_seconds: float | None = None
    first_compiled_seconds: float | None = None


def compare(
    work: str,
    ours: Callable[[], Any],
    sides: list[Side],
    settings: Settings,
    *,
    repeats: int = 0,
    compiling: bool = False,
) -> list[Row]:
    """Run ``ours`` and each side once for memory and agreement, then time them in alternation.

    Args:
        repeats: A cap on the settings' repeats, for a long job.
        compiling: Also check and time ``ours`` inside `compiled`, unless the settings are quick.
    """
    device, runs = settings.device, [ours, *(side.run for side in sides)]
    measured = ((run(), None) if settings.quick else peak_memory(run, device) for run in runs)
    answers, peaks = zip(*measured, strict=True)
    own, first = [answers[0]], None
    if compiling and not settings.quick:
        runs.append(compiled()(ours))
        first = _seconds(lambda: own.append(runs[-1]()), device)
    for side, answer in zip(sides, answers[1:], strict=True):
        if side.check is not None:
            for each in own:
                side.check(each, answer)
    del answers
    own.clear()
    rounds = min(settings.repeats, repeats or settings.repeats)
    timings = np.array([[_seconds(run, device) for run in runs] for _ in range(rounds)])

    def row(i: int, side: Side) -> Row:
        eager, other, last = timings[:, 0], timings[:, i] / side.share, timings[:, -1]
        seconds, theirs, ratio = (float(np.median(t)) for t in (eager, other, other / eager))
        checked = side.check is not None
        found = Row(
            work, side.name, seconds, theirs, ratio, peaks[0], peaks[i], side.share, checked
        )
        if first is None:
            return found
        return replace(
            found,
            compiled_ratio=float(np.median(other / last)),
            compiled_seconds=float(np.median(last)),
            first_compiled_seconds=first,
        )

    return [row(i, side) for i, side in enumerate(sides, start=1)]


def peak_memory(run: Callable[[], Any], device: torch.device) -> tuple[Any, int]:
    """The answer of ``run``, and the most bytes that it held on the host or the device."""
    gc.collect()
    with suppress(OSError, AttributeError):  # glibc keeps freed memory, which would hide its reuse
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    on_device = torch.cuda.memory_allocated(device) if device.type == "cuda" else 0
    process, done = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        answer = run()
    finally:
        done.set()
        watcher.join()
    peak = max(*resident, process.memory_info().rss) - resident[0]
    if device.type == "cuda":
        peak = max(peak, torch.cuda.max_memory_allocated(device) - on_device)
    return answer, peak


def _seconds(run: Callable[[], Any], device: torch.device) -> float:
    _synchronize(device)
    start = time.perf_counter()
    run()
    _synchronize(device)
    return time.perf_counter() - start


def _synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
