"""Modules that turn features into evidence about classes."""

from belieftorch.heads.attribute_fusion import AttributeFusion
from belieftorch.heads.base import Head
from belieftorch.heads.beknn import BEKNN
from belieftorch.heads.best import BestHead
from belieftorch.heads.eknn import EKNN
from belieftorch.heads.enn import ENN
from belieftorch.heads.fusion import Fusion, as_head
from belieftorch.heads.knn import KNN
from belieftorch.heads.labels import Audit
from belieftorch.heads.neighbor import NeighborHead
from belieftorch.heads.prototype import Prototype
from belieftorch.heads.report import SourceReport
from belieftorch.heads.transductive import TransductiveHead
from belieftorch.sources.base import Contributions

__all__ = [
    "BEKNN",
    "EKNN",
    "ENN",
    "KNN",
    "AttributeFusion",
    "Audit",
    "BestHead",
    "Contributions",
    "Fusion",
    "Head",
    "NeighborHead",
    "Prototype",
    "SourceReport",
    "TransductiveHead",
    "as_head",
]
