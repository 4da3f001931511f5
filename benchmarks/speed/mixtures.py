"""Batched EM beside scikit-learn and torchgmm: small mixtures, whole fits, and growth."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch import AttributeFusion
from belieftorch.mixture import Mixtures, fit_mixtures
from benchmarks.paper.data import load_table
from benchmarks.speed.harness import Row, Settings, Side, compare
from benchmarks.speed.looped import agree, even_start, fit_looped, lenient

_STEPS = 10


def run(settings: Settings) -> list[Row]:
    """All of this module's comparisons."""
    fits = ["iris"] if settings.quick else ["sonar", "htru2"]
    rows = _small_mixtures(settings)
    for name in fits:
        rows += _whole_fit(name, settings)
    return rows + _growth(settings)


def _small_mixtures(settings: Settings) -> list[Row]:
    count, timed = (20, 4) if settings.quick else (1000, 200)
    rng = np.random.default_rng(0)
    values = rng.normal(size=(count, 50)) + 4 * rng.integers(3, size=(count, 50))
    on_device = torch.as_tensor(values, device=settings.device)

    def ours() -> Mixtures:
        return fit_mixtures(on_device, 3, min_iter=_STEPS, max_iter=_STEPS)

    def scikit_learn() -> np.ndarray:
        with lenient():
            return np.stack(
                [even_start(x, 3, _STEPS).fit(x[:, None]).means_[:, 0] for x in values[:timed]]
            )

    def same_means(found: Mixtures, means: np.ndarray) -> None:
        mixed = (found.weights[:timed, 1] > 0).cpu().numpy()
        if mixed.mean() < 0.7:
            raise AssertionError("Too many of the mixtures collapsed for a fair comparison.")
        np.testing.assert_allclose(
            found.means[:timed].cpu().numpy()[mixed], means[mixed], atol=1e-6
        )

    sides = [
        Side("scikit-learn GaussianMixture", scikit_learn, share=timed / count, check=same_means)
    ]
    if not settings.quick and find_spec("torchgmm") and find_spec("pytorch_lightning"):
        few = on_device[:4]

        def as_likely(found: Mixtures, likelihood: float) -> None:
            # torchgmm cannot be given a whole start, so only the quality of the fits is compared.
            own = float(found.log_prob(on_device)[: len(few)].mean())
            np.testing.assert_allclose(own, likelihood, atol=0.15)

        sides.append(
            Side("torchgmm", lambda: _torchgmm(few), share=len(few) / count, check=as_likely)
        )
    return compare(
        f"{count:,} mixtures of 3 on 50 points, 10 EM steps", ours, sides, settings, compiling=True
    )


def _torchgmm(values: Tensor) -> float:
    from torchgmm.bayes import GaussianMixture

    trainer = {
        "max_epochs": _STEPS,
        "precision": 64,
        "accelerator": values.device.type,
        "devices": 1,
        "enable_progress_bar": False,
    }
    total = 0.0
    with _silenced():
        for x in values.cpu():
            means = torch.linspace(x.min(), x.max(), 3, dtype=x.dtype)[:, None]
            model = GaussianMixture(
                3, init_means=means, convergence_tolerance=0, trainer_params=dict(trainer)
            )
            total -= model.fit(x[:, None]).nll_
    return total / len(values)


@contextmanager
def _silenced() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def _whole_fit(name: str, settings: Settings) -> list[Row]:
    table = load_table(name)
    features, labels = table.features[:, : 1 if settings.quick else None], table.labels
    x, y = (torch.tensor(array, device=settings.device) for array in (features, labels))

    def check(head: AttributeFusion, looped: Any) -> None:
        agree(head.predict(x).cpu().numpy(), looped.log_possibility(features).argmax(1))

    side = Side("a loop of GaussianMixture", lambda: fit_looped(features, labels), check=check)
    work = f"AttributeFusion.fit on {name}"
    return compare(work, lambda: AttributeFusion().fit(x, y), [side], settings, repeats=2)


def _growth(settings: Settings) -> list[Row]:
    """Ten times the work beside a tenth of it: linear growth is a ratio of 1."""
    rows, width, classes = (12, 1, 2) if settings.quick else (200, 10, 10)

    def job(rows: int, width: int, classes: int) -> Any:
        generator = torch.Generator().manual_seed(0)
        y = torch.arange(classes).repeat(rows)
        centres = torch.randn(classes, width, generator=generator, dtype=torch.float64)
        x = centres[y] + torch.randn(len(y), width, generator=generator, dtype=torch.float64)
        x, y = x.to(settings.device), y.to(settings.device)
        return lambda: AttributeFusion().fit(x, y)

    # The classes share the same rows: scoring every row against every class is rows × classes.
    pairs = {
        "rows": (job(10 * rows, width, classes), job(rows, width, classes)),
        "attributes": (job(rows, 10 * width, classes), job(rows, width, classes)),
        "classes": (job(rows, width, 10 * classes), job(10 * rows, width, classes)),
    }
    found = []
    for name, (large, small) in pairs.items():
        side = Side(f"a tenth of the {name}", small, share=0.1)
        found += compare(f"AttributeFusion.fit, 10× the {name}", large, [side], settings, repeats=2)
    return found
