"""Run heads on the same episodes."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from belieftorch.episodes import EpisodeSampler
from belieftorch.runtime.chunks import chunk_bytes
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.state import at_least
from fewshot.preparation import Preparation, Prepared, as_split, evaluation_mode
from fewshot.results import Results
from fewshot.runners import runners
from fewshot.tally import Tally

# Far past any use: the 95% interval is then under 0.001 points.
_MOST_EPISODES = 10**8


@torch.no_grad()
def evaluate(
    heads: Any,
    features: Any,
    labels: Any,
    *,
    way: int = 5,
    shot: int = 5,
    query: int = 15,
    episodes: int = 10_000,
    seed: int = 0,
    unknown: int = 0,
    base: Sequence[Any] | None = None,
    val: Sequence[Any] | None = None,
    transform: nn.Module | None = None,
    classes: Sequence[Any] | None = None,
    device: str | torch.device | None = None,
    distributed: bool = False,
    progress: bool = False,
) -> Results:
    """Measure few-shot accuracy, with every head on the same episodes.

    A head is a :class:`belieftorch.Head`, a scikit-learn classifier, or anything called as
    ``head(query, support=support)``, or as ``head.fit(support)`` and then ``head(query)``. It gets
    a support ``(E, way, shot, D)`` and queries ``(E, Q, D)``, and returns logits ``(E, Q, way)``.

    Args:
        heads: A dictionary from names to heads, a list of heads, or one head.
        features: ``(N, D)``: the samples of the classes to evaluate on.
        labels: ``(N,)``, of any type that can be sorted.
        way: The classes in an episode.
        shot: The support samples of each class.
        query: The queries of each class.
        episodes: How many to run.
        seed: Fixes the episodes, on every device and in every release.
        unknown: Add queries from this many classes outside each episode, and report the AUROC.
        base: Features and labels of other classes, for the heads that learn beforehand.
        val: More of those, on which such heads choose their settings.
        transform: Replaces a neighbour head's own transform, and goes before any other head.
        classes: The names to use in errors, when the labels are positions in this sequence.
        device: Where to run. None is the features' device, and ``"auto"`` is CUDA when present.
        distributed: Share the episodes between the processes of the default process group, all of
            which must make this call. Each gets the whole result.
        progress: Show a progress bar, if standard error is a terminal.
    """
    episodes = at_least(1, "episodes", episodes)
    if episodes > _MOST_EPISODES:
        raise ValueError(f"episodes={episodes} is past the limit of {_MOST_EPISODES:,}.")
    sampler = EpisodeSampler(
        labels, way=way, shot=shot, query=query, unknown=unknown, seed=seed, classes=classes
    )
    own = features.device if isinstance(features, Tensor) else "cpu"
    place = resolve_device(own if device is None else device)
    pool, _ = as_split("features", features, labels, place)
    splits = {
        name: as_split(f"{name} features", split[0], split[1], place)
        for name, split in {"base": base, "val": val}.items()
        if split is not None
    }
    named, prepare = _named(heads), Preparation(pool, splits, way, shot)
    with evaluation_mode([*named.values(), transform]):
        prepared = {name: prepare(head, transform) for name, head in named.items()}
        tallies = _run(prepared, sampler, episodes, distributed=distributed, progress=progress)
    return Results(
        [tallies[n].result(n, head.resolved, unknown=unknown > 0) for n, head in prepared.items()]
    )


def _run(
    heads: Mapping[str, Prepared],
    sampler: EpisodeSampler,
    episodes: int,
    *,
    distributed: bool,
    progress: bool,
) -> dict[str, Tally]:
    features, way, query = next(iter(heads.values())).features, sampler.way, sampler.query
    device = features.device
    truth = torch.arange(way * query, device=device) // query
    tallies, working = {name: Tally(episodes, truth) for name in heads}, runners(heads)
    distances = way * sampler.shot * (way + sampler.unknown) * query
    step = max(1, chunk_bytes(device) // (distances * features.element_size()))
    rank, size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
    starts = range(0, episodes, step)[rank::size]
    for start in _shown(starts, episodes) if progress and sys.stderr.isatty() else starts:
        drawn = sampler.draw(start, min(start + step, episodes))
        support, queries = drawn.support.to(device), drawn.query.flatten(1).to(device)
        for runner in working:
            for name, answers in runner(support, queries, len(truth)).items():
                tallies[name].add(start, answers)
    if distributed:
        for tally in tallies.values():
            tally.merge()
    return tallies


def _named(heads: Any) -> dict[str, Any]:
    if isinstance(heads, Mapping):
        named = {str(name): head for name, head in heads.items()}
    else:
        listed = list(heads) if isinstance(heads, list | tuple) else [heads]
        names = [getattr(head, "__name__", type(head).__name__).lower() for head in listed]
        named = {
            name if names.count(name) == 1 else f"{name}_{names[:i].count(name) + 1}": listed[i]
            for i, name in enumerate(names)
        }
    if not named:
        raise ValueError("There is no head to evaluate. Pass one, as in {'beknn': BEKNN()}.")
    return named


def _shown(starts: range, episodes: int) -> Iterable[int]:
    from tqdm import tqdm

    with tqdm(total=episodes, unit=" episodes", leave=False) as bar:
        for start in starts:
            yield start
            bar.update(min(starts.step, episodes - bar.n))
