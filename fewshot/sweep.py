"""The runs of a sweep side by side: a row for each head, and a column for each setting."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fewshot import record
from fewshot.record import Run
from fewshot.results import Result, Results, with_interval
from fewshot.tables import TextTable

# The values of the swept keys in one column.
Column = tuple[Any, ...]

_LEGEND = (
    "Accuracy in percent, with its 95% interval. Marked: the best of each {group}, and the "
    "heads that a paired t-test on the same episodes cannot tell from it (p ≥ 0.05)."
)
_LEVEL = 0.05


class Sweep:
    """The results of all the runs in a folder.

    Attributes:
        files: The records that were read.
        keys: The settings that differ between the runs. The choice of heads is not among them.
        columns: For each combination of their values, the result of each head by name.
        heads: A result of each head, inductive ones first, in the order of the table's rows.
    """

    def __init__(self, folder: Path) -> None:
        found = dict(_records(folder))
        if not found:
            raise ValueError(
                f"{folder} holds no results of fewshot.eval. Give the folder of a sweep, such as "
                "multirun/DATE/TIME."
            )
        self.files = list(found)
        settings = [_settings(run) for run, _ in found.values()]
        self.keys = _swept(settings)
        results = [each for _, each in found.values()]
        columns = _columns(self.keys, settings, results)
        if columns is None:
            # Runs with equal settings disagree, perhaps from other data or code. Show them all.
            self.keys.append("run")
            for each, path in zip(settings, found, strict=True):
                each["run"] = os.path.relpath(path, folder)
            columns = _columns(self.keys, settings, results)
        self.columns = dict(sorted((columns or {}).items(), key=lambda item: _order(item[0])))
        heads = {name: result for each in results for name, result in each.items()}
        self.heads = sorted(heads.values(), key=lambda result: result.transductive)
        notes = (note for each in found.values() for note in record.notes(*each))
        self._notes = (_shared(settings, self.keys), *dict.fromkeys(notes))

    def table(self) -> TextTable:
        """The accuracies, with the best on each task marked."""
        kinds = self.heads[-1].transductive
        titles = [label(self.keys, column) or "accuracy, %" for column in self.columns]
        rows, marked = [["head", *["kind"] * kinds, *titles]], set()
        for head in self.heads:
            row = [head.head, *[head.kind] * kinds]
            for column, results in self.columns.items():
                result = results.get(head.head)
                if result and _among_the_best(result, self._rivals(column)):
                    marked.add((len(rows), len(row)))
                row.append(with_interval(result.accuracy, result.ci95) if result else "")
            rows.append(row)
        options = " or ".join(filter(_is_option, self.keys))
        group = f"set of columns that differ only in {options}" if options else "column"
        legend = _LEGEND.format(group="kind in each " * kinds + group)
        return TextTable(rows, 1 + kinds, frozenset(marked), (legend, *self._notes))

    def records(self) -> list[dict[str, Any]]:
        """A dictionary for each cell of the table, for a CSV file or a DataFrame."""
        return [
            {
                "head": row["head"],
                **dict(zip(self.keys, column, strict=True)),
                **{k: row[k] for k in ("accuracy", "ci95", "ece", "auroc") if k in row},
                "transductive": row["transductive"],
                "best": _among_the_best(results[row["head"]], self._rivals(column)),
            }
            for column, results in self.columns.items()
            for row in Results(list(results.values())).records()
        ]

    def _rivals(self, column: Column) -> list[Result]:
        """The results of this column, and of those that differ from it only in heads' options."""
        fixed = [i for i, key in enumerate(self.keys) if not _is_option(key)]
        alike = (other for other in self.columns if all(other[i] == column[i] for i in fixed))
        return [result for other in alike for result in self.columns[other].values()]


def _is_option(key: str) -> bool:
    return key.partition(".")[0] in ("head", "transform")


def label(keys: list[str], values: Column) -> str:
    """`way=5 shot=1`."""
    pairs = zip(keys, values, strict=True)
    return " ".join(f"{key}={'null' if value is None else value}" for key, value in pairs)


def _records(folder: Path) -> Iterator[tuple[Path, tuple[Run, Results]]]:
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder. Give the folder of a sweep.")
    # Shorter paths first, so that job 10 comes after job 9.
    for path in sorted(folder.rglob("*.json"), key=lambda path: (len(str(path)), path)):
        try:
            yield path, record.read(path)
        except ValueError as error:
            warnings.warn(f"{error} It is left out.", stacklevel=1)
    for job in sorted(folder.glob("*/.hydra")):
        if not any(job.parent.glob("*.json")):
            warnings.warn(f"The job in {job.parent} has left no results there.", stacklevel=1)


def _settings(run: Run) -> dict[str, Any]:
    """The settings that can change a result, under their names on the command line."""
    defaults = {"unknown": 0, "label_noise": 0, "split": "novel"}
    given = {**defaults, **run["settings"], "dataset": run["dataset"]}
    for key in ("output", "device", "compile", "accept_imagenet_terms"):
        given.pop(key, None)
    if given.get("features") == "auto":
        given["features"] = run["features"]["name"]
    if isinstance(transform := given.get("transform"), dict):
        given["transform"] = {**transform, "": _class_name(transform)}
        given["transform"].pop("steps", None)
    return dict(_flat(given))


def _class_name(node: dict[str, Any]) -> str:
    if "steps" in node:
        return "+".join(map(_class_name, node["steps"])) or "none"
    return str(node.get("_target_")).rpartition(".")[2]


def _flat(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif f"{prefix}{key}" not in ("head._target_", "head.name", "transform._target_"):
            yield f"{prefix}{key}".rstrip("."), str(value) if isinstance(value, list) else value


def _swept(settings: list[dict[str, Any]]) -> list[str]:
    """The keys with several values. An option counts only in the runs that have its owner."""
    keys = dict.fromkeys(key for each in settings for key in each)
    return [
        key
        for key in keys
        if len({each.get(key) for each in settings if key in each or "." not in key}) > 1
    ]


def _columns(
    keys: list[str], settings: list[dict[str, Any]], runs: list[Results]
) -> dict[Column, dict[str, Result]] | None:
    """The results by column and head, or None if two different ones fall in one cell."""
    columns: dict[Column, dict[str, Result]] = {}
    for each, results in zip(settings, runs, strict=True):
        cells = columns.setdefault(tuple(each.get(key) for key in keys), {})
        for name, result in results.items():
            if not cells.setdefault(name, result).per_episode.equal(result.per_episode):
                return None
    return columns


def _order(column: Column) -> list[tuple[int, Any]]:
    """A sort key that puts null first, then numbers by size, then text."""
    return [(2, v) if isinstance(v, str) else (v is not None, v or 0) for v in column]


def _shared(settings: list[dict[str, Any]], swept: list[str]) -> str:
    keys = [k for k, v in settings[0].items() if "." not in k and k not in swept and v]
    return f"All runs: {label(keys, tuple(settings[0][key] for key in keys))}"


def _among_the_best(result: Result, results: list[Result]) -> bool:
    """Whether no head of the same kind is more accurate, or the most accurate one not clearly."""
    from scipy.stats import ttest_rel

    rivals = (other for other in results if other.transductive == result.transductive)
    best = max(rivals, key=lambda other: other.accuracy)
    gaps = best.per_episode - result.per_episode
    if len(gaps) == 1 or gaps.std() < 1e-3:  # no spread to test against
        return bool(gaps.mean() < 1e-3)
    return bool(ttest_rel(best.per_episode.numpy(), result.per_episode.numpy()).pvalue >= _LEVEL)
