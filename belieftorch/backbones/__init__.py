"""Pretrained feature extractors, and a classifier made of one and a head."""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.backbones.classifier import BackboneClassifier
    from belieftorch.backbones.embedding import embed_images
    from belieftorch.backbones.names import pretrained_on_imagenet
    from belieftorch.backbones.pretrained import Backbone, load_backbone

__all__ = [
    "Backbone",
    "BackboneClassifier",
    "embed_images",
    "load_backbone",
    "pretrained_on_imagenet",
]

_MODULES = {
    "classifier": ("BackboneClassifier",),
    "embedding": ("embed_images",),
    "names": ("pretrained_on_imagenet",),
    "pretrained": ("Backbone", "load_backbone"),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
