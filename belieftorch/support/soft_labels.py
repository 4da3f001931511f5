"""Set-valued and soft labels, as the plausibility `(*batch, N, C)` of each class."""

from typing import Any

import torch
from torch import Tensor

from belieftorch.runtime.seeds import uniform
from belieftorch.support.base import class_counts


def as_plausibility(labels: Any, features: Tensor) -> Tensor | None:
    """`(*batch, N, C)` for a mask or a mass function, and None for ordinary labels."""
    if hasattr(labels, "contour"):
        found = labels.contour().detach()
        found = found / found.amax(-1, keepdim=True)
        if found.ndim < 2 or found.shape[-2:-1] != features.shape[-2:-1]:
            raise ValueError(
                f"Labels of batch shape {tuple(found.shape[:-1])} do not match a support of shape "
                f"{tuple(features.shape)}: each sample needs one mass function."
            )
    else:
        found = torch.as_tensor(labels)
        rows = features.shape[-2:-1]
        if found.dtype != torch.bool or found.ndim < 2 or found.shape[-2:-1] != rows:
            return None
        if found.shape[-1:] == rows and found.ndim < features.ndim:  # a batch of two-class labels
            return None
    return found.float().to(features.device)


def first_guess(plausibility: Tensor) -> Tensor:
    """`(*batch, N)`: each row's most plausible class, with ties broken by a seeded draw."""
    shape = plausibility.shape[-2:]
    draws = uniform(shape.numel(), 0, plausibility.device).view(shape)
    return hardened(plausibility * (1 + 1e-3 * draws), plausibility)


def hardened(scores: Tensor, given: Tensor) -> Tensor:
    """`(*batch, N)`: each row's best class, or -1 where its label allows none.

    A class must not end up without a row if some label gives it plausibility 1. Of the rows with
    such a label, the one with the best score for the class is then given to it.

    Args:
        scores: `(*batch, N, C)`, at least 0.
        given: `(*batch, N, C)`: the labels' plausibilities.
    """
    labels, count = scores.argmax(-1), scores.shape[-1]
    labels = labels.masked_fill(~given.any(-1), -1)
    named = given == 1
    lost = (class_counts(labels, count) == 0) & named.any(-2)
    rows = torch.arange(labels.shape[-1], device=labels.device)[:, None]
    rescued = (rows == scores.masked_fill(~named, -1).argmax(-2, keepdim=True)) & lost[..., None, :]
    return labels.where(~rescued.any(-1), rescued.to(torch.uint8).argmax(-1))
