"""The `resnet18` backbone, which needs neither timm nor transformers.

timm's `resnet18.a1_in1k` has the layers of torchvision's ResNet-18 under the same names, so its
weights load into that class and give the same features.
"""

import hashlib
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from belieftorch.backbones.hub import model_file
from belieftorch.backbones.names import ALIASES

_REVISION = "491b427b45c94c7fb0e78b5474cc919aff584bbf"
_SHA256 = "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612"


def load_resnet18() -> tuple[nn.Module, Callable[[Any], Tensor]]:
    """The model without its classifier, and the preprocessing that timm gives it."""
    import safetensors.torch
    import torch
    from torchvision import models, transforms

    # On the meta device no weights are drawn, which saves time and leaves the random state alone.
    with torch.device("meta"):
        model = models.resnet18()
    model.load_state_dict(safetensors.torch.load(_weights()), assign=True)
    model.fc = nn.Identity()
    preprocess = transforms.Compose(
        [
            transforms.Resize(235, transforms.InterpolationMode.BICUBIC),
            transforms.CenterCrop(224),
            transforms.ToTensor(),
            transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
        ]
    )
    return model, preprocess


def _weights() -> bytes:
    """The pinned weights file. A damaged copy in the Hub's cache is downloaded again, once."""
    for again in (False, True):
        path = model_file(ALIASES["resnet18"], "model.safetensors", revision=_REVISION, again=again)
        content = path.read_bytes() if path else b""
        if hashlib.sha256(content).hexdigest() == _SHA256:
            return content
    raise ValueError(f"the downloaded weights, {path}, do not have the SHA-256 hash {_SHA256}")
