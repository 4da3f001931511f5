"""Compare a GPU with the CPU, time it, and write one report."""

import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import belieftorch
from belieftorch.io.atomic import atomic_path
from belieftorch.neighbors import dispatch
from belieftorch.runtime import compiled, resolve_device
from benchmarks.gpu import kernels, scenarios, timings
from benchmarks.speed import report
from benchmarks.speed.harness import Settings

_DEFAULTS = {"device": "auto", "output": "results/gpu.md", "quick": "false"}
# These run again under each setting that could change a GPU's arithmetic.
_SENSITIVE = ("heads, large offsets", "evaluation")


def main(arguments: list[str]) -> int:
    """Run the check, and return the exit status: 0 only if there is a GPU and all went well."""
    # Older versions of PyTorch refuse to multiply matrices deterministically without this.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    try:
        options = report.parse_options(arguments, _DEFAULTS)
        device = resolve_device(options["device"])
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    if device.type == "cpu" and torch.backends.mps.is_available():
        device = torch.device("mps")
    if device.type == "cpu":
        print(f"error: torch {torch.__version__} finds no usable GPU to check.", file=sys.stderr)
        return 2

    lines, failures, path = [], 0, Path(options["output"])
    path.parent.mkdir(parents=True, exist_ok=True)
    for line, failed in _report(Settings(device, 3, options["quick"] == "true")):
        print(line, flush=True)
        lines.append(line)
        failures += failed
        # Written after every step, so that a crash of the driver leaves what was found until then.
        with atomic_path(path) as temporary:
            temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"\n{failures} checks failed. The report is in {path}.")
    return 1 if failures else 0


def _report(settings: Settings) -> Iterator[tuple[str, bool]]:
    """Each part of the report, and whether it tells of a failure."""
    device = settings.device
    yield f"# belieftorch {belieftorch.__version__} on {device}\n", False
    yield f"{report.describe_machine(device)}\n\n## Answers compared with the CPU's\n", False
    names = list(scenarios.SCENARIOS)[:1] if settings.quick else scenarios.SCENARIOS
    checks = {name: partial(_compare, name, device) for name in names}
    for name in _SENSITIVE[: 1 if settings.quick else None]:
        checks[f"{name}, with TF32 allowed"] = partial(_with_tf32, name, device)
        checks[f"{name}, with deterministic algorithms"] = partial(_deterministic, name, device)
        if not settings.quick:
            checks[f"{name}, compiled"] = partial(_compiled, name, device)
    with_kernels = kernels.can_run(device)
    for name in names if with_kernels else ():
        if name.startswith(("heads", "episodes", "evaluation")):
            checks[f"{name}, on the Triton kernels"] = partial(_on_kernels, name, device)
    if with_kernels:
        checks["the kernels' trial under auto"] = partial(kernels.using, "auto", _trial, device)
    checks["queries streamed from the CPU"] = partial(_streamed, device)
    for name, check in checks.items():
        problems, crashed = _attempt(check)
        verdict = "**FAILED**" if problems else "ok"
        details = problems if crashed else [f"  - {problem}" for problem in problems]
        yield "\n".join([f"- {name}: {verdict}", *details]), bool(problems)
    yield f"\n## Speed\n\n{report.HEADER}", False
    for job in timings.JOBS + kernels.JOBS * with_kernels:
        rows, crashed = _attempt(lambda job=job: [report.line(row) for row in job(settings)])  # type: ignore[misc]
        yield "\n".join(rows), crashed


def _attempt(step: Callable[[], list[str]]) -> tuple[list[str], bool]:
    """The step's lines, or its traceback, so that one crash does not end the check."""
    try:
        return step(), False
    except (Exception, SystemExit):
        return ["```", traceback.format_exc(limit=-6).rstrip(), "```"], True


def _on_the_cpu(name: str) -> dict[str, np.ndarray]:
    return kernels.using("torch", scenarios.run, name, torch.device("cpu"))


def _compare(name: str, device: torch.device) -> list[str]:
    first, second = (scenarios.run(name, device) for _ in range(2))
    unstable = [key for key in first if not np.array_equal(first[key], second[key])]
    return [
        *scenarios.differences(_on_the_cpu(name), first),
        *(f"{key}: a second run differs" for key in unstable),
    ]


def _with_tf32(name: str, device: torch.device) -> list[str]:
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        problems = _compare(name, device)
        return problems + ["the TF32 setting was changed"] * (matmul.fp32_precision != "tf32")
    finally:
        matmul.fp32_precision = before


def _deterministic(name: str, device: torch.device) -> list[str]:
    torch.use_deterministic_algorithms(True)
    try:
        return _compare(name, device)
    finally:
        torch.use_deterministic_algorithms(False)


def _compiled(name: str, device: torch.device) -> list[str]:
    expected = _on_the_cpu(name)
    with compiled():
        return list(scenarios.differences(expected, scenarios.run(name, device)))


def _on_kernels(name: str, device: torch.device) -> list[str]:
    found = kernels.using("triton", scenarios.run, name, device)
    return list(scenarios.differences(_on_the_cpu(name), found))


def _trial(device: torch.device) -> list[str]:
    """Work that is large enough for each kernel to get its trial, which warns if it fails."""
    rows = torch.randn(200, 100, 64).to(device)
    with (
        mock.patch.object(dispatch, "_PAIRS_BEFORE_TRIAL", 0),
        warnings.catch_warnings(record=True, action="always") as notices,
    ):
        belieftorch.BEKNN().fit(rows)(rows[:4].flatten(0, 1))
        belieftorch.BEKNN().fit(rows.view(100, 5, 40, 64))(rows[:100])
    return [str(notice.message) for notice in notices or ()]


def _streamed(device: torch.device) -> list[str]:
    data = scenarios.awkward("plain")
    query = data.query.repeat(20, 1)
    expected = kernels.using("torch", belieftorch.BEKNN().fit(data.support, data.labels), query)
    found = belieftorch.BEKNN(memory=2**18).fit(data.support.to(device), data.labels)(query)
    return list(scenarios.differences({"logs": expected.numpy()}, {"logs": found.cpu().numpy()}))
