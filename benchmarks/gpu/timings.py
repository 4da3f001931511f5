"""The main job, the large search and EM on a GPU, beside what plain PyTorch does there.

These need no other library and no download.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from belieftorch import BEKNN, EKNN, KNN
from belieftorch.mixture import fit_mixtures
from benchmarks.speed import episodes
from benchmarks.speed.harness import Row, Settings, Side, compare
from fewshot import evaluate

K = 3


def _random(*shape: int) -> Tensor:
    return torch.randn(*shape, generator=torch.Generator().manual_seed(shape[0]))


def nearest_by_cdist(query: Tensor, support: Tensor, classes: int) -> Tensor:
    """``(..., Q, C, 3)``: the least distances to classes of one size, 500 queries at a time."""
    tiles = (
        torch.cdist(some, support).unflatten(-1, (classes, -1)) for some in query.split(500, -2)
    )
    return torch.cat([tile.topk(K, largest=False).values for tile in tiles], -3)


def bare_product(query: Tensor, support: Tensor) -> None:
    """The products behind those distances, and nothing else."""
    for some in query.split(500):
        some @ support.T


def main_job(settings: Settings) -> list[Row]:
    """Episodes on random features of the size of miniImageNet's novel classes."""
    size, count = (400, 10) if settings.quick else (12_000, 10_000)
    labels = torch.arange(size) % 20
    features = (_random(size, 512) + _random(20, 512)[labels] / 5).to(settings.device)

    def ours(*heads: object) -> Tensor:
        return next(
            iter(evaluate(list(heads), features, labels, episodes=count).values())
        ).per_episode

    by_cdist = partial(episodes.accuracy, episodes.by_cdist, features, labels, count, 1000)
    sides = [
        Side("`torch.cdist` with `topk`", by_cdist, check=episodes.agree),
        Side("the bare products", partial(episodes.bare_products, features, count)),
    ]
    four = partial(ours, BEKNN(), KNN(), KNN(weighted=True), EKNN(variant="paper"))
    return [
        *compare(f"{count:,} BEKNN episodes", partial(ours, BEKNN()), sides, settings),
        *compare("the paper's four heads", four, sides[:1], settings),
    ]


def large_search(settings: Settings) -> list[Row]:
    size, queries, classes = (300, 20, 30) if settings.quick else (100_000, 10_000, 1000)
    support, query = (_random(rows, 512).to(settings.device) for rows in (size, queries))
    labels = torch.arange(size) // (size // classes)

    def by_cdist() -> Tensor:
        return nearest_by_cdist(query, support, classes).sum(-1).argmin(-1)

    def agree(ours: Tensor, theirs: Tensor) -> None:
        if (ours != theirs).float().mean() > 0.01:
            raise AssertionError("The search and torch.cdist predict different classes.")

    sides = [
        Side("`torch.cdist` with `topk`", by_cdist, check=agree),
        Side("the bare product", partial(bare_product, query, support)),
    ]
    work = f"fit and {queries:,} queries, {size:,} × 512 in {classes:,} classes"

    def ours() -> Tensor:
        return BEKNN(K).fit(support, labels).predict(query)

    return compare(work, ours, sides, settings)


def mixtures(settings: Settings) -> list[Row]:
    count = 10 if settings.quick else 10_000
    values = _random(count, 500) + 4 * (torch.arange(500) % 3)

    def fit(values: Tensor) -> Tensor:
        return fit_mixtures(values, 3, min_iter=10, max_iter=10).means

    def agree(ours: Tensor, theirs: Tensor) -> None:
        torch.testing.assert_close(ours.cpu(), theirs, atol=1e-2, rtol=0)

    side = Side("the same on the CPU", partial(fit, values), check=agree)
    work = f"{count:,} mixtures of 3 on 500 points, 10 EM steps"
    return compare(work, partial(fit, values.to(settings.device)), [side], settings, compiling=True)


JOBS: list[Callable[[Settings], list[Row]]] = [main_job, large_search, mixtures]
