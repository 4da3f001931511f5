"""What the sources that work on embedded rows have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.runtime.state import one_of
from belieftorch.runtime.streaming import moved
from belieftorch.sources.absent import Present, spread_logs
from belieftorch.sources.attribute_checks import column_indices
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.categories import count_categories
from belieftorch.sources.points.embedding import SCALINGS, Embedding, fit_coordinates
from belieftorch.sources.points.rows import Rows, shuffled
from belieftorch.support import as_support, check_query, refuse_non_finite


class PointSource(Source):
    """Checks a table, embeds its rows, and leaves the model of the points to a subclass.

    Attributes:
        fixed_options: The options that `fit` reads, and that therefore cannot change after it.
        classes: The classes that have rows. The subclass sees only these.
        shape: The numbers of columns and of classes.
    """

    fixed_options: ClassVar[tuple[str, ...]] = ("scaling", "categorical")

    classes: Tensor
    shape: Tensor

    def __init__(self, scaling: str, categorical: Sequence[int] | Tensor | None) -> None:
        super().__init__()
        self._shape: list[int] = []
        self.scaling = one_of("scaling", scaling, SCALINGS)
        self.categorical = None if categorical is None else column_indices(categorical)
        self.embedding = Embedding()
        for name in ("classes", "shape"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int64))

    @abstractmethod
    def learn(self, points: Rows) -> None:
        """Fit the model on the embedded rows."""

    @abstractmethod
    def log_possibility(self, points: Tensor) -> Tensor:
        """`(c, Q)` from embedded queries `(Q, E)`."""

    @torch.no_grad()
    def fit(self, support: Tensor, labels: Tensor) -> Self:
        """Learn from one table `(N, D)` with labels `(N,)`. NaN is a missing value."""
        checked, categorical = as_support(support, labels, None), self.categorical or ()
        refuse_non_finite(support, "support", checked.labels, allow_nan=True)
        rows, width = shuffled(checked, None), support.shape[-1]
        count_categories(checked, categorical)
        coordinates = fit_coordinates(rows, self.scaling, categorical)
        self.learn(self.embedding.fit(coordinates, self.scaling))
        self.classes = checked.counts.nonzero()[:, 0]
        self.shape = self.classes.new_tensor([width, checked.num_classes])
        self.rebuild()
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(*batch, Q, D)`. Missing values weaken it."""
        rows, total = self.checked(query), self._shape[1]
        logs = (self.log_possibility(self.embedding(rows)) * self.embedding.known_share(rows)).mT
        logs = spread_logs(logs, None if total == logs.shape[1] else Present(self.classes, total))
        return ProductMass(logs.unflatten(0, query.shape[:-1]), validate_args=False)

    def checked(self, query: Tensor) -> Tensor:
        """The queries as rows `(Q, D)` on the source's device, if it can answer them."""
        if not self._shape:
            raise not_fitted(self)
        check_query(query, self._shape[0])
        refuse_non_finite(query, "query", allow_nan=True)
        return moved(query, self.classes.device).flatten(0, -2)

    def rebuild(self) -> None:
        """Copy the shape to the host."""
        self._shape = self.shape.tolist()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.fixed_options and self._shape and value != getattr(self, name):
            raise ValueError(f"{name} cannot change after fit. Make a new source with it.")
        super().__setattr__(name, value)
