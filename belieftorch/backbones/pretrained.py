"""Loading a pretrained model by name, with its preprocessing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.backbones.libraries import Blueprint, library
from belieftorch.backbones.libraries.hub import model_json
from belieftorch.backbones.names import ALIASES, cache_name, is_model_folder
from belieftorch.backbones.pooling import pooled_features
from belieftorch.backbones.tokenizer import Tokenizer
from belieftorch.migrations.backbones import note_preparation, read_preparation
from belieftorch.runtime.devices import resolve_device

Preprocess = Callable[[Any], Any]

_KNOWN = {ALIASES["resnet18"]: "torchvision", ALIASES["minilm"]: "sentence_transformers"}


class Backbone(nn.Module):
    """A model without its classifier, and its preprocessing. It returns features `(B, D)`.

    Attributes:
        model: The torchvision, timm or transformers model, or any other module.
        preprocess: From an RGB Pillow image to a tensor `(3, H, W)`. For a text model, from a list
            of sentences to a dict of the model's keyword arguments. SigLIP 2's NaFlex models take
            such a dict for an image.
        name: What `load_backbone` loads it by.
        whites: What is white in images of more than 8 bits. `embed_images` sets it from the first
            such images that it is given.

    Example:
        >>> from torchvision.transforms import ToTensor
        >>> backbone = Backbone(nn.Conv2d(3, 16, 3), ToTensor(), "mine")
        >>> backbone(torch.rand(2, 3, 8, 8)).shape
        torch.Size([2, 16])
    """

    #: How to build the model and its preprocessing again. `load_backbone` sets it.
    blueprint: Blueprint | None = None

    def __init__(self, model: nn.Module, preprocess: Preprocess, name: str) -> None:
        super().__init__()
        self.model = model
        self.preprocess = preprocess
        self.name = name
        self.whites: dict[str, float] = {}

    @property
    def takes_text(self) -> bool:
        """Whether it embeds sentences rather than images."""
        return isinstance(self.preprocess, Tokenizer)

    def forward(self, images: Any = None, **arguments: Tensor) -> Tensor:
        """The features of a batch that `preprocess` made: a tensor, or a dict, unpacked or not."""
        return pooled_features(self.model, arguments if images is None else images)


class Preparation:
    """The preprocessing of a pretrained image model: of the whole image, or of its centre.

    Attributes:
        blueprint: The backbone's own. Its `"crop"` says which of the two applies.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        source, own = library(blueprint["library"]), blueprint["preprocess"]
        self.blueprint, self._settings = blueprint, {True: own, False: source.uncropped(own)}
        self._steps = {crop: source.build_preprocess(each) for crop, each in self._settings.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The sizes, the interpolation and the normalisation, as the model's library names them."""
        return self._settings[self.blueprint["crop"]]

    def __call__(self, image: Any) -> Any:
        """The model's input for an RGB Pillow image."""
        return self._steps[self.blueprint["crop"]](image)


def load_backbone(
    name: str,
    *,
    device: str | torch.device = "cpu",
    crop: bool = False,
    revision: str | None = None,
) -> Backbone:
    """Load a pretrained backbone, in evaluation mode. No code that comes with it is run.

    A sentence-transformers model keeps its pooling, dense layers, normalisation, `truncate_dim` and
    default prompt. One with another step, such as a router or a chat template, is refused. Any
    other text model is mean-pooled. A checkpoint that lacks weights behind its features is refused.

    Downloads go to the Hugging Face cache (`HF_HOME`). If the Hub does not answer within
    `HF_HUB_ETAG_TIMEOUT` seconds, the cached files are used; `HF_HUB_OFFLINE=1` saves that wait.

    Args:
        name: `resnet18`, `dinov2`, `siglip`, `minilm`, `timm/<model>` or a bare timm name,
            `torchvision/<model>[.<weights>]`, a transformers or sentence-transformers model's
            `<owner>/<model>`, or a saved model's folder.
        device: Where to put it; `"auto"` is CUDA when present.
        crop: By default a whole photo is squeezed to the model's size. With True, the model's own
            preprocessing applies, which usually keeps only the centre, as benchmarks do.
            Likewise a long text is read whole by default, and with True is cut.
        revision: A commit, branch or tag of the model on the Hub. The default is the latest.
    """
    name, target = full_name(name), resolve_device(device)
    model, blueprint = fetch(name, revision)
    if step := blueprint.get("unsupported"):
        raise ValueError(
            f"The backbone {name!r} has {step}, which is not supported. Embed with the model's own "
            "library, and fit FewShotClassifier(None) on the features."
        )
    with _explained(name):
        return assemble(model, {"crop": crop, **blueprint}, name).to(target)


def fetch(name: str, revision: str | None = None) -> tuple[nn.Module, Blueprint]:
    """The pretrained model of this name, and its blueprint."""
    name = full_name(name)
    with _explained(name):
        source = _library_of(name, revision)
        model, blueprint = library(source).load(name, revision)
    return model, {"library": source, **blueprint}


def is_text_backbone(name: str) -> bool:
    """Whether the backbone of this name takes sentences. At most its `config.json` is fetched.

    Example:
        >>> is_text_backbone("minilm"), is_text_backbone("resnet18")
        (True, False)
    """
    name = full_name(name)
    with _explained(name):
        return _library_of(name) == "sentence_transformers"


def assemble(model: nn.Module, blueprint: Blueprint, name: str) -> Backbone:
    """A model as a backbone in evaluation mode, with the preprocessing that its blueprint gives."""
    blueprint = dict(blueprint)
    if blueprint["library"] == "sentence_transformers":
        backbone = Backbone(model, Tokenizer(**blueprint["preprocess"]), name)
    else:
        backbone = Backbone(model, Preparation(blueprint), name)
        backbone.register_state_dict_post_hook(note_preparation)
        backbone.register_load_state_dict_pre_hook(read_preparation)
    backbone.blueprint = blueprint
    return backbone.eval()


def full_name(name: str) -> str:
    """What an alias stands for, or a folder's absolute path."""
    cache_name(name)  # Refuses what is no name at all.
    if is_model_folder(name):
        return str(Path(name).expanduser().resolve())
    return ALIASES.get(name, name)


def _library_of(name: str, revision: str | None = None) -> str:
    owner = name.rpartition("/")[0]
    if name in _KNOWN:
        return _KNOWN[name]
    if owner in ("torchvision", "timm", "") and not is_model_folder(name):
        return owner or "timm"
    config = model_json(name, "config.json", revision)
    if "pretrained_cfg" in config and is_model_folder(name):
        return "timm"
    sees = any(key in config for key in ("vision_config", "image_size", "num_channels"))
    return "sentence_transformers" if "vocab_size" in config and not sees else "transformers"


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except Exception as error:  # Each library and its HTTP client has errors of its own.
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(
            f"Cannot load the backbone {name!r}: {cause}. Check the name ({', '.join(ALIASES)}, "
            "timm/<model>, torchvision/<model>, <owner>/<model> or a path) and the connection."
        ) from error
