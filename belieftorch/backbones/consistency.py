"""Checks that a backbone gives an input the same features each time."""

import random
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.runtime.notices import warn
from belieftorch.runtime.tracing import has_values

# Training moves nearly every weight, so a few values from each tensor are enough to notice it.
_SAMPLED = 16
# Half precision may round a sum differently when its terms come in another order.
_TOLERANCE = 1e-2


class Snapshot(NamedTuple):
    """Samples of a backbone's weights, and of the head that was fitted on its features."""

    backbone: Tensor
    pool: str
    head: Tensor

    @classmethod
    def of(cls, backbone: nn.Module, pool: str, head: nn.Module) -> Self:
        """Sample them as they are now."""
        return cls(sample_weights(backbone), pool, _sample_fit(head))

    def is_outdated(self, backbone: nn.Module, pool: str, head: nn.Module) -> bool:
        """Whether the backbone has changed while the head still holds the same fit."""
        if pool == self.pool and same_weights(self.backbone, sample_weights(backbone)):
            return False
        return same_weights(self.head, _sample_fit(head))


def sample_weights(backbone: nn.Module) -> Tensor:
    """A few values of each parameter and running statistic, on the CPU."""
    statistics = [buffer for name, buffer in backbone.named_buffers() if "running_" in name]
    return _sample([*backbone.parameters(), *statistics])


def same_weights(before: Tensor, now: Tensor) -> bool:
    """Whether two samples are equal, but for a conversion to half precision."""
    if before.shape != now.shape:
        return False
    rounded = torch.stack([before, before.half().float(), before.bfloat16().float()])
    return bool(torch.isclose(rounded, now, rtol=0, atol=0, equal_nan=True).any(0).all())


def repeatable(embed: Callable[[Any], Tensor], inputs: Any, backbone: nn.Module) -> Tensor:
    """`embed(inputs)`, refused if the features are random.

    The backbone runs a second time only if the first run drew random numbers.
    """
    if any(getattr(m, "running_mean", 0) is None and _is_batch_norm(m) for m in backbone.modules()):
        warn(
            "The backbone has batch normalisation without running statistics, so a sample's "
            "features depend on the other samples in its batch. Use track_running_stats=True."
        )
    device = next((p.device for p in backbone.parameters()), torch.device("cpu"))
    before = _random_state(device)
    features = embed(inputs)
    if has_values(features) and _random_state(device) != before:
        spread = (features - embed(inputs)).abs().max()
        tolerance = _TOLERANCE if features.dtype.itemsize < 4 else _TOLERANCE**2
        if spread > tolerance * features.abs().max():
            raise ValueError(
                "The backbone gives different features for the same input, even in evaluation "
                "mode. Turn off its random masking, dropout, noise or augmentation."
            )
    return features


def _is_batch_norm(module: nn.Module) -> bool:
    return isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm)


def _random_state(device: torch.device) -> list[Any]:
    generators = [torch.get_rng_state()]
    if device.type == "cuda" and torch.cuda.is_initialized():
        generators.append(torch.cuda.get_rng_state(device))
    elif device.type == "mps" and torch.backends.mps.is_built():
        generators.append(torch.mps.get_rng_state())
    _, keys, *position = np.random.get_state()
    states = [np.asarray(state).tobytes() for state in (*generators, keys)]
    return [*states, position, random.getstate()]


def _sample_fit(head: nn.Module) -> Tensor:
    # The temperature, a scalar, is left out: calibration does not renew the stored features.
    return _sample(buffer for buffer in head.buffers() if buffer.ndim)


def _sample(tensors: Iterable[Tensor]) -> Tensor:
    parts = [
        tensor.detach().flatten()[:: max(1, tensor.numel() // _SAMPLED)].float()
        for tensor in tensors
        if tensor.is_floating_point() and not nn.parameter.is_lazy(tensor) and has_values(tensor)
    ]
    if len({part.device for part in parts}) > 1:
        parts = [part.cpu() for part in parts]
    return torch.cat(parts).cpu() if parts else torch.empty(0)
