"""Loading a pretrained image model by name, with the preprocessing that it was trained for."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.backbones.names import ALIASES, cache_name, is_model_folder
from belieftorch.backbones.pooling import pooled_features
from belieftorch.backbones.resnet18 import load_resnet18
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.optional import require

Preprocess = Callable[[Any], Tensor]


class Backbone(nn.Module):
    """A model without its classifier: preprocessed images ``(B, 3, H, W)`` to features ``(B, D)``.

    Attributes:
        model: The torchvision, timm or transformers model.
        preprocess: From an RGB Pillow image to a tensor ``(3, H, W)``.
        name: What :func:`load_backbone` loads it by.
    """

    def __init__(self, model: nn.Module, preprocess: Preprocess, name: str) -> None:
        super().__init__()
        self.model = model
        self.preprocess = preprocess
        self.name = name

    def forward(self, images: Tensor) -> Tensor:
        """Pooled features, ``(B, D)``."""
        return pooled_features(self.model, images)


def load_backbone(name: str, *, device: str | torch.device = "cpu") -> Backbone:
    """Load a pretrained backbone, in evaluation mode. No code that comes with it is run.

    Args:
        name: ``resnet18``, ``dinov2``, ``timm/<model>``, ``torchvision/<model>[.<weights>]``, a
            transformers model's ``<owner>/<model>``, a bare timm name, or a saved model's folder.
        device: Where to put it; ``"auto"`` is CUDA when present.
    """
    cache_name(name)  # Refuses what is no name at all.
    target = resolve_device(device)
    name = (
        str(Path(name).expanduser().resolve()) if is_model_folder(name) else ALIASES.get(name, name)
    )
    try:
        model, preprocess = _load(name)
    except ImportError:
        raise
    except Exception as error:  # Each library and its HTTP client has errors of its own.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"Cannot load the backbone {name!r}: {cause}. Check the name ({', '.join(ALIASES)}, "
            "timm/<model>, torchvision/<model>, <owner>/<model> or a path) and the connection."
        ) from error
    return Backbone(model, preprocess, name).eval().to(target)


def _load(name: str) -> tuple[nn.Module, Preprocess]:
    if name == ALIASES["resnet18"]:
        return load_resnet18()
    if is_model_folder(name):
        by_timm = "pretrained_cfg" in json.loads(Path(name, "config.json").read_bytes())
        return _timm(f"local-dir:{name}") if by_timm else _transformers(name)
    library, _, model = name.rpartition("/")
    if library == "torchvision":
        return _torchvision(model)
    return _timm(model) if library in ("timm", "") else _transformers(name)


def _timm(name: str) -> tuple[nn.Module, Preprocess]:
    timm = require("timm", extra="backbones", purpose=f"The backbone {name}")
    # A timm that was there before this package need not meet the extra's bound.
    release = [int(part) for part in re.findall(r"\d+", timm.__version__)[:3]]
    if name.startswith("local-dir:") and release < [1, 0, 26]:
        raise ImportError(
            f"timm {timm.__version__} would run any code that is pickled in a model's folder. "
            'Run `pip install "timm>=1.0.26"`.'
        )
    model = timm.create_model(name, pretrained=True, num_classes=0)
    return model, timm.data.create_transform(**timm.data.resolve_model_data_config(model))


def _torchvision(name: str) -> tuple[nn.Module, Preprocess]:
    from torchvision import models

    architecture, _, tag = name.partition(".")
    if architecture not in models.list_models(models):
        raise ValueError(f"torchvision has no image classifier called {architecture}")
    available = models.get_model_weights(architecture).__members__
    if (weights := available.get(tag.upper() or "DEFAULT")) is None:
        raise ValueError(f"its weights are {', '.join(available)}")
    model = models.get_model(architecture, weights=weights)
    classes = len(weights.meta["categories"])
    last = [
        path
        for path, layer in model.named_modules()
        if isinstance(layer, nn.Linear | nn.Conv2d) and len(layer.weight) == classes
    ][-1]
    model.set_submodule(last, nn.Identity())
    return model, weights.transforms()


def _transformers(name: str) -> tuple[nn.Module, Preprocess]:
    transformers = require("transformers", extra="backbones", purpose=f"The backbone {name}")
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    if hasattr(config, "mask_ratio"):
        config.mask_ratio = 0.0  # A masked autoencoder would hide random patches.
    processor = transformers.AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
    with _progress_on_a_terminal_only(transformers.utils.logging):
        model = transformers.AutoModel.from_pretrained(name, config=config, trust_remote_code=False)
    return model.float(), partial(_process, processor)


@contextmanager
def _progress_on_a_terminal_only(logging: Any) -> Iterator[None]:
    """transformers draws its bar into a log file too."""
    hidden = logging.is_progress_bar_enabled() and not sys.stderr.isatty()
    if hidden:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        if hidden:
            logging.enable_progress_bar()


def _process(processor: Any, image: Any) -> Tensor:
    return processor(images=image, return_tensors="pt")["pixel_values"][0]
