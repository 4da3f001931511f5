"""What the attribute-fusion classifier has learnt about one attribute."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from belieftorch.decision.checks import as_array, class_names
from belieftorch.heads import AttributeFusion
from belieftorch.mixture import Mixtures
from belieftorch.plot import canvas
from belieftorch.plot.canvas import COLORS, NEUTRAL, literal

_POINTS = 300
_MOST_CATEGORIES = 12
# The axis is compressed when it would span more than this many times the spread of the median
# class, or of the narrowest.
_MOST_SPREADS = (40, 200)


def plot_memberships(
    model: Any,
    attribute: int | str,
    sample: Any = None,
    *,
    classes: Iterable[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each class's density over one attribute, or its frequencies if that is categorical.

    Six classes get a colour and a name, those that best fit the sample, and the rest are grey.

    On a heavy-tailed attribute the axis is linear near the narrowest class and logarithmic far from
    it, and the densities are on a logarithmic axis too. The curves are the fitted Gaussians, so
    they can reach values that the column never has.

    Args:
        model: A fitted `AttributeFusionClassifier`, or an `AttributeFusion` head.
        attribute: The column's position or name.
        sample: One row, as the model takes them, whose value is marked.
        classes: The C names. By default the classifier's labels.
        ax: Where to draw.
    """
    head = _head(model)
    width, count = head.mixtures.weights.shape[:2]
    columns = list(getattr(model, "feature_names_in_", ()))
    column = _position(attribute, columns, width)
    names = class_names(getattr(model, "classes_", None) if classes is None else classes, count)
    value = math.nan if sample is None else _value(model, sample, column, width)
    categorical = column in (head.categorical or ())
    title = literal(columns[column] if columns else f"attribute {column}", 48)

    if categorical:
        table = as_array(head.frequencies[list(head.categorical or ()).index(column)])
        categories = getattr(model, "categories_", {}).get(column, range(table.shape[1]))
        table = table[:, : len(categories)]
        value = value if value in range(len(categories)) else math.nan
        fit = table[:, int(value)] if math.isfinite(value) else np.zeros(count)
    else:
        grid, logs, compression = _log_densities(head, column, value)
        table = np.exp(logs)
        fit = logs[:, np.searchsorted(grid, value)] if math.isfinite(value) else np.zeros(count)
    chosen = np.sort(np.argsort(-fit, kind="stable")[: len(COLORS)])
    styles = {
        int(i): {
            "color": color,
            "label": literal(names[i], 22) + " (no values)" * (not table[i].any()),
        }
        for i, color in zip(chosen, COLORS, strict=False)
    }

    ax = canvas.axes(ax, 6, 3.4)
    if categorical:
        handles = _bars(ax, table, styles, list(categories), value)
    else:
        handles = _curves(ax, grid, table, styles, value)
        if compression is not None:
            _compress(ax, grid, *compression)
            peaks = table[chosen].max(1)
            ax.set_yscale("log")
            ax.set_ylim(peaks[peaks > 0].min() / 100, 2 * peaks.max())
            title += " (compressed axis)"
    note = f"{len(chosen)} of {count} classes" if len(chosen) < count else None
    canvas.legend(ax, handles, loc="best", title=note, title_fontsize="small")
    ax.set(xlabel=title, ylabel="frequency" if categorical else "density")
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    return ax


def _head(model: Any) -> AttributeFusion:
    head = model.head_ if hasattr(type(model), "head_") else model
    if not isinstance(head, AttributeFusion):
        raise ValueError(
            f"Memberships belong to AttributeFusion, and to its classifier with tune=False, not to "
            f"{type(head).__name__}. plot_evidence works for every model."
        )
    if head.mixtures.weights.ndim != 3:
        raise ValueError("This head was fitted on a batch of data sets. Fit one on a single set.")
    return head


def _position(attribute: int | str, columns: list[str], width: int) -> int:
    if isinstance(attribute, str) and attribute in columns:
        return columns.index(attribute)
    if isinstance(attribute, Integral) and 0 <= attribute < width:
        return int(attribute)
    named = f", or a name such as {columns[0]!r}" if columns else ""
    raise ValueError(f"There is no attribute {attribute!r}. Give 0 to {width - 1}{named}.")


def _value(model: Any, sample: Any, column: int, width: int) -> float:
    """The sample's value, or its category's code, as the head sees it."""
    if hasattr(sample, "to_frame"):
        sample = sample.to_frame().T
    elif np.ndim(sample) == 1:
        sample = sample[None] if hasattr(sample, "shape") else [sample]
    if not isinstance(model, AttributeFusion):
        sample = model.encode(sample)
    rows = as_array(sample)
    if rows.shape != (1, width):
        raise ValueError(f"sample must be one row of {width} values, but it is {rows.shape}.")
    return float(rows[0, column])


