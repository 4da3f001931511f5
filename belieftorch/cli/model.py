"""A model as the command fits it and keeps it in a file."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from belieftorch import persistence
from belieftorch.batch import RECIPE_KEY, as_embedded, open_classifier
from belieftorch.estimators import BEKNNClassifier, EKNNClassifier, FusionClassifier
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Columns
from belieftorch.io.portable import located, portable
from belieftorch.io.tables import Schema

_VERSION = 1


@dataclass
class Recipe:
    """How the training data was read, which a saved model keeps so as to read more.

    Attributes:
        schema: The columns of a table of values or of sentences.
        missing: The marks of a missing value, if the user named them.
        backbone: What turned images into features.
        origins: The row number or file of each training sample, unless they are 1, 2, 3...
        calibrate: Whether a temperature is fitted. None if the file does not say.
        listing: The columns of inputs and of labels, if a table listed the images, or if the first
            table of sentences to name them was not the training table.
        pinned: That backbone's weight hash and settings, unless the estimator holds them itself.
            It is empty for a model of a feature file.
        precision: What that backbone runs in, unless ``--precision`` says otherwise.
        include_examples: Whether a neighbour model's file keeps the origins that are names.
        groups: The column of groups, which is looked for in later tables too.
    """

    schema: Schema | None = None
    missing: list[str] | None = None
    backbone: str | None = None
    origins: Sequence[int | str | None] | None = None
    calibrate: bool | None = None
    listing: Sequence[str] = ()
    pinned: list[dict[str, Any]] | None = None
    precision: str = "float32"
    include_examples: bool = True
    groups: str | None = None

    @property
    def names(self) -> Sequence[str]:
        """What the table called its columns of inputs, and last that of labels."""
        schema = self.schema
        return [*schema.attributes, schema.target] if schema and schema.named else self.listing

    def learn_names(self, inputs: str, labels: str = "label") -> None:
        """Hold later tables to these columns, unless some are known already."""
        if not self.names:
            self.listing = [inputs, labels]


@dataclass(frozen=True)
class Labelled:
    """Labelled samples.

    Attributes:
        features: A data frame or an array ``(n, D)``.
        labels: ``(n,)``.
        origins: Each sample's row number in its file, from 1, or its photo's path.
        names: Each photo's path, or each sentence.
        groups: ``(n,)``.
        schema: The columns, if a table was read.
    """

    features: Any
    labels: np.ndarray
    origins: Sequence[Any]
    names: list[str] | None = None
    groups: np.ndarray | None = None
    schema: Schema | None = None

    def take(self, rows: np.ndarray) -> "Labelled":
        """The samples at these positions."""
        return Labelled(
            getattr(self.features, "iloc", self.features)[rows],
            self.labels[rows],
            [self.origins[row] for row in rows],
            self.names and [self.names[row] for row in rows],
            None if self.groups is None else self.groups[rows],
        )


@dataclass
class Model:
    """A table estimator or a `FewShotClassifier`, and how its data was read.

    Attributes:
        embedder: The backbone of a table estimator that takes photos, once it is loaded.
    """

    estimator: Any
    recipe: Recipe
    embedder: Any = None

    @classmethod
    def load(cls, path: Path, device: str) -> Self:
        """Open a file that ``fit`` wrote, or any saved estimator."""
        return cls.of(path, *open_classifier(path, device))

    @classmethod
    def of(cls, path: Path, estimator: Any, metadata: dict[str, Any]) -> Self:
        """The same, for a file that is open already."""
        stored = dict(metadata.get(RECIPE_KEY, {"version": _VERSION}))
        later = ValueError(f"{path} was written by a later belieftorch. Upgrade to use it.")
        if stored.pop("version", None) != _VERSION:
            raise later
        try:
            schema = stored.pop("schema", None)
            recipe = Recipe(schema=schema and Schema(**schema), **stored)
        except TypeError:
            raise later from None
        return cls(estimator, _with_backbone(recipe, located, path))

    def save(
        self, path: Path, include_examples: bool | None, metadata: dict[str, Any] | None = None
    ) -> None:
        """Write the file. If ``include_examples`` is None, it discloses what it did before."""
        recipe = _with_backbone(self.recipe, portable, path)
        if include_examples is not None:
            recipe.include_examples = include_examples
            if self.is_few_shot:
                self.estimator.include_examples = include_examples
        if not self.uses_neighbors:
            recipe.origins = None
        elif recipe.origins and not recipe.include_examples:
            recipe.origins = [None if isinstance(one, str) else one for one in recipe.origins]
        if recipe.missing and not self.is_few_shot:
            # So that Python, given the same file by pandas, takes the same values as missing.
            state = self.estimator.fitted_state() | {"missing": tuple(recipe.missing)}
            self.estimator.restore(**state)
        metadata = {**(metadata or {}), RECIPE_KEY: {"version": _VERSION, **asdict(recipe)}}
        persistence.save(self.estimator, path, metadata=metadata)

    def fit(self, data: Labelled | None, **hints: Any) -> None:
        """Fit on all rows, and set the temperature and thresholds by cross-validation on them."""
        if data is None:
            self.estimator.fit(**hints)
        elif self.is_few_shot:
            inputs = self.inputs(data.features)
            self.estimator.fit(
                inputs, data.labels, groups=data.groups, examples=data.names, **hints
            )
        else:
            self.estimator.calibration = "auto" if self.recipe.calibrate else None
            self.estimator.fit(data.features, data.labels, groups=data.groups)
            if not self.recipe.calibrate and len(data.labels) > 1:
                self.estimator.conformalize(data.features, data.labels, cv=10)
            is_counted = list(data.origins) == list(range(1, len(data.labels) + 1))
            self.recipe.origins = None if is_counted else data.origins

    @property
    def is_few_shot(self) -> bool:
        return not isinstance(self.estimator, EvidentialClassifier)

    @property
    def uses_neighbors(self) -> bool:
        return isinstance(self.estimator, BEKNNClassifier | EKNNClassifier)

    @property
    def has_sources(self) -> bool:
        return isinstance(self.estimator, FusionClassifier)

    @property
    def classes(self) -> list[Any]:
        return self.estimator.classes_.tolist()

    @property
    def columns(self) -> Columns:
        """The columns as the estimator remembers them."""
        width = self.estimator.n_features_in_
        return self.estimator._columns or Columns("", width, None, {}, False)

    def schema(self) -> Schema:
        """The training table's columns, or those that the estimator remembers."""
        if self.recipe.schema and not self.is_few_shot:
            return self.recipe.schema
        columns = self.columns
        names = columns.names or [f"column_{j + 1}" for j in range(columns.width)]
        categories = {names[j]: [*map(str, values)] for j, values in columns.categories.items()}
        attributes = [names[j] for j in columns.kept]
        return Schema([*names, "(target)"], "(target)", attributes, categories, bool(columns.names))

    def inputs(self, features: Any) -> Any:
        """Features in the form that the estimator takes."""
        takes_them = not self.is_few_shot or self.estimator._columns
        return features if takes_them else as_embedded(features)

    def example_name(self, row: int) -> str:
        """What to call a training sample: its file, its sentence or its row."""
        origins = self.estimator.examples_ if self.is_few_shot else self.recipe.origins
        origin = (origins[row] if origins else None) or row + 1
        return origin if isinstance(origin, str) else f"training row {origin}"

    def examples(self) -> Any:
        """The training samples of a model that keeps them, as an `ExampleSet`."""
        from belieftorch.backbones.examples import ExampleSet

        if self.is_few_shot:
            return self.estimator._examples
        head = self.estimator.head_.head if self.estimator.tune else self.estimator.head_
        names: list[str | None] = [self.example_name(row) for row in range(len(head.labels))]
        return ExampleSet(head.support.cpu(), head.labels.cpu(), self.estimator.classes_, names)


def _with_backbone(recipe: Recipe, change: Callable[[str, Path], str], file: Path) -> Recipe:
    """A copy with the names of its backbones changed to or from their form in the file."""
    names = recipe.backbone and ",".join(change(n, file) for n in recipe.backbone.split(","))
    pinned = recipe.pinned and [one | {"name": change(one["name"], file)} for one in recipe.pinned]
    return replace(recipe, backbone=names, pinned=pinned)
