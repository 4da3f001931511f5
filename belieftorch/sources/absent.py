"""Classes without a sample: leave them out of a fit, and put them back into its answers."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.mass import Mass, ProductMass, SingletonMass
from belieftorch.sources.possibility import log_scores
from belieftorch.support import Support


class Present(NamedTuple):
    """The classes `(c,)` that have samples, in ascending order, out of `total`."""

    classes: Tensor
    total: int

    @classmethod
    def of(cls, counts: Tensor, present: int) -> "Present":
        """From the classes' sizes `(C,)`, of which `present` are not 0. It reads no value."""
        numbers = torch.arange(len(counts), device=counts.device).where(counts > 0, len(counts))
        return cls(numbers.topk(present, largest=False).values, len(counts))

    def mask(self) -> Tensor:
        """`(total,)`: whether each class has samples."""
        none = self.classes.new_zeros(self.total, dtype=torch.bool)
        return none.index_fill_(0, self.classes, True)


def compacted(support: Support) -> tuple[Support, Present | None]:
    """The support with its classes renumbered to skip the empty ones, and where they were."""
    kept = [label for label, size in enumerate(support.sizes) if size]
    if len(kept) == support.num_classes:
        return support, None
    classes = torch.tensor(kept, device=support.labels.device)
    labels = torch.searchsorted(classes, support.labels.contiguous()).where(support.labels >= 0, -1)
    sizes = tuple(support.sizes[label] for label in kept)
    return replace(support, labels=labels, sizes=sizes), Present(classes, support.num_classes)


def spread_logs(logs: Tensor, present: Present | None, fill: float = -math.inf) -> Tensor:
    """`(..., C)` from `(..., c)`, with `fill` for the absent classes."""
    if present is None:
        return logs
    whole = logs.new_full((*logs.shape[:-1], present.total), fill)
    return whole.index_copy(-1, present.classes, logs)


def spread_mass(mass: Mass, present: Present | None) -> Mass:
    """The mass function over all the classes, in which the absent ones are impossible.

    A `SingletonMass` and a `ProductMass` keep their type. Any other keeps its plausibilities.
    """
    if present is None:
        return mass
    if isinstance(mass, SingletonMass):
        singletons = spread_logs(mass.singletons, present, 0)
        conflict = mass.weight_of_conflict()
        whole = SingletonMass.from_weights(
            singletons, mass.ignorance, weight_of_conflict=conflict, validate_args=False
        )
        return among(whole, present.mask())
    return ProductMass(spread_logs(log_scores(mass), present), validate_args=False)


def among(mass: SingletonMass, present: Tensor) -> SingletonMass:
    """Where a class is not `present`, share the ignorance equally between those that are.

    Ignorance is mass on the set of all classes, which would leave an absent class plausible.
    """
    ignorance = mass.ignorance[..., None]
    kept = ignorance * present.all(-1, keepdim=True)
    singletons = mass.singletons + (ignorance - kept) * present / present.sum(-1, keepdim=True)
    return SingletonMass.from_weights(
        singletons, kept[..., 0], weight_of_conflict=mass.weight_of_conflict(), validate_args=False
    )
