"""What earlier releases stored for a `Decider`, and for a model of the command."""

from typing import Any

import torch

# The first release's deciders had none of these buffers.
_LATER_BUFFERS = ("set_labels", "training_rows", "background", "rows_per_class")
# The first release's command left the temperature at 1 with fewer rows than this.
_FEWEST_CALIBRATED = 20


def upgrade_decider(state_dict: dict[str, Any], prefix: str) -> None:
    """Add the buffers that a decider's `state_dict` lacks, empty, which stands for unknown."""
    for name in _LATER_BUFFERS:
        state_dict.setdefault(prefix + name, torch.empty(0))


def asked_for_calibration(num_rows: int, temperature: float) -> bool:
    """Whether a model was fitted without `--no-calibrate`, for a file that does not say."""
    return num_rows < _FEWEST_CALIBRATED or temperature != 1
