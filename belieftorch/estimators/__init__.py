"""scikit-learn classifiers over the heads. They check tables and labels, and do no maths."""

from belieftorch.estimators.base import EvidentialClassifier
from belieftorch.estimators.fusion import AttributeFusionClassifier
from belieftorch.estimators.neighbors import BEKNNClassifier, EKNNClassifier
from belieftorch.estimators.shell import Shell
from belieftorch.estimators.sources import FusionClassifier

__all__ = [
    "AttributeFusionClassifier",
    "BEKNNClassifier",
    "EKNNClassifier",
    "EvidentialClassifier",
    "FusionClassifier",
    "Shell",
]
