"""Moved to `belieftorch.sources.attribute_checks`."""

from belieftorch.sources.attribute_checks import gap_warning, refuse_infinity

__all__ = ["gap_warning", "refuse_infinity"]
