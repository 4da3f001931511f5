"""What the classifiers for tables share: their columns, their `fit`, and their saved state."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import Tags, check_random_state
from torch import Tensor

from belieftorch.decision import Decider, Explanation
from belieftorch.estimators.columns import Columns, Matrix
from belieftorch.estimators.rows import LabelledRows
from belieftorch.estimators.shell import Encoded, Shell, labelled_audit
from belieftorch.estimators.weights import as_repeats, as_sample_weight, class_weights, unit_of
from belieftorch.heads.base import Head
from belieftorch.heads.labels import Audit
from belieftorch.runtime.state import switch
from belieftorch.runtime.streaming import moved
from belieftorch.support import Support


class EvidentialClassifier(Shell):
    """A head as a scikit-learn classifier for tables. Its further methods are those of `Shell`.

    `X` is `(n, D)`: an array, a tensor or a data frame, whose columns are matched by name.
    Classes are in the order of `classes_` throughout.

    Attributes:
        calibration: `"auto"` makes `fit` cross-validate, to calibrate the probabilities and to set
            the thresholds of sets and novelty. None leaves the head's own probabilities.
        reliability: How far to trust the model, from 0 to 1. The rest is ignorance, which widens
            the intervals from belief to plausibility. `"auto"` trusts it less on a row unlike the
            training rows, and when there are few of them.
        class_weight: `"balanced"`, or a dict from labels to numbers that multiply the classes'
            plausibilities.
        trust_labels: False takes each label as evidence that the other rows can outweigh.
        device: Where to fit and predict; `"auto"` is CUDA when present. After a change to any other
            parameter, the methods raise `NotFittedError` until the next `fit`.
        classes_: `(C,)`: the labels, sorted, in the type that they came in.
        n_features_in_: D.
        feature_names_in_: `(D,)`, when the training columns had names.
        left_out_: Why a column such as an identifier says nothing, by its position.
        decider_: The `Decider` around the fitted head.

    Example:
        >>> from belieftorch import BEKNNClassifier
        >>> model = BEKNNClassifier().fit([[0], [1], [8], [9]], ["low", "low", "high", "high"])
        >>> model.classes_.tolist(), model.predict([[7]]).tolist()
        (['high', 'low'], ['high'])
    """

    random_state: Any
    calibration: str | None = "auto"
    reliability: Any = "auto"
    class_weight: Any = None
    trust_labels: bool = True

    _mixed = False
    """Whether the head takes categories and missing values."""

    @abstractmethod
    def _head(self, columns: Columns) -> Head:
        """The unfitted head that the parameters describe."""

    @property
    def resolved_(self) -> dict[str, Any]:
        """What the fit chose for itself, as JSON values: with `tune=True`, all that was tuned."""
        chosen = dict(getattr(self.head_, "resolved", None) or self._chosen())
        if "weights" in chosen and self._columns.names:
            names = {f"attribute {j}": name for j, name in enumerate(self._columns.names)}
            weights = chosen["weights"]
            # A column may be called "prior", as one of the other sources is.
            chosen["weights"] = {
                names[key] if key in names and names[key] not in weights else key: weight
                for key, weight in weights.items()
            }
        return chosen

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Learn from the rows of `X`, and unless `calibration` is None, cross-validate on them.

        Args:
            X: `(n, D)`.
            y: `(n,)`, of any type. Labels that say "one of these" are a boolean `(n, C)`, whose
                columns may name the classes, and soft labels are a `Mass` or a data frame of class
                probabilities.
            sample_weight: `(n,)`: how many times each row counts. Whole numbers give the fit on
                repeated rows, unless that would make the table over 20 times as large and over
                100,000 rows. Other weights are divided by their median, and count everywhere but
                in the scaling of the columns.
            groups: `(n,)`, such as each row's patient. The rows of a group share a fold in every
                cross-validation inside the model.
        """
        return self._fit(X, y, sample_weight, groups)

    def explain(self, X: Any, *, by: str | None = None) -> Explanation:
        """Each source's share of the evidence about each row.

        Args:
            X: `(n, D)`.
            by: `"source"` for the model's own sources, such as attributes or neighbours.
                `"column"` shares all the evidence out among the columns of `X`, at the cost of
                `8 D` predictions a row. The default is `"source"`, except for a tuned
                `AttributeFusionClassifier` of up to 100 columns.
        """
        found = self._decider().explain(
            self.encode(X),
            attributes=self._columns.names,
            classes=self.classes_.tolist(),
            by=by or self._explained_by(),
        )
        if found.index is None or self._rows is None:
            return found
        rows = self._rows.to(found.index.device)[found.index]
        return replace(found, index=rows.where(found.index >= 0, -1))

    def audit(
        self, X: Any = None, y: Any = None, *, groups: Any = None, threshold: float = 0.5
    ) -> Audit:
        """The rows whose labels the other rows contradict, and the labels that they suggest.

        Args:
            X: `(n, D)`. The default is the training rows, for a neighbour model without `tune`
                and for any model with `trust_labels=False`. Other models do not keep them.
            y: Its labels.
            groups: Its groups, if not those that `fit` was given. A row is not judged by its own.
            threshold: List the rows whose label is wrong with at least this probability.

        Returns:
            Arrays, the most doubtful row first.
        """
        if X is None and y is not None:
            raise ValueError("y was given without X. Pass both, or neither.")
        if X is None and self.trust_labels and not self.head_.keeps_support:
            raise ValueError(f"This {type(self).__name__} keeps no samples. Pass X and y.")
        given = None if X is None else self._labelled(X, y, groups)
        origins = self._rows.numpy() if X is None and self._rows is not None else None
        found = self._decider().audit(given, threshold=threshold)
        return labelled_audit(found, self.classes_, origins)

    def fitted_state(self) -> dict[str, Any]:
        """What `belieftorch.save` writes beside the parameters: the arguments of `restore`."""
        if not self.__sklearn_is_fitted__():
            return {}
        state = {"decider": self._decider(), "classes": self.classes_, **self._columns.state()}
        state |= {} if self._weight_unit == 1 else {"weight_unit": self._weight_unit}
        return state if self._rows is None else state | {"rows": self._rows}

    def restore(
        self,
        decider: Decider,
        classes: np.ndarray,
        width: int,
        names: tuple[str, ...] | None,
        categories: dict[int, list[Any]],
        rows: Tensor | None = None,
        missing: tuple[str, ...] = (),
        *,
        weight_unit: float = 1.0,
        **columns: Any,
    ) -> Self:
        """Take on a `fitted_state`. The argument names are part of the saved format."""
        self.decider_ = decider
        self.classes_ = classes
        self._columns = Columns(
            type(self).__name__, width, names, categories, self._mixed, missing, **columns
        )
        # The user's row behind each row of the head's support, unless they are the same.
        self._rows, self._weight_unit = rows, weight_unit
        self._remember_parameters()
        self.n_features_in_ = width
        self.left_out_ = dict(self._columns.left_out)
        if names is None:
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, object)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._mixed
        return tags

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        classes: np.ndarray | None = None,
    ) -> Self:
        """`fit`, or with `classes` the first `partial_fit`, which leaves calibrating for later."""
        for name in "tune", "joint", "trust_labels":
            switch(name, getattr(self, name, False))
        if self.calibration is not None and self.calibration != "auto":
            raise ValueError(f"calibration must be 'auto' or None, not {self.calibration!r}.")
        categorical = getattr(self, "categorical", None)
        columns = Columns.learn(
            X, owner=type(self).__name__, mixed=self._mixed, categorical=categorical
        )
        rows, found, origins, unit = self._weighted_rows(
            columns, X, y, sample_weight, groups, classes
        )
        decider = self._trained(columns, found, rows, calibrate=classes is None)
        return self.restore(decider, found, rows=origins, weight_unit=unit, **columns.state())

    def _weighted_rows(
        self,
        columns: Columns,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        classes: Any,
        unit: float | None = None,
    ) -> tuple[Support, np.ndarray, Tensor | None, float]:
        """The head's rows, the classes, their rows of `X` if any repeats, and the weights' unit."""
        features, origins = as_tensor(columns.encode(X)), None
        given = LabelledRows.of(y, groups, len(features), classes)
        weights = as_sample_weight(sample_weight, len(features))
        if (unit := unit or unit_of(weights)) != 1 or weights is not None:
            chosen, weights = as_repeats(
                (np.ones(len(features)) if weights is None else weights) / unit
            )
            given = given.take(chosen)._replace(weights=weights)
            if len(chosen) > len(features):
                features = features[origins := torch.from_numpy(chosen)]
        rows = given.support(moved(features, self._device()).contiguous())
        return rows, given.classes, origins, unit

    def _trained(
        self, columns: Columns, classes: np.ndarray, rows: Support, *, calibrate: bool = True
    ) -> Decider:
        """A decider that is fitted on the rows, around the best of the candidate heads."""
        weights = class_weights(self.class_weight, classes, rows.totals)
        deciders = [self._new_decider(head, weights) for head in self._candidates(columns, classes)]
        if self.calibration is None or not calibrate:
            return deciders[0].fit(rows)
        for decider in deciders:
            decider.fit_calibrated(rows, fewest=0 if decider.head.temperature == 1 else None)
        if len(deciders) == 1 or not len(deciders[0].record.surprise):
            return deciders[0]
        return min(deciders, key=lambda decider: decider.record.log_loss)

    def _candidates(self, columns: Columns, classes: np.ndarray) -> list[Head]:
        """The unfitted heads that held-out rows choose from. The first is the default."""
        return [self._head(columns)]

    def _new_decider(self, head: Head, class_weight: list[float] | None) -> Decider:
        return Decider(head, reliability=self.reliability, class_weight=class_weight)

    def _chosen(self) -> dict[str, Any]:
        """What a head without a `resolved` of its own chose in fitting."""
        return {}

    def _explained_by(self) -> str:
        return "source"

    def _encode(self, X: Any) -> list[Encoded]:
        return [Encoded(as_tensor(self._columns.encode(X)))]

    def _generator(self) -> torch.Generator | None:
        if self.random_state is None:
            return None
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        return torch.Generator().manual_seed(int(seed))

    def _refuse_with_tune(self, **defaults: Any) -> None:
        """Refuse the parameters that `tune=True` would otherwise silently override."""
        for name, default in defaults.items():
            value = getattr(self, name)
            if not isinstance(value, str | int | float | np.number | None) or value != default:
                raise ValueError(
                    f"tune=True does not go with {name}={value!r}. Leave {name} at {default!r}, or "
                    "use tune=False."
                )


def as_tensor(matrix: Matrix) -> Tensor:
    """The matrix as a tensor that shares its memory where it can."""
    if isinstance(matrix, np.ndarray):
        # PyTorch shares no memory that is read-only, runs backwards or is a field of a record.
        if not matrix.flags.writeable or any(s < 0 or s % matrix.itemsize for s in matrix.strides):
            matrix = matrix.copy()
        matrix = torch.from_numpy(matrix)
    return matrix
