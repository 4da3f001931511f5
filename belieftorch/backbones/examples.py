"""The labelled examples that a few-shot classifier keeps, and explanations in terms of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from belieftorch.decision import Explanation
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.heads.neighbor import on_sphere
from belieftorch.neighbors.distances import Space
from belieftorch.neighbors.index import Index
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.support import Support, as_support, joined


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


class ExampleSet(NamedTuple):
    """N examples of C classes.

    Attributes:
        features: `(N, D)`, on the CPU.
        codes: `(N,)`: each example's position in `classes`.
        classes: `(C,)`: the labels, sorted.
        sources: Each example's path or sentence, or None.
        groups: `(N,)` integers, if any example has a group.
    """

    features: Tensor
    codes: Tensor
    classes: np.ndarray
    sources: list[str | None]
    groups: Tensor | None = None

    @classmethod
    def of(
        cls, features: Tensor, labels: np.ndarray, sources: list[str | None], groups: Tensor | None
    ) -> Self:
        """Number the labels' classes."""
        classes, codes = learn_labels(labels, len(features))
        return cls(features, torch.tensor(codes), classes, sources, groups)

    @property
    def labels(self) -> np.ndarray:
        """`(N,)`: each example's label."""
        return self.classes[self.codes.numpy()]

    def support(self) -> Support:
        """The examples as a head takes them."""
        return as_support(self.features, self.codes, len(self.classes), groups=self.groups)

    def state(self, with_sources: bool) -> dict[str, Any]:
        """The fields for a saved file."""
        return self._asdict() | ({} if with_sources else {"sources": [None] * len(self.sources)})

    def plus(self, new: "ExampleSet") -> "ExampleSet":
        """These examples and then the new ones."""
        if isinstance(self.classes[0], str) != isinstance(new.classes[0], str):
            raise ValueError(
                f"The known labels are like {self.classes.tolist()[0]!r}, but the new ones like "
                f"{new.classes.tolist()[0]!r}. Give them all as text, or none."
            )
        rows, labels = joined(self.support(), new.support()), [self.labels, new.labels]
        return self.of(
            rows.features, np.concatenate(labels), self.sources + new.sources, rows.groups
        )

    def without(self, classes: Any, rows: Any) -> "ExampleSet":
        """The examples that are in none of the classes and none of the rows."""
        keep = np.ones(len(self.codes), bool)
        if names := _listed(classes):
            keep &= ~np.isin(self.codes.numpy(), encode_labels(names, len(names), self.classes))
        for row in _listed(rows):
            if isinstance(row, bool) or not isinstance(row, int) or not 0 <= row < len(keep):
                raise ValueError(
                    f"Each row must be a number in 0..{len(keep) - 1}, unlike {row!r}."
                )
            keep[row] = False
        if not keep.any():
            raise ValueError("That would remove every example. Fit the model on new ones instead.")
        sources = [self.sources[row] for row in np.flatnonzero(keep)]
        left = self.support().take(torch.from_numpy(keep))
        return self.of(left.features, self.labels[keep], sources, left.groups)

    def most_similar(self, queries: Tensor, codes: Tensor, count: int) -> list[list[Example]]:
        """For each query, up to `count` examples of its class in `codes`, or none for -1."""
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


def refuse_unlabelled(labels: list[Any], known: Iterable[Any]) -> None:
    """Refuse a new label -1, unless the other classes show that it is one: 1 alone, or -2 too."""
    before = set(map(_as_number, known))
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


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    several = isinstance(given, Iterable) and not isinstance(given, str)
    items = given if several else [given]
    return [item.item() if hasattr(item, "item") else item for item in items]
