"""All the answers about some rows, and the table that they make."""

import json
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from belieftorch.decision.checks import as_array
from belieftorch.heads.report import SourceReport

if TYPE_CHECKING:
    import pandas as pd

Array = TypeVar("Array")


class _Answers(NamedTuple, Generic[Array]):
    prediction: Array
    probabilities: Array
    sets: Array
    weight_of_conflict: Array
    novel: Array


class Assessment(_Answers[Array]):
    """The answers about n samples: tensors from a decider, arrays from an estimator.

    It is a named tuple of the first five attributes.

    Attributes:
        prediction: `(n,)`: the most probable class.
        probabilities: `(n, C)`, pignistic.
        sets: `(n, C)`, boolean: the conformal sets.
        weight_of_conflict: `(n,)`: how much the sources disagree, `-log(1 - K)`.
        novel: `(n,)`, boolean: whether the sample is unlike every class.
        accepted: `(n,)`, boolean: the answers of which about `max_error` at most are wrong. None
            without `max_error`.
        labels_needed: 0 unless the held-out rows cannot support `max_error`. Then it estimates how
            many more labelled rows would, and is infinite if even the surest answers fall short.
        classes: The C labels, or None for `0..C-1`.
        row_index: The index of the rows, if they came in a data frame.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN, Decider
        >>> x, y = torch.arange(60.0)[:, None], torch.arange(60) // 30
        >>> decider = Decider(BEKNN()).fit_calibrated(x, y)
        >>> found = decider.assess(torch.tensor([[3.0], [100.0]]), max_error=0.05)
        >>> found.to_frame()[["prediction", "set", "novel", "accepted"]]
           prediction  set  novel  accepted
        0           0  {0}  False      True
        1           1  {1}   True     False
    """

    accepted: Array | None = None
    labels_needed: float = 0
    classes: np.ndarray | None = None
    row_index: Any = None

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        """A copy with other values, for the fields of the tuple or for the other attributes."""
        others = {name: changes.pop(name) for name in Assessment.__annotations__ if name in changes}
        found = super()._replace(**changes)
        vars(found).update(vars(self), **others)
        return found

    def to_frame(self, report: SourceReport | None = None) -> "pd.DataFrame":
        """The columns that `belieftorch predict` writes, with a row for each sample.

        They are `prediction`, `p_<class>` for each class, `set`, `weight_of_conflict`, `novel`, and
        with `max_error` also `accepted`.

        Args:
            report: A fusion's `report` about the same rows, which adds `says_<source>` and
                `reliability_<source>` for each source.
        """
        import pandas as pd

        prediction, probabilities, sets, conflict, novel = map(as_array, self)
        if probabilities.ndim != 2:
            raise ValueError(f"to_frame takes one batch of rows (n,), not {prediction.shape}.")
        classes = np.arange(sets.shape[1]) if self.classes is None else self.classes
        labels, order = np.fromiter(classes, object), natural_order(classes.tolist())
        # Few sets occur, so each is spelled once.
        packed = np.ascontiguousarray(np.packbits(sets, axis=1))
        keys = (packed if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}"))[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        texts = pd.Series([*(spell_set(labels[order][sets[row, order]]) for row in first), None])
        spelled = texts.array.take(np.where(np.isnan(probabilities[:, 0]), len(first), which))
        # Adding 0 turns -0 into 0.
        last = {"set": spelled, "weight_of_conflict": conflict + 0.0, "novel": novel}
        if self.accepted is not None:
            last["accepted"] = as_array(self.accepted)
        if report is not None:
            says = np.append(labels, [None])[as_array(report.says).T]
            trust = as_array(report.reliability).T
            for source, said, reliability in zip(report.sources, says, trust, strict=True):
                last |= {f"says_{source}": said, f"reliability_{source}": reliability}
        parts = [
            pd.DataFrame({"prediction": prediction}),
            pd.DataFrame(probabilities[:, order], columns=[f"p_{c}" for c in labels[order]]),
            pd.DataFrame(last),
        ]
        frame = pd.concat(parts, axis=1)
        return frame if self.row_index is None else frame.set_axis(self.row_index)


def natural_order(labels: Sequence[Any]) -> list[int]:
    """Positions that put the labels as a reader expects them: 2 before 10."""

    def key(position: int) -> list[Any]:
        parts = re.split(r"(^-?[0-9]{1,18}|[0-9]{1,18})", str(labels[position]))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(range(len(labels)), key=key)


def spell_set(labels: Iterable[object]) -> str:
    """`{a, b}`, with JSON's quotes around a label that holds a comma, a brace or a quote."""
    texts = map(str, labels)
    spelled = (json.dumps(t, ensure_ascii=False) if re.search('[,{}"]', t) else t for t in texts)
    return "{" + ", ".join(spelled) + "}"
