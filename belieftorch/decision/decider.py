"""A head, and the held-out scores that give its decisions a stated rate."""

import math
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from belieftorch.decision.attribution import column_contributions
from belieftorch.decision.class_weights import with_class_weights
from belieftorch.decision.costs import expected_cost
from belieftorch.decision.explanation import Explanation, explanation_of
from belieftorch.decision.samples import Samples, held_out, refuse_infinity
from belieftorch.decision.scores import ScoredHead
from belieftorch.decision.sets import as_rate, conformal_rank, conformal_set, undominated, within
from belieftorch.heads.base import Head
from belieftorch.heads.fusion import as_head
from belieftorch.heads.labels import Audit
from belieftorch.mass import Mass
from belieftorch.runtime.notices import warn
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.state import one_of, switch
from belieftorch.runtime.tracing import has_values
from belieftorch.selection import reliability as trust
from belieftorch.selection.temperature import fit_temperature
from belieftorch.sources import Source

Array = TypeVar("Array")


class Assessment(NamedTuple, Generic[Array]):
    """The answers about n samples: tensors from a decider, arrays from an estimator.

    Attributes:
        prediction: `(n,)`: the most probable class.
        probabilities: `(n, C)`, pignistic.
        sets: `(n, C)`, boolean: the conformal sets.
        weight_of_conflict: `(n,)`: how much the sources disagree, `-log(1 - K)`.
        novel: `(n,)`, boolean: whether the sample is unlike every class.

    Example:
        >>> from belieftorch import BEKNN
        >>> x, y = torch.arange(40.0)[:, None], torch.arange(40) // 20
        >>> decider = Decider(BEKNN()).fit(x, y).conformalize(x, y, cv=10)
        >>> found = decider.assess(torch.tensor([[3.0], [100.0]]))
        >>> found.prediction, found.novel
        (tensor([0, 1]), tensor([False,  True]))
    """

    prediction: Array
    probabilities: Array
    sets: Array
    weight_of_conflict: Array
    novel: Array


