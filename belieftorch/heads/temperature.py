"""Moved to `belieftorch.selection.temperature`."""

from belieftorch.selection.temperature import fit_temperature

__all__ = ["fit_temperature"]
