"""A head, and the held-out scores that give its decisions a stated rate."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from belieftorch.decision.costs import expected_cost
from belieftorch.decision.explanation import Explanation, source_names
from belieftorch.decision.held_out import cross_fitted
from belieftorch.decision.sets import as_rate, conformal_rank, conformal_set, undominated
from belieftorch.heads.base import Head
from belieftorch.heads.memory import MemoryHead
from belieftorch.heads.temperature import fit_temperature
from belieftorch.mass import Mass
from belieftorch.runtime.state import Stateful, at_least
from belieftorch.support import as_support

Array = TypeVar("Array")

# Each copy sees nine tenths of the support, so its scores are close to the full head's.
_NOVELTY_FOLDS = 10


class Assessment(NamedTuple, Generic[Array]):
    """The answers about n samples: tensors from a decider, arrays from an estimator.

    Attributes:
        prediction: ``(n,)``: the most probable class.
        probabilities: ``(n, C)``, pignistic.
        sets: ``(n, C)``, boolean: the conformal sets.
        weight_of_conflict: ``(n,)``: how much the sources disagree, ``-log(1 - K)``.
        novel: ``(n,)``, boolean: whether the sample is unlike every class.
    """

    prediction: Array
    probabilities: Array
    sets: Array
    weight_of_conflict: Array
    novel: Array


class Decider(Stateful):
    """Calibration, sets, rejection, costs and explanations for any head.

    Calling it calls the head. Its thresholds describe the head as it was at :meth:`conformalize`,
    so call that again after changing the head's support or temperature.

    Args:
        head: Already fitted, or to be fitted through :meth:`fit`.
    """

    set_scores: Tensor
    novelty_scores: Tensor

    def __init__(self, head: Head) -> None:
        super().__init__()
        if not isinstance(head, Head):
            raise TypeError(
                f"Decider takes a head, such as BEKNN(), not {type(head).__name__}. The estimators "
                "already have its methods."
            )
        self.head = head
        self.register_buffer("set_scores", torch.empty(0, device=self._device))
        self.register_buffer("novelty_scores", torch.empty(0, device=self._device))
        self._unscored: tuple[Tensor, Tensor] | None = None

    def fit(
        self, support: Tensor, labels: Tensor | None = None, *, num_classes: int | None = None
    ) -> Self:
        """Fit the head, so that :meth:`is_novel` needs no other data.

        The support is kept until the first :meth:`is_novel`, save or pickle, which
        cross-validates on it. A batch of supports needs :meth:`conformalize` instead.
        """
        self.head.fit(support, labels, num_classes=num_classes)
        self.set_scores = self.novelty_scores = torch.empty(0, device=self._device)
        self._unscored = None
        checked = as_support(support.detach(), labels, num_classes)
        if checked.features.ndim == 2:
            # A copy either way: changing the caller's tensor must not change the threshold.
            head = self.head
            features = head.support if isinstance(head, MemoryHead) else checked.features.clone()
            self._unscored = features, checked.labels.clone()
        return self

    def forward(self, query: Tensor, **support: Any) -> Tensor:
        """The head's log-probabilities, ``(*batch, Q, C)``."""
        return self.head(query, **support)

    @torch.no_grad()
    def calibrate(self, features: Tensor, labels: Tensor, *, cv: int | None = None) -> Self:
        """Set the head's temperature to the one with the least log-loss.

        Conformal sets depend on the temperature, so :meth:`conformalize` comes afterwards.

        Args:
            features: ``(*batch, n, D)``: samples that the head was not fitted on.
            labels: ``(n,)`` or ``(*batch, n)``, with -1 for padding.
            cv: The samples are instead the head's own support ``(N, D)``, each to be scored by a
                copy of the head fitted on the other ``cv - 1`` folds.
        """
        before = self.head.log_temperature.clone()
        self.head.temperature = 1.0
        try:
            parts = [(h.evidence(x), y) for h, x, y in self._held_out(features, labels, cv)]
        finally:
            self.head.log_temperature.data.copy_(before)
        masses, truths = zip(*parts, strict=True)
        mass = masses[0] if len(masses) == 1 else Mass.cat(masses, 0)
        self.head.temperature = fit_temperature(mass, torch.cat(truths))
        self.set_scores = self.set_scores.new_empty(0)
        return self

    @torch.no_grad()
    def conformalize(self, features: Tensor, labels: Tensor, *, cv: int | None = None) -> Self:
        """Record the scores that :meth:`predict_set` and :meth:`is_novel` take thresholds from.

        The arguments are those of :meth:`calibrate`. Without ``cv`` the rates are guaranteed for
        samples drawn as these were; with it they are approximate, and no sample is set aside.
        """
        for_sets, for_novelty = [], []
        for head, x, y in self._held_out(features, labels, cv):
            log_probabilities = head(x)
            y = y.expand(log_probabilities.shape[:-1])
            of_truth = log_probabilities.gather(-1, y.clamp_min(0)[..., None])[..., 0]
            for_sets.append(-of_truth[y >= 0])
            for_novelty.append(head.novelty_score(x)[y >= 0])
        self.set_scores = torch.cat(for_sets).sort().values
        self.novelty_scores = torch.cat(for_novelty).sort().values
        self._unscored = None
        return self

    @torch.no_grad()
    def predict_set(
        self,
        query: Tensor,
        coverage: float = 0.9,
        *,
        method: str = "conformal",
        allow_empty: bool = True,
    ) -> Tensor:
        """The classes that each query may be, as a boolean ``(*batch, Q, C)``.

        Args:
            query: ``(*batch, Q, D)``.
            coverage: The rate at which a conformal set holds the truth.
            method: ``"conformal"``, or ``"dominance"`` for the classes whose plausibility reaches
                the highest belief, which needs no held-out data and promises no coverage.
            allow_empty: False adds the prediction to an empty set, which raises the coverage.
        """
        if method not in ("conformal", "dominance"):
            raise ValueError(f"method must be 'conformal' or 'dominance', not {method!r}.")
        mass = self.head.evidence(query)
        if method == "dominance":
            return undominated(mass)
        return self._sets(mass, mass.log_pignistic(), coverage, allow_empty)

    def novelty_score(self, query: Tensor) -> Tensor:
        """How unlike every class each query is, ``(*batch, Q)``, in the head's own unit."""
        return self.head.novelty_score(query)

    @torch.no_grad()
    def is_novel(self, query: Tensor, false_rate: float = 0.05) -> Tensor:
        """Whether each query is none of the classes, ``(*batch, Q)``.

        Args:
            query: ``(*batch, Q, D)``.
            false_rate: The share of the known classes' samples that may be flagged. With n
                held-out scores it cannot go below ``1 / (n + 1)``; asking for less warns.
        """
        rate = as_rate("false_rate", false_rate)
        novelty = self.head.novelty_score(query)
        self._score_support()
        count = len(self.novelty_scores)
        if count == 0:
            raise ValueError(
                "is_novel has no held-out scores to set its threshold by. Fit on at least 2 "
                "samples through this object, or call conformalize with held-out samples."
            )
        rank = conformal_rank(count, 1 - rate)
        if rank > count:
            warnings.warn(
                f"false_rate={false_rate} needs {math.ceil(1 / rate) - 1} held-out samples, but "
                f"there are {count}: about 1 in {count + 1} known samples will be flagged.",
                stacklevel=3,
            )
        return novelty > self.novelty_scores[min(rank, count) - 1]

    def ambiguity_score(self, query: Tensor) -> Tensor:
        """How torn between the known classes each query is, ``(*batch, Q)``.

        The entropy of the pignistic probabilities over its maximum: 0 is sure, 1 is uniform.
        """
        probabilities = self.head.evidence(query).pignistic()
        return torch.special.entr(probabilities).sum(-1) / math.log(max(2, probabilities.shape[-1]))

    def expected_cost(self, query: Tensor, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """``(*batch, Q, A)``; see :func:`expected_cost` for ``costs[truth][action]``."""
        return expected_cost(self.head.evidence(query), costs, criterion=criterion)

    @torch.no_grad()
    def decide(self, query: Tensor, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """The action of least expected cost, ``(*batch, Q)``: a column of ``costs``."""
        return self.expected_cost(query, costs, criterion=criterion).argmin(-1)

    @torch.no_grad()
    def assess(
        self,
        query: Tensor,
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        allow_empty: bool = True,
    ) -> Assessment[Tensor]:
        """The prediction with all that qualifies it, from one mass function."""
        mass = self.head.evidence(query)
        log_probabilities = mass.log_pignistic()
        return Assessment(
            mass.argmax(),
            log_probabilities.exp(),
            self._sets(mass, log_probabilities, coverage, allow_empty),
            mass.weight_of_conflict(),
            self.is_novel(query, false_rate),
        )

    @torch.no_grad()
    def explain(
        self,
        query: Tensor,
        *,
        attributes: Sequence[str] | None = None,
        classes: Sequence[Any] | None = None,
    ) -> Explanation:
        """Each source's share of the evidence about each query.

        Args:
            query: ``(*batch, Q, D)``.
            attributes: The names of the D features, for a head whose sources they are.
            classes: The names of the C classes.
        """
        found = self.head.contributions(query)
        num_classes = found.evidence.shape[-1]
        for what, names, count in (
            ("attributes", attributes, query.shape[-1]),
            ("classes", classes, num_classes),
        ):
            if names is not None and len(names) != count:
                raise ValueError(f"There are {count} {what}, but {len(names)} names for them.")
        return Explanation(
            found.evidence,
            source_names(found, attributes),
            tuple(range(num_classes) if classes is None else classes),
            self.head.predict(query),
            found.rows,
        )

    @property
    def _device(self) -> torch.device:
        return self.head.log_temperature.device

    def _sets(
        self, mass: Mass, log_probabilities: Tensor, coverage: float, allow_empty: bool
    ) -> Tensor:
        if len(self.set_scores) == 0:
            raise ValueError(
                "Conformal sets need conformalize first, after any calibrate: give it held-out "
                "samples, or the training samples with cv=10. method='dominance' needs neither."
            )
        sets = conformal_set(log_probabilities, self.set_scores, coverage)
        return sets if allow_empty else sets.scatter(-1, mass.argmax()[..., None], True)

    def _held_out(
        self, features: Tensor, labels: Tensor, cv: int | None
    ) -> Iterator[tuple[Head, Tensor, Tensor]]:
        """Groups of samples and labels, each with a head that was not fitted on it."""
        if labels is None:
            raise ValueError("Held-out samples need their labels.")
        checked = as_support(features, labels, None)
        features, labels = checked.features, checked.labels
        num_classes = self.head.evidence(features[..., :1, :]).num_classes
        if checked.num_classes > num_classes:
            raise ValueError(
                f"The label {checked.num_classes - 1} is not one of the head's {num_classes} "
                "classes. Give the label -1 to samples that should be left out."
            )
        if cv is None:
            yield self.head, features, labels
            return
        folds = at_least(2, "cv", cv)
        if labels.ndim != 1 or sum(checked.sizes) < 2:
            raise ValueError(
                f"cv={cv} needs one support (N, D) of at least 2 samples; "
                f"this one is {tuple(features.shape)}."
            )
        features, labels = features[labels >= 0], labels[labels >= 0]
        for head, rows in cross_fitted(
            self.head, features, labels, num_classes=num_classes, folds=folds
        ):
            yield head, features[rows], labels[rows]

    @torch.no_grad()
    def _score_support(self) -> None:
        """Turn the support that :meth:`fit` kept into held-out novelty scores, once."""
        if (unscored := self._unscored) is None:
            return
        features, labels = (part.to(self._device) for part in unscored)
        if (labels >= 0).sum() > 1:
            parts = self._held_out(features, labels, _NOVELTY_FOLDS)
            self.novelty_scores = torch.cat([h.novelty_score(x) for h, x, _ in parts]).sort().values
        self._unscored = None

    def __getstate__(self) -> dict[str, Any]:
        self._score_support()
        return super().__getstate__()

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._score_support()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._unscored = None
        super()._load_from_state_dict(*args, **kwargs)
