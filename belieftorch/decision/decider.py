"""A head, and the held-out scores that give its decisions a stated rate."""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from belieftorch.decision import overlap
from belieftorch.decision.attribution import background_of, column_contributions
from belieftorch.decision.checks import refuse_infinity, refuse_nan
from belieftorch.decision.class_weights import as_class_weights, with_class_weights
from belieftorch.decision.costs import expected_cost
from belieftorch.decision.explanation import Explanation, explanation_of
from belieftorch.decision.held_out import (
    HeldOut,
    Scores,
    has_many_copies,
    held_out,
    log_probabilities,
    stored_rows,
    with_known_class,
    without_padding,
)
from belieftorch.decision.sets import as_rate, conformal_rank, conformal_set, undominated, within
from belieftorch.heads.fusion import as_head
from belieftorch.heads.labels import Audit
from belieftorch.mass import Mass
from belieftorch.migrations.shell import upgrade_decider
from belieftorch.runtime.notices import warn
from belieftorch.runtime.stamps import NO_STAMP, Stamp, stamp
from belieftorch.runtime.state import Stateful, one_of, switch
from belieftorch.runtime.streaming import moved
from belieftorch.selection import reliability as trust
from belieftorch.selection.folds import can_be_split, row_hashes
from belieftorch.sources import Source
from belieftorch.support import Support, as_support

Array = TypeVar("Array")

# Each copy sees nine tenths of the support, so its scores are close to the full head's.
FOLDS = 10
# With fewer rows than this, a fitted temperature is noise.
FEWEST_TO_CALIBRATE = 20
# Cross-validation scores heads that have a tenth fewer rows than the real one. Its scores are
# about as good for a head that has this share more.
_TOLERATED_GROWTH = 0.05
# What stands in for the training rows of a head that does not keep them.
_SUMMARIES = {"training_rows": overlap.fingerprint, "background": background_of}
_BUFFERS = ("set_scores", "novelty_scores", "set_labels", *_SUMMARIES, "rows_per_class")
# The first use of the novelty scores computes them, and several threads may be first at once.
_SCORING = threading.RLock()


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


