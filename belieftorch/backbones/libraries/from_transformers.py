"""transformers' image models, and the steps that sentence models share with them."""

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint
from belieftorch.backbones.libraries.hub import commit_of, is_online, model_file, model_json
from belieftorch.backbones.pooling import pooled_features
from belieftorch.runtime.optional import require

# Settings by which a configuration could name code to fetch, or other weights.
_NAMES_CODE = re.compile(
    "^_|auto_map|_implementation|quantization|use_(pretrained|kernels)|checkpoint_path"
)
# A model's own files may set these arguments of from_pretrained to values that fetch and run code.
SAFE_LOADING = {
    "weights_only": True,
    "use_kernels": False,
    **dict.fromkeys(["attn_implementation", "experts_implementation", "quantization_config"]),
}
# Only the encoder of these gives features, and sentence models ship without the decoder.
_WITH_DECODER = ("t5", "mt5", "umt5")


def load(name: str, revision: str | None) -> tuple[nn.Module, Blueprint]:
    """The image model `<owner>/<model>` or a folder, in float32 and without its task head."""
    options = {"revision": revision or "main", "trust_remote_code": False}
    options["local_files_only"] = not is_online(name)
    with quiet():
        config = _transformers().AutoConfig.from_pretrained(name, **options)
        if hasattr(config, "mask_ratio"):
            config.mask_ratio = 0.0  # A masked autoencoder would hide random patches.
        model, report = _transformers().AutoModel.from_pretrained(
            name, config=config, output_loading_info=True, **options, **SAFE_LOADING
        )
        processor = _transformers().AutoImageProcessor.from_pretrained(name, **options)
    model.float()
    settings = json.loads(processor.to_json_string())
    settings["image_processor_type"] = type(processor).__name__
    if missing := sorted(report["missing_keys"]):
        inputs = torch.utils.data.default_collate([_process(processor, Image.new("RGB", (64, 64)))])
        clear_missing(model, missing, lambda: pooled_features(model, inputs))
    revision = commit_of(name, revision)
    return model, {"model": describe_model(model), "preprocess": settings, "revision": revision}


def build_model(settings: dict[str, Any]) -> nn.Module:
    """The architecture with random weights."""
    config = _transformers().CONFIG_MAPPING[settings["model_type"]].from_dict(_harmless(settings))
    encoder_only = config.model_type in _WITH_DECODER
    auto = _transformers().AutoModelForTextEncoding if encoder_only else _transformers().AutoModel
    return auto.from_config(config, trust_remote_code=False).float()


def build_preprocess(settings: dict[str, Any]) -> Callable[[Any], Any]:
    """The preprocessing."""
    name = settings["image_processor_type"]
    if not re.fullmatch(r"\w+ImageProcessor\w*", name):
        raise ValueError(f"transformers has no image processor called {name}")
    processor = getattr(_transformers(), name).from_dict(_harmless(settings))
    processor.squeeze_to = settings.get("squeeze_to")
    return partial(_process, processor)


def uncropped(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that squeeze the whole image to the model's size, if its own would crop it."""
    if not (settings.get("do_center_crop") or settings.get("crop_pct")):
        return settings
    # Each processor reads its sizes in a way of its own, so the image is resized before it.
    size = build_preprocess(settings)(Image.new("RGB", (64, 64))).shape[1:]
    return settings | {"squeeze_to": list(size), "do_resize": False, "do_center_crop": False}


def text_tokenizer(name: str, blueprint: Blueprint) -> str | None:
    """The `tokenizer.json` of a model such as SigLIP or CLIP, set to pad and cut as in training.

    SigLIP's own tokenizer class needs the sentencepiece package, and this file does not.
    """
    settings, revision = blueprint["model"], blueprint["revision"]
    if "tokenizer" in blueprint or "text_config" not in settings:
        return blueprint.get("tokenizer")
    if (file := model_file(name, "tokenizer.json", revision=revision)) is None:
        return None
    tokenizers = require("tokenizers", extra="backbones", purpose="Reading the names of classes")
    tokenizer = tokenizers.Tokenizer.from_file(str(file))
    filler = model_json(name, "tokenizer_config.json", revision).get("pad_token", "")
    filler = filler["content"] if isinstance(filler, dict) else filler
    length = settings["text_config"]["max_position_embeddings"]
    tokenizer.enable_truncation(length)
    tokenizer.enable_padding(length=length, pad_id=tokenizer.token_to_id(filler) or 0)
    return tokenizer.to_str()


@torch.no_grad()
def clear_missing(model: nn.Module, missing: list[str], run: Callable[[], Tensor]) -> None:
    """Zero the parameters that a checkpoint lacks, and refuse it if the features depend on them.

    transformers fills them with random numbers, so the weights would differ from load to load.
    """
    parameters = [value for name, value in model.named_parameters() if name in missing]
    for parameter in parameters:
        parameter.zero_()
    features = run()
    for parameter in parameters:
        parameter.copy_(torch.linspace(-1, 2, parameter.numel()).view_as(parameter))
    if not torch.allclose(features, run(), atol=1e-5):
        raise ValueError(
            f"its checkpoint lacks {len(missing)} of its weights, such as {missing[0]}, so its "
            "features would be random"
        )
    for parameter in parameters:
        parameter.zero_()


def describe_model(model: Any) -> dict[str, Any]:
    """The settings that `build_model` takes."""
    return _harmless(json.loads(model.config.to_json_string(use_diff=False)))


@contextmanager
def quiet() -> Iterator[None]:
    """Keep the progress bar out of log files, and omit the report of an unused task head."""
    logging = _transformers().utils.logging
    hidden = logging.is_progress_bar_enabled() and not sys.stderr.isatty()
    verbosity = logging.get_verbosity()
    if hidden:
        logging.disable_progress_bar()
    if verbosity == logging.WARNING:
        logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if hidden:
            logging.enable_progress_bar()


def _harmless(settings: Any) -> Any:
    if isinstance(settings, list):
        return [_harmless(value) for value in settings]
    if not isinstance(settings, dict):
        return settings
    return {key: _harmless(value) for key, value in settings.items() if not _NAMES_CODE.search(key)}


def _transformers() -> Any:
    return require("transformers", extra="backbones", purpose="This backbone")


def _process(processor: Any, image: Any) -> Any:
    if size := getattr(processor, "squeeze_to", None):
        image = image.resize(size[::-1], processor.resample)
    found = processor(images=image, return_tensors="pt")
    if "spatial_shapes" in found:  # NaFlex: patches, with their mask and their layout
        return {name: value[0] for name, value in found.items()}
    return found["pixel_values"][0]
