"""An estimator's fitted state: how it is made, kept current, saved and pickled."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state
from torch import Tensor

from belieftorch.decision import Decider
from belieftorch.estimators.columns import Category, Columns, Matrix
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.estimators.soft_labels import as_evidence, is_soft, soft_labels
from belieftorch.estimators.weights import (
    as_sample_weight,
    class_weights,
    group_codes,
    repeated_rows,
)
from belieftorch.heads.base import Head
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.streaming import moved

_CALIBRATION_FOLDS = 5


class DeciderEstimator(ClassifierMixin, BaseEstimator, ABC):
    """A scikit-learn estimator whose `_fit` makes a `Decider`. Subclasses say which head it has."""

    random_state: Any
    device: str | torch.device
    reliability: Any = 1.0
    class_weight: Any = None
    trust_labels: bool = True

    _mixed = False
    """Whether the head takes categories and missing values."""

    @abstractmethod
    def _head(self, columns: Columns) -> Head:
        """The unfitted head that the parameters describe."""

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        classes: np.ndarray | None = None,
    ) -> Self:
        """`EvidentialClassifier.fit`, with the classes given apart if `y` may lack some."""
        for switch in ("tune", "standardize", "joint", "trust_labels"):
            if not isinstance(value := getattr(self, switch, False), bool | np.bool_):
                raise ValueError(f"{switch} must be True or False, not {value!r}.")
        device, columns = resolve_device(self.device), self._learn_columns(X)
        head, matrix = self._head(columns), columns.encode(X)
        count, soft = len(matrix), None
        if is_soft(y):
            classes, soft = soft_labels(y, count, classes)
            codes = soft.argmax(1).numpy()
        elif classes is None:
            classes, codes = learn_labels(y, count)
        else:
            codes = encode_labels(y, count, classes)
        weights, groups = as_sample_weight(sample_weight, count), group_codes(groups, count)
        features = as_tensor(matrix)
        rows = self._training_rows(features, codes, weights)
        if rows is not None:
            features, codes = features[rows], codes[rows.numpy()]
            groups = None if groups is None else groups[rows.numpy()]
            soft = None if soft is None else soft[rows]
        features, labels = moved(features, device).contiguous(), as_tensor(codes, device)
        given = labels if soft is None else as_evidence(soft, device)
        groups = None if groups is None else as_tensor(groups, device)
        decider = self._new_decider(head, class_weights(self.class_weight, classes, codes))
        decider.fit(features, given, num_classes=len(classes), groups=groups)
        if self._needs_calibration(decider):
            decider.cross_calibrate(
                features, labels, cv=_CALIBRATION_FOLDS, groups=groups, fewest=0, conformalize=False
            )
        return self.restore(
            decider, classes, columns.width, columns.names, columns.categories, rows
        )

    def _training_rows(
        self, features: Tensor, codes: np.ndarray, weights: np.ndarray | None
    ) -> Tensor | None:
        """The positions of the rows to give the head, or None for all of them in their order."""
        return None if weights is None else torch.from_numpy(repeated_rows(weights, codes))

    def _needs_calibration(self, decider: Decider) -> bool:
        """Class weights trade probabilities against each other, which must be honest for that."""
        unequal = len(set(decider.class_weight or ())) > 1
        return unequal and not getattr(self, "tune", True) and decider.head.temperature == 1

    def _learn_columns(self, X: Any) -> Columns:
        categorical = getattr(self, "categorical", None)
        return Columns.learn(
            X, owner=type(self).__name__, mixed=self._mixed, categorical=categorical
        )

    def _new_decider(self, head: Head, class_weight: list[float] | None) -> Decider:
        return Decider(head, reliability=self.reliability, class_weight=class_weight)

    def fitted_state(self) -> dict[str, Any]:
        """What `belieftorch.save` writes beside the parameters: the arguments of `restore`."""
        if not self.__sklearn_is_fitted__():
            return {}
        state = {
            "decider": self._decider(),
            "classes": self.classes_,
            "width": self._columns.width,
            "names": self._columns.names,
            "categories": self._columns.categories,
        }
        if self._columns.missing:
            state["missing"] = self._columns.missing
        return state if self._rows is None else state | {"rows": self._rows}

    def restore(
        self,
        decider: Decider,
        classes: np.ndarray,
        width: int,
        names: tuple[str, ...] | None,
        categories: dict[int, list[Category]],
        rows: Tensor | None = None,
        missing: tuple[str, ...] = (),
    ) -> Self:
        """Take on a `fitted_state`. The argument names are part of the saved format."""
        self.decider_ = decider
        self.classes_ = classes
        self._columns = Columns(type(self).__name__, width, names, categories, self._mixed, missing)
        # The user's row behind each row of the head's support, unless they are the same.
        self._rows = rows
        self._fitted_with = self.get_params(deep=False)
        self.n_features_in_ = width
        if names is None:
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, object)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decider_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._mixed
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the tensors from the CPU, so that a machine without a GPU can load them."""
        state = dict(super().__getstate__())
        if "decider_" in state and (device := self.decider_.device).type != "cpu":
            state |= {"decider_": copy.deepcopy(self.decider_).cpu(), "_pickled_from": str(device)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickled_from = state.pop("_pickled_from", None)
        super().__setstate__(state)
        if pickled_from is not None:
            try:
                device = resolve_device(pickled_from)
            except ValueError:
                return
            self.decider_.to(device)

    def _decider(self) -> Decider:
        """The fitted decider, if the parameters are still those that it was fitted with."""
        # check_is_fitted builds the tags on every call, which a single query would notice.
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit(X, y) first.")
        for name, before in self._fitted_with.items():
            now = getattr(self, name)
            if now is before or _equal(now, before) or not self._depends_on(name):
                continue
            if name != "device":
                raise NotFittedError(
                    f"{name} is now {now!r}, but this {type(self).__name__} was fitted with "
                    f"{before!r}. Call fit again, or set it back."
                )
            self.decider_.to(resolve_device(now))
            self._fitted_with = self._fitted_with | {"device": now}
        return self.decider_

    def _depends_on(self, parameter: str) -> bool:
        """Whether a fit's result can depend on this parameter."""
        return True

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


def encoded(estimator: DeciderEstimator, X: Any) -> Matrix:
    """The rows as the fitted estimator's head sees them, with codes in place of categories."""
    return estimator._columns.encode(X)


def as_tensor(matrix: Matrix, device: torch.device | None = None) -> Tensor:
    """The matrix as a tensor that shares its memory where it can, and on `device` if given."""
    if isinstance(matrix, np.ndarray):
        # PyTorch shares no memory that is read-only, runs backwards or is a field of a record.
        if not matrix.flags.writeable or any(s < 0 or s % matrix.itemsize for s in matrix.strides):
            matrix = matrix.copy()
        matrix = torch.from_numpy(matrix)
    return matrix if device is None else moved(matrix, device)


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except (RuntimeError, ValueError):  # Arrays compare element by element.
        return np.array_equal(first, second)
