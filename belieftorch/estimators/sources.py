"""The classifier for tables whose columns come from several sources."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, clone
from torch import Tensor, nn

from belieftorch.decision import Decider
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Columns
from belieftorch.heads.base import Head
from belieftorch.heads.fusion import Fusion
from belieftorch.heads.report import SourceReport
from belieftorch.sources import DiscriminantSource, EstimatorSource, Source
from belieftorch.sources.adapters import as_source


class FusionClassifier(EvidentialClassifier):
    """Each group of columns is a source of evidence, trusted as far as it proves reliable.

    A source that is missing in a row, or looks unlike its training rows, says little or nothing
    about that row, and one that the others contradict is outvoted. `report` shows this for each
    row. A source is missing where all its columns are NaN.

    Args:
        sources: For each source's name, its columns: names, positions, a slice or a mask. Such a
            source is a `DiscriminantSource`. To choose the model, give `(model, columns)` with any
            scikit-learn classifier, `Source` or PyTorch module. None is one source of all columns.
        rule: Any rule of `combine`.
        reliability: `"auto"` learns it on held-out folds. Otherwise a number from 0 to 1, or one
            for each source, in order or by name.
        joint: Add the source `"joint"`, which sees the columns of all the others and counts on the
            rows where they agree. This applies under `"auto"` and Dempster's rule, when there are
            several sources and none names its own model.
        categorical: Names, positions or a mask of further columns to take as categorical.
        random_state: Shuffles the folds, and seeds the scikit-learn sources that have no seed.
        calibration: See `EvidentialClassifier`, also for `class_weight`, `trust_labels` and
            `device`.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = FusionClassifier({"sepal": [0, 1], "petal": [2, 3]}).fit(X, y)
        >>> broken = [[50.0, 50.0, 1.4, 0.2]]
        >>> model.predict(broken), model.report(broken).reliability[0, :2].round().tolist()
        (array([0]), [0.0, 1.0])
    """

    _mixed = True

    def __init__(
        self,
        sources: Mapping[str, Any] | None = None,
        *,
        rule: str = "dempster",
        calibration: str | None = "auto",
        reliability: Any = "auto",
        joint: bool = True,
        categorical: Any = None,
        class_weight: Any = None,
        trust_labels: bool = True,
        random_state: Any = None,
        device: str | torch.device = "auto",
    ) -> None:
        self.sources = sources
        self.rule = rule
        self.calibration = calibration
        self.reliability = reliability
        self.joint = joint
        self.categorical = categorical
        self.class_weight = class_weight
        self.trust_labels = trust_labels
        self.random_state = random_state
        self.device = device

    def report(self, X: Any) -> SourceReport:
        """What each source said about each row, how far it was trusted, and which conflict.

        The report's tensors are on the model's device.
        """
        rows, fusion = self.encode(X), self.head_
        assert isinstance(fusion, Fusion)
        found = fusion.report(rows, classes=self.classes_.tolist())
        return found._replace(prediction=self.decider_.predict(rows))

    def fitted_state(self) -> dict[str, Any]:
        """As for any estimator. A source from another library is refused, by its name."""
        for name, (model, _) in self._specifications().items():
            if model is not None and not isinstance(model, Source | EvidentialClassifier):
                raise ValueError(
                    f"Cannot save the source {name!r}: a {type(model).__name__} can only be stored "
                    "by pickle, which belieftorch's files never use. Give that source as columns "
                    "alone, or pickle the whole classifier yourself."
                )
        return super().fitted_state()

    def _head(self, columns: Columns) -> Head:
        generator = self._generator()
        seed = None if generator is None else generator.initial_seed()
        given = self._specifications()
        chosen = {name: _positions(name, own, columns) for name, (_, own) in given.items()}
        sources = {
            name: _source(name, model, _subset(columns, chosen[name]), seed)
            for name, (model, _) in given.items()
        }
        auto = isinstance(self.reliability, str) and self.rule == "dempster"
        joint = self.joint and auto and all(model is None for model, _ in given.values())
        return Fusion(
            sources,
            rule=self.rule,
            reliability=self.reliability,
            columns=chosen,
            joint=joint and "joint" not in given,
            seed=seed or 0,
            trust_labels=self.trust_labels,
        )

    def _candidates(self, columns: Columns, classes: np.ndarray) -> list[Head]:
        """A source from scikit-learn gets the user's labels, if it takes their type."""
        head = self._head(columns)
        if pd.api.types.infer_dtype(classes) in ("string", "integer", "floating", "boolean"):
            for source in head.modules():
                if isinstance(source, EstimatorSource):
                    source.class_names = np.array(classes.tolist())
        return [head]

    def _specifications(self) -> dict[str, tuple[Any, Any]]:
        """Each source's model, or None, and its columns."""
        sources = {"all columns": slice(None)} if self.sources is None else self.sources
        if not isinstance(sources, Mapping) or not sources:
            raise ValueError(
                "sources must be a dict from names to columns, such as {'lab': ['glucose', "
                f"'insulin'], 'scan': slice(8, 72)}}, not {sources!r}."
            )

        def split(given: Any) -> tuple[Any, Any]:
            if isinstance(given, tuple | list) and len(given) == 2 and _is_model(given[0]):
                return given[0], given[1]
            return (given, slice(None)) if _is_model(given) else (None, given)

        return {name: split(given) for name, given in sources.items()}

    def _new_decider(self, head: Head, class_weight: list[float] | None) -> Decider:
        # The fusion has applied the reliability already.
        return Decider(head, class_weight=class_weight)


