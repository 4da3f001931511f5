"""Belief-function (Dempster-Shafer) classification as batched PyTorch tensors.

Names load on first use, so that the command line can answer ``--help`` without importing torch,
and a program that uses only the heads never imports scikit-learn.
"""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.backbones import BackboneClassifier, FewShotClassifier
    from belieftorch.decision import Decider
    from belieftorch.estimators import (
        AttributeFusionClassifier,
        BEKNNClassifier,
        EKNNClassifier,
        FusionClassifier,
    )
    from belieftorch.heads import (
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
    from belieftorch.mass import DenseMass, Mass, ProductMass, SingletonMass, SparseMass, combine
    from belieftorch.persistence import load, register, save
    from belieftorch.runtime import compiled
    from belieftorch.sources import Source

__version__ = "0.1.0"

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

_MODULES = {
    "backbones": ("BackboneClassifier", "FewShotClassifier"),
    "decision": ("Decider",),
    "estimators": (
        "AttributeFusionClassifier",
        "BEKNNClassifier",
        "EKNNClassifier",
        "FusionClassifier",
    ),
    "heads": (
        "BEKNN",
        "EKNN",
        "KNN",
        "AttributeFusion",
        "BestHead",
        "Fusion",
        "Head",
        "Prototype",
        "TransductiveHead",
        "as_head",
    ),
    "runtime": ("compiled",),
    "mass": ("DenseMass", "Mass", "ProductMass", "SingletonMass", "SparseMass", "combine"),
    "persistence": ("load", "register", "save"),
    "sources": ("Source",),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
