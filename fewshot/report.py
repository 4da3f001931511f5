"""`python -m fewshot.report multirun/DATE/TIME`: one table and one plot from a sweep."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from belieftorch.io import atomic_path, check_output
from fewshot import launch, tables
from fewshot.record import write_text
from fewshot.sweep import Column, Sweep, label

_TABLES = (".md", ".tex", ".csv")
_PICTURES = (".png", ".pdf", ".svg")
_PANELS_IN_A_ROW = 3


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the table of a sweep, and write it and its plot."""
    parser = argparse.ArgumentParser(
        prog="python -m fewshot.report",
        description="One table and one plot from the runs of `python -m fewshot.eval -m ...`.",
    )
    parser.add_argument("folder", type=Path, help="the sweep's folder, such as multirun/DATE/TIME")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        help=f"a file to write, ending in one of {', '.join(_TABLES + _PICTURES)}; may be repeated "
        "(default: report.md, report.tex, report.csv and report.png in the folder)",
    )
    parser.add_argument("--x", metavar="KEY", help="the swept key to plot against")
    given = sys.argv[1:] if arguments is None else arguments
    # The other commands take output=..., so this one does too.
    options = parser.parse_args([f"--{a}" if a.startswith("output=") else a for a in given])
    with launch.short_messages():
        _report(options.folder.expanduser(), options.output, options.x)


def _report(folder: Path, paths: list[Path] | None, key: str | None) -> None:
    sweep = Sweep(folder)
    if paths is None:
        paths = [folder / f"report{suffix}" for suffix in (*_TABLES, *[".png"] * bool(sweep.keys))]
    for path in paths:
        if path.suffix.lower() not in _TABLES + _PICTURES:
            raise ValueError(f"{path} must end in one of {', '.join(_TABLES + _PICTURES)}.")
        check_output(path, *sweep.files, option="--output")
    table = sweep.table()
    launch.say(tables.as_text(table))
    for path in paths:
        match path.suffix.lower():
            case ".md":
                write_text(path, tables.as_markdown(table))
            case ".tex":
                write_text(path, tables.as_latex(table))
            case ".csv":
                write_text(path, tables.as_csv(sweep.records()))
            case _:
                figure = plot(sweep, key)
                with atomic_path(path) as temporary:
                    figure.savefig(temporary, dpi=150)
    launch.say(f"\nWrote {', '.join(map(str, paths))}")


def plot(sweep: Sweep, key: str | None = None) -> Figure:
    """Accuracy against a swept key, with a panel for each combination of the other swept keys.

    By default the key is the one with the most values, and a numeric one if there is any.
    """
    values = {
        name: list(dict.fromkeys(column[i] for column in sweep.columns))
        for i, name in enumerate(sweep.keys)
    }
    if key is None and values:
        key = max(values, key=lambda name: (_are_numbers(values[name]), len(values[name])))
    if key is None or key not in values:
        raise ValueError(f"A plot needs a key that was swept: {', '.join(values) or 'none was'}.")
    ticks, place = values[key], sweep.keys.index(key)
    x = {tick: tick if _are_numbers(ticks) else i for i, tick in enumerate(ticks)}
    panels: dict[Column, dict[Any, Any]] = {}
    for column, results in sweep.columns.items():
        panels.setdefault(column[:place] + column[place + 1 :], {})[x[column[place]]] = results

    across = min(len(panels), _PANELS_IN_A_ROW)
    down = math.ceil(len(panels) / across)
    figure = Figure((2.5 + 4 * across, 3.6 * down), layout="constrained")
    lines: dict[str, Any] = {}
    palette = colormaps["tab10" if len(sweep.heads) <= 10 else "tab20"]
    for number, (others, points) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(down, across, number)
        for row, head in enumerate(sweep.heads):
            found = {
                at: each[head.head] for at, each in sorted(points.items()) if head.head in each
            }
            if found:
                name = head.head + " (transductive)" * head.transductive
                lines[name] = ax.errorbar(
                    list(found),
                    [result.accuracy for result in found.values()],
                    [result.ci95 for result in found.values()],
                    fmt="s--" if head.transductive else "o-",
                    color=palette(row % palette.N),
                    markersize=4,
                    capsize=2,
                )
        # With parse_math off, a name that holds dollar signs stays text.
        names = ["null" if tick is None else str(tick) for tick in ticks]
        ax.set_xticks(list(x.values()), names, parse_math=False)
        ax.set_xlabel(key, parse_math=False)
        ax.set_ylabel("accuracy, %")
        ax.set_title(label([k for k in sweep.keys if k != key], others), parse_math=False)
        ax.spines[["top", "right"]].set_visible(False)
    # The names are set afterwards, since a legend drops those that start with an underscore.
    blank = [""] * len(lines)
    legend = figure.legend(list(lines.values()), blank, loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set(text=name, parse_math=False)
    return figure


def _are_numbers(values: list[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


if __name__ == "__main__":
    main()
