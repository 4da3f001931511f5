"""``belieftorch predict`` for a folder of tables."""

import json
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from belieftorch import __version__, runtime
from belieftorch.batch import Scorer
from belieftorch.cli.answers import answers
from belieftorch.cli.cluster import on_workers
from belieftorch.cli.parquet import schema_of
from belieftorch.cli.parts import Parts
from belieftorch.cli.queries import for_member
from belieftorch.cli.terminal import describe, inform, note, working
from belieftorch.io.tables.file import NO_ROWS
from belieftorch.io.tables.records import count, quote_some
from belieftorch.runtime.notices import warn, withheld

# Every other option may change the answers, so a folder of parts is held to it.
_FREE = {"command", "model", "data", "output", "workers", "cluster", "device", "compile", "quiet"}


@dataclass
class _Outcome:
    counts: Counter[str] = field(default_factory=Counter)
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def predict_folder(args: Namespace, scorer: Scorer, tables: list[str]) -> Counter[str]:
    """Write the parts that are missing, and return the counts of `answers` over them.

    ``scorer`` is on this process's device, and the workers move theirs to ``--device``.
    """
    parts = _parts(args, scorer, tables)
    with parts.locked():
        done = parts.finished()
        if done:
            inform(args, f"{len(done):,} of {count(len(tables), 'file')} are already scored.")
        todo = [name for name in tables if name not in done]
        schema = next(iter(done.values())) if done else _first_schema(args, scorer, parts, todo)
        task = partial(_score, args, scorer, parts, schema)
        if todo and (cluster := args.cluster or min(args.workers or 0, len(todo))):
            results = on_workers(task, todo, args.device, cluster)
        else:
            results = ((name, task(name, scorer.device)) for name in todo)
        outcomes = _reported(args, results, len(todo))
        done = parts.finished()
    written = {name: one.counts for name, one in outcomes.items() if one.counts and not one.error}
    if unseen := [name for name in written if name not in done]:
        raise OSError(
            f"the parts of {quote_some(unseen, 3)} are not in {args.output} on this machine. The "
            "workers must see the same files as the command, under the same paths."
        )
    if bad := sorted(name for name, one in outcomes.items() if one.error):
        raise ValueError(
            f"{len(bad):,} of {count(len(tables), 'file')} could not be scored: {quote_some(bad)}. "
            "Correct or remove them, and run the command again."
        )
    total = Counter[str]()
    for counts in written.values():
        total.update(counts)  # Unlike a sum, this keeps a count of 0.
    return total


def _parts(args: Namespace, scorer: Scorer, tables: list[str]) -> Parts:
    output = args.output or Path("-")
    is_file = output.is_file() or output.suffix.lower() in (".csv", ".parquet")
    if output == Path("-") or (is_file and not output.is_dir()):
        raise ValueError(
            f"{args.data} is a folder of tables, so give -o a folder, such as scored/. It gets a "
            "Parquet file for each table."
        )
    inputs, folder = args.data.resolve(), output.resolve()
    if folder.is_relative_to(inputs) or inputs.is_relative_to(folder):
        raise ValueError(f"{output} and {args.data} overlap. Give -o a folder outside the data.")
    options = {f"--{k.replace('_', '-')}": v for k, v in vars(args).items() if k not in _FREE}
    job = {"model": scorer.sha256, "release": __version__, **options}
    parts = Parts(inputs, folder, json.loads(json.dumps(job, default=str)))
    owners: dict[Path, str] = {}
    for name in tables:
        if (other := owners.setdefault(parts.path(name), name)) != name:
            raise ValueError(f"{other} and {name} would get the same part. Rename one.")
    return parts


def _first_schema(args: Namespace, scorer: Scorer, parts: Parts, tables: list[str]) -> Any:
    """The columns of every part: those of the first table that shows all of their types."""
    schema, errors = None, []
    for name in tables:
        frames = answers(for_member(args, parts.inputs, name), scorer, Counter(), size=100)
        try:
            with withheld():
                schema = schema_of(next(frames))
        except (ValueError, OSError) as error:
            errors.append(describe(error))
        if schema and "null" not in map(str, schema.types):
            break
    if schema is None:
        raise ValueError(f"no file of {args.data} can be scored. The first: {errors[0]}")
    return schema


def _score(
    args: Namespace, scorer: Scorer, parts: Parts, schema: Any, name: str, device: str
) -> _Outcome:
    """Write one part. A fault of the table is returned, and one of the model ends the job."""
    scorer, outcome = scorer.on(device), _Outcome()
    scorer.loaded()
    one = for_member(args, parts.inputs, name)
    frames = answers(one, scorer, outcome.counts, outcome.notes.append)
    try:
        with withheld() as held, runtime.compiled(args.compile):
            parts.write(name, frames, schema)
    except (ValueError, OSError, MemoryError) as error:
        message = describe(error).removeprefix(f"{parts.inputs / name}: ")
        # Spark and Dask leave tables without rows, which are no fault.
        outcome.error = None if message == NO_ROWS else message
    outcome.warnings = list(dict.fromkeys(map(str, held)))
    return outcome


def _reported(args: Namespace, results: Iterator[Any], total: int) -> dict[str, _Outcome]:
    """Each table's outcome, shown as it comes. A remark that repeats is not shown again."""
    outcomes: dict[str, _Outcome] = {}
    remarks: dict[str, list[str]] = {}
    with working("Predicting", unit="files", total=total, quiet=args.quiet) as bar:
        for number, (name, result) in enumerate(results, 1):
            one = outcomes[name] = result or _Outcome(error="each worker that took it died.")
            for text in one.notes + one.warnings:
                if text not in remarks:
                    (warn if text in one.warnings else partial(inform, args))(f"{name}: {text}")
                remarks.setdefault(text, []).extend([name] * (text in one.warnings))
            if one.error:
                note(f"[{number}/{total}] {name}: not scored: {one.error}")
            else:
                inform(args, f"[{number}/{total}] {name}: {count(one.counts['rows'], 'row')}.")
            bar.update()
    for text, names in remarks.items():
        if names[1:]:
            warn(f"Also {quote_some(names[1:], 3)}: {text}")
    return outcomes
