"""Several sources of evidence, discounted and combined by a rule."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from numbers import Real
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from belieftorch.heads.auto_reliability import AutoReliability, refitted, with_learned_reliability
from belieftorch.heads.base import Head
from belieftorch.heads.fitted import Fitted
from belieftorch.heads.report import SourceReport, auto_parts, fixed_parts
from belieftorch.heads.source_set import Columns, SourceSet, ask, has_novelty_score
from belieftorch.mass import Mass, ProductMass, SingletonMass, combine
from belieftorch.mass.combination import check_rule
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.chunks import join_each
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.stamps import Stamp
from belieftorch.runtime.state import at_least, switch
from belieftorch.runtime.tracing import has_values
from belieftorch.sources.absent import among, spread_logs
from belieftorch.sources.adapters import as_source
from belieftorch.sources.base import Contributions, Source
from belieftorch.support import Support

Reliability = str | float | Sequence[float] | Mapping[str, float]

# Up to this many classes a combination may be held as one number for each set of classes.
_MOST_DENSE = 20
_COMBINING = {"rule", "reliability"}


class Fusion(Head[Any]):
    """Combines the evidence of named sources, each trusted as far as its reliability says.

    Each source's mass function is discounted: it keeps the share r of every mass, and the rest goes
    to ignorance. The rule then combines them. A source whose input is NaN in a row says nothing
    about that row. `fit` fits the sources themselves, which `fusion.sources[name]` gives back.
    A source that another fusion has fitted is copied instead.

    The support and the queries are each one tensor, or a dict with a tensor `(*batch, N, D_name)`
    for each source. A dict of queries may leave a source out.

    With `reliability="auto"`, five-fold cross-validation on the support calibrates each source and
    learns how far to trust it. A source is trusted less on a row unlike its training rows, and the
    result is discounted when there are few rows of a class. A batch of supports is then learned one
    support at a time, which is far slower than with fixed reliabilities.

    The novelty score is the mean of the sources' own, or the weight of conflict if none has one.
    Under `"auto"` each source's score is first put on the scale of its held-out scores.

    Args:
        sources: For each name, a `Source`, a trained module or a scikit-learn classifier. Any head
            is a source, another `Fusion` too.
        rule: Any rule of `combine`.
        reliability: `"auto"`, or from 0 to 1: one number, or one for each source, in order or by
            name.
        joint: Under `"auto"` and Dempster's rule, add the source `"joint"`. It is a
            `DiscriminantSource` on the inputs of all the others, and counts on the rows where they
            agree. It is left out if most training rows, or a whole class, lack some source.
        seed: Shuffles the folds of `"auto"`.
        columns: For inputs of one tensor: the columns that some of the sources read, as positions
            or a slice. The other sources read all of them.
        temperature: See `Head`, also for `learn_temperature`, `num_classes`, `memory` and
            `trust_labels`.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN, Prototype
        >>> fusion = Fusion({"near": BEKNN(), "mean": Prototype()}, reliability=[0.9, 0.6])
        >>> support, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> fusion.fit(support, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    takes_missing = True
    keeps_support = False

    def __init__(
        self,
        sources: Mapping[str, Any],
        *,
        rule: str = "dempster",
        reliability: Reliability = "auto",
        joint: bool = False,
        seed: int = 0,
        columns: Columns | None = None,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        memory: int = DEFAULT_MEMORY,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            memory=memory,
            trust_labels=trust_labels,
        )
        named = _checked_sources(sources)
        # A preset that keeps its support fits its sources from that, so they are no part of its
        # state_dict.
        self.sources: Any = named if self.keeps_support else SourceSet(named)
        self.rule = check_rule(rule)
        self.reliability = _checked_reliability(reliability, tuple(named))
        self.columns = None if columns is None else _checked_columns(columns, tuple(named))
        self.joint, self.seed = switch("joint", joint), at_least(0, "seed", seed)
        if self.joint and (not self._is_auto or self.rule != "dempster" or "joint" in named):
            raise ValueError(
                "joint=True needs reliability='auto' and Dempster's rule, and no other source may "
                "be called 'joint'."
            )
        if self._is_auto:
            cast(SourceSet, self.sources).auto = AutoReliability(len(named))
        self.transductive = any(getattr(s, "transductive", False) for s in named.values())

    @property
    def held_out_novelty(self) -> Tensor | None:
        """Novelty scores of training rows from the folds of `"auto"`, which `Decider` can use."""
        return getattr(self.sources.auto, "held_out_novelty", None) if self._is_auto else None

    @property
    def revision(self) -> Any:
        """As for any head. It also changes when a source is refitted, loaded or trained."""
        changes = self.sources.changes() if isinstance(self.sources, SourceSet) else None
        return super().revision, changes

    @torch.no_grad()
    def report(self, query: Any, *, classes: Sequence[Any] | None = None) -> SourceReport:
        """What each source says about each query, how far it is trusted, and which conflict.

        Args:
            query: `(*batch, Q, D)`, or a dict.
            classes: The names of the C classes.
        """

        def parts(rows: Tensor, fitted: Fitted[Any]) -> list[Tensor]:
            state = fitted.state
            if self._is_auto:
                return auto_parts(state.auto(state, rows), self.rule)
            masses, has_input = self.opinions(rows, state)
            plain, reliabilities = masses, [1.0]
            if isinstance(state, SourceSet):
                plain = [opinion.mass for opinion in state.opinions(rows)]
                reliabilities = self._reliabilities()
            own, *rest = fixed_parts(plain, masses, reliabilities, has_input)
            return [spread_logs(own, fitted.present, 0), *rest]

        fitted, prediction = self._current_fit(), super().predict(query)
        found = self._each(parts, query, fitted, partial(join_each, dim=prediction.ndim - 1))
        count = found[0].shape[-1]
        if classes is not None and len(classes) != count:
            raise ValueError(f"There are {count} classes, but {len(classes)} names for them.")
        labels = tuple(range(count) if classes is None else classes)
        probabilities, reliability, weight, conflict = found
        names = self._names(fitted.state)
        return SourceReport(names, labels, probabilities, reliability, weight, conflict, prediction)

    def predict(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """The most probable class, `(*batch, Q)`; of tied classes, the first.

        Raises:
            ValueError: If a row has values, but a missing one for every source.
        """
        found = super().predict(query, support=support, labels=labels, num_classes=num_classes)
        checkable = support is None and isinstance(self.sources, SourceSet) and has_values(found)
        if checkable and (count := self.sources.count_missing(self.as_features(query))):
            raise ValueError(
                f"No source can use {count} of the rows, which have NaN among every source's "
                "columns. Fill in the missing values, or use a source that takes them, such as "
                "AttributeFusion."
            )
        return found

    def options(self) -> dict[str, Any]:
        """As for any head, with the sources as a dict."""
        found = super().options()
        return found | {"sources": dict(self.sources.items())} if "sources" in found else found

    def opinions(self, query: Tensor, state: Any) -> tuple[list[Mass] | Mass, Tensor | None]:
        """The sources' discounted mass functions, ready to be combined. A preset may override it.

        Returns:
            A list of S mass functions `(*batch, Q)`, or one of batch shape `(*batch, Q, S)`. And a
            mask `(*batch, Q, S)` of the sources that have an input, or None if all have.
        """
        found = state.opinions(query)
        masses = [
            opinion.mass if r == 1 else opinion.mass.discount(r, validate_args=False)
            for opinion, r in zip(found, self._reliabilities(), strict=True)
        ]
        has_input = [opinion.has_input for opinion in found]
        known = next((mask for mask in has_input if mask is not None), None)
        if known is None:
            return masses, None
        return masses, torch.stack(
            [torch.ones_like(known) if h is None else h for h in has_input], -1
        )

    def learn(self, support: Support) -> Any:
        columns = self._columns(support)
        if not self._is_auto:
            return self.sources.fitted(support, columns)
        return with_learned_reliability(
            self.sources, support, columns, joint=self.joint, seed=self.seed
        )

    def weigh(self, query: Tensor, state: Any) -> Mass:
        if self._is_auto:
            return _among_present(state.auto(state, query).fused(self.rule), state)
        masses, has_input = self.opinions(query, state)
        if isinstance(masses, Mass):
            return combine(masses, rule=self.rule, dim=-1, where=has_input)
        if len(masses) == 1:
            fused = masses[0]
        elif has_input is None or self.rule == "dempster":
            fused = combine(masses, rule=self.rule)
        else:
            # To the other rules a source that says nothing is not neutral, so it is left out.
            fused = combine(Mass.stack(masses, -1), rule=self.rule, dim=-1, where=has_input)
        return _among_present(fused, state)

    def remoteness(self, query: Tensor, state: Any) -> Tensor:
        if self._is_auto:
            return state.auto(state, query).novelty
        scores = []
        for number, source in enumerate(state.values()):
            if has_novelty_score(source):
                own, has_input = state.input_of(number, query)
                score = ask(source, "novelty_score", own)
                scores.append(score if has_input is None else score.where(has_input, math.nan))
        if not scores:
            return self.weigh(query, state).weight_of_conflict()
        mean = torch.stack(scores).nanmean(0)
        return mean.masked_fill(mean.isnan(), math.inf)

    def _weigh_with_remoteness(self, query: Tensor, state: Any) -> tuple[Mass, Tensor]:
        if not self._is_auto:
            return super()._weigh_with_remoteness(query, state)
        verdict = state.auto(state, query)
        return _among_present(verdict.fused(self.rule), state), verdict.novelty

    def itemize(self, query: Tensor, state: Any) -> Contributions:
        if self._is_auto:
            shares = state.auto(state, query).shares(self.rule)
            absent = ~state.counts.any(-2)[..., None, None, :]
            return Contributions(shares.masked_fill(absent, -math.inf), names=self._names(state))
        masses, _ = self.opinions(query, state)
        if isinstance(masses, Mass):
            return Contributions(_log_plausibility(masses), names=state.names)
        logs = torch.broadcast_tensors(*map(_log_plausibility, masses))
        return Contributions(torch.stack(logs, -2), names=state.names)

    def values_per_query(self, state: Any, num_classes: int) -> int:
        if self._is_auto:
            dense = self.rule in ("dubois_prade", "disjunctive") and num_classes <= _MOST_DENSE
            return (len(state.names) + 1) * (2**num_classes if dense else num_classes)
        dense = num_classes <= (10 if self.rule == "dempster" else _MOST_DENSE)
        discounted = min(12, sum(r != 1 for r in self._reliabilities()))
        return (
            len(state.names) * (2**num_classes if dense else num_classes)
            + 2**discounted * num_classes
        )

    def keep(self, state: Any) -> None:
        self.sources.take_over(state)

    def kept(self) -> tuple[Any, int, int] | None:
        sources = self.sources
        return (
            (sources, sources.reads.shape[-1], sources.counts.shape[-1])
            if len(sources.reads)
            else None
        )

    def refit(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """A new fusion fitted on other rows, given as `as_features` returns them.

        What `"auto"` has learned about the sources is kept.
        """
        classes = self._current_fit().num_classes
        twin = copy.deepcopy(self)
        support = self._as_support(features, labels, classes)
        if self._takes_dicts():
            support = replace(support, widths=tuple(self.sources.widths()))
        if self._is_auto and isinstance(self.sources.auto, AutoReliability):
            twin.keep(refitted(self.sources, support, self._columns(support)))
            twin.rebuild()
        else:
            twin._fit_support(support)
        return twin

    def _options_of_the_fit(self) -> frozenset[str]:
        """The rule and a fixed reliability can change after the fit."""
        return super()._options_of_the_fit() - ({"rule"} if self._is_auto else _COMBINING)

    def _fit_stamp(self) -> Stamp:
        """As for any head. What `"auto"` has learned holds only for the sources as they were."""
        found = super()._fit_stamp()
        if not self._is_auto:
            return found
        found.options.update({f"The source {n!r}": k for n, k in self.sources.changes().items()})
        for name, source in self.sources.items():
            if isinstance(source, Head):
                with suppress(ValueError):  # A source that refuses to answer has changed too.
                    state = source.revision, round(source.temperature, 4)
                    found.options[f"The source {name!r}"] = state
        return found

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if self._is_auto and self._stored_fit is not None:
            self._current_fit()  # Loading would make a changed source look current.
        super()._save_to_state_dict(*args, **kwargs)

    @property
    def _is_auto(self) -> bool:
        return isinstance(self.reliability, str)

    def _names(self, state: Any) -> tuple[str, ...]:
        return (*state.names, "joint") if self._is_auto and state.auto.has_joint else state.names

    def _columns(self, support: Support) -> Columns:
        if not support.widths:
            return self.columns or {}
        spans = zip(self.sources, accumulate(support.widths), support.widths, strict=True)
        return {name: slice(end - width, end) for name, end, width in spans}

    def _categorical(self, support: Support) -> Sequence[int]:
        every, columns = torch.arange(support.features.shape[-1]), self._columns(support)
        return [
            int(every[columns.get(name, slice(None)),][own])
            for name, source in self.sources.items()
            for own in getattr(source, "categorical", None) or ()
        ]

    def _reliabilities(self) -> list[float]:
        given = self.reliability
        return given if isinstance(given, list) else [given] * len(self.sources.keys())

    def _takes_dicts(self) -> bool:
        """Whether the sources were fitted on inputs of their own, joined side by side."""
        sources = self.sources
        joined = isinstance(sources, SourceSet) and sum(sources.widths()) == sources.reads.shape[-1]
        return joined and self.columns is None

    def _as_support(self, support: Any, labels: Tensor | None, num_classes: int | None) -> Support:
        if not isinstance(support, Mapping) or not isinstance(self.sources, SourceSet):
            return super()._as_support(support, labels, num_classes)
        if self.columns is not None or set(support) != set(self.sources):
            raise ValueError(
                f"A dict must have one input for each of the sources {list(self.sources)}, and "
                f"goes without columns=. This one has {list(support)}."
            )
        parts = _alike([support[name] for name in self.sources], "support")
        checked = super()._as_support(torch.cat(parts, -1), labels, num_classes)
        return replace(checked, widths=tuple(part.shape[-1] for part in parts))

    def _as_query(self, query: Any, fitted: Fitted[Any]) -> Tensor:
        sources = fitted.state
        if not isinstance(query, Mapping) or not isinstance(sources, SourceSet):
            return super()._as_query(query, fitted)
        widths = dict(zip(sources, sources.widths(), strict=True))
        if self.columns is not None or sum(widths.values()) != fitted.width:
            raise ValueError("This Fusion was fitted on one tensor, so its queries are one too.")
        given = dict(zip(query, _alike(list(query.values()), "queries"), strict=True))
        found = {name: part.shape[-1] for name, part in given.items()}
        if not found.items() <= widths.items():
            raise ValueError(
                f"The sources were fitted on inputs of the widths {widths}, but the queries have "
                f"{found}. Use the same names and features as in fit."
            )
        like = next(iter(given.values()))
        dtype = torch.promote_types(like.dtype, torch.float32)
        return torch.cat(
            [
                given[name]
                if name in given
                else like.new_full((*like.shape[:-1], width), math.nan, dtype=dtype)
                for name, width in widths.items()
            ],
            -1,
        )


def as_head(source: Source) -> Head[Any]:
    """The source as a head: itself if it is one, and otherwise a `Fusion` of that source alone."""
    if isinstance(source, Head):
        return source
    return Fusion({type(source).__name__: source}, reliability=1)


def _among_present(fused: Mass, sources: SourceSet) -> Mass:
    """Give classes with no training rows zero plausibility, which ignorance would leave them."""
    if not sources.has_empty_class:
        return fused
    present = sources.counts.any(-2)[..., None, :]
    if isinstance(fused, SingletonMass):
        return among(fused, present)
    return combine([fused, ProductMass(present.to(fused.dtype).log(), validate_args=False)])


def _log_plausibility(mass: Mass) -> Tensor:
    """`(..., C)`: the logarithms that Dempster's rule adds, before the mass is normalised."""
    if isinstance(mass, ProductMass):
        return mass.log_possibility
    return mass.log_contour() - mass.weight_of_conflict()[..., None]


def _alike(parts: list[Any], what: str) -> list[Tensor]:
    """The sources' inputs on one device, after checking that they have the same rows."""
    if not parts or not all(isinstance(part, Tensor) and part.ndim > 1 for part in parts):
        raise ValueError(f"The {what} must be a tensor (*batch, N, D) for each source.")
    if len({part.shape[:-1] for part in parts}) > 1:
        raise ValueError(
            f"Each source needs the same rows, but the {what} have the shapes "
            f"{[tuple(part.shape) for part in parts]}. Flatten each row's features to one "
            "dimension, and fill a row with NaN where a source is missing."
        )
    if len(dtypes := {part.dtype for part in parts}) > 1:
        # Joined in the narrowest common type, one source's values would be rounded to another's.
        wide = any(d.itemsize == 8 or d == torch.int32 for d in dtypes)
        dtype = widest_dtype(parts[0].device) if wide else torch.float32
        parts = [part.to(dtype) for part in parts]
    return [part.to(parts[0].device) for part in parts]


def _checked_sources(sources: Any) -> dict[str, Source]:
    named = dict(sources.items()) if hasattr(sources, "items") else {}
    if not named or not all(isinstance(name, str) for name in named):
        raise ValueError(
            "Fusion takes a dict from names to sources, such as {'near': BEKNN(), 'mean': "
            f"Prototype()}}, not {sources!r}."
        )
    for number, (name, source) in enumerate(list(named.items())):
        if isinstance(source, type) or not (
            isinstance(source, nn.Module) or hasattr(source, "fit")
        ):
            raise ValueError(
                f"The source {name!r} is {source!r}. Give an instance of a head, of a subclass of "
                "belieftorch.Source, of a module or of a scikit-learn classifier."
            )
        named[name] = as_source(source)
        if any(source is earlier for earlier in list(named.values())[:number]):
            named[name] = copy.deepcopy(source)
    return named


def _checked_reliability(given: Any, names: tuple[str, ...]) -> Any:
    if isinstance(given, str) and given == "auto":
        return given
    values = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(values, Mapping) and set(values) == set(names):
        values = [values[name] for name in names]
    listed = isinstance(values, list | tuple)
    each = list(values) if listed else [values] * len(names)
    if len(each) != len(names) or not all(isinstance(r, Real) and 0 <= r <= 1 for r in each):  # type: ignore[operator]
        raise ValueError(
            f"reliability must be 'auto', a number from 0 to 1, or one for each of the sources "
            f"{list(names)}, not {given!r}."
        )
    return [float(r) for r in each] if listed else float(values)


def _checked_columns(columns: Any, names: tuple[str, ...]) -> dict[str, Any]:
    def checked(own: Any) -> Any:
        own = own.tolist() if hasattr(own, "tolist") else own
        if isinstance(own, slice):
            return own
        if isinstance(own, Iterable) and all(type(column) is int for column in own):
            return list(own)
        raise ValueError(f"A source's columns must be positions or a slice, not {own!r}.")

    if not isinstance(columns, Mapping) or not set(columns) <= set(names):
        raise ValueError(f"columns must be a dict whose keys are among {list(names)}.")
    return {name: checked(own) for name, own in columns.items()}
