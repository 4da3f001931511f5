"""Losses for training a network whose output is a mass function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.mass.base import Mass, check_compatible
from belieftorch.mass.checks import as_tensor, check_range
from belieftorch.mass.logspace import log_sum
from belieftorch.runtime.state import one_of


def pignistic_loss(
    mass: Mass,
    target: Tensor,
    *,
    dim: int = -1,
    ignore_index: int = -100,
    reduction: str = "mean",
    validate_args: bool | None = None,
) -> Tensor:
    """``-log BetP(target)``: cross-entropy under the pignistic probabilities.

    Args:
        mass: Of any batch shape.
        target: Class indices in the batch's shape, or a boolean mask ``(..., C)`` for labels that
            say only "one of these".
        dim: The dimension of a mask that runs over the classes.
        ignore_index: Rows with this index add nothing to the loss, and do not count in the mean.
        reduction: ``"mean"``, ``"sum"`` or ``"none"``.
        validate_args: False skips the check of ``target``, which makes the host wait for a GPU.

    Example:
        >>> import torch
        >>> from belieftorch.mass import SingletonMass, pignistic_loss
        >>> pignistic_loss(SingletonMass([[0.5, 0.0]]), torch.tensor([0]))
        tensor(0.2877)
    """
    check_compatible([mass])

    def of_sets(mask: Tensor) -> Tensor:
        return log_sum(mass.log_pignistic().where(mask, -math.inf), -1)

    options = dim, ignore_index, reduction, validate_args
    return _loss(mass, target, mass.log_pignistic, of_sets, *options)


def plausibility_loss(
    mass: Mass,
    target: Tensor,
    *,
    dim: int = -1,
    ignore_index: int = -100,
    reduction: str = "mean",
    validate_args: bool | None = None,
) -> Tensor:
    """``-log Pl(target)``: the evidential likelihood. The arguments are those of `pignistic_loss`.

    It punishes only evidence against the target, so total ignorance has a loss of 0. Add a term
    that rewards commitment, such as `pignistic_loss` or `nonspecificity`.
    """
    check_compatible([mass])
    options = dim, ignore_index, reduction, validate_args
    return _loss(mass, target, mass.log_contour, mass.log_plausibility, *options)


def _loss(
    mass: Mass,
    target: Tensor,
    of_classes: Callable[[], Tensor],
    of_sets: Callable[[Tensor], Tensor],
    dim: int,
    ignore_index: int,
    reduction: str,
    validate_args: bool | None,
) -> Tensor:
    one_of("reduction", reduction, ("mean", "sum", "none"))
    target, size = as_tensor(target), mass.num_classes
    is_mask = target.dtype == torch.bool and target.ndim > len(mass.batch_shape)
    if is_mask:
        target = target.movedim(dim, -1)
    is_index = not (target.dtype == torch.bool or target.is_floating_point())
    if not (is_mask or is_index) or target.shape != (*mass.batch_shape, *[size] * is_mask):
        raise ValueError(
            f"target must be integer class indices {tuple(mass.batch_shape)} or a boolean mask "
            f"{(*mass.batch_shape, size)}, but it is {target.dtype} {tuple(target.shape)}."
        )
    target = target.to(mass.device)
    if is_mask:
        name = "The number of classes in each row of target"
        check_range(name, target.sum(-1), 1, size, "at least 1", validate_args)
        losses, counted = -of_sets(target), torch.ones_like(target[..., 0])
    else:
        counted = target.long() != ignore_index
        index = target.long() * counted
        check_range("target", index, 0, size - 1, f"from 0 to {size - 1}", validate_args)
        losses = -of_classes().gather(-1, index[..., None])[..., 0].masked_fill(~counted, 0)
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.sum() / counted.sum().clamp_min(1)
