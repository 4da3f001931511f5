"""The head: a source of evidence with a temperature, batches, chunks and a life cycle."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.heads.fitted import Fitted, learned, prepared, reviewed, transformed
from belieftorch.heads.keeper import Keeper
from belieftorch.heads.labels import Audit, audit_of, cross_validated_review
from belieftorch.mass import Mass
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.state import at_least, option_defaults, switch
from belieftorch.runtime.tracing import is_cheap_to_read, is_tracing
from belieftorch.sources.absent import spread_logs, spread_mass
from belieftorch.sources.base import Contributions, Source
from belieftorch.support import (
    Support,
    as_support,
    check_query,
    common_batch,
    grouped,
    refuse_non_finite,
)

State = TypeVar("State")

_OPTIONAL_BUFFERS = ("label_plausibility", "class_mask")
Result = TypeVar("Result")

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
        live_options: The options that `weigh` reads and `learn` does not.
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
    live_options: ClassVar[tuple[str, ...]] = ("memory",)

    log_temperature: Tensor
    support: Tensor
    labels: Tensor
    class_sizes: Tensor
    # The stored support's soft or set-valued labels `(*batch, N, C)`, if it has any.
    label_plausibility: Tensor | None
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
        self.label_plausibility = self.class_mask = None
        self._keeper: Keeper[State] = Keeper()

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
        default cross-validates the head.
        """
        return cross_validated_review(self, support, trust=trust)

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
            support: `(*batch, N, D)`, or `(*batch, C, shot, D)` without labels.
            labels: `(N,)` or `(*batch, N)`: integers in `0..C-1`, with -1 for padding. Or a
                boolean mask `(*batch, N, C)`, for "one of these classes", or a `Mass` of batch
                shape `(*batch, N)`. The other samples then help to settle each one's class.
            num_classes: Overrides the constructor's.
            groups: `(N,)` integers, for a head that cross-validates: rows of a group share a fold.
        """
        self._keeper.fit(self, grouped(self._as_support(support, labels, num_classes), groups))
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
        return self._as_query(inputs, self._keeper.current(self))

    def add(self, features: Tensor, labels: Tensor) -> Self:
        """Add samples `(n, D)` with labels `(n,)`, of known classes or of new ones."""
        if self.keeps_support and self._keeper.fitted is None:
            return self.fit(features, labels)
        self._keeper.add(self, features, labels)
        return self

    def remove(
        self, *, classes: Iterable[int] | None = None, rows: Iterable[int] | None = None
    ) -> Self:
        """Forget whole classes, which become impossible and keep their numbers, or support rows.

        The remaining rows keep their order and are renumbered.
        """
        self._keeper.remove(self, classes, rows)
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
        elif (fitted := self._keeper.current(self)).audit is not None:
            return fitted.audit.above(threshold)
        elif self._keeper.store is not None:
            rows, transform = self._keeper.store.rows, fitted.transform
        else:
            raise ValueError(
                f"This {type(self).__name__} keeps no samples. Pass the features and the labels."
            )
        if rows.features.ndim != 2:
            raise ValueError("audit takes one support (N, D), not a batch of them.")
        with torch.no_grad():
            rows, _, present = prepared(self, rows, transform)
        posterior = reviewed(self, rows, trust=False)
        return audit_of(rows, posterior, present and present.classes).above(threshold)

    @property
    def revision(self) -> Any:
        """A value that changes whenever the head's answers may have, its own temperature aside.

        Reading it brings the head up to date with its options, or raises if that needs a new fit.
        """
        if self._keeper.fitted is not None:
            self._keeper.current(self)
        inner = [m for m in self.modules() if isinstance(m, Head) and m is not self]
        return self._keeper.revision, [(h.revision, round(h.temperature, 4)) for h in inner]

    # PyTorch loads, moves and copies a module through these methods. Each updates the `Keeper`.

    def rebuild(self) -> None:
        """Learn again from the stored support, or take up the stored state."""
        self._keeper.rebuild(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._keeper.convert(self, fn, recurse)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._keeper.forget()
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
        keeper = self.__dict__.get("_keeper")
        if keeper and name != "temperature" and name in option_defaults(self.__class__):
            if keeper.fitted:
                return keeper.set_option(self, name, value)
            keeper.has_unchecked_options |= getattr(self, name, value) is not value
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_keeper": self._keeper.for_copy(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A shallow copy would otherwise write its next fit into the original's buffers.
        super().__setstate__({**state, "_buffers": dict(state["_buffers"])})
        self._keeper.restamp(self)

    def _as_support(self, support: Any, labels: Tensor | None, num_classes: int | None) -> Support:
        if self._keeper.has_unchecked_options:
            self._keeper.check_options(self)
        return as_support(support, labels, num_classes or self.num_classes)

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
            return self._keeper.current(self)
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


def _log_temperature(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive and finite, not {temperature!r}.")
    return math.log(temperature)
