"""The ways of getting heads' answers to a batch of episodes."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from belieftorch.heads import BEKNN, EKNN, KNN, Head
from belieftorch.heads.neighbor import NeighborHead
from belieftorch.neighbors.pool import Pool, take
from belieftorch.runtime.chunks import chunk_bytes
from belieftorch.support import as_support
from fewshot.preparation import Prepared
from fewshot.tally import Answers


class Runner(Protocol):
    """Answers for one or more heads."""

    def __call__(self, support: Tensor, query: Tensor, known: int) -> dict[str, Answers]:
        """Answer episodes given as rows ``(E, way, shot)`` and ``(E, Q)``.

        The first ``known`` queries of each are of the support's classes.
        """


def runners(heads: Mapping[str, Prepared]) -> list[Runner]:
    """One runner for all the heads that can share their distances, and one for each other head."""
    found: list[Runner] = []
    groups: dict[Any, dict[str, Prepared]] = {}
    for name, prepared in heads.items():
        head = prepared.head
        # A subclass may have changed what the shortcut would skip.
        if type(head) in (BEKNN, EKNN, KNN) and head._needs_only_distances:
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
        self.heads = heads
        first = next(iter(heads.values()))
        self.pool = Pool(first._embed(features, None), metric=first.metric, exact=first.exact)

    def __call__(self, support: Tensor, query: Tensor, known: int) -> dict[str, Answers]:
        table, answers = self.pool.table(support, query), {}
        for name, head in self.heads.items():
            mass = head._evidence_from(table)
            found = mass.argmax(), mass.log_pignistic().amax(-1).exp()
            novelty = head._novelty_from(table).view_as(query) if known < query.shape[1] else None
            prediction, confidence = (each.view_as(query)[:, :known] for each in found)
            answers[name] = Answers(prediction, confidence, novelty)
        return answers


class OnFeatures:
    """Any head, given as many episodes at a time as stay near the cache."""

    def __init__(self, name: str, head: Any, features: Tensor) -> None:
        if not callable(head) and not (hasattr(head, "fit") and hasattr(head, "predict")):
            raise ValueError(
                f"The head {name} is a {type(head).__name__}. A head is called as "
                "head(query, support=support), or has fit and predict."
            )
        self.name, self.head, self.features = name, head, features

    def __call__(self, support: Tensor, query: Tensor, known: int) -> dict[str, Answers]:
        rows = support.shape[1] * support.shape[2] + query.shape[1]
        each = rows * self.features.shape[1] * self.features.element_size()
        step = max(1, 2 * chunk_bytes(self.features.device) // each)
        parts = [
            self._answer(take(self.features, some), take(self.features, queries), known)
            for some, queries in zip(support.split(step), query.split(step), strict=True)
        ]
        joined: Any = [None if f[0] is None else torch.cat(f) for f in zip(*parts, strict=True)]
        return {self.name: Answers(*joined)}

    def _answer(self, support: Tensor, query: Tensor, known: int) -> Answers:
        unknown = known < query.shape[1]
        scores, novelty = _ask(self.head, support, query, novelty=unknown)
        expected = (*query.shape[:2], support.shape[1])
        labels = scores.shape == expected[:2] and not scores.is_floating_point()
        if labels and not unknown:
            return Answers(scores)
        if scores.shape != expected:
            raise ValueError(
                f"The head {self.name} returned a shape of {tuple(scores.shape)}. It must return a "
                f"score for each episode, query and class, here {expected}."
            )
        scores = scores if scores.is_floating_point() else scores.float()
        top, prediction = scores.max(-1)
        confidence = 1 / (scores - top[..., None]).exp().sum(-1)
        if unknown and novelty is None:
            novelty = -top
        return Answers(prediction[:, :known], confidence[:, :known], novelty)


def _ask(head: Any, support: Tensor, query: Tensor, *, novelty: bool) -> tuple[Tensor, Any]:
    """Scores or labels, and novelty scores if they are wanted and the head has them."""
    novelty = novelty and hasattr(head, "novelty_score")
    if hasattr(head, "get_params"):
        return _ask_estimator(head, support, query, novelty=novelty)
    overrides_fit = hasattr(head, "fit") and getattr(type(head), "fit", None) is not Head.fit
    given = {} if overrides_fit else {"support": support}
    if overrides_fit:
        labelled = as_support(support, None, None)
        parameters = list(inspect.signature(head.fit).parameters.values())[1:2]
        if parameters and parameters[0].default is inspect.Parameter.empty:
            head.fit(labelled.features, labelled.labels)
        else:
            head.fit(support)
    scores = head(query, **given) if _gives_scores(head) else head.predict(query)
    remoteness = head.novelty_score(query, **given) if novelty else None
    moved = partial(torch.as_tensor, device=query.device)
    return moved(scores), None if remoteness is None else moved(remoteness)


def _gives_scores(head: Any) -> bool:
    return callable(head) and getattr(type(head), "forward", None) is not torch.nn.Module.forward


def _ask_estimator(
    estimator: Any, support: Tensor, query: Tensor, *, novelty: bool
) -> tuple[Tensor, Any]:
    """A scikit-learn classifier knows no batches, so it takes the episodes one by one."""
    from sklearn.base import clone

    # With two classes a decision function is one number, not one for each.
    methods = ("predict_proba", *["decision_function"] * (support.shape[1] > 2), "predict")
    method = next(name for name in methods if hasattr(estimator, name))
    labelled, answers = as_support(support.cpu(), None, None), []
    for features, queries in zip(labelled.features.numpy(), query.cpu().numpy(), strict=True):
        fitted = clone(estimator).fit(features, labelled.labels[0].numpy())
        answers.append(
            [getattr(fitted, m)(queries) for m in (method, *["novelty_score"] * novelty)]
        )
    scores, *rest = (
        torch.tensor(np.stack(a), device=query.device) for a in zip(*answers, strict=True)
    )
    return scores.log() if method == "predict_proba" else scores, rest[0] if rest else None
