"""What class names, unlabelled inputs and `suggest` gain, and whether the stated rates still hold.

    python -m benchmarks.accuracy.few_labels [--only intents loop photos] [--cache DIR] [--plot PNG]

Prints Markdown. It needs `intents/{banking77,hwu64}/{train_5,train_10,unlabelled,test}.csv` and
`images/textures/<class>/` under `$BELIEFTORCH_DATA`. Nothing is chosen on the data that is scored.
"""

import argparse
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from belieftorch import FewShotClassifier
from belieftorch.decision import expected_calibration_error, reliability_bins
from belieftorch.io import ImageFolder
from benchmarks.accuracy.few_shot_classifier import Data, embedded
from benchmarks.markdown import pipe_table

SETS = {"banking77": "Banking77", "hwu64": "HWU64"}
# Fine-tuned models on the same splits, at 5 and 10 examples a class, as their papers report them.
PUBLISHED = {
    "CPFT (Zhang et al., 2021)": {"banking77": (80.9, 87.2), "hwu64": (82.0, 87.1)},
    "ICDA (Lin et al., 2023)": {"banking77": (84.0, 89.8), "hwu64": (82.5, 87.4)},
}
MAX_ERROR = 0.05


def figures(model: FewShotClassifier, test: Any) -> dict[str, float]:
    """The accuracy and, if the model states rates, the measured ones. All are percentages."""
    queries, truth = test
    if not len(model.labels_):
        return {"accuracy": 100 * model.score(queries, truth)}
    found: Any = model.assess(queries, max_error=MAX_ERROR)
    right, sure = found.prediction == truth, found.probabilities.max(1)
    bins = reliability_bins(torch.tensor(sure), torch.tensor(right))
    shares = {
        "accuracy": right.mean(),
        "confidence": sure.mean(),
        "calibration error": expected_calibration_error(bins).item(),
        "90% sets cover": (found.sets & (truth[:, None] == model.classes_)).any(1).mean(),
        "% of classes in a set": found.sets.mean(),
        "novel at 5%": found.novel.mean(),
        "accepted at 5%": found.accepted.mean(),
        "of those wrong": (~right & found.accepted).sum() / max(1, found.accepted.sum()),
    }
    return {name: 100 * float(share) for name, share in shares.items()}


def compare(
    model: FewShotClassifier, train: Data, chosen: np.ndarray, test: Any, pools: dict[str, Any]
) -> dict[str, dict[str, float]]:
    """The figures of each way to fit on the chosen rows, which may be none."""
    (known, labels), classes = train.rows(chosen), np.unique(train.labels)
    given: dict[str, Any] = {"X": known, "y": labels} if len(labels) else {"classes": classes}
    model.set_params(use_names=True)
    found = {"with names": figures(model.fit(**given), test)}
    for title, pool in pools.items():
        found[title] = figures(model.fit(**given, unlabelled=pool), test)
    if not len(labels):
        return found
    shuffled = np.random.default_rng(0).permutation(classes)
    for title, texts in (
        ("with meaningless names", [f"c{number}" for number in range(len(classes))]),
        ("with shuffled names", [name.replace("_", " ") for name in shuffled]),
    ):
        model.fit(**given, classes=dict(zip(classes, texts, strict=True)))
        found[title] = {"accuracy": 100 * model.score(*test)}
    logistic = LogisticRegression(C=100, max_iter=1000).fit(normalize(known.features), labels)
    accuracy = 100 * logistic.score(normalize(test[0].features), test[1])
    plain = figures(model.set_params(use_names=False).fit(**given), test)
    return {"logistic regression": {"accuracy": accuracy}, "examples alone": plain, **found}


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table of percentages."""
    cells = table.map(lambda value: "" if np.isnan(value) else f"{value:.1f}")
    header, rows = [title, *map(str, table)], [[str(n), *row] for n, row in cells.iterrows()]
    print(f"\n{pipe_table(header, rows)}", flush=True)


def report(title: str, found: dict[int, Any], more: dict[str, Any] | None = None) -> None:
    """Print the accuracy at each number of examples a class, and then the rates."""
    tables = pd.concat({shot: pd.DataFrame(each).T for shot, each in found.items()})
    accuracies = tables["accuracy"].unstack(0).loc[list(found[max(found)])]
    show(title, pd.concat([accuracies, pd.DataFrame(more or {}).T]))
    show("examples a class, and fit", tables.dropna())


def sentences(options: Any, backbone: str, name: str, split: str) -> Data:
    """One split of a set of intents."""
    table = pd.read_csv(options.data / "intents" / name / f"{split}.csv")
    file = options.cache and options.cache / f"{backbone.replace('/', '--')}-{name}-{split}.pt"
    return embedded(backbone, table["text"].tolist(), table.get("intent", table["text"]), file)


def first_of_each(data: Data) -> np.ndarray:
    """A mask of each class's first row."""
    return ~pd.Series(data.labels).duplicated().to_numpy()


