"""A head, and the held-out scores that give its decisions a stated rate."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.decision.acceptance import doubt_of
from belieftorch.decision.assessment import Assessment
from belieftorch.decision.attribution import column_contributions
from belieftorch.decision.checks import attribute_names, refuse_infinity, refuse_nan
from belieftorch.decision.class_factors import as_class_weights, with_factors
from belieftorch.decision.costs import expected_cost
from belieftorch.decision.drift import Drift, drift_of
from belieftorch.decision.explanation import Explanation, explanation_of
from belieftorch.decision.extremes import MOST_WILD, constants_of, strays, without_wild_rows
from belieftorch.decision.fitting import fit_calibration
from belieftorch.decision.held_out import HeldOut, checked_rows, held_out, record_of, scorable
from belieftorch.decision.measured import MeasuredHead, ignorance_of
from belieftorch.decision.sets import as_rate, undominated, within
from belieftorch.heads.fusion import as_head
from belieftorch.heads.labels import Audit
from belieftorch.mass import Mass
from belieftorch.runtime.notices import warn
from belieftorch.runtime.stamps import NO_STAMP
from belieftorch.runtime.state import one_of, switch
from belieftorch.runtime.streaming import constant, moved
from belieftorch.selection import reliability as trust
from belieftorch.selection.folds import folds_for
from belieftorch.selection.temperature import raised_temperature
from belieftorch.sources import Source
from belieftorch.sources.possibility import log_scores
from belieftorch.support import Support, as_support

# Cross-validation scores heads that have a tenth or a fifth fewer rows than the real one. Its
# scores are about as good for a head that has this share more.
_TOLERATED_GROWTH = 0.05
# However many rows there are, calibration may put this much of the mass down to ignorance.
_ALLOWED_IGNORANCE = 0.03


class Decider(MeasuredHead):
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

    Attributes:
        record: What the head said about held-out rows. Every threshold is read from it.
        training_rows: What is remembered of the training rows: hashes, groups and weights.
        class_offsets: `(C,)`: what calibration adds to each class's log-plausibility, or empty.
        ignorance: `(1,)`: the mass that `"auto"` gives to ignorance on an ordinary row.
        constants: The columns that never varied in `fit_calibrated`. Another value there is novel.
        set_aside: Empty, unless the last `conformalize` had rows that were set aside.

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
        super().__init__(as_head(head), class_weight)
        self.reliability = trust.as_reliability(reliability)

    @property
    def set_scores(self) -> Tensor:
        """`(n,)`, ascending: minus the log-probability of each held-out sample's class."""
        return self.record.surprise.sort().values

    @property
    def set_labels(self) -> Tensor:
        """`(n,)`: those classes."""
        labels = self.record.labels
        return labels[self.record.surprise.argsort(stable=True)] if len(labels) else labels

    @property
    def novelty_scores(self) -> Tensor:
        """`(n,)`, ascending: the novelty scores of the held-out samples."""
        return self.record.novelty.sort().values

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
                in every cross-validation, including those of later calls with `cv=`.
        """
        self.head.fit(support, labels, num_classes=num_classes, groups=groups)
        if (rows := self.head.stored_rows) is None:
            rows = self._as_support(support, labels, num_classes or self.head.num_classes, groups)
            # A copy: changing the caller's tensors must not change the threshold.
            rows = rows.clone() if rows.labels.ndim == 1 else rows
        self._start_from(rows, calibration=True)
        return self

    @torch.no_grad()
    def fit_calibrated(
        self,
        support: Tensor | Support,
        labels: Any = None,
        *,
        groups: Tensor | None = None,
        fewest: int | None = 0,
        earlier: "Decider | None" = None,
    ) -> Self:
        """Fit on one table, and `calibrate` and `conformalize` from one cross-validation on it.

        A few rows with wild values, such as -9999, are left out. With too few rows to hold
        any out, this is only `fit`.

        Args:
            support: `(N, D)`, with `labels` and `groups` as for `fit`.
            fewest: Fewer samples than this can only raise the head's temperature. Those whose class
                is lost when they are held out do not count. None always keeps the temperature.
            earlier: A decider that was fitted in this way on fewer of the same samples. If they
                have grown by at most 5% since its cross-validation, and the classes are the same,
                its calibration and its record are taken over.
        """
        count = None if isinstance(support, Support) else self.head.num_classes
        rows = without_wild_rows(as_support(support, labels, count, groups=groups))
        self.fit(rows, num_classes=rows.num_classes)._summarised()
        self.constants = constants_of(rows.without_padding().features)
        if earlier is not None and earlier._holds_for(rows):
            self.head.temperature = earlier.head.temperature
            self.class_offsets, self.ignorance = earlier.class_offsets, earlier.ignorance
            self._keep(earlier.record, earlier._cross_validated)
        elif (known := scorable(rows)) is not None:
            cv, found = folds_for(known), None
            if fewest is not None:
                found = self._calibrate(known, cv, novelty=True, fewest=fewest)
            self._keep(record_of(self.head, self._logs, known, cv, found), len(rows.labels))
        return self

    def add(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Add samples to a head that keeps its support. This discards the conformal scores."""
        self.head.add(features, labels)
        self._forget(NO_STAMP)
        return self

    def audit(self, support: Any = None, labels: Any = None, *, threshold: float = 0.5) -> Audit:
        """The rows whose labels are in doubt, as the head's `audit` finds them.

        Without arguments it needs a head that keeps its support, or has `trust_labels=False`.
        Training rows that are given again keep their groups and weights.
        """
        if isinstance(support, Support) or (support is not None and len(self._summarised().keys)):
            support = self._as_support(support, labels, self.head.num_classes)
            support, labels = self._summarised().recalled(support), None
        elif support is not None:
            support = self._features(support)
        return self.head.audit(support, labels, threshold=threshold)

    def forward(self, query: Any, **support: Any) -> Tensor:
        """Log pignistic probabilities, `(*batch, Q, C)`."""
        if self.reliability == 1 and not self._has_factors:
            return self.head(query, **support)
        if self.reliability != "auto" or support:
            return self.evidence(query, **support).log_pignistic()
        mass, novelty = self._ask(query, novelty=True)
        return self._mixed(
            self._with_factors(mass).pignistic(), self._typicality(query, novelty)
        ).log()

    def evidence(self, query: Any, **support: Any) -> Mass:
        """The head's mass functions `(*batch, Q)`, after the class factors and the discount."""
        if trust.as_reliability(self.reliability) != "auto":
            return self._discounted(self._weighted(query, **support), None)
        if support:
            raise ValueError(
                "reliability='auto' is learned on one support. Give that to fit, in place of "
                "support= and labels=."
            )
        mass, novelty = self._ask(query, novelty=True)
        return self._discounted(self._with_factors(mass), self._typicality(query, novelty))

    @torch.no_grad()
    def predict(self, query: Any) -> Tensor:
        """The most probable class, `(*batch, Q)`; of tied classes, the first."""
        if not self._has_factors:
            return self.head.predict(query)
        mass = self._weighted(query)
        refuse_nan(log_scores(mass), "queries")
        return mass.argmax()

    @torch.no_grad()
    def calibrate(
        self,
        features: Any,
        labels: Any = None,
        *,
        cv: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Set the head's temperature, and the weight of the class shares, for the least log-loss.

        Conformal sets depend on both, so `conformalize` comes afterwards.

        Args:
            features: `(*batch, n, D)`: samples that the head was not fitted on, or a `Support`.
            labels: `(n,)` or `(*batch, n)`, with -1 for padding. Of set-valued labels, only those
                that name one class are used.
            cv: The samples are instead the head's own support `(N, D)`, each to be scored by a
                copy of the head fitted on the other `cv - 1` folds.
            groups: With `cv`, `(N,)` integers, if not those that `fit` was given.
        """
        self._calibrate(self._held_out_rows(features, labels, cv, groups), cv, novelty=False)
        return self

    @torch.no_grad()
    def conformalize(
        self,
        features: Any,
        labels: Any = None,
        *,
        cv: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Record the scores that `predict_set` and `is_novel` take their thresholds from.

        The arguments are those of `calibrate`. Without `cv` the rates are guaranteed for samples
        drawn as these were. With it they are approximate, and no sample is set aside.
        """
        rows = self._held_out_rows(features, labels, cv, groups)
        self._keep(record_of(self.head, self._logs, rows, cv))
        self.set_aside = torch.ones(int(cv is None), device=self.device)
        return self

    @torch.no_grad()
    def predict_set(
        self,
        query: Any,
        coverage: float = 0.9,
        *,
        method: str = "conformal",
        allow_empty: bool = False,
        per_class: bool = False,
    ) -> Tensor:
        """The classes that each query may be, as a boolean `(*batch, Q, C)`.

        Args:
            query: `(*batch, Q, D)`.
            coverage: The rate at which a conformal set holds the truth.
            method: `"conformal"`, or `"dominance"` for the classes whose plausibility reaches the
                highest belief. That needs no held-out data, and promises no coverage.
            allow_empty: True leaves a set empty where no class is probable enough. By default it
                then holds the prediction, which raises the coverage.
            per_class: Reach the coverage for each class, not just on average. A class with too
                few held-out samples (under 9 for 0.9) is then in every set.
        """
        if one_of("method", method, ("conformal", "dominance")) == "conformal":
            asked = self._ask(query, novelty=self.reliability == "auto")
            return self._answers(query, *asked, coverage, allow_empty, per_class)[-1]
        if per_class:
            raise ValueError("per_class=True needs method='conformal': dominance has no coverage.")
        return undominated(self.evidence(query))

    def novelty_score(self, query: Any) -> Tensor:
        """How unlike every class each query is, `(*batch, Q)`, in the head's own unit."""
        return self._with_constants(self.head.novelty_score(query), query)

    @torch.no_grad()
    def is_novel(self, query: Any, false_rate: float = 0.05) -> Tensor:
        """Whether each query is none of the classes, `(*batch, Q)`.

        Args:
            query: `(*batch, Q, D)`.
            false_rate: The share of the known classes' samples that may be flagged. With n
                held-out scores, a rate below `1 / (n + 1)` flags no sample that has a score.
        """
        return self._is_novel(self.head.novelty_score(query), query, false_rate)

    def ambiguity_score(self, query: Any) -> Tensor:
        """How torn between the known classes each query is, `(*batch, Q)`.

        It is the entropy of the probabilities, before any discount, over its maximum: 0 is sure,
        and 1 is uniform.
        """
        probabilities = self._weighted(query).pignistic()
        return torch.special.entr(probabilities).sum(-1) / math.log(max(2, probabilities.shape[-1]))

    def expected_cost(self, query: Any, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """`(*batch, Q, A)`. The function `expected_cost` describes `costs[truth][action]`."""
        return expected_cost(self.evidence(query), costs, criterion=criterion)

    @torch.no_grad()
    def decide(self, query: Any, costs: Any, *, criterion: str = "pignistic") -> Tensor:
        """The action of least expected cost, `(*batch, Q)`: a column of `costs`."""
        expected = self.expected_cost(query, costs, criterion=criterion)
        refuse_nan(expected, "queries")
        return expected.argmin(-1)

    @torch.no_grad()
    def assess(
        self,
        query: Any,
        *,
        coverage: float = 0.9,
        false_rate: float = 0.05,
        allow_empty: bool = False,
        per_class: bool = False,
        max_error: float | None = None,
    ) -> Assessment[Tensor]:
        """The prediction, its probabilities, its set, its conflict and its novelty at once.

        With `max_error`, `accepted` marks the surest answers, as many as leaves about that share of
        them wrong on rows drawn as the held-out ones were. A novel row is never accepted. The other
        arguments are those of `predict_set` and `is_novel`.
        """
        own, novelty = self._ask(query, novelty=True)
        options = coverage, allow_empty, per_class
        mass, logs, typicality, unknown, sets = self._answers(query, own, novelty, *options)
        refuse_nan(logs, "queries")
        probabilities = logs.exp()
        if typicality is not None:
            probabilities = self._mixed(probabilities, typicality)
        elif self.reliability != 1:
            probabilities = self._discounted(mass, None).pignistic()
        novel = self._is_novel(novelty, query, false_rate)
        found = Assessment(mass.argmax(), probabilities, sets, mass.weight_of_conflict(), novel)
        if max_error is None:
            return found
        rule = self.record.acceptance(max_error, false_rate)
        if rule.labels_needed:
            warn(rule.shortfall(max_error))
        accepted = within(doubt_of(logs), rule.threshold) & ~(novel | unknown)
        return found._replace(accepted=accepted, labels_needed=rule.labels_needed)

    @torch.no_grad()
    def drift(
        self,
        query: Any,
        *,
        false_rate: float = 0.05,
        groups: Any = None,
        attributes: Sequence[str] | None = None,
        sources: Mapping[str, Any] | None = None,
    ) -> Drift:
        """Whether a batch differs from the training rows, and in which sources. It needs no labels.

        After `conformalize` on other rows, it is compared with those.

        Args:
            query: `(n, D)` with n at least 20, or an iterator over such chunks of one batch.
            false_rate: How often, at most, a batch that is drawn as those rows were is flagged.
            groups: `(n,)`. By default the batch is taken to have groups as large as theirs.
            attributes: The names of the D features.
            sources: The columns to report under each name, as positions or a slice. The default is
                those that the sources of a `Fusion` read.
        """
        self._score_training_rows()
        return drift_of(
            self.head,
            self.record.profile,
            map(self._features, query if isinstance(query, Iterator) else [query]),
            left_out=MOST_WILD * bool((self.training_rows.weights == 0).any()),
            false_rate=false_rate,
            groups=groups,
            attributes=attributes,
            sources=sources,
        )

    @property
    def explains_by_column(self) -> bool:
        """Whether `explain(by="column")` has the summary of the training rows that it needs."""
        return len(self._summarised().background) > 0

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
        elif len(background := self._summarised().background):
            found = column_contributions(self.head, query, background)
        else:
            raise ValueError(
                "by='column' needs the spread of the training columns, which this model has not "
                "recorded. Fit it again through this object, or use by='source'."
            )
        names = attribute_names(attributes, query.shape[-1])
        factors = self._factors(found.evidence.shape[-1], found.evidence.dtype)
        return explanation_of(found, self.predict(query), names, classes, factors)

    # From the head's evidence to the answers.

    @property
    def _has_factors(self) -> bool:
        return self.class_weight is not None or len(self.class_offsets) > 0

    def _factors(self, count: int, dtype: torch.dtype) -> dict[str, Tensor]:
        """What multiplies the plausibilities of the classes, by name."""
        # Offsets for another number of classes were measured before the head gained one.
        found = (
            {"class shares": self.class_offsets.exp()} if len(self.class_offsets) == count else {}
        )
        if (weights := as_class_weights(self.class_weight)) is None:
            return found
        if len(weights) != count:
            raise ValueError(f"There are {count} classes, but {len(weights)} class weights.")
        return found | {"class weights": constant(weights, dtype, self.device)}

    def _with_factors(self, mass: Mass) -> Mass:
        factors = [*self._factors(mass.num_classes, mass.dtype).values()]
        return with_factors(mass, reduce(torch.mul, factors) if factors else None)

    def _weighted(self, query: Any, **support: Any) -> Mass:
        refuse_infinity(query)
        return self._with_factors(self.head.evidence(query, **support))

    def _ask(self, query: Any, *, novelty: bool) -> tuple[Mass, Any]:
        """The head's own mass functions, and its novelty scores or None."""
        refuse_infinity(query)
        return (
            self.head.evidence_with_novelty(query) if novelty else (self.head.evidence(query), None)
        )

    def _logs(self, mass: Mass) -> Tensor:
        return self._with_factors(mass).log_pignistic()

    def _discounted(self, mass: Mass, typicality: Tensor | None) -> Mass:
        if typicality is None:
            return mass if self.reliability == 1 else mass.discount(float(self.reliability))
        reliability, conflict = self._reliability(typicality), mass.weight_of_conflict()
        return trust.discounted_probabilities(mass.pignistic(), reliability, conflict)

    def _mixed(self, probabilities: Tensor, typicality: Any) -> Tensor:
        """The pignistic probabilities of `_discounted`, without its mass functions."""
        kept = self._reliability(typicality).to(probabilities.dtype)[..., None]
        return torch.addcmul((1 - kept) / probabilities.shape[-1], kept, probabilities)

    def _reliability(self, typicality: Tensor) -> Tensor:
        return typicality * (1 - self.ignorance) if len(self.ignorance) else typicality

    def _typicality(self, query: Any, novelty: Tensor) -> Tensor | None:
        """How ordinary each query is, or None unless the reliability is `"auto"`."""
        if trust.as_reliability(self.reliability) != "auto":
            return None
        if self._stamp is None and len(self.record.novelty) == 0:
            # The head was fitted before it came here, and may still have its support.
            self._forget(NO_STAMP)
        ordinary = self._with_novelty("reliability='auto'").ordinary_range()
        return trust.typicality(novelty, ordinary).masked_fill(self._is_blank(query), 0)

    def _is_blank(self, query: Any) -> Tensor:
        return moved(self._joined(query).isnan().all(-1), self.device)

    def _joined(self, query: Any) -> Tensor:
        return self.head.as_features(query) if isinstance(query, Mapping) else query

    def _with_constants(self, novelty: Tensor, query: Any) -> Tensor:
        if not len(self.constants):
            return novelty
        return novelty.masked_fill(strays(self._joined(query), self.constants), math.inf)

    def _is_novel(self, novelty: Tensor, query: Any, false_rate: float) -> Tensor:
        as_rate("false_rate", false_rate)
        return self._with_novelty("is_novel").is_novel(
            self._with_constants(novelty, query), false_rate
        )

    def _answers(
        self,
        query: Any,
        own: Mass,
        novelty: Tensor,
        coverage: float,
        allow_empty: bool,
        per_class: bool,
    ) -> tuple[Mass, Tensor, Tensor | None, Tensor, Tensor]:
        """The undiscounted masses, log-probabilities, typicalities, rows unknown, and sets."""
        if self._drop_outdated() or len((record := self.record).surprise) == 0:
            raise ValueError(
                "Conformal sets need conformalize first, and again after calibrate or any change "
                "to the head: give it held-out samples, or the training samples with cv=10. "
                "A classifier that has only the names of its classes needs examples: add some. "
                "method='dominance' needs neither."
            )
        if switch("per_class", per_class) and len(record.labels) != len(record.surprise):
            raise ValueError(
                "per_class=True needs the classes of the held-out samples, which this saved model "
                "does not have. Call conformalize again."
            )
        mass = self._with_factors(own)
        logs, typicality = mass.log_pignistic(), self._typicality(query, novelty)
        # Where the head says nothing, or most of the mass is ignorance, no class can be ruled out.
        unknown = (log_scores(own) == 0).all(-1) | self._is_blank(query)
        unknown = unknown if typicality is None else unknown | (typicality < 0.5)
        sets = record.sets(logs, coverage, per_class=per_class) | unknown[..., None]
        if not switch("allow_empty", allow_empty):
            sets = sets.scatter(-1, mass.argmax()[..., None], True)
        return mass, logs, typicality, unknown, sets

    # Measuring on held-out rows.

    def _features(self, given: Any) -> Tensor:
        """The input as one tensor on the head's device."""
        return moved(self.head.as_features(given), self.device)

    def _as_support(
        self, given: Any, labels: Any, num_classes: int | None, groups: Any = None
    ) -> Support:
        rows = given.to(self.device) if isinstance(given, Support) else self._features(given)
        return as_support(rows, labels, num_classes, groups=groups)

    def _held_out_rows(self, features: Any, labels: Any, cv: int | None, groups: Any) -> Support:
        """Checked rows over the head's classes. With `cv` they are as they were in `fit`."""
        if labels is None and not isinstance(features, Support):
            raise ValueError("Held-out samples need their labels.")
        given = self._as_support(features, labels, None, groups)
        return checked_rows(self.head, given, self._summarised(), cv)

    def _calibrate(
        self, rows: Support, cv: int | None, *, novelty: bool, fewest: int = 0
    ) -> HeldOut:
        """Calibrate. The answers that this came from are returned at the new temperature."""
        self._drop_outdated()
        before = self.head.log_temperature.clone()
        self.head.temperature = 1.0
        try:
            found = held_out(self.head, rows, cv, lambda head, x: head.evidence(x), novelty=novelty)
        finally:
            self.head.log_temperature.data.copy_(before)
        mass, is_auto = found.evidence, self.reliability == "auto"
        most = max(_ALLOWED_IGNORANCE, float(ignorance_of(rows))) if is_auto else 0
        # A fusion under "auto" has the shares already. Adding them would fill its ignorance.
        has_prior = getattr(self.head, "reliability", None) == "auto"
        # The rows say nothing of the share of a class that is known by its name alone.
        has_prior |= getattr(self.head, "has_class_without_examples", False)
        truth = found.rows.labels, found.weights(log_scores(mass))
        if fewest and (usable := _is_possible(mass, truth[0])).sum() < fewest:
            few = truth[0].where(usable, -1), truth[1]
            self.head.temperature = raised_temperature(mass, *few, self.head.temperature)
        else:
            fitted = fit_calibration(mass, *truth, most, has_prior=has_prior)
            self.head.temperature, self.class_offsets = fitted.temperature, fitted.class_offsets
            self.ignorance = fitted.ignorance if is_auto else self.ignorance
        self.record, self._cross_validated = self._without_sets(), 0
        return found._replace(evidence=self.head.tempered(mass))

    def _holds_for(self, rows: Support) -> bool:
        """Whether a head that was fitted on these rows, a few more, can use this one's record."""
        changed, count = self._drop_outdated(), self._cross_validated
        if changed or not count < len(rows.labels) <= (1 + _TOLERATED_GROWTH) * count:
            return False
        return self.head.evidence(rows.features[:1]).num_classes == rows.num_classes


def _is_possible(mass: Mass, labels: Tensor) -> Tensor:
    """`(n,)`: whether each row's evidence leaves its class possible."""
    return log_scores(mass).gather(1, labels[:, None])[:, 0].isfinite()
