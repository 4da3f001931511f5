"""``belieftorch drift``."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from belieftorch.cli.data import groups_column, opened_for_groups
from belieftorch.cli.model import Model
from belieftorch.cli.queries import read_queries
from belieftorch.cli.terminal import say, say_json, tabulate, working
from belieftorch.decision import Drift
from belieftorch.estimators.rows import group_codes
from belieftorch.io.tables.table import group_names

# The exit status. 1 is an error, and 2 a wrong option.
_DRIFTED = 3
_MOST_SHOWN = 20


def run(args: Namespace) -> int:
    model = Model.load(args.model, args.device)
    groups = _groups(args, model)
    with working("Reading", unit="rows", quiet=args.quiet) as bar:

        def chunks() -> Iterator[Any]:
            for chunk in read_queries(args, model):
                if chunk.features is not None:
                    model.check_complete(args, chunk.features)
                    yield model.inputs(chunk.features)
                bar.update(len(chunk))

        found = model.estimator.drift(
            chunks(), false_rate=args.false_rate, groups=groups, chunked=True
        )
    if args.json:
        say_json({"data": str(args.data), "false_rate": args.false_rate, **asdict(found)})
    else:
        say(*_summary(found))
    return _DRIFTED if found.drifted else 0


def _groups(args: Namespace, model: Model) -> np.ndarray | None:
    """A number for each row's group, from a pass of its own over DATA."""
    if (column := groups_column(args, model.recipe)) is None:
        return None
    with opened_for_groups(args, column, model.recipe) as file:
        names: Any = (group_names(file, block, column) for block in file.blocks())
        return np.concatenate([group_codes(part, len(part)) for part in names])


def _summary(found: Drift) -> list[str]:
    chance = f"p = {found.p_value:.2g}" if found.p_value > 1e-9 else "p < 1e-09"
    if not found.drifted:
        return [f"No drift found in {found.rows:,} rows ({chance})."]
    lines = [f"Drift in {found.rows:,} rows ({chance})."]
    if found.more_novel:
        lines += [f"The rows are more novel than in training: a change of {found.novelty:.0%}."]
    if found.sources:
        rows = [(name, f"{found.changes[name]:.0%}") for name in found.sources[:_MOST_SHOWN]]
        title = f"changed ({len(found.sources):,} of {len(found.changes):,})"
        lines += ["", *tabulate([(title, "rows that moved"), *rows], "<>")]
    return lines
