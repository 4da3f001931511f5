"""Choosing a baseline's one free setting on episodes of the validation classes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.episodes import EpisodeSampler

_EPISODES, _AT_ONCE, _QUERY = 400, 50, 15


def most_accurate(
    make: Callable[[float], Callable[[Tensor, Tensor], Tensor]],
    values: Sequence[float],
    val: Sequence[Any] | None,
    *,
    way: int,
    shot: int,
) -> float | None:
    """The value whose head does best on ``val``, or None if ``val`` cannot fill an episode.

    Args:
        make: Gives the head for a value.
        values: The candidates. The first wins a tie.
        val: Features ``(N, D)`` and labels ``(N,)``, or None.
        way: The classes in an episode. Fewer are used if ``val`` has fewer.
        shot: The support samples of each class.
    """
    if val is None:
        return None
    features = torch.as_tensor(val[0])
    labels = val[1].cpu().numpy() if isinstance(val[1], Tensor) else np.asarray(val[1])
    _, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    usable = counts > shot
    if usable.sum() < 2:
        return None
    rows = torch.from_numpy(np.flatnonzero(usable[labels]))
    way, query = min(way, int(usable.sum())), min(_QUERY, int(counts[usable].min()) - shot)
    sampler = EpisodeSampler(labels[usable[labels]], way=way, shot=shot, query=query)
    truth = torch.arange(way * query, device=features.device) // query
    heads, hits = [make(value) for value in values], []
    for start in range(0, _EPISODES, _AT_ONCE):
        drawn = sampler.draw(start, start + _AT_ONCE)
        support = features[rows[drawn.support].to(features.device)]
        queries = features[rows[drawn.query.flatten(1)].to(features.device)]
        hits.append(torch.stack([(h(queries, support).argmax(-1) == truth).sum() for h in heads]))
    totals = torch.stack(hits).sum(0).tolist()
    return values[totals.index(max(totals))]
