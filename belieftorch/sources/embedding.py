"""What stands between a user's table and a model of points: checks, a scaling, empty classes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.streaming import moved
from belieftorch.sources.absent import Present, spread_logs
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.categories import count_categories
from belieftorch.sources.sampling import shuffled
from belieftorch.sources.scalings import embed, encode
from belieftorch.support import Support, check_query, refuse_non_finite
from belieftorch.transforms.table import TableVectors


class Embedding(Stateful):
    """Turns a table into points for a source's model, and the model's answers into evidence.

    Attributes:
        classes: The c classes that have rows. The model sees only these.
        shape: The numbers of columns and of classes.
    """

    classes: Tensor
    shape: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.vectors, self._shape = TableVectors(), list[int]()
        for name in ("classes", "shape"):
            self.register_buffer(name, torch.empty(0, dtype=torch.int64))
        self.register_load_state_dict_post_hook(Embedding._read_shape)

    def fit(self, given: Support, scaling: str, categorical: Sequence[int] | None) -> Support:
        """Learn from one table `(N, D)`, and return its rows as points, shuffled."""
        refuse_non_finite(given.features, "support", given.labels, allow_nan=True)
        rows = shuffled(given, None)
        count_categories(given, categorical or ())
        self.vectors = encode(rows, scaling, categorical or ())
        self.classes = given.counts.nonzero()[:, 0]
        self._shape = [given.features.shape[-1], given.num_classes]
        self.shape = self.classes.new_tensor(self._shape)
        return embed(self.vectors, rows, scaling)

    def checked(self, source: Source, query: Tensor) -> Tensor:
        """Queries `(*batch, Q, D)` on the source's device, if it can answer them."""
        if not self._shape:
            raise not_fitted(source)
        check_query(query, self._shape[0])
        refuse_non_finite(query, "query", allow_nan=True)
        return moved(query, self.classes.device)

    def evidence(self, query: Tensor, model: Callable[[Tensor], Tensor]) -> ProductMass:
        """The mass functions of checked queries. Missing values weaken them.

        `model` gives log-possibilities `(c, Q)` for points `(Q, E)`.
        """
        rows, total = query.flatten(0, -2), self._shape[1]
        logs = (model(self.vectors(rows)) * self.vectors.known_share(rows)).mT
        logs = spread_logs(logs, None if total == logs.shape[1] else Present(self.classes, total))
        return ProductMass(logs.unflatten(0, query.shape[:-1]), validate_args=False)

    def _read_shape(self, _: Any) -> None:
        self._shape = self.shape.tolist()


def refuse_changes_after_fit(source: Any, name: str, value: Any) -> None:
    """The `__setattr__` of a source with an `embedding`, which guards what its `fit` has read."""
    read = name in ("scaling", "categorical", "kernel", "centres") and name in vars(source)
    if read and len(source.embedding.shape) and value != getattr(source, name):
        raise ValueError(f"{name} cannot change after fit. Make a new source with it.")
    Source.__setattr__(source, name, value)
