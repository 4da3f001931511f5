"""A factor for each class, as one more source of evidence."""

from typing import Any

import torch
from torch import Tensor

from belieftorch.mass import Mass, ProductMass, SingletonMass, combine


def as_class_weights(class_weight: Any) -> tuple[float, ...] | None:
    """The option `class_weight`, checked."""
    if class_weight is None:
        return None
    weights = torch.as_tensor(class_weight, dtype=torch.float64, device="cpu")
    if weights.ndim != 1 or not (weights.isfinite() & (weights >= 0)).all() or not weights.any():
        raise ValueError(
            f"class_weight must be a finite number of at least 0 for each class, and not all 0, "
            f"but it is {class_weight!r}."
        )
    return tuple(weights.tolist())


def with_factors(mass: Mass, factors: Tensor | None) -> Mass:
    """Dempster's rule with a source whose plausibilities are in proportion to the C factors."""
    if factors is None:
        return mass
    factors = factors.to(mass.dtype)
    if isinstance(mass, SingletonMass):
        least = factors.min()
        prior = SingletonMass.from_weights(factors - least, least, validate_args=False)
        return combine([mass, prior])
    return combine([mass, ProductMass.from_possibility(factors, validate_args=False)])
