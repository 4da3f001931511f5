"""The labelled examples that a few-shot classifier keeps, and explanations in terms of them."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from belieftorch.decision import Explanation
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.heads.guided import NAMES, UNLABELLED
from belieftorch.heads.neighbor import on_sphere
from belieftorch.neighbors.distances import Space
from belieftorch.neighbors.index import Index
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.state import listed
from belieftorch.support import Support, as_support, joined

# Rounding moves a feature by less than this share of its spread. With few features, different
# inputs could be that close by chance.
_ROUNDING, _WIDE = 1e-3, 5
# Mixed precision moves a vector by less than this share of its length, and of the examples' spread.
_MIXED_OF_LENGTH, _MIXED_OF_SPREAD = 0.03, 0.25


class Example(NamedTuple):
    """One of the examples that a classifier was given, as part of an explanation.

    Attributes:
        row: Its position among the classifier's examples.
        label: Its class.
        source: Its path or its sentence. None if it was given as pixels or features, or if the
            model was saved without `include_examples`.
        similarity: The cosine between its features and the input's.

    Example:
        >>> Example(4, "heron", "heron/1.jpg", 0.83).source
        'heron/1.jpg'
    """

    row: int
    label: Any
    source: str | None
    similarity: float


@dataclass(frozen=True)
class ExampleExplanation(Explanation):
    """An `Explanation` that also names the examples most like each input.

    Attributes:
        examples: For each input, the most similar examples of its predicted class, best first.
        counterexamples: The same for the runner-up.
        kept: The position of each explained input among those given. Unreadable ones are left out.

    Example:
        >>> from belieftorch.backbones import FewShotClassifier
        >>> model = FewShotClassifier(None).fit([[9, 0], [9, 1], [0, 9], [1, 9]], list("aabb"))
        >>> [example.row for example in model.explain([[8, 2]]).examples[0]]
        [1, 0]
    """

    examples: list[list[Example]] = field(default_factory=list)
    counterexamples: list[list[Example]] = field(default_factory=list)
    kept: list[int] = field(default_factory=list)

    @property
    def disagrees(self) -> Tensor:
        """`(n, S)`: whether the source, alone, prefers another class to the predicted one.

        The class names and the unlabelled inputs never do. Their evidence is what they change in
        that of the examples, which is often most for a class that has none.
        """
        found = super().disagrees
        return found & found.new_tensor([name not in (NAMES, UNLABELLED) for name in self.sources])


class ExampleSet(NamedTuple):
    """N examples of C classes, of which some may have none.

    Attributes:
        features: `(N, D)`, on the CPU.
        codes: `(N,)`: each example's position in `classes`.
        classes: `(C,)`: the labels, sorted.
        sources: Each example's path or sentence, or None.
        groups: `(N,)` integers, if any example has a group.
        keys: `(N,)`: a checksum of each source, or 0. It outlasts a source that is not saved.
    """

    features: Tensor
    codes: Tensor
    classes: np.ndarray
    sources: list[str | None]
    groups: Tensor | None = None
    keys: Tensor | None = None

    @classmethod
    def of(
        cls, features: Tensor, labels: np.ndarray, sources: list[str | None], groups: Tensor | None
    ) -> Self:
        """Number the labels' classes."""
        classes, codes = learn_labels(labels, len(features))
        return cls(features, torch.tensor(codes), classes, sources, groups, _keys(sources))

    @classmethod
    def none(cls, width: int) -> Self:
        """No example and no class."""
        return cls(torch.empty(0, width), torch.empty(0, dtype=torch.int64), np.empty(0), [])

    def over(self, declared: Sequence[Any]) -> "ExampleSet":
        """The same examples, over their own classes and the declared ones."""
        if not declared:
            return self
        used = self.classes[self.codes.unique().numpy()].tolist()
        _refuse_mixed(used, declared)
        classes = learn_labels([*used, *declared], len(used) + len(declared))[0]
        codes: Any = encode_labels(self.labels, len(self.codes), classes) if used else []
        return self._replace(classes=classes, codes=torch.tensor(codes, dtype=torch.int64))

    @property
    def labels(self) -> np.ndarray:
        """`(N,)`: each example's label."""
        return self.classes[self.codes.numpy()]

    @property
    def counts(self) -> Tensor:
        """`(C,)`: the examples of each class."""
        return self.codes.bincount(minlength=len(self.classes))

    def support(self) -> Support:
        """The examples as a head takes them. In place of none there is one row of padding."""
        if not len(self.codes):
            row = self.features.new_zeros(1, self.features.shape[1])
            return Support(row, torch.tensor([-1]), (0,) * len(self.classes))
        return as_support(self.features, self.codes, len(self.classes), groups=self.groups)

    def state(self, with_sources: bool) -> dict[str, Any]:
        """The fields for a saved file."""
        return self._asdict() | ({} if with_sources else {"sources": [None] * len(self.sources)})

    def plus(self, new: "ExampleSet") -> "ExampleSet":
        """These examples and then the new ones. A known one keeps its place, with the new label."""
        _refuse_mixed(self.classes.tolist(), new.classes.tolist())
        if not len(self.codes):
            return new
        labels, again = np.concatenate([self.labels, new.labels]), self.places_in(new).numpy()
        labels[np.flatnonzero(again >= 0)] = new.labels[again[again >= 0]]
        rows = joined(self.support(), new.support())
        both = self.of(rows.features, labels, self.sources + new.sources, rows.groups)
        keep = torch.cat([torch.ones(len(again), dtype=torch.bool), new.places_in(self) < 0])
        return both._replace(keys=torch.cat([self._keys(), new._keys()]))._only(keep)

    def without(self, classes: Any, rows: Any) -> "ExampleSet":
        """The examples that are in none of the classes and none of the rows."""
        keep = np.ones(len(self.codes), bool)
        if names := listed(classes):
            if unknown := [name for name in names if name not in self.classes.tolist()]:
                raise ValueError(f"There is no class {unknown[0]!r}. classes_ lists the names.")
            keep &= ~np.isin(self.codes.numpy(), encode_labels(names, len(names), self.classes))
        for row in listed(rows):
            if isinstance(row, bool) or not isinstance(row, int) or not 0 <= row < len(keep):
                raise ValueError(
                    f"Each row must be a number in 0..{len(keep) - 1}, unlike {row!r}."
                )
            keep[row] = False
        return self._only(torch.from_numpy(keep))

    def places_in(self, other: "ExampleSet") -> Tensor:
        """`(N,)`: the row of `other` that is the same input as each of these, or -1.

        That takes the same features up to rounding, or the same source and the same features up to
        mixed precision. Rows of two groups are never the same.
        """
        nearest = nearest_rows(self.features, other.features)
        gaps = self.features - other.features[nearest]
        spreads = torch.cat([self.features, other.features]).std(0)
        rounding = _ROUNDING * spreads.maximum(spreads.median() / 10) * (len(spreads) > _WIDE)
        same = (gaps.abs() <= rounding).all(1)
        allowed = _MIXED_OF_LENGTH * self.features.norm(dim=1)
        close = gaps.norm(dim=1) <= allowed.clamp_max(_MIXED_OF_SPREAD * spreads.norm())
        same |= close & (self._keys() == other._keys()[nearest]) & (self._keys() != 0)
        if self.groups is not None and other.groups is not None:
            groups = other.groups[nearest]  # A row that came without a group has one below 0.
            same &= (self.groups == groups) | (self.groups.minimum(groups) < 0)
        return nearest.where(same, -1)

    def most_similar(self, queries: Tensor, codes: Tensor, count: int) -> list[list[Example]]:
        """For each query, up to `count` examples of its class in `codes`, or none for -1."""
        if not len(self.codes):
            return [[] for _ in queries]
        known = as_support(on_sphere(self.features), self.codes, len(self.classes))
        index, labels = Index(known, Space.of(known.features, "cosine")), self.labels.tolist()
        found, each = [], 8 * count * (len(self.classes) + queries.shape[1])
        for part in spans(len(queries), chunk_bytes(codes.device) // each):
            own = index.nearest_rows(on_sphere(queries[part]), count)
            own = own[codes[part], :, torch.arange(own.shape[-1])].where(codes[part, None] >= 0, -1)
            cosines = cosine_similarity(self.features[own], queries[part, None], -1)
            for rows, values in zip(own.tolist(), cosines.tolist(), strict=True):
                pairs = [pair for pair in zip(rows, values, strict=True) if pair[0] >= 0]
                found.append([Example(row, labels[row], self.sources[row], v) for row, v in pairs])
        return found

    def _only(self, keep: Tensor) -> "ExampleSet":
        if not keep.any():
            return self.none(self.features.shape[1])
        sources = [self.sources[row] for row in keep.nonzero()[:, 0].tolist()]
        groups = None if self.groups is None else self.groups[keep]
        left = self.of(self.features[keep], self.labels[keep.numpy()], sources, groups)
        return left._replace(keys=self._keys()[keep])

    def _keys(self) -> Tensor:
        return _keys(self.sources) if self.keys is None else self.keys


def nearest_rows(queries: Tensor, rows: Tensor) -> Tensor:
    """`(Q,)`: the position of the row that is nearest to each query."""
    return Index.of_points(rows, Space.of(rows)).nearest_rows(queries, 1)[0, 0]


def _keys(sources: Sequence[str | None]) -> Tensor:
    texts = ((source or "").encode(errors="replace") for source in sources)
    return torch.tensor([zlib.crc32(text) for text in texts], dtype=torch.int64)


def _refuse_mixed(known: Sequence[Any], new: Sequence[Any]) -> None:
    if known and isinstance(known[0], str) != isinstance(new[0], str):
        raise ValueError(
            f"The known labels are like {known[0]!r}, but the new ones like {new[0]!r}. Give them "
            "all as text, or none."
        )


def refuse_unlabelled(labels: list[Any], known: Iterable[Any]) -> None:
    """Refuse a new label that is blank, or -1 unless the others show it a class: 1 alone, or -2."""
    before = set(map(_as_number, known))
    if any(isinstance(label, str) and not label.strip() for label in {*labels} - before):
        raise ValueError(
            "A blank label is not taken for a class. Leave out the inputs that have no label, or "
            "give them as unlabelled=."
        )
    others = {*before, *map(_as_number, labels)}
    if -1 in before or -1 not in others or others == {-1, 1} or -2 in others:
        return
    raise ValueError(
        "The label -1 usually means that an input has no label, so it is not taken for a class. "
        "Give those inputs as unlabelled= (--unlabelled), or give the class another label."
    )


def _as_number(label: Any) -> Any:
    """A table's labels are text, even where they spell numbers."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return label
