"""The space that `BestHead` measures in: whitened by the support's own classes, at unit length."""

import math

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from belieftorch.mass.logspace import safe_root
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.transforms.base import Compose, Transform
from belieftorch.transforms.scaling import Center, Sphere
from belieftorch.transforms.whitening import Whiten


class SupportFrame:
    """Whitens a support by its own classes and puts it on the unit sphere. Call it on queries.

    Args:
        features: `(*batch, N, D)`, finite, in float32 or float64.
        labels: `(*batch, N)`, with -1 for padding.
        centre: Centre on the support first, for features that nothing else has centred.
        whiten: False skips the whitening, for a support with one sample of each class.

    Attributes:
        points: The support in the new space.
    """

    def __init__(self, features: Tensor, labels: Tensor, *, centre: bool, whiten: bool) -> None:
        self.before: Transform | None = None
        self.span: tuple[Tensor, Tensor] | None = None
        if centre:
            self.before = Compose([Sphere(), Center()]).fit(features, labels)
            features = self.before(features)
        count, width = features.shape[-2:]
        sphere = Sphere()
        if 2 * count < width:
            coordinates, inverse = _span(features)
            self.span, features = (features, inverse), coordinates
            sphere.height *= math.sqrt((count + 1) / width)
        self.after = Compose([Whiten("auto"), sphere] if whiten else [sphere]).fit(features, labels)
        self.points = self.after(features)

    def __call__(self, query: Tensor) -> Tensor:
        query = query if self.before is None else self.before(query)
        return self.after(query if self.span is None else _project(*self.span, query))


def _span(samples: Tensor) -> tuple[Tensor, Tensor]:
    """N samples in coordinates of their own span, and the matrix that `_project` needs.

    One more coordinate holds a query's distance from the span, which keeps its length and its inner
    products with the samples. Distances to classes depend on nothing else, so the rest of an
    episode's work is done in N + 1 dimensions, however wide the backbone.
    """
    with full_precision(samples.device):
        gram = samples @ samples.mT
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # Just enough to outweigh rounding when the samples are linearly dependent.
    total = gram.detach().diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    jitter = 2 * torch.finfo(gram.dtype).eps * total.masked_fill(total == 0, 1)
    factor = cholesky_ex(gram + jitter * identity).L
    return pad(factor, (0, 1)), solve_triangular(factor.mT, identity, upper=True)


def _project(samples: Tensor, inverse: Tensor, query: Tensor) -> Tensor:
    query = query.to(working_dtype(query, samples))
    with full_precision(query.device):
        inside = (samples.to(query.dtype) @ query.mT).mT @ inverse.to(query.dtype)
    whole = torch.linalg.vector_norm(query, dim=-1, keepdim=True).square()
    outside = (whole - inside.square().sum(-1, keepdim=True)).clamp_min(0)
    return torch.cat([inside, safe_root(outside)], -1)
