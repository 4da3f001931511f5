"""Reproduce the tables and figures of Hu et al. (arXiv 2509.00754)."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

from belieftorch.runtime.devices import resolve_device
from benchmarks.paper import examples, experiments, published
from benchmarks.paper.report import Report
from benchmarks.paper.runner import Runner, environment
from benchmarks.paper.settings import Settings

EXPERIMENTS: dict[str, Callable[[Settings, Runner], Report]] = {
    "masses": examples.masses,
    "iris": examples.iris,
    "ablation": experiments.ablation,
    "evidential": experiments.evidential,
    "timing": experiments.timing,
    "conventional": experiments.conventional,
    "ranks": experiments.ranks,
    "neighbors": experiments.neighbors,
    "fewshot": experiments.few_shot,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the chosen experiments, and return the exit status."""
    parser = _parser()
    options = vars(parser.parse_args(argv))
    names, output, jobs = (options.pop(key) for key in ("experiments", "output", "jobs"))
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        parser.error(f"unknown experiment {unknown[0]!r}: choose from {', '.join(EXPERIMENTS)}")
    start = time.perf_counter()
    try:
        options["device"] = str(resolve_device(options["device"]))
        options |= {key: sorted(set(options[key])) for key in ("sets", "shares")}
        settings = Settings(**options)
        about = {"settings": asdict(settings), "environment": environment()}
        runner = Runner(output / "checkpoints", jobs)
        output.mkdir(parents=True, exist_ok=True)
        for name in dict.fromkeys(names or EXPERIMENTS):
            report = EXPERIMENTS[name](settings, runner)
            report.write(output, name, about)
            print(report.markdown(), flush=True)
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    minutes = (time.perf_counter() - start) / 60
    print(f"Finished in {minutes:.1f} minutes. The tables and plots are in {output}.")
    return 0


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:<14}{run.__doc__}" for name, run in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.paper",
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("experiments", nargs="*", metavar="experiment", help="default: all of them")
    add("--repeats", type=_whole(2), help="of cross-validation or of a split (%(default)s)")
    add("--large-repeats", type=_whole(2), help="instead, on a table of over 1,000 rows")
    add(
        "--baseline-repeats",
        type=_whole(1),
        help="for the conventional classifiers (5, or 1 on a table of over 1,000 rows)",
    )
    add("--episodes", type=_whole(2), help="for each few-shot row (%(default)s)")
    add("--sets", nargs="+", choices=published.SETS, metavar="SET", help="any of: %(choices)s")
    add(
        "--shares",
        nargs="+",
        type=_whole(10, 90),
        metavar="PERCENT",
        help="of the rows to train on (40 to 90 in steps of 2)",
    )
    add("--seed", type=_whole(0, 2**32 - 1), help="(%(default)s)")
    add("--device", help="cpu, cuda, cuda:N or auto (%(default)s)")
    add("--jobs", type=_whole(1), help="processes (one for each core, up to 4)")
    add("--output", type=Path, help="the folder to write to (%(default)s)")
    parser.set_defaults(
        **asdict(Settings()), jobs=min(os.cpu_count() or 1, 4), output=Path("results/paper")
    )
    return parser


def _whole(least: int, most: int = sys.maxsize) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            bound = f"of at least {least}" if most == sys.maxsize else f"from {least} to {most}"
            raise argparse.ArgumentTypeError(f"needs a whole number {bound}, not {text!r}")
        return int(text)

    return parse


if __name__ == "__main__":
    sys.exit(main())
