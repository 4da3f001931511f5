"""Batched mass functions and the rules that combine them."""

from belieftorch.mass.base import Mass
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.distance import jousselme_distance
from belieftorch.mass.product import ProductMass
from belieftorch.mass.rules import RULES, check_rule, combine
from belieftorch.mass.singleton import SingletonMass

__all__ = [
    "RULES",
    "DenseMass",
    "Mass",
    "ProductMass",
    "SingletonMass",
    "check_rule",
    "combine",
    "jousselme_distance",
]
