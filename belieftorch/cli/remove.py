"""``belieftorch remove``."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from belieftorch.cli.editing import edit, refitted
from belieftorch.cli.model import Model
from belieftorch.cli.terminal import say, working
from belieftorch.io.tables.records import count, quote, quote_some


def run(args: Namespace) -> None:
    if not (args.classes or args.examples):
        raise ValueError("say what to remove, with --class or --example.")
    edit(args, partial(_without, args))
    if not args.quiet:
        say(f"Saved {args.output}, without {count(args.removed, 'example')}.")


def _without(args: Namespace, model: Model) -> Model:
    old, known = model.examples(), {str(label): label for label in model.classes}
    if unknown := [name for name in args.classes if name not in known]:
        raise ValueError(f"there is no class {quote(unknown[0])}, but {quote_some([*known], 5)}.")
    if len(known.keys() - set(args.classes)) < 2:
        raise ValueError("that would leave fewer than two classes. Fit a new model instead.")
    rows = [row for name in args.examples for row in _rows_called(name, model)]
    keep = ~np.isin(old.labels.astype(str), args.classes)
    keep[rows] = False
    args.removed = int((~keep).sum())
    with working("Fitting", quiet=args.quiet):
        if model.is_few_shot:
            model.estimator.remove([known[name] for name in args.classes], rows=rows)
            return model
        origins: Any = model.recipe.origins or range(1, len(keep) + 1)
        groups = model.estimator.decider_.training_rows.recalled(old.support()).groups
        return refitted(
            model,
            old.features.numpy()[keep][:, model.columns.kept],
            old.labels[keep],
            [origins[row] for row in np.flatnonzero(keep)],
            None if groups is None else groups.numpy()[keep],
        )


def _rows_called(name: str, model: Model) -> list[int]:
    """The examples that ``explain`` shows by this sentence, file or number."""
    called = (model.example_name(row) for row in range(len(model.examples().codes)))
    if rows := [row for row, own in enumerate(called) if own in (name, f"training row {name}")]:
        return rows
    raise ValueError(f"no example is called {quote(name)}. Name it as explain does.")
