"""The ways of getting heads' answers to a batch of episodes."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding

from belieftorch.episodes import EpisodeSampler
from belieftorch.heads import BEKNN, EKNN, KNN, Head, NeighborHead
from belieftorch.mass import Mass
from belieftorch.neighbors import Pool
from belieftorch.runtime import chunk_bytes, working_dtype
from fewshot.adapters import adapter
from fewshot.preparation import Prepared
from fewshot.tally import Answers

# Wide enough for probabilities that were rounded to bfloat16.
_SUM_TOLERANCE = 0.01


class Batch:
    """The episodes numbered `start` to `stop - 1`, as row numbers on a device.

    Attributes:
        support: `(E, way, shot)`.
        query: `(E, Q)`, class by class.
        known: How many of each episode's queries, the first ones, are of the support's classes.
    """

    def __init__(
        self, sampler: EpisodeSampler, start: int, stop: int, device: torch.device
    ) -> None:
        self.sampler, self.start, self.stop, self.device = sampler, start, stop, device
        self.known = sampler.way * sampler.query
        support, query = sampler.draw(start, stop)
        rows = self._sent(torch.cat([support.flatten(), query.flatten()]))
        self.support = rows[: support.numel()].view(support.shape)
        self.query = rows[support.numel() :].view(len(query), -1)

    @cached_property
    def order(self) -> Tensor:
        """`(E, Q)`: the random order in which a head gets to see the queries."""
        return self._sent(self.sampler.order(self.start, self.stop))

    def _sent(self, rows: Tensor) -> Tensor:
        # CUDA has read ordinary host memory by the time this returns, so there is no need to wait.
        return rows.to(self.device, non_blocking=self.device.type == "cuda")


class Runner(Protocol):
    """Answers for one or more heads."""

    def __call__(self, batch: Batch) -> dict[str, Answers]:
        """Each head's answers, in the order of `batch.query`."""


def runners(heads: Mapping[str, Prepared]) -> list[Runner]:
    """One runner for all the heads that can share their distances, and one for each other head."""
    found: list[Runner] = []
    groups: dict[Any, dict[str, Prepared]] = {}
    for name, prepared in heads.items():
        head = prepared.head
        # A subclass may have changed what the shortcut would skip.
        if type(head) in (BEKNN, EKNN, KNN) and head.needs_only_distances:
            key = (id(prepared.features), head.metric, head.exact)
            groups.setdefault(key, {})[name] = prepared
        else:
            found.append(OnFeatures(name, head, prepared.features))
    for group in groups.values():
        features = next(iter(group.values())).features
        found.append(OnDistances({name: each.head for name, each in group.items()}, features))
    return found


class OnDistances:
    """Neighbour heads of one metric, which need the distances and never the features."""

    def __init__(self, heads: Mapping[str, NeighborHead[Any]], features: Tensor) -> None:
        # They need only their temperatures, which on the CPU cost a GPU no launch and no wait.
        self.heads = {name: _on_cpu(head) for name, head in heads.items()}
        first = next(iter(heads.values()))
        self.pool = Pool(first.embed(features), metric=first.metric, exact=first.exact)

    def __call__(self, batch: Batch) -> dict[str, Answers]:
        query, known = batch.query, batch.known
        asked = [head.table_options(batch.sampler.way) for head in self.heads.values()]
        most = {name: max(own.get(name, 0) for own in asked) for name in ("per_class", "overall")}
        table, answers = self.pool.table(batch.support, query, **most), {}
        # A GPU pays for each launch, so there the mass functions of one type are decided together.
        # On a CPU that would only cost a copy.
        groups: dict[Any, dict[str, Mass]] = {}
        for name, head in self.heads.items():
            mass = head.evidence_from_table(table)
            groups.setdefault(name if query.is_cpu else type(mass), {})[name] = mass
        for group in groups.values():
            masses = list(group.values())
            mass = masses[0] if len(masses) == 1 else Mass.stack(masses)
            found = mass.argmax(), mass.log_pignistic().amax(-1).exp()
            predictions, confidences = (
                x.view(len(group), *query.shape)[..., :known] for x in found
            )
            for name, prediction, confidence in zip(group, predictions, confidences, strict=True):
                novelty = None
                if known < query.shape[1]:
                    novelty = self.heads[name].novelty_from_table(table).view_as(query)
                answers[name] = Answers(prediction, confidence, novelty)
        return answers


