"""torchvision's classifiers, and `resnet18`, which need no extra.

timm's `resnet18.a1_in1k` has the layers of torchvision's ResNet-18 under the same names, so its
weights load into that class and give the same features.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torchvision import models
from torchvision.transforms import InterpolationMode, functional

from belieftorch.backbones.encoders import classifier_of
from belieftorch.backbones.libraries import Blueprint
from belieftorch.backbones.libraries.hub import model_file
from belieftorch.backbones.names import ALIASES

_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
_SHA256 = "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612"
# What torchvision changes in these two when it loads pretrained weights.
_INCEPTION = {"transform_input": True, "init_weights": False}
_OPTIONS = {"googlenet": _INCEPTION | {"aux_logits": False}, "inception_v3": _INCEPTION}


@dataclass(frozen=True)
class CenterCrop:
    """Resize the short side of a Pillow image or a tensor, crop the centre, and normalise."""

    resize_size: list[int]
    crop_size: list[int]
    interpolation: str
    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)

    def __call__(self, image: Any) -> Tensor:
        image = functional.resize(image, self.resize_size, InterpolationMode(self.interpolation))
        image = functional.center_crop(image, self.crop_size)
        pixels = image if isinstance(image, Tensor) else functional.pil_to_tensor(image)
        return functional.normalize(functional.convert_image_dtype(pixels), self.mean, self.std)


def load(name: str) -> tuple[nn.Module, Blueprint]:
    """The model `torchvision/<architecture>[.<weights>]`, or `resnet18`, without its classifier."""
    if name == ALIASES["resnet18"]:
        # On the meta device no weights are drawn: that saves time, and the random state stays.
        with torch.device("meta"):
            model = models.resnet18()
        model.load_state_dict(safetensors.torch.load(_resnet18_weights()), assign=True)
        architecture, preprocess = "resnet18", asdict(CenterCrop([235], [224], "bicubic"))
    else:
        architecture, _, tag = name.removeprefix("torchvision/").partition(".")
        available = models.get_model_weights(_checked(architecture)).__members__
        if (weights := available.get(tag.upper() or "DEFAULT")) is None:
            raise ValueError(f"its weights are {', '.join(available)}")
        model, preset = models.get_model(architecture, weights=weights), weights.transforms()
        preprocess = {field.name: getattr(preset, field.name) for field in fields(CenterCrop)}
        preprocess["interpolation"] = preset.interpolation.value
    return _without_classifier(model), {"model": architecture, "preprocess": preprocess}


def build_model(architecture: str) -> nn.Module:
    """The architecture with random weights."""
    options = _OPTIONS.get(architecture, {})
    return _without_classifier(models.get_model(_checked(architecture), **options))


def build_preprocess(settings: dict[str, Any]) -> CenterCrop:
    """The preprocessing."""
    return CenterCrop(**settings)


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
