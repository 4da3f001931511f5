"""What `fewshot.eval` prints and writes about one run, and reading that back."""

import json
import platform
from pathlib import Path
from typing import Any

import numpy as np
import torch

import belieftorch
from belieftorch.io import atomic_path
from fewshot import launch, tables
from fewshot.datasets import Splits
from fewshot.distributed import World
from fewshot.results import Result, Results, head_notes, results_table

# All that it takes to repeat a run, as `describe` gives it.
Run = dict[str, Any]

_PROTOCOL = ("way", "shot", "query", "unknown", "imbalance", "label_noise", "base", "episodes")


def describe(
    settings: dict[str, Any], data: Splits, other: Splits | None, world: World, seconds: float
) -> Run:
    """The record of a run on `data`, whose heads learned from `other` if that is given."""
    rows, width = data.novel.features.shape
    cuda = world.device.type == "cuda"
    base = other and {"dataset": other.dataset, "source": str(other.source.parent)}
    return {
        "dataset": data.dataset,
        "features": {
            "name": data.name,
            "source": str(data.source),
            "origin": data.origin,
            "failures": list(data.failures),
            "samples": rows,
            "width": width,
            "classes": len(data.novel.classes),
            "note": data.note,
        },
        **({"base": base} if base else {}),
        "settings": settings,
        "device": str(world.device),
        "hardware": torch.cuda.get_device_name(world.device) if cuda else platform.machine(),
        "processes": world.size,
        "seconds": seconds,
        "versions": {
            "belieftorch": belieftorch.__version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        },
    }


def show(run: Run, results: Results) -> None:
    """Print what was run, and the table."""
    features, versions = run["features"], run["versions"]
    processes = f" × {run['processes']}" if run["processes"] > 1 else ""
    lines = [
        f"{run['dataset']}, {features['name']} features: {features['samples']:,} × "
        f"{features['width']} in {features['classes']} classes, {features['origin']}",
        f"read from {features['source']}",
        _protocol(run),
        f"belieftorch {versions['belieftorch']}, torch {versions['torch']}, "
        f"{run['device']}{processes}, {run['seconds']:.2f} s",
        "",
        tables.as_text(results_table(results)._replace(notes=())),
        "",
        *notes(run, results),
    ]
    launch.say("\n".join(lines))


def write(path: Path, run: Run, results: Results) -> None:
    """Write a table if the path ends in `.csv`, `.md` or `.tex`, and else the record as JSON."""
    about = f"{run['dataset']}, {run['features']['name']} features, {_protocol(run)}."
    table = results_table(results)._replace(notes=(about, *notes(run, results)))
    match path.suffix.lower():
        case ".csv":
            text = tables.as_csv(_rows(run, results))
        case ".md":
            text = tables.as_markdown(table)
        case ".tex":
            text = tables.as_latex(table)
        case _:
            text = _as_json(run, results)
    write_text(path, text)


def write_text(path: Path, text: str) -> None:
    """Write a file in UTF-8, completely or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def read(path: Path) -> tuple[Run, Results]:
    """The run and the results in a JSON file that `write` made."""
    try:
        run = json.loads(path.read_text(encoding="utf-8-sig"))
        episodes = run.pop("per_episode")
        results = [
            Result(
                row["head"],
                torch.tensor(episodes[row["head"]], dtype=torch.float64),
                row["ece"],
                row.get("auroc"),
                row["resolved"],
                row.get("transductive", False),
            )
            for row in run.pop("results")
        ]
        if not results or not {"dataset", "features", "settings"} <= run.keys():
            raise KeyError
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{path} is not a record that fewshot.eval wrote.") from None
    return run, Results(results)


def _as_json(run: Run, results: Results) -> str:
    text = json.dumps({"results": results.records(), **run}, indent=2, default=str)
    episodes = {
        name: result.per_episode.round(decimals=4).tolist() for name, result in results.items()
    }
    # Each episode's accuracy goes last and on one line, so that the file stays readable.
    return f'{text.removesuffix("}").rstrip()},\n  "per_episode": {json.dumps(episodes)}\n}}\n'


def _rows(run: Run, results: Results) -> list[dict[str, Any]]:
    """Each head's figures with the settings beside them, so that files can be concatenated."""
    settings = {key: run["settings"].get(key) for key in (*_PROTOCOL, "seed", "split")}
    about = {"dataset": run["dataset"], "features": run["features"]["name"], **settings}
    figures = ({k: v for k, v in row.items() if k != "resolved"} for row in results.records())
    return [{**row, **about} for row in figures]


def _protocol(run: Run) -> str:
    way, shot, query, unknown, imbalance, noise, base, episodes = map(
        run["settings"].get, _PROTOCOL
    )
    parts = [
        run["settings"].get("split") == "val" and "val classes",
        f"{way}-way {shot}-shot",
        f"{way * query} queries in Dirichlet({imbalance}) shares"
        if imbalance
        else f"{query} queries a class",
        unknown and f"{unknown} unknown classes",
        noise and f"{100 * noise:g}% wrong support labels",
        base and f"base classes from {base}",
        f"{episodes:,} episodes",
        f"seed {run['settings']['seed']}",
    ]
    return ", ".join(filter(None, parts))


def notes(run: Run, results: Results) -> list[str]:
    """The notes on the heads, and then the caveat on the features."""
    return [*head_notes(results), *filter(None, [run["features"].get("note")])]
