"""Sources of evidence: modules that turn features into a mass function, for `Fusion` to combine."""

from belieftorch.sources.base import Source

__all__ = ["Source"]
