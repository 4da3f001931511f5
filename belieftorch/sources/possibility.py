"""Turn scores into log-possibilities, which a weight can scale. Saved models rely on both forms."""

from torch import Tensor

from belieftorch.mass import Mass, ProductMass
from belieftorch.mass.logspace import log1p


def log_scores(mass: Mass) -> Tensor:
    """`(..., C)`: the log-plausibilities, up to a constant for each mass function."""
    return mass.log_possibility if isinstance(mass, ProductMass) else mass.log_contour()


def relative(scores: Tensor) -> Tensor:
    """Scores `(..., C, Q)` minus the best class's score, so that the best class gets 0."""
    return scores - scores.amax(-2, keepdim=True)


def soften(log_possibility: Tensor) -> Tensor:
    """`-2 log(1 - x / 2)`: weak evidence x stays as it is, and strong evidence grows slowly.

    A density is least trustworthy in its tails. Without this, one odd value could outvote the rest.
    """
    return -2 * log1p(log_possibility / -2)
