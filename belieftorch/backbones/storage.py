"""A backbone as plain values for a saved file, and back."""

import hashlib
import json
from contextlib import suppress
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint, library
from belieftorch.backbones.libraries.from_transformers import text_tokenizer
from belieftorch.backbones.pooling import frozen_features
from belieftorch.backbones.pretrained import Backbone, assemble, fetch
from belieftorch.io.portable import marked


class BackboneError(OSError, ValueError):
    """The backbone of a saved model cannot be had, or has other weights now."""


def weight_hash(model: nn.Module) -> str:
    """The SHA-256 hash of a model's weights in float32.

    Their names and order do not count, since libraries rename layers between versions.
    """
    digests = {
        hashlib.sha256(tensor.cpu().float().contiguous().numpy().data).digest()
        for tensor in model.state_dict().values()
        if tensor.is_floating_point()
    }
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def pack(backbone: Backbone, *, include_weights: bool) -> dict[str, Any]:
    """The backbone's name, weight hash and blueprint, and if asked its weights."""
    if backbone.blueprint is None:
        raise ValueError(
            f"Cannot save the backbone {backbone.name!r}: a file holds no code, so only a backbone "
            "from load_backbone can be built again. Save a timm or transformers model to a folder "
            "and load it from there, or fit FewShotClassifier(None) on the features and save that."
        )
    packed = {
        "name": marked(backbone.name),
        "weight_hash": weight_hash(backbone.model),
        "blueprint": backbone.blueprint,
        "weights": dict(backbone.model.state_dict()) if include_weights else None,
    }
    if include_weights and backbone.blueprint["library"] == "transformers":
        with suppress(OSError, ValueError):  # Only the names of further classes need it.
            tokenizer = text_tokenizer(backbone.name, backbone.blueprint)
            packed["blueprint"] = backbone.blueprint | {"tokenizer": tokenizer}
    # Better to find out now than on the machine that the file is shipped to.
    try:
        copy = unpack(packed) if include_weights else _with_model(backbone.model, packed)
        same = torch.allclose(_probe(backbone), _probe(copy), rtol=0.05, atol=0.05)
    except (RuntimeError, ValueError):
        same = False
    if not same:
        raise ValueError(
            f"Cannot save the backbone {backbone.name!r}: built again from its settings, it does "
            "not give the same features. Keep its layers and preprocess as load_backbone made them."
        )
    return packed


def unpack(packed: dict[str, Any]) -> Backbone:
    """The backbone that `pack` described, which gives the features that it gave then.

    Only the weights come from its name. The layers' settings, the pooling, the width and the
    preprocessing are those that were saved.

    Raises:
        BackboneError: The name gives no backbone, or one with other weights.
    """
    blueprint, weights = packed["blueprint"], packed["weights"]
    if weights is None:
        found, now = _by_name(packed)
        if _as_text(now["model"]) == _as_text(blueprint["model"]):
            return _with_model(found, packed)
        weights = found.state_dict()
    with torch.random.fork_rng(devices=[]):
        model = library(blueprint["library"]).build_model(blueprint["model"])
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        raise BackboneError(
            f"The backbone {packed['name']!r} has other layers than the model was fitted with. "
            f"Restore it and its library's version, or fit the model again. {error}"
        ) from error
    return _with_model(model, packed)


def _by_name(packed: dict[str, Any]) -> tuple[nn.Module, Blueprint]:
    """The saved revision, or else the latest, as long as it has the saved weights."""
    name, pinned = packed["name"], None
    cure = "Where the model was fitted, save it with include_weights=True."
    if revision := packed["blueprint"]["revision"]:
        with suppress(ValueError):  # A mirror may hold only the latest.
            pinned = fetch(name, revision)
    try:
        model, blueprint = pinned or fetch(name)
    except ValueError as error:
        raise BackboneError(f"{error} {cure}") from error
    if (found := weight_hash(model)) != packed["weight_hash"]:
        raise BackboneError(
            f"The backbone {name!r} has other weights than the model was fitted with: their hash "
            f"is {found[:12]}, not {packed['weight_hash'][:12]}. Restore those weights, or fit the "
            f"model again. {cure}"
        )
    return model, blueprint


def _as_text(settings: Any) -> str:
    return json.dumps(settings, sort_keys=True)


def _with_model(model: nn.Module, packed: dict[str, Any]) -> Backbone:
    return assemble(model, packed["blueprint"], packed["name"])


def sample_inputs(backbone: Backbone) -> Any:
    """A preprocessed batch of two made-up inputs."""
    if backbone.takes_text:
        return backbone.preprocess(["Which of these is it?", "This one."])
    image = Image.effect_mandelbrot((300, 240), (-2, -1, 1, 1), 20).convert("RGB")
    return torch.utils.data.default_collate([backbone.preprocess(image)] * 2)


def _probe(backbone: Backbone) -> Tensor:
    return frozen_features(backbone, sample_inputs(backbone)).cpu().float()
