"""The classes that a saved file may name. A file holds names only, never a module to import."""

from importlib import import_module
from typing import TypeVar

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
