"""torchvision's classifiers, and `resnet18`, which need no extra.

timm's `resnet18.a1_in1k` has the layers of torchvision's ResNet-18 under the same names, so its
weights load into that class and give the same features.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torchvision import models
from torchvision.transforms import InterpolationMode

from belieftorch.backbones.encoders import classifier_of
from belieftorch.backbones.libraries import Blueprint
from belieftorch.backbones.libraries.hub import model_file
from belieftorch.backbones.names import ALIASES

_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
_SHA256 = "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612"
# What torchvision changes in these two when it loads pretrained weights.
_INCEPTION = {"transform_input": True, "init_weights": False}
_OPTIONS = {"googlenet": _INCEPTION | {"aux_logits": False}, "inception_v3": _INCEPTION}


def load(name: str, revision: str | None) -> tuple[nn.Module, Blueprint]:
    """The model `torchvision/<architecture>[.<weights>]`, or `resnet18`, without its classifier."""
    if name == ALIASES["resnet18"]:
        if revision not in (None, _REVISION):
            raise ValueError(f"its revision is always {_REVISION}")
        # On the meta device no weights are drawn: that saves time, and the random state stays.
        with torch.device("meta"):
            model = models.resnet18()
        model.load_state_dict(safetensors.torch.load(_resnet18_weights()), assign=True)
        architecture, preset = "resnet18", _preset([235], [224], "bicubic")
        revision = _REVISION
    else:
        architecture, _, tag = name.removeprefix("torchvision/").partition(".")
        available = models.get_model_weights(_checked(architecture)).__members__
        if (weights := available.get(revision or tag.upper() or "DEFAULT")) is None:
            raise ValueError(f"its weights are {', '.join(available)}")
        model, preset = models.get_model(architecture, weights=weights), weights.transforms()
        revision = weights.name
    preprocess = {key: getattr(preset, key) for key in ("resize_size", "crop_size", "mean", "std")}
    preprocess["interpolation"] = preset.interpolation.value
    blueprint = {"model": architecture, "preprocess": preprocess, "revision": revision}
    return _without_classifier(model), blueprint


def build_model(architecture: str) -> nn.Module:
    """The architecture with random weights."""
    options = _OPTIONS.get(architecture, {})
    return _without_classifier(models.get_model(_checked(architecture), **options))


def build_preprocess(settings: dict[str, Any]) -> Callable[[Any], Tensor]:
    """The preprocessing, as a function: a module would become a part of its backbone."""
    return _preset(**settings).forward


def uncropped(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that squeeze the whole image to the model's size."""
    return settings | {"resize_size": list(settings["crop_size"]) * 2}


def _preset(
    resize_size: list[int], crop_size: list[int], interpolation: str, **colours: Any
) -> Any:
    """torchvision's own: resize the short side or both sides, crop the centre, and normalise."""
    preset = models.ResNet18_Weights.IMAGENET1K_V1.transforms(
        crop_size=crop_size[0], interpolation=InterpolationMode(interpolation), **colours
    )
    preset.resize_size = list(resize_size)
    return preset


def _checked(architecture: str) -> str:
    if architecture not in models.list_models(models):
        raise ValueError(f"torchvision has no image classifier called {architecture}")
    return architecture


def _without_classifier(model: nn.Module) -> nn.Module:
    last = classifier_of(model)
    path = next(path for path, layer in model.named_modules() if layer is last)
    model.set_submodule(path, nn.Identity())
    return model


def _resnet18_weights() -> bytes:
    """The pinned weights file. A damaged copy in the Hub's cache is downloaded again, once."""
    for again in (False, True):
        path = model_file(ALIASES["resnet18"], "model.safetensors", revision=_REVISION, again=again)
        if path is None:
            raise ValueError("the server does not have its model.safetensors")
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() == _SHA256:
            return content
    raise ValueError(f"the downloaded weights, {path}, do not have the SHA-256 hash {_SHA256}")
