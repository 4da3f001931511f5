"""The interface of everything that gives evidence about classes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from torch import Tensor, nn

from belieftorch.mass import Mass
from belieftorch.runtime.state import (
    convert_keeping_digits,
    describe_options,
    load_any_shape,
    options_of,
)


class Contributions(NamedTuple):
    """What each of S sources says about each class.

    Attributes:
        evidence: `(*batch, Q, S, C)`: each source's log-plausibility of each class, with the
            temperature applied. Dempster's rule adds them: the sum over S is the log-plausibility
            of the head's mass function before it is normalised.
        rows: `(*batch, Q, S)`: the support row behind each source, or -1 for a source that is no
            row. None when no source is a row.
        names: The names of the S sources, or None when they are support rows or, in order, the
            attributes.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN
        >>> head = BEKNN(1).fit(torch.tensor([[0.0], [3.0]]), torch.tensor([0, 1]))
        >>> head.contributions(torch.tensor([[1.0]])).evidence.sum(-2)
        tensor([[ 0., -1.]])
    """

    evidence: Tensor
    rows: Tensor | None = None
    names: tuple[str, ...] | None = None


class Source(nn.Module, ABC):
    """A module that turns features into a mass function over the classes.

    Write `fit` and `evidence`. A third method, `novelty_score(query)`, is optional: it returns
    `(Q,)` scores that grow as a query gets less like the support. `Fusion`, `Decider` and
    `fewshot.evaluate` then take the source. They give it one clean support at a time: finite
    features, no padding, and labels `0..C-1` that all occur.

    To be saved, a source keeps what it learns in buffers and each constructor argument in an
    attribute of the same name, and its class is passed to `belieftorch.register`.

    Attributes:
        batched: Set this to True if the source handles supports `(*batch, N, D)`, the label -1 for
            padding and classes without a sample itself. Its `fit` then also gets `num_classes=`.
        takes_missing: Set this to True if the source handles rows with some NaN values. Otherwise
            a fusion leaves those rows out of its fit, and takes it to say nothing about them.
        takes_support: Set this to True if `fit` can take one `Support` in place of its two tensors,
            and so use the rows' groups and weights. Otherwise a weighted row is repeated.

    Example:
        >>> import torch
        >>> from belieftorch import ProductMass, Source
        >>> class Mean(Source):
        ...     def fit(self, support, labels):
        ...         means = [support[labels == c].mean(0) for c in labels.unique()]
        ...         self.register_buffer("means", torch.stack(means))
        ...         return self
        ...
        ...     def evidence(self, query):
        ...         return ProductMass(-torch.cdist(query, self.means))
        >>> source = Mean().fit(torch.tensor([[0.0], [3.0]]), torch.tensor([0, 1]))
        >>> source.evidence(torch.tensor([[2.5]])).argmax()
        tensor([1])
    """

    batched = False
    takes_missing = False
    takes_support = False

    options = options_of
    extra_repr = describe_options

    def __init__(self) -> None:
        super().__init__()
        self.register_load_state_dict_post_hook(_after_loading)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "fit" in vars(cls):  # The flag describes one `fit`, and is not inherited by another.
            cls.takes_support = vars(cls).get("takes_support", False)

    @abstractmethod
    def fit(self, support: Tensor, labels: Tensor) -> Self:
        """Learn from samples `(N, D)` with labels `(N,)`, and return the source."""

    @abstractmethod
    def evidence(self, query: Tensor) -> Mass:
        """The mass function of each row of `(Q, D)`, with batch shape `(Q,)`."""

    def rebuild(self) -> None:
        """Recompute whatever is derived from the buffers. It is called after a load or a move."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        convert_keeping_digits(self, fn, recurse)
        self.rebuild()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        if not self.batched:
            # A source may register its buffers in fit, so an unfitted one does not have them yet.
            for key in state_dict:
                name = key.removeprefix(prefix)
                if key.startswith(prefix) and "." not in name and not hasattr(self, name):
                    self.register_buffer(name, None)
        load_any_shape(self, state_dict, prefix, *rest)


def not_fitted(source: Source) -> RuntimeError:
    """The error for a source that is asked for evidence before it is fitted."""
    name = type(source).__name__
    return RuntimeError(f"This {name} is not fitted. Call fit(support, labels) first.")


def _after_loading(source: Source, _: Any) -> None:
    source.rebuild()
