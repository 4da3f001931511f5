"""Changing the examples of a saved model, for ``add`` and ``remove``."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from belieftorch import persistence
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Model
from belieftorch.io.atomic import atomic_path
from belieftorch.migrations.shell import asked_for_calibration


def edit(args: Namespace, change: Callable[[Model], Model]) -> None:
    """Save MODEL as `change` returns it, in its place unless there is ``-o``."""
    args.output = args.output or args.model
    before = _stamp(args)
    model = Model.load(args.model, args.device)
    if not model.keeps_examples:
        raise ValueError(
            f"{args.model} keeps statistics of its rows and not the rows themselves, so it cannot "
            "take more or forget any. Change the training table, and fit again."
        )
    check_not_read(args, model.recipe.backbone)
    metadata = persistence.read_metadata(args.model)
    with atomic_path(args.output) as temporary:
        change(model).save(temporary, metadata)
        if _stamp(args) != before:
            raise ValueError(f"{args.model} was changed by another program. Run the command again.")


def refitted(model: Model, features: Any, labels: np.ndarray, origins: Any, groups: Any) -> Model:
    """A neighbour model fitted as before, on other rows of the columns that it reads."""
    estimator, columns = model.estimator, model.columns
    if columns.names:
        features = pd.DataFrame(features, columns=[columns.names[j] for j in columns.kept])
        features.attrs["keep_columns"] = True
    if (calibrate := model.recipe.calibrate) is None:
        calibrate = asked_for_calibration(len(model.examples().codes), estimator.head_.temperature)
    model = Model(estimator, replace(model.recipe, origins=origins, calibrate=calibrate))
    model.fit(features, labels, groups=groups)
    return model


def _stamp(args: Namespace) -> tuple[int, int]:
    status = args.model.stat()
    return status.st_ino, status.st_mtime_ns
