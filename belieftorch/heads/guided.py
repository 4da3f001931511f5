"""A head that learns from the names of its classes and from unlabelled rows, beside examples."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from belieftorch.heads.base import Head
from belieftorch.heads.fusion import Fusion
from belieftorch.heads.source_set import fitted_copy
from belieftorch.heads.unlabelled import Unlabelled
from belieftorch.mass import Mass, combine
from belieftorch.sources.base import Contributions
from belieftorch.sources.names import Names
from belieftorch.support import Support, as_support, class_counts, joined

NAMES, UNLABELLED = "class names", "unlabelled"
# With this many examples a class, a row's own weight in the smoothing has doubled.
_ENOUGH_EXAMPLES = 5
# For names that lie apart from the inputs: the weight of their evidence beside the head's, and how
# far their rows lie from the mean example, in units of the examples' own distance from it.
APART_WEIGHT, _APART_REACH = 3.0, 0.5


class _Fit(NamedTuple):
    head: Any
    names: Any
    examples: Tensor
    example_labels: Tensor


class Guided(Head[_Fit]):
    """Fits any head on the examples, and on a row for each class from each further source.

    A trusted name is one more row of its class, so a class needs no example. The unlabelled rows
    give each class their own estimate of its mean, and smooth every row and query. All of it is
    part of the fit, so cross-validation repeats it in each fold, and scores only real examples.

    `contributions` lists the head's own sources as the examples alone would make them, then what
    the names add to that, and then what the unlabelled rows add.

    Args:
        head: The head to fit a copy of.
        names: The names of all C classes.
        apart: Whether the names lie apart from the inputs, as text does from photos. Their rows
            are then moved among the examples, and their own evidence is combined with the head's.
        unlabelled: `(M, D)`: rows that are none of the examples.

    Example:
        >>> import torch
        >>> from belieftorch import Prototype
        >>> from belieftorch.heads.guided import Guided, Names
        >>> head = Guided(Prototype(), names=Names(torch.eye(3)))
        >>> head.fit(torch.tensor([[0.9, 0.1, 0.0]]), torch.tensor([0])).predict(torch.eye(3))
        tensor([0, 1, 2])
    """

    keeps_support = False

    examples: Tensor
    example_labels: Tensor

    def __init__(
        self,
        head: Head[Any],
        *,
        names: Names | None = None,
        apart: bool = False,
        unlabelled: Tensor | None = None,
    ) -> None:
        super().__init__(num_classes=None if names is None else len(names.vectors))
        self.head, self.names, self.apart = head, names, apart
        self.pool = None if unlabelled is None else Unlabelled(unlabelled)
        self.transductive = head.transductive
        self.register_buffer("examples", torch.empty(0))
        self.register_buffer("example_labels", torch.empty(0, dtype=torch.int64))
        self._simpler: list[Any] | None = None

    @property
    def unlabelled(self) -> Tensor | None:
        """The unlabelled rows."""
        return None if self.pool is None else self.pool.rows

    @property
    def has_class_without_examples(self) -> bool:
        """Whether some class is known by its name alone."""
        return (
            self.names is not None
            and not class_counts(self.example_labels, len(self.names.vectors)).all()
        )

    def learn(self, support: Support) -> _Fit:
        if support.features.ndim != 2:
            raise ValueError("Guided is fitted on one table (N, D), not on a batch of them.")
        names: Any = self.names and fitted_copy(self.names, support)
        fit, rows = _Fit(None, names, support.features.clone(), support.labels), support
        if names is not None:
            rows = _with_rows(rows, self._name_rows(names, support), names.trusted)
        if self.pool is not None:
            rows = replace(rows, features=self._smoothed(rows.features, fit, rows.num_classes))
            if sum(size > 0 for size in rows.sizes) > 1:
                rows = _with_rows(rows, self.pool.class_means(rows), rows.counts > 0)
        return fit._replace(head=fitted_copy(self.head, rows))

    def weigh(self, query: Tensor, state: _Fit) -> Mass:
        own = state.head.evidence(self._smoothed(query, state))
        return combine([own, self._by_name(query, state)]) if self.apart and state.names else own

    def remoteness(self, query: Tensor, state: _Fit) -> Tensor:
        """The head's score for the query as it is: smoothing would draw an outsider in."""
        return state.head.novelty_score(query)

    def itemize(self, query: Tensor, state: _Fit) -> Contributions:
        plain, named = self._simpler = self._simpler or self._without_sources(state)
        totals = (
            {NAMES: _summed(named, query) if named else self._total(query)} if self.names else {}
        )
        totals |= {UNLABELLED: self._total(query)} if self.pool else {}
        nothing = Contributions(next(iter(totals.values()))[..., None, :][..., :0, :], names=())
        own, rows, names = nothing if plain is None else plain.contributions(query)
        # The examples make a class that has none as unlikely as they make any.
        least = own.where(own.isfinite(), 0).amin(-1, keepdim=True)
        own = own.where(own.isfinite(), least)
        steps = torch.stack([own.sum(-2), *totals.values()], -2).diff(dim=-2)
        word = "attribute" if rows is None else "neighbour"
        names = names or tuple(f"{word} {i}" for i in range(own.shape[-2]))
        rows = None if rows is None else pad(rows, (0, len(totals)), value=-1)
        steps = steps.masked_fill(steps.isnan(), 0)
        return Contributions(torch.cat([own, steps], -2), rows, (*names, *totals))

    def keep(self, state: _Fit) -> None:
        self._modules.update(head=state.head, **({"names": state.names} if state.names else {}))
        self.examples, self.example_labels = state.examples, state.example_labels
        self._simpler = None

    def kept(self) -> tuple[_Fit, int, int] | None:
        if not len(self.examples):
            return None
        state = _Fit(self.head, self.names, self.examples, self.example_labels)
        return state, self.examples.shape[1], self._count(state)

    def rebuild(self) -> None:
        self._simpler = None
        super().rebuild()

    def _count(self, state: _Fit) -> int:
        """The number of classes."""
        return state.head._stored_fit.num_classes

    def _smoothed(self, rows: Tensor, state: _Fit, classes: int = 0) -> Tensor:
        if self.pool is None:
            return rows
        shots = len(state.examples) / (classes or self._count(state))
        return self.pool.smoothed(rows, 1 + shots / _ENOUGH_EXAMPLES)

    def _by_name(self, query: Tensor, state: _Fit) -> Mass:
        return state.names.evidence(query).temper(APART_WEIGHT, validate_args=False)

    def _name_rows(self, names: Names, support: Support) -> Tensor:
        """`(C, D)`: where each name lies among the inputs."""
        vectors = names.vectors.to(support.features)
        if not self.apart:
            return vectors
        inputs = support.without_padding().features
        inputs = inputs if self.pool is None else torch.cat([inputs, self.pool.rows])
        centre, named = inputs.mean(0), vectors.any(1, keepdim=True)
        reach = (inputs - centre).norm(dim=1).mean().maximum(0.1 * centre.norm())
        directions = normalize(normalize(vectors) - normalize(vectors).sum(0) / named.sum())
        return centre + _APART_REACH * reach * directions

    def _total(self, query: Tensor) -> Tensor:
        """`(*batch, Q, C)`: the sum of all the evidence."""
        state = self._current_fit().state
        total = _summed(state.head, self._smoothed(query, state))
        if self.apart and state.names:
            return total + APART_WEIGHT * state.names.evidence(query).log_possibility
        return total

    def _without_sources(self, state: _Fit) -> list[Any]:
        """The head on the examples alone, and this one without the unlabelled rows, or None."""
        if not (state.example_labels >= 0).any():
            return [None, names_alone(state.names)]
        rows = as_support(state.examples, state.example_labels, self._count(state))
        named = self.pool and self.names and Guided(self.head, names=self.names, apart=self.apart)
        with torch.no_grad():
            return [fitted_copy(self.head, rows), named and fitted_copy(named, rows)]


def names_alone(names: Names) -> Head[Any]:
    """A fitted head that has no other source, and trusts every name."""
    vectors = names.vectors
    # A fusion rules out a class without a row, so each name is given as its own.
    head = Fusion({NAMES: copy.deepcopy(names)}, reliability=1)
    head.fit(vectors, torch.arange(len(vectors), device=vectors.device))
    head.sources[NAMES].trusted = vectors.any(1)
    return head


def _summed(head: Head[Any], query: Tensor) -> Tensor:
    return head.contributions(query).evidence.sum(-2)


def _with_rows(rows: Support, each: Tensor, wanted: Tensor) -> Support:
    """The support with the rows of `(C, D)` that are `wanted`, as samples of their classes."""
    if not len(classes := wanted.nonzero()[:, 0]):
        return rows
    return joined(rows, as_support(each[classes], classes, rows.num_classes))
