"""10,000 5-way 5-shot episodes, from the features to the accuracy."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from belieftorch import BEKNN, EKNN, KNN, BestHead, Prototype
from belieftorch.io import find_data
from benchmarks.speed.harness import Row, Settings, Side, compare
from fewshot import EpisodeSampler, datasets, evaluate

_WAY, _SHOT, _QUERY, _K = 5, 5, 15, 3

Classify = Callable[[Tensor, Tensor], Tensor]


def available_datasets(settings: Settings) -> list[str]:
    """CUB and miniImageNet where their features are on disk, else the digits."""
    found = [name for name in ("cub", "miniimagenet") if find_data(f"features/{name}")]
    if not found:
        print("No CUB or miniImageNet features are on disk: using the digits.", file=sys.stderr)
    return found if found and not settings.quick else ["digits"]


def run(settings: Settings) -> list[Row]:
    return [row for name in available_datasets(settings) for row in _compare(name, settings)]


def _compare(dataset: str, settings: Settings) -> list[Row]:
    splits = datasets.load(dataset)
    features, labels = splits.novel.features.to(settings.device), splits.novel.labels
    episodes = 100 if settings.quick else 10_000

    def ours(heads: object, count: int = episodes) -> Tensor:
        return next(iter(evaluate(heads, features, labels, episodes=count).values())).per_episode

    def peer(name: str, classify: Classify, batch: int, share: float, check: Any) -> Side:
        # Every peer gets our sampler, which is faster than its own.
        run = partial(accuracy, classify, features, labels, int(episodes * share), batch)
        return Side(name, run, share=share, check=check)

    def like(head: object) -> Callable[[Tensor, Tensor], None]:
        return lambda _, theirs: agree(ours(head, len(theirs)), theirs)

    easyfsl = peer("easyfsl's prototypes", _easyfsl(), 1, 0.2, like(Prototype()))
    sides = [
        easyfsl,
        peer("scikit-learn's k-NN", _scikit_learn, 1, 0.03, like(KNN())),
        peer("`torch.cdist`, one episode at a time", by_cdist, 1, 0.2, agree),
        peer("`torch.cdist`, 25 episodes at a time", by_cdist, 25, 0.2, agree),
        Side("the bare products", partial(bare_products, features, episodes)),
    ]
    beknn = partial(ours, BEKNN())
    four = partial(ours, [BEKNN(), KNN(), KNN(weighted=True), EKNN(variant="paper")])
    alone = Side("BEKNN alone", beknn, check=agree)
    rows = [
        *compare(f"{episodes:,} BEKNN episodes, {dataset}", beknn, sides, settings),
        *compare(f"the paper's four heads, {dataset}", four, [alone], settings),
    ]
    if splits.base is None or settings.quick:
        return rows
    best = partial(
        evaluate, BestHead(), features, labels, episodes=episodes, base=splits.base, val=splits.val
    )
    work = f"`head=best`, adapting and {episodes:,} episodes, {dataset}"
    return rows + compare(work, best, [easyfsl], settings, repeats=2)


def accuracy(
    classify: Classify, features: Tensor, labels: Tensor, episodes: int, batch: int
) -> Tensor:
    """Each episode's accuracy in percent, with ``batch`` episodes given to ``classify`` at once."""
    support, query = (rows.to(features.device) for rows in EpisodeSampler(labels).draw(0, episodes))
    truth = torch.arange(_WAY * _QUERY, device=features.device) // _QUERY
    shape = (-1,) if batch > 1 else ()
    with torch.no_grad():
        predictions = [
            classify(
                features.index_select(0, some.flatten()).view(
                    *shape, _WAY * _SHOT, features.shape[1]
                ),
                features.index_select(0, others.flatten()).view(
                    *shape, len(truth), features.shape[1]
                ),
            ).view(-1, len(truth))
            for some, others in zip(support.split(batch), query.split(batch), strict=True)
        ]
    return 100 * (torch.cat(predictions) == truth).cpu().double().mean(-1)


def by_cdist(support: Tensor, query: Tensor) -> Tensor:
    """The decision alone: ours also finds the probabilities and their calibration error."""
    distances = torch.cdist(query, support).unflatten(-1, (_WAY, _SHOT))
    return distances.topk(_K, largest=False).values.sum(-1).argmin(-1)


def _easyfsl() -> Classify:
    from easyfsl.methods import PrototypicalNetworks

    model, labels = PrototypicalNetworks(), torch.arange(_WAY * _SHOT) // _SHOT

    def classify(support: Tensor, query: Tensor) -> Tensor:
        model.process_support_set(support, labels.to(support.device))
        return model(query).argmax(-1)

    return classify


def _scikit_learn(support: Tensor, query: Tensor) -> Tensor:
    from sklearn.neighbors import KNeighborsClassifier

    labels = (torch.arange(_WAY * _SHOT) // _SHOT).numpy()
    model = KNeighborsClassifier(_WAY * _K, algorithm="brute").fit(support.cpu().numpy(), labels)
    return torch.from_numpy(model.predict(query.cpu().numpy())).to(query.device)


def bare_products(features: Tensor, episodes: int) -> None:
    """One small batch again and again, so nothing is gathered and all stays in the cache."""
    batch = min(episodes, 10 if features.device.type == "cpu" else 1000)
    support, query = (features[:rows].repeat(batch, 1, 1) for rows in (_WAY * _SHOT, _WAY * _QUERY))
    products = support @ query.mT
    for _ in range(episodes // batch):
        torch.bmm(support, query.mT, out=products)


def agree(ours: Tensor, theirs: Tensor) -> None:
    """Near-ties may fall either way, on a few queries in ten thousand."""
    gap = (ours[: len(theirs)] - theirs).abs().mean().item()
    if gap > (0.05 if len(theirs) > 100 else 1):
        raise AssertionError(f"The episodes' accuracies differ by {gap:.3f} points on average.")
