"""The published few-shot baselines beside easyfsl's and scikit-learn's, on the same episodes.

Both sides start from 5-way 5-shot episodes that are already gathered, and have the same settings.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks.speed.episodes import available_datasets
from benchmarks.speed.harness import Row, Settings, Side, compare
from fewshot import EpisodeSampler, datasets
from fewshot.baselines import BDCSPN, PTMAP, TIM, LaplacianShot, Logistic

#: Gives one episode's scores, from its support rows, their labels and its queries.
Peer = Callable[[Tensor, Tensor, Tensor], Tensor]


def run(settings: Settings) -> list[Row]:
    from easyfsl import methods

    dataset = available_datasets(settings)[0]
    splits = datasets.load(dataset)
    features = splits.novel.features.to(settings.device)
    base = (splits.base or splits.novel).features.to(settings.device), None
    drawn = EpisodeSampler(splits.novel.labels).draw(0, 4 if settings.quick else 1000)
    support, query = features[drawn.support], features[drawn.query.flatten(1)]
    steps = 2 if settings.quick else 1000
    rounds = 1 if settings.quick else 20
    centred = {"feature_centering": base[0].mean(0), "feature_normalization": 2}

    pt_map = methods.PTMAP(fine_tuning_steps=rounds)
    pt_map.compute_features = _pt_map_transform
    tim = methods.TIM(
        fine_tuning_steps=steps, temperature=15, cross_entropy_weight=0.1, feature_normalization=2
    )
    laplacian = methods.LaplacianShot(**centred)
    # Ours, the peer, and the episodes that each of them runs.
    jobs: dict[str, tuple[Any, Peer, int, int]] = {
        "PT-MAP": (PTMAP(steps=rounds), _easyfsl(pt_map), 400, 3),
        "TIM": (TIM(metric="cosine", steps=steps), _easyfsl(tim), 40, 2),
        "LaplacianShot": (LaplacianShot().adapt(base), _easyfsl(laplacian), 1000, 200),
        "BD-CSPN": (BDCSPN().adapt(base), _easyfsl(methods.BDCSPN(**centred)), 1000, 500),
        "logistic regression": (Logistic(c=10), _scikit_learn, 1000, 100),
    }
    rows = []
    for name, (head, peer, count, timed) in jobs.items():
        count, timed = (len(query), 1) if settings.quick else (count, timed)
        theirs = partial(_one_by_one, peer, query[:timed], support[:timed])
        library = "scikit-learn" if peer is _scikit_learn else "easyfsl"
        side = Side(library, theirs, share=timed / count, check=_agree)
        ours = partial(head, query[:count], support[:count])
        rows += compare(f"{name}, {count:,} episodes, {dataset}", ours, [side], settings, repeats=3)
    return rows


def _one_by_one(peer: Peer, query: Tensor, support: Tensor) -> Tensor:
    way, shot = support.shape[1:3]
    labels = torch.arange(way * shot, device=support.device) // shot
    with torch.no_grad():
        pairs = zip(support.flatten(1, 2), query, strict=True)
        return torch.stack([peer(rows, labels, queries) for rows, queries in pairs])


def _easyfsl(method: Any) -> Peer:
    def scores(support: Tensor, labels: Tensor, query: Tensor) -> Tensor:
        method.process_support_set(support, labels)
        return method(query)

    return scores


def _pt_map_transform(rows: Tensor) -> Tensor:
    """The paper's transform, of which easyfsl has only the power."""
    rows = normalize(rows.sign() * rows.abs().sqrt(), dim=1)
    return normalize(rows - rows.mean(0), dim=1)


def _scikit_learn(support: Tensor, labels: Tensor, query: Tensor) -> Tensor:
    from sklearn.linear_model import LogisticRegression

    rows, queries = (normalize(x, dim=1).cpu().numpy() for x in (support, query))
    model = LogisticRegression(C=10).fit(rows, labels.cpu().numpy())
    return torch.from_numpy(model.decision_function(queries)).to(query.device)


def _agree(ours: Tensor, theirs: Tensor) -> None:
    """The solvers stop at different points, so a near-tie may fall either way."""
    differing = (ours[: len(theirs)].argmax(-1) != theirs.argmax(-1)).float().mean().item()
    if differing > 0.015:
        raise AssertionError(f"{differing:.1%} of the predictions differ.")
