"""The shell of every classifier: an encoder makes features, a `Decider` answers, labels go out."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from torch import Tensor

from belieftorch.decision import Assessment, Decider, Drift
from belieftorch.estimators.labels import learn_labels
from belieftorch.estimators.rows import LabelledRows, group_codes
from belieftorch.heads.base import Head
from belieftorch.heads.labels import Audit
from belieftorch.mass import Mass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.state import switch
from belieftorch.runtime.streaming import moved
from belieftorch.support import Support

# A neighbour search reads the whole support for each chunk, which must be worth it.
_LEAST_ROWS = 4096
# The answers about an input that cannot be read. The class -1 becomes the label None.
_NO_ANSWER: Assessment[Any] = Assessment(-1, np.nan, False, np.nan, True)


class Encoded(NamedTuple):
    """Consecutive inputs, as a head takes them.

    Attributes:
        features: `(n, D)`, of the inputs that could be read.
        unreadable: The positions of the others among all the inputs, ascending.
    """

    features: Tensor
    unreadable: Sequence[int] = ()

    def readable(self) -> np.ndarray:
        """`(n,)`: the position of each row's input, if these are all the inputs."""
        return np.delete(np.arange(len(self.features) + len(self.unreadable)), self.unreadable)


class Shell(ClassifierMixin, BaseEstimator, ABC):
    """The methods that the classifiers for tables, photos and text have in common.

    `X` is n inputs of the kind that the classifier takes. Results are arrays whose columns follow
    `classes_`. The classifier only turns inputs into features, and its `Decider` does the rest.

    Attributes:
        classes_: `(C,)`: the labels, sorted, in the type that they came in.
        decider_: The `Decider` around the fitted head.

    Example:
        >>> from belieftorch import BEKNNClassifier
        >>> model = BEKNNClassifier().fit([[0], [1], [8], [9]], ["low", "low", "high", "high"])
        >>> isinstance(model, Shell), model.decide([[4]], [[0, 100], [1, 0]]).tolist()
        (True, ['high'])
    """

    # A subclass writes `_encode`, and a `fit` that sets the attributes and then calls
    # `_remember_parameters`.
    device: str | torch.device
    classes_: np.ndarray
    decider_: Decider
    _fitted_with: dict[str, Any]

    @abstractmethod
    def _encode(self, X: Any) -> Iterable[Encoded]:
        """The inputs as features, in parts, of which at least one has a row."""

    def _with_labels(self, X: Any, y: Any) -> tuple[Any, Any]:
        """The inputs and a label for each, for inputs that may bring their own."""
        return X, y

    def _depends_on(self, parameter: str) -> bool:
        """Whether a fit's result can depend on this parameter."""
        return True

    def _sources(self) -> dict[str, Any] | None:
        """The features that `drift` reports under each name, unless the head says so itself."""
        return None

    @property
    def head_(self) -> Head:
        """The fitted head, whose classes are positions in `classes_`."""
        return self._decider().head

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label, `(n,)`; of tied classes, the first."""
        return self._labels(self._map(self._decider().predict, X, _NO_ANSWER.prediction))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Pignistic probabilities, `(n, C)`."""
        decider = self._decider()
        return self._map(lambda x: decider(x).exp_(), X)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Their logarithms, `(n, C)`, still finite where the probabilities round to 0."""
        return self._map(self._decider(), X)

    @torch.no_grad()
    def predict_mass(self, X: Any) -> Mass:
        """The mass function of each row, with batch shape `(n,)`, on the model's device.

        That of an input that cannot be read is total ignorance.
        """
        decider, found = self._decider(), self._whole(X)
        mass = decider.evidence(found.features)
        if found.unreadable:  # Tempered to nothing, any row's mass function is total ignorance.
            rows = _with_blanks([torch.arange(len(found.features))], found.unreadable, -1)
            index = torch.from_numpy(rows).to(mass.device)
            mass = mass[index].temper((index >= 0).to(mass.dtype), approximate=True)
        return mass.with_frame(self.classes_)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The accuracy of `predict`. An input that cannot be read counts as wrong."""
        X, y = self._with_labels(X, y)
        predicted = self.predict(X)
        classes, codes = learn_labels(y, len(predicted))
        # scikit-learn's own score takes only numbers and text.
        right = predicted == classes[codes]
        if isinstance(classes[0], str) != isinstance(self.classes_[0], str) and not right.any():
            raise ValueError(
                "Mix of label types: text on one side and not on the other. Give y as fit had it."
            )
        return float(np.average(right, weights=sample_weight))

    def calibrate(
        self, X: Any, y: Any = None, *, cv: int | None = None, groups: Any = None
    ) -> Self:
        """Fit the temperature and the weight of the class shares. Do it before conformalizing.

        Args:
            X: Rows that were not given to `fit`.
            y: `(n,)`: their labels.
            cv: `X` and `y` are instead the training data, to be scored in this many folds.
            groups: With `cv`, the group of each row, if not those that `fit` was given.
        """
        self._decider().calibrate(self._labelled(X, y, groups), cv=cv)
        return self

    def conformalize(
        self, X: Any, y: Any = None, *, cv: int | None = None, groups: Any = None
    ) -> Self:
        """Record the scores behind the sets, novelty and error rates, and the baseline of `drift`.

        The arguments are those of `calibrate`. Without `cv` the rates are guaranteed for
        rows drawn as these were; with it they are approximate, and no row is set aside.
        """
        self._decider().conformalize(self._labelled(X, y, groups), cv=cv)
        return self

    def predict_set(
        self,
        X: Any,
        coverage: float = 0.9,
        *,
        method: str = "conformal",
        allow_empty: bool = False,
        per_class: bool = False,
    ) -> np.ndarray:
        """The classes that each row may be, boolean `(n, C)`; see `Decider.predict_set`."""
        options: Any = {"method": method, "allow_empty": allow_empty, "per_class": per_class}
        sets = partial(self._decider().predict_set, coverage=coverage, **options)
        return self._map(sets, X, _NO_ANSWER.sets)

    def novelty_score(self, X: Any) -> np.ndarray:
        """How unlike every class each row is, `(n,)`, in the head's own unit."""
        return self._map(self._decider().novelty_score, X, np.inf)

    def is_novel(self, X: Any, false_rate: float = 0.05) -> np.ndarray:
        """Whether each row is none of the classes, `(n,)`.

        About `false_rate` of the known classes' rows are flagged. That takes
        `1 / false_rate - 1` held-out rows: with fewer, no row that has a finite score is flagged.
        """
        is_novel = partial(self._decider().is_novel, false_rate=false_rate)
        return self._map(is_novel, X, _NO_ANSWER.novel)

    def ambiguity_score(self, X: Any) -> np.ndarray:
        """How torn between the known classes each row is, `(n,)`: 0 is sure, 1 is uniform."""
        return self._map(self._decider().ambiguity_score, X)

    def expected_cost(self, X: Any, costs: Any, *, criterion: str = "pignistic") -> np.ndarray:
        """The expected cost of each of A actions, `(n, A)`.

        Args:
            X: As for `predict`.
            costs: `(C, A)`: `costs[i][a]` is the cost of action a when the truth is
                `classes_[i]`.
            criterion: `"pignistic"`, or `"worst"` for the highest that the evidence allows.
        """
        expected = self._decider().expected_cost
        return self._map(partial(expected, costs=costs, criterion=criterion), X)

    def decide(self, X: Any, costs: Any, *, criterion: str = "pignistic") -> np.ndarray:
        """The label of least expected cost, `(n,)`, under `costs[truth][prediction]`."""
        expected = self.expected_cost(X, costs, criterion=criterion)
        if expected.shape[1] != len(self.classes_):
            raise ValueError(
                f"decide returns labels, so costs needs a column for each of the "
                f"{len(self.classes_)} classes. For other actions use expected_cost(...).argmin(1)."
            )
        return self._labels(np.where(np.isnan(expected[:, 0]), -1, expected.argmin(1)))

    def assess(
        self,
        X: Any,
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        allow_empty: bool = False,
        per_class: bool = False,
        max_error: float | None = None,
    ) -> Assessment[np.ndarray]:
        """Labels, probabilities, conformal sets, conflict and novelty, in one pass over `X`.

        With `max_error`, `accepted` marks the answers of which about that share at most is wrong;
        see `Decider.assess`.
        """
        assess = partial(
            self._decider().assess,
            coverage=coverage,
            false_rate=false_rate,
            allow_empty=allow_empty,
            per_class=per_class,
            max_error=max_error,
        )
        chunks, unreadable = self._in_chunks(lambda rows: [assess(rows)], X, chain.from_iterable)
        parts = [*chain.from_iterable(chunks)]
        blanks = _NO_ANSWER._asdict() | ({} if max_error is None else {"accepted": False})
        found = {
            name: _with_blanks([getattr(part, name) for part in parts], unreadable, blank)
            for name, blank in blanks.items()
        }
        found["prediction"] = self._labels(found["prediction"])
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return parts[0]._replace(**found, classes=self.classes_, row_index=index)

    def drift(
        self, X: Any, *, false_rate: float = 0.05, groups: Any = None, chunked: bool = False
    ) -> Drift:
        """Whether a batch differs from the training data, and in which sources. It needs no labels.

        Args:
            X: At least 20 inputs. Those that cannot be read are left out.
            false_rate: How often, at most, a batch that is drawn as the training data is flagged.
            groups: `(n,)`. By default the batch is taken to have groups as large as in `fit`.
            chunked: `X` is an iterable of parts of one batch, which need not fit in memory
                together, such as `pandas.read_csv(path, chunksize=10_000)`.
        """
        if isinstance(X, pd.io.parsers.TextFileReader) and not chunked:
            raise ValueError("X is a reader of chunks, so pass chunked=True.")
        decider, names = self._decider(), getattr(self, "feature_names_in_", None)
        codes = None if groups is None else group_codes(groups, len(groups))

        def features() -> Iterator[Tensor]:
            for chunk in X if switch("chunked", chunked) else [X]:
                yield from (part.features for part in self._encode(chunk) if len(part.features))

        options: Any = {"attributes": names, "sources": self._sources()}
        return decider.drift(features(), false_rate=false_rate, groups=codes, **options)

    # From the user's inputs and labels to tensors, and back.

    def encode(self, X: Any) -> Tensor:
        """`(n, D)`: the readable inputs as `head_` and `decider_` take them."""
        return self._whole(X).features

    def _whole(self, X: Any) -> Encoded:
        """All the inputs as one part, on the model's device."""
        device, parts = self._decider().device, list(self._encode(X))
        features = _joined([part.features for part in parts if len(part.features)])
        return Encoded(moved(features, device), [i for part in parts for i in part.unreadable])

    def _labelled(self, X: Any, y: Any, groups: Any = None) -> Support:
        """The inputs that can be read, with labels among the known classes."""
        X, y = self._with_labels(X, y)
        found = self._whole(X)
        count = len(found.features) + len(found.unreadable)
        rows = LabelledRows.of(y, groups, count, self.classes_)
        return rows.take(found.readable()).support(found.features)

    @torch.no_grad()
    def _in_chunks(
        self, answer: Callable[[Tensor], Any], X: Any, join: Any
    ) -> tuple[list[Any], list[int]]:
        """The answers about each part of the inputs, and the positions of the unreadable ones."""
        device = self.decider_.device
        step = max(_LEAST_ROWS, chunk_bytes(device) // (8 * len(self.classes_)))
        answers: list[Any] = []
        unreadable: list[int] = []
        for part in self._encode(X):
            unreadable += part.unreadable
            if len(part.features):
                answers.append(in_chunks(answer, part.features, step, join, device=device))
        return answers, unreadable

    def _map(self, answer: Callable[[Tensor], Tensor], X: Any, blank: Any = np.nan) -> np.ndarray:
        """`answer` for every input, or `blank` for one that cannot be read."""
        return _with_blanks(*self._in_chunks(lambda rows: answer(rows).cpu(), X, 0), blank)

    def _labels(self, positions: np.ndarray) -> np.ndarray:
        labels = self.classes_[positions]
        if positions.min() < 0:
            labels = labels.astype(object)
            labels[positions < 0] = None
        return labels

    # The fitted state, and how it follows the parameters.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decider_")

    def _decider(self) -> Decider:
        """The fitted decider, if the parameters are still those that it was fitted with."""
        # check_is_fitted builds the tags on every call, which a single query would notice.
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted. Call fit(X, y) first.")
        for name in self._changed_parameters():
            if name != "device":
                now, before = getattr(self, name), self._fitted_with[name]
                raise NotFittedError(
                    f"{name} is now {now!r:.80}, but this {type(self).__name__} was fitted with "
                    f"{before!r:.80}. Call fit again, or set it back."
                )
            self._move(self._device())
            self._fitted_with = self._fitted_with | {"device": self.device}
        return self.decider_

    def _remember_parameters(self) -> None:
        self._fitted_with = {
            name: list(value) if isinstance(value, list) else value
            for name, value in self.get_params(deep=False).items()
            if self._depends_on(name)
        }

    def _changed_parameters(self) -> list[str]:
        return [
            name
            for name, before in self._fitted_with.items()
            if (now := getattr(self, name)) is not before and not _equal(now, before)
        ]

    def _device(self) -> torch.device:
        return resolve_device(self.device)

    def _move(self, device: torch.device) -> None:
        self.decider_.to(device)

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


def labelled_audit(found: Audit, classes: np.ndarray, origins: np.ndarray | None) -> Audit:
    """A head's audit in arrays, with labels, and with each row's position among the user's inputs.

    `origins` holds those positions, unless they are the head's own.
    """
    rows, given, suggested, doubt = (field.numpy(force=True) for field in found)
    rows = rows if origins is None else origins[rows]
    # A weighted row is there several times.
    first = np.sort(np.unique(rows, return_index=True)[1])
    return Audit(rows[first], classes[given[first]], classes[suggested[first]], doubt[first])


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _with_blanks(parts: Sequence[Tensor], unreadable: Sequence[int], blank: Any) -> np.ndarray:
    """The answers as one array, with `blank` at the position of each unreadable input."""
    found = np.ascontiguousarray(_joined(parts).numpy(force=True))
    if not unreadable:
        return found
    return np.insert(found, np.subtract(unreadable, range(len(unreadable))), blank, axis=0)


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except (RuntimeError, ValueError):  # Arrays compare element by element.
        return np.array_equal(first, second)
