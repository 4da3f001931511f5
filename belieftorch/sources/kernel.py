"""Evidence from all the training rows, each with a learned strength."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.migrations.tables import upgrade_embedding
from belieftorch.runtime.state import at_least, one_of
from belieftorch.sources.attribute_checks import column_indices
from belieftorch.sources.base import Source
from belieftorch.sources.embedding import Embedding, refuse_changes_after_fit
from belieftorch.sources.possibility import relative
from belieftorch.sources.ridge import CENTRES, KERNELS, KernelRidge
from belieftorch.sources.scalings import SCALINGS
from belieftorch.support import Support, as_support


class Kernel(Source):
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

    takes_support = True
    __setattr__ = refuse_changes_after_fit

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
        super().__init__()
        self.scaling = one_of("scaling", scaling, SCALINGS)
        self.categorical = None if categorical is None else column_indices(categorical)
        if not 0 < sharpness < math.inf:
            raise ValueError(f"sharpness must be positive and finite, not {sharpness!r}.")
        self.kernel = one_of("kernel", kernel, KERNELS)
        self.sharpness = float(sharpness)
        self.centres = at_least(1, "centres", centres)
        self.embedding, self.ridge = Embedding(), KernelRidge()
        self.register_buffer("points", torch.empty(0))

    @torch.no_grad()
    def fit(self, support: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Learn from one table `(N, D)` with labels `(N,)`. NaN is a missing value."""
        rows = self.embedding.fit(as_support(support, labels, None), self.scaling, self.categorical)
        self.ridge.fit(rows, KERNELS[self.kernel], self.centres)
        self.points = rows.features[: self.centres].clone()
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(*batch, Q, D)`. Missing values weaken it."""

        def log_possibility(points: Tensor) -> Tensor:
            estimates = self.ridge(self.points, points) + self.ridge.shares[:, None]
            return self.sharpness * relative(estimates)

        return self.embedding.evidence(self.embedding.checked(self, query), log_possibility)

    def novelty_score(self, query: Tensor) -> Tensor:
        """`1 - max (p - s) / (1 - s)` over the classes, where s is a class's share of the rows.

        It is about 0 where the regression is sure of a class, and 1 far from all the rows, where p
        falls back to s.
        """
        points = self.embedding.vectors(self.embedding.checked(self, query).flatten(0, -2))
        shares = self.ridge.shares
        gains = self.ridge(self.points, points).mT / (1 - shares).where(shares < 1, 1)
        return 1 - gains.amax(-1).unflatten(0, query.shape[:-1])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        upgrade_embedding(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)
