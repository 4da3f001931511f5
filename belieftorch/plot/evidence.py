"""What each source says about one sample, and what they say together."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from belieftorch.decision import Explanation
from belieftorch.decision.checks import as_array, class_names
from belieftorch.mass import Mass
from belieftorch.plot import canvas
from belieftorch.plot.canvas import AGAINST, FOR, NEUTRAL, literal
from belieftorch.runtime.state import at_least


def plot_evidence(
    explanation: Explanation, row: int = 0, *, max_sources: int = 15, ax: Axes | None = None
) -> Axes:
    """Each source's evidence for the predicted class over the runner-up, as bars.

    The bars add up to the prediction's lead in log-plausibility. A source that rules a class out
    gets the longest bar, marked ∞. Neighbours that speak of neither class are left out.

    Args:
        explanation: From `explain`.
        row: Which of its samples.
        max_sources: How many of the strongest sources get a bar. The rest share one.
        ax: Where to draw.
    """
    sample = canvas.one_row(explanation, row)
    margin, names = as_array(sample.margin), list(sample.sources)
    used = np.arange(len(names))
    if sample.index is not None:
        rows = sample.index.tolist()
        names = [name if i < 0 else f"row {i}" for name, i in zip(names, rows, strict=True)]
        # Most neighbours concern neither of the two classes.
        used = np.flatnonzero(margin)
    order = used[np.argsort(-np.abs(margin[used]), kind="stable")]
    shown, rest = np.split(order, [at_least(1, "max_sources", max_sources)])
    values, labels = margin[shown].tolist(), [literal(names[i]) for i in shown]
    colors = [FOR if value >= 0 else AGAINST for value in values]
    if len(rest):
        values.append(sum(margin[rest].tolist()))
        labels.append(f"{len(rest)} more")
        colors.append(NEUTRAL)

    ax = canvas.axes(ax, 6, 1.2 + 0.25 * max(len(values), 3))
    # A source that rules a class out gets a bar longer than any other.
    reach = 1.25 * max((abs(value) for value in values if np.isfinite(value)), default=0) or 1
    bars = ax.barh(
        range(len(values)), np.nan_to_num(values, posinf=reach, neginf=-reach), color=colors
    )
    ax.bar_label(bars, [_signed(value) for value in values], padding=3, fontsize="small")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.25)
    ax.locator_params("x", nbins=6)
    canvas.label_rows(ax, labels or [""])
    winner, second = (
        literal(sample.classes[int(i)], 22) for i in (sample.prediction, sample.runner_up)
    )
    ax.set_title(f"Why {winner}, not {second}")
    ax.set_xlabel("evidence for the prediction (log ratio)")
    return ax


def plot_intervals(
    mass: Mass,
    *,
    classes: Iterable[Any] | None = None,
    max_classes: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Each class's interval from belief to plausibility, with its probability, best first.

    Args:
        mass: One mass function, such as `model.predict_mass(X)[0]`.
        classes: The C names. By default the mass function's own.
        max_classes: How many of the most probable classes to show.
        ax: Where to draw.
    """
    if mass.batch_shape.numel() != 1:
        raise ValueError(
            f"This draws one mass function, but the batch is {tuple(mass.batch_shape)}. Index it, "
            "as in mass[0]."
        )
    names = class_names(mass.frame if classes is None else classes, mass.num_classes)
    logs = as_array(mass.log_pignistic()).ravel()
    order = np.argsort(-logs, kind="stable")[: at_least(1, "max_classes", max_classes)]
    belief, plausibility = (as_array(bound).ravel()[order] for bound in mass.intervals())

    ax = canvas.axes(ax, 6, 1.2 + 0.25 * max(len(order), 3))
    rows = range(len(order))
    ax.barh(rows, plausibility - belief, left=belief, height=0.6, color=FOR, alpha=0.35)
    ax.plot(np.exp(logs[order]), rows, "o", color=FOR, markersize=5)
    canvas.label_rows(ax, [literal(names[i]) for i in order])
    ax.set_xlim(-0.02, 1.02)
    ax.set_xlabel("belief to plausibility (bar), probability (dot)")
    title = f"Weight of conflict {mass.weight_of_conflict().item():.3g}"
    ax.set_title(
        title + f" (best {len(order)} of {len(names)} classes)" * (len(order) < len(names))
    )
    return ax


def _signed(value: float) -> str:
    return f"{value:+.3g}".replace("inf", "∞").replace("+nan", "±∞").replace("-", "−")
