"""Denoeux's evidential neural network: a layer of trainable prototypes."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Head
from belieftorch.mass import SingletonMass
from belieftorch.mass.logspace import log1p
from belieftorch.mass.ties import sum_alike
from belieftorch.neighbors import pairwise_distances
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.stamps import stamp
from belieftorch.runtime.state import at_least
from belieftorch.runtime.streaming import moved
from belieftorch.runtime.sums import sum_by_index
from belieftorch.sources.absent import among
from belieftorch.sources.base import Contributions
from belieftorch.support import Support, as_working, class_means
from belieftorch.transforms.base import largest_size

# α stays below this, so that no prototype is ever certain and every logarithm is finite.
_MOST_ALPHA = 0.99
_FIRST_ALPHA = 0.9
# At the start, a prototype gives this share of its mass to the other classes together.
_FIRST_SPILL = 0.01
_LLOYD_STEPS = 15


class Layer(NamedTuple):
    """The weights of P prototypes, and which of them are in use.

    Attributes:
        prototypes: `(*batch, P, D)`.
        log_gamma: `(*batch, P)`.
        alpha_logits: `(*batch, P)`: `α = 0.99 sigmoid(alpha_logits)`.
        membership_logits: `(*batch, P, C)`: u is their softmax.
        in_use: `(*batch, C, P / C)`: False where a class had too few distinct samples.
        has_empty_class: Whether some class may have no prototype at all.
    """

    prototypes: Tensor
    log_gamma: Tensor
    alpha_logits: Tensor
    membership_logits: Tensor
    in_use: Tensor
    has_empty_class: bool


_WEIGHTS = Layer._fields[:4]


class ENN(Head[Layer]):
    """A fixed number of prototypes, each a source of evidence, fused by Dempster's rule.

    At distance d from a query, prototype p gives class c the mass `α_p u_pc exp(-γ_p d²)`, and the
    rest to ignorance (Denoeux, 2000). Far from every prototype the result is total ignorance. The
    head keeps no samples, so its size and speed do not depend on how many there were.

    `fit` only starts the layer: it runs k-means within each class, and sets γ to one over the mean
    squared distance from a sample to its class's mean. The prototypes, γ, α and the memberships u
    are parameters. Train them with any optimiser, alone or together with a backbone.

    In hundreds of dimensions all distances are alike, so the evidence is weak. Set
    `learn_temperature=True` there, or let the backbone end in a narrow linear layer.

    Args:
        prototypes_per_class: The k of k-means. A query costs `k C (D + C)` operations.
        seed: Chooses where k-means starts.
        temperature: This and the later options are those of `Head`.

    Example:
        >>> import torch
        >>> from belieftorch.heads import ENN
        >>> x, y = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> head = ENN(1).fit(x, y)
        >>> optimizer = torch.optim.SGD(head.parameters(), lr=0.1)
        >>> torch.nn.functional.nll_loss(head(x), y).backward()
        >>> optimizer.step()
        >>> head.evidence(torch.tensor([[0.5], [50.0]])).ignorance.detach().round(decimals=1)
        tensor([0.1000, 1.0000])
    """

    keeps_support = False

    prototypes: nn.Parameter
    log_gamma: nn.Parameter
    alpha_logits: nn.Parameter
    membership_logits: nn.Parameter
    in_use: Tensor

    def __init__(
        self,
        prototypes_per_class: int = 3,
        *,
        seed: int = 0,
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
        self.prototypes_per_class = at_least(1, "prototypes_per_class", prototypes_per_class)
        self.seed = at_least(0, "seed", seed)
        for name in _WEIGHTS:
            self.register_parameter(name, nn.Parameter(torch.empty(0)))
        self.register_buffer("in_use", torch.empty(0, dtype=torch.bool))
        self._has_empty_class = False

    def learn(self, support: Support) -> Layer:
        support = as_working(support)
        # Work in units of the largest value, so that no square overflows or underflows.
        unit = largest_size(support.features, (-2, -1))
        support = replace(support, features=support.features / unit)
        centres, in_use = _kmeans_by_class(support, self.prototypes_per_class, self.seed)
        prototypes, count = centres.flatten(-3, -2) * unit, support.num_classes
        log_gamma = -(_spread(support).log()[..., None] + 2 * unit[..., 0].log())
        log_gamma = log_gamma.expand(prototypes.shape[:-1])
        alpha_logit = math.log(_FIRST_ALPHA / (_MOST_ALPHA - _FIRST_ALPHA))
        own = torch.eye(count, dtype=unit.dtype, device=unit.device)
        own = own.repeat_interleave(self.prototypes_per_class, 0)
        lead = math.log(max(1, count - 1) * (1 - _FIRST_SPILL) / _FIRST_SPILL)
        return Layer(
            prototypes,
            log_gamma,
            torch.full_like(log_gamma, alpha_logit),
            (own * lead).expand(*log_gamma.shape, count),
            in_use,
            support.has_empty_class,
        )

    def weigh(self, query: Tensor, state: Layer) -> SingletonMass:
        by_class, on_whole = _log_commonalities(query, state)
        on_whole = sum_alike(on_whole, -1)
        # Rounding must not leave a class with less than the ignorance that it includes.
        by_class, on_whole = sum_alike(by_class, -2)[..., 0, :].maximum(on_whole), on_whole[..., 0]
        mass = SingletonMass.from_log_commonality(by_class, on_whole, validate_args=False)
        return among(mass, state.in_use.any(-1)[..., None, :]) if state.has_empty_class else mass

    def remoteness(self, query: Tensor, state: Layer) -> Tensor:
        """The least `sqrt(γ) d` to any prototype."""
        unused = ~state.in_use.flatten(-2)[..., None, :]
        return _scaled_distances(query, state).masked_fill(unused, math.inf).amin(-1)

    def itemize(self, query: Tensor, state: Layer) -> Contributions:
        evidence = _log_commonalities(query, state)[0]
        names = tuple(f"prototype {p}" for p in range(evidence.shape[-2]))
        return Contributions(evidence, names=names)

    def values_per_query(self, state: Layer, num_classes: int) -> int:
        return state.prototypes.shape[-2] * num_classes

    def keep(self, state: Layer) -> None:
        for name in _WEIGHTS:
            self._assign(name, getattr(state, name))
        self.in_use, self._has_empty_class = state.in_use, state.has_empty_class

    def kept(self) -> tuple[Layer, int, int] | None:
        if self.in_use.ndim < 2:
            return None
        weights = self.prototypes, self.log_gamma, self.alpha_logits, self.membership_logits
        layer = Layer(*weights, self.in_use, self._has_empty_class)
        return layer, self.prototypes.shape[-1], self.in_use.shape[-2]

    def rebuild(self) -> None:
        self._has_empty_class = self.in_use.ndim > 1 and not self.in_use.any(-1).all()
        super().rebuild()

    @property
    def revision(self) -> Any:
        """As for any head. A step of training changes it too."""
        layer = nn.ParameterList([getattr(self, name) for name in _WEIGHTS])
        return super().revision, stamp(layer).values[-1]

    def _assign(self, name: str, value: Tensor) -> None:
        """Replace a weight's values, and keep the parameter that an optimiser may hold."""
        weight = getattr(self, name)
        value = value.detach().clone(memory_format=torch.contiguous_format)
        if type(weight) is nn.Parameter:
            weight.data, weight.grad = value, None
        else:  # a subclass of Tensor may not support a change of shape
            setattr(self, name, nn.Parameter(value, weight.requires_grad))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        for name in _WEIGHTS:
            saved, weight = state_dict.get(prefix + name), getattr(self, name)
            if isinstance(saved, Tensor) and saved.shape != weight.shape:
                self._assign(name, moved(saved, weight.device))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _scaled_distances(query: Tensor, layer: Layer) -> Tensor:
    """`sqrt(γ) d`, `(*batch, Q, P)`."""
    distances = pairwise_distances(query, layer.prototypes)
    return distances * (layer.log_gamma.to(distances.dtype) / 2).exp()[..., None, :]


