"""From evidence to decisions: calibration, sets, rejection, costs and explanations."""

from belieftorch.decision.assessment import Assessment
from belieftorch.decision.calibration import expected_calibration_error, reliability_bins
from belieftorch.decision.costs import expected_cost
from belieftorch.decision.decider import Decider
from belieftorch.decision.drift import Drift
from belieftorch.decision.explanation import Explanation
from belieftorch.decision.sets import u65, u80
from belieftorch.selection.temperature import fit_temperature

__all__ = [
    "Assessment",
    "Decider",
    "Drift",
    "Explanation",
    "expected_calibration_error",
    "expected_cost",
    "fit_temperature",
    "reliability_bins",
    "u65",
    "u80",
]
