"""What earlier releases stored for a backbone, and for a `BackboneClassifier`."""

from typing import Any

import torch

# What the short names stood for until saved models began to record a revision.
_REVISIONS = {
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "sentence-transformers/all-MiniLM-L6-v2": "1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
}
_WHOLE = "sees_whole_images"


def upgrade_backbone(packed: dict[str, Any]) -> dict[str, Any]:
    """A saved backbone with what 0.1.0 did not record: it cropped, and its revision."""
    then = {"crop": True, "revision": _REVISIONS.get(packed["name"])}
    return packed | {"blueprint": then | packed["blueprint"]}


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

    The first release did not skip that layer, so its models need it to give their answers.
    """
    support = state.get(f"{prefix}head.support")
    if support is None or classifier is None:
        return False
    outputs, inputs = classifier.weight.shape[:2]
    return support.shape[-1] == outputs != inputs
