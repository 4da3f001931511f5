"""Pretrained feature extractors, and classifiers made of one and a head."""

from typing import TYPE_CHECKING

from belieftorch.runtime.optional import lazy_exports

if TYPE_CHECKING:
    from belieftorch.backbones.classifier import BackboneClassifier
    from belieftorch.backbones.embedding import Embedded, embed_batches, embed_images
    from belieftorch.backbones.examples import Example, ExampleExplanation
    from belieftorch.backbones.few_shot import FewShotClassifier
    from belieftorch.backbones.names import (
        ALIASES,
        cache_name,
        is_model_folder,
        pretrained_on_imagenet,
    )
    from belieftorch.backbones.pretrained import Backbone, load_backbone

__all__ = [
    "ALIASES",
    "Backbone",
    "BackboneClassifier",
    "Embedded",
    "Example",
    "ExampleExplanation",
    "FewShotClassifier",
    "cache_name",
    "embed_batches",
    "embed_images",
    "is_model_folder",
    "load_backbone",
    "pretrained_on_imagenet",
]

_MODULES = {
    "classifier": ("BackboneClassifier",),
    "embedding": ("Embedded", "embed_batches", "embed_images"),
    "examples": ("Example", "ExampleExplanation"),
    "few_shot": ("FewShotClassifier",),
    "names": ("ALIASES", "cache_name", "is_model_folder", "pretrained_on_imagenet"),
    "pretrained": ("Backbone", "load_backbone"),
}

__getattr__, __dir__ = lazy_exports(__name__, _MODULES)