def _log_commonalities(query: Tensor, layer: Layer) -> tuple[Tensor, Tensor]:
    """Each prototype's `log(m({c}) + m(X))`, `(*batch, Q, P, C)`, and its `log m(X)`."""
    scaled = _scaled_distances(query, layer)
    alpha = _MOST_ALPHA * layer.alpha_logits.to(scaled.dtype).sigmoid() * layer.in_use.flatten(-2)
    committed = alpha[..., None, :] * (-scaled.clamp_max(1e3).square()).exp()
    logits = layer.membership_logits.to(scaled.dtype)
    if layer.has_empty_class:
        logits = logits.masked_fill(~layer.in_use.any(-1)[..., None, :], -math.inf)
    memberships = logits.softmax(-1)[..., None, :, :]
    return log1p(committed[..., None] * (memberships - 1)), log1p(-committed)


def _spread(support: Support) -> Tensor:
    """`(*batch)`: the mean squared distance to the class's mean, or if that is 0, to the mean."""
    real = (support.labels >= 0).to(support.features.dtype)
    shares = real / real.sum(-1, keepdim=True)
    overall = (shares[..., None] * support.features).sum(-2, keepdim=True)
    within, between = (
        (shares * (support.features - centres).square().sum(-1)).sum(-1)
        for centres in (_of_own_class(class_means(support), support), overall)
    )
    # Copies of one row differ from their mean by rounding alone.
    noise = support.features.shape[-1] * torch.finfo(real.dtype).eps ** 2
    return within.where(within > noise, between.where(between > noise, 1))


