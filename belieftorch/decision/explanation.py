"""Why a sample got its class: each source's share of the evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from belieftorch.decision.checks import attribute_names, class_names
from belieftorch.sources.base import Contributions


@dataclass(frozen=True)
class Explanation:
    """What each of S sources, attributes or neighbours, says about each class for n samples.

    Attributes:
        evidence: `(n, S, C)`: each source's log-plausibility of each class. 0 leaves the class
            fully possible, and the lower the value the more the source speaks against it.
        sources: The S names. Neighbours are only numbered; `index` says which rows they are.
        classes: The C labels.
        prediction: `(n,)`: the position in `classes` of each sample's predicted class.
        index: `(n, S)`: the training row behind each source, or -1 for a source that is no row.
            None when no source is a row.

    Example:
        >>> from belieftorch import AttributeFusion, Decider
        >>> x = torch.tensor([[0.0, 0], [1, 1], [5, 0], [6, 1]])
        >>> decider = Decider(AttributeFusion()).fit(x, torch.tensor([0, 0, 1, 1]))
        >>> why = decider.explain(x[:1], attributes=["size", "colour"])
        >>> why.sources[why.margin[0].argmax()]
        'size'
    """

    evidence: Tensor
    sources: tuple[str, ...]
    classes: tuple[Any, ...]
    prediction: Tensor
    index: Tensor | None = None

    @property
    def total(self) -> Tensor:
        """`(n, C)`: the sum over sources, which is the log-contour of the fused mass function
        before Dempster's rule normalises it."""
        return self.evidence.sum(-2)

    @property
    def runner_up(self) -> Tensor:
        """`(n,)`: the position of the best class after the predicted one."""
        best = self.total.topk(min(2, len(self.classes))).indices
        return best[..., 0].where(best[..., 0] != self.prediction, best[..., -1])

    @property
    def margin(self) -> Tensor:
        """`(n, S)`: each source's evidence for the prediction over the runner-up, or against it
        where negative. The sum over sources is the prediction's lead."""
        first, second = self._of(self.prediction), self._of(self.runner_up)
        # Two classes that are both ruled out do not differ.
        return (first - second).where(first != second, 0)

    @property
    def disagrees(self) -> Tensor:
        """`(n, S)`: whether the source, alone, prefers another class to the predicted one."""
        return self.evidence.amax(-1) > self._of(self.prediction)

    def _of(self, classes: Tensor) -> Tensor:
        return self.evidence.take_along_dim(classes[..., None, None], -1)[..., 0]


def explanation_of(
    found: Contributions,
    prediction: Tensor,
    attributes: Sequence[str],
    classes: Sequence[Any] | None,
    factors: Mapping[str, Tensor],
) -> Explanation:
    """A head's contributions under the user's names. Each set of factors is one more source."""
    evidence, rows, names = found.evidence, found.rows, _source_names(found, attributes)
    for name, values in factors.items():
        logs = (values / values.max()).log().to(evidence)
        evidence = torch.cat([evidence, logs.expand_as(evidence[..., :1, :])], -2)
        rows = None if rows is None else torch.nn.functional.pad(rows, (0, 1), value=-1)
        names = (*names, name)
    labels = tuple(class_names(classes, evidence.shape[-1]))
    return Explanation(evidence, names, labels, prediction, rows)


def _source_names(found: Contributions, attributes: Sequence[str]) -> tuple[str, ...]:
    """A name for each source, with the user's own in place of `"attribute 0"` and so on."""
    count = found.evidence.shape[-2]
    if found.names is None and found.rows is not None:
        return tuple(f"neighbour {i}" for i in range(count))
    given = dict(zip(attribute_names(None, len(attributes)), attributes, strict=True))
    return tuple(given.get(name, name) for name in found.names or attribute_names(None, count))
