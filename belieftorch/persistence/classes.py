"""The classes that a saved file may name. A file holds names only, never a module to import."""

from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from belieftorch.heads import Head
from belieftorch.runtime.state import option_defaults
from belieftorch.sources import Source

Kind = TypeVar("Kind", bound=type)

_PACKAGES = {
    "backbones": ("FewShotClassifier",),
    "decision": ("Decider",),
    "estimators": (
        "AttributeFusionClassifier",
        "BEKNNClassifier",
        "EKNNClassifier",
        "FusionClassifier",
    ),
    "heads": (
        "AttributeFusion",
        "BEKNN",
        "BestHead",
        "EKNN",
        "ENN",
        "Fusion",
        "KNN",
        "Prototype",
        "TransductiveHead",
    ),
    "heads.guided": ("Guided",),
    "heads.tuned": ("TunedFusion", "TunedNeighbors"),
    "sources": (
        "ClassMean",
        "DiscriminantSource",
        "Gaussian",
        "Hull",
        "Kernel",
        "Neighbors",
        "Prior",
    ),
    "sources.names": ("Names",),
    "transforms": (
        "Center",
        "Compose",
        "Discriminant",
        "Power",
        "Sphere",
        "Standardize",
        "UnitLength",
        "Whiten",
    ),
}
# These names are part of the saved format.
BUILT_IN = {name: f"belieftorch.{home}" for home, names in _PACKAGES.items() for name in names}

# The prefix keeps a user's names apart from those that later releases add.
_USER = "user."
_registered: dict[str, type] = {}


def register(kind: Kind, *, name: str | None = None) -> Kind:
    """Let `save` and `load` take a class of your own. It can be used as a class decorator.

    The program that loads the file must register the class too. The file holds the constructor's
    arguments, from `options()`, and the `state_dict`. A `Source`, a `Head` and a `Transform` have
    both already.

    Args:
        kind: The class.
        name: What files call it. The default is the class's own name. Registering a name again
            replaces the earlier class, as rerunning a notebook's cell should.

    Returns:
        The class.
    """
    if not isinstance(kind, type) or not hasattr(kind, "options"):
        raise ValueError(
            f"register takes a subclass of Source, Head or Transform, not {kind!r}. Pass the class "
            "itself rather than an instance."
        )
    _registered[_USER + (name or kind.__name__)] = kind
    return kind


def check_restorable(model: Any, options: dict[str, Any]) -> None:
    """Refuse a registered class's instance that its options and `state_dict` would not restore."""
    kind = model.__class__
    if lost := sorted(option_defaults(kind).keys() - options.keys()):
        raise ValueError(
            f"Cannot save this {kind.__name__}: keep its constructor's argument {lost[0]} in an "
            "attribute of the same name."
        )
    fresh = kind(**options)
    if made := sorted(model._modules.keys() - fresh._modules.keys()) or sorted(
        model._parameters.keys() - fresh._parameters.keys()
    ):
        raise ValueError(
            f"Cannot save this {kind.__name__}: {made[0]} is made after its constructor, so load "
            "could not make it. Make it in __init__, or keep its tensors in buffers."
        )
    # A class with its own rebuild derives its other attributes from the buffers.
    if getattr(kind, "rebuild", Source.rebuild) in (Source.rebuild, Head.rebuild):
        for name, value in vars(model).items():
            if isinstance(value, Tensor | np.ndarray) and name not in options:
                lost_value = not isinstance(vars(fresh).get(name), Tensor | np.ndarray)
            else:
                lost_value = name not in vars(fresh) and not name.startswith("_")
            if lost_value:
                raise ValueError(
                    f"Cannot save this {kind.__name__}: its attribute {name} would be lost. Keep "
                    f"what fit learns in buffers, as in self.register_buffer({name!r}, tensor)."
                )


def named(name: str) -> type | None:
    """The class that a file means by `name`, if this program knows one."""
    if name in BUILT_IN:
        return getattr(import_module(BUILT_IN[name]), name)
    return _registered.get(name)


def name_of(kind: type) -> str | None:
    """What files call the class, or None if it cannot be saved."""
    if named(kind.__name__) is kind:
        return kind.__name__
    return next((name for name, known in _registered.items() if known is kind), None)
