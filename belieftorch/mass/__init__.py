"""Batched mass functions, the rules that combine them, and other operations on them."""

from belieftorch.mass.approximation import keep_largest
from belieftorch.mass.base import Mass
from belieftorch.mass.combination import combine, register_rule, rule_names
from belieftorch.mass.decomposition import Decomposition, decompose
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.distance import jousselme_distance
from belieftorch.mass.granularity import coarsen, extend, marginalize, refine
from belieftorch.mass.losses import pignistic_loss, plausibility_loss
from belieftorch.mass.measures import deng_entropy, discord, jirousek_shenoy_entropy, nonspecificity
from belieftorch.mass.mixture import MixtureMass
from belieftorch.mass.product import ProductMass
from belieftorch.mass.rules import RULES
from belieftorch.mass.sampling import sample
from belieftorch.mass.singleton import SingletonMass
from belieftorch.mass.sparse import SparseMass

__all__ = [
    "RULES",
    "Decomposition",
    "DenseMass",
    "Mass",
    "MixtureMass",
    "ProductMass",
    "SingletonMass",
    "SparseMass",
    "coarsen",
    "combine",
    "decompose",
    "deng_entropy",
    "discord",
    "extend",
    "jirousek_shenoy_entropy",
    "jousselme_distance",
    "keep_largest",
    "marginalize",
    "nonspecificity",
    "pignistic_loss",
    "plausibility_loss",
    "refine",
    "register_rule",
    "rule_names",
    "sample",
]
