"""``belieftorch drift``."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from belieftorch.cli.later import groups_column, read_groups
from belieftorch.cli.model import Model
from belieftorch.cli.queries import each_file, read_queries
from belieftorch.cli.terminal import say, say_json, tabulate, working
from belieftorch.decision import Drift

# The exit status. 1 is an error, and 2 a wrong option.
_DRIFTED = 3
_MOST_SHOWN = 20


def run(args: Namespace) -> int:
    model = Model.load(args.model, args.device)
    files = each_file(args, model)
    column = groups_column(files[0], model)
    groups: Any = [read_groups(one, model, column) for one in files]
    options = {"false_rate": args.false_rate, "groups": np.concatenate(groups) if column else None}
    with working("Reading", unit="rows", quiet=args.quiet) as bar:

        def chunks() -> Iterator[Any]:
            for chunk in (chunk for one in files for chunk in read_queries(one, model)):
                if chunk.readable:
                    yield model.inputs(chunk.features)
                bar.update(chunk.size)

        found = model.estimator.drift(chunks(), chunked=True, **options)
    if args.json:
        say_json({"data": str(args.data), "false_rate": args.false_rate, **asdict(found)})
    else:
        say(*_summary(found))
    return _DRIFTED if found.drifted else 0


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
