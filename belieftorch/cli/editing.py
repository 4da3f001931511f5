"""Changing the examples of a saved model, for ``add`` and ``remove``."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from belieftorch import persistence
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Labelled, Model
from belieftorch.io.atomic import atomic_path
from belieftorch.migrations.shell import asked_for_calibration


@contextmanager
def edited(args: Namespace, include_examples: bool | None = None) -> Iterator[Model]:
    """Yield MODEL to be changed, and then save it, in its place unless there is ``-o``."""
    args.output, before = args.output or args.model, args.model.stat()
    model = Model.load(args.model, args.device)
    if not (model.is_few_shot or model.uses_neighbors):
        raise ValueError(
            f"{args.model} keeps statistics of its rows and not the rows themselves, so it cannot "
            "take more or forget any. Change the training table, and fit again."
        )
    if len(model.estimator.decider_.set_aside):
        raise ValueError(
            f"{args.model} was conformalized on held-out rows, and any change would discard those "
            "thresholds. Change it in Python, and call conformalize again."
        )
    check_not_read(args, model.recipe.backbone)
    metadata = persistence.read_metadata(args.model)
    with atomic_path(args.output) as temporary:
        yield model
        model.save(temporary, include_examples, metadata)
        now = args.model.stat()
        if (now.st_ino, now.st_mtime_ns) != (before.st_ino, before.st_mtime_ns):
            raise ValueError(f"{args.model} was changed by another program. Run the command again.")


def training_rows(model: Model) -> Labelled:
    """What a neighbour model was fitted on, in the columns that it reads."""
    old = model.examples()
    groups = model.estimator.decider_.training_rows.recalled(old.support()).groups
    origins = model.recipe.origins or range(1, len(old.labels) + 1)
    features = old.features.numpy()[:, model.columns.kept]
    return Labelled(features, old.labels, origins, None, None if groups is None else groups.numpy())


def refit(model: Model, rows: Labelled) -> None:
    """Fit a neighbour model as before, on other rows of the form that `training_rows` gives."""
    if names := model.columns.names:
        frame = pd.DataFrame(rows.features, columns=[names[j] for j in model.columns.kept])
        frame.attrs["keep_columns"] = True
        rows = replace(rows, features=frame)
    if model.recipe.calibrate is None:
        temperature = model.estimator.head_.temperature
        model.recipe.calibrate = asked_for_calibration(len(model.examples().labels), temperature)
    model.fit(rows)
