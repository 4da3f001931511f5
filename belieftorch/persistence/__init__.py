"""Saved models: one safetensors file with a JSON description, and no pickle."""

from belieftorch.persistence.classes import register
from belieftorch.persistence.models import load, read_metadata, save

__all__ = ["load", "read_metadata", "register", "save"]
