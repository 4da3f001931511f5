"""Few-shot episodes, drawn so that each depends on its seed and its number alone."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.state import at_least

__all__ = ["EpisodeSampler", "Episodes"]

# An episode's classes and rows use the counters 0, 1, 2, ... of its key. Every other random choice
# has a counter far from those, so that switching one on leaves the rest of the episode as it was.
_SHARES, _NOISE, _ORDER = (np.array([2**62 + n], dtype=np.uint64) for n in range(3))

# Before any work, this many uneven episodes are tried, to see how many the classes have rows for.
_TRIALS = 1000
# Below these shares the run is refused: in the smallest classes, where drawing again would take too
# long, and in all classes, where the queries would be more even than was asked for.
_LEAST_FILLED_BY_SMALLEST, _LEAST_FILLED = 0.02, 0.9


class Episodes(NamedTuple):
    """E episodes as row numbers, on the CPU.

    Attributes:
        support: `(E, way, shot)`.
        query: `(E, way + unknown, query)`. The classes from `way` on have no support. With
            `imbalance`, the first `way * query` queries still run class by class, but in uneven
            numbers: `EpisodeSampler.truth` gives the class of each.

    Example:
        >>> features, labels = torch.randn(100, 8), torch.arange(100) // 20
        >>> episodes = EpisodeSampler(labels, way=2, shot=1).draw(0, 3)
        >>> features[episodes.support].shape
        torch.Size([3, 2, 1, 8])
    """

    support: Tensor
    query: Tensor


class EpisodeSampler:
    """Draws classes, then rows of each, uniformly, in random order and without replacement.

    Every draw is a hash of (seed, episode, place in the episode). So episode e is the same however
    the episodes are batched or shared between processes. `unknown`, `imbalance` and `label_noise`
    each change only what they name, so runs with and without them can be paired.

    Args:
        labels: `(N,)`: the class of each row, as any values that can be sorted.
        way: The classes in an episode.
        shot: The support rows of each class.
        query: The query rows of each class; with `imbalance`, their average.
        unknown: The further classes that give queries and no support.
        imbalance: Draw the classes' shares of the `way * query` queries from a symmetric Dirichlet
            distribution with this parameter (Veilleux et al., 2021). Lower is more uneven, and the
            usual value is 2. Shares are rounded by largest remainder, so a class may get no query.
            Those that a class has too few rows for are drawn again, and a value at which over a
            tenth of the episodes would need that is refused.
        label_noise: The share of each class's support rows that it swaps with the episode's other
            classes. If `label_noise * shot` is not whole, each episode rounds it up or down at
            random, so that the share is right on average.
        seed: Any integer.
        classes: The names to use in errors, when the labels are positions in this sequence.

    Example:
        >>> labels = torch.arange(100) // 10
        >>> support, query = EpisodeSampler(labels, way=3, shot=2, query=4).draw(0, 50)
        >>> support.shape, query.shape
        (torch.Size([50, 3, 2]), torch.Size([50, 3, 4]))
    """

    def __init__(
        self,
        labels: Any,
        *,
        way: int = 5,
        shot: int = 5,
        query: int = 15,
        unknown: int = 0,
        imbalance: float | None = None,
        label_noise: float = 0.0,
        seed: int = 0,
        classes: Sequence[Any] | None = None,
    ) -> None:
        self.way = at_least(1, "way", way)
        self.shot = at_least(1, "shot", shot)
        self.query = at_least(1, "query", query)
        self.unknown = at_least(0, "unknown", unknown)
        if imbalance is not None and not (_is_number(imbalance) and 0 < imbalance < math.inf):
            raise ValueError(
                f"imbalance must be a positive number such as 2, not {imbalance!r}. Leave it out "
                "for even queries."
            )
        if not (_is_number(label_noise) and 0 <= label_noise <= 1):
            raise ValueError(f"label_noise must be a share from 0 to 1, not {label_noise!r}.")
        if label_noise and self.way == 1:
            raise ValueError("label_noise needs another class to take rows from. Raise way.")
        self.imbalance, self.label_noise = imbalance, label_noise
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
        """The episodes numbered `start` to `stop - 1`."""
        keys = self._keys(start, stop)
        classes = self._classes(keys)
        counts = None if self.imbalance is None else self._uneven_counts(keys, classes)
        most = self.query if counts is None else counts.max(initial=self.query)
        slots = _hash(keys[:, None], _counters(1 + self.way + self.unknown)[1:])
        places = _distinct(slots, self._sizes[classes], self.shot + most)
        # Past the end of a small class the places mean nothing, and no query is taken from there.
        rows = self._rows.take(places + self._starts[classes], mode="clip").transpose(1, 2, 0)
        support = rows[:, : self.way, : self.shot]
        query = torch.from_numpy(rows[..., self.shot : self.shot + self.query]).contiguous()
        if counts is not None:
            uneven = rows[:, : self.way, self.shot :][np.arange(most) < counts[..., None]]
            query[:, : self.way] = torch.from_numpy(uneven).view(len(keys), self.way, self.query)
        if self.label_noise:
            support = _swap_rows(support, _hash(keys, _NOISE), self.label_noise)
        return Episodes(torch.from_numpy(support).contiguous(), query)

    def truth(self, start: int, stop: int) -> Tensor:
        """`(E, way * query)`: the class, in `0..way-1`, of each of `query[:, :way].flatten(1)`."""
        keys, known = self._keys(start, stop), self.way * self.query
        if self.imbalance is None:
            return (torch.arange(known, device="cpu") // self.query).expand(len(keys), known)
        counts = self._uneven_counts(keys, self._classes(keys))
        repeated = np.tile(np.arange(self.way), len(keys)).repeat(counts.ravel())
        return torch.from_numpy(repeated).view(len(keys), known)

    def order(self, start: int, stop: int) -> Tensor:
        """`(E, Q)`: a seeded permutation of each episode's `query.flatten(1)`.

        `draw` lists the queries class by class, so their positions give the answers away. Hand
        them to a model in this order instead.
        """
        keys = _hash(self._keys(start, stop), _ORDER)
        return torch.from_numpy(_permutations(keys, (self.way + self.unknown) * self.query))

    def _keys(self, start: int, stop: int) -> np.ndarray:
        seed = _mix(np.array([self.seed % 2**64], dtype=np.uint64))
        return _hash(seed, np.arange(start, stop, dtype=np.uint64))

    def _classes(self, keys: np.ndarray) -> np.ndarray:
        """`(E, way + unknown)`: the classes of each episode."""
        slots = _hash(keys, _counters(1))
        return _distinct(slots, np.array(len(self._sizes)), self.way + self.unknown).T

    def _uneven_counts(self, keys: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """`(E, way)`: each class's number of queries, drawn again until it has the rows."""
        room = self._sizes[classes[:, : self.way]] - self.shot
        counts, pending = np.empty_like(room), np.arange(len(keys))
        while len(pending):
            keys = _hash(keys, _SHARES)
            counts[pending] = self._dirichlet_counts(keys)
            again = (counts[pending] > room[pending]).any(-1)
            pending, keys = pending[again], keys[again]
        return counts

    def _dirichlet_counts(self, keys: np.ndarray) -> np.ndarray:
        """`(E, way)`: Dirichlet shares of the queries, rounded by largest remainder."""
        from scipy.special import gammaincinv, softmax

        assert self.imbalance is not None
        first, second = np.split(_uniform(_hash(keys[:, None], _counters(2 * self.way))), 2, -1)
        # Gamma(a) is Gamma(a + 1) U^(1/a). In logarithms this does not underflow for a small a.
        logs = np.log(gammaincinv(self.imbalance + 1, first)) + np.log(second) / self.imbalance
        exact = softmax(logs, -1) * (self.way * self.query)
        counts = exact.astype(np.int64)
        rank = (counts - exact).argsort(-1, kind="stable").argsort(-1)
        return counts + (rank < self.way * self.query - counts.sum(-1, keepdims=True))

    def _check_sizes(self, names: list[Any]) -> None:
        if self.way + self.unknown > len(names):
            asked = f"way={self.way}" + (f" with unknown={self.unknown}" if self.unknown else "")
            raise ValueError(
                f"{asked} needs {self.way + self.unknown} classes, but the data have "
                f"{len(names)}. Ask for fewer."
            )
        size, needed = self._sizes.min(), self.shot + self.query
        smallest = f"The class {str(names[self._sizes.argmin()])!r} has {size} samples"
        if size < needed:
            raise ValueError(
                f"{smallest}, but shot={self.shot} and query={self.query} need {needed}. Lower one "
                "of them, or leave the class out."
            )
        if self.imbalance is None:
            return
        keys = _mix(_counters(_TRIALS))
        wanted = self.shot + self._dirichlet_counts(_hash(keys, _SHARES))
        filled = (wanted <= self._sizes[self._classes(keys)[:, : self.way]]).all(-1).mean()
        by_smallest = (wanted <= np.sort(self._sizes)[: self.way]).all(-1).mean()
        if filled < _LEAST_FILLED or by_smallest < _LEAST_FILLED_BY_SMALLEST:
            raise ValueError(
                f"{smallest}, too few for imbalance={self.imbalance}, under which one class of an "
                f"episode often needs {int(np.quantile(wanted.max(-1), _LEAST_FILLED))}. Lower "
                "query or shot, raise imbalance, or leave the small classes out."
            )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _swap_rows(support: np.ndarray, keys: np.ndarray, share: float) -> np.ndarray:
    """The support `(E, way, shot)`, with `share` of each class's rows moved to other classes."""
    way, shot = support.shape[1:]
    rounding, circles, places = _hash(keys, _counters(3)[:, None])
    wrong = (round(share * shot, 9) + _uniform(rounding)).astype(np.int64)
    # For each place in the support the classes stand in a random circle, and pass their row on.
    circle = _permutations(_hash(circles[:, None], _counters(shot)), way)
    giver = np.take_along_axis(np.roll(circle, 1, -1), circle.argsort(-1), -1).swapaxes(1, 2)
    swapped = np.take_along_axis(support, giver, 1)
    noisy = np.where(np.arange(shot) < wrong[:, None, None], swapped, support)
    # Shuffle each class, so that a row's position does not tell whether its label is right.
    order = _permutations(_hash(places[:, None], _counters(way)), shot)
    return np.take_along_axis(noisy, order, -1)


def _counters(count: int) -> np.ndarray:
    return np.arange(count, dtype=np.uint64)


def _uniform(bits: np.ndarray) -> np.ndarray:
    """Numbers strictly between 0 and 1, from hashes."""
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def _permutations(keys: np.ndarray, count: int) -> np.ndarray:
    """`(*keys.shape, count)`: for each key, the numbers below `count` in random order."""
    return _hash(keys[..., None], _counters(count)).argsort(-1)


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
    """`(count, *keys.shape)`: for each key, different numbers below its size, in random order."""
    turn = _counters(count).reshape(-1, *[1] * keys.ndim)
    bits = _hash(keys, turn) >> np.uint64(32)
    bits *= sizes.astype(np.uint64) - turn
    drawn = (bits >> np.uint64(32)).astype(np.int32)
    # Draw j is a rank among the numbers that are still free: a Lehmer code. Decode it from the end.
    for j in range(count - 2, -1, -1):
        later = drawn[j + 1 :]
        later += later >= drawn[j]
    return drawn
