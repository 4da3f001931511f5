"""The Triton kernels alone, beside the PyTorch path, ``cdist`` with ``topk``, and the product."""

import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from belieftorch.neighbors import Pool
from belieftorch.neighbors.dispatch import has_tf32
from belieftorch.neighbors.index import Index
from belieftorch.support import as_support
from benchmarks.gpu.timings import K, bare_product, nearest_by_cdist
from benchmarks.speed.episodes import bare_products
from benchmarks.speed.harness import Row, Settings, Side, compare

_SETTING = "BELIEFTORCH_KERNELS"


def can_run(device: torch.device) -> bool:
    """Whether there are kernels to check on this device, and they were not switched off."""
    return has_tf32(device) and os.environ.get(_SETTING) != "torch" and bool(find_spec("triton"))


def using(setting: str, run: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``run`` with this value of ``BELIEFTORCH_KERNELS``."""
    with mock.patch.dict(os.environ, {_SETTING: setting}):
        return run(*arguments)


def episodes(settings: Settings) -> list[Row]:
    """5-way 5-shot episodes of 75 queries, from a pool of the size of miniImageNet's."""
    size, count, width = (200, 1, 40) if settings.quick else (12_000, 10_000, 512)
    points = torch.randn(size, width).to(settings.device)
    rows = torch.rand(count, size).topk(100).indices.to(settings.device)
    pool, support, query = Pool(points), rows[:, :25].unflatten(1, (5, 5)), rows[:, 25:]

    def ours() -> Tensor:
        return pool.table(support, query, per_class=K).per_class(K)

    def by_cdist() -> Tensor:
        parts = (points[some].split([25, 75], 1) for some in rows.split(1000))
        return torch.cat(
            [nearest_by_cdist(asked, known, 5).flatten(0, 1) for known, asked in parts]
        )

    work = f"the kernel for {count:,} episodes"
    return _compare(work, ours, by_cdist, partial(bare_products, points, count), settings)


def large_support(settings: Settings) -> list[Row]:
    size, queries, classes, width = (
        (20, 9, 5, 40) if settings.quick else (100_000, 10_000, 1000, 512)
    )
    support, query = (torch.randn(rows, width).to(settings.device) for rows in (size, queries))
    index = Index(as_support(support.view(classes, -1, width), None, None))

    by_cdist = partial(nearest_by_cdist, query, support, classes)
    product = partial(bare_product, query, support)
    work = f"the kernel for {queries:,} queries, {size:,} × {width} in {classes:,} classes"
    return _compare(work, partial(index.nearest, query, K), by_cdist, product, settings)


def _compare(work: str, ours: Any, by_cdist: Any, product: Any, settings: Settings) -> list[Row]:
    agree = partial(torch.testing.assert_close, rtol=2e-5, atol=0)
    sides = [
        Side("our PyTorch path", partial(using, "torch", ours), check=agree),
        Side("`torch.cdist` with `topk`", by_cdist, check=lambda a, b: agree(a, b.movedim(0, -1))),
        Side("the bare product", product),
    ]
    return compare(work, partial(using, "triton", ours), sides, settings)


JOBS: list[Callable[[Settings], list[Row]]] = [episodes, large_support]
