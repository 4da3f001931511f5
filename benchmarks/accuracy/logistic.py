"""Tuning logistic regression, the few-shot heads' strongest usual peer, on the val classes."""

import itertools
from typing import Any

from belieftorch.transforms import Center, Compose, Power, UnitLength
from fewshot import evaluate
from fewshot.baselines import Logistic

_PREPARATIONS = {
    "unit length": lambda: Compose([UnitLength()]),
    "centre, unit length": lambda: Compose([Center(), UnitLength()]),
    "square root, unit length": lambda: Compose([Power(0.5), UnitLength()]),
    "square root, centre, unit length": lambda: Compose([Power(0.5), Center(), UnitLength()]),
}
_STRENGTHS = (1.0, 10.0, 100.0)


def tune(
    base: Any, val: Any, *, preparations: bool = True, **episodes: Any
) -> tuple[Compose, Logistic, str]:
    """The preparation, fitted on ``base``, and the C that are most accurate on ``val``.

    Args:
        base: Features and labels, or None to fit on ``val``.
        val: The same, or None to settle for unit length and C = 10.
        preparations: False to only scale the features to unit length.
        **episodes: For `fewshot.evaluate`.

    Returns:
        The two, and a description of them.
    """
    if val is None:
        return Compose([UnitLength()]), Logistic(c=10), "unit length, C = 10"
    makers = _PREPARATIONS if preparations else {"as given": lambda: Compose([])}
    fitted = {name: make().fit(*(base or val)) for name, make in makers.items()}

    def accuracy(option: tuple[str, float]) -> float:
        features = fitted[option[0]](val[0])
        return evaluate(Logistic(c=option[1]), features, val[1], **episodes).best.accuracy

    name, c = max(itertools.product(fitted, _STRENGTHS), key=accuracy)
    return fitted[name], Logistic(c=c), f"{name}, C = {c:g}"
