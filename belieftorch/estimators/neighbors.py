"""The evidential nearest-neighbour classifiers for tables."""

from typing import Any, Self

import torch
from sklearn.utils.metaestimators import available_if

from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.columns import Columns
from belieftorch.estimators.labels import learn_labels
from belieftorch.heads.base import Head
from belieftorch.heads.beknn import BEKNN
from belieftorch.heads.eknn import EKNN
from belieftorch.heads.tuned import TunedNeighbors
from belieftorch.transforms import Standardize


class _NeighborClassifier(EvidentialClassifier):
    """A classifier that keeps its training rows, and so can take more of them."""

    tune: bool
    metric: str
    standardize: bool
    temperature: float

    @available_if(lambda self: not self.tune)
    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Add rows. The result is that of one `fit` on all the rows so far.

        Conformal scores are discarded, since they described the model as it was.

        Args:
            X: `(n, D)`.
            y: `(n,)`.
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
            return self._fit(X, y, classes=known)
        if known is not None and known.tolist() != self.classes_.tolist():
            raise ValueError(
                f"classes={known.tolist()} is not the same as on the last call to partial_fit, "
                f"which was {self.classes_.tolist()}."
            )
        new = self._labelled(X, y)
        self.decider_.add(new)
        if self._rows is not None:
            self._rows = torch.cat([self._rows, self._rows[-1] + 1 + torch.arange(len(new.labels))])
        return self

    def _depends_on(self, parameter: str) -> bool:
        return parameter != "random_state" or self.tune

    def _plain(self, kind: type[BEKNN | EKNN], **options: Any) -> Head:
        return kind(
            metric=self.metric,
            transform=Standardize() if self.standardize else None,
            temperature=self.temperature,
            trust_labels=self.trust_labels,
            **options,
        )

    def _tuned(self, rule: str, **defaults: Any) -> Head:
        self._refuse_with_tune(**defaults, metric="euclidean", standardize=False)
        return TunedNeighbors(
            rule,
            generator=self._generator(),
            temperature=self.temperature,
            trust_labels=self.trust_labels,
        )


class BEKNNClassifier(_NeighborClassifier):
    """Each class's nearest rows say how possible the class is (Hu et al., 2025).

    Distances depend on the columns' units, so mixed ones need `standardize` or `tune`. The
    methods are those of `EvidentialClassifier`.

    Args:
        k_per_class: The neighbours taken from each class.
        metric: `"euclidean"` or `"cosine"`.
        standardize: Give each column mean 0 and standard deviation 1 first.
        temperature: Above 1 makes the probabilities less sure. `calibrate` replaces it.
        tune: Choose the scaling, the neighbours and the temperature by cross-validation.
        reliability: How far to trust the model, from 0 to 1. The rest is ignorance, which widens
            the intervals from belief to plausibility. `"auto"` trusts it less on a row unlike the
            training rows, and when there are few of them.
        class_weight: `"balanced"`, or a dict from labels to numbers that multiply the classes'
            plausibilities. Unequal weights make `fit` calibrate the model first.
        trust_labels: False takes each label as evidence that the other rows can outweigh.
        random_state: Seeds that choice.
        device: Where to fit and predict; `"auto"` is CUDA when present.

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
        standardize: bool = False,
        temperature: float = 1.0,
        tune: bool = False,
        reliability: float | str = 1.0,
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

    Distances depend on the columns' units, so mixed ones need `standardize` or `tune`. The
    methods are those of `EvidentialClassifier`.

    Args:
        k: The neighbours in all; None for three times the number of classes.
        variant: `"denoeux"` gives the mass `α exp(-γ d²)`. `"paper"` gives
            `exp(-(d - d_min))`, as Hu et al. do, and so decides as the nearest row does.
        alpha: The mass that a neighbour at distance 0 gives, under 1.
        gamma: One γ, or one for each class. None takes one over the square of the mean distance
            within each class.
        metric: `"euclidean"` or `"cosine"`.
        standardize: Give each column mean 0 and standard deviation 1 first.
        temperature: Above 1 makes the probabilities less sure. `calibrate` replaces it.
        tune: Choose the scaling, the neighbours, the temperature and γ by cross-validation.
        reliability: How far to trust the model, from 0 to 1. The rest is ignorance, which widens
            the intervals from belief to plausibility. `"auto"` trusts it less on a row unlike the
            training rows, and when there are few of them.
        class_weight: `"balanced"`, or a dict from labels to numbers that multiply the classes'
            plausibilities. Unequal weights make `fit` calibrate the model first.
        trust_labels: False takes each label as evidence that the other rows can outweigh.
        random_state: Seeds that choice.
        device: Where to fit and predict; `"auto"` is CUDA when present.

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
        standardize: bool = False,
        temperature: float = 1.0,
        tune: bool = False,
        reliability: float | str = 1.0,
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
        self.reliability = reliability
        self.class_weight = class_weight
        self.trust_labels = trust_labels
        self.random_state = random_state
        self.device = device

    def _head(self, columns: Columns) -> Head:
        if self.tune:
            return self._tuned("eknn", k=None, variant="denoeux", alpha=0.95, gamma=None)
        return self._plain(EKNN, k=self.k, variant=self.variant, alpha=self.alpha, gamma=self.gamma)
