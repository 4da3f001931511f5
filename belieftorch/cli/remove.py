"""``belieftorch remove``."""

from argparse import Namespace

import numpy as np

from belieftorch.cli.editing import edited, refit, training_rows
from belieftorch.cli.model import Model
from belieftorch.cli.terminal import say, working
from belieftorch.io.tables.records import count, quote, quote_some


def run(args: Namespace) -> None:
    if not (args.classes or args.examples):
        raise ValueError("say what to remove, with --class or --example.")
    with edited(args) as model, working("Fitting", quiet=args.quiet):
        known = {str(label): label for label in model.classes}
        if absent := [name for name in args.classes if name not in known]:
            raise ValueError(f"there is no class {quote(absent[0])}, but {quote_some([*known])}.")
        if len(known.keys() - set(args.classes)) < 2:
            raise ValueError("that would leave fewer than two classes. Fit a new model instead.")
        rows = [row for name in args.examples for row in _rows_called(name, model)]
        keep = ~np.isin(model.examples().labels.astype(str), args.classes)
        keep[rows] = False
        if model.is_few_shot:
            model.estimator.remove([known[name] for name in args.classes], rows=rows)
        else:
            refit(model, training_rows(model).take(np.flatnonzero(keep)))
    if not args.quiet:
        say(f"Saved {args.output}, without {count(int((~keep).sum()), 'example')}.")


def _rows_called(name: str, model: Model) -> list[int]:
    """The examples that ``explain`` shows by this sentence, file or number."""
    called = (model.example_name(row) for row in range(len(model.examples().codes)))
    if rows := [row for row, own in enumerate(called) if own in (name, f"training row {name}")]:
        return rows
    raise ValueError(f"no example is called {quote(name)}. Name it as explain does.")
