"""`head=transductive` beside `head=best` and the published baselines, on the same episodes.

    python -m benchmarks.accuracy.transductive [--episodes 10000] [--data cub/resnet18 ...]

Prints Markdown. Every choice, the baselines' too, is made on the base and val classes. To save
time, `best` runs on the first half of the episodes. The baselines, the runs with unknown classes
and `balanced` on uneven queries get the first `--few`, and the two slow kinds of TIM `--slow`.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from belieftorch.heads import BEKNN, BestHead, TransductiveHead
from fewshot import Result, evaluate
from fewshot.baselines import BDCSPN, PTMAP, TIM, LaplacianShot, Logistic
from fewshot.datasets import load
from fewshot.results import with_interval
from fewshot.tables import TextTable, as_markdown

DATA = ("cub/resnet18", "miniimagenet/resnet18", "cub/conv4")
PROTOCOLS: dict[str, dict[str, Any]] = {"Even queries": {}, "imbalance=2": {"imbalance": 2}}
OURS, BALANCED, BEST = "transductive", "transductive, balanced", "best (inductive)"

# The cells of one column, by the title of their table and then of their row.
Column = dict[str, dict[str, str]]


def baselines() -> dict[str, Any]:
    """Each baseline with its published settings."""
    return {
        "logistic (inductive)": Logistic(),
        "BD-CSPN": BDCSPN(),
        "LaplacianShot": LaplacianShot(),
        "PT-MAP": PTMAP(),
        "TIM": TIM(),
        "α-TIM": TIM(alpha=None, cross_entropy_weight=1.0, conditional_weight=1.0),
    }


def measure(
    data: str, shot: int, peers: dict[str, Any], *, episodes: int, few: int, slow: int
) -> Column:
    """All the figures for one set of features at one number of shots."""
    splits = load(*data.split("/", 1))
    others: dict[str, Any] = {
        "base": splits.base and splits.base[:2],
        "val": splits.val and splits.val[:2],
    }

    def run(head: Any, count: int = episodes, **options: Any) -> Result:
        count = max(1, min(count, episodes))
        return evaluate(head, *splits.novel[:2], shot=shot, episodes=count, **options).best

    _, unit = _timed(lambda: run(BEKNN()))
    ours, adapting = _timed(lambda: TransductiveHead().adapt(**others, shot=shot))
    even, running = _timed(lambda: run(ours))
    print(data, shot, ours.resolved, file=sys.stderr)

    best = BestHead().adapt(**others, shot=shot)
    balanced = TransductiveHead(balanced=True).adapt(**others, shot=shot)
    column: Column = {}
    errors = {}
    for title, protocol in PROTOCOLS.items():
        reference = run(ours, **protocol) if protocol else even
        told = run(balanced, few if protocol else episodes, **protocol)
        cells = {
            name: with_interval(r.accuracy, r.ci95)
            for name, r in ((OURS, reference), (BALANCED, told))
        }
        cells[BEST] = _gap(run(best, episodes // 2, **protocol), reference)
        for name, head in peers.items():
            count = slow if isinstance(head, TIM) else few
            cells[name] = _gap(run(head, count, **others, **protocol), reference)
            if best.transform is not None:
                found = run(head, count, transform=best.transform, **others, **protocol)
                cells[f"{name}, our transform"] = _gap(found, reference)
        column[f"{title}: accuracy, and each other head's paired difference from {OURS}"] = cells
        errors[f"calibration error, {title.lower()}"] = f"{reference.ece:.3f}"
        if not protocol:
            errors["calibration error, balanced"] = f"{told.ece:.3f}"
    outsiders = {name: run(head, few, unknown=5) for name, head in ((OURS, ours), (BEST, best))}
    column["Calibration, 5 unknown classes, and time"] = {
        **errors,
        **{f"unknown=5, accuracy of {name}": f"{r.accuracy:.1f}" for name, r in outsiders.items()},
        **{f"unknown=5, AUROC of {name}": f"{r.auroc:.1f}" for name, r in outsiders.items()},
        "processor time of the episodes, over BEKNN's": f"{running / unit:.0f}×",
        "the same with adapting": f"{(adapting + running) / unit:.0f}×",
    }
    print(column, file=sys.stderr)
    return column


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return work(), time.process_time() - started


def _gap(result: Result, reference: Result) -> str:
    """The paired difference, on the episodes that `result` has."""
    shared = replace(reference, per_episode=reference.per_episode[: len(result.per_episode)])
    return "{:+.1f} ± {:.1f}".format(*result.difference(shared))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="head=transductive beside the baselines.")
    parser.add_argument("--episodes", type=int, default=10_000)
    parser.add_argument("--few", type=int, default=1_000)
    parser.add_argument("--slow", type=int, default=100)
    parser.add_argument("--data", nargs="+", default=DATA, metavar="DATASET/FEATURES")
    parser.add_argument("--shots", nargs="+", type=int, default=(1, 5))
    parser.add_argument("--baselines", nargs="*", default=list(baselines()), choices=baselines())
    options = parser.parse_args(arguments)
    peers = {name: baselines()[name] for name in options.baselines}
    counts = {name: getattr(options, name) for name in ("episodes", "few", "slow")}
    columns = {
        f"{data}, {shot}-shot": measure(data, shot, peers, **counts)
        for data in options.data
        for shot in options.shots
    }
    for title in next(iter(columns.values())):
        names = dict.fromkeys(name for column in columns.values() for name in column[title])
        rows = [[name, *(c[title].get(name, "") for c in columns.values())] for name in names]
        print(f"### {title}\n\n{as_markdown(TextTable([['', *columns], *rows]))}")


if __name__ == "__main__":
    main()
