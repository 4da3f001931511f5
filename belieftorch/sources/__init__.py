"""Sources of evidence: modules that turn features into a mass function, for `Fusion` to combine."""

from belieftorch.sources.base import Source
from belieftorch.sources.hull import Hull
from belieftorch.sources.means import ClassMean
from belieftorch.sources.neighbors import Neighbors

__all__ = ["ClassMean", "Hull", "Neighbors", "Source"]