def intents(options: Any, backbone: str, name: str) -> None:
    """The fixed splits. One example a class is the first of the five."""
    five, ten, test = (
        sentences(options, backbone, name, s) for s in ("train_5", "train_10", "test")
    )
    pools = {}
    if options.unlabelled:
        pools["and the unlabelled"] = sentences(options, backbone, name, "unlabelled").all[0]
    first, model = first_of_each(five), FewShotClassifier(backbone)
    splits = {0: (five, first & False), 1: (five, first), 5: (five, first | True)}
    splits[10] = ten, np.ones(len(ten.labels), bool)
    found = {shot: compare(model, *splits[shot], test.all, pools) for shot in options.shots}
    published = {by: dict(zip((5, 10), own[name], strict=True)) for by, own in PUBLISHED.items()}
    report(f"{SETS[name]}, {backbone}", found, published)
    if pools:
        # The pile keeps its sentences of the other half of the intents, which the model lacks.
        half, model = np.unique(five.labels)[::2], FewShotClassifier(backbone)
        queries, halved = test.rows(np.isin(test.labels, half)), {}
        for shot in filter(None, options.shots):
            train, chosen = splits[shot]
            model.fit(*train.rows(chosen & np.isin(train.labels, half)))
            before = 100 * model.score(*queries)
            after = 100 * model.add(unlabelled=pools["and the unlabelled"]).score(*queries)
            halved[shot] = {"with names": before, "and the unlabelled": after}
        show("half of the intents, and the whole pile", pd.DataFrame(halved))


def loop(options: Any, backbone: str, name: str) -> pd.DataFrame:
    """From one sentence a class, label as many again in each round: suggested, or at random.

    The pool is the labelled rows of `valid` and `train_10`, since picks need an answer.
    """
    five, test = (sentences(options, backbone, name, split) for split in ("train_5", "test"))
    parts = [sentences(options, backbone, name, split) for split in ("valid", "train_10")]
    features, labels = torch.cat([p.features for p in parts]), [p.labels for p in parts]
    pool, start = Data(features, np.concatenate(labels)), five.rows(first_of_each(five))
    model, size, found = FewShotClassifier(backbone), len(start[1]), []
    for use_names in False, True:
        for seed in [None, *range(options.random)]:
            model.set_params(use_names=use_names).fit(*start)
            order = np.random.default_rng(seed or 0).permutation(len(pool.labels))
            method = ("suggest" if seed is None else "random") + ", with names" * use_names
            for turn in range(options.rounds + 1):
                found.append(
                    {"method": method, "labels": size * (turn + 1), **figures(model, test.all)}
                )
                if turn < options.rounds:
                    rows = (
                        model.suggest(pool.all[0], size)
                        if seed is None
                        else order[turn * size :][:size]
                    )
                    model.add(*pool.rows(np.isin(np.arange(len(order)), rows)))
    table = pd.DataFrame(found).groupby(["method", "labels"]).mean()
    show(f"{SETS[name]}, {backbone}: picks, and labels spent", table)
    return table["accuracy"].unstack(0)


def plot(curves: dict[str, pd.DataFrame], path: Path) -> None:
    """Draw the accuracy against the labels spent."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(curves), 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
        for method, curve in curves[name].items():
            style = "o-" if method.startswith("suggest") else "s--"
            axes.plot(curve, style, color="C0" if "names" in method else "C7", label=method)
        axes.set(title=SETS[name], xlabel="labels spent", ylabel="test accuracy, %")
        axes.set_xticks(curves[name].index)
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def photos(options: Any, backbone: str) -> None:
    """Random photos of each texture, scored on the rest. The figures are means over the draws."""
    folder = ImageFolder(options.data / "images/textures")
    file = options.cache and options.cache / f"{backbone.replace('/', '--')}-textures.pt"
    data = embedded(backbone, folder.paths, np.array(folder.classes)[folder.labels], file)
    model, found = FewShotClassifier(backbone), {}
    for shot in 0, 1, 5:
        masks = [data.draw(seed, shot) for seed in range(options.draws if shot else 1)]
        trials = [pd.DataFrame(compare(model, data, mask, data.rows(~mask), {})) for mask in masks]
        found[shot] = pd.concat(trials).groupby(level=0, sort=False).mean().to_dict()
    report(f"textures, {backbone}", found)


def main(arguments: Sequence[str] | None = None) -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), ["intents", "loop", "photos"]
    parser.add_argument("--data", type=Path, default=os.environ.get("BELIEFTORCH_DATA"))
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--text", default="minilm", help="the backbone for sentences")
    parser.add_argument("--images", default="siglip", help="the backbone for photos")
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument(
        "--shots", nargs="+", type=int, choices=[0, 1, 5, 10], default=[0, 1, 5, 10]
    )
    parser.add_argument("--unlabelled", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=9, help="of the photos")
    parser.add_argument("--random", type=int, default=2, help="runs of random picks")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the features between runs")
    parser.add_argument("--plot", type=Path, help="where to draw accuracy against labels spent")
    options = parser.parse_args(arguments)
    if options.data is None:
        parser.error("set BELIEFTORCH_DATA, or give --data")
    warnings.filterwarnings(
        "ignore", "There is only one example|No answer is accepted|The number of unique"
    )
    for name in options.sets if "intents" in options.only else ():
        intents(options, options.text, name)
    if "loop" in options.only:
        curves = {name: loop(options, options.text, name) for name in options.sets}
        if options.plot:
            plot(curves, options.plot)
    if "photos" in options.only:
        photos(options, options.images)


if __name__ == "__main__":
    main()
