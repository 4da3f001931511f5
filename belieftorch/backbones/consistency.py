"""Checks that a backbone gives an input the same features each time."""

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.backbones.pooling import Pool, frozen_features
from belieftorch.runtime.notices import warn
from belieftorch.runtime.tracing import has_values

# Training moves nearly every weight, so a few values from each tensor are enough to notice it.
_SAMPLED = 16
# Half precision may round a sum differently when its terms come in another order.
_TOLERANCE = 1e-2
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class Snapshot:
    """Samples of a backbone's weights, to tell later whether it still gives the same features.

    It goes by values, so a copy, a move to another device or half precision is no change.

    Args:
        backbone: Any module.
        head: The head that holds its features. Once that is fitted anew, nothing is outdated.
        pool: How the features were pooled.
    """

    def __init__(
        self, backbone: nn.Module, head: nn.Module | None = None, pool: Pool = "auto"
    ) -> None:
        self._weights, self._fit, self._pool = _sample_weights(backbone), _sample_fit(head), pool

    def is_outdated(
        self, backbone: nn.Module, head: nn.Module | None = None, pool: Pool = "auto"
    ) -> bool:
        """Whether the backbone or its pooling has changed, while the head holds the same fit."""
        if pool == self._pool and _same(self._weights, _sample_weights(backbone)):
            return False
        return _same(self._fit, _sample_fit(head))


def repeatable_features(backbone: nn.Module, inputs: Any, pool: Pool = "auto") -> Tensor:
    """`frozen_features`, refused if they are random.

    The backbone runs a second time only if the first run drew random numbers.
    """
    if any(isinstance(m, _BATCH_NORMS) and m.running_mean is None for m in backbone.modules()):
        warn(
            "The backbone has batch normalisation without running statistics, so a sample's "
            "features depend on the other samples in its batch. Use track_running_stats=True."
        )
    device = next((p.device for p in backbone.parameters()), torch.device("cpu"))
    before = _random_state(device)
    features = frozen_features(backbone, inputs, pool)
    if has_values(features) and _random_state(device) != before:
        spread = (features - frozen_features(backbone, inputs, pool)).abs().max()
        tolerance = _TOLERANCE if features.dtype.itemsize < 4 else _TOLERANCE**2
        if spread > tolerance * features.abs().max():
            raise ValueError(
                "The backbone gives different features for the same input, even in evaluation "
                "mode. Turn off its random masking, dropout, noise or augmentation."
            )
    return features


def _random_state(device: torch.device) -> list[Any]:
    generators = [torch.get_rng_state()]
    if device.type == "cuda" and torch.cuda.is_initialized():
        generators.append(torch.cuda.get_rng_state(device))
    elif device.type == "mps" and torch.backends.mps.is_built():
        generators.append(torch.mps.get_rng_state())
    _, keys, *position = np.random.get_state()
    states = [np.asarray(state).tobytes() for state in (*generators, keys)]
    return [*states, position, random.getstate()]


def _same(before: Tensor, now: Tensor) -> bool:
    if before.shape != now.shape:
        return False
    rounded = torch.stack([before, before.half().float(), before.bfloat16().float()])
    return bool(torch.isclose(rounded, now, rtol=0, atol=0, equal_nan=True).any(0).all())


def _sample_weights(backbone: nn.Module) -> Tensor:
    statistics = [buffer for name, buffer in backbone.named_buffers() if "running_" in name]
    return _sample([*backbone.parameters(), *statistics])


def _sample_fit(head: nn.Module | None) -> Tensor:
    # The temperature, a scalar, is left out: calibration does not renew the stored features.
    return _sample([] if head is None else [buffer for buffer in head.buffers() if buffer.ndim])


def _sample(tensors: Iterable[Tensor]) -> Tensor:
    parts = [
        tensor.detach().flatten()[:: max(1, tensor.numel() // _SAMPLED)].float()
        for tensor in tensors
        if tensor.is_floating_point() and not nn.parameter.is_lazy(tensor) and has_values(tensor)
    ]
    if len({part.device for part in parts}) > 1:
        parts = [part.cpu() for part in parts]
    return torch.cat(parts).cpu() if parts else torch.empty(0)
