from .backbones import BackboneClassifier, FewShotClassifier
from .decision import Decider
from .estimators import (
    AttributeFusionClassifier,
    BEKNNClassifier,
    EKNNClassifier,
    FusionClassifier,
)
from .heads import (
    BEKNN,
    EKNN,
    KNN,
    AttributeFusion,
    BestHead,
    Fusion,
    Head,
    Prototype,
    TransductiveHead,
    as_head,
)
from .mass import DenseMass, Mass, ProductMass, SingletonMass, SparseMass, combine
from .persistence import load, register, save
from .runtime import compiled
from .sources import Source

__version__: str

__all__ = [
    "BEKNN",
    "EKNN",
    "KNN",
    "AttributeFusion",
    "AttributeFusionClassifier",
    "BEKNNClassifier",
    "BackboneClassifier",
    "BestHead",
    "Decider",
    "DenseMass",
    "EKNNClassifier",
    "FewShotClassifier",
    "Fusion",
    "FusionClassifier",
    "Head",
    "Mass",
    "ProductMass",
    "Prototype",
    "SingletonMass",
    "Source",
    "SparseMass",
    "TransductiveHead",
    "as_head",
    "combine",
    "compiled",
    "load",
    "register",
    "save",
]
