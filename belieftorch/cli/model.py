"""A model as the command fits it, asks it, and keeps it in a file."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from belieftorch import persistence
from belieftorch.batch import RECIPE_KEY, as_embedded, assessed, open_classifier
from belieftorch.cli.data import Recipe
from belieftorch.cli.embedding import BackboneInputs, saved_backbone
from belieftorch.cli.files import Kind, kind_of
from belieftorch.decision import Assessment
from belieftorch.estimators import BEKNNClassifier, EKNNClassifier, FusionClassifier
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Columns
from belieftorch.io.portable import located, portable
from belieftorch.io.tables import Schema
from belieftorch.io.tables.records import quote, quote_some

if TYPE_CHECKING:
    from belieftorch.backbones.examples import ExampleSet

_VERSION = 1


@dataclass(frozen=True)
class Model:
    """A table estimator or a `FewShotClassifier`, and how its data was read."""

    estimator: Any
    recipe: Recipe

    def fit(
        self,
        features: Any,
        labels: np.ndarray,
        names: list[str] | None = None,
        groups: Any = None,
        **hints: Any,
    ) -> None:
        """Fit on all rows, and set the temperature and thresholds by cross-validation on them."""
        if self.is_few_shot:
            labelled = () if features is None else (self.inputs(features), labels)
            self.estimator.fit(*labelled, groups=groups, examples=names, **hints)
            return
        self.estimator.calibration = "auto" if self.recipe.calibrate else None
        self.estimator.fit(features, labels, groups=groups)
        if not self.recipe.calibrate and len(labels) > 1:
            self.estimator.conformalize(features, labels, cv=10)

    def save(self, path: Path, metadata: dict[str, Any] | None = None) -> None:
        recipe = _with_backbone(self.recipe, portable, path)
        origins = recipe.origins if self.uses_neighbors else None
        if origins and not recipe.include_examples:
            origins = [None if isinstance(origin, str) else origin for origin in origins]
        recipe = replace(recipe, origins=origins)
        metadata = {**(metadata or {}), RECIPE_KEY: {"version": _VERSION, **asdict(recipe)}}
        if recipe.missing and not self.is_few_shot:
            # So that Python, given the same file by pandas, takes the same values as missing.
            state = self.estimator.fitted_state() | {"missing": tuple(recipe.missing)}
            self.estimator.restore(**state)
        persistence.save(self.estimator, path, metadata=metadata)

    @classmethod
    def load(cls, path: Path, device: str) -> Self:
        """Open a file that ``fit`` wrote, or any saved estimator."""
        return cls.of(path, *open_classifier(path, device))

    @classmethod
    def of(cls, path: Path, estimator: Any, metadata: dict[str, Any]) -> Self:
        """The same, for a file that is open already."""
        stored = dict(metadata.get(RECIPE_KEY, {"version": _VERSION}))
        if stored.pop("version", None) != _VERSION:
            raise ValueError(f"{path} was written by a later belieftorch. Upgrade to use it.")
        try:
            schema = stored.pop("schema", None)
            recipe = Recipe(schema=schema and Schema(**schema), **stored)
        except TypeError:
            raise ValueError(
                f"{path} describes its columns in a way that this release does not know. If a "
                "newer release saved it, upgrade belieftorch."
            ) from None
        return cls(estimator, _with_backbone(recipe, located, path))

    def disclosing(self, include_examples: bool) -> Self:
        """The model, to be saved with or without the sentences and file names of its examples."""
        if self.is_few_shot:
            self.estimator.include_examples = include_examples
        return replace(self, recipe=replace(self.recipe, include_examples=include_examples))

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
    def keeps_examples(self) -> bool:
        return self.is_few_shot or self.uses_neighbors

    @property
    def classes(self) -> list[Any]:
        return self.estimator.classes_.tolist()

    @property
    def columns(self) -> Columns:
        """The columns as the estimator remembers them."""
        return self.estimator._columns or Columns(
            "", self.estimator.n_features_in_, None, {}, False
        )

    def schema(self) -> Schema:
        """The training table's columns, or those that the estimator remembers."""
        if self.recipe.schema and not self.is_few_shot:
            return self.recipe.schema
        columns = self.columns
        names = columns.names or [f"column_{j + 1}" for j in range(columns.width)]
        categories = {names[j]: [*map(str, values)] for j, values in columns.categories.items()}
        attributes = [names[j] for j in columns.kept]
        return Schema([*names, "(target)"], "(target)", attributes, categories, bool(columns.names))

    def kind_of(self, args: Namespace) -> Kind:
        """The kind of DATA, if the fitted model can take it with these options."""
        kind = kind_of(args.data)
        if self.is_few_shot and self.estimator.takes_text:
            if kind == "images":
                raise ValueError(f"{args.data} is a folder or an image, but the model reads text.")
            return "text" if kind == "table" else kind
        if kind == "images" and self.recipe.schema:
            raise ValueError(f"{args.data} is a folder or an image, but the model is for tables.")
        if args.text or (args.backbone and kind == "table"):
            raise ValueError(
                "--text and --backbone do not apply: the model was not fitted on sentences. Leave "
                "them out."
            )
        return kind

    def embedding(self, args: Namespace) -> BackboneInputs:
        """The backbone that the fitted model's photos or sentences go through."""
        if self.is_few_shot:
            own = ",".join(backbone.name for backbone in self.estimator.backbones_)
            if not own:
                raise ValueError(
                    f"{args.data} holds images, but the model was fitted on features. Fit it with "
                    "the --backbone that made them."
                )
            if args.backbone not in (None, own, self.recipe.backbone):
                raise ValueError(f"the model has its own backbone, {own}. Leave --backbone out.")
            self.estimator.progress = not args.quiet
            return BackboneInputs(args, self.estimator, own)
        return saved_backbone(args, self.estimator, self.recipe)

    def example_name(self, row: int) -> str:
        """What to call a training sample: its file, its sentence or its row."""
        origins = self.estimator.examples_ if self.is_few_shot else self.recipe.origins
        origin = (origins[row] if origins else None) or row + 1
        return origin if isinstance(origin, str) else f"training row {origin}"

    def examples(self) -> "ExampleSet":
        """The training samples of a model that keeps them."""
        if self.is_few_shot:
            return self.estimator._examples
        from belieftorch.backbones.examples import ExampleSet

        head, classes = self.estimator.head_, self.estimator.classes_
        head = head.head if self.estimator.tune else head
        names: list[str | None] = [self.example_name(row) for row in range(len(head.labels))]
        return ExampleSet(head.support.cpu(), head.labels.cpu(), classes, names)

    def inputs(self, features: Any) -> Any:
        """Features in the form that the estimator takes."""
        if not self.is_few_shot:
            return features
        return features if getattr(self.estimator, "_columns", None) else as_embedded(features)

    def check_complete(self, args: Namespace, features: Any) -> None:
        """Refuse a table that has no distances between its rows, naming the cell in the file."""
        if isinstance(features, np.ndarray) or not self.keeps_examples:
            return
        if categories := list(features.select_dtypes("category")):
            raise ValueError(
                f"a neighbour model measures distances, but {quote_some(categories)} holds "
                "categories. Use --ignore or --model fusion."
            )
        rows, columns = features.isna().to_numpy().nonzero()
        if len(rows):
            raise ValueError(
                f"{args.data}: row {features.index[rows[0]]}, column "
                f"{quote(features.columns[columns[0]])} is missing, and a neighbour model needs "
                "every value. Fill it in, or fit --model fusion."
            )

    def assess(self, args: Namespace, features: Any) -> Assessment[np.ndarray]:
        """The answers at the rates that the options give. A set always holds the prediction."""
        self.check_complete(args, features)
        return assessed(
            self.estimator,
            self.inputs(features),
            coverage=args.coverage,
            false_rate=args.false_rate,
            per_class=args.per_class,
            max_error=args.max_error,
        )


def _with_backbone(recipe: Recipe, change: Callable[[str, Path], str], file: Path) -> Recipe:
    """The recipe with the names of its backbones changed to or from their form in the file."""
    names = recipe.backbone and ",".join(change(n, file) for n in recipe.backbone.split(","))
    pinned = recipe.pinned and [one | {"name": change(one["name"], file)} for one in recipe.pinned]
    return replace(recipe, backbone=names, pinned=pinned)
