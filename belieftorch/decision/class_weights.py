"""Class weights as one more source of evidence."""

from typing import Any

import torch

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


def with_class_weights(mass: Mass, class_weight: Any) -> Mass:
    """Dempster's rule with a source whose plausibilities are in proportion to the C weights."""
    if (given := as_class_weights(class_weight)) is None:
        return mass
    if len(given) != mass.num_classes:
        raise ValueError(f"There are {mass.num_classes} classes, but {len(given)} class weights.")
    weights = torch.tensor(given, dtype=mass.dtype, device=mass.device)
    if isinstance(mass, SingletonMass):
        least = weights.min()
        prior = SingletonMass.from_weights(weights - least, least, validate_args=False)
        return combine([mass, prior])
    return combine([mass, ProductMass.from_possibility(weights, validate_args=False)])
