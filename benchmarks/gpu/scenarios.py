"""Small jobs that must give the same answers on every device.

Each scenario takes a device and returns its answers by name. The tests run them on simulated
devices, and ``make check-gpu`` runs them on a real one.
"""

import contextlib
import io
import json
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits, load_wine
from torch import Tensor

import belieftorch as bt
from belieftorch import cli
from belieftorch.heads.tuned import TunedFusion, TunedNeighbors
from belieftorch.mixture import fit_mixtures
from fewshot import eval as eval_command
from fewshot import evaluate

Answers = dict[str, Any]
Scenario = Callable[[torch.device], Answers]

# Probabilities and scores may differ by this much. Discrete answers may differ in this share of
# places, since near-ties can fall either way.
TOLERANCE = 5e-3
MOST_CHANGED = 0.02


class Data(NamedTuple):
    """A labelled support and labelled queries, on the CPU."""

    support: Tensor
    labels: Tensor
    query: Tensor
    truth: Tensor


@cache
def _digits() -> tuple[Tensor, Tensor]:
    features, labels = load_digits(n_class=5, return_X_y=True)
    return torch.tensor(features[:240], dtype=torch.float32), torch.tensor(labels[:240])


def _with_offsets(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Three far clusters. A support needs k rows in each, or rounding would pick the neighbours."""
    return torch.cat([x, 30000.0 * (torch.arange(len(x)) % 3)[:, None]], 1), y


AWKWARD: dict[str, Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]] = {
    "plain": lambda x, y: (x / 16, y),
    "large offsets": _with_offsets,
    "ties": lambda x, y: ((x[:, 18:24] > 8).float(), y),
    "duplicates": lambda x, y: (x[:60].repeat(4, 1) / 10, y[:60].repeat(4)),
    "empty classes": lambda x, y: (x / 16, 3 * y + 1),
    "float16": lambda x, y: (x.half(), y),
    "bfloat16": lambda x, y: ((x / 10).bfloat16(), y),
    "huge values": lambda x, y: (x * 2.0**70, y),
}

HEADS: dict[str, Callable[[], Any]] = {
    "BEKNN": bt.BEKNN,
    "cosine BEKNN": partial(bt.BEKNN, metric="cosine"),
    "KNN": bt.KNN,
    "weighted KNN": partial(bt.KNN, weighted=True),
    "EKNN": bt.EKNN,
    "the paper's EKNN": partial(bt.EKNN, variant="paper"),
    "Prototype": bt.Prototype,
    "BestHead": bt.BestHead,
    "AttributeFusion": partial(bt.AttributeFusion, n_components=1),
    "Fusion": lambda: bt.Fusion({"a": bt.BEKNN(), "b": bt.Prototype()}, reliability=1),
}


def awkward(name: str) -> Data:
    """Digits that were made awkward in the way that ``name`` says."""
    x, y = AWKWARD[name](*_digits())
    return Data(x[:150], y[:150], x[150:], y[150:])


def _wine() -> Data:
    features, labels = load_wine(return_X_y=True)
    x, y = torch.tensor(features[:, :4], dtype=torch.float32), torch.tensor(labels)
    return Data(x[::2], y[::2], x[1::2], y[1::2])


def _ask(name: str, head: Any, query: Tensor) -> Answers:
    return {
        f"{name}: probabilities": head(query).exp(),
        f"{name}: classes": head.predict(query),
        f"{name}: novelty": head.novelty_score(query),
    }


def heads(kind: str, device: torch.device) -> Answers:
    """Every head, on one kind of awkward data."""
    data = awkward(kind)
    answers: Answers = {}
    for name, make in HEADS.items():
        if (name, kind) == ("BestHead", "huge values"):
            continue  # It refuses them.
        head = make().fit(data.support.to(device), data.labels.to(device))
        answers |= _ask(name, head, data.query.to(device))
    return answers


def episodes(device: torch.device) -> Answers:
    """Every head on a batch of supports, without storing them."""
    data = awkward("large offsets")
    support = data.support.to(device).view(3, 5, 10, -1)
    query = data.query.to(device).view(3, 30, -1)
    return {name: make()(query, support=support).exp() for name, make in HEADS.items()}


def fitted_by_search(device: torch.device) -> Answers:
    """The heads that run EM or cross-validation. Their queries stay on the CPU."""
    data = _wine()
    answers: Answers = {}
    for make in (bt.AttributeFusion, TunedFusion, TunedNeighbors):
        head = make().fit(data.support.to(device), data.labels)
        answers |= _ask(make.__name__, head, data.query)
    return answers | fit_mixtures(data.support.T.to(device), 2, init="kmeans")._asdict()


def refusals(device: torch.device) -> Answers:
    """Whether each head refuses a support that holds NaN, or infinity if NaN means missing."""
    data, answers = awkward("plain"), {}
    for name, make in HEADS.items():
        support = data.support.clone()
        support[3, 20] = torch.inf if make().takes_missing else torch.nan
        answers[name] = True
        with contextlib.suppress(ValueError):
            make().fit(support.to(device), data.labels)
            answers[name] = False
    return answers


def decisions(device: torch.device) -> Answers:
    """Calibration, sets, novelty, costs and explanations, with held-out rows on the CPU."""
    data = awkward("plain")
    decider = bt.Decider(bt.BEKNN()).fit(data.support.to(device), data.labels)
    held, query = (data.query[:50], data.truth[:50]), data.query[50:]
    decider.calibrate(*held).conformalize(*held)
    costs = (1 - torch.eye(5)) * torch.arange(1, 6)
    return {
        **decider.assess(query)._asdict(),
        **{c: decider.expected_cost(query, costs, criterion=c) for c in ("pignistic", "worst")},
        "explanation": decider.head.contributions(query).evidence,
    }


def estimators(device: torch.device) -> Answers:
    """The estimators on float64 arrays, also after saving, loading and pickling."""
    x, y, query, _ = (part.numpy() for part in _wine())
    x, query, answers = x.astype(float), query.astype(float), {}
    for kind in (bt.BEKNNClassifier, bt.EKNNClassifier, bt.AttributeFusionClassifier):
        model = kind(device=str(device)).fit(x, y).conformalize(x, y, cv=3)
        with TemporaryDirectory() as folder:
            bt.save(model, Path(folder) / "model")
            twins = {
                "fitted": model,
                "loaded on the CPU": bt.load(Path(folder) / "model", device="cpu"),
                "loaded on the device": bt.load(Path(folder) / "model", device=str(device)),
                "unpickled": pickle.loads(pickle.dumps(model)),
            }
            for name, twin in twins.items():
                answers[f"{kind.__name__}, {name}"] = twin.predict_proba(query)
        answers[f"{kind.__name__}: sets"] = model.predict_set(query)
    return answers


def evaluation(device: torch.device) -> Answers:
    """``fewshot.evaluate``, on a pool with a table of all distances and on one too large for it."""
    x, y = _with_offsets(*_digits())
    noise = torch.rand(26 * len(x), x.shape[1], generator=torch.Generator().manual_seed(0))
    pools = {"small": (x, y), "large": (x.repeat(26, 1) + noise, y.repeat(26))}
    answers = {}
    for size, pool in pools.items():
        made = {name: make() for name, make in HEADS.items()}
        results = evaluate(made, *pool, way=3, shot=15, unknown=1, episodes=20, device=device)
        for name, result in results.items():
            answers[f"{name}, {size} pool"] = np.array([result.accuracy, result.auroc]) / 100
    return answers


def commands(device: torch.device) -> Answers:
    """``belieftorch fit`` and ``predict``, and ``python -m fewshot.eval``."""
    data, quiet = _wine(), io.StringIO()
    with (
        TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
    ):
        table = pd.DataFrame(data.support.numpy(), columns=list("abcd"))
        table.assign(label=data.labels.numpy()).to_csv("wine.csv", index=False)
        for line in ("fit wine.csv --model beknn -o model", "predict model wine.csv -o out.csv"):
            if cli.main([*line.split(), "--device", str(device)]):
                raise RuntimeError(quiet.getvalue())
        found = pd.read_csv("out.csv")
        x, y = _with_offsets(*_digits())
        np.savez("pool.npz", features=x.numpy(), labels=y.numpy())
        keys = f"features=pool.npz shot=20 episodes=20 device={device} output=out.json".split()
        with mock.patch.object(sys, "argv", ["eval", *keys]):
            eval_command.main()
        results = json.loads(Path("out.json").read_text("utf-8"))["results"]
    return {
        "predictions": found["prediction"].to_numpy(),
        "probabilities": found.filter(like="p_").to_numpy(float),
        "accuracies": np.array([row["accuracy"] / 100 for row in results]),
    }


SCENARIOS: dict[str, Scenario] = {
    **{f"heads, {kind}": partial(heads, kind) for kind in AWKWARD},
    **{
        scenario.__name__.replace("_", " "): scenario
        for scenario in (
            *(episodes, fitted_by_search, refusals, decisions),
            *(estimators, evaluation, commands),
        )
    },
}


def run(name: str, device: torch.device) -> dict[str, np.ndarray]:
    """A scenario's answers, as arrays."""
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Compiling failed|A Triton kernel failed")
        answers = SCENARIOS[name](device)
    return {
        key: value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
        for key, value in answers.items()
    }


def differences(expected: dict[str, np.ndarray], found: dict[str, np.ndarray]) -> Iterator[str]:
    """A line for each answer that differs by more than rounding explains."""
    for name, wanted in expected.items():
        if found[name].shape != wanted.shape:
            yield f"{name}: the shape is {found[name].shape}, not {wanted.shape}"
        elif wanted.dtype.kind == "f":
            wrong = ~np.isclose(found[name], wanted, rtol=TOLERANCE, atol=TOLERANCE)
            if wrong.any():
                yield f"{name}: {wrong.sum()} of {wrong.size} values differ or are NaN"
        elif (changed := np.mean(found[name] != wanted)) > MOST_CHANGED:
            yield f"{name}: {changed:.0%} of the answers differ"
