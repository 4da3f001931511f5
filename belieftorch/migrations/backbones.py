"""What earlier releases stored for a backbone, and for a `BackboneClassifier`."""

from typing import Any

import numpy as np
import torch
from PIL import Image

# What the short names stood for until saved models began to record a revision.
_REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "sentence-transformers/all-MiniLM-L6-v2": "1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
}
_WHOLE = "sees_whole_images"


def upgrade_backbone(packed: dict[str, Any]) -> dict[str, Any]:
    """A saved backbone with what 0.1.0 did not record: its crop, its revision, and no scale."""
    then = {"crop": True, "revision": _REVISIONS.get(packed["name"])}
    return {"whites": None} | packed | {"blueprint": then | packed["blueprint"]}


def default_precision(backbones: list[dict[str, Any]], precision: str) -> str:
    """The precision of a saved model. Those of 0.1.0, which have no `whites`, ran in float32."""
    return precision if all("whites" in one for one in backbones) else "float32"


def as_rgb_unscaled(pixels: Any) -> Image.Image:
    """An image as 0.1.0 read it: 16 bits in full, and white behind any transparency."""
    if isinstance(pixels, np.ndarray):
        ranges = (65535,) if pixels.dtype.itemsize == 2 else (1, 255, 65535)
        white = next((top for top in ranges if pixels.max() <= top), pixels.max())
        values = (pixels.astype(np.float32) * (255 / white)).round().clip(0, 255).astype(np.uint8)
        pixels = Image.fromarray(values[..., 0] if values.shape[2] == 1 else values)
    if pixels.has_transparency_data:
        behind = Image.new("RGBA", pixels.size, "white")
        pixels = Image.alpha_composite(behind, pixels.convert("RGBA"))
    return pixels.convert("RGB")


def note_preparation(backbone: Any, state: dict[str, Any], prefix: str, _: Any) -> None:
    """Mark the `state_dict` of a backbone that does not crop. In 0.1.0 they all did."""
    if not backbone.blueprint["crop"]:
        state[prefix + _WHOLE] = torch.ones(())


def read_preparation(backbone: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Let a backbone prepare images as the one did whose `state_dict` it is given."""
    if any(key.startswith(prefix) for key in state):
        backbone.blueprint["crop"] = state.pop(prefix + _WHOLE, None) is None


def was_fitted_on_logits(state: dict[str, Any], prefix: str, classifier: Any) -> bool:
    """Whether the head stores the outputs of `classifier`, the backbone's last layer or None.

    The first release skipped no such layer, and 0.1.0 only that of pretraining, so their models
    need it to give their answers.
    """
    if classifier is None:
        return False
    stored = [value for key, value in state.items() if key.startswith(f"{prefix}head.")]
    widths = {size for value in stored for size in getattr(value, "shape", ())}
    outputs, inputs = classifier.weight.shape[:2]
    if (support := state.get(f"{prefix}head.support")) is not None and support.numel():
        widths = {support.shape[-1]}
    return outputs in widths and inputs not in widths