def _log_densities(
    head: AttributeFusion, column: int, value: float
) -> tuple[np.ndarray, np.ndarray, tuple[float, float] | None]:
    """A sorted grid that holds `value`, and the classes' log-densities on it, `(C, points)`.

    The third result is the centre and unit of a compressed axis, if the densities need one.
    """
    mixtures = Mixtures(*(part[column].detach().cpu().double() for part in head.mixtures))
    used = mixtures.weights > 0
    if not used.any():
        raise ValueError(
            f"Attribute {column} was constant or missing in every training row, so it has no "
            "memberships and no effect on predictions."
        )
    means, scales = as_array(mixtures.means[used]), as_array(mixtures.scales[used])
    # Points around each component too, so that a narrow one keeps its shape.
    near = (means[:, None] + scales[:, None] * np.linspace(-3.5, 3.5, 15)).ravel()
    even, compression = np.linspace(near.min(), near.max(), _POINTS), None
    main = mixtures.weights.argmax(-1, keepdim=True)
    centres, spreads = (as_array(part.gather(-1, main)[used.any(-1)]) for part in mixtures[1:])
    if (np.ptp(near) > np.multiply(_MOST_SPREADS, [np.median(spreads), spreads.min()])).any():
        compression = centre, unit = centres.flat[spreads.argmin()], 2 * spreads.min()
        ends = np.arcsinh((even[[0, -1]] - centre) / unit)
        even = centre + unit * np.sinh(np.linspace(ends[0], ends[1], _POINTS))
    points = np.r_[even, near, value]
    grid = np.unique(points[np.isfinite(points)])
    logs = mixtures.log_prob(torch.from_numpy(grid)[None])
    return grid, as_array(logs.where(used.any(-1, keepdim=True), -math.inf)), compression


def _compress(ax: Axes, grid: np.ndarray, centre: float, unit: float) -> None:
    """Make the axis `asinh((x - centre) / unit)`, with round ticks at about even distances."""

    def forward(x: Any) -> Any:
        return np.arcsinh((x - centre) / unit)

    def inverse(position: Any) -> Any:
        return centre + unit * np.sinh(position)

    ax.set_xscale("function", functions=(forward, inverse))
    ticks = inverse(np.linspace(forward(grid[0]), forward(grid[-1]), 13)[1::2])
    digits = -np.floor(np.log10(np.hypot(ticks - centre, unit))).astype(int)
    ticks = np.unique([round(tick, digit) + 0 for tick, digit in zip(ticks, digits, strict=True)])
    ax.set_xticks(ticks, [f"{tick:.7g}".replace("-", "−") for tick in ticks])
    ax.set_xlim(grid[0], grid[-1])


def _curves(
    ax: Axes, grid: np.ndarray, table: np.ndarray, styles: dict[int, Any], value: float
) -> list[Any]:
    ax.plot(grid, np.delete(table, list(styles), 0).T, color=NEUTRAL, linewidth=0.5)
    handles = [ax.plot(grid, table[i], **style)[0] for i, style in styles.items()]
    if math.isfinite(value):
        label = f"sample: {value:.4g}"
        handles.append(ax.axvline(value, color="black", linestyle=":", label=label))
        for i, style in styles.items():
            ax.plot(value, table[i, np.searchsorted(grid, value)], "o", color=style["color"])
    ax.set_ylim(top=1.08 * table[list(styles)].max())
    return handles


def _bars(
    ax: Axes, table: np.ndarray, styles: dict[int, Any], categories: list[Any], value: float
) -> list[Any]:
    weight = np.where(np.arange(len(categories)) == value, np.inf, table.sum(0))
    shown = np.sort(np.argsort(-weight, kind="stable")[:_MOST_CATEGORIES])
    places, width = np.arange(len(shown)), 0.8 / len(styles)
    handles: list[Any] = [
        ax.bar(places - 0.4 + rank * width, table[i, shown], width, align="edge", **style)
        for rank, (i, style) in enumerate(styles.items())
    ]
    for place in places[shown == value]:
        handles.append(
            ax.axvspan(
                place - 0.5, place + 0.5, facecolor="0.9", edgecolor="0.5", zorder=0, label="sample"
            )
        )
    labels = [literal(categories[i], 16) for i in shown]
    ax.set_xticks(places, labels, rotation=30, ha="right", rotation_mode="anchor")
    if len(shown) < len(categories):
        ax.set_title(f"{len(shown)} of {len(categories)} categories")
    return handles
