from .classifier import BackboneClassifier
from .embedding import Embedded, embed_batches, embed_images
from .examples import Example, ExampleExplanation
from .few_shot import FewShotClassifier
from .names import (
    ALIASES,
    cache_name,
    is_model_folder,
    pretrained_on_imagenet,
)
from .pretrained import Backbone, load_backbone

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
