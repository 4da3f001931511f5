"""What each source of a fusion said about one sample, and how far it was trusted."""

import numpy as np
from matplotlib.axes import Axes

from belieftorch.decision.checks import as_array
from belieftorch.heads import SourceReport
from belieftorch.plot import canvas
from belieftorch.plot.canvas import AGAINST, FOR, NEUTRAL, literal
from belieftorch.runtime.state import at_least

# A source with less reliability than this is marked as not trusted.
_IGNORED = 0.05


def plot_sources(
    report: SourceReport, row: int = 0, *, max_sources: int = 15, ax: Axes | None = None
) -> Axes:
    """Each source's mass: for the predicted class, for the others, and discounted to ignorance.

    The coloured part of a bar is the source's reliability on this row. The note beside it gives
    the source's own class, its weight, and for a dissenting source the one it conflicts with most.

    Args:
        report: From `report`, of a `FusionClassifier` or a `Fusion`.
        row: Which of its samples.
        max_sources: How many to show. Those that give the prediction least are kept.
        ax: Where to draw.
    """
    canvas.check_row(report.prediction.shape, row)
    predicted, count = int(report.prediction[row]), len(report.sources)
    probabilities, reliability, weight, says, opponent = (
        as_array(part[row])
        for part in (
            report.probabilities,
            report.reliability,
            report.weight,
            report.says,
            report.opponent,
        )
    )
    support = reliability * probabilities[:, predicted]
    shown = np.sort(support.argsort(kind="stable")[: at_least(1, "max_sources", max_sources)])

    def note(i: int) -> str:
        if says[i] < 0:
            return "says nothing"
        text = f"says {literal(report.classes[says[i]], 16)}, weight {weight[i]:.2f}"
        if reliability[i] < _IGNORED:
            return text.partition(", weight")[0] + ", not trusted"
        if says[i] != predicted and opponent[i] >= 0:
            text += f"\nconflicts with {literal(report.sources[opponent[i]], 16)}"
        return text

    ax = canvas.axes(ax, 7, 1.4 + 0.36 * max(len(shown), 2))
    name, rows = literal(report.classes[predicted], 22), range(len(shown))
    parts = [
        (f"for {name}", FOR, np.zeros(count), support),
        ("for other classes", AGAINST, support, reliability),
        ("discounted", NEUTRAL, reliability, np.ones(count)),
    ]
    bars = [
        ax.barh(rows, (end - start)[shown], left=start[shown], color=color, label=label)
        for label, color, start, end in parts
    ]
    for place, i in enumerate(shown):
        ax.text(1.02, place, note(i), va="center", fontsize="small")
    canvas.label_rows(ax, [literal(report.sources[i]) for i in shown])
    canvas.legend(ax, bars, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
    ax.set(xlim=(0, 1), xlabel="share of the source's mass")
    some = f" (hidden: {count - len(shown)} that support it most)" * (len(shown) < count)
    ax.set_title(f"Predicted: {name}{some}", pad=22)
    return ax
