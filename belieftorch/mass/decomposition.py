"""The canonical decomposition of a mass function into simple ones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.mass import bitsets, subsets
from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.logspace import ignorant_if_empty
from belieftorch.mass.product import ProductMass
from belieftorch.mass.singleton import SingletonMass
from belieftorch.runtime.tracing import has_values


class Decomposition(NamedTuple):
    """The result of `decompose`. A set that is not listed has weight 1.

    Attributes:
        sets: ``(F, C)``, boolean. The first is the empty set.
        log_weights: ``(..., F)``: ``log w(A)`` for each of them.

    Example:
        >>> from belieftorch.mass import SingletonMass, decompose
        >>> found = decompose(SingletonMass([0.75, 0.0]))
        >>> found.sets.int().tolist(), found.weights
        ([[0, 0], [1, 0], [0, 1]], tensor([1.0000, 0.2500, 1.0000]))
    """

    sets: Tensor
    log_weights: Tensor

    @property
    def weights(self) -> Tensor:
        """``w(A)``, ``(..., F)``."""
        return self.log_weights.exp()


def decompose(mass: Mass) -> Decomposition:
    """Smets' canonical decomposition, which the cautious rule is built on.

    Take, for each set A other than X, the simple mass function ``m(A) = 1 - w(A)``,
    ``m(X) = w(A)``. Their conjunctive combination is ``mass``. A weight above 1 stands for evidence
    that is taken away; on the empty set it is what normalises the result.

    A `ProductMass` or `SingletonMass` has C + 1 weights, and other types take at most 20 classes.

    Raises:
        ValueError: If X has no mass, since no decomposition exists then. A `ProductMass` is the
            exception: it gets the weight 0 for each class that it rules out.
    """
    check_compatible([mass])
    size, device = mass.num_classes, mass.device
    log_scale = 0 if mass.is_normalized else mass._log_agreement()[..., None]
    if isinstance(mass, ProductMass | SingletonMass) and size > 1:
        sets = torch.eye(size, dtype=torch.bool, device=device)
        if isinstance(mass, ProductMass):
            sets, logs = ~sets, ignorant_if_empty(mass.log_possibility)[0]
            of_empty = -ProductMass._of(logs)._log_agreement()[..., None]
        else:
            contour, on_whole = mass._normalized_logs()
            _check_has_doubt(on_whole)
            logs = on_whole - contour
            of_empty = on_whole - logs.sum(-1, keepdim=True)
        sets = torch.cat([torch.zeros_like(sets[:1]), sets])
        return Decomposition(sets, torch.cat([of_empty + log_scale, logs], -1))
    table = subsets.for_inversion(mass.normalized().masses, size, precise=True)
    commonalities = subsets.zeta(table, supersets=True)
    _check_has_doubt(commonalities[..., -1].log())
    logs = -subsets.moebius(commonalities.log(), supersets=True).to(mass.dtype).to(device)
    sets = bitsets.unpack(torch.arange(2**size - 1, device=device)[:, None], size)
    return Decomposition(sets, torch.cat([logs[..., :1] + log_scale, logs[..., 1:-1]], -1))


def _check_has_doubt(log_on_whole: Tensor) -> None:
    if has_values(log_on_whole) and bool((log_on_whole == -math.inf).any()):
        raise ValueError(
            "A mass function with no mass on X has no canonical decomposition. Give X a little "
            "first, as with mass.discount(0.999)."
        )
