"""Dempster's rule and the pignistic transform, beside libraries that hold all 2^C masses.

Every side starts from the sources in its own representation, which is built outside the timing.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.mass import ProductMass, combine
from belieftorch.runtime.chunks import chunk_bytes
from benchmarks.speed.harness import Row, Settings, Side, compare

SOURCES, CLASSES = 20, 10
MANY_CLASSES = 10_000


def run(settings: Settings) -> list[Row]:
    """Time 10,000 fusions beside the peers, and 10,000 classes beside fewer."""
    rows, dense_rows, dict_rows = (200, 4, 1) if settings.quick else (10_000, 500, 20)
    sources = _sources(rows, CLASSES, settings.device)
    peers = [
        Side(
            "torchbelief", _torchbelief(sources[:dense_rows]), share=dense_rows / rows, check=_agree
        ),
        Side(
            "py_dempster_shafer", _pyds(sources[:dict_rows]), share=dict_rows / rows, check=_agree
        ),
    ]
    work = f"fusion and pignistic, {rows:,} × {SOURCES} sources × {CLASSES} classes"
    found = compare(work, _ours(sources), peers, settings)

    # If the cost is linear in the classes, equally many values take equally long.
    rows = 1 if settings.quick else 40
    fewer = [
        Side(
            f"as many values in {classes:,} classes",
            _ours(_sources(rows * MANY_CLASSES // classes, classes, settings.device)),
        )
        for classes in (10, 100, 1_000)
    ]
    work = f"fusion and pignistic, {rows} × {SOURCES} sources × {MANY_CLASSES:,} classes"
    many = _ours(_sources(rows, MANY_CLASSES, settings.device))
    return found + compare(work, many, fewer, settings)


def _sources(rows: int, classes: int, device: torch.device) -> ProductMass:
    # Mild conflict, since the peers work in linear space and would underflow.
    values = torch.rand(rows, SOURCES, classes, generator=torch.Generator().manual_seed(0))
    return ProductMass.from_possibility((1 - values / 4).to(device))


def _ours(sources: ProductMass) -> Callable[[], Tensor]:
    return lambda: combine(sources, dim=1).pignistic()


def _torchbelief(sources: ProductMass) -> Callable[[], Tensor]:
    """One product of commonalities, in chunks: quicker than its ``combine``, which folds."""
    import torchbelief

    frame, masses = torchbelief.Frame(CLASSES), sources.to_dense().masses.contiguous()
    step = max(1, chunk_bytes(masses.device) // (2 * masses[0].nbytes))

    def fuse(chunk: Tensor) -> Tensor:
        product = torchbelief.commonality(chunk, frame).prod(1)
        return torchbelief.pignistic(torchbelief.mass_from_commonality(product, frame), frame)

    return lambda: torch.cat([fuse(chunk) for chunk in masses.split(step)])


def _pyds(sources: ProductMass) -> Callable[[], Tensor]:
    """It is handed the fused possibilities, which spares it 2^20 products for each source."""
    from pyds import MassFunction

    fused = sources.log_possibility.sum(1).exp().tolist()

    def probabilities(possibility: list[float]) -> list[float]:
        pignistic = MassFunction.gbt(list(enumerate(possibility))).pignistic()
        return [pignistic[{i}] for i in range(CLASSES)]

    return lambda: torch.tensor([probabilities(row) for row in fused])


def _agree(ours: Tensor, theirs: Tensor) -> None:
    torch.testing.assert_close(ours[: len(theirs)].cpu(), theirs.cpu(), atol=1e-4, rtol=0)
