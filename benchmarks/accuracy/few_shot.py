"""``head=best`` beside its peers on the same episodes, and what each of its parts adds.

    python -m benchmarks.accuracy.few_shot [--episodes 10000] [--data cub/resnet18 ...]

Prints Markdown. Every choice, the peers' too, is made on the base and val classes.
"""

import argparse
import copy
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from belieftorch.heads import BEKNN, BestHead, Prototype
from belieftorch.heads.geometry import NAMES
from belieftorch.heads.trial import recipe
from belieftorch.runtime.precision import working_dtype
from belieftorch.transforms import Center, Compose, UnitLength
from benchmarks.accuracy.logistic import tune
from fewshot import evaluate
from fewshot.datasets import load
from fewshot.results import Result

DATA = ("cub/conv4", "cub/resnet18", "miniimagenet/resnet18", "cub/dinov2", "digits/pixels")
BEST = "**best**"

Split = tuple[Tensor, Tensor]
# The results of each method, for each data set.
Table = dict[str, dict[str, Result]]


class Trial:
    """One data set at one size of episode, with a head adapted to it."""

    def __init__(self, data: str, *, episodes: int, **shape: Any) -> None:
        splits = load(*data.split("/", 1))
        self.novel = _pair(splits.novel)
        self.base, self.val = (s and _pair(s) for s in (splits.base, splits.val))
        self.shape, self.episodes = shape, episodes
        self.best = BestHead().adapt(self.base, self.val, **shape)
        print(data, shape, self.best.resolved, file=sys.stderr)

    def run(self, head: Any, *, share: int = 1, **options: Any) -> Result:
        """The head on the first ``1 / share`` of the episodes."""
        episodes = max(2, self.episodes // share)
        features, labels = self.novel
        return evaluate(head, features, labels, episodes=episodes, **self.shape, **options).best

    def logistic(self, transform: Any = None) -> tuple[Any, Any]:
        """Logistic regression tuned on val, and the transform: the one given, or its own choice."""
        val = self.val if transform is None else self.val and (transform(self.val[0]), self.val[1])
        episodes = max(2, self.episodes // 100)
        own, head, chosen = tune(
            self.base, val, preparations=transform is None, episodes=episodes, **self.shape
        )
        print("logistic regression:", chosen, file=sys.stderr)
        return head, own if transform is None else transform

    @cached_property
    def regression(self) -> tuple[Any, Any]:
        return self.logistic()

    def peers(self, **options: Any) -> dict[str, Result]:
        simpleshot = Prototype(transform=Compose([Center(), UnitLength()]))
        regression, prepared = self.regression
        return {
            "BEKNN, as published": self.run(BEKNN(), **options),
            "nearest class mean": self.run(Prototype(), **options),
            "SimpleShot": self.run(simpleshot, base=self.base, val=self.val, **options),
            "logistic regression": self.run(regression, transform=prepared, **options),
            BEST: self.run(self.best, **options),
        }

    def ablation(self, share: int) -> dict[str, Result]:
        """Nothing is chosen again after a part is taken away."""
        splits = [split for split in (self.base, self.val) if split is not None]
        features = torch.cat([x for x, _ in splits])
        labels = torch.cat([y + place * len(features) for place, (_, y) in enumerate(splits)])
        exponent, shrinkage, floor = self.best.settings.tolist()

        def changed(**attributes: Any) -> BestHead:
            head = copy.deepcopy(self.best)
            for name, value in attributes.items():
                setattr(head, name, value)
            return head

        def refitted(*settings: float) -> BestHead:
            return changed(transform=recipe(*settings).fit(features, labels))

        alone = self.best.weights.sum() * torch.eye(len(NAMES))
        heads = {
            BEST: self.best,
            "no power": refitted(1, shrinkage, floor),
            "no weighting by class means": refitted(exponent, shrinkage, 1),
            "no weighting or whitening": refitted(exponent, 1, 1),
            "no base or val": BestHead(),
            **{f"{name} alone": changed(weights=w) for name, w in zip(NAMES, alone, strict=True)},
            "its transform, then BEKNN": BEKNN(transform=self.best.transform),
            "its transform, then nearest mean": Prototype(transform=self.best.transform),
        }
        found = {name: self.run(head, share=share) for name, head in heads.items()}
        head, transform = self.logistic(self.best.transform)
        regression = self.run(head, transform=transform, share=share)
        return {**found, "its transform, then logistic regression": regression}


def _pair(split: Any) -> Split:
    features = torch.as_tensor(split.features)
    return features.to(working_dtype(features)), torch.as_tensor(split.labels)


def _cell(results: Mapping[str, Result], method: str, figure: str) -> str:
    result = results[method]
    if figure == "ece":
        return f"{result.ece:.3f}"
    if figure == "auroc":
        return f"{result.auroc:.1f}"
    if method == BEST:
        return f"**{result.accuracy:.2f}** ± {result.ci95:.2f}"
    gap, interval = result.difference(results[BEST])
    return f"{result.accuracy:.2f} ({gap:+.2f} ± {interval:.2f})"


def markdown(title: str, table: Table, figure: str) -> str:
    """A row for each method. Accuracies come with their paired difference from ``best``."""
    lines = [["", *table], ["---"] * (len(table) + 1)]
    for method in next(iter(table.values()), ()):
        lines.append([method, *(_cell(results, method, figure) for results in table.values())])
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Few-shot accuracy of head=best and its peers.")
    parser.add_argument("--episodes", type=int, default=10_000)
    parser.add_argument("--data", nargs="+", default=DATA, metavar="DATASET/FEATURES")
    options = parser.parse_args(arguments)
    episodes, many_shot = options.episodes, max(2, options.episodes // 50)
    five: Table = {}
    one: Table = {}
    many: Table = {}
    outside: Table = {}
    parts: Table = {}
    for data in options.data:
        trial = Trial(data, way=5, shot=5, episodes=episodes)
        five[data] = trial.peers()
        outside[data] = trial.peers(unknown=5, share=10)
        if trial.best.transform is not None:
            parts[data] = trial.ablation(share=10)
        one[data] = Trial(data, way=5, shot=1, episodes=episodes).peers()
        many[data] = Trial(data, way=10, shot=25, episodes=many_shot).peers()
    print(markdown(f"5-way 5-shot, {episodes:,} episodes", five, "accuracy"))
    print(markdown(f"5-way 1-shot, {episodes:,} episodes", one, "accuracy"))
    print(markdown(f"10-way 25-shot, {many_shot:,} episodes", many, "accuracy"))
    print(markdown("Calibration error, 5-shot", five, "ece"))
    print(markdown("Calibration error, 1-shot", one, "ece"))
    tenth = f"5-shot, {max(2, episodes // 10):,} episodes"
    print(markdown(f"AUROC for 5 unknown classes, {tenth}", outside, "auroc"))
    if parts:
        print(markdown(f"Ablation, {tenth}", parts, "accuracy"))


if __name__ == "__main__":
    main()
