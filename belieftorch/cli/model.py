"""Fitting an estimator as the command does, and keeping it in a file."""

import re
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from belieftorch import persistence
from belieftorch.cli.data import Labelled, Recipe
from belieftorch.decision import Assessment
from belieftorch.estimators import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.io.tables import Schema
from belieftorch.io.tables.records import quote, quote_some
from belieftorch.runtime.devices import resolve_device

_KEY, _VERSION = "belieftorch.cli", 1
_FOLDS = 10
#: With fewer rows than this, a fitted temperature is noise.
LEAST_TO_CALIBRATE = 20


def choose(args: Namespace, data: Labelled) -> tuple[str, EvidentialClassifier]:
    """The name of the model that the options ask for, and its unfitted estimator."""
    schema = data.recipe.schema
    name = args.method or ("fusion" if schema else "beknn")
    options = {"tune": args.tune, "random_state": args.seed, "device": args.device}
    if name == "fusion":
        return name, AttributeFusionClassifier(**options)
    if schema:
        if schema.categories:
            raise ValueError(
                f"{name} measures distances, but {quote_some([*schema.categories])} holds "
                "categories. Use --ignore or --model fusion."
            )
        check_complete(args.data, data.features)
    neighbors = BEKNNClassifier if name == "beknn" else EKNNClassifier
    return name, neighbors(standardize=schema is not None and not args.tune, **options)


def check_complete(path: Path, frame: Any) -> None:
    """Refuse a table's missing value on a neighbour model's behalf, with its row in the file."""
    rows, columns = frame.isna().to_numpy().nonzero()
    if len(rows):
        raise ValueError(
            f"{path}: row {frame.index[rows[0]]}, column {quote(frame.columns[columns[0]])} is "
            "missing, and a neighbour model needs every value. Fill it in, or fit --model fusion."
        )


def train(estimator: Any, features: Any, labels: np.ndarray, *, calibrate: bool) -> Any:
    """Fit on all rows, and set the temperature and thresholds by cross-validation on them."""
    estimator.fit(features, labels)
    if len(labels) > 1:
        if calibrate and len(labels) >= LEAST_TO_CALIBRATE:
            estimator.calibrate(features, labels, cv=_FOLDS)
        estimator.conformalize(features, labels, cv=_FOLDS)
    return estimator


def natural_order(labels: list[Any]) -> list[int]:
    """Positions that put the labels as a reader expects them: 2 before 10."""

    def key(position: int) -> list[Any]:
        parts = re.split(r"(^-?[0-9]{1,18}|[0-9]{1,18})", str(labels[position]))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted(range(len(labels)), key=key)


@dataclass(frozen=True)
class Model:
    """A fitted estimator, and how its data was read."""

    estimator: Any
    recipe: Recipe

    def save(self, path: Path) -> None:
        recipe = replace(self.recipe, origins=None) if self.fuses_attributes else self.recipe
        metadata = {_KEY: {"version": _VERSION, **asdict(recipe)}}
        persistence.save(self.estimator, path, metadata=metadata)

    @classmethod
    def load(cls, path: Path, device: str) -> Self:
        """Open a file that ``fit`` wrote, or any saved estimator."""
        estimator = persistence.load(path, device=resolve_device(device))
        if not isinstance(estimator, EvidentialClassifier):
            raise ValueError(
                f"{path} holds a {type(estimator).__name__}. The command takes a model from "
                "`belieftorch fit`, or a saved estimator such as BEKNNClassifier."
            )
        if not hasattr(estimator, "decider_"):
            raise ValueError(
                f"{path} holds a {type(estimator).__name__} that is not fitted. Call fit(X, y) and "
                "conformalize(X, y, cv=10) before saving it."
            )
        if not len(estimator.decider_.set_scores):
            raise ValueError(
                f"{path} has no thresholds for its sets of classes. Call conformalize(X, y, cv=10) "
                "on the training data before saving it."
            )
        stored = dict(persistence.read_metadata(path).get(_KEY, {"version": _VERSION}))
        if stored.pop("version", None) != _VERSION:
            raise ValueError(f"{path} was written by a later belieftorch. Upgrade to use it.")
        try:
            schema = stored.pop("schema", None)
            return cls(estimator, Recipe(schema=schema and Schema(**schema), **stored))
        except TypeError:
            raise ValueError(
                f"{path} describes its columns in a way that this release does not know. If a "
                "newer release saved it, upgrade belieftorch."
            ) from None

    @property
    def fuses_attributes(self) -> bool:
        return isinstance(self.estimator, AttributeFusionClassifier)

    @property
    def classes(self) -> list[Any]:
        return self.estimator.classes_.tolist()

    def schema(self) -> Schema:
        """The training table's columns, or those that the estimator remembers."""
        if self.recipe.schema:
            return self.recipe.schema
        known = getattr(self.estimator, "feature_names_in_", None)
        width = self.estimator.n_features_in_
        names = [f"column_{i + 1}" for i in range(width)] if known is None else known.tolist()
        categories = {
            names[position]: [str(value) for value in values]
            for position, values in getattr(self.estimator, "categories_", {}).items()
        }
        return Schema([*names, "(target)"], "(target)", names, categories, known is not None)

    def assess(self, args: Namespace, features: Any) -> Assessment[np.ndarray]:
        """The answers at the rates that the options give. A set always holds the prediction."""
        if not self.fuses_attributes and not isinstance(features, np.ndarray):
            check_complete(args.data, features)
        return self.estimator.assess(
            features, coverage=args.coverage, false_rate=args.false_rate, allow_empty=False
        )
