"""Sources of evidence: modules that turn features into a mass function, for `Fusion` to combine."""

from belieftorch.sources.adapters import EstimatorSource, ModuleSource
from belieftorch.sources.base import Source
from belieftorch.sources.discriminant import DiscriminantSource
from belieftorch.sources.gaussian import Gaussian
from belieftorch.sources.hull import Hull
from belieftorch.sources.kernel import Kernel
from belieftorch.sources.means import ClassMean
from belieftorch.sources.neighbors import Neighbors
from belieftorch.sources.prior import Prior

__all__ = [
    "ClassMean",
    "DiscriminantSource",
    "EstimatorSource",
    "Gaussian",
    "Hull",
    "Kernel",
    "ModuleSource",
    "Neighbors",
    "Prior",
    "Source",
]
