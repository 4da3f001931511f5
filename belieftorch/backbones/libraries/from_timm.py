"""timm's image models."""

import re
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint
from belieftorch.backbones.libraries.hub import commit_of, model_json
from belieftorch.backbones.names import is_model_folder
from belieftorch.runtime.optional import require

# Arguments of create_model that would make it read a file or the network.
_LOADING = re.compile("pretrained|checkpoint|cache")


def load(name: str, revision: str | None) -> tuple[nn.Module, Blueprint]:
    """The model `timm/<model>`, `<model>` or a folder, without its classifier."""
    timm, arguments = _timm(), {}
    if is_model_folder(name):
        # A timm that was there before this package need not meet the extra's bound.
        if [int(part) for part in re.findall(r"\d+", timm.__version__)[:3]] < [1, 0, 26]:
            raise ImportError(
                f"timm {timm.__version__} would run any code that is pickled in a model's folder. "
                'Run `pip install "timm>=1.0.26"`.'
            )
        name, arguments = f"local-dir:{name}", model_json(name, "config.json").get("model_args", {})
    name = name.removeprefix("timm/")
    pinned = (
        {"hf_hub_id": f"{timm.get_pretrained_cfg(name).hf_hub_id}@{revision}"} if revision else None
    )
    model = timm.create_model(name, pretrained=True, num_classes=0, pretrained_cfg_overlay=pinned)
    settings = model.pretrained_cfg
    tagged = f"{settings['architecture']}.{settings.get('tag')}"
    architecture = tagged if tagged in timm.list_pretrained() else settings["architecture"]
    return model, {
        "model": {"architecture": architecture, "arguments": arguments},
        "preprocess": timm.data.resolve_model_data_config(model),
        "revision": commit_of(settings.get("hf_hub_id") or name, revision),
    }


def build_model(settings: dict[str, Any]) -> nn.Module:
    """The architecture with random weights."""
    timm, architecture = _timm(), settings["architecture"]
    if not re.fullmatch(r"[\w.-]+", architecture):
        raise ValueError(f"timm has no model called {architecture}")
    arguments = {k: v for k, v in settings["arguments"].items() if not _LOADING.search(k)}
    return timm.create_model(architecture, **arguments | {"num_classes": 0})


def build_preprocess(settings: dict[str, Any]) -> Callable[[Any], Tensor]:
    """The preprocessing."""
    return _timm().data.create_transform(**settings)


def uncropped(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that squeeze the whole image to the model's size."""
    return settings | {"crop_pct": 1.0, "crop_mode": "squash"}


def _timm() -> Any:
    return require("timm", extra="backbones", purpose="This backbone")
