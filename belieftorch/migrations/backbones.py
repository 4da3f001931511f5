"""The `state_dict` of a `BackboneClassifier` from the first release."""

from typing import Any


def was_fitted_on_logits(state: dict[str, Any], prefix: str, classifier: Any) -> bool:
    """Whether the head stores the outputs of `classifier`, the backbone's last layer or None.

    The first release did not skip that layer, so its models need it to give their answers.
    """
    support = state.get(f"{prefix}head.support")
    if support is None or classifier is None:
        return False
    outputs, inputs = classifier.weight.shape[:2]
    return support.shape[-1] == outputs != inputs
