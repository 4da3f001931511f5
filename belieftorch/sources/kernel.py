"""Evidence from all the training rows, each with a learned strength."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from belieftorch.runtime.state import at_least, one_of
from belieftorch.sources.points.ridge import CENTRES, KERNELS, KernelRidge
from belieftorch.sources.points.rows import Rows
from belieftorch.sources.points.source import PointSource
from belieftorch.sources.possibility import relative


class Kernel(PointSource):
    """Kernel ridge regression on the one-hot labels, for classes of any shape.

    The regression estimates each class's probability p, and the class stays possible to the degree
    `exp(-sharpness · (max p - p))`. Rows are scaled so that their root-mean-square distance apart
    is 1, which leaves no bandwidth to choose. NaN is a missing value.

    Args:
        kernel: `"laplace"` is `exp(-d)` at distance d, and `"gaussian"` is `exp(-2 d²)`.
        sharpness: Above 0. A larger value makes the evidence stronger.
        centres: The most rows to store. With more rows than this, Nyström's method fits all of them
            with kernels centred on a stratified sample.
        scaling: Of the columns. `"standard"`, `"raw"` and `"rank"` take z-scores, the values and
            ranks. `"whitened"`, `"relevance"` and `"discriminant"` are learned from the labels.
        categorical: Indices of the columns that hold category codes `0, 1, ...`, or a mask.

    Example:
        >>> import torch
        >>> corners = torch.tensor([[0.0, 0], [1, 1], [0, 1], [1, 0]])
        >>> Kernel().fit(corners, torch.tensor([0, 0, 1, 1])).evidence(corners).argmax()
        tensor([0, 0, 1, 1])
    """

    fixed_options = (*PointSource.fixed_options, "kernel", "centres")

    points: Tensor

    def __init__(
        self,
        kernel: str = "laplace",
        *,
        sharpness: float = 5.0,
        centres: int = CENTRES,
        scaling: str = "standard",
        categorical: Sequence[int] | Tensor | None = None,
    ) -> None:
        super().__init__(scaling, categorical)
        if not 0 < sharpness < math.inf:
            raise ValueError(f"sharpness must be positive and finite, not {sharpness!r}.")
        self.kernel = one_of("kernel", kernel, KERNELS)
        self.sharpness = float(sharpness)
        self.centres = at_least(1, "centres", centres)
        self.ridge = KernelRidge()
        self.register_buffer("points", torch.empty(0))

    def learn(self, points: Rows) -> None:
        self.ridge.fit(points, self.kernel, self.centres)
        self.points = points.features[: self.centres].clone()

    def log_possibility(self, points: Tensor) -> Tensor:
        return self.sharpness * relative(self.ridge(self.points, points))

    def novelty_score(self, query: Tensor) -> Tensor:
        """`1 - max (p - s) / (1 - s)` over the classes, where s is a class's share of the rows.

        It is about 0 where the regression is sure of a class, and 1 far from all the rows, where p
        falls back to s.
        """
        estimates = self.ridge(self.points, self.embedding(self.checked(query))).mT
        shares = self.ridge.shares
        gains = (estimates - shares) / (1 - shares).where(shares < 1, 1)
        return 1 - gains.amax(-1).unflatten(0, query.shape[:-1])
