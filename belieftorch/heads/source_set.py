"""Named sources that are fitted together, each on its own columns and the rows that it can use."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Head
from belieftorch.mass import Mass, ProductMass
from belieftorch.runtime.notices import warn
from belieftorch.runtime.stamps import holdings, still_holds
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.tracing import has_values, is_cheap_to_read, is_tracing, unwrapped_array
from belieftorch.sources.absent import Present, compacted, spread_mass
from belieftorch.sources.adapters import EstimatorSource
from belieftorch.sources.base import Source
from belieftorch.support import Support, as_support, common_batch, repeated

Columns = Mapping[str, Sequence[int] | slice]


class Opinion(NamedTuple):
    """What one source says about queries `(*batch, Q)`.

    Attributes:
        mass: Its mass function, which is total ignorance where it has no input.
        has_input: `(*batch, Q)`: where it has an input. None means everywhere.
    """

    mass: Mass
    has_input: Tensor | None = None


class SourceSet(Stateful):
    """The sources of a `Fusion`, by name: `sources["lab"]`, `sources.items()` and so on.

    Attributes:
        names: The sources' names.
        counts: `(*batch, S, C)`: the rows of each class that each source was fitted on.
        reads: `(S, D)`: the position at which each source reads each column, or -1.
        auto: What `reliability="auto"` has learned about the sources, or None.
    """

    counts: Tensor
    reads: Tensor

    def __init__(self, sources: Mapping[str, Source]) -> None:
        super().__init__()
        self.names = tuple(sources)
        # By position, since a name such as "x.1" or "values" cannot be a submodule's.
        self.members = nn.ModuleList(sources.values())
        self.auto: Any = None
        # A fitted member carries this, so that another fusion does not fit it over again.
        self._token = object()
        self._changes: dict[str, int] = {}
        self.register_buffer("counts", torch.empty(0, dtype=torch.int64))
        self.register_buffer("reads", torch.empty(0, dtype=torch.int64))
        self.register_load_state_dict_post_hook(SourceSet._read_buffers)
        self._read_buffers()

    def __getitem__(self, name: str) -> Source:
        return dict(self.items())[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        """The names."""
        return self.names

    def values(self) -> list[Source]:
        """The sources."""
        return cast(list[Source], list(self.members))

    def items(self) -> list[tuple[str, Source]]:
        """Each name with its source."""
        return list(zip(self.names, self.values(), strict=True))

    def fitted(
        self,
        support: Support,
        columns: Columns,
        fit: Callable[[str, Source, Support], Source] | None = None,
    ) -> "SourceSet":
        """A new set, of copies fitted on the support. They share these sources' parameters.

        `fit(name, source, its support)` makes the copies, in place of `fitted_copy`.
        """
        width, sources, counts = support.features.shape[-1], {}, []
        reads = torch.full((len(self), width), -1, device="cpu")
        for (name, source), read in zip(self.items(), reads, strict=True):
            chosen = _positions(name, columns.get(name, slice(None)), width)
            read[chosen] = torch.arange(len(chosen), device="cpu")
            own = replace(support, features=support.features[..., _simplest(chosen)], widths=())
            own = _usable_rows(name, source, own)
            sources[name] = fitted_copy(source, own) if fit is None else fit(name, source, own)
            counts.append(own.counts)
        fitted = SourceSet(sources)
        fitted.counts, fitted.reads = torch.stack(counts, -2), reads.to(support.labels.device)
        fitted._read_buffers()
        return fitted

    def take_over(self, fitted: "SourceSet") -> None:
        """Give the user's own source objects the state of their fitted copies."""
        for number, (source, twin) in enumerate(zip(self.values(), fitted.values(), strict=True)):
            if type(source) is type(twin) and not self._fitted_by_other_fusion(source):
                vars(source).clear()
                vars(source).update(vars(twin))
            else:
                self.members[number] = twin
        self.counts, self.reads, self.auto = fitted.counts, fitted.reads, fitted.auto
        self._claim()
        self._read_buffers()

    def _fitted_by_other_fusion(self, source: Source) -> bool:
        return vars(source).get("_fused_by", self._token) is not self._token

    def _claim(self) -> None:
        for source in self.values():
            vars(source)["_fused_by"] = self._token

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:  # type: ignore[override]
        for number, source in enumerate(self.values()):
            if self._fitted_by_other_fusion(source):
                self.members[number] = copy.deepcopy(source)
        self._claim()
        super()._load_from_state_dict(*args, **kwargs)

    def changes(self) -> dict[str, int]:
        """How often each source was found refitted, loaded or trained. A head counts for itself."""
        for name, then in () if is_tracing() else self._holdings.items():
            if not still_holds(self[name], then):
                self._changes = self._changes | {name: self._changes.get(name, 0) + 1}
                self._holdings[name] = holdings(self[name])
        return self._changes

    def _note_holdings(self) -> None:
        self._holdings = {n: holdings(s) for n, s in self.items() if not isinstance(s, Head)}

    # A move or a copy gives the sources other tensors, and is no change to them.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:  # type: ignore[override]
        self.changes()
        super()._apply(fn, recurse)
        self._note_holdings()
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.changes()
        return {**super().__getstate__(), "_holdings": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._note_holdings()

    def widths(self) -> list[int]:
        """How many columns each source reads."""
        return [len(c) if isinstance(c, list) else c.stop - c.start for c in self._columns]

    def input_of(self, number: int, query: Tensor) -> tuple[Tensor, Tensor | None]:
        """One source's columns, with zeros in the rows that it cannot use, and its `has_input`."""
        own = query[..., self._columns[number]]
        has_input = _usable(self.values()[number], own)
        if is_cheap_to_read(has_input) and has_input.all():
            return own, None
        return own.where(has_input[..., None], 0), has_input

    def count_missing(self, query: Tensor) -> int:
        """The rows that have values, but a missing one for every source."""
        missing = ~query.isnan().all(-1)
        for number in range(len(self)):
            if (has_input := self.input_of(number, query)[1]) is None:
                return 0
            missing &= ~has_input
        return int(missing.sum())

    def opinions(self, query: Tensor) -> list[Opinion]:
        """What each source says about `(*batch, Q, D)`."""
        return [self.opinion(number, query) for number in range(len(self))]

    def opinion(self, number: int, query: Tensor) -> Opinion:
        """What one source says about `(*batch, Q, D)`."""
        name, source = self.items()[number]
        own, has_input = self.input_of(number, query)
        mass = ask(source, "evidence", own)
        if not isinstance(mass, Mass):
            raise ValueError(
                f"The source {name!r} returned a {type(mass).__name__} from evidence. Return a "
                "mass function, such as ProductMass(log_probabilities)."
            )
        mass = spread_mass(mass, self._present(number, mass))
        if mass.num_classes != self.counts.shape[-1]:
            raise ValueError(
                f"The source {name!r} gave evidence on {mass.num_classes} classes, but was "
                f"fitted on {self._seen[number]}. Give a value for each label, in their order."
            )
        if self._lacks[number]:
            mass = _neutral_on(mass, self.counts[..., number, None, :] == 0)
        if has_input is not None:
            mass = mass.temper(has_input.to(mass.dtype), validate_args=False, approximate=True)
        return Opinion(mass, has_input)

    def _present(self, number: int, mass: Mass) -> Present | None:
        """Where a plain source's classes are among all of them, if it was given only some."""
        total, seen = self.counts.shape[-1], self._seen[number]
        if self.values()[number].batched or seen == total or mass.num_classes != seen:
            return None
        return Present.of(self.counts[number], seen)

    def _read_buffers(self, _: Any = None) -> None:
        """Keep on the host what shapes and branches depend on."""
        self._note_holdings()
        rows = unwrapped_array(self.reads).tolist() if self.reads.numel() else []
        reads = [sorted((p, c) for c, p in enumerate(row) if p >= 0) for row in rows]
        self._columns = [_simplest([column for _, column in row]) for row in reads]
        self._seen, self._lacks = [0] * len(self), [False] * len(self)
        self.has_empty_class = True
        if self.counts.ndim > 1 and has_values(self.counts):
            seen = self.counts.reshape(-1, *self.counts.shape[-2:]).cpu() > 0
            self._seen = seen.any(0).sum(-1).tolist()
            self._lacks = (seen != seen.any(1, keepdim=True)).any(-1).any(0).tolist()
            self.has_empty_class = not seen.any(1).all()


class EachEpisode(Source):
    """Copies of a source that knows no batches, one fitted on each support of a batch."""

    batched = True

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source, self.takes_missing = source, source.takes_missing

    def fit(self, support: Tensor, labels: Tensor, *, num_classes: int | None = None) -> Self:
        self.batch = support.shape[:-2]
        pairs = zip(support.flatten(0, -3), labels.cpu().flatten(0, -2), strict=True)
        episodes = [as_support(features, own, num_classes) for features, own in pairs]
        self.present = [compacted(episode)[1] for episode in episodes]
        self.copies = nn.ModuleList(fitted_copy(self.source, episode) for episode in episodes)
        return self

    def evidence(self, query: Tensor) -> Mass:
        pairs, places = by_episode(self.batch, query)
        found = (spread_mass(self.copies[n].evidence(own), self.present[n]) for n, own in pairs)  # type: ignore[operator]
        return Mass.stack(list(found))[places]

    def novelty_score(self, query: Tensor) -> Tensor:
        pairs, places = by_episode(self.batch, query)
        return torch.stack([self.copies[n].novelty_score(own) for n, own in pairs])[places]  # type: ignore[operator]


def by_episode(supports: Sequence[int], query: Tensor) -> tuple[list[tuple[int, Tensor]], Tensor]:
    """Pair each `(Q, D)` of the queries with the number of its support in a batch of them.

    Returns:
        The pairs, and the index that gives a stack of their answers the shape of the batch.
    """
    batch = common_batch(supports, query.shape[:-2])
    numbers = torch.arange(math.prod(supports), device="cpu").view(*supports).expand(batch)
    pairs = zip(
        numbers.flatten().tolist(), query.expand(*batch, -1, -1).flatten(0, -3), strict=True
    )
    return list(pairs), torch.arange(math.prod(batch), device=query.device).view(batch)


def ask(source: Source, method: str, query: Tensor) -> Any:
    """Call the source's method on `(*batch, Q, D)`, as one flat batch if it knows no other."""
    if source.batched or query.ndim == 2:
        return getattr(source, method)(query)
    places = torch.arange(query.shape[:-1].numel(), device=query.device).view(query.shape[:-1])
    return getattr(source, method)(query.flatten(0, -2))[places]


def has_novelty_score(source: Source) -> bool:
    """Whether the source offers the optional `novelty_score`."""
    return hasattr(source.source if isinstance(source, EachEpisode) else source, "novelty_score")


def fitted_copy(source: Source, support: Support) -> Source:
    """A fitted copy. While gradients are on, they flow through its fit."""
    source = source.source if isinstance(source, EachEpisode) else source
    shared = [*source.parameters(), source.transform if isinstance(source, Head) else None]
    if is_tracing():  # Buffers that were made under torch.func cannot be copied.
        shared += source.buffers()  # type: ignore[arg-type]
    twin = copy.deepcopy(source, {id(part): part for part in shared if part is not None})
    twin = twin.to(support.features.device)
    differentiable = torch.is_grad_enabled()
    if isinstance(twin, Head):
        (twin._answer_from if differentiable else twin._fit_support)(support)
        return twin
    if not twin.batched and support.features.ndim > 2:
        twin = EachEpisode(twin)
        return twin.fit(support.features, support.labels, num_classes=support.num_classes)
    # A source may train itself by gradient descent.
    with torch.enable_grad():
        if not twin.batched:
            support = support.without_padding()
            # A classifier's options may name classes, so for it they keep their numbers.
            keeps_numbers = isinstance(twin, EstimatorSource) and twin.takes_support
            support = support if keeps_numbers else compacted(support)[0]
        if twin.takes_support:
            twin.fit(support)  # type: ignore[call-arg, arg-type]
        else:
            rows, classes = repeated(support), {"num_classes": support.num_classes}
            twin.fit(rows.features, rows.labels, **(classes if twin.batched else {}))
    if not differentiable:
        for part in twin.modules():
            for name, buffer in list(part.named_buffers(recurse=False)):
                setattr(part, name, buffer.detach().clone())
    return twin


def _usable(source: Source, features: Tensor) -> Tensor:
    missing = features.isnan()
    return ~(missing.all(-1) if source.takes_missing else missing.any(-1))


def _usable_rows(name: str, source: Source, support: Support) -> Support:
    """The support with the label -1 for the rows that the source cannot use."""
    unusable = ~_usable(source, support.features) & (support.labels >= 0)
    if not has_values(unusable) or not unusable.any():
        return support
    labels = support.labels.masked_fill(unusable, -1)
    if not (labels >= 0).any(-1).all():
        raise ValueError(
            f"The source {name!r} has no row to learn from: each has NaN in its columns. Fill in "
            "the missing values, or leave the source out."
        )
    if partly := int((unusable & ~support.features.isnan().all(-1)).sum()):
        warn(
            f"The source {name!r} takes no missing values, so it leaves out {partly} rows that "
            "have some. Fill them in, or use a source that takes them, such as AttributeFusion."
        )
    return support.relabelled(labels)


def _neutral_on(mass: Mass, unseen: Tensor) -> Mass:
    """Give the classes that a source never saw the mean plausibility of those that it did."""
    contour = mass.contour().masked_fill(unseen, 0)
    mean = contour.sum(-1, keepdim=True) / (~unseen).sum(-1, keepdim=True)
    return ProductMass.from_possibility(contour.where(~unseen, mean), validate_args=False)


def _positions(name: str, columns: Sequence[int] | slice, width: int) -> list[int]:
    if isinstance(columns, slice):
        past = columns.stop is not None and columns.stop > width
        chosen = [] if past else list(range(width)[columns])
    else:
        chosen = [c % width for c in columns] if all(-width <= c < width for c in columns) else []
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The source {name!r} is to read the columns {columns}, but the features have {width}. "
            "Name at least one of those, each at most once."
        )
    return chosen


def _simplest(columns: list[int]) -> list[int] | slice:
    """Adjacent columns as a slice, which needs no copy."""
    run = range(columns[0], columns[-1] + 1)
    return slice(run.start, run.stop) if columns == list(run) else columns
