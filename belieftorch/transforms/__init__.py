"""Maps of features that make Euclidean distance a better guide to class."""

from belieftorch.transforms.base import Compose, Transform
from belieftorch.transforms.discriminant import Discriminant
from belieftorch.transforms.scaling import Center, Power, Sphere, Standardize, UnitLength
from belieftorch.transforms.whitening import Whiten

__all__ = [
    "Center",
    "Compose",
    "Discriminant",
    "Power",
    "Sphere",
    "Standardize",
    "Transform",
    "UnitLength",
    "Whiten",
]
