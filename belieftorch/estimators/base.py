"""What the classifiers share: tables and labels go in, a decider answers, arrays come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state
from torch import Tensor

from belieftorch.decision import Assessment, Decider, Explanation
from belieftorch.estimators.columns import Category, Columns, Matrix
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.heads.base import Head
from belieftorch.mass import Mass
from belieftorch.runtime.chunks import chunk_bytes, concatenate
from belieftorch.runtime.devices import resolve_device

# A neighbour search reads the whole support for each chunk, which must be worth it.
_LEAST_ROWS = 4096


class EvidentialClassifier(ClassifierMixin, BaseEstimator, ABC):
    """A head as a scikit-learn classifier.

    ``X`` is ``(n, D)``: an array, a tensor or a data frame, whose columns are matched by name.
    Classes are in the order of ``classes_`` throughout.

    Attributes:
        classes_: ``(C,)``: the labels, sorted, in the type that they came in.
        n_features_in_: D.
        feature_names_in_: ``(D,)``, when the training columns had names.
        decider_: The :class:`~belieftorch.Decider` around the fitted head.
    """

    tune: bool
    random_state: Any
    device: str | torch.device

    _mixed = False
    """Whether the head takes categories and missing values."""

    @abstractmethod
    def _head(self, columns: Columns) -> Head:
        """The unfitted head that the parameters describe."""

    def _chosen(self) -> dict[str, Any]:
        """What the paper's own head chose in fitting."""
        return {}

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from ``X`` ``(n, D)`` and its labels ``y`` ``(n,)``, which may be of any type."""
        for switch in ("tune", "standardize"):
            if not isinstance(value := getattr(self, switch, False), bool | np.bool_):
                raise ValueError(f"{switch} must be True or False, not {value!r}.")
        device = resolve_device(self.device)
        columns = Columns.learn(
            X,
            owner=type(self).__name__,
            mixed=self._mixed,
            categorical=getattr(self, "categorical", None),
        )
        head = self._head(columns)
        features = _tensor(columns.encode(X), device).contiguous()
        classes, codes = learn_labels(y, len(features))
        decider = Decider(head).fit(features, _tensor(codes, device), num_classes=len(classes))
        return self._restore(decider, classes, columns.width, columns.names, columns.categories)

    @property
    def head_(self) -> Head:
        """The fitted head, whose classes are positions in ``classes_``."""
        return self._decider().head

    @property
    def resolved_(self) -> dict[str, Any]:
        """What the fit chose for itself, as JSON values: with ``tune=True``, all that was tuned."""
        return dict(getattr(self.head_, "resolved", None) or self._chosen())

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label, ``(n,)``; of tied classes, the first."""
        positions = self._map(self.head_.predict, X)
        return self.classes_[positions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Pignistic probabilities, ``(n, C)``."""
        head = self.head_
        return self._map(lambda x: head(x).exp_(), X)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Their logarithms, ``(n, C)``, still finite where the probabilities round to 0."""
        return self._map(self.head_, X)

    def predict_mass(self, X: Any) -> Mass:
        """The mass function of each row, with batch shape ``(n,)``, on the model's device."""
        return self.head_.evidence(self._whole(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of :meth:`predict`."""
        predicted = self.predict(X)
        classes, codes = learn_labels(y, len(predicted))
        # scikit-learn's own score takes only numbers and text.
        right = predicted == classes[codes]
        if isinstance(classes[0], str) != isinstance(predicted[0], str) and not right.any():
            raise ValueError(
                "Mix of label types: text on one side and not on the other. Give y as fit had it."
            )
        return float(np.average(right, weights=sample_weight))

    def calibrate(self, X: Any, y: Any, *, cv: int | None = None) -> Self:
        """Fit the temperature that makes the probabilities honest. Do it before conformalizing.

        Args:
            X: ``(n, D)``: rows that were not given to :meth:`fit`.
            y: ``(n,)``: their labels.
            cv: ``X`` and ``y`` are instead the training data, to be scored in this many folds.
        """
        self._decider().calibrate(*self._labelled(X, y), cv=cv)
        return self

    def conformalize(self, X: Any, y: Any, *, cv: int | None = None) -> Self:
        """Record the scores behind :meth:`predict_set` and :meth:`is_novel`.

        The arguments are those of :meth:`calibrate`. Without ``cv`` the rates are guaranteed for
        rows drawn as these were; with it they are approximate, and no row is set aside.
        """
        self._decider().conformalize(*self._labelled(X, y), cv=cv)
        return self

    def predict_set(
        self, X: Any, coverage: float = 0.9, *, method: str = "conformal", allow_empty: bool = True
    ) -> np.ndarray:
        """The classes that each row may be, boolean ``(n, C)``; see :meth:`Decider.predict_set`."""
        sets = self._decider().predict_set
        return self._map(lambda x: sets(x, coverage, method=method, allow_empty=allow_empty), X)

    def novelty_score(self, X: Any) -> np.ndarray:
        """How unlike every class each row is, ``(n,)``, in the head's own unit."""
        return self._map(self._decider().novelty_score, X)

    def is_novel(self, X: Any, false_rate: float = 0.05) -> np.ndarray:
        """Whether each row is none of the classes, ``(n,)``.

        About ``false_rate`` of the known classes' rows are flagged. Without :meth:`conformalize`,
        the first call finds the threshold by cross-validation on the training data.
        """
        return self._map(partial(self._decider().is_novel, false_rate=false_rate), X)

    def ambiguity_score(self, X: Any) -> np.ndarray:
        """How torn between the known classes each row is, ``(n,)``: 0 is sure, 1 is uniform."""
        return self._map(self._decider().ambiguity_score, X)

    def expected_cost(self, X: Any, costs: Any, *, criterion: str = "pignistic") -> np.ndarray:
        """The expected cost of each of A actions, ``(n, A)``.

        Args:
            X: ``(n, D)``.
            costs: ``(C, A)``: ``costs[i][a]`` is the cost of action a when the truth is
                ``classes_[i]``.
            criterion: ``"pignistic"``, or ``"worst"`` for the highest that the evidence allows.
        """
        expected = self._decider().expected_cost
        return self._map(partial(expected, costs=costs, criterion=criterion), X)

    def decide(self, X: Any, costs: Any, *, criterion: str = "pignistic") -> np.ndarray:
        """The label of least expected cost, ``(n,)``, under ``costs[truth][prediction]``."""
        expected = self.expected_cost(X, costs, criterion=criterion)
        if expected.shape[1] != len(self.classes_):
            raise ValueError(
                f"decide returns labels, so costs needs a column for each of the "
                f"{len(self.classes_)} classes. For other actions use expected_cost(...).argmin(1)."
            )
        return self.classes_[expected.argmin(1)]

    def assess(
        self, X: Any, *, coverage: float = 0.9, false_rate: float = 0.05, allow_empty: bool = True
    ) -> Assessment[np.ndarray]:
        """Labels, probabilities, conformal sets, conflict and novelty, in one pass over ``X``."""
        assess = self._decider().assess
        with torch.no_grad():
            parts = [
                assess(x, coverage=coverage, false_rate=false_rate, allow_empty=allow_empty)
                for x in self._chunks(self._columns.encode(X))
            ]
        found = Assessment(
            *(torch.cat(part).numpy(force=True) for part in zip(*parts, strict=True))
        )
        return found._replace(prediction=self.classes_[found.prediction])

    def explain(self, X: Any) -> Explanation:
        """Each attribute's or neighbour's share of the evidence about each row."""
        return self._decider().explain(
            self._whole(X), attributes=self._columns.names, classes=self.classes_.tolist()
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decider_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._mixed
        return tags

    def _fitted(self) -> dict[str, Any]:
        """The arguments of :meth:`_restore`, whose names are part of the saved format."""
        if not self.__sklearn_is_fitted__():
            return {}
        return {
            "decider": self.decider_,
            "classes": self.classes_,
            "width": self._columns.width,
            "names": self._columns.names,
            "categories": self._columns.categories,
        }

    def _restore(
        self,
        decider: Decider,
        classes: np.ndarray,
        width: int,
        names: tuple[str, ...] | None,
        categories: dict[int, list[Category]],
    ) -> Self:
        """Take on a fitted state, from :meth:`fit` or from a saved file."""
        self.decider_ = decider
        self.classes_ = classes
        self._columns = Columns(type(self).__name__, width, names, categories, self._mixed)
        self.n_features_in_ = width
        if names is None:
            self.__dict__.pop("feature_names_in_", None)
        else:
            self.feature_names_in_ = np.array(names, object)
        return self

    def _decider(self) -> Decider:
        # check_is_fitted builds the tags on every call, which a single query would notice.
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit(X, y) first.")
        return self.decider_

    def _generator(self) -> torch.Generator | None:
        if self.random_state is None:
            return None
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        return torch.Generator().manual_seed(int(seed))

    def _refuse_with_tune(self, **defaults: Any) -> None:
        """Refuse the parameters that ``tune=True`` would otherwise silently override."""
        for name, default in defaults.items():
            value = getattr(self, name)
            if not isinstance(value, str | int | float | np.number | None) or value != default:
                raise ValueError(
                    f"tune=True does not go with {name}={value!r}. Leave {name} at {default!r}, or "
                    "use tune=False."
                )

    def _whole(self, X: Any) -> Tensor:
        device = self.head_.log_temperature.device
        return _tensor(self._columns.encode(X), device)

    def _labelled(self, X: Any, y: Any) -> tuple[Tensor, Tensor]:
        features = self._whole(X)
        return features, _tensor(encode_labels(y, len(features), self.classes_), features.device)

    def _chunks(self, matrix: Matrix) -> Iterator[Tensor]:
        device = self.decider_.head.log_temperature.device
        rows = max(_LEAST_ROWS, chunk_bytes(device) // (8 * len(self.classes_)))
        for start in range(0, len(matrix), rows):
            yield _tensor(matrix[start : start + rows], device)

    def _map(self, answer: Callable[[Tensor], Tensor], X: Any) -> np.ndarray:
        """``answer`` for every row, a chunk at a time."""
        matrix = self._columns.encode(X)
        with torch.no_grad():
            parts = (answer(chunk).cpu() for chunk in self._chunks(matrix))
            return np.ascontiguousarray(concatenate(parts, 0, len(matrix)).numpy(force=True))


def _tensor(matrix: Matrix, device: torch.device) -> Tensor:
    if isinstance(matrix, np.ndarray):
        # PyTorch shares no memory that is read-only, runs backwards or is a field of a record.
        if not matrix.flags.writeable or any(s < 0 or s % matrix.itemsize for s in matrix.strides):
            matrix = matrix.copy()
        matrix = torch.from_numpy(matrix)
    return matrix.to(device)
