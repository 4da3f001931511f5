"""Batch inference against a large support, and single queries against a small one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.testing import assert_close

from belieftorch import BEKNN, BEKNNClassifier
from belieftorch.neighbors.distances import products
from belieftorch.runtime.chunks import chunk_bytes
from benchmarks.speed.harness import Row, Settings, Side, compare


def run(settings: Settings) -> list[Row]:
    with torch.no_grad():
        return [*_large(settings), *_one_query(settings), *_after_a_backbone(settings)]


def _large(settings: Settings) -> list[Row]:
    import faiss
    from sklearn.neighbors import KNeighborsClassifier

    size, queries, classes = (3000, 100, 30) if settings.quick else (100_000, 10_000, 1000)
    generator = torch.Generator().manual_seed(0)
    support, query = (torch.randn(rows, 512, generator=generator) for rows in (size, queries))
    even = torch.arange(size) % classes
    # Zipf's law: the largest class has 13% of the samples, and the smallest about 13 samples.
    uneven = torch.multinomial(1 / torch.arange(1, classes + 1), size, True, generator=generator)
    # The peers' time is linear in the queries, and faiss works through them 4,096 at a time.
    part = query[:4096].numpy()
    share = len(part) / queries
    faiss.omp_set_num_threads(torch.get_num_threads())
    flat = faiss.IndexFlatL2(512)
    flat.add(support.numpy())
    brute = KNeighborsClassifier(3, algorithm="brute").fit(support.numpy(), even.numpy())
    support, query = support.to(settings.device), query.to(settings.device)
    nearest = BEKNN(k_per_class=1).fit(support, even).predict(query[:200]).cpu().numpy()

    def same_nearest(labels: np.ndarray) -> None:
        np.testing.assert_array_equal(labels[: len(nearest)], nearest)

    def ours(labels: Tensor) -> Callable[[], Tensor]:
        return lambda: BEKNN().fit(support, labels)(query).exp_()

    def floor(multiply: Callable[[Tensor, Tensor], Any]) -> Callable[[], None]:
        side = int((chunk_bytes(settings.device) / 4) ** 0.5)

        def tiles() -> None:
            for columns in query[: len(part)].split(side):
                for rows in support.split(side):
                    multiply(rows, columns)

        return tiles

    sides = [
        Side(
            "faiss, flat index, 3 neighbours",
            lambda: flat.search(part, 3)[1],
            share=share,
            check=lambda _, rows: same_nearest(even.numpy()[rows[:, 0]]),
        ),
        Side(
            "scikit-learn, brute force, 3 neighbours",
            lambda: brute.predict_proba(part),
            share=share,
            check=lambda _, votes: np.testing.assert_array_less(
                0, votes[range(len(nearest)), nearest]
            ),
        ),
        Side("the bare product, by `torch.mm`", floor(lambda a, b: a @ b.mT), share=share),
        Side("the bare product, through oneDNN", floor(products), share=share),
    ]
    work = f"fit and {queries:,} queries, {size:,} × 512 in {classes:,} classes"
    return [
        *compare(work, ours(even), sides, settings, repeats=2),
        *compare(f"{work} of uneven size", ours(uneven), sides[3:], settings, repeats=1),
    ]


def _one_query(settings: Settings) -> list[Row]:
    from sklearn.neighbors import KNeighborsClassifier

    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(25) // 5
    support = torch.randn(25, 512, generator=generator) + labels[:, None]
    query = torch.randn(1, 512, generator=generator) + 3
    calls = 10 if settings.quick else 1000

    def repeated(predict: Callable[[Any], Any], row: Any) -> Callable[[], Any]:
        return lambda: [predict(row) for _ in range(calls)][-1]

    def agree(ours: Any, theirs: Any) -> None:
        assert_close(int(ours.argmax()), int(theirs.argmax()))

    arrays = support.numpy(), labels.numpy()
    peer = repeated(KNeighborsClassifier(3).fit(*arrays).predict_proba, query.numpy())
    sides = [Side("`KNeighborsClassifier.predict_proba`", peer, check=agree)]
    head = BEKNN().fit(support.to(settings.device), labels)
    estimator = BEKNNClassifier(device=str(settings.device)).fit(*arrays)
    ours = {
        "BEKNN": repeated(head, query.to(settings.device)),
        "BEKNNClassifier": repeated(estimator.predict_proba, query.numpy()),
    }
    work = f"{calls:,} single queries, 25 × 512"
    return [
        row
        for name, run in ours.items()
        for row in compare(f"{work}, `{name}`", run, sides, settings)
    ]


def _after_a_backbone(settings: Settings) -> list[Row]:
    from torchvision.models import resnet18

    backbone = resnet18()
    backbone.fc = torch.nn.Identity()
    backbone.eval().to(settings.device)
    images = torch.randn(25, 3, *[32 if settings.quick else 224] * 2, device=settings.device)
    features = backbone(images)
    head = BEKNN().fit(features, torch.arange(25) // 5)
    return [
        row
        for count in (1, 25)
        for row in compare(
            f"the head on a batch of {count}, with 25 support images",
            lambda count=count: head(features[:count] + 1),  # type: ignore[misc]
            [Side("ResNet-18's forward pass", lambda count=count: backbone(images[:count]))],  # type: ignore[misc]
            settings,
        )
    ]
