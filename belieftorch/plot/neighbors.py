"""The support images behind one prediction."""

import math
import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from belieftorch.decision import Explanation
from belieftorch.decision.checks import as_array
from belieftorch.io.images import as_image
from belieftorch.plot import canvas
from belieftorch.plot.canvas import AGAINST, FOR, literal
from belieftorch.runtime.state import at_least

_COLUMNS = 6
_PITCH = (1.12, 1.45)  # from one image to the next, across and down, with room for the caption
_LETTERS_PER_INCH = 14
_THUMBNAIL = (512, 512)


def plot_neighbors(
    explanation: Explanation,
    images: Any,
    labels: Any,
    row: int = 0,
    *,
    query: Any = None,
    count: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """The support images that speak most strongly for their own classes, in that order.

    Under BEKNN these are the nearest, except that the rows of a class with fewer than k count as
    farther. The predicted class has solid blue frames, and the others dashed orange ones.

    Args:
        explanation: From the `explain` of a neighbour model, or of a `FewShotClassifier`, whose
            most similar examples are then shown.
        images: One for each support row, in order: paths, PIL images, arrays or tensors, or a data
            set of `(image, label)` pairs. Only those that are shown are read.
        labels: The class of each support row, as given to `fit`.
        row: Which of the explanation's samples.
        query: That sample's own image, to show first.
        count: How many neighbours to show.
        ax: Where to draw.
    """
    if isinstance(images, str | os.PathLike):
        raise ValueError("images must be a list, such as a FewShotClassifier's examples_.")
    sample, named = canvas.one_row(explanation, row), []
    if sample.index is not None:
        index = as_array(sample.index)
    elif hasattr(explanation, "examples") and hasattr(explanation, "counterexamples"):
        named = explanation.examples[row] + explanation.counterexamples[row]
        index = np.array([one.row for one in sorted(named, key=lambda one: -one.similarity)])
    else:
        raise ValueError(
            "This model's sources are not support rows. Explain with BEKNN or EKNN, or use "
            "plot_evidence."
        )
    labels = as_array(labels)
    if len(images) != len(labels) or index.max() >= len(labels):
        raise ValueError(
            f"There are {len(images)} images and {len(labels)} labels, and the explanation names "
            f"row {index.max()}. Give one of each for every row that the model was fitted on."
        )
    rows, positions = index[index >= 0], _positions(labels, sample.classes)
    if any(sample.classes[positions[one.row]] != one.label for one in named):
        raise ValueError(
            "The images and labels are not in the model's order. Give its examples_ and labels_."
        )
    own, order = positions[rows], np.arange(len(rows))
    if sample.index is not None:
        evidence = as_array(sample.evidence)[index >= 0]
        is_own = own[:, None] == np.arange(len(sample.classes))
        best_other = np.where(is_own, -np.inf, evidence).max(-1)
        with np.errstate(invalid="ignore"):
            order = np.argsort(best_other - evidence[is_own], kind="stable")

    predicted = int(sample.prediction)
    tiles = [] if query is None else [(query, "query", "", "black", "-")]
    for i in order[: at_least(1, "count", count)]:
        frame = (FOR, "-") if own[i] == predicted else (AGAINST, "--")
        tiles.append((images[int(rows[i])], sample.classes[own[i]], f"row {rows[i]}", *frame))
    pictures = [_pixels(tile[0]) for tile in tiles]

    across, down = min(len(tiles), _COLUMNS), math.ceil(len(tiles) / _COLUMNS)
    ax = canvas.axes(ax, max(4, 1.2 * across * _PITCH[0]), 0.4 + 1.2 * down * _PITCH[1])
    inches = min(ax.bbox.width / across, ax.bbox.height / down) / ax.figure.dpi
    letters = max(6, int(inches * _LETTERS_PER_INCH))
    for place, (_, name, source, color, line) in enumerate(tiles):
        pixels, caption = pictures[place], f"{literal(name, letters)}\n{source}"
        x, y = place % across * _PITCH[0], place // across * _PITCH[1]
        height, width = np.array(pixels.shape[:2]) / max(pixels.shape[:2])
        left, top = x + (1 - width) / 2, y + 1 - height
        ax.imshow(pixels, extent=(left, left + width, top + height, top), origin="upper")
        ax.add_patch(Rectangle((left, top), width, height, fill=False, ec=color, lw=2, ls=line))
        ax.text(x + 0.5, y + 1.06, caption, ha="center", va="top", fontsize="small")
    ax.set(xlim=(-0.05, across * _PITCH[0] - 0.07), ylim=(down * _PITCH[1] - 0.05, -0.05))
    ax.set_title(f"Predicted: {literal(sample.classes[predicted], 40)}")
    ax.set_axis_off()
    return ax


def _positions(labels: np.ndarray, classes: tuple[Any, ...]) -> np.ndarray:
    """A classifier is fitted on the labels themselves, and a head on their positions."""
    for names in (classes, range(len(classes))):
        found = canvas.positions(labels, names)
        if ((found >= 0) | (labels.astype(object) == -1)).all():
            return found
    raise ValueError(
        f"labels must be those that the model was fitted on, such as {list(classes[:5])}, or their "
        "positions."
    )


def _pixels(image: Any) -> np.ndarray:
    """A thumbnail of the image, as bytes `(H, W, 3)`."""
    if isinstance(image, tuple):
        image = image[0]
    if hasattr(image, "shape"):
        image = as_array(image)
        # A backbone's input is normalised, and a grey image may have any range.
        if image.dtype.kind == "f" or image.ndim == 2:
            low, high = min(float(image.min()), 0), max(float(image.max()), 1)
            image = (image.astype(np.float64) - low) / (high - low)
    picture = as_image(image, "to draw")
    picture.thumbnail(_THUMBNAIL)
    return np.asarray(picture)
