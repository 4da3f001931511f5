"""What a backbone's name stands for, and the folder that its features are kept in."""

import hashlib
import os
import re
from pathlib import Path

ALIASES = {
    "resnet18": "timm/resnet18.a1_in1k",
    "dinov2": "facebook/dinov2-small",
    "siglip": "google/siglip-base-patch16-224",
    "minilm": "sentence-transformers/all-MiniLM-L6-v2",
}
"""The short names that `load_backbone` takes, and the models that they stand for."""


_SAW_IMAGENET = re.compile(
    r"torchvision/.*"  # All of its classifiers.
    r"|(timm/)?[^/]*[._]in(1|12|21|22)k([._][^/]*)?"  # timm names the training data in the tag.
    r"|facebook/(dino|dinov2|deit|convnext|convnextv2|vit-mae)-.*"
    r"|google/(vit|efficientnet)-.*"
    r"|microsoft/(resnet|swin|swinv2|beit)-.*"
)


def is_model_folder(name: str) -> bool:
    """Whether `name` is the path of a model that timm or transformers saved."""
    return name not in ALIASES and Path(os.path.expanduser(name), "config.json").is_file()  # noqa: PTH111


def cache_name(name: str) -> str:
    """A folder name for this backbone's features. A local model's changes when its files do."""
    if is_model_folder(name):
        folder = Path(name).expanduser().resolve()
        files = sorted(p for p in folder.iterdir() if p.suffix in (".json", ".safetensors", ".bin"))
        stamps = [(str(p), p.stat().st_size, p.stat().st_mtime_ns) for p in files]
        return f"{folder.name}-{hashlib.sha256(repr(stamps).encode()).hexdigest()[:8]}"
    if not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", name) or "--" in name:
        raise ValueError(
            f"{name!r} is not a backbone's name, nor a folder with a config.json. Use "
            f"{', '.join(ALIASES)}, timm/<model>, torchvision/<model> or a Hugging Face "
            "<owner>/<model>."
        )
    short = next((alias for alias, full in ALIASES.items() if full == name), name)
    return short.replace("/", "--")


def pretrained_on_imagenet(name: str) -> bool:
    """Whether the backbone of this name is known to have seen ImageNet's images in training.

    Few-shot benchmarks share classes with ImageNet, so the accuracy of such a backbone cannot be
    compared with published results. The answer is False where the name does not tell, as for a
    local folder. Nothing is loaded.

    Args:
        name: A name that `load_backbone` takes, or its `cache_name`.

    Example:
        >>> pretrained_on_imagenet("resnet18"), pretrained_on_imagenet("conv4")
        (True, False)
    """
    return bool(_SAW_IMAGENET.fullmatch(ALIASES.get(name, name).replace("--", "/")))
