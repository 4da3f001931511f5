"""Class weights as one more source of evidence."""

from torch import Tensor

from belieftorch.mass import Mass, ProductMass, SingletonMass, combine


def with_class_weights(mass: Mass, weights: Tensor) -> Mass:
    """Dempster's rule with a source whose plausibilities are in proportion to `weights` `(C,)`."""
    weights = weights.to(mass.dtype)
    if isinstance(mass, SingletonMass):
        least = weights.min()
        prior = SingletonMass.from_weights(weights - least, least, validate_args=False)
        return combine([mass, prior])
    return combine([mass, ProductMass.from_possibility(weights, validate_args=False)])
