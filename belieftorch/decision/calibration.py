"""Whether a stated confidence is right that often."""

import torch
from torch import Tensor

from belieftorch.runtime.precision import widened
from belieftorch.runtime.state import at_least
from belieftorch.runtime.sums import sum_by_index


def reliability_bins(confidence: Tensor, correct: Tensor, bins: int = 15) -> Tensor:
    """Tally predictions into bins of equal width by their confidence.

    The tallies of several chunks, or of several processes, add up to the tally of the whole.

    Args:
        confidence: The probability of each predicted class, of any shape.
        correct: Whether each prediction was right, of the same shape.
        bins: The number of bins. Each holds its upper edge.

    Returns:
        `(3, bins)`: for each bin the count, the summed confidence and the number of right
        predictions. It is float64, or float32 on a device that has no float64.
    """
    bins = at_least(1, "bins", bins)
    if confidence.shape != correct.shape:
        raise ValueError(
            f"confidence is {tuple(confidence.shape)} but correct is {tuple(correct.shape)}. Pass "
            "one of each for every prediction, such as probabilities.amax(-1)."
        )
    confidence = widened(confidence.detach().flatten())
    slot = (confidence * bins).ceil_().long().sub_(1).clamp_(0, bins - 1)
    tallies = torch.ones_like(confidence), confidence, correct.flatten().to(confidence)
    return torch.stack([sum_by_index(tally, slot, bins, 0) for tally in tallies])


def expected_calibration_error(sums: Tensor) -> Tensor:
    """The gap between confidence and accuracy, averaged over the bins by their counts.

    Args:
        sums: `(..., 3, bins)`, from `reliability_bins`.

    Returns:
        `(...)`, a fraction.
    """
    count, confidence, hits = torch.unbind(sums, -2)
    return (confidence - hits).abs().sum(-1) / count.sum(-1).clamp_min(1)
