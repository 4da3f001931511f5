"""Checks that a backbone gives an input the same features each time."""

import random
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.backbones.pooling import Pool, frozen_features
from belieftorch.runtime.tracing import has_values

# Half precision may round a sum differently when its terms come in another order.
_TOLERANCE = 1e-2
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def repeatable_features(backbone: nn.Module, inputs: Any, pool: Pool = "auto") -> Tensor:
    """`frozen_features`, refused if they are random or depend on the rest of the batch.

    The backbone runs a second time only if the first run drew random numbers.
    """
    if any(isinstance(m, _BATCH_NORMS) and m.running_mean is None for m in backbone.modules()):
        raise ValueError(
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
