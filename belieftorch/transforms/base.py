"""The interface that every transform shares, and chains of transforms."""

from collections.abc import Iterable, Iterator
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.tracing import is_cheap_to_read


class Transform(Stateful):
    """A map of each sample's features, for input of shape ``(*batch, N, D)``.

    The result is float64 for float64 input and float32 for any other. A subclass that learns keeps
    its statistics in buffers that are empty until ``_fit`` sets them.

    Example:
        >>> class Log(Transform):
        ...     def forward(self, features):
        ...         return features.log1p()
        >>> Log().is_fitted
        True
    """

    # Counts the fits, by which a compiled or exported head notices a new one.
    _fits = 0

    @property
    def fitted_on(self) -> tuple[str, ...]:
        """The splits of a few-shot data set to fit on, best first; empty if there is no need."""
        return ()

    @property
    def is_fitted(self) -> bool:
        """Whether the transform is ready for use, as one with nothing to learn always is."""
        return all(buffer.numel() > 0 for buffer in self.buffers())

    def fit(self, features: Tensor, labels: Tensor | None = None) -> Self:
        """Learn from samples, separately for each batch entry, and move to their device.

        Gradients flow through the fit into ``features``.

        Args:
            features: ``(*batch, N, D)``.
            labels: ``(N,)`` or ``(*batch, N)``: integers, with -1 for a row to leave out.
        """
        features = self._promoted(features)
        if features.ndim < 2 or 0 in features.shape[-2:]:
            raise ValueError(
                f"{type(self).__name__} is fitted on features of shape (*batch, N, D), with at "
                f"least one sample, not on {tuple(features.shape)}."
            )
        if labels is not None:
            labels = torch.as_tensor(labels, device=features.device)
            if labels.is_floating_point() or labels.shape[-1:] != features.shape[-2:-1]:
                raise ValueError(
                    f"Each of the {features.shape[-2]} samples needs one integer label, but the "
                    f"labels are {labels.dtype} of shape {tuple(labels.shape)}."
                )
            labels = torch.broadcast_tensors(labels.long(), features[..., 0])[0]
            features = features.expand(*labels.shape, -1)
        self._fit(features, labels)
        self._fits += 1
        return self

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        """Set the buffers, from checked features and labels of one batch shape."""

    def _promoted(self, features: Tensor) -> Tensor:
        if not isinstance(features, Tensor):
            raise TypeError(
                f"{type(self).__name__} takes a tensor, not {type(features).__name__}. Use "
                "torch.as_tensor."
            )
        return features.to(working_dtype(features))

    def _checked(self, features: Tensor, statistic: Tensor) -> Tensor:
        """``features`` in working precision, if ``statistic`` was fitted on their width."""
        name = type(self).__name__
        if statistic.numel() == 0:
            raise RuntimeError(f"This {name} is not fitted. Call fit(features, labels) first.")
        features = self._promoted(features)
        if features.shape[-1] != statistic.shape[-1]:
            raise ValueError(
                f"{name} was fitted on features of width {statistic.shape[-1]}, but these have "
                f"width {features.shape[-1]}. Fit it on features from the same backbone."
            )
        return features


class Compose(Transform):
    """Transforms applied one after another, each fitted on the output of those before it.

    Args:
        steps: The transforms, as in ``Compose([Center(), UnitLength()])``.

    Example:
        >>> from belieftorch.transforms import Center, UnitLength
        >>> x = torch.tensor([[0.0, 0.0], [6.0, 8.0]])
        >>> Compose([Center(), UnitLength()]).fit(x)(x[1:])
        tensor([[0.6000, 0.8000]])
    """

    def __init__(self, steps: Iterable[Transform]) -> None:
        super().__init__()
        listed = list(steps) if isinstance(steps, Iterable) else None
        if listed is None or not all(isinstance(step, Transform) for step in listed):
            raise ValueError(
                f"Compose takes a list of transforms, such as [Center(), UnitLength()], not "
                f"{steps!r}."
            )
        self.steps = nn.ModuleList(listed)

    def __iter__(self) -> Iterator[Transform]:
        return cast(Iterator[Transform], iter(self.steps))

    def options(self) -> dict[str, Any]:
        return {"steps": tuple(self.steps)}

    def extra_repr(self) -> str:
        return ""

    @property
    def fitted_on(self) -> tuple[str, ...]:
        """The splits that the last step with a preference asks for."""
        return next((step.fitted_on for step in reversed([*self]) if step.fitted_on), ())

    @property
    def is_fitted(self) -> bool:
        return all(step.is_fitted for step in self)

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        for place, step in enumerate(self, 1):
            step.fit(features, labels)
            if place < len(self.steps):
                features = step(features)

    def forward(self, features: Tensor) -> Tensor:
        features = self._promoted(features)
        for step in self:
            features = step(features)
        return features


def fit_counts(module: nn.Module | None) -> list[int]:
    """How many times each `Transform` in the module has been fitted."""
    parts = [] if module is None else module.modules()
    return [part._fits for part in parts if isinstance(part, Transform)]


def row_mean(values: Tensor, labels: Tensor | None) -> Tensor:
    """The mean of the rows of ``(*batch, N, D)`` that are not padding.

    It is ``(D,)`` without a batch and ``(*batch, 1, D)`` with one, and so broadcasts against rows.
    """
    mean = _row_mean(values, labels)
    if is_cheap_to_read(mean) and np.isfinite(mean.numpy(force=True)).all():
        return mean
    # The sum can overflow although the mean would not.
    return mean.where(mean.isfinite(), _row_mean(values * 2.0**-32, labels) * 2.0**32)


def largest_size(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """The largest absolute value over ``dim``, as a constant, and 1 where that is 0.

    Values that are divided by it can be squared without overflow or underflow.
    """
    size = values.detach().abs().amax(dim, keepdim=True)
    return size.masked_fill(size == 0, 1)


def _row_mean(values: Tensor, labels: Tensor | None) -> Tensor:
    batched = values.ndim > 2
    if labels is None:
        return values.mean(-2, keepdim=batched)
    real = (labels >= 0)[..., None]
    total = values.where(real, 0).sum(-2, keepdim=batched)
    return total / real.sum(-2, keepdim=batched).clamp_min(1)
