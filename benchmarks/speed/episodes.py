"""10,000 5-way 5-shot episodes, from the features to the accuracy."""

import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from belieftorch import BEKNN, EKNN, KNN, Prototype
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
    features, labels, _ = datasets.load(dataset).novel
    features = features.to(settings.device)
    episodes = 100 if settings.quick else 10_000

    def ours(heads: object, count: int = episodes) -> Tensor:
        return next(iter(evaluate(heads, features, labels, episodes=count).values())).per_episode

    def peer(classify: Classify, batch: int, share: float = 1) -> Callable[[], Tensor]:
        # Every peer gets our sampler, which is faster than its own.
        return partial(_accuracy, classify, features, labels, int(episodes * share), batch)

    def like(head: object) -> Callable[[Tensor, Tensor], None]:
        return lambda _, theirs: _agree(ours(head, len(theirs)), theirs)

    sides = [
        Side("torch, one episode at a time", peer(_beknn, 1, 0.2), 3, 0.2, _agree),
        Side("`torch.cdist`, 1,000 episodes at a time", peer(_beknn, 1000, 0.2), 3, 0.2, _agree),
        Side("`torch.cdist`, 25 episodes at a time", peer(_beknn, 25, 0.2), None, 0.2, _agree),
        Side("easyfsl's prototypes", peer(_easyfsl(), 1, 0.2), 5, 0.2, like(Prototype())),
        Side("scikit-learn's k-NN", peer(_scikit_learn, 1, 0.03), 20, 0.03, like(KNN())),
        Side("floor: the batched products", partial(_products, features, episodes), 0.5),
    ]
    beknn = partial(ours, BEKNN())
    four = partial(ours, [BEKNN(), KNN(), KNN(weighted=True), EKNN(variant="paper")])
    alone = Side("BEKNN alone", beknn, 1 / 3, check=_agree)
    return [
        *compare(f"{episodes:,} BEKNN episodes, {dataset}", beknn, sides, settings),
        *compare(f"the paper's four heads, {dataset}", four, [alone], settings),
    ]


def _accuracy(
    classify: Classify, features: Tensor, labels: Tensor, episodes: int, batch: int
) -> Tensor:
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
    return 100 * (torch.cat(predictions) == truth).double().mean(-1).cpu()


def _beknn(support: Tensor, query: Tensor) -> Tensor:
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


def _products(features: Tensor, episodes: int) -> None:
    """One small batch again and again, so nothing is gathered and all stays in the cache."""
    batch = min(episodes, 10 if features.device.type == "cpu" else 1000)
    support, query = (features[:rows].repeat(batch, 1, 1) for rows in (_WAY * _SHOT, _WAY * _QUERY))
    products = support @ query.mT
    for _ in range(episodes // batch):
        torch.bmm(support, query.mT, out=products)


def _agree(ours: Tensor, theirs: Tensor) -> None:
    """Near-ties may fall either way, on a few queries in ten thousand."""
    gap = (ours[: len(theirs)] - theirs).abs().mean().item()
    if gap > (0.05 if len(theirs) > 100 else 1):
        raise AssertionError(f"The episodes' accuracies differ by {gap:.3f} points on average.")