def _of_own_class(values: Tensor, support: Support) -> Tensor:
    """`(*batch, C, k)` to `(*batch, N, k)`."""
    return values.take_along_dim(support.labels.clamp_min(0)[..., None], -2)


def _kmeans_by_class(support: Support, k: int, seed: int) -> tuple[Tensor, Tensor]:
    """Run k-means in all the classes at once, from a k-means++ start.

    Returns:
        The centres `(*batch, C, k, D)`, which are differentiable in the features, and whether each
        has any sample.
    """
    features, count = support.features.detach(), support.num_classes
    slots = support.labels + 1  # padding goes to a slot of its own, which is dropped

    def means(values: Tensor, cluster: Tensor) -> tuple[Tensor, Tensor]:
        index, size = (slots * k + cluster)[..., None], (count + 1) * k
        sizes = sum_by_index(torch.ones_like(index), index, size, -2)
        centres = sum_by_index(values, index, size, -2) / sizes.clamp_min(1)
        in_use = sizes[..., k:, 0].unflatten(-1, (count, k)) > 0
        return centres[..., k:, :].unflatten(-2, (count, k)), in_use

    def largest_in_class(values: Tensor) -> Tensor:
        zeros = values.new_zeros(*slots.shape[:-1], count + 1)
        return zeros.scatter_reduce(-1, slots, values, "amax")

    def squared_distances(centres: Tensor) -> Tensor:
        return (features - _of_own_class(centres, support)).square().sum(-1)

    # Drawing a row in proportion to a weight is taking the largest weight / E, for exponential E.
    generator = torch.Generator().manual_seed(seed)
    draws = torch.empty(k, slots.shape[-1], dtype=torch.float32, device="cpu")
    nearest, cluster = torch.full_like(features[..., 0], math.inf), torch.zeros_like(slots)
    for j, draw in enumerate(draws.exponential_(generator=generator).to(features.device)):
        scores = (nearest if j else torch.ones_like(nearest)) / draw
        is_best = scores == largest_in_class(scores).gather(-1, slots)
        chosen = largest_in_class(torch.arange(slots.shape[-1], device=slots.device) * is_best)
        distances = squared_distances(features.take_along_dim(chosen[..., 1:, None], -2))
        nearest, cluster = nearest.minimum(distances), cluster.masked_fill(distances < nearest, j)
    for _ in range(_LLOYD_STEPS if k > 1 else 0):
        centres, in_use = means(features, cluster)
        distances = torch.stack([squared_distances(centre) for centre in centres.unbind(-2)], -1)
        cluster = distances.masked_fill(~_of_own_class(in_use, support), math.inf).argmin(-1)
    return means(support.features, cluster)
