"""Run heads on the same episodes."""

import itertools
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from belieftorch.episodes import EpisodeSampler
from belieftorch.runtime import at_least, chunk_bytes, resolve_device
from fewshot.adapters import check_head
from fewshot.preparation import Preparation, Prepared, checked_splits, evaluation_mode
from fewshot.results import Results
from fewshot.runners import Batch, runners
from fewshot.tally import Tally, on_host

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
    imbalance: float | None = None,
    label_noise: float = 0.0,
    base: Sequence[Any] | None = None,
    val: Sequence[Any] | None = None,
    transform: nn.Module | None = None,
    classes: Sequence[Any] | None = None,
    device: str | torch.device | None = None,
    distributed: bool = False,
    progress: bool = False,
) -> Results:
    """Measure few-shot accuracy, with every head on the same episodes.

    A head is a `belieftorch.Source`, a scikit-learn classifier, an easyfsl method, or anything that
    is called as `head(query, support=support)`, or as `head.fit(support)` and then `head(query)`.
    It gets a support `(E, way, shot, D)` and queries `(E, Q, D)` in random order, and returns
    logits or probabilities `(E, Q, way)`. A head that lets an episode's queries inform each other
    should have the attribute `transductive = True`, so that the results mark it.

    Heads run under `torch.no_grad()`, so one that fine-tunes needs `torch.enable_grad()`. A head's
    `adapt` is called on a copy of it, whose attribute `resolved` goes into the head's result.

    Args:
        heads: A dictionary from names to heads, a list of heads, or one head.
        features: `(N, D)`: the samples of the classes to evaluate on.
        labels: `(N,)`, of any type that can be sorted.
        way: The classes in an episode.
        shot: The support samples of each class.
        query: The queries of each class.
        episodes: How many to run, at most 100,000,000.
        seed: Fixes the episodes, on every device and in every release.
        unknown: Add queries from this many classes outside each episode, and report the AUROC.
        imbalance: Draw each episode's class shares among the queries from a Dirichlet distribution
            with this parameter, usually 2. By default the shares are equal.
        label_noise: The share of each class's support that comes from the episode's other classes.
        base: Features and labels of other classes, for the heads that learn beforehand.
        val: More of those, on which such heads choose their settings.
        transform: Replaces the own transform of a neighbour head or a baseline, and goes before
            any other head.
        classes: The names to use in errors, when the labels are positions in this sequence.
        device: Where to run. None is the features' device, and `"auto"` is CUDA when present.
        distributed: Share the episodes between the processes of the default process group, all of
            which must make this call. Each gets the whole result.
        progress: Show a progress bar, if standard error is a terminal.

    Example:
        >>> from belieftorch import BEKNN
        >>> labels = torch.arange(200) // 20
        >>> evaluate({"beknn": BEKNN()}, torch.eye(10)[labels], labels, episodes=10).best.accuracy
        100.0
    """
    episodes = at_least(1, "episodes", episodes)
    if episodes > _MOST_EPISODES:
        raise ValueError(f"episodes={episodes} is past the limit of {_MOST_EPISODES:,}.")
    sampler = EpisodeSampler(
        labels,
        way=way,
        shot=shot,
        query=query,
        unknown=unknown,
        imbalance=imbalance,
        label_noise=label_noise,
        seed=seed,
        classes=classes,
    )
    own = features.device if isinstance(features, Tensor) else "cpu"
    place = resolve_device(own if device is None else device)
    pool, sizes, splits = checked_splits((features, labels), {"base": base, "val": val}, place)
    named, prepare = _named(heads), Preparation(pool, splits, way, shot)
    with evaluation_mode([*named.values(), transform]):
        prepared = {name: prepare(head, transform) for name, head in named.items()}
        tallies = _run(prepared, sampler, episodes, distributed=distributed, progress=progress)
    drawn = {"seed": seed, "way": way, "shot": shot, "query": query, "class sizes": sizes}
    return Results([tallies[name].result(name, head, drawn) for name, head in prepared.items()])


def _run(
    heads: Mapping[str, Prepared],
    sampler: EpisodeSampler,
    episodes: int,
    *,
    distributed: bool,
    progress: bool,
) -> dict[str, Tally]:
    features, way, query = next(iter(heads.values())).features, sampler.way, sampler.query
    device, working = features.device, runners(heads)
    tallies = {name: Tally(episodes, way, unknown=sampler.unknown > 0) for name in heads}
    distances = way * sampler.shot * (way + sampler.unknown) * query
    step = max(1, chunk_bytes(device) // (distances * features.element_size()))
    rank, size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
    # Each process takes an equal run of the episodes, however large a chunk its device can hold.
    starts = range(episodes * rank // size, episodes * (rank + 1) // size, step)
    for start in _shown(starts) if progress and sys.stderr.isatty() else starts:
        batch = Batch(sampler, start, min(start + step, starts.stop), device)
        answers = {name: found for runner in working for name, found in runner(batch).items()}
        truth = sampler.truth(batch.start, batch.stop)
        for name, found in on_host(answers).items():
            tallies[name].add(start, found, truth)
    if distributed:
        for tally in tallies.values():
            tally.merge(device)
    return tallies


def _named(heads: Any) -> dict[str, Any]:
    """The heads under names that all differ: a name that is repeated gains a number."""
    if isinstance(heads, Mapping):
        names, listed = [str(name) for name in heads], list(heads.values())
    else:
        listed = list(heads) if isinstance(heads, list | tuple) else [heads]
        names = [getattr(head, "__name__", type(head).__name__).lower() for head in listed]
    if not listed:
        raise ValueError("There is no head to evaluate. Pass one, as in {'beknn': BEKNN()}.")
    named: dict[str, Any] = {}
    for name, head in zip(names, listed, strict=True):
        if names.count(name) > 1:
            numbered = (f"{name}_{number}" for number in itertools.count(1))
            name = next(free for free in numbered if free not in named and free not in names)
        check_head(name, head)
        named[name] = head
    return named


def _shown(starts: range) -> Iterable[int]:
    from tqdm import tqdm

    with tqdm(total=starts.stop - starts.start, unit=" episodes", leave=False) as bar:
        for start in starts:
            yield start
            bar.update(min(starts.step, starts.stop - start))
