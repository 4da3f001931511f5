"""Few-shot episodes, drawn so that each depends on its seed and its number alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.state import at_least

__all__ = ["EpisodeSampler", "Episodes"]


class Episodes(NamedTuple):
    """E episodes as row numbers, on the CPU.

    Attributes:
        support: ``(E, way, shot)``.
        query: ``(E, way + unknown, query)``. The classes from ``way`` on have no support.
    """

    support: Tensor
    query: Tensor


class EpisodeSampler:
    """Draws classes, then rows of each, uniformly, in random order and without replacement.

    Every draw is a hash of (seed, episode, place in the episode). So episode e is the same however
    the episodes are batched or shared between processes, and ``unknown`` only adds to it.

    Args:
        labels: ``(N,)``: the class of each row, as any values that can be sorted.
        way: The classes in an episode.
        shot: The support rows of each class.
        query: The query rows of each class.
        unknown: The further classes that give queries and no support.
        seed: Any integer.
        classes: The names to use in errors, when the labels are positions in this sequence.
    """

    def __init__(
        self,
        labels: Any,
        *,
        way: int = 5,
        shot: int = 5,
        query: int = 15,
        unknown: int = 0,
        seed: int = 0,
        classes: Sequence[Any] | None = None,
    ) -> None:
        self.way = at_least(1, "way", way)
        self.shot = at_least(1, "shot", shot)
        self.query = at_least(1, "query", query)
        self.unknown = at_least(0, "unknown", unknown)
        if isinstance(seed, bool) or not hasattr(seed, "__index__"):
            raise ValueError(f"seed must be a whole number, not {seed!r}.")
        self.seed = int(seed)
        labels = labels.cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
        if labels.ndim != 1:
            raise ValueError(f"labels must be (N,), one for each row, not {labels.shape}.")
        self._rows = np.argsort(labels, kind="stable")
        names, self._starts, self._sizes = np.unique(
            labels[self._rows], return_index=True, return_counts=True
        )
        self._check_sizes([classes[n] for n in names] if classes is not None else names.tolist())

    def draw(self, start: int, stop: int) -> Episodes:
        """The episodes numbered ``start`` to ``stop - 1``."""
        seed = _mix(np.array([self.seed % 2**64], dtype=np.uint64))
        keys = _hash(seed, np.arange(start, stop, dtype=np.uint64))
        slots = _hash(keys[:, None], np.arange(1 + self.way + self.unknown, dtype=np.uint64))
        classes = _distinct(slots[:, 0], np.array(len(self._sizes)), self.way + self.unknown).T
        places = _distinct(slots[:, 1:], self._sizes[classes], self.shot + self.query)
        rows = torch.from_numpy(self._rows.take(places + self._starts[classes])).permute(1, 2, 0)
        return Episodes(
            rows[:, : self.way, : self.shot].contiguous(), rows[..., self.shot :].contiguous()
        )

    def _check_sizes(self, names: list[Any]) -> None:
        if self.way + self.unknown > len(names):
            asked = f"way={self.way}" + (f" with unknown={self.unknown}" if self.unknown else "")
            raise ValueError(
                f"{asked} needs {self.way + self.unknown} classes, but the data have "
                f"{len(names)}. Ask for fewer."
            )
        smallest, needed = self._sizes.argmin(), self.shot + self.query
        if self._sizes[smallest] < needed:
            raise ValueError(
                f"The class {str(names[smallest])!r} has {self._sizes[smallest]} samples, but "
                f"shot={self.shot} and query={self.query} need {needed}. Lower one of them, or "
                "leave the class out."
            )


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014), in place."""
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


def _hash(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    return _mix(key + (counter + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))


def _distinct(keys: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """``(count, *keys.shape)``: for each key, different numbers below its size, in random order."""
    turn = np.arange(count, dtype=np.uint64).reshape(-1, *[1] * keys.ndim)
    bits = _hash(keys, turn) >> np.uint64(32)
    bits *= sizes.astype(np.uint64) - turn
    drawn = (bits >> np.uint64(32)).astype(np.int32)
    # Draw j is a rank among the numbers that are still free: a Lehmer code. Decode it from the end.
    for j in range(count - 2, -1, -1):
        later = drawn[j + 1 :]
        later += later >= drawn[j]
    return drawn
