"""Draw beliefs.png, the picture in the README: `python docs/images/beliefs.py`."""

from pathlib import Path

import matplotlib.pyplot as plt

from belieftorch import Mass, SingletonMass, combine

CLASSES = ["cat", "dog"]
BLUE, PALE = "#1f5fa8", "#c5d9f0"


def source(cat: float, dog: float) -> Mass:
    """A source with these masses on the two classes, and the rest on "either"."""
    return SingletonMass([cat, dog], frame=CLASSES)


CASES = {
    "Both sources say cat": [source(0.7, 0), source(0.7, 0)],
    "Neither knows much": [source(0.1, 0), source(0, 0.1)],
    "One says cat, one says dog": [source(0.95, 0), source(0, 0.95)],
}


def main() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9.6, 2.5), sharey=True, layout="constrained")
    for ax, (title, sources) in zip(axes, CASES.items(), strict=True):
        fused = combine(sources)
        belief, plausibility = fused.intervals()
        parts = [
            ax.barh(CLASSES, belief, 0.55, color=BLUE, label="belief: evidence for it"),
            ax.barh(
                CLASSES,
                plausibility,
                0.55,
                color=PALE,
                zorder=0,
                label="plausibility: not ruled out",
            ),
            *ax.plot(fused.pignistic(), CLASSES, "o", color="black", mec="white", ms=9),
        ]
        parts[-1].set_label("probability: all that a softmax gives")
        ax.set(title=f"{title}\nconflict {float(fused.conflict()):.2f}", xlim=(0, 1.02))
        ax.set_xticks([0, 0.5, 1])
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(axis="y", length=0, labelsize=12)
    axes[0].invert_yaxis()
    figure.legend(handles=parts, loc="outside lower center", ncols=3, frameon=False, fontsize=11)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
