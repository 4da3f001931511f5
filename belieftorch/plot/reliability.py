"""Whether a stated confidence is right that often."""

from collections.abc import Iterable
from typing import Any

import torch
from matplotlib.axes import Axes

from belieftorch.decision import expected_calibration_error, reliability_bins
from belieftorch.decision.checks import as_array, class_names
from belieftorch.plot import canvas
from belieftorch.plot.canvas import COLORS, NEUTRAL, literal

_CURVE = "reliability"


def plot_reliability(
    probabilities: Any,
    labels: Any,
    *,
    classes: Iterable[Any] | None = None,
    bins: int = 15,
    name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Accuracy against confidence, with a point for each bin that grows with its count.

    Draw again on the same axes to compare models. The legend gives each one's expected calibration
    error.

    Args:
        probabilities: `(..., C)`, on samples that were not used for fitting.
        labels: `(...)`: the true classes, as positions `0..C-1` unless `classes` is given.
        classes: The label that each of the C columns stands for, such as `model.classes_`.
        bins: The number of bins, of equal width.
        name: This curve's name in the legend.
        ax: Where to draw.
    """
    probabilities, labels = as_array(probabilities), as_array(labels)
    if probabilities.shape[:-1] != labels.shape or labels.size == 0 or labels.ndim == 0:
        raise ValueError(
            f"probabilities must be (n, C) and labels (n,), with n at least 1, but they are "
            f"{probabilities.shape} and {labels.shape}."
        )
    if not (probabilities.min() >= 0 and probabilities.max() <= 1 + 1e-3):
        raise ValueError(
            "probabilities must be from 0 to 1. A head returns their logarithms: use .exp()."
        )
    names = class_names(classes, probabilities.shape[-1])
    truth = canvas.positions(labels, names)
    if (truth < 0).any():
        raise ValueError(
            f"The label {labels[truth < 0].tolist()[0]!r} is none of the classes, such as "
            f"{names[:5]}. Pass classes=, the label of each column of probabilities."
        )
    confidence, correct = probabilities.max(-1), probabilities.argmax(-1) == truth
    sums = reliability_bins(torch.from_numpy(confidence), torch.from_numpy(correct), bins)
    count, summed, hits = sums[:, sums[0] > 0].numpy()

    ax = canvas.axes(ax, 4.5, 4.2)
    drawn = sum(line.get_gid() == _CURVE for line in ax.lines)
    if not drawn:
        ax.plot([0, 1], [0, 1], "--", color=NEUTRAL, zorder=1)
    error = f"ECE {expected_calibration_error(sums):.3f}"
    color, label = (
        COLORS[drawn % len(COLORS)],
        error if name is None else f"{literal(name)}: {error}",
    )
    ax.plot(summed / count, hits / count, color=color, linewidth=1, label=label, gid=_CURVE)
    ax.scatter(summed / count, hits / count, 8 + 300 * count / count.sum(), color, zorder=3)
    ax.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), xlabel="confidence", ylabel="accuracy")
    canvas.legend(ax, [line for line in ax.lines if line.get_gid() == _CURVE], loc="upper left")
    return ax
