"""What a decider does to its head's evidence: class weights, and a fixed reliability."""

from torch import Tensor

from belieftorch.mass import Mass, ProductMass, SingletonMass, combine
from belieftorch.selection.reliability import discounted_probabilities

# Discounting a ProductMass exactly takes a number for each of the 2^C sets.
_MOST_DENSE_CLASSES = 10


def with_class_weights(mass: Mass, weights: Tensor) -> Mass:
    """Dempster's rule with a source whose plausibilities are in proportion to `weights` `(C,)`."""
    weights = weights.to(mass.dtype)
    if isinstance(mass, SingletonMass):
        least = weights.min()
        prior = SingletonMass.from_weights(weights - least, least, validate_args=False)
        return combine([mass, prior])
    return combine([mass, ProductMass.from_possibility(weights, validate_args=False)])


def with_reliability(mass: Mass, reliability: float) -> Mass:
    """Shafer's discounting. Many classes get the same probabilities from a smaller type."""
    if isinstance(mass, ProductMass) and mass.num_classes > _MOST_DENSE_CLASSES:
        probabilities = mass.pignistic()
        return discounted_probabilities(probabilities, probabilities.new_tensor(reliability))
    return mass.discount(reliability)
