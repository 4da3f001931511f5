"""The choice of `TransductiveHead`'s settings, on episodes of classes held out."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from belieftorch.episodes import EpisodeSampler
from belieftorch.heads.trial import Split
from belieftorch.mass import ProductMass
from belieftorch.neighbors.groups import take_rows
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.selection.temperature import fit_temperature
from belieftorch.sources.transduction import BOLD, CAUTIOUS, Settings, Transduction

# From the better of two starting points, each setting in turn tries these values. One replaces the
# present value if it lowers the validation error by more than the margin, a share of that error.
_OPTIONS = {"query_weight": (1.0, 2.5), "anchor": (0.0, 0.3, 1.0), "sharpness": (2.0, 7.0, 15.0)}
_MARGIN = 0.005

# The rows in all the episodes, and the queries that a class has on average.
_DRAWS, _QUERIES = 60_000, 15
# In an uneven episode a class can have up to this many times its even share.
_ROOM = 2.5
_IMBALANCE = 1.5


def held_out_episodes(
    splits: Sequence[Split], way: int, shot: int, *, balanced: bool
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Batches of supports `(E, way, shot, D)`, queries `(E, Q, D)` and their classes `(E, Q)`.

    Unless `balanced`, every other episode has uneven class shares.
    """
    generator = np.random.default_rng(0)
    for split in splits:
        room = min(split.spare_rows(way, shot), int(_ROOM * _QUERIES))
        query = min(room, _QUERIES) if balanced else int(np.ceil(room / _ROOM))
        features, labels = split.classes_with(shot + room)
        each = way * (shot + query)
        # More episodes than rows would only repeat each other.
        count = min(len(labels), max(1, _DRAWS // (each * len(splits))))
        support, pool = EpisodeSampler(labels, way=way, shot=shot, query=room).draw(0, count)
        # The rows of each class arrive at its own steady rate, and the first to arrive are taken.
        rates = np.ones((count, way, 1))
        if not balanced:
            rates[1::2] = generator.gamma(_IMBALANCE, size=rates[1::2].shape)
        arrival = ((np.arange(room) + 0.5) / rates).reshape(count, -1)
        taken = torch.from_numpy(arrival.argsort(-1, kind="stable")[:, : way * query])
        drawn = [x.to(features.device) for x in (support, pool.flatten(1).gather(1, taken), taken)]
        for part in spans(count, 4 * chunk_bytes(features.device) // (each * features[0].nbytes)):
            yield (
                take_rows(features, drawn[0][part]),
                take_rows(features, drawn[1][part]),
                drawn[2][part] // room,
            )


def choose_settings(
    trials: Sequence[tuple[Transduction, Tensor]], *, balanced: bool
) -> tuple[Settings, float, float]:
    """The most accurate settings, the factor that calibrates their evidence, and their accuracy.

    Args:
        trials: Batches of episodes, each with the classes of its queries.
        balanced: Whether the head assumes equal class shares.
    """
    truth = torch.cat([classes.flatten() for _, classes in trials])

    @cache
    def evidence(settings: Settings) -> Tensor:
        """`(C, M)`, for all M queries."""
        found = (episodes(settings, balanced=balanced).evidence.sum(-3) for episodes, _ in trials)
        return torch.cat([each.transpose(0, 1).flatten(1) for each in found], -1)

    @cache
    def error(settings: Settings) -> float:
        return int((evidence(settings).argmax(0) != truth).sum()) / len(truth)

    chosen = min(BOLD, CAUTIOUS, key=error)
    for name, values in _OPTIONS.items():
        rival = min((chosen._replace(**{name: value}) for value in values), key=error)
        if error(rival) < error(chosen) * (1 - _MARGIN):
            chosen = rival
    temperature = fit_temperature(ProductMass(evidence(chosen).mT, validate_args=False), truth)
    return chosen, 1 / temperature, 100 * (1 - error(chosen))
