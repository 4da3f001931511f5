"""One way to call every kind of head: ours, a plain function, scikit-learn's and easyfsl's."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch import Head, Source, as_head
from belieftorch.mass import Mass
from belieftorch.runtime import moved

# Scores `(E, Q, way)` or labels `(E, Q)`, and novelty scores `(E, Q)` or None.
Reply = tuple[Tensor, Tensor | None]
# Takes a support `(E, way, shot, D)`, queries `(E, Q, D)`, and whether novelty scores are wanted.
Adapter = Callable[[Tensor, Tensor, bool], Reply]


def check_head(name: str, head: Any) -> None:
    """Refuse what no adapter could call."""
    if isinstance(head, type):
        raise ValueError(f"The head {name} is a class. Pass an instance: {head.__name__}().")
    if not callable(head) and not (hasattr(head, "fit") and hasattr(head, "predict")):
        raise ValueError(
            f"The head {name} is a {type(head).__name__}. A head is called as "
            "head(query, support=support), or has fit and predict."
        )


def adapter(head: Any) -> Adapter:
    """The function that gets `head`'s answers to a batch of episodes."""
    if hasattr(head, "process_support_set"):
        return partial(_ask_easyfsl, head)
    if isinstance(head, Source):
        return partial(_ask_batched, as_head(head))
    return partial(_ask_estimator if hasattr(head, "get_params") else _ask_batched, head)


def is_transductive(head: Any) -> bool:
    """Whether the head says so, through our attribute or through easyfsl's method."""
    said = getattr(head, "transductive", getattr(head, "is_transductive", False))
    try:
        return bool(said() if callable(said) else said)
    except NotImplementedError:  # easyfsl's base class, in a method that does not say
        return False


def _ask_batched(head: Any, support: Tensor, query: Tensor, novelty: bool) -> Reply:
    overrides_fit = hasattr(head, "fit") and getattr(type(head), "fit", None) is not Head.fit
    given = {} if overrides_fit else {"support": support}
    if overrides_fit:
        parameters = list(inspect.signature(head.fit).parameters.values())[1:2]
        if parameters and parameters[0].default is inspect.Parameter.empty:
            rows, labels = _labelled(support)
            head.fit(rows, labels.expand(len(rows), -1))
        else:
            head.fit(support)
    gives_scores = callable(head) and getattr(type(head), "forward", None) is not nn.Module.forward
    wanted = novelty and hasattr(head, "novelty_score")
    # The first call may write into its arguments, so the second gets its own.
    spare = {key: x.clone() for key, x in {"query": query, **given}.items()} if wanted else {}
    scores = head(query, **given) if gives_scores else head.predict(query)
    scores = scores.log_pignistic() if isinstance(scores, Mass) else scores
    remoteness = head.novelty_score(spare.pop("query"), **spare) if wanted else None
    return _like(scores, query), None if remoteness is None else _like(remoteness, query)


def _ask_estimator(estimator: Any, support: Tensor, query: Tensor, novelty: bool) -> Reply:
    """A scikit-learn classifier knows no batches, so it takes the episodes one by one."""
    from sklearn.base import clone

    # With two classes a decision function is one number, not one for each.
    methods = ("predict_proba", *["decision_function"] * (support.shape[1] > 2), "predict")
    wanted = [next(name for name in methods if hasattr(estimator, name))]
    if novelty and hasattr(estimator, "novelty_score"):
        wanted.append("novelty_score")
    (rows, labels), answers = _labelled(support.cpu()), []
    for features, queries in zip(rows.numpy(), query.cpu().numpy(), strict=True):
        fitted = clone(estimator).fit(features, labels.numpy().copy())
        answers.append([getattr(fitted, method)(queries.copy()) for method in wanted])
    scores, *rest = (_like(np.stack(each), query) for each in zip(*answers, strict=True))
    return scores, rest[0] if rest else None


def _ask_easyfsl(method: Any, support: Tensor, query: Tensor, novelty: bool) -> Reply:
    """An easyfsl method also takes one episode at a time, in the dtype of its parameters."""
    dtype = next(method.parameters(), query).dtype
    (rows, labels), scores = _labelled(support.to(dtype)), []
    for features, queries in zip(rows, query.to(dtype), strict=True):
        method.process_support_set(features, labels.clone())
        scores.append(method(queries).detach())
    return torch.stack(scores), None


def _labelled(support: Tensor) -> tuple[Tensor, Tensor]:
    """A support `(E, way, shot, D)` as rows `(E, N, D)`, and the labels `(N,)` that they share."""
    way, shot = support.shape[1:3]
    return support.flatten(1, 2), torch.arange(way * shot, device=support.device) // shot


def _like(values: Any, query: Tensor) -> Tensor:
    """A head's output as a tensor on the queries' device, in a dtype that the device has."""
    return moved(torch.as_tensor(values), query.device)
