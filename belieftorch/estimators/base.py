"""What the classifiers share: tables and labels go in, a decider answers, arrays come out."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from belieftorch.decision import Assessment, Explanation
from belieftorch.estimators.columns import Matrix
from belieftorch.estimators.fitted import DeciderEstimator, as_tensor
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.estimators.soft_labels import as_evidence, is_soft, soft_labels
from belieftorch.estimators.weights import group_codes
from belieftorch.heads.base import Head
from belieftorch.heads.labels import Audit
from belieftorch.mass import Mass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks, join_each

# A neighbour search reads the whole support for each chunk, which must be worth it.
_LEAST_ROWS = 4096


class EvidentialClassifier(DeciderEstimator):
    """A head as a scikit-learn classifier.

    `X` is `(n, D)`: an array, a tensor or a data frame, whose columns are matched by name.
    Classes are in the order of `classes_` throughout.

    Attributes:
        classes_: `(C,)`: the labels, sorted, in the type that they came in.
        n_features_in_: D.
        feature_names_in_: `(D,)`, when the training columns had names.
        decider_: The `Decider` around the fitted head.

    Example:
        >>> from belieftorch import BEKNNClassifier
        >>> model = BEKNNClassifier().fit([[0], [1], [8], [9]], ["low", "low", "high", "high"])
        >>> model.classes_.tolist(), model.predict([[7]]).tolist()
        (['high', 'low'], ['high'])
    """

    @property
    def head_(self) -> Head:
        """The fitted head, whose classes are positions in `classes_`."""
        return self._decider().head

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
        """Learn from the rows of `X` and their labels.

        Args:
            X: `(n, D)`.
            y: `(n,)`, of any type. Labels that say "one of these" are a boolean `(n, C)`, whose
                columns may name the classes, and soft labels are a `Mass`.
            sample_weight: `(n,)`: how many times each row counts. Weights that are not whole
                numbers are scaled to average 1 and rounded.
            groups: `(n,)`, such as each row's patient. The rows of a group share a fold in every
                cross-validation inside the model.
        """
        return self._fit(X, y, sample_weight, groups)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable label, `(n,)`; of tied classes, the first."""
        positions = self._map(self._decider().predict, X)
        return self.classes_[positions]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Pignistic probabilities, `(n, C)`."""
        decider = self._decider()
        return self._map(lambda x: decider(x).exp_(), X)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Their logarithms, `(n, C)`, still finite where the probabilities round to 0."""
        return self._map(self._decider(), X)

    def predict_mass(self, X: Any) -> Mass:
        """The mass function of each row, with batch shape `(n,)`, on the model's device."""
        mass = self._decider().evidence(self._whole(X))
        return mass.with_frame(self.classes_, prefer_indices=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict`."""
        predicted = self.predict(X)
        classes, codes = learn_labels(y, len(predicted))
        # scikit-learn's own score takes only numbers and text.
        right = predicted == classes[codes]
        if isinstance(classes[0], str) != isinstance(predicted[0], str) and not right.any():
            raise ValueError(
                "Mix of label types: text on one side and not on the other. Give y as fit had it."
            )
        return float(np.average(right, weights=sample_weight))

    def calibrate(self, X: Any, y: Any, *, cv: int | None = None, groups: Any = None) -> Self:
        """Fit the temperature that makes the probabilities honest. Do it before conformalizing.

        Args:
            X: `(n, D)`: rows that were not given to `fit`.
            y: `(n,)`: their labels.
            cv: `X` and `y` are instead the training data, to be scored in this many folds.
            groups: With `cv`, the group of each row. The rows of a group share a fold.
        """
        features, labels, groups = self._labelled(X, y, groups)
        self._decider().calibrate(features, labels, cv=cv, groups=groups)
        return self

    def conformalize(self, X: Any, y: Any, *, cv: int | None = None, groups: Any = None) -> Self:
        """Record the scores behind `predict_set` and `is_novel`.

        The arguments are those of `calibrate`. Without `cv` the rates are guaranteed for
        rows drawn as these were; with it they are approximate, and no row is set aside.
        """
        features, labels, groups = self._labelled(X, y, groups)
        self._decider().conformalize(features, labels, cv=cv, groups=groups)
        return self

    def predict_set(
        self,
        X: Any,
        coverage: float = 0.9,
        *,
        method: str = "conformal",
        allow_empty: bool = True,
        per_class: bool = False,
    ) -> np.ndarray:
        """The classes that each row may be, boolean `(n, C)`; see `Decider.predict_set`."""
        sets = self._decider().predict_set
        return self._map(
            lambda x: sets(
                x, coverage, method=method, allow_empty=allow_empty, per_class=per_class
            ),
            X,
        )

    def novelty_score(self, X: Any) -> np.ndarray:
        """How unlike every class each row is, `(n,)`, in the head's own unit."""
        return self._map(self._decider().novelty_score, X)

    def is_novel(self, X: Any, false_rate: float = 0.05) -> np.ndarray:
        """Whether each row is none of the classes, `(n,)`.

        About `false_rate` of the known classes' rows are flagged. Without `conformalize`,
        the first call finds the threshold by cross-validation on the training data.
        """
        return self._map(partial(self._decider().is_novel, false_rate=false_rate), X)

    def ambiguity_score(self, X: Any) -> np.ndarray:
        """How torn between the known classes each row is, `(n,)`: 0 is sure, 1 is uniform."""
        return self._map(self._decider().ambiguity_score, X)

    def expected_cost(self, X: Any, costs: Any, *, criterion: str = "pignistic") -> np.ndarray:
        """The expected cost of each of A actions, `(n, A)`.

        Args:
            X: `(n, D)`.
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
        return self.classes_[expected.argmin(1)]

    def assess(
        self,
        X: Any,
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        allow_empty: bool = True,
        per_class: bool = False,
    ) -> Assessment[np.ndarray]:
        """Labels, probabilities, conformal sets, conflict and novelty, in one pass over `X`."""
        assess = partial(
            self._decider().assess,
            coverage=coverage,
            false_rate=false_rate,
            allow_empty=allow_empty,
            per_class=per_class,
        )
        parts = self._in_chunks(assess, X, partial(join_each, dim=0))
        found = Assessment(*(part.numpy(force=True) for part in parts))
        return found._replace(prediction=self.classes_[found.prediction])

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
            self._whole(X),
            attributes=self._columns.names,
            classes=self.classes_.tolist(),
            by=by or self._explained_by(),
        )
        if found.index is None or self._rows is None:
            return found
        rows = self._rows.to(found.index.device)[found.index]
        return replace(found, index=rows.where(found.index >= 0, -1))

    def audit(self, X: Any = None, y: Any = None, *, threshold: float = 0.5) -> Audit:
        """The rows whose labels the other rows contradict, and the labels that they suggest.

        Args:
            X: `(n, D)`. The default is the training rows, for a neighbour model without `tune`
                and for any model with `trust_labels=False`. Other models do not keep them.
            y: Its labels.
            threshold: List the rows whose label is wrong with at least this probability.

        Returns:
            Arrays, the most doubtful row first.
        """
        if X is None and y is not None:
            raise ValueError("y was given without X. Pass both, or neither.")
        if X is None and self.trust_labels and not self.head_.keeps_support:
            raise ValueError(f"This {type(self).__name__} keeps no samples. Pass X and y.")
        given = () if X is None else self._labelled(X, y, None)[:2]
        found = self._decider().audit(*given, threshold=threshold)
        rows, stated, suggested, doubt = (part.numpy(force=True) for part in found)
        if X is None and self._rows is not None:
            rows = self._rows.numpy()[rows]
        # A weighted row is there several times.
        first = np.sort(np.unique(rows, return_index=True)[1])
        labels = self.classes_[stated[first]], self.classes_[suggested[first]]
        return Audit(rows[first], *labels, doubt[first])

    def _chosen(self) -> dict[str, Any]:
        """What a head without a `resolved` of its own chose in fitting."""
        return {}

    def _explained_by(self) -> str:
        return "source"

    def _matrix(self, X: Any) -> Matrix:
        return self._columns.encode(X)

    def _whole(self, X: Any) -> Tensor:
        device = self._decider().device
        return as_tensor(self._matrix(X), device)

    def _labelled(self, X: Any, y: Any, groups: Any) -> tuple[Tensor, Any, Tensor | None]:
        features = self._whole(X)
        labels: Tensor | Mass
        if is_soft(y):
            labels = as_evidence(soft_labels(y, len(features), self.classes_)[1], features.device)
        else:
            labels = as_tensor(encode_labels(y, len(features), self.classes_), features.device)
        codes = group_codes(groups, len(features))
        return features, labels, None if codes is None else as_tensor(codes, features.device)

    @torch.no_grad()
    def _in_chunks(self, answer: Callable[[Tensor], Any], X: Any, join: Any) -> Any:
        device = self.decider_.device
        step = max(_LEAST_ROWS, chunk_bytes(device) // (8 * len(self.classes_)))
        return in_chunks(answer, as_tensor(self._matrix(X)), step, join, device=device)

    def _map(self, answer: Callable[[Tensor], Tensor], X: Any) -> np.ndarray:
        """`answer` for every row, a chunk at a time."""
        found = self._in_chunks(lambda rows: answer(rows).cpu(), X, 0)
        return np.ascontiguousarray(found.numpy(force=True))
