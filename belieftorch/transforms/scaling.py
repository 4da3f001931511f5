"""Transforms that shift and scale features without mixing them."""

import math

import torch
from torch import Tensor

from belieftorch.mass.logspace import safe_root
from belieftorch.runtime.tracing import has_values, is_cheap_to_read
from belieftorch.transforms.base import Transform, largest_size, row_mean

# Below this length, some of the squares in it may have underflowed.
_SHORTEST = 1e-12


class Center(Transform):
    """Subtract the mean of the samples that it was fitted on.

    Example:
        >>> Center().fit(torch.tensor([[1.0], [3.0]]))(torch.tensor([[5.0]]))
        tensor([[3.]])
    """

    mean: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.empty(0))

    @property
    def fitted_on(self) -> tuple[str, ...]:
        return ("base", "val")

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        self.mean = row_mean(features, labels)

    def forward(self, features: Tensor) -> Tensor:
        features = self._checked(features, self.mean)
        return features - self.mean.to(features.dtype)


class Standardize(Center):
    """Give each feature mean 0 and variance 1. A constant feature is only centred.

    NaN is a missing value: it is left out of the fit, and stays NaN.

    Example:
        >>> Standardize().fit(torch.tensor([[0.0], [4.0]]))(torch.tensor([[6.0]]))
        tensor([[2.]])
    """

    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("scale", torch.empty(0))

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        self.mean, spread = moments(features, labels)
        self.scale = spread.where(spread > 0, 1)

    def forward(self, features: Tensor) -> Tensor:
        centred = super().forward(features)
        return centred / self.scale.to(centred.dtype)


class UnitLength(Transform):
    """Divide each sample by its Euclidean length. A sample of zeros stays as it is.

    Example:
        >>> UnitLength()(torch.tensor([[3.0, 4.0]]))
        tensor([[0.6000, 0.8000]])
    """

    def forward(self, features: Tensor) -> Tensor:
        return _unit_length(self._promoted(features))


class Sphere(Transform):
    """Append one constant feature, then scale each sample to length 1. D becomes D + 1.

    Unlike `UnitLength`, this keeps the information in a sample's length. With hundreds of features,
    where the length is mostly noise, the constant hardly counts and the two act alike. With a few
    features, where classes may differ in length alone, the constant keeps them apart.

    Args:
        height: The constant, as a multiple of the root mean square of a feature.

    Example:
        >>> Sphere().fit(torch.ones(2, 1))(torch.tensor([[3.0]]))
        tensor([[0.6000, 0.8000]])
    """

    mean_square: Tensor

    def __init__(self, height: float = 4.0) -> None:
        super().__init__()
        self.height = _positive("height", height)
        self.register_buffer("mean_square", torch.empty(0))

    @property
    def fitted_on(self) -> tuple[str, ...]:
        return ("base", "val")

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        mean_square = row_mean(features.square(), labels)
        if has_values(features):
            size, tiny = mean_square.mean(-1), torch.finfo(features.dtype).tiny
            nonzero = row_mean(features.abs(), labels).amax(-1) > 0
            if (size.isinf() | (size < tiny) & nonzero).cpu().numpy().any():
                raise ValueError(
                    f"The features are too large or too small to be squared in {features.dtype}. "
                    "Multiply them by a constant that brings them nearer to 1, or use float64."
                )
        self.mean_square = mean_square

    def forward(self, features: Tensor) -> Tensor:
        features = self._checked(features, self.mean_square)
        size = self.mean_square.to(features.dtype).mean(-1, keepdim=True)
        height = self.height * size.masked_fill(size == 0, 1).sqrt()
        rows = (features[..., :1] + height).shape[:-1]
        return _unit_length(torch.cat([features.expand(*rows, -1), height.expand(*rows, 1)], -1))


class Power(Transform):
    """``sign(x) |x|^exponent``, which for an exponent below 1 shortens the tails of activations.

    The gradient at 0, where the formula has none, is 0.

    Args:
        exponent: Above 0.

    Example:
        >>> Power(0.5)(torch.tensor([[-4.0, 9.0]]))
        tensor([[-2.,  3.]])
    """

    def __init__(self, exponent: float = 0.5) -> None:
        super().__init__()
        self.exponent = _positive("exponent", exponent)

    def forward(self, features: Tensor) -> Tensor:
        features = self._promoted(features)
        if self.exponent == 1:
            return features
        size = features.abs().clamp_min(torch.finfo(features.dtype).tiny)
        return features.sign() * size.pow(self.exponent)


def moments(features: Tensor, labels: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of each column, shaped as by `row_mean`.

    NaN and padding are left out. No finite value is too large, and a constant column's standard
    deviation is exactly 0.
    """
    known = ~features.isnan() if labels is None else ~features.isnan() & (labels >= 0)[..., None]
    count = known.sum(-2, keepdim=True, dtype=features.dtype).clamp_min(1)
    # Measured from one of the column's own values, a large offset costs no digits.
    origin = features.detach().where(known, -math.inf).amax(-2, keepdim=True).nan_to_num(neginf=0)
    halves = torch.add(origin / -2, features, alpha=0.5).where(known, 0)
    unit = largest_size(halves, -2)
    shifted = halves / unit
    shift = shifted.sum(-2, keepdim=True) / count
    variance = (shifted - shift).where(known, 0).square().sum(-2, keepdim=True) / count
    mean, spread = (origin / 2 + shift * unit) * 2, safe_root(variance) * unit * 2
    return (mean, spread) if features.ndim > 2 else (mean[0], spread[0])


def _unit_length(features: Tensor) -> Tensor:
    if is_cheap_to_read(features):
        length = torch.linalg.vector_norm(features, dim=-1, keepdim=True)
        known = length.numpy(force=True)
        if known.min(initial=1) > _SHORTEST and known.max(initial=1) < math.inf:
            return features / length
    features = features / largest_size(features, -1)
    length = torch.linalg.vector_norm(features, dim=-1, keepdim=True)
    return features / length.masked_fill(length == 0, 1)


def _positive(name: str, value: float) -> float:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return float(value)