class Decider(ScoredHead):
    """Calibration, sets, rejection, costs and explanations for any head.

    The thresholds describe the head as it was when they were measured. If the head changes
    afterwards, the methods that use them ask you to conformalize again.

    Args:
        head: Already fitted, or to be fitted through `fit`. A plain `Source` is always fitted
            through `fit`. With a `Fusion`, any input may be a dict of tensors.
        reliability: How far to trust the head, from 0 to 1. The rest of the mass goes to
            ignorance. `"auto"` trusts it less on a row unlike its training rows, and when it has
            few of them. The predicted class is the same at any reliability.
        class_weight: C numbers that multiply the plausibilities of the classes.

    Example:
        >>> from belieftorch import BEKNN
        >>> x, y = torch.arange(40.0)[:, None], torch.arange(40) // 20
        >>> decider = Decider(BEKNN(), reliability="auto").fit(x, y)
        >>> belief, plausibility = decider.evidence(torch.tensor([[3.0], [100.0]])).intervals()
        >>> (plausibility - belief).amax(-1).round(decimals=2)
        tensor([0.0500, 1.0000])
    """

    def __init__(
        self,
        head: Source,
        *,
        reliability: float | str = 1.0,
        class_weight: Sequence[float] | Tensor | None = None,
    ) -> None:
        if not isinstance(head, Source):
            raise TypeError(
                f"Decider takes a head or a Source, such as BEKNN(), not {type(head).__name__}. "
                "The estimators already have its methods."
            )
        super().__init__(as_head(head))
        self.reliability = trust.as_reliability(reliability)
        self.class_weight = _as_weights(class_weight)

    def fit(
        self,
        support: Any,
        labels: Any = None,
        *,
        num_classes: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Fit the head, so that `is_novel` needs no other data.

        The support is kept until the first `is_novel`, save or pickle, which cross-validates on
        it. A batch of supports needs `conformalize` instead.

        Args:
            support: As for the head's `fit`, as are `labels` and `num_classes`.
            groups: `(N,)` integers, such as a patient's number. The rows of a group share a fold
                in every cross-validation.
        """
        self.head.fit(support, labels, num_classes=num_classes, groups=groups)
        self._fitted_on(Samples.of(self._features(support), labels, groups))
        return self

    def add(self, features: Tensor, labels: Tensor) -> Self:
        """Add samples to a head that keeps its support. This discards the conformal scores."""
        self.head.add(features, labels)
        self._follow_support()
        return self

    def audit(self, support: Any = None, labels: Any = None, *, threshold: float = 0.5) -> Audit:
        """The rows whose labels are in doubt, as the head's `audit` finds them.

        Without arguments it needs a head that keeps its support, or has `trust_labels=False`.
        """
        rows = None if support is None else self._features(support)
        return self.head.audit(rows, labels, threshold=threshold)

    def forward(self, query: Any, **support: Any) -> Tensor:
        """Log pignistic probabilities, `(*batch, Q, C)`."""
        if self.reliability == 1 and self.class_weight is None:
            return self.head(query, **support)
        return self.evidence(query, **support).log_pignistic()

    def evidence(self, query: Any, **support: Any) -> Mass:
        """The head's mass functions `(*batch, Q)`, after the class weights and the discount."""
        if support and self.reliability == "auto":
            raise ValueError(
                "reliability='auto' is learned on one support. Give that to fit, in place of "
                "support= and labels=."
            )
        return self._discounted(self._weighted(self.head, query, **support), query)

    @torch.no_grad()
    def predict(self, query: Any) -> Tensor:
        """The most probable class, `(*batch, Q)`; of tied classes, the first."""
        if self.class_weight is None:
            return self.head.predict(query)
        mass = self._weighted(self.head, query)
        _refuse_nan(mass.contour(), "queries")
        return mass.argmax()

    @torch.no_grad()
    def calibrate(
        self,
        features: Any,
        labels: Any,
        *,
        cv: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Set the head's temperature to the one with the least log-loss.

        Conformal sets depend on the temperature, so `conformalize` comes afterwards.

        Args:
            features: `(*batch, n, D)`: samples that the head was not fitted on.
            labels: `(n,)` or `(*batch, n)`, with -1 for padding. Of set-valued labels, only those
                that name one class are used.
            cv: The samples are instead the head's own support `(N, D)`, each to be scored by a
                copy of the head fitted on the other `cv - 1` folds.
            groups: With `cv`, `(N,)` integers. The rows of a group share a fold.
        """
        samples = self._labelled(features, labels, cv, groups)
        before = self.head.log_temperature.clone()
        self.head.temperature = 1.0
        try:
            parts = [
                (h.evidence(s.features), s.labels)
                for h, s in held_out(self.head, samples, cv, for_temperature=True)
            ]
        finally:
            self.head.log_temperature.data.copy_(before)
        masses, truths = zip(*parts, strict=True)
        mass, truth = masses[0] if len(masses) == 1 else Mass.cat(masses, 0), torch.cat(truths)
        _refuse_nan(mass.contour().where(truth[..., None] >= 0, 0), "held-out samples")
        self.head.temperature = fit_temperature(mass, truth)
        self.set_scores = self.set_labels = self.set_scores.new_empty(0)
        return self

    @torch.no_grad()
    def conformalize(
        self,
        features: Any,
        labels: Any,
        *,
        cv: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Record the scores that `predict_set` and `is_novel` take their thresholds from.

        The arguments are those of `calibrate`. Without `cv` the rates are guaranteed for samples
        drawn as these were. With it they are approximate, and no sample is set aside.
        """
        samples = self._labelled(features, labels, cv, groups)

        def scores(head: Head, part: Samples) -> Tensor:
            if self.class_weight is None:
                logs = head(part.features)
            else:
                logs = self._weighted(head, part.features).log_pignistic()
            truth = part.labels.expand(logs.shape[:-1]).clamp_min(0)
            surprise = -logs.gather(-1, truth[..., None])[..., 0]
            return torch.stack([surprise, head.novelty_score(part.features)], -1)

        found, truths = self._scored(scores, samples, cv)
        _refuse_nan(found, "held-out samples")
        surprise = found[:, 0]
        if cv is not None and samples.groups is None and samples.has_many_copies():
            # Equal rows are either one observation repeated, or separate ones in a coarse table.
            # The folds assumed the first. Try the second too, and keep the more cautious scores.
            apart = samples._replace(groups=torch.arange(len(samples.labels), device=self.device))
            other, labels = self._scored(scores, apart, cv)
            if _high(other[:, 0]) > _high(surprise):
                surprise, truths = other[:, 0], labels
        self._record(surprise, truths, found[:, 1])
        return self

    @torch.no_grad()
    def predict_set(
        self,
        query: Any,
        coverage: float = 0.9,
        *,
        method: str = "conformal",
        allow_empty: bool = True,
        per_class: bool = False,
    ) -> Tensor:
        """The classes that each query may be, as a boolean `(*batch, Q, C)`.

        Args:
            query: `(*batch, Q, D)`.
            coverage: The rate at which a conformal set holds the truth.
            method: `"conformal"`, or `"dominance"` for the classes whose plausibility reaches the
                highest belief. That needs no held-out data, and promises no coverage.
            allow_empty: False adds the prediction to an empty set, which raises the coverage.
            per_class: Reach the coverage for each class, not just on average. A class with too
                few held-out samples (under 9 for 0.9) is then in every set.
        """
        if one_of("method", method, ("conformal", "dominance")) == "conformal":
            mass = self._weighted(self.head, query)
            return self._sets(query, mass, mass.log_pignistic(), coverage, allow_empty, per_class)
        if per_class:
            raise ValueError("per_class=True needs method='conformal': dominance has no coverage.")
        return undominated(self.evidence(query))

    def novelty_score(self, query: Any) -> Tensor:
        """How unlike every class each query is, `(*batch, Q)`, in the head's own unit."""
        return self.head.novelty_score(query)

    @torch.no_grad()
    def is_novel(self, query: Any, false_rate: float = 0.05) -> Tensor:
        """Whether each query is none of the classes, `(*batch, Q)`.

        Args:
            query: `(*batch, Q, D)`.
            false_rate: The share of the known classes' samples that may be flagged. With n
                held-out scores it cannot go below `1 / (n + 1)`; asking for less warns.
        """
        rate = as_rate("false_rate", false_rate)
        novelty, scores = self.head.novelty_score(query), self._current_novelty_scores("is_novel")
        count = len(scores)
        rank = conformal_rank(count, 1 - rate)
        if rank > count:
            warn(
                f"false_rate={false_rate} needs {math.ceil(1 / rate) - 1} held-out samples, but "
                f"there are {count}: about 1 in {count + 1} known samples will be flagged."
            )
        return ~within(novelty, scores[min(rank, count) - 1])

    def ambiguity_score(self, query: Any) -> Tensor:
        """How torn between the known classes each query is, `(*batch, Q)`.

        It is the entropy of the probabilities, before any discount, over its maximum: 0 is sure,
        and 1 is uniform.
        """
        probabilities = self._weighted(self.head, query).pignistic()
        return torch.special.entr(probabilities).sum(-1) / math.log(max(2, probabilities.shape[-1]))

    def expected_cost(self, query: Any, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """`(*batch, Q, A)`. The function `expected_cost` describes `costs[truth][action]`."""
        return expected_cost(self.evidence(query), costs, criterion=criterion)

    @torch.no_grad()
    def decide(self, query: Any, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """The action of least expected cost, `(*batch, Q)`: a column of `costs`."""
        expected = self.expected_cost(query, costs, criterion=criterion)
        _refuse_nan(expected, "queries")
        return expected.argmin(-1)

    @torch.no_grad()
    def assess(
        self,
        query: Any,
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        allow_empty: bool = True,
        per_class: bool = False,
    ) -> Assessment[Tensor]:
        """The prediction, its probabilities, its set, its conflict and its novelty at once."""
        mass = self._weighted(self.head, query)
        logs = mass.log_pignistic()
        _refuse_nan(logs, "queries")
        return Assessment(
            mass.argmax(),
            logs.exp() if self.reliability == 1 else self._discounted(mass, query).pignistic(),
            self._sets(query, mass, logs, coverage, allow_empty, per_class),
            mass.weight_of_conflict(),
            self.is_novel(query, false_rate),
        )

    @property
    def explains_by_column(self) -> bool:
        """Whether `explain(by="column")` has the summary of the training rows that it needs."""
        return len(self._background()) > 0

    @torch.no_grad()
    def explain(
        self,
        query: Any,
        *,
        attributes: Sequence[str] | None = None,
        classes: Sequence[Any] | None = None,
        by: str = "source",
    ) -> Explanation:
        """Each source's share of the evidence about each query, before any discount.

        Args:
            query: `(*batch, Q, D)`.
            attributes: The names of the D features, for a head whose sources they are.
            classes: The names of the C classes.
            by: `"source"` for the head's own sources. `"column"` shares all the evidence out
                among the D features, at the cost of `8 D` predictions a query.
        """
        query = self._features(query)
        if one_of("by", by, ("source", "column")) == "source":
            found = self.head.contributions(query)
        elif len(background := self._background()):
            found = column_contributions(self.head, query, background)
        else:
            raise ValueError(
                "by='column' needs the spread of the training columns, which this model has not "
                "recorded. Fit it again through this object, or use by='source'."
            )
        if attributes is not None and len(attributes) != query.shape[-1]:
            raise ValueError(
                f"There are {query.shape[-1]} attributes, but {len(attributes)} names for them."
            )
        weights = self._weights(found.evidence.shape[-1])
        return explanation_of(found, self.predict(query), attributes, classes, weights)

    def _weights(self, num_classes: int) -> Tensor | None:
        if (weights := _as_weights(self.class_weight)) is None:
            return None
        if len(weights) != num_classes:
            raise ValueError(f"There are {num_classes} classes, but {len(weights)} class weights.")
        return torch.tensor(weights, dtype=widest_dtype(self.device), device=self.device)

    def _weighted(self, head: Head, query: Any, **support: Any) -> Mass:
        refuse_infinity(query)
        mass = head.evidence(query, **support)
        weights = self._weights(mass.num_classes)
        return mass if weights is None else with_class_weights(mass, weights)

    def _discounted(self, mass: Mass, query: Any) -> Mass:
        reliability = trust.as_reliability(self.reliability)
        if not isinstance(reliability, str):
            return mass if reliability == 1 else mass.discount(reliability)
        typicality = self._typicality(query)
        experience = trust.experience(self.rows_per_class) if len(self.rows_per_class) else 1
        return trust.discounted_probabilities(
            mass.pignistic(), typicality * experience, mass.weight_of_conflict()
        )

    def _typicality(self, query: Any) -> Tensor:
        novelty = self.head.novelty_score(query)
        if self._revision is None and len(self.novelty_scores) == 0:
            # The head was fitted before it came here, and may still have its support.
            self._follow_support()
        scores = self._current_novelty_scores("reliability='auto'")
        return trust.typicality(novelty, trust.ordinary_range(scores))

    def _sets(
        self,
        query: Any,
        mass: Mass,
        logs: Tensor,
        coverage: float,
        allow_empty: bool,
        per_class: bool,
    ) -> Tensor:
        scores = self._current_set_scores()
        if switch("per_class", per_class) and len(self.set_labels) != len(scores):
            raise ValueError(
                "per_class=True needs the classes of the held-out samples, which this saved model "
                "does not have. Call conformalize again."
            )
        sets = conformal_set(logs, scores, coverage, self.set_labels if per_class else None)
        if self.reliability == "auto":
            # Where most of the mass is ignorance, no class can be ruled out.
            sets = sets | (self._typicality(query) < 0.5)[..., None]
        return sets if allow_empty else sets.scatter(-1, mass.argmax()[..., None], True)


def _high(scores: Tensor) -> Tensor:
    return scores.sort().values[9 * (len(scores) - 1) // 10]


def _as_weights(class_weight: Any) -> tuple[float, ...] | None:
    if class_weight is None:
        return None
    weights = torch.as_tensor(class_weight, dtype=torch.float64, device="cpu")
    if weights.ndim != 1 or not (weights.isfinite() & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"class_weight must be a finite number of at least 0 for each class, and not all 0, "
            f"but it is {class_weight!r}."
        )
    return tuple(weights.tolist())


def _refuse_nan(answers: Tensor, what: str) -> None:
    if has_values(answers) and answers.isnan().any():
        raise ValueError(
            f"Some of the {what} hold NaN or infinity, and this head has no answer for them. "
            "Remove those rows, or fill them in."
        )
