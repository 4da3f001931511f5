"""Running a torchvision, timm or transformers model up to its features, and not to its logits."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import nn

_TASK = re.compile("For[A-Z]|HeadModel$")


def encoder_of(model: Any) -> Any:
    """The part of a transformers model that lies under its task head. Other models are whole."""
    if not _is_from("transformers", model) or not _has_task_head(model):
        return model
    if model.base_model is model and not hasattr(model, "text_model"):
        return getattr(model, "vision_model", model)  # CLIP and SigLIP declare no base model.
    return model.base_model


def encode(model: Any, inputs: Any) -> Any:
    """The output of `model` for a tensor or a mapping of keyword arguments, less any classifier."""
    args, kwargs = ((), dict(inputs)) if isinstance(inputs, Mapping) else ((inputs,), {})
    if _is_from("transformers", model):
        return _encode_transformers(encoder_of(model), args, kwargs)
    layer = classifier_of(model)
    if layer is None:
        return model(*args, **kwargs)
    if hasattr(model, "forward_head"):
        return _before_logits(model, *args, **kwargs)
    return _input_of(layer, lambda: model(*args, **kwargs))


def classifier_of(model: Any) -> Any:
    """The layer that gives the logits of a whole timm or torchvision classifier, or None.

    A layer with as many outputs as inputs is taken for a projection of the features.
    """
    if hasattr(model, "get_classifier") and hasattr(model, "forward_head"):
        head = model.get_classifier() if getattr(model, "num_classes", 0) else None
        head = head[0] if isinstance(head, tuple) else head  # A distilled model has two.
    elif _is_from("torchvision", model):
        names = ("fc", "classifier", "heads", "head")
        head = next((getattr(model, name) for name in names if hasattr(model, name)), None)
    else:
        return None
    parts = list(head.modules()) if isinstance(head, nn.Module) else []
    layers = [part for part in parts if isinstance(part, nn.Linear | nn.Conv2d | nn.Identity)]
    weighted = [layer for layer in layers if not isinstance(layer, nn.Identity)]
    # An identity in the last place of a torchvision head stands for a classifier that was removed.
    removed = _is_from("torchvision", model) and layers[-1:] != weighted[-1:]
    if removed or not weighted or weighted[-1].weight.shape[0] == weighted[-1].weight.shape[1]:
        return None
    return weighted[-1]


def _input_of(layer: nn.Module, run: Callable[[], Any]) -> Any:
    given: list[Any] = []
    with layer.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0])):
        run()
    return given[-1]


def _is_from(library: str, model: Any) -> bool:
    return any(kind.__module__.startswith(f"{library}.") for kind in type(model).__mro__)


def _before_logits(model: Any, *args: Any, **kwargs: Any) -> Any:
    return model.forward_head(model.forward_features(*args, **kwargs), pre_logits=True)


def _has_task_head(model: Any) -> bool:
    return any(_TASK.search(kind.__name__) for kind in type(model).__mro__)


def _encode_transformers(encoder: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if hasattr(encoder, "forward_head"):  # transformers' wrapper of a timm model
        return _before_logits(encoder, *args or [kwargs["pixel_values"]])
    call = _entry_point(encoder, kwargs)
    if not type(encoder).__name__.endswith("Classification"):
        with _unmasked(encoder):
            return call(*args, **kwargs)
    # This classifier declares no base model, so the features are what its last layer is given.
    last = [layer for layer in encoder.modules() if isinstance(layer, nn.Linear | nn.Conv2d)][-1]
    return _input_of(last, lambda: call(*args, **kwargs))


def _entry_point(encoder: Any, arguments: dict[str, Any]) -> Callable[..., Any]:
    """What to call on a transformers model. One with two towers has a method for each."""
    call = encoder
    if hasattr(encoder, "get_image_features") and hasattr(encoder, "text_model"):
        only_text = "input_ids" in arguments and "pixel_values" not in arguments
        call = encoder.get_text_features if only_text else encoder.get_image_features
    signature = inspect.signature(encoder.forward if call is encoder else call)
    if "spatial_shapes" in signature.parameters and "spatial_shapes" not in arguments:
        raise ValueError(
            f"{type(encoder).__name__} takes patches with their mask and spatial_shapes, and not "
            "a tensor of images. Give it the whole output of its image processor, or load it with "
            "load_backbone and use that backbone's preprocess."
        )
    return call


@contextmanager
def _unmasked(encoder: Any) -> Iterator[None]:
    """Show a masked autoencoder every patch. It hides random ones even in evaluation mode."""
    ratio = getattr(getattr(encoder, "config", None), "mask_ratio", 0)
    if encoder.training or not ratio:
        yield
        return
    encoder.config.mask_ratio = 0.0
    try:
        yield
    finally:
        encoder.config.mask_ratio = ratio
