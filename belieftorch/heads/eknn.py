"""The evidential k-nearest-neighbour rule."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from belieftorch.heads.neighbor import NeighborHead, neighbor_count
from belieftorch.mass import Mass, SingletonMass
from belieftorch.neighbors.index import DEFAULT_MEMORY, Index
from belieftorch.neighbors.pool import DistanceTable
from belieftorch.runtime.state import at_least, one_of
from belieftorch.sources.absent import among
from belieftorch.sources.base import Contributions
from belieftorch.sources.votes import default_reach, fuse_doubts, log_doubts
from belieftorch.support import Support

_VARIANTS = ("denoeux", "paper")


class Voters(NamedTuple):
    """The indexed samples, with two tensors `(*batch, C)` for Denoeux's variant.

    Attributes:
        search: The samples.
        reach: Each class's `1 / √γ`.
        present: The classes that have a sample, if that may not be all of them.
    """

    search: Index
    reach: Tensor | None = None
    present: Tensor | None = None


class EKNN(NeighborHead[Voters]):
    """Each of the k nearest samples gives some mass to its class and the rest to ignorance.

    Dempster's rule fuses them, so far from every sample the result is total ignorance (Denoeux,
    1995). If a class is empty, the others share that mass.

    Args:
        k: The neighbours in all; None for three times the number of classes. Samples that are
            tied at the k-th distance share that place.
        variant: ``"denoeux"`` gives the mass ``α exp(-γ d²)``. ``"paper"`` gives
            ``exp(-(d - d_min))``, as Hu et al. do: the nearest sample is then certain, the other
            classes have log-probability -inf, and the head does not train.
        alpha: The mass that a neighbour at distance 0 gives, under 1.
        gamma: One γ, or one for each class. None takes one over the square of the mean distance
            within each class, from at most 2,048 of its samples. A class without two different
            samples borrows the other classes' mean, or else that of the whole support.
        metric: This and the later options are those of `BEKNN`.

    Example:
        >>> import torch
        >>> support, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> EKNN(3).fit(support, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        variant: str = "denoeux",
        alpha: float = 0.95,
        gamma: float | Sequence[float] | Tensor | None = None,
        metric: str = "euclidean",
        exact: bool = False,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            metric=metric,
            exact=exact,
            transform=transform,
            memory=memory,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must be above 0 and under 1, not {alpha!r}.")
        self.k = None if k is None else at_least(1, "k", k)
        self.variant = one_of("variant", variant, _VARIANTS)
        self.alpha = float(alpha)
        self.gamma = None if gamma is None else _checked_gamma(gamma)

    @property
    def skips_empty_classes(self) -> bool:  # type: ignore[override]
        return not isinstance(self.gamma, list)

    def learn(self, support: Support) -> Voters:
        support = self._embedded(support)
        index = self._index(support)
        if self.variant == "paper":
            return Voters(index)
        present = support.counts > 0 if support.has_empty_class else None
        if support.shards is not None:
            sizes = support.shards.sizes
            present = None if all(sizes) else support.labels.new_tensor(sizes) > 0
        return Voters(index, self._reach(support), present)

    def weigh(self, query: Tensor, state: Voters) -> SingletonMass:
        return self._weigh_with_remoteness(query, state)[0]

    def _weigh_with_remoteness(self, query: Tensor, state: Voters) -> tuple[SingletonMass, Tensor]:
        k = neighbor_count(self.k, len(state.search.sizes))
        votes = state.search.votes(self.embed(query), k)
        mass = fuse_doubts(votes, log_doubts(votes, state.reach, self.alpha))
        mass = mass if state.present is None else among(mass, state.present[..., None, :])
        return mass, votes.nearest[..., 0, :]

    def remoteness(self, query: Tensor, state: Voters) -> Tensor:
        """The distance to the nearest sample."""
        return state.search.votes(self.embed(query), 1).nearest[..., 0, :]

    def itemize(self, query: Tensor, state: Voters) -> Contributions:
        """The candidates of the search, with those that a query selected first."""
        self._refuse_shards()
        query, k = self.embed(query), neighbor_count(self.k, len(state.search.sizes))
        votes = state.search.votes(query, k)
        assert votes.labels is not None
        rows = state.search.voting_rows(query, k).masked_fill(votes.shares == 0, -1)
        doubts = log_doubts(votes, state.reach, self.alpha) / votes.whole
        order = (rows < 0).to(torch.uint8).argsort(dim=-2, stable=True)
        rows, doubts, labels = (t.gather(-2, order).mT for t in (rows, doubts, votes.labels))
        # A neighbour that speaks for one class speaks against all the others.
        others = labels[..., None] != torch.arange(votes.num_classes, device=labels.device)
        return Contributions(doubts[..., None].where(others, 0), rows)

    def contributions(
        self,
        query: Any,
        *,
        support: Any = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Contributions:
        """Each neighbour's exact share of the evidence, without the rows that no query selected."""
        given: dict[str, Any] = {"support": support, "labels": labels, "num_classes": num_classes}
        evidence, rows, _ = super().contributions(query, **given)
        assert rows is not None
        used = int((rows >= 0).sum(-1).amax()) if rows.numel() else 0
        return Contributions(evidence[..., :used, :], rows[..., :used])

    def values_per_query(self, state: Voters, num_classes: int) -> int:
        return min(neighbor_count(self.k, num_classes), sum(state.search.sizes)) + num_classes

    @property
    def needs_only_distances(self) -> bool:
        return self.variant == "paper" and self._is_plain

    def table_options(self, num_classes: int) -> dict[str, int]:
        return {"overall": neighbor_count(self.k, num_classes)}

    def evidence_from_table(self, table: DistanceTable) -> Mass:
        if self.variant != "paper":
            raise self._needs_features()
        votes = table.overall(neighbor_count(self.k, table.num_classes))
        return self.tempered(fuse_doubts(votes, log_doubts(votes, None, self.alpha)))

    def novelty_from_table(self, table: DistanceTable) -> Tensor:
        return table.overall(neighbor_count(self.k, table.num_classes)).nearest[..., 0, :]

    def _reach(self, support: Support) -> Tensor:
        if self.gamma is None:
            if support.shards is not None:
                raise ValueError("A sharded EKNN cannot measure γ within classes. Pass gamma=.")
            return default_reach(support, metric=self.metric, exact=self.exact)
        gamma = self.gamma if isinstance(self.gamma, list) else [self.gamma]
        if isinstance(self.gamma, list) and len(gamma) != support.num_classes:
            raise ValueError(
                f"gamma has {len(gamma)} values, but there are {support.num_classes} classes."
            )
        reach = support.features.new_tensor([value**-0.5 for value in gamma])
        return reach.expand(support.num_classes)


def _checked_gamma(gamma: float | Sequence[float] | Tensor) -> float | list[float]:
    values = torch.as_tensor(gamma, dtype=torch.float64, device="cpu").detach()
    if values.ndim > 1 or not ((values > 0) & (values < math.inf)).all():
        raise ValueError(f"gamma must be one positive number or one for each class, not {gamma}.")
    return values.tolist()
