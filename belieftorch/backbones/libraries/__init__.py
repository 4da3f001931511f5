"""One module for each library that models come from.

Each has three functions. `load(name)` returns the pretrained model with its blueprint: JSON values
under the keys `"model"` and `"preprocess"`. `build_model` and `build_preprocess` make an untrained
model and the preprocessing from those values alone, offline. A blueprint may come from a saved
file, so neither function imports or runs anything that it names.
"""

from importlib import import_module
from types import ModuleType
from typing import Any

Blueprint = dict[str, Any]

# These names are part of the saved format.
_LIBRARIES = ("sentence_transformers", "timm", "torchvision", "transformers")


def library(name: str) -> ModuleType:
    """The module for the library of this name."""
    if name not in _LIBRARIES:
        raise ValueError(f"models of the library {name!r} are not known")
    return import_module(f"{__name__}.from_{name}")