class Decider(Stateful):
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
        set_scores: `(n,)`, ascending: minus the log-probability of each held-out sample's class.
        set_labels: `(n,)`: those classes.
        novelty_scores: `(n,)`, ascending.
        training_rows: A fingerprint of the training rows, for a head that does not keep them.
        background: Likewise, a few quantiles of each column, to explain by column against.
        rows_per_class: `(1,)`: the mean number of training rows in a class, or empty if unknown.

    Example:
        >>> from belieftorch import BEKNN
        >>> x, y = torch.arange(40.0)[:, None], torch.arange(40) // 20
        >>> decider = Decider(BEKNN(), reliability="auto").fit(x, y)
        >>> belief, plausibility = decider.evidence(torch.tensor([[3.0], [100.0]])).intervals()
        >>> (plausibility - belief).amax(-1).round(decimals=2)
        tensor([0.0500, 1.0000])
    """

    set_scores: Tensor
    set_labels: Tensor
    novelty_scores: Tensor
    training_rows: Tensor
    background: Tensor
    rows_per_class: Tensor
    # What the head was like when it was measured.
    _stamp: Stamp | None
    # The training rows, until their novelty scores are needed.
    _unscored: Support | None
    # The number of rows that `cross_calibrate` last put in folds, and the class sizes since.
    _cross_validated: tuple[int, tuple[int, ...]]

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
        super().__init__()
        self.head = as_head(head)
        self.reliability = trust.as_reliability(reliability)
        self.class_weight = as_class_weights(class_weight)
        self._forget()
        self.register_load_state_dict_post_hook(_stamp_loaded)

    @property
    def device(self) -> torch.device:
        """Where the head is."""
        return self.head.log_temperature.device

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
        if (rows := stored_rows(self.head)) is None:
            rows = self._as_support(support, labels, num_classes or self.head.num_classes, groups)
            rows = without_padding(rows.relabelled(rows.labels))
            # A copy: changing the caller's tensors must not change the threshold.
            rows = rows.clone() if rows.labels.ndim == 1 else rows
        self._start_from(rows)
        return self

    def add(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Add samples to a head that keeps its support. This discards the conformal scores."""
        self.head.add(features, labels)
        self._forget(NO_STAMP)
        return self

    def audit(self, support: Any = None, labels: Any = None, *, threshold: float = 0.5) -> Audit:
        """The rows whose labels are in doubt, as the head's `audit` finds them.

        Without arguments it needs a head that keeps its support, or has `trust_labels=False`.
        """
        if support is not None:
            is_checked = isinstance(support, Support)
            support = support.to(self.device) if is_checked else self._features(support)
        return self.head.audit(support, labels, threshold=threshold)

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
        return self._discounted(self._weighted(query, **support), query)

    @torch.no_grad()
    def predict(self, query: Any) -> Tensor:
        """The most probable class, `(*batch, Q)`; of tied classes, the first."""
        if self.class_weight is None:
            return self.head.predict(query)
        mass = self._weighted(query)
        refuse_nan(mass.contour(), "queries")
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
        """Set the head's temperature to the one with the least log-loss.

        Conformal sets depend on the temperature, so `conformalize` comes afterwards.

        Args:
            features: `(*batch, n, D)`: samples that the head was not fitted on, or a `Support`.
            labels: `(n,)` or `(*batch, n)`, with -1 for padding. Of set-valued labels, only those
                that name one class are used.
            cv: The samples are instead the head's own support `(N, D)`, each to be scored by a
                copy of the head fitted on the other `cv - 1` folds.
            groups: With `cv`, `(N,)` integers. The rows of a group share a fold.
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
        self._conformalize(rows, cv, self._held_out(rows, cv))
        return self

    @torch.no_grad()
    def cross_calibrate(
        self,
        features: Any,
        labels: Any = None,
        *,
        cv: int = FOLDS,
        groups: Tensor | None = None,
        fewest: int | None = FEWEST_TO_CALIBRATE,
        conformalize: bool = True,
        earlier: "Decider | None" = None,
    ) -> Self:
        """Calibrate and conformalize from one cross-validation, as far as the samples allow.

        Args:
            features: The head's own support, with `labels`, `cv` and `groups` as for `calibrate`.
            fewest: Leave the temperature alone with fewer samples than this, not counting those
                that are alone in their class. None always leaves it alone.
            conformalize: False sets only the temperature.
            earlier: A decider that was cross-calibrated on the first of these samples. If they have
                grown by at most 5% since its cross-validation, in the same classes, that is not
                repeated. Its temperature and scores are taken over, with its scores for the rest.
        """
        rows = self._held_out_rows(features, labels, cv, groups)
        count = len(rows.labels)
        if earlier is not None and earlier._scores_hold_for(rows):
            count = earlier._cross_validated[0]
            self._take_over(earlier, rows)
        elif count < 2 or not (conformalize or can_be_split(rows)):
            return self
        elif fewest is not None and sum(size for size in rows.sizes if size > 1) >= fewest:
            found = self._calibrate(rows, cv, novelty=conformalize)
            if conformalize:
                self._conformalize(rows, cv, found)
        elif conformalize:
            self._conformalize(rows, cv, self._held_out(rows, cv))
        self._cross_validated = (count, rows.sizes) if conformalize else (0, ())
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
            mass = self._weighted(query)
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
        novelty, scores = self.head.novelty_score(query), self._novelty_scores_for("is_novel")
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
        allow_empty: bool = True,
        per_class: bool = False,
    ) -> Assessment[Tensor]:
        """The prediction, its probabilities, its set, its conflict and its novelty at once."""
        mass = self._weighted(query)
        logs = mass.log_pignistic()
        refuse_nan(logs, "queries")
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
        return len(self._summary("background")) > 0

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
        elif len(background := self._summary("background")):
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
        weights = as_class_weights(self.class_weight)
        return explanation_of(found, self.predict(query), attributes, classes, weights)

    # From the head's evidence to the answers.

    def _weighted(self, query: Any, **support: Any) -> Mass:
        refuse_infinity(query)
        return with_class_weights(self.head.evidence(query, **support), self.class_weight)

    def _discounted(self, mass: Mass, query: Any) -> Mass:
        reliability = trust.as_reliability(self.reliability)
        if not isinstance(reliability, str):
            return mass if reliability == 1 else mass.discount(reliability)
        typicality = self._typicality(query)
        experience = (
            trust.sample_size_reliability(self.rows_per_class) if len(self.rows_per_class) else 1
        )
        return trust.discounted_probabilities(
            mass.pignistic(), typicality * experience, mass.weight_of_conflict()
        )

    def _typicality(self, query: Any) -> Tensor:
        novelty = self.head.novelty_score(query)
        if self._stamp is None and len(self.novelty_scores) == 0:
            # The head was fitted before it came here, and may still have its support.
            self._forget(NO_STAMP)
        scores = self._novelty_scores_for("reliability='auto'")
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
        if self._drop_outdated() or len(scores := self.set_scores) == 0:
            raise ValueError(
                "Conformal sets need conformalize first, and again after calibrate or any change "
                "to the head: give it held-out samples, or the training samples with cv=10. "
                "method='dominance' needs neither."
            )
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
        """Checked rows over the head's classes, with a warning if the head has seen them."""
        if labels is None and not isinstance(features, Support):
            raise ValueError("Held-out samples need their labels.")
        rows = with_known_class(self._as_support(features, labels, None, groups))
        real = rows.features[rows.labels >= 0]
        refuse_infinity(real)
        count = self.head.evidence(rows.features[..., :1, :]).num_classes
        if (highest := int(rows.labels.max())) >= count:
            raise ValueError(
                f"The label {highest} is not one of the head's {count} classes. Give the label -1 "
                "to samples that should be left out."
            )
        if cv is None and rows.groups is not None:
            raise ValueError("groups= says which rows share a fold, so it needs cv= as well.")
        checkable = cv is None and len(trained := self._summary("training_rows"))
        if checkable and (share := overlap.share_trained_on(real, trained)):
            warn(
                f"{share:.0%} of these rows were also given to fit. The model is too sure of them, "
                "so the stated rates will not hold. Pass rows that were held out, or the training "
                "rows with cv=10."
            )
        return as_support(rows, None, count)

    def _held_out(self, rows: Support, cv: int | None) -> HeldOut:
        return held_out(self.head, rows, cv, partial(log_probabilities, self.class_weight))

    def _calibrate(self, rows: Support, cv: int | None, *, novelty: bool) -> HeldOut:
        """Set the temperature. The record that it came from is returned at that temperature."""
        self._drop_outdated()
        before = self.head.log_temperature.clone()
        self.head.temperature = 1.0
        try:
            found = held_out(self.head, rows, cv, lambda head, x: head.evidence(x), novelty=novelty)
        finally:
            self.head.log_temperature.data.copy_(before)
        self.head.temperature = found.temperature()
        self.set_scores = self.set_labels = self.set_scores.new_empty(0)
        self._cross_validated = 0, ()
        assert isinstance(found.evidence, Mass)
        return found._replace(evidence=self.head.tempered(found.evidence))

    def _conformalize(self, rows: Support, cv: int | None, found: HeldOut) -> None:
        scores = found.scores(self.head, self.class_weight)
        if cv is not None and rows.groups is None and has_many_copies(rows):
            # Equal rows are either one observation repeated, or separate ones in a coarse table.
            # The folds assumed the first. Try the second too, and keep the more cautious scores.
            apart = replace(rows, groups=torch.arange(len(rows.labels), device=self.device))
            other = self._held_out(apart, cv).scores(self.head, self.class_weight)
            if other.high_surprise > scores.high_surprise:
                scores = other._replace(novelty=scores.novelty)
        self._record(scores)

    def _scores_hold_for(self, rows: Support) -> bool:
        """Whether a head fitted on these rows, this one's and a few more, can use its scores."""
        changed, (count, sizes) = self._drop_outdated(), self._cross_validated
        few_more = sum(sizes) < len(rows.labels) <= (1 + _TOLERATED_GROWTH) * count
        if changed or not few_more or len(sizes) != rows.num_classes:
            return False
        # A copy of a known row is not held out, and would be scored as easier than new rows are.
        hashes = row_hashes(rows.features)
        return not torch.isin(hashes[sum(sizes) :], hashes[: sum(sizes)]).any()

    def _take_over(self, earlier: "Decider", rows: Support) -> None:
        # The earlier head has not seen the last rows, so they are held-out rows to it.
        last = rows.take(slice(sum(earlier._cross_validated[1]), None)).to(earlier.device)
        new = earlier._held_out(last, None).scores(earlier.head, self.class_weight)
        old = earlier.set_scores, earlier.set_labels, earlier.novelty_scores
        self.head.temperature = earlier.head.temperature
        self._record(
            Scores(*(torch.cat(both).to(self.device) for both in zip(old, new, strict=True)))
        )

    # The scores, and how they follow the head.

    def _forget(self, measured: Stamp | None = None) -> None:
        """Drop all that is known. With `NO_STAMP`, the head then counts as just changed."""
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0, device=self.device))
        self._stamp, self._unscored, self._cross_validated = measured, None, (0, ())

    def _start_from(self, rows: Support | None) -> None:
        """Start afresh with the head as it is, and with its training rows if they are known."""
        self._forget(self._current_stamp())
        if rows is not None:
            self.rows_per_class = _rows_per_class(rows)
            self._unscored = rows if rows.labels.ndim == 1 else None

    def _current_stamp(self) -> Stamp:
        options = {
            "head": self.head.revision,
            "temperature": self.head.log_temperature.float().item(),
            "class_weight": as_class_weights(self.class_weight),
        }
        return stamp(None, options=options)

    def _drop_outdated(self) -> str | None:
        """The name of what has changed since the scores were measured, if anything has.

        Only the sets depend on the temperature and the class weights, which can be set back. A
        change to the head drops everything. Scores that came from its support alone can be measured
        on that again.
        """
        with _SCORING:
            changed = self._stamp.changed(self._current_stamp()) if self._stamp else None
            if changed == "head":
                self._start_from(None if len(self.set_scores) else stored_rows(self.head))
            return changed

    def _record(self, scores: Scores) -> None:
        self._drop_outdated()
        self._release_training_rows()
        self.set_scores, order = scores.surprise.sort(stable=True)
        self.set_labels, self.novelty_scores = scores.labels[order], scores.novelty.sort().values
        self._stamp, self._cross_validated = self._current_stamp(), (0, ())

    def _score_training_rows(self) -> None:
        """Turn the training rows into held-out novelty scores, unless that is done already."""
        with _SCORING, torch.inference_mode(False), torch.no_grad():
            self._drop_outdated()
            if (rows := self._unscored) is None:
                return
            scores = getattr(self.head, "held_out_novelty", None)
            if scores is None and can_be_split(rows):
                scores = held_out(self.head, rows.to(self.device), FOLDS, None).novelty
            if scores is not None:
                self.novelty_scores = scores.sort().values
            self._release_training_rows()

    def _novelty_scores_for(self, purpose: str) -> Tensor:
        self._score_training_rows()
        if len(self.novelty_scores) == 0:
            raise ValueError(
                f"{purpose} has no held-out scores for the head as it is. Fit on one table of at "
                "least 2 different samples through this object, or call conformalize."
            )
        return self.novelty_scores

    def _summary(self, name: str) -> Tensor:
        """One of the summaries of the training rows, which is empty if they are not known."""
        self._drop_outdated()
        if (rows := stored_rows(self.head) or self._unscored) is None:
            return self.get_buffer(name)
        return moved(_SUMMARIES[name](rows.features), self.device)

    def _release_training_rows(self) -> None:
        """Keep what is needed of the training rows, in their place."""
        if (rows := stored_rows(self.head)) is not None:
            self.rows_per_class = _rows_per_class(rows)
        elif self._unscored is not None:
            for name, summarise in _SUMMARIES.items():
                setattr(self, name, moved(summarise(self._unscored.features), self.device))
        self._unscored = None

    def __getstate__(self) -> dict[str, Any]:
        self._score_training_rows()
        return super().__getstate__()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._score_training_rows()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._drop_outdated():  # Loading would make the sets' scores look current.
            for name in "set_scores", "set_labels":
                destination[prefix + name] = destination[prefix + name][:0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._forget()
        upgrade_decider(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _stamp_loaded(decider: Decider, _: Any) -> None:
    if len(decider.novelty_scores):
        decider._stamp = decider._current_stamp()


def _rows_per_class(rows: Support) -> Tensor:
    classes = sum(size > 0 for size in rows.sizes) * math.prod(rows.labels.shape[:-1])
    return (rows.labels >= 0).sum().float()[None] / classes
