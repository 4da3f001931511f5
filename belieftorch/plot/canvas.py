"""The look that the plots share, and the handling of users' names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from belieftorch.decision import Explanation

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
FOR, AGAINST, NEUTRAL = COLORS[0], COLORS[1], "#BBBBBB"


def axes(ax: Axes | None, width: float, height: float) -> Axes:
    """`ax`, or the axes of a new figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(value: Any, width: int = 28) -> str:
    """A user's name as one line of at most `width` characters, which is never read as maths."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    if len(text) > width:
        # Long names tend to differ at one end or the other.
        text = f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"
    return text.replace("$", r"\$")


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Name the rows of a horizontal chart, from the top down."""
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def check_row(batch: Sequence[int], row: int) -> None:
    """Refuse a row that is not among the samples."""
    if len(batch) != 1 or not -batch[0] <= row < batch[0]:
        raise ValueError(
            f"There is no row {row} among these {tuple(batch)} samples. Give the model a matrix of "
            "samples, and choose one by its position."
        )


def one_row(explanation: Explanation, row: int) -> Explanation:
    """The explanation of one sample, without the batch dimension."""
    evidence, index = explanation.evidence, explanation.index
    check_row(evidence.shape[:-2], row)
    return Explanation(
        evidence[row],
        explanation.sources,
        explanation.classes,
        explanation.prediction[row],
        None if index is None else index[row],
    )


def positions(labels: np.ndarray, names: Sequence[Any]) -> np.ndarray:
    """Where each label is among `names`, or -1."""
    known = {name: i for i, name in enumerate(names)}
    found = [known.get(label, -1) for label in labels.ravel().tolist()]
    return np.array(found, np.int64).reshape(labels.shape)


def legend(ax: Axes, handles: Sequence[Any], **options: Any) -> None:
    """A legend that also keeps the names that start with an underscore."""
    box = ax.legend(handles, [""] * len(handles), frameon=False, fontsize="small", **options)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())
