"""The head: a source of evidence with a temperature, batches, chunks and a life cycle."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.heads.fitted import (
    Fitted,
    audited,
    learned,
    needs_review,
    posterior_of,
    transformed,
)
from belieftorch.heads.labels import Audit, cross_validated_review
from belieftorch.heads.stored import converted, without
from belieftorch.mass import Mass
from belieftorch.migrations.labels import OldRows, lacks_review, old_review
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.stamps import NO_STAMP, Stamp, in_eval_mode, plain_attributes, stamp
from belieftorch.runtime.state import at_least, convert_keeping_digits, option_defaults, switch
from belieftorch.runtime.tracing import is_capturing, is_cheap_to_read, is_tracing, is_transforming
from belieftorch.sources.absent import Present, spread_logs, spread_mass
from belieftorch.sources.base import Contributions, Source
from belieftorch.support import (
    Support,
    as_support,
    check_query,
    common_batch,
    joined,
    refuse_non_finite,
    restored,
)
from belieftorch.transforms.base import Transform, fit_counts

State = TypeVar("State")
Result = TypeVar("Result")

# The buffers for the fields of a stored support that it may lack.
_FIELDS = {
    "plausibility": "label_plausibility",
    "groups": "support_groups",
    "weights": "support_weights",
}
_OPTIONAL_BUFFERS = (*_FIELDS.values(), "label_posterior", "review_trusted", "class_mask")
# Fewer queries than this at a time would slow the matrix products.
_FEWEST_QUERIES = 1024
# A chunk has up to this many temporaries of its largest size alive at once.
_TEMPORARIES = 16


class Head(Source, Generic[State]):
    """A source of evidence that also gives probabilities, predictions and explanations.

    Every method that takes a query `(*batch, Q, D)` uses the support that `fit` stored, or else
    the one passed as `support=` and `labels=`. The second form stores nothing and is
    differentiable in the support, which makes it the way to train a backbone.

    A new head writes two methods: `learn` turns a support into a state, and `weigh` turns queries
    and that state into a mass function. The head then stores the support, and learns from it again
    whenever it is loaded or moved, or an option or its transform changes.

    Args:
        temperature: Divides the evidence in log space: above 1 makes the head less sure.
        learn_temperature: Make the temperature a parameter, for an optimiser to find.
        num_classes: C, when some classes may have no sample. Such a class is impossible.
        transform: A module applied to the support and the queries. One that is not fitted yet is
            left so, and a copy of it is fitted on each support. A fitted head runs it in
            evaluation mode, so that the support and the queries pass through the same map.
        memory: The bytes that prediction may use on top of the support, the queries and the result.
        trust_labels: False takes each given label as evidence that the other samples can outweigh,
            and learns from the corrected labels. `audit` lists the labels in doubt.

    Attributes:
        keeps_support: False for a head that stores its state in place of its support. It then
            writes `keep` and `kept` too, and must be fitted again after an option changes.
        skips_empty_classes: Whether `learn` may be given only the classes that have samples.
        transductive: Whether a query's answer depends on the others. They are then never chunked.

    Example:
        >>> import torch
        >>> from belieftorch import Head, ProductMass
        >>> class Nearest(Head):
        ...     def learn(self, support):
        ...         return support
        ...
        ...     def weigh(self, query, support):
        ...         distances = torch.cdist(query, support.features)[..., None]
        ...         own = support.membership(torch.bool)[..., None, :, :]
        ...         return ProductMass(-distances.where(own, torch.inf).amin(-2))
        >>> head = Nearest().fit(torch.tensor([[0.0], [3.0]]), torch.tensor([0, 1]))
        >>> head.predict(torch.tensor([[2.5]]))
        tensor([1])
    """

    batched = True
    transductive = False
    keeps_support: ClassVar[bool] = True
    skips_empty_classes = False

    log_temperature: Tensor
    support: Tensor
    labels: Tensor
    class_sizes: Tensor
    label_plausibility: Tensor | None
    support_groups: Tensor | None
    support_weights: Tensor | None
    # `(*batch, N, C)`: what the review of the stored labels found, and whether it trusted them.
    label_posterior: Tensor | None
    review_trusted: Tensor | None
    # `(C,)`: which classes a stored state covers, if the empty ones were left out of it.
    class_mask: Tensor | None

    def __init__(
        self,
        *,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        trust_labels: bool = True,
    ) -> None:
        super().__init__()
        self.learn_temperature = switch("learn_temperature", learn_temperature)
        self.num_classes = None if num_classes is None else at_least(1, "num_classes", num_classes)
        self.trust_labels = switch("trust_labels", trust_labels)
        self.transform = checked_transform(transform)
        whole = isinstance(memory, float) and math.isfinite(memory)  # as in 1e9
        self.memory = at_least(2**16, "memory, in bytes,", int(memory) if whole else memory)
        if learn_temperature:
            self.log_temperature = nn.Parameter(torch.tensor(_log_temperature(temperature)))
        else:
            dtype = widest_dtype(torch.get_default_device())
            value = torch.tensor(_log_temperature(temperature), dtype=dtype)
            self.register_buffer("log_temperature", value)
        if self.keeps_support:
            self.register_buffer("support", torch.empty(0))
            self.register_buffer("labels", torch.empty(0, dtype=torch.int64))
            self.register_buffer("class_sizes", torch.empty(0, dtype=torch.int64))
        for name in _OPTIONAL_BUFFERS:
            setattr(self, name, None)
        # All that is derived from the buffers and the options. `_current_fit` keeps it up to date.
        self._stored_fit: Fitted[State] | None = None
        self._revision, self._unchecked_options = 0, frozenset[str]()
        self._state_lacked_review = False

    # What a head writes.

    @abstractmethod
    def learn(self, support: Support) -> State:
        """All that prediction needs from a support. It must change nothing in the module.

        For a head that keeps its support, the features are already transformed, in float32 or
        float64, and each row of padding repeats a real row.
        """

    @abstractmethod
    def weigh(self, query: Tensor, state: State) -> Mass:
        """The mass function at temperature 1, for a chunk of transformed queries."""

    def remoteness(self, query: Tensor, state: State) -> Tensor:
        """The novelty scores of a chunk of queries. The default is the weight of conflict."""
        return self.weigh(query, state).weight_of_conflict()

    def _weigh_with_remoteness(self, query: Tensor, state: State) -> tuple[Mass, Tensor]:
        """`weigh` and `remoteness` at once, for a head that can share their work."""
        return self.weigh(query, state), self.remoteness(query, state)

    def itemize(self, query: Tensor, state: State) -> Contributions:
        """The contributions for a chunk of queries. By default the head is its own one source."""
        evidence = self.weigh(query, state).log_contour()
        return Contributions(evidence[..., None, :], names=(type(self).__name__,))

    def values_per_query(self, state: State, num_classes: int) -> int:
        """The size of the largest temporary that `weigh` makes for each query of a chunk."""
        return num_classes

    def extend(self, state: State, rows: Support) -> State | None:
        """The state with further transformed rows, or None to learn from all the rows again."""
        return None

    def review(self, support: Support, *, trust: bool) -> Tensor:
        """`(*batch, N, C)`: each row's class probabilities, from its label and the other rows.

        It is called before `learn` when labels are soft or, with `trust` False, may be wrong. The
        default cross-validates a kernel ridge regression, whatever the head is. The result is
        stored with the support, so loading or moving the head does not call it again.
        """
        if isinstance(support, OldRows):
            return old_review(self, support, trust=trust)
        return cross_validated_review(support, self._categorical(support), trust=trust)

    def keep(self, state: State) -> None:
        """Put the state in buffers or submodules, for a head that does not keep its support."""

    def kept(self) -> tuple[State, int, int] | None:
        """The state that `keep` stored, with D and C; None if the head is not fitted."""
        return None

    # What a user calls.

    @property
    def temperature(self) -> float:
        """The temperature, which can be assigned."""
        return math.exp(self.log_temperature.item())

    @temperature.setter
    def temperature(self, value: float) -> None:
        self.log_temperature.data.fill_(_log_temperature(value))

    def fit(
        self,
        support: Any,
        labels: Any = None,
        *,
        num_classes: int | None = None,
        groups: Tensor | None = None,
    ) -> Self:
        """Learn from labelled samples, and move to their device.

        Args:
            support: `(*batch, N, D)`, or `(*batch, C, shot, D)` without labels, or a `Support`.
            labels: `(N,)` or `(*batch, N)`: integers in `0..C-1`, with -1 for padding. Or a
                boolean mask `(*batch, N, C)`, for "one of these classes", or a `Mass` of batch
                shape `(*batch, N)`. The other samples then help to settle each one's class.
            num_classes: Overrides the constructor's.
            groups: `(N,)` integers, for a head that cross-validates: rows of a group share a fold.
        """
        rows = self._as_support(support, labels, num_classes)
        self._fit_support(as_support(rows, None, None, groups=groups))
        return self

    def forward(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Any = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """Log pignistic probabilities, `(*batch, Q, C)`."""

        def log_probabilities(queries: Tensor, fitted: Fitted) -> Tensor:
            found = self.tempered(self.weigh(queries, fitted.state)).log_pignistic()
            return spread_logs(found, fitted.present).contiguous()

        return self._each(log_probabilities, query, self._given(support, labels, num_classes), -2)

    @torch.no_grad()
    def predict(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Any = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """The most probable class, `(*batch, Q)`; of tied classes, the first."""

        def best(queries: Tensor, fitted: Fitted) -> Tensor:
            refuse_non_finite(queries, "query", allow_nan=self.takes_missing)
            found = self.tempered(self.weigh(queries, fitted.state)).argmax()
            return found if fitted.present is None else fitted.present.classes[found]

        return self._each(best, query, self._given(support, labels, num_classes, check=True), -1)

    def evidence(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Any = None,
        num_classes: int | None = None,
    ) -> Mass:
        """The mass function of each query, with batch shape `(*batch, Q)`."""

        def mass(queries: Tensor, fitted: Fitted) -> Mass:
            return spread_mass(self.tempered(self.weigh(queries, fitted.state)), fitted.present)

        fitted = self._given(support, labels, num_classes)
        return self._each(mass, query, fitted, partial(Mass.cat, dim=-1))

    def novelty_score(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Any = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """How unlike every class each query is, `(*batch, Q)`, in the head's own unit.

        A mass function compares the classes with each other, so it measures ambiguity. This score
        comes from the absolute distances or densities, which that comparison throws away.
        """
        fitted = self._given(support, labels, num_classes)
        return self._each(lambda q, f: self.remoteness(q, f.state), query, fitted, -1)

    def evidence_with_novelty(self, query: Any) -> tuple[Mass, Tensor]:
        """`evidence` and `novelty_score` from the stored fit, in one pass over the queries."""
        if not type(self).__module__.startswith("belieftorch."):  # It may override either.
            return self.evidence(query), self.novelty_score(query)

        def both(queries: Tensor, fitted: Fitted) -> tuple[Mass, Tensor]:
            mass, novelty = self._weigh_with_remoteness(queries, fitted.state)
            return spread_mass(self.tempered(mass), fitted.present), novelty

        def join(parts: list[tuple[Mass, Tensor]]) -> tuple[Mass, Tensor]:
            return Mass.cat([mass for mass, _ in parts], -1), torch.cat([n for _, n in parts], -1)

        return self._each(both, query, self._current_fit(), join)

    def contributions(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Any = None,
        num_classes: int | None = None,
    ) -> Contributions:
        """Each source's exact share of the evidence."""
        parts: list[tuple[Any, Any]] = []

        def evidence(queries: Tensor, fitted: Fitted) -> Tensor:
            found, *rows_and_names = self.itemize(queries, fitted.state)
            parts.append(tuple(rows_and_names))  # type: ignore[arg-type]
            return spread_logs(found * self._sharpness(found.dtype), fitted.present)

        fitted = self._given(support, labels, num_classes)
        whole = self._each(evidence, query, fitted, -3, times=max(1, fitted.num_classes // 4))
        rows, names = zip(*parts, strict=True)
        return Contributions(whole, None if rows[0] is None else torch.cat(rows, -2), names[0])

    def tempered(self, mass: Mass) -> Mass:
        """A mass function that was found at temperature 1, at the head's temperature."""
        sharpness = self._sharpness(mass.dtype)
        if isinstance(sharpness, float) and sharpness == 1:
            return mass
        return mass.temper(sharpness, approximate=True, validate_args=False)

    def as_features(self, inputs: Any) -> Tensor:
        """The fitted head's inputs as one tensor `(*batch, Q, D)`; a `Fusion` joins a dict."""
        return self._as_query(inputs, self._current_fit())

    def add(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Add samples `(n, D)` with labels `(n,)`, of known classes or of new ones."""
        if self.keeps_support and self._stored_fit is None:
            return self.fit(features, labels)
        fitted, known = self._editable("add")
        with torch.inference_mode(False), torch.no_grad():
            new = as_support(features, labels, self.num_classes).to(fitted.device)
            check_query(new.features, fitted.width)
            refuse_non_finite(new.features, "support", new.labels)
            rows, state = joined(known, new), None
            fixed = getattr(self.transform, "is_fitted", True) and self.trust_labels
            if fixed and rows.plausibility is None and fitted.present is None and not rows.padded:
                new = replace(new, features=transformed(new.features, fitted.transform))
                state = self.extend(fitted.state, new)
            if state is None:
                self._learn_and_store(rows)
            else:
                self._adopt(fitted._replace(state=state, num_classes=rows.num_classes, rows=rows))
        return self

    def remove(
        self, *, classes: Iterable[int] | None = None, rows: Iterable[int] | None = None
    ) -> Self:
        """Forget whole classes, which become impossible and keep their numbers, or support rows.

        The remaining rows keep their order and are renumbered.
        """
        with torch.inference_mode(False):
            self._learn_and_store(without(self._editable("remove")[1], classes, rows))
        return self

    def audit(self, support: Any = None, labels: Any = None, *, threshold: float = 0.5) -> Audit:
        """The rows whose labels the other rows contradict, and the labels that they suggest.

        Args:
            support: `(N, D)`. The default is the support that the head was fitted on.
            labels: Its labels, in any form that `fit` takes.
            threshold: List the rows whose label is wrong with at least this probability. 0 ranks
                all the rows.
        """
        if support is not None:
            rows, transform = self._as_support(support, labels, None), self.transform
            refuse_non_finite(rows.features, "support", rows.labels, allow_nan=self.takes_missing)
        elif (fitted := self._current_fit()).audit is not None:
            return fitted.audit.above(threshold)
        elif fitted.rows is not None:
            rows, transform = fitted.rows, fitted.transform
        else:
            raise ValueError(
                f"This {type(self).__name__} keeps no samples. Pass the features and the labels."
            )
        return audited(self, rows, transform).above(threshold)

    @property
    def stored_rows(self) -> Support | None:
        """The support that the head answers from, or None if it keeps none."""
        return self._current_fit().rows if self.keeps_support and self._stored_fit else None

    @property
    def revision(self) -> Any:
        """A value that changes whenever the head's answers may have, its own temperature aside.

        Reading it brings the head up to date with its options, or raises if that needs a new fit.
        """
        if self._stored_fit is not None:
            self._current_fit()
        inner = [m for m in self.modules() if isinstance(m, Head) and m is not self]
        return self._revision, [(h.revision, round(h.temperature, 4)) for h in inner]

    # PyTorch loads, moves and copies a module through these methods.

    def rebuild(self) -> None:
        """Learn again from the stored support, or take up the stored state."""
        was_loaded, self._stored_fit = self._stored_fit is None, None
        if self.keeps_support and self.support.numel():
            rows = self._stored_rows(len(self.class_sizes) or None)
            self._fit_support(rows, self._loaded_posterior(rows) if was_loaded else None)
        elif not self.keeps_support and (kept := self.kept()) is not None:
            mask, device = self.class_mask, self.log_temperature.device
            present = None if mask is None else Present(mask.nonzero()[:, 0], len(mask))
            self._adopt(Fitted(kept[0], kept[1], kept[2], device, present=present))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before, revision = self._stored_fit, self._revision
        if before is None:
            return convert_keeping_digits(self, fn, recurse)
        was_current = before.stamp.changed(self._fit_stamp()) is None
        if before.rows is None:
            convert_keeping_digits(self, fn, recurse).rebuild()
            if (fitted := self._stored_fit) is not None:
                options = (fitted if was_current else before).stamp.options
                then = fitted.stamp._replace(options=options)
                self._stored_fit = fitted._replace(stamp=then, audit=before.audit)
        else:
            support = converted(self.support, self.labels, fn)
            self.support = support.new_empty(0)  # so that it is not converted a second time
            convert_keeping_digits(self, fn, recurse).support = support
            if before.stamp.changed(self._fit_stamp()):
                rows = replace(before.rows, **self._stored_fields())
                if was_current:
                    self._learn_and_store(rows, self.label_posterior)
                else:
                    self._learn_and_store(restored(rows, rows.num_classes))
        if was_current:
            self._revision = revision
        return self

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if self.label_posterior is not None and self._stored_fit and self._stored_fit.rows:
            self._current_fit()  # Loading would make an outdated review look current.
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._stored_fit, self._state_lacked_review = None, lacks_review(state_dict, prefix)
        if any(key.startswith(prefix) for key in state_dict):
            self.label_posterior = self.review_trusted = None
        for name in _OPTIONAL_BUFFERS:
            if prefix + name in state_dict:
                setattr(self, name, self.log_temperature.new_empty(0))
            elif prefix + "log_temperature" in state_dict:
                setattr(self, name, None)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OPTIONAL_BUFFERS:  # torch.export miscounts the buffers that follow a None.
            if hasattr(self, name):
                delattr(self, name)
            if value is not None:
                return self.register_buffer(name, value)
        is_option = name != "temperature" and name in option_defaults(self.__class__)
        if is_option and "_unchecked_options" in vars(self):
            if self._stored_fit is not None:
                return self._set_option(name, value)
            if getattr(self, name, value) is not value:
                self._unchecked_options |= {name}
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        fitted = self._stored_fit
        if fitted is not None:
            fitted = fitted if fitted.rows is None else self._current_fit()
            # A copy has other tensors, so only the options of the stamp mean anything to it.
            fitted = fitted._replace(stamp=NO_STAMP._replace(options=fitted.stamp.options))
        return {**super().__getstate__(), "_stored_fit": fitted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A shallow copy would otherwise write its next fit into the original's buffers.
        super().__setstate__({**state, "_buffers": dict(state["_buffers"])})
        if (fitted := self._stored_fit) is not None:
            then = self._fit_stamp()._replace(options=fitted.stamp.options)
            self._stored_fit = fitted._replace(stamp=then)

    # The fit, and how it follows the options. A step that fails leaves the head as it was.

    def _current_fit(self) -> Fitted[State]:
        """The fit, brought up to date: learned again after a change, if the rows are at hand."""
        if (fitted := self._stored_fit) is None:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit(support, labels) first, or "
                "pass support= and labels= with the query."
            )
        if not self.keeps_support and (kept := self.kept()) is not None:
            fitted = fitted._replace(state=kept[0])
        if is_capturing():
            if fitted.rows is None or not _graph_needs_support(self.transform, fitted.stamp):
                return fitted
            with torch.no_grad():
                return learned(self, fitted.rows, fitted.transform)
        if (changed := fitted.stamp.changed(self._fit_stamp())) is None:
            return fitted
        if fitted.rows is None:
            raise ValueError(
                f"{changed} was changed after this {type(self).__name__} was fitted, and the head "
                "keeps no samples to learn from. Call fit again, or undo the change."
            )
        rows = self._stored_rows(len(self.class_sizes))
        if is_transforming():  # the weights are torch.func's stand-ins, which must not be kept
            return learned(self, rows, _for_inference(self.transform))
        return self._learn_and_store(rows)

    def _fit_stamp(self) -> Stamp:
        """All that `learn` may have read: the options, the transform and the stored rows."""
        options = plain_attributes(self, self._options_of_the_fit())
        options["transform"] = fit_counts(self.transform)
        if self.keeps_support:
            return stamp(self.transform, self.support, self.labels, options=options)
        for part in self.modules():
            if isinstance(part, Source) and not isinstance(part, Head):
                for name, value in plain_attributes(part, option_defaults(part.__class__)).items():
                    options.setdefault(f"{type(part).__name__}.{name}", []).append(value)
        return stamp(self.transform, options=options)

    def _options_of_the_fit(self) -> frozenset[str]:
        """`resolved` is only a record, and `memory` matters to a fit only in a support's index."""
        return _all_options(self.__class__) - {"resolved" if self.keeps_support else "memory"}

    def _loaded_posterior(self, rows: Support) -> Tensor | None:
        """The review that a state came with, unless it was of other rows or with other trust."""
        if self._state_lacked_review and needs_review(self, rows):
            with torch.inference_mode(False), torch.no_grad():
                return posterior_of(self, OldRows(**vars(rows)), _for_inference(self.transform))
        found, trusted = self.label_posterior, self.review_trusted
        if found is None or trusted is None or bool(trusted) != self.trust_labels:
            return None
        return found if found.shape == (*rows.labels.shape, rows.num_classes) else None

    def _fit_support(self, rows: Support, posterior: Tensor | None = None) -> None:
        """Fit on checked rows, on their device, with their earlier review if there is one."""
        # Tensors made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            rows = replace(rows, features=rows.features.detach())
            refuse_non_finite(rows.features, "support", rows.labels, allow_nan=self.takes_missing)
            if self.log_temperature.device != rows.features.device:
                self.to(rows.features.device)
            if self.keeps_support:
                self._learn_and_store(
                    rows.clone(), None if posterior is None else posterior.clone()
                )
            else:
                self._answer_from(rows)

    def _answer_from(self, rows: Support) -> None:
        """Answer from these rows, without checking, detaching or storing them."""
        fitted = learned(self, rows, self.transform)
        if not self.keeps_support:
            self.keep(fitted.state)
            self.class_mask = None if fitted.present is None else fitted.present.mask()
        self._adopt(fitted)

    def _learn_and_store(self, rows: Support, posterior: Tensor | None = None) -> Fitted[State]:
        with torch.inference_mode(False), torch.no_grad():
            fitted = learned(self, rows, _for_inference(self.transform), posterior)
            return self._adopt(fitted._replace(rows=rows))

    def _adopt(self, fitted: Fitted[Any]) -> Fitted[State]:
        if (rows := fitted.rows) is not None:
            self.support, self.labels = rows.features, rows.labels
            for field, name in _FIELDS.items():
                setattr(self, name, getattr(rows, field))
            self.class_sizes = torch.tensor(rows.sizes, device=fitted.device)
            self.label_posterior, self.review_trusted = fitted.posterior, None
            if fitted.posterior is not None:
                self.review_trusted = torch.tensor(self.trust_labels, device=fitted.device)
        elif not self.keeps_support:
            fitted = fitted._replace(state=None)  # `kept` gives it, from where `keep` put it.
        self._stored_fit = fitted._replace(stamp=self._fit_stamp())
        self._revision += 1
        return self._stored_fit

    def _stored_fields(self) -> dict[str, Any]:
        optional = {field: getattr(self, name) for field, name in _FIELDS.items()}
        return {"features": self.support, "labels": self.labels, **optional}

    def _stored_rows(self, num_classes: int | None) -> Support:
        before = self._stored_fit and self._stored_fit.rows
        rows = Support(sizes=(), shards=before and before.shards, **self._stored_fields())
        return restored(rows, num_classes)

    def _editable(self, action: str) -> tuple[Fitted[State], Support]:
        if not self.keeps_support or (rows := (fitted := self._current_fit()).rows) is None:
            raise TypeError(
                f"{type(self).__name__} keeps no samples, so it cannot {action} any. Keep the "
                "features, and fit the head on them again."
            )
        if rows.shards is not None:
            raise ValueError("A sharded head cannot be edited. Fit one on the samples in question.")
        if rows.features.ndim != 2:
            raise ValueError("A batch of supports cannot be edited. Fit the head again instead.")
        return fitted, rows

    def _set_option(self, name: str, value: Any) -> None:
        """Check an option of a fitted head, set it, and let it take effect."""
        before: Any = getattr(self, name, None)
        if name == "learn_temperature" and value != before:
            raise ValueError("learn_temperature cannot change after fit. Make a new head with it.")
        value = self._checked_options({name: value})[name]
        super().__setattr__(name, value)
        try:
            if self.keeps_support and name == "num_classes":
                self._learn_and_store(self._stored_rows(value))
            elif self.keeps_support:
                self._current_fit()
        except Exception:
            super().__setattr__(name, before)
            raise
        if name not in (*self._options_of_the_fit(), "memory") and value != before:
            self._revision += 1

    def _checked_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options as the constructor would store them. Only ours are safe to call again."""
        if not type(self).__module__.startswith("belieftorch."):
            return options
        twin = type(self)(**self.options() | options)
        return {name: getattr(twin, name) for name in options}

    def _as_support(self, support: Any, labels: Tensor | None, num_classes: int | None) -> Support:
        # Before a fit, options are checked together, since one may be valid only after another.
        if names := self._unchecked_options:
            vars(self).update(
                self._checked_options({n: vars(self)[n] for n in names if n in vars(self)})
            )
            self._unchecked_options = frozenset()
        return as_support(support, labels, num_classes or self.num_classes)

    def _categorical(self, support: Support) -> Sequence[int]:
        """The columns of the support that hold category codes."""
        return getattr(self, "categorical", None) or ()

    def _as_query(self, query: Any, fitted: Fitted[State]) -> Tensor:
        check_query(query, fitted.width)
        return query

    def _given(
        self, support: Any, labels: Tensor | None, num_classes: int | None, *, check: bool = False
    ) -> Fitted[State]:
        """The stored fit, or one on the support that came with the query."""
        if support is None:
            if labels is not None:
                raise ValueError("labels= was given without support=. Pass both, or neither.")
            return self._current_fit()
        checked = self._as_support(support, labels, num_classes)
        if check:
            allow = self.takes_missing
            refuse_non_finite(checked.features, "support", checked.labels, allow_nan=allow)
        return learned(self, checked, self.transform)

    def _sharpness(self, dtype: torch.dtype) -> Tensor | float:
        log_temperature = self.log_temperature
        if is_cheap_to_read(log_temperature) and not log_temperature.requires_grad:
            return math.exp(-log_temperature.tolist())  # type: ignore[operator]
        return log_temperature.to(dtype).neg().exp()

    def _each(
        self,
        function: Callable[[Tensor, Fitted[State]], Result],
        query: Any,
        fitted: Fitted[State],
        join: int | Callable[[list[Result]], Result],
        *,
        times: int = 1,
    ) -> Result:
        """Move, transform and answer the queries, a chunk at a time.

        `times` is how many times more memory `function` takes than `weigh` does.
        """
        query = self._as_query(query, fitted)
        if 0 in fitted.batch:
            query = query.expand(*common_batch(fitted.batch, query.shape[:-2]), -1, -1)

        def answer(queries: Tensor) -> Result:
            return function(transformed(queries, fitted.transform), fitted)

        step = query.shape[-2]
        if not (is_tracing() or step == 1 or self.transductive):
            batch = max(math.prod(fitted.batch), math.prod(query.shape[:-2]), 1)
            values = times * self.values_per_query(fitted.state, fitted.num_classes)
            each = batch * max(4, fitted.itemsize, query.element_size())
            affordable = self.memory // (each * (_TEMPORARIES * values + 2 * query.shape[-1]))
            fast = max(_FEWEST_QUERIES, chunk_bytes(fitted.device) // (each * values))
            step = min(affordable, fast)
        return in_chunks(answer, query, step, join, device=fitted.device)


def checked_transform(transform: Any) -> nn.Module | None:
    """The option `transform`, if it is a module or None."""
    if transform is not None and not isinstance(transform, nn.Module):
        raise ValueError(f"transform must be a module such as Center(), not {transform!r}.")
    return transform


@cache
def _all_options(kind: type) -> frozenset[str]:
    """The options of a class and of its bases, which a subclass's constructor may not repeat."""
    bases = [base for base in kind.__mro__ if issubclass(base, Source)]
    return frozenset(name for base in bases for name in option_defaults(base))


def _for_inference(transform: Any) -> Any:
    """Dropout and batch statistics would map the support and the queries differently."""
    has_no_modes = transform is None or isinstance(transform, Transform)
    return transform if has_no_modes else in_eval_mode(transform)


def _graph_needs_support(transform: nn.Module | None, then: Stamp) -> bool:
    """Whether a graph being recorded must pass the support through the transform too."""
    if transform is None or fit_counts(transform) != then.options["transform"]:
        return transform is not None
    if torch.compiler.is_dynamo_compiling():  # it would miss an optimiser's later steps
        return any(weight.requires_grad for weight in transform.parameters())
    return then.tensors_were_written


def _log_temperature(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive and finite, not {temperature!r}.")
    return math.log(temperature)
