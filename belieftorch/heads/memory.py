"""The base of heads that answer from the samples that they were given."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.heads.base import Contributions, Head, check_query
from belieftorch.mass import Mass
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import at_least
from belieftorch.runtime.tracing import free_to_read, is_tracing
from belieftorch.support import Support, as_support

Index = TypeVar("Index")
Result = TypeVar("Result")

# Fewer queries than this at a time would slow the matrix products.
_FEWEST_QUERIES = 1024
_TEMPORARIES = 16


class Memory(NamedTuple, Generic[Index]):
    """A support made ready for queries: its transform, its index, and the raw samples.

    ``versions`` counts the changes to the transform's parameters, which outdate the index.
    """

    transform: Any
    search: Index
    support: Support
    versions: list[int]


class MemoryHead(Head[Memory[Index]]):
    """A head whose whole state is its support, so that samples can be added and removed.

    Only ``support`` and ``labels`` are stored. Whatever makes search fast is derived from them
    again after loading or moving, and so is no part of the saved format.

    Args:
        transform: A module applied to the support and the queries. One that is not fitted yet is
            left so, and a copy of it is fitted on each support.
        memory: The bytes that prediction may use beside the support, the queries and the result.
        **options: Those of :class:`Head`.
    """

    support: Tensor
    labels: Tensor
    class_sizes: Tensor

    def __init__(
        self, *, transform: nn.Module | None = None, memory: int = DEFAULT_MEMORY, **options: Any
    ) -> None:
        super().__init__(**options)
        if transform is not None and not isinstance(transform, nn.Module):
            raise ValueError(f"transform must be a module such as Center(), not {transform!r}.")
        self.transform = transform
        whole = isinstance(memory, float) and math.isfinite(memory)  # as in 1e9
        self.memory = at_least(2**16, "memory, in bytes,", int(memory) if whole else memory)
        self.register_buffer("support", torch.empty(0))
        self.register_buffer("labels", torch.empty(0, dtype=torch.int64))
        self.register_buffer("class_sizes", torch.empty(0, dtype=torch.int64))
        self._memory: Memory[Index] | None = None
        self.register_load_state_dict_post_hook(_after_loading)

    def forward(self, query: Tensor, **support: Any) -> Tensor:  # type: ignore[override]
        """Log pignistic probabilities, ``(*batch, Q, C)``."""

        def log_probabilities(queries: Tensor, search: Index) -> Tensor:
            return self._tempered(self._weigh(queries, search)).log_pignistic().contiguous()

        return self._each(log_probabilities, query, self._state(**support), -2)

    @torch.no_grad()
    def predict(self, query: Tensor, **support: Any) -> Tensor:
        """The most probable class, ``(*batch, Q)``; of tied classes, the first."""

        def best(queries: Tensor, search: Index) -> Tensor:
            _refuse_non_finite(queries, "query")
            return self._weigh(queries, search).argmax()

        state = self._state(**support)
        if support:
            _refuse_non_finite(state.support.features, "support", state.support.labels)
        return self._each(best, query, state, -1)

    def add(self, features: Tensor, labels: Tensor) -> Self:
        """Add samples ``(n, D)`` with labels ``(n,)``, of known classes or of new ones."""
        if self._memory is None:
            return self.fit(features, labels)
        known = self._editable()
        check_query(features, known.features.shape[-1])
        new = as_support(features.to(known.features.device), labels, self.num_classes)
        return self.fit(
            torch.cat([known.features, new.features]),
            torch.cat([known.labels, new.labels]),
            num_classes=max(known.num_classes, new.num_classes),
        )

    def remove(
        self, *, classes: Iterable[int] | None = None, rows: Iterable[int] | None = None
    ) -> Self:
        """Forget whole classes, which become impossible and keep their numbers, or support rows.

        The rows that are left close up, in order.
        """
        known = self._editable()
        keep = ~torch.isin(
            known.labels, _positions("class", classes, known.num_classes, self.labels)
        )
        keep[_positions("row", rows, len(keep), self.labels)] = False
        if not (known.labels[keep] >= 0).any():
            raise ValueError("That would remove every sample. Fit the head on new ones instead.")
        return self.fit(known.features[keep], known.labels[keep], num_classes=known.num_classes)

    @abstractmethod
    def _index(self, support: Support) -> Index:
        """Arrange transformed samples, in float32 or float64, whose padding repeats a real row."""

    @abstractmethod
    def _weigh(self, query: Tensor, search: Index) -> Mass:
        """The mass function at temperature 1, for a chunk of transformed queries."""

    @abstractmethod
    def _remoteness(self, query: Tensor, search: Index) -> Tensor:
        """The novelty scores of such a chunk."""

    @abstractmethod
    def _sources(self, query: Tensor, search: Index) -> Contributions:
        """The contributions, at temperature 1, for such a chunk."""

    def _values_per_query(self, support: Support) -> int:
        """The size of the largest temporary that :meth:`_weigh` makes for one query."""
        return support.num_classes

    def _embed(self, features: Tensor, transform: Any) -> Tensor:
        features = features.to(working_dtype(features))
        if transform is None:
            return features
        transformed = transform(features)
        return transformed.to(working_dtype(transformed))

    def _build(self, support: Support) -> Memory[Index]:
        features, transform = support.features, self.transform
        if support.padded:
            real = (support.labels >= 0)[..., None]
            first = real.to(torch.uint8).argmax(-2, keepdim=True)
            features = features.where(real, features.take_along_dim(first, -2))
        if not getattr(transform, "is_fitted", True):
            transform = copy.deepcopy(transform).fit(features, support.labels)  # type: ignore[union-attr, operator]
        embedded = replace(support, features=self._embed(features, transform))
        return Memory(transform, self._index(embedded), support, self._versions())

    def _store(self, support: Support) -> None:
        # Tensors made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False), torch.no_grad():
            _refuse_non_finite(support.features, "support", support.labels)
            features, labels = (
                given.detach().clone(memory_format=torch.contiguous_format)
                for given in (support.features, support.labels)
            )
            self._memory = self._build(replace(support, features=features, labels=labels))
            self.support, self.labels = features, labels
            self.class_sizes = torch.tensor(support.sizes, device=labels.device)

    def _stored(self) -> Memory[Index] | None:
        known = self._memory
        if known is not None and not is_tracing() and known.versions != self._versions():
            self._store(known.support)
        return self._memory

    def _versions(self) -> list[int]:
        if self.transform is None or is_tracing():
            return []
        return [p._version for p in self.transform.parameters() if not p.is_inference()]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        known = None if self._memory is None else self._memory.support
        if known is not None and known.features is not self.support:
            with torch.no_grad():
                self._memory = self._build(
                    replace(known, features=self.support, labels=self.labels)
                )
        return self

    def _evidence(self, query: Tensor, state: Memory[Index]) -> Mass:
        return self._each(self._weigh, query, state, partial(Mass.cat, dim=-1))

    def _novelty(self, query: Tensor, state: Memory[Index]) -> Tensor:
        return self._each(self._remoteness, query, state, -1)

    def _contributions(self, query: Tensor, state: Memory[Index]) -> Contributions:
        def join(parts: list[Contributions]) -> Contributions:
            rows = [part.rows for part in parts if part.rows is not None]
            evidence = torch.cat([part.evidence for part in parts], -3)
            return Contributions(evidence, torch.cat(rows, -2) if rows else None, parts[0].names)

        return self._each(self._sources, query, state, join)

    def _each(
        self,
        function: Callable[[Tensor, Index], Result],
        query: Tensor,
        state: Memory[Index],
        join: int | Callable[[list[Result]], Result],
    ) -> Result:
        """Convert, transform and answer the queries a chunk at a time."""
        features = state.support.features
        check_query(query, features.shape[-1])

        def answer(queries: Tensor) -> Result:
            return function(self._embed(queries.to(features.device), state.transform), state.search)

        if is_tracing() or query.shape[-2] == 1:
            return answer(query)
        batch = max(math.prod(features.shape[:-2]), math.prod(query.shape[:-2]), 1)
        values = self._values_per_query(state.support)
        each = batch * working_dtype(query, features).itemsize
        affordable = self.memory // (each * (_TEMPORARIES * values + 2 * query.shape[-1]))
        fast = max(_FEWEST_QUERIES, chunk_bytes(features.device) // (each * values))
        return in_chunks(answer, query, min(affordable, fast), join)

    def _editable(self) -> Support:
        known = self._state().support
        if known.features.ndim != 2:
            raise ValueError("A batch of supports cannot be edited. Fit the head again instead.")
        return known


def _after_loading(head: MemoryHead[Any], _: Any) -> None:
    head._memory = None
    if head.support.numel():
        head._store(as_support(head.support, head.labels, len(head.class_sizes) or None))


def _positions(kind: str, numbers: Iterable[int] | None, count: int, like: Tensor) -> Tensor:
    listed = numbers.tolist() if isinstance(numbers, Tensor) else numbers
    wanted = np.array(
        [*listed] if isinstance(listed, Iterable) else [] if listed is None else [listed]
    )
    if len(wanted) and (wanted.dtype.kind not in "iu" or wanted.min() < 0 or wanted.max() >= count):
        raise ValueError(f"Each {kind} must be a number in 0..{count - 1}, unlike {numbers}.")
    return torch.as_tensor(wanted.astype(np.int64), device=like.device)


def _refuse_non_finite(features: Tensor, name: str, labels: Tensor | None = None) -> None:
    """Where looking is free: a NaN would otherwise pass for the first class."""
    if not free_to_read(features) or not features.is_floating_point():
        return
    features = features.detach()
    if np.isfinite(features.sum(dtype=working_dtype(features)).numpy()):
        return
    bad = ~features.isfinite().all(-1)
    if (bad if labels is None else bad & (labels >= 0)).numpy().any():
        raise ValueError(f"The {name} holds NaN or infinity. Remove or fill in those samples.")
