"""The evidential nearest-neighbour classifiers for tables."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.utils.metaestimators import available_if

from belieftorch.decision import Decider
from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Columns
from belieftorch.estimators.labels import learn_labels
from belieftorch.heads.base import Head
from belieftorch.heads.beknn import BEKNN
from belieftorch.heads.eknn import EKNN
from belieftorch.heads.tuned import TunedNeighbors
from belieftorch.runtime.state import switch
from belieftorch.transforms import Standardize


class _NeighborClassifier(EvidentialClassifier):
    """A classifier that keeps its training rows, and so can take more of them."""

    tune: bool
    metric: str
    standardize: bool | str
    temperature: float
    # Whether rows were added since the last calibration, which the next answer then repeats.
    _has_grown = False

    @available_if(lambda self: not self.tune)
    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Add rows. The result is that of one `fit` on all the rows so far.

        The next answer cross-validates on all of them again, so add many rows between two answers.
        With `calibration=None`, or after `conformalize` on other rows, sets need `conformalize`.

        Args:
            X: `(n, D)`, with `y`, `sample_weight` and `groups` as for `fit`. The weights keep the
                unit of the first call.
            classes: Every label that will ever occur. The first call needs it.
        """
        if isinstance(self.class_weight, str):
            raise ValueError(
                "class_weight='balanced' needs all the labels at once. Give partial_fit a dict, "
                "such as one from sklearn.utils.compute_class_weight."
            )
        known = None if classes is None else learn_labels(classes, len(classes))[0]
        if not self.__sklearn_is_fitted__():
            if known is None:
                raise ValueError("classes must be passed on the first call to partial_fit.")
            self._fit(X, y, sample_weight, groups, known)._has_grown = self.calibration is not None
            return self
        if known is not None and known.tolist() != self.classes_.tolist():
            raise ValueError(
                f"classes={known.tolist()} is not the same as on the last call to partial_fit, "
                f"which was {self.classes_.tolist()}."
            )
        decider, before = super()._decider(), self._rows
        new, _, origins, _ = self._weighted_rows(
            self._columns, X, y, sample_weight, groups, self.classes_, self._weight_unit
        )
        count = len(decider.head.labels)
        decider.add(new)
        if before is not None or origins is not None:
            before = torch.arange(count) if before is None else before
            origins = torch.arange(len(new.labels)) if origins is None else origins
            self._rows = torch.cat([before, before[-1] + 1 + origins])
        self._has_grown = self.calibration is not None
        return self

    def _decider(self) -> Decider:
        decider = super()._decider()
        if self._has_grown and (rows := decider.head.stored_rows) is not None:
            self.decider_ = self._trained(self._columns, self.classes_, rows).in_place_of(decider)
            self._has_grown = False
        return self.decider_

    def _remember_parameters(self) -> None:
        super()._remember_parameters()
        self._has_grown = False

    def _candidates(self, columns: Columns, classes: np.ndarray) -> list[Head]:
        heads = [self._head(columns)]
        if self._chooses_scaling:
            heads.append(self._head(columns))
            heads[-1].transform = None
        return heads

    @property
    def _chooses_scaling(self) -> bool:
        """A given temperature is in the columns' own units, so they are then left as they are."""
        is_auto = isinstance(self.standardize, str) and self.standardize == "auto"
        return is_auto and self.calibration is not None and self.temperature == 1 and not self.tune

    def _chosen(self) -> dict[str, Any]:
        return {"standardize": self.head_.transform is not None} if self._chooses_scaling else {}

    def _depends_on(self, parameter: str) -> bool:
        return parameter != "random_state" or self.tune

    def _plain(self, kind: type[BEKNN | EKNN], **options: Any) -> Head:
        given = self.standardize != "auto" and switch("standardize", self.standardize)
        return kind(
            metric=self.metric,
            transform=Standardize() if given or self._chooses_scaling else None,
            temperature=self.temperature,
            trust_labels=self.trust_labels,
            **options,
        )

    def _tuned(self, rule: str, **defaults: Any) -> Head:
        scaling = "auto" if self.standardize == "auto" else False
        self._refuse_with_tune(**defaults, metric="euclidean", standardize=scaling)
        return TunedNeighbors(
            rule,
            generator=self._generator(),
            temperature=self.temperature,
            trust_labels=self.trust_labels,
        )


