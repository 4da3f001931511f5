"""Rewrite the format 1 `state_dict`s of the models for tables, in place.

Each function takes the state and one module's prefix, and leaves a newer state as it is.
"""

import math
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

_VIEWS = ("discriminant", "relevance", "standard")
_SOURCES_OF_A_VIEW = 5
_VIEW_KEYS = (
    *(f"embedding.{name}" for name in ("columns", "knots", "levels", "precision", "matrix")),
    *("gaussians.axes", "gaussians.means", "gaussians.factors"),
    *("kernel.strengths", "kernel.shares", "kernel.rates", "points", "labels"),
)
# The dimension that runs over the classes, in a tuned fusion's attributes and in its views.
_CLASS_DIMS = {
    **dict.fromkeys(("weights", "means", "scales", "frequencies"), -2),
    **dict.fromkeys(("gaussians.means", "gaussians.factors"), 0),
    **dict.fromkeys(("present", "kernel.strengths", "kernel.shares"), -1),
}


def upgrade_vectors(state: State, prefix: str) -> None:
    """`TableVectors`, from z-scores with indicators, or from a curve for every coordinate."""
    if prefix + "numeric" in state:
        _put(state, prefix, _from_z_scores(**_taken(state, prefix)))
    elif prefix + "knots" in state and prefix + "codes" not in state:
        _put(state, prefix, _from_curves(**_taken(state, prefix)))


def upgrade_embedding(state: State, prefix: str) -> None:
    """`Kernel` and `Gaussian`, which held their classes and shape themselves."""
    if prefix + "shape" in state:
        _put(state, prefix + "embedding.vectors.", _taken(state, prefix + "embedding."))
        _put(state, prefix + "embedding.", {n: state.pop(prefix + n) for n in ("classes", "shape")})


def upgrade_discriminant(state: State, prefix: str) -> None:
    """`DiscriminantSource`, which found its kernel's rate from its anchors."""
    if prefix + "coefficients" not in state:
        return
    anchors, strengths = state.pop(prefix + "anchors"), state.pop(prefix + "coefficients")
    spread = 2 * (anchors.square().sum() / max(1, len(anchors))).clamp_min(1e-6)
    rates = torch.stack([torch.zeros_like(spread), 1 / spread])
    shares = strengths.new_zeros(strengths.shape[-1])  # This source does not read them.
    _put(state, prefix + "ridge.", {"strengths": strengths, "shares": shares, "rates": rates})
    _put(state, prefix + "nearest.points.", _taken(state, prefix + "points."))
    state[prefix + "nearest.anchors"] = anchors


def upgrade_tuned_fusion(state: State, prefix: str) -> None:
    """`TunedFusion`, which had one vector of weights, and stored only the views in use."""
    prefix += "sources."
    if prefix + "components" not in state:
        for key in [key for key in state if key.startswith(prefix) and key.endswith("partitions")]:
            state.setdefault(key.removesuffix("partitions") + "row_weights", torch.empty(0))
        return
    old = _taken(state, prefix)
    counts, width = old["counts"].long(), len(old["components"])
    classes, weights, start = counts.nonzero()[:, 0], old["weights"], width + 1
    # The first release also fitted the classes that have no rows.
    has_empty = len(old["attributes.present"]) > len(classes)

    def among_classes(parts: State) -> State:
        for name in parts.keys() & _CLASS_DIMS.keys() if has_empty else ():
            parts[name] = parts[name].index_select(_CLASS_DIMS[name], classes)
        if has_empty and "labels" in parts:
            parts["labels"] = torch.searchsorted(classes, parts["labels"])
        return parts

    own = {name: old[name] for name in ("components", "varying")}
    _put(
        state, prefix + "members.0.", own | {"weights": weights[:start], "counts": counts[classes]}
    )
    _put(state, prefix + "members.0.densities.", among_classes(_taken(old, "attributes.")))
    for number, name in enumerate(_VIEWS, 1):
        if view := among_classes(_taken(old, f"views.{name}.")):
            view["weights"] = weights[start : (start := start + _SOURCES_OF_A_VIEW)]
        else:
            view = dict.fromkeys(_VIEW_KEYS, torch.empty(0))
            view["weights"] = weights.new_zeros(_SOURCES_OF_A_VIEW)
        view["partitions"], view["counts"] = view.pop("lots", torch.tensor(0)), counts[classes]
        _put(state, f"{prefix}members.{number}.", view | {"row_weights": torch.empty(0)})
    sources = 1 + len(_VIEWS)
    state[prefix + "counts"] = counts.repeat(sources, 1) if width else counts
    state[prefix + "reads"] = torch.arange(width).repeat(sources, 1) if width else counts


def _from_z_scores(numeric: Tensor, levels: Tensor, mean: Tensor, scale: Tensor) -> State:
    pairs = levels.new_empty(0, 2)
    if len(mean) > len(numeric):  # After the indicators came one coordinate that is always 0.
        pairs = torch.cat([levels, levels.new_zeros(1, 2)])
        scale = torch.cat([scale[:-1], scale.new_full((1,), math.inf)])
    # These were clipped 100 times as far out, so they are shrunk before the clip and then restored.
    return dict.fromkeys(("knots", "levels", "precision"), mean.new_empty(0)) | {
        "columns": torch.cat([numeric, pairs[:, 0]]),
        "codes": pairs[:, 1].to(mean.dtype),
        "mean": mean,
        "scale": scale * 100,
        "matrix": torch.full_like(mean, 100),
    }


def _from_curves(knots: Tensor, levels: Tensor, **others: Tensor) -> State:
    none = knots.new_empty(0)
    mean, scale = knots.new_zeros(len(knots)), knots.new_ones(len(knots))
    if knots.shape[1:] == (2,):
        # Straight lines are quicker as z-scores, unless rounding their means would show.
        (left, right), (low, high) = (part.cpu().double().unbind(1) for part in (knots, levels))
        unit = (right - left) / (high - low)
        centre = left - (low * unit).nan_to_num(0)
        if (centre.abs() * torch.finfo(knots.dtype).eps < 1e-5 * unit).all():
            mean, scale, knots, levels = centre.to(knots.dtype), unit.to(knots.dtype), none, none
    return others | {"codes": none, "knots": knots, "levels": levels, "mean": mean, "scale": scale}


def _taken(state: State, prefix: str) -> State:
    """Remove the entries under a prefix, and return them without it."""
    return {key.removeprefix(prefix): state.pop(key) for key in [*state] if key.startswith(prefix)}


def _put(state: State, prefix: str, entries: State) -> None:
    state.update({prefix + key: value for key, value in entries.items()})
