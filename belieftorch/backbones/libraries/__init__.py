"""One module for each library that models come from.

Each has the same functions. `load(name, revision)` returns the pretrained model with its blueprint:
JSON values under the keys `"model"`, `"preprocess"` and `"revision"`, and under `"unsupported"` any
step of the original that they leave out. `build_model` makes an untrained model from those values
alone, offline. For images, `build_preprocess` does the same for the preprocessing, and `uncropped`
changes its settings to keep the whole image. A blueprint may come from a saved file, so no function
imports or runs anything that it names.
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
