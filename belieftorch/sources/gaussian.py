"""Evidence from a multivariate density for each class."""

from collections.abc import Sequence

from torch import Tensor

from belieftorch.runtime.state import one_of
from belieftorch.sources.points.gaussians import Gaussians
from belieftorch.sources.points.rows import Rows
from belieftorch.sources.points.source import PointSource
from belieftorch.sources.possibility import relative, soften

_COVARIANCES = ("pooled", "class")


class Gaussian(PointSource):
    """A density with a full covariance for each class, so correlated columns do not count twice.

    With f a class's density and `x = log(max f / f)`, the class stays possible to the degree
    `(1 + x / 2)⁻²`. That is about `f / max f` for close densities, and more cautious in the tails.
    Past 128 columns, only the 128 principal axes are used. NaN is a missing value.

    Args:
        covariance: `"pooled"` shares one covariance between the classes, as linear discriminant
            analysis does. `"class"` gives each class its own, shrunk toward the pooled one, and the
            heavier tails of Student's distribution with 5 degrees of freedom.
        scaling: Of the columns: see `Kernel`.
        categorical: Indices of the columns that hold category codes `0, 1, ...`, or a mask.

    Example:
        >>> import torch
        >>> x, y = torch.tensor([[0.0], [1.0], [4.0], [5.0]]), torch.tensor([0, 0, 1, 1])
        >>> Gaussian().fit(x, y).evidence(torch.tensor([[2.0], [3.0]])).argmax()
        tensor([0, 1])
    """

    def __init__(
        self,
        covariance: str = "pooled",
        *,
        scaling: str = "standard",
        categorical: Sequence[int] | Tensor | None = None,
    ) -> None:
        super().__init__(scaling, categorical)
        self.covariance = one_of("covariance", covariance, _COVARIANCES)
        self.gaussians = Gaussians()

    def learn(self, points: Rows) -> None:
        self.gaussians.fit(points)

    def log_possibility(self, points: Tensor) -> Tensor:
        return soften(relative(self.gaussians(points)[_COVARIANCES.index(self.covariance)]))