class OnFeatures:
    """Any head, given the features of some episodes at a time, with the queries shuffled."""

    def __init__(self, name: str, head: Any, features: Tensor) -> None:
        if isinstance(head, nn.Module):
            head.to(features.device)
        # On a CPU our heads gain from larger batches, since each call costs milliseconds of Python.
        # Another head might use far more memory for each episode.
        chunks = 8 if isinstance(head, Head) and features.is_cpu else 2
        self.batch_bytes = chunks * chunk_bytes(features.device)
        self.name, self.ask, self.features = name, adapter(head), features

    def __call__(self, batch: Batch) -> dict[str, Answers]:
        support, query = batch.support, batch.query.gather(1, batch.order)
        rows = support.shape[1] * support.shape[2] + query.shape[1]
        each = rows * self.features.shape[1] * self.features.element_size()
        step = max(1, self.batch_bytes // each)
        unknown = batch.known < query.shape[1]
        parts = [
            self._answer(embedding(some, self.features), embedding(queries, self.features), unknown)
            for some, queries in zip(support.split(step), query.split(step), strict=True)
        ]

        def in_order(pieces: tuple[Any, ...], keep: int | None) -> Any:
            if pieces[0] is None:
                return None
            shuffled = torch.cat(pieces)
            return torch.empty_like(shuffled).scatter_(1, batch.order, shuffled)[:, :keep]

        fields = map(in_order, zip(*parts, strict=True), (batch.known, batch.known, None))
        return {self.name: Answers(*fields)}

    def _answer(self, support: Tensor, query: Tensor, unknown: bool) -> Answers:
        try:
            scores, novelty = self.ask(support, query, unknown)
        except TypeError as error:
            if "argument 'support'" not in str(error):
                raise
            raise ValueError(
                f"The head {self.name} is called as head(query, support=support), but {error}. "
                "Take the queries first, and name the second parameter support."
            ) from error
        expected = (*query.shape[:2], support.shape[1])
        if novelty is not None and novelty.shape != expected[:2]:
            raise ValueError(
                f"The novelty scores of the head {self.name} have the shape "
                f"{tuple(novelty.shape)}. There must be one for each query, here {expected[:2]}."
            )
        labels = scores.shape == expected[:2] and not scores.is_floating_point()
        if labels and (novelty is not None or not unknown):
            return Answers(scores.long(), None, novelty)
        if scores.shape != expected:
            raise ValueError(
                f"The head {self.name} returned a shape of {tuple(scores.shape)}. It must return a "
                f"score for each episode, query and class, here {expected}."
            )
        scores = scores.to(working_dtype(scores))
        top, prediction = scores.max(-1)
        if unknown and novelty is None:
            novelty = -top
        return Answers(prediction, _confidence(scores, top), novelty)


def _on_cpu(head: NeighborHead[Any]) -> NeighborHead[Any]:
    return head if head.log_temperature.is_cpu else copy.deepcopy(head).cpu()


def _confidence(scores: Tensor, top: Tensor) -> Tensor:
    """`(E, Q)`: the probability of the best class, from scores `(E, Q, way)` and their maxima.

    An episode's scores are probabilities if none is negative and every query's add up to 1.
    Otherwise they are logits.
    """
    whole = (scores.sum(-1) - 1).abs().amax(-1, keepdim=True) <= _SUM_TOLERANCE
    probabilities = whole & (scores.amin((-2, -1))[:, None] >= 0)
    return torch.where(probabilities, top, 1 / (scores - top[..., None]).exp().sum(-1))