class _FrameSource(EstimatorSource):
    """Gives a classifier its columns as the user had them, with their names and categories."""

    def __init__(self, estimator: Any, columns: Columns) -> None:
        super().__init__(estimator)
        self.columns = columns

    def table(self, features: Tensor) -> Any:
        if self.columns.names is None and not self.columns.categories:
            return super().table(features)
        frame = pd.DataFrame(super().table(features))
        for column, values in self.columns.categories.items():
            codes = frame[column].fillna(-1).to_numpy(np.int64)
            frame[column] = pd.Categorical.from_codes(codes, pd.Index(values))
        return frame if self.columns.names is None else frame.set_axis(self.columns.names, axis=1)


def _is_model(value: Any) -> bool:
    return isinstance(value, nn.Module) or callable(getattr(value, "fit", None))


def _is_just_a_head(model: Any, columns: Columns) -> bool:
    """Whether this is one of our estimators, and the fusion can calibrate its bare head."""
    if not isinstance(model, EvidentialClassifier) or (columns.categories and not model._mixed):
        return False
    extras = model.class_weight, getattr(model, "categorical", None)
    undiscounted = isinstance(model, FusionClassifier) or model.reliability in (1, "auto")
    return undiscounted and all(extra is None for extra in extras)


def _source(name: str, model: Any, columns: Columns, seed: int | None) -> Source:
    """An unfitted source for these columns, which shares nothing with the user's model."""
    categorical = tuple(columns.categories) or None
    if model is None:
        return DiscriminantSource(categorical=categorical)
    if isinstance(model, BaseEstimator):
        model = clone(model)
        unseeded = [
            k for k, v in model.get_params().items() if v is None and k.endswith("random_state")
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
        return (
            model._head(columns)
            if _is_just_a_head(model, columns)
            else _FrameSource(model, columns)
        )
    source: Any = as_source(copy.deepcopy(model))
    if categorical and hasattr(source, "categorical"):
        source.categorical = tuple(sorted({*(source.categorical or ()), *categorical}))
    elif categorical:
        raise ValueError(
            f"The source {name!r} takes only numbers, but {columns.describe(categorical[0])} holds "
            "text or categories. Encode it as numbers, or give the source as columns alone."
        )
    return source


def _subset(columns: Columns, chosen: list[int]) -> Columns:
    names = None if columns.names is None else tuple(columns.names[j] for j in chosen)
    categories = {i: columns.categories[j] for i, j in enumerate(chosen) if j in columns.categories}
    return Columns(columns.owner, len(chosen), names, categories, columns.mixed)


def _positions(name: str, given: Any, columns: Columns) -> list[int]:
    """The positions of a source's columns, without those that are left out."""
    reader = f"The source {name!r} is to read"
    if not (chosen := columns.positions(given, reader)):
        raise columns.no_such(given, reader)
    if not (kept := [j for j in chosen if j not in columns.left_out]):
        raise ValueError(
            f"The source {name!r} has nothing to learn from: its {columns.describe(chosen[0])} "
            f"holds {columns.left_out[chosen[0]]}. Leave the source out."
        )
    return kept
