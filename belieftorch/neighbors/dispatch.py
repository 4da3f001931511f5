"""The one place that chooses between PyTorch and a Triton kernel, for every search.

``BELIEFTORCH_KERNELS`` is ``torch``, ``triton`` or, by default, ``auto``. Under ``auto``, a shape
of work that keeps a CUDA device busy gets a trial, and the kernel takes over that shape only if it
agreed with PyTorch and was faster.
"""

import math
import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from timeit import timeit
from typing import Any

import torch
from torch import Tensor

from belieftorch.neighbors.distances import CANCELLED, DIRECT_WIDTH, Points
from belieftorch.runtime.state import one_of
from belieftorch.runtime.tracing import is_constant, is_tracing

_KERNELS = "belieftorch.neighbors.kernels"
# A search of fewer distances than this takes no longer than its launches.
_FEWEST_PAIRS = 2**20
# Building a kernel takes about a second. An H100 needs a quarter of that for this many distances
# in 512 dimensions, so a job that ends sooner could not win the time back.
_PAIRS_BEFORE_TRIAL = 2**32

Search = Callable[..., Sequence[Tensor]]

# For each shape of work, the distances that it has asked for so far.
_pairs: Counter[Hashable] = Counter()
# For each shape of work that had its trial, whether the kernel won.
_verdicts: dict[Hashable, bool] = {}
# What went wrong, once a kernel has failed. No kernel runs under `auto` after that.
_failures: list[str] = []


def setting(data: Tensor) -> str:
    """``BELIEFTORCH_KERNELS``, if it can be followed. No graph or transform runs a kernel."""
    given = "torch" if is_tracing() else os.environ.get("BELIEFTORCH_KERNELS") or "auto"
    if given == "triton" and not find_spec("triton"):
        raise ImportError(
            "BELIEFTORCH_KERNELS=triton needs Triton, which comes with PyTorch's CUDA builds for "
            "Linux. Install one of those, or unset the variable."
        )
    if given == "triton" and not (has_tf32(data.device) or import_module(_KERNELS).INTERPRETED):
        raise ValueError(
            "BELIEFTORCH_KERNELS=triton needs an NVIDIA card of compute capability 8.0 or later, "
            f"but the data is on {data.device}. Unset the variable, or set TRITON_INTERPRET=1 to "
            "run the kernels slowly without one."
        )
    return one_of("BELIEFTORCH_KERNELS", given, ("auto", "torch", "triton"))


def has_tf32(device: torch.device) -> bool:
    """Whether the device has the kernels' tensor cores. PyTorch calls AMD's cards CUDA too."""
    nvidia = device.type == "cuda" and not torch.version.hip
    return nvidia and torch.cuda.get_device_capability(device) >= (8, 0)


def search(
    by_torch: Search, kernel: str, points: Points, queries: Points, *rest: Any, sizes: Sequence[int]
) -> Sequence[Tensor]:
    """The squared distances that ``by_torch()`` returns, and so does a function in `kernels`.

    Args:
        kernel: That function's name. It takes the points, the queries and the rest, or declines.
        sizes: The work's dimensions, whose product is the number of distances.
    """
    mode, values = setting(points.values), (points.values, queries.values)
    if mode == "torch" or (mode == "auto" and not has_tf32(values[0].device)) or not min(sizes):
        return by_torch()
    # A kernel adds direct differences one by one, which would lose digits in wide rows.
    too_wide = points.norms is None and values[0].shape[-1] > DIRECT_WIDTH
    if too_wide or not all(t.dtype == torch.float32 and is_constant(t) for t in values):
        return by_torch()

    def by_kernel(cancelled: float = CANCELLED) -> Any:
        return getattr(import_module(_KERNELS), kernel)(points, queries, *rest, cancelled)

    if mode == "triton":
        return by_kernel() or by_torch()
    # A choice by timing could differ from run to run, and with it the last digits.
    repeatable = torch.are_deterministic_algorithms_enabled()
    if _failures or repeatable or math.prod(sizes) < _FEWEST_PAIRS or not find_spec("triton"):
        return by_torch()
    # All that a kernel's machine code depends on, and the size of the work to a factor of two.
    layout = [(t.device, t.shape[-1], t.data_ptr() % 16) for t in values]
    options = [option for option in rest if isinstance(option, int)]
    key = (kernel, points.norms is None, *layout, *options, *[(n - 1).bit_length() for n in sizes])
    _pairs[key] += math.prod(sizes)
    if key not in _verdicts and _pairs[key] >= _PAIRS_BEFORE_TRIAL:
        _verdicts[key] = _wins_trial(by_kernel, by_torch, points)
    return (_verdicts.get(key) and by_kernel()) or by_torch()


def _wins_trial(by_kernel: Search, by_torch: Search, points: Points) -> bool:
    try:
        if (first := by_kernel()) is None:
            return False
        expected = by_torch()
        lengths = torch.zeros(()) if points.norms is None else points.norms.nan_to_num()
        # This work may have no close pair where later work has, so a second run takes many as such.
        many = min(part.nanmedian().item() for part in expected if part.numel()) / lengths.mean()
        for found, right in zip([*first, *by_kernel(float(many))], [*expected] * 2, strict=True):
            # Either product errs by up to a hundred units of the squared lengths' last place.
            allowed = ((right + lengths.amax()) * 2**-14).minimum(right * 2**-5).nan_to_num(0, 0)
            if not (((found - right).abs() <= allowed) | (found == right) | right.isnan()).all():
                raise ArithmeticError("its distances differ from PyTorch's")
    except Exception as error:
        _failures.append(f"{type(error).__name__}: {error}".strip().splitlines()[0])
        # Not `notices.warn`, which would withhold this one notice inside a cross-validation.
        warnings.warn(
            f"A Triton kernel failed its trial ({_failures[0]}), so PyTorch does the searches. "
            "The results are not affected. BELIEFTORCH_KERNELS=torch skips the trial.",
            stacklevel=2,
        )
        return False
    # The comparison above has waited for the device, which is idle when each timing starts.
    wait = partial(torch.cuda.synchronize, points.values.device)
    kernel = timeit(lambda: (by_kernel(), wait()), number=1)
    return kernel < timeit(lambda: (by_torch(), wait()), number=1)
