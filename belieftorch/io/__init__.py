"""Feature files, tables and image folders. Nothing here knows a model, and names load on use."""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.io.features import FeatureSet, read_features, write_features
    from belieftorch.io.images import ImageFolder, read_image
    from belieftorch.io.tables import read_table

__all__ = [
    "FeatureSet",
    "ImageFolder",
    "read_features",
    "read_image",
    "read_table",
    "write_features",
]

_MODULES = {
    "features": ("FeatureSet", "read_features", "write_features"),
    "images": ("ImageFolder", "read_image"),
    "tables": ("read_table",),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
