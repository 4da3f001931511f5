"""Draw heads.png, what each neighbour head answers on a plane: `python docs/images/heads.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import to_rgb

from belieftorch import BEKNN, EKNN, KNN, Prototype

COLOURS = torch.tensor([to_rgb(colour) for colour in ("#1f77b4", "#ff7f0e", "#2ca02c")])
CENTRES = torch.tensor([[-1.6, -1.0], [1.6, -1.0], [0.0, 1.6]])
REACH, SIDE = 5.5, 160


def main() -> None:
    torch.manual_seed(0)
    labels = torch.arange(24) % 3
    support = CENTRES[labels] + 0.7 * torch.randn(24, 2)
    steps = torch.linspace(-REACH, REACH, SIDE)
    plane = torch.cartesian_prod(steps, steps).flip(1)

    pictures = {}
    for head in BEKNN(), Prototype(), EKNN(), KNN():
        probabilities = head.fit(support, labels)(plane).exp()
        sureness = (3 * probabilities.amax(1, keepdim=True) - 1) / 2  # 0 for equal probabilities
        pictures[type(head).__name__] = 1 - 0.6 * sureness * (1 - COLOURS[probabilities.argmax(1)])
    novelty = BEKNN().fit(support, labels).novelty_score(plane)
    pictures["BEKNN's novelty score"] = (1 - 0.8 * novelty / novelty.max())[:, None].expand(-1, 3)

    figure, axes = plt.subplots(1, len(pictures), figsize=(10, 2.3), layout="constrained")
    for ax, (title, colours) in zip(axes, pictures.items(), strict=True):
        ax.imshow(colours.reshape(SIDE, SIDE, 3), origin="lower", extent=(-REACH, REACH) * 2)
        ax.scatter(*support.T, s=16, c=COLOURS[labels], edgecolors="black", linewidths=0.5)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