class BEKNNClassifier(_NeighborClassifier):
    """Each class's nearest rows say how possible the class is (Hu et al., 2025).

    With `calibration=None, reliability=1` this is the paper's method exactly.

    Args:
        k_per_class: The neighbours taken from each class.
        metric: `"euclidean"` or `"cosine"`.
        standardize: Give each column mean 0 and standard deviation 1 first. `"auto"` does so
            unless held-out rows favour the raw columns; without `calibration` it is False.
        temperature: Above 1 makes the probabilities less sure. `fit` keeps any value but 1, and
            `standardize="auto"` then leaves the columns as they are.
        tune: Choose the scaling, the neighbours and the temperature by cross-validation.
        random_state: Shuffles the folds of `tune`.
        calibration: See `EvidentialClassifier`, also for `reliability`, `class_weight`,
            `trust_labels` and `device`.

    Example:
        >>> model = BEKNNClassifier().fit([[0], [1], [8], [9]], ["low", "low", "high", "high"])
        >>> model.predict([[2], [7]]).tolist()
        ['low', 'high']
    """

    def __init__(
        self,
        k_per_class: int = 3,
        *,
        metric: str = "euclidean",
        standardize: bool | str = "auto",
        temperature: float = 1.0,
        tune: bool = False,
        calibration: str | None = "auto",
        reliability: float | str = "auto",
        class_weight: Any = None,
        trust_labels: bool = True,
        random_state: Any = None,
        device: str | torch.device = "auto",
    ) -> None:
        self.k_per_class = k_per_class
        self.metric = metric
        self.standardize = standardize
        self.temperature = temperature
        self.tune = tune
        self.calibration = calibration
        self.reliability = reliability
        self.class_weight = class_weight
        self.trust_labels = trust_labels
        self.random_state = random_state
        self.device = device

    def _head(self, columns: Columns) -> Head:
        if self.tune:
            return self._tuned("beknn", k_per_class=3)
        return self._plain(BEKNN, k_per_class=self.k_per_class)


class EKNNClassifier(_NeighborClassifier):
    """Each nearest row gives some mass to its class and the rest to ignorance (Denoeux, 1995).

    Distances depend on the columns' units, so mixed ones need `standardize` or `tune`.

    Args:
        k: The neighbours in all; None for three times the number of classes.
        variant: `"denoeux"` gives the mass `α exp(-γ d²)`. `"paper"` gives
            `exp(-(d - d_min))`, as Hu et al. do, and so decides as the nearest row does.
        alpha: The mass that a neighbour at distance 0 gives, under 1.
        gamma: One γ, or one for each class. None takes one over the square of the mean distance
            within each class.
        metric: See `BEKNNClassifier`, also for `standardize` and `temperature`.
        tune: Choose the scaling, the neighbours, the temperature and γ by cross-validation.
        random_state: Shuffles the folds of `tune`.
        calibration: See `EvidentialClassifier`, also for `reliability`, `class_weight`,
            `trust_labels` and `device`.

    Example:
        >>> model = EKNNClassifier().fit([[0], [1], [8], [9]], ["low", "low", "high", "high"])
        >>> model.predict([[2], [7]]).tolist()
        ['low', 'high']
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        variant: str = "denoeux",
        alpha: float = 0.95,
        gamma: Any = None,
        metric: str = "euclidean",
        standardize: bool | str = False,
        temperature: float = 1.0,
        tune: bool = False,
        calibration: str | None = "auto",
        reliability: float | str = "auto",
        class_weight: Any = None,
        trust_labels: bool = True,
        random_state: Any = None,
        device: str | torch.device = "auto",
    ) -> None:
        self.k = k
        self.variant = variant
        self.alpha = alpha
        self.gamma = gamma
        self.metric = metric
        self.standardize = standardize
        self.temperature = temperature
        self.tune = tune
        self.calibration = calibration
        self.reliability = reliability
        self.class_weight = class_weight
        self.trust_labels = trust_labels
        self.random_state = random_state
        self.device = device

    def _head(self, columns: Columns) -> Head:
        if self.tune:
            return self._tuned("eknn", k=None, variant="denoeux", alpha=0.95, gamma=None)
        return self._plain(EKNN, k=self.k, variant=self.variant, alpha=self.alpha, gamma=self.gamma)
