"""Dempster's rule on listed focal sets, beside the libraries that take one row at a time.

Every side starts from the sources in its own representation, which is built outside the timing.
The frame has 60 classes, because torchbelief's sparse type stops at 62.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from belieftorch.mass import SparseMass, combine
from benchmarks.speed.harness import Row, Settings, Side, compare

CLASSES, FOCAL_SETS = 60, 10

Focal = dict[frozenset[int], float]


def run(settings: Settings) -> list[Row]:
    """Time 10,000 combinations of two sources, with shared focal sets and with each row's own."""
    rows, peer_rows = (200, 4) if settings.quick else (10_000, 500)
    peers = {"py_dempster_shafer": _pyds}
    if find_spec("torchbelief"):
        peers["torchbelief"] = _torchbelief
    if find_spec("evtools"):
        peers["evtools-dst"] = _evtools
    found = []
    for shared in (True, False):
        sources = [_source(rows, shared, seed, settings.device) for seed in (0, 1)]
        pairs = list(zip(*(source[:peer_rows].to_dict() for source in sources), strict=True))
        sides = []
        for name, prepare in peers.items():
            fuse, read = prepare(pairs)
            check = partial(_agree, read=read)
            sides.append(Side(name, fuse, share=peer_rows / rows, check=check))
        work = (
            f"sparse combination, {rows:,} × 2 sources × {FOCAL_SETS} focal sets, "
            f"{'the same' if shared else 'different'} sets in each row"
        )
        found += compare(work, partial(combine, sources), sides, settings)
    return found


def _source(rows: int, shared: bool, seed: int, device: torch.device) -> SparseMass:
    generator = torch.Generator().manual_seed(seed)
    sets = torch.rand(1 if shared else rows, FOCAL_SETS, CLASSES, generator=generator) < 0.2
    sets[:, 0] = True
    masses: Tensor = torch.rand(rows, FOCAL_SETS, generator=generator).softmax(-1)
    return SparseMass(sets.to(device), masses.to(device))


Peer = tuple[Callable[[], list[Any]], Callable[[Any], Focal]]


def _pyds(pairs: list[tuple[Focal, ...]]) -> Peer:
    from pyds import MassFunction

    own = [[MassFunction(focal) for focal in pair] for pair in pairs]
    return lambda: [first & second for first, second in own], dict


def _torchbelief(pairs: list[tuple[Focal, ...]]) -> Peer:
    from torchbelief import sparse

    def convert(focal: Focal) -> Any:
        bits = torch.tensor([sum(1 << i for i in members) for members in focal])
        return sparse.SparseMass(bits, torch.tensor(list(focal.values())), CLASSES)

    def read(mass: Any) -> Focal:
        sets = [frozenset(row.nonzero()[:, 0].tolist()) for row in mass.bits()]
        return dict(zip(sets, mass.weight.tolist(), strict=True))

    own = [[convert(focal) for focal in pair] for pair in pairs]
    return lambda: [first.dempster(second)[0] for first, second in own], read


def _evtools(pairs: list[tuple[Focal, ...]]) -> Peer:
    from evtools.combinations import dempster
    from evtools.dsvector import DSVector

    frame = list(range(CLASSES))
    own = [[DSVector.from_sparse(frame, focal) for focal in pair] for pair in pairs]
    return lambda: [dempster(first, second) for first, second in own], lambda mass: mass.sparse


def _agree(ours: SparseMass, theirs: list[Any], *, read: Callable[[Any], Focal]) -> None:
    for found, expected in zip(ours[: len(theirs)].to_dict(), map(read, theirs), strict=True):
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)
