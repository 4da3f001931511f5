"""What earlier releases stored for a `Decider`, and for a model of the command."""

from typing import Any

import torch

# The buffers of a decider in format 1, and where they are now. The first release lacked some.
_MOVED = {
    "set_scores": "record.surprise",
    "set_labels": "record.labels",
    "novelty_scores": "record.novelty",
    "training_rows": "training_rows.fingerprint",
    "background": "training_rows.background",
    "rows_per_class": "ignorance",
}
_ADDED = (
    *("class_offsets", "constants", "set_aside"),
    *("record.weights", "record.doubt", "record.wrong"),
    *("training_rows.keys", "training_rows.groups", "training_rows.weights"),
    *(f"record.profile.{name}" for name in ("cuts", "shares", "correlation", "unseen", "sizes")),
)
_ESTIMATORS = ("AttributeFusionClassifier", "BEKNNClassifier", "EKNNClassifier", "FusionClassifier")
# The first release's command left the temperature at 1 with fewer rows than this.
_FEWEST_CALIBRATED = 20


def upgrade_decider(state_dict: dict[str, Any], prefix: str) -> None:
    """Move a decider's buffers, and add those that it lacks. An empty one stands for unknown."""
    if prefix + "set_scores" in state_dict:
        for old, new in _MOVED.items():
            state_dict[prefix + new] = state_dict.pop(prefix + old, torch.empty(0))
        state_dict[prefix + "ignorance"] = 1 / (1 + state_dict[prefix + "ignorance"])
    if prefix + "record.surprise" in state_dict:
        for name in _ADDED:
            state_dict.setdefault(prefix + name, torch.empty(0))


def upgraded_options(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """A class's saved options. A model from before an option keeps what was then the default."""
    if name == "FewShotClassifier":
        return {"include_examples": True, "use_names": False} | options
    if name not in _ESTIMATORS or "calibration" in options:
        return options
    return {"calibration": None, "reliability": 1.0} | options


def asked_for_calibration(num_rows: int, temperature: float) -> bool:
    """Whether a model was fitted without `--no-calibrate`, for a file that does not say."""
    return num_rows < _FEWEST_CALIBRATED or temperature != 1
