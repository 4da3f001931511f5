"""One vector for each sample, from whatever a backbone returns."""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any, Literal

import torch
from torch import Tensor, nn

from belieftorch.backbones.encoders import encode, encoder_of
from belieftorch.runtime.precision import requested_precision
from belieftorch.runtime.stamps import evaluating

Pool = Literal["auto", "mean", "cls"]

# The fields of a transformers output that hold features: pooled by the model, and not pooled.
_POOLED = ("image_embeds", "text_embeds", "pooler_output", "cls_token_value")
_UNPOOLED = ("last_hidden_state", "feature_maps")
# Where each kind of layer keeps the number of channels that it puts out.
_CHANNELS_FIRST = ("out_channels", "num_channels", "num_features")
_CHANNELS_LAST = ("out_features", "normalized_shape", "embedding_dim")


def pooled_features(backbone: nn.Module, inputs: Any, pool: Pool = "auto") -> Tensor:
    """Run `backbone` on a tensor, or on a mapping of its keyword arguments, and get `(B, D)`.

    Args:
        backbone: Returns vectors, tokens `(B, T, D)`, maps with their channels first or last, a
            list or dict of stages (the last is used), or a transformers output.
        inputs: One batch. It is moved to the backbone's device and, if floating, its dtype.
        pool: `"mean"` averages positions, and `"cls"` takes the first token. `"auto"` is the
            model's own pooling where it has one, else its class token, else the mean.
    """
    inputs = moved_to(backbone, inputs)
    named = inputs if isinstance(inputs, Mapping) else {"pixel_values": inputs}
    with requested_precision(backbone):
        features = _select(encode(backbone, inputs), backbone, pool)
    if features.ndim == 2:
        return features
    if _channel_axis(features, backbone, named.get("pixel_values")) == 1:
        return features.flatten(2).mean(2)
    if features.ndim > 3:
        return features.flatten(1, -2).mean(1)
    if pool == "cls" or (pool == "auto" and _has_class_token(backbone)):
        return features[:, 0]
    mask = named.get("attention_mask", named.get("pixel_attention_mask"))
    if mask is None or mask.shape != features.shape[:2]:
        return features.mean(1)
    return masked_mean(features, mask)


def frozen_features(backbone: nn.Module, inputs: Any, pool: Pool = "auto") -> Tensor:
    """`pooled_features` in evaluation mode and without gradients, which changes no statistic."""
    with evaluating(backbone), torch.no_grad():
        # A class token is a view: without the copy, every token of the batch stays alive.
        return pooled_features(backbone, inputs, pool).clone()


def masked_mean(tokens: Tensor, weights: Tensor) -> Tensor:
    """The mean `(B, D)` of tokens `(B, T, D)`, under whole-number weights `(B, T)`."""
    weights = weights[..., None].to(tokens.dtype)
    return (tokens * weights).sum(1) / weights.sum(1).clamp(min=1)


def moved_to(module: nn.Module, inputs: Any) -> Any:
    """A tensor, or a mapping of them, on the module's device and, if floating, in its dtype."""
    if isinstance(inputs, Mapping):
        return {name: moved_to(module, value) for name, value in inputs.items()}
    tensors = chain(module.parameters(), module.buffers())
    like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    if like is None or not isinstance(inputs, Tensor):
        return inputs
    return inputs.to(like.device, like.dtype if inputs.is_floating_point() else None)


def _select(output: Any, backbone: nn.Module, pool: Pool) -> Tensor:
    """The tensor in a backbone's output that holds the features."""
    if isinstance(output, Mapping):
        output = output[_field(output, backbone, pool)]
    elif isinstance(output, tuple) and output:
        output = output[0]
    if isinstance(output, list | tuple) and output:
        output = output[-1]
    if not isinstance(output, Tensor) or output.ndim < 2:
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
        raise ValueError(
            f"The backbone returned {found}, where features (B, D), tokens (B, T, D) or maps "
            "(B, D, H, W) are needed. Wrap it in a module that returns one of those."
        )
    # A pooled map, (B, D, 1, 1).
    return output.flatten(1) if output.shape[2:] == (1, 1) else output


def _field(output: Mapping[Any, Any], backbone: nn.Module, pool: Pool) -> Any:
    present = [name for name, value in output.items() if value is not None]
    pooled: tuple[str, ...] = _POOLED if pool == "auto" else ()
    # The pooler of ViT and BERT is a further layer, which many checkpoints leave untrained.
    if hasattr(getattr(encoder_of(backbone), "pooler", None), "dense"):
        pooled = pooled[:2]
    others = [name for name in reversed(present) if not str(name).endswith(("logits", "loss"))]
    if hasattr(output, "to_tuple"):  # The other fields of a transformers output are no features.
        others = [name for name in (*_POOLED, "hidden_states") if name in present]
    for name in (*pooled, *_UNPOOLED, *others):
        if name in present:
            return name
    raise ValueError(
        f"The backbone returned {', '.join(map(str, present)) or 'nothing'}, but no features. "
        "Give the model without its task head, or wrap it in a module that returns its features."
    )


def _channel_axis(features: Tensor, backbone: nn.Module, images: Any) -> int:
    """Whether the channels of tokens or maps are on axis 1 or -1.

    Few models declare it. Each axis therefore gets a point if its size is the width of some layer,
    another if of the last layer, and one if the remaining axes have the proportions of the images.
    """
    layout = getattr(backbone, "output_fmt", None)
    if features.ndim == 4 and getattr(layout, "value", layout) == "NHWC":
        return -1
    layers = [found for layer in encoder_of(backbone).modules() if (found := _width(layer))]
    widths = [width for width, _ in layers]
    points = {axis: widths[-1:].count(features.shape[axis]) for axis in (1, -1)}
    points = {axis: n + (features.shape[axis] in widths) for axis, n in points.items()}
    ends_channels_last = bool(layers) and layers[-1][1] == -1
    if features.ndim == 3:
        return 1 if points[1] > points[-1] and not ends_channels_last else -1
    if features.ndim == 4 and getattr(images, "ndim", 0) == 4:
        for axis, (height, width) in (1, features.shape[2:]), (-1, features.shape[1:3]):
            ratio = images.shape[2] / images.shape[3]
            points[axis] += math.isclose(height, width * ratio, abs_tol=0 if ratio == 1 else 1.5)
    if points[1] != points[-1]:
        return max(points, key=points.__getitem__)
    # A linear layer leaves the channels next to each other in memory, whatever permutes them later.
    return -1 if ends_channels_last and features.stride(1) != 1 else 1


def _width(layer: nn.Module) -> tuple[int, int] | None:
    """The number of channels that a layer with weights puts out, and their axis."""
    if isinstance(getattr(layer, "weight", None), Tensor):
        for axis, names in (1, _CHANNELS_FIRST), (-1, _CHANNELS_LAST):
            for name in names:
                if size := getattr(layer, name, None):
                    return (size if isinstance(size, int) else size[-1]), axis
    return None


def _has_class_token(backbone: nn.Module) -> bool:
    owners = (backbone, getattr(encoder_of(backbone), "embeddings", None))
    return any(getattr(owner, "cls_token", None) is not None for owner in owners)
