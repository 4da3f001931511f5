"""The interface that every head shares."""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, Self, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.mass import Mass
from belieftorch.runtime.state import Stateful, at_least, switch
from belieftorch.runtime.tracing import free_to_read
from belieftorch.support import Support, as_support

State = TypeVar("State")


class Contributions(NamedTuple):
    """What each of S sources says about each class.

    Attributes:
        evidence: ``(*batch, Q, S, C)``: each source's log-plausibility of each class, with the
            temperature applied. Dempster's rule adds them: the sum over S is the log-contour of
            the head's mass function before it is normalised.
        rows: ``(*batch, Q, S)``: the support row behind each source, or -1 for a source that is
            no row. None when no source is.
        names: The names of the S sources, or None when they are support rows or, in order, the
            attributes.
    """

    evidence: Tensor
    rows: Tensor | None = None
    names: tuple[str, ...] | None = None


class Head(Stateful, ABC, Generic[State]):
    """A module that turns features into evidence about classes.

    Every method that takes a query ``(*batch, Q, D)`` uses the support that :meth:`fit` stored, or
    else the one passed as ``support=`` and ``labels=``. The second form stores nothing and is
    differentiable in the support, which makes it the way to train a backbone.

    Args:
        temperature: Divides the evidence in log space: above 1 makes the head less sure.
        learn_temperature: Make the temperature a parameter, for an optimiser to find.
        num_classes: C, when some classes may have no sample. Such a class is impossible.
    """

    log_temperature: Tensor

    def __init__(
        self,
        *,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
    ) -> None:
        super().__init__()
        self.learn_temperature = switch("learn_temperature", learn_temperature)
        self.num_classes = None if num_classes is None else at_least(1, "num_classes", num_classes)
        if learn_temperature:
            self.log_temperature = nn.Parameter(torch.tensor(_log_temperature(temperature)))
        else:
            value = torch.tensor(_log_temperature(temperature), dtype=torch.float64)
            self.register_buffer("log_temperature", value)

    @property
    def temperature(self) -> float:
        """The temperature, which can be assigned."""
        return math.exp(self.log_temperature.item())

    @temperature.setter
    def temperature(self, value: float) -> None:
        self.log_temperature.data.fill_(_log_temperature(value))

    def fit(
        self, support: Tensor, labels: Tensor | None = None, *, num_classes: int | None = None
    ) -> Self:
        """Learn from labelled samples, and move to their device.

        Args:
            support: ``(*batch, N, D)``, or ``(*batch, C, shot, D)`` without labels.
            labels: ``(N,)`` or ``(*batch, N)``: integers in ``0..C-1``, with -1 for padding.
            num_classes: Overrides the constructor's.
        """
        checked = as_support(support, labels, num_classes or self.num_classes)
        if self.log_temperature.device != support.device:
            self.to(support.device)
        with torch.no_grad():
            self._store(checked)
        return self

    def forward(
        self,
        query: Tensor,
        *,
        support: Tensor | None = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> Tensor:
        """Log pignistic probabilities, ``(*batch, Q, C)``."""
        mass = self.evidence(query, support=support, labels=labels, num_classes=num_classes)
        return mass.log_pignistic().contiguous()

    def predict(self, query: Tensor, **support: Any) -> Tensor:
        """The most probable class, ``(*batch, Q)``; of tied classes, the first."""
        with torch.no_grad():
            return self.evidence(query, **support).argmax()

    def evidence(self, query: Tensor, **support: Any) -> Mass:
        """The mass function of each query, with batch shape ``(*batch, Q)``."""
        return self._tempered(self._evidence(query, self._state(**support)))

    def novelty_score(self, query: Tensor, **support: Any) -> Tensor:
        """How unlike every class each query is, ``(*batch, Q)``, in the head's own unit.

        A mass function compares the classes with each other, so it measures ambiguity. This score
        comes from the absolute distances or densities, which that comparison throws away.
        """
        return self._novelty(query, self._state(**support))

    def contributions(self, query: Tensor, **support: Any) -> Contributions:
        """Each source's exact share of the evidence."""
        found = self._contributions(query, self._state(**support))
        return found._replace(evidence=found.evidence * self._sharpness(found.evidence.dtype))

    def _sharpness(self, dtype: torch.dtype) -> Tensor | float:
        log_temperature = self.log_temperature
        if free_to_read(log_temperature) and not log_temperature.requires_grad:
            return math.exp(-log_temperature.tolist())  # type: ignore[operator]
        return log_temperature.to(dtype).neg().exp()

    def _tempered(self, mass: Mass) -> Mass:
        sharpness = self._sharpness(mass.dtype)
        if isinstance(sharpness, float) and sharpness == 1:
            return mass
        return mass.temper(sharpness, validate_args=False)

    def _state(
        self,
        *,
        support: Tensor | None = None,
        labels: Tensor | None = None,
        num_classes: int | None = None,
    ) -> State:
        if support is not None:
            return self._build(as_support(support, labels, num_classes or self.num_classes))
        if labels is not None:
            raise ValueError("labels= was given without support=. Pass both, or neither.")
        state = self._stored()
        if state is None:
            raise RuntimeError(
                f"This {type(self).__name__} is not fitted. Call fit(support, labels) first, or "
                "pass support= and labels= with the query."
            )
        return state

    @abstractmethod
    def _build(self, support: Support) -> State:
        """All that prediction needs from a support. Changes nothing in the module."""

    @abstractmethod
    def _store(self, support: Support) -> None:
        """Fit, keeping the result in detached buffers."""

    @abstractmethod
    def _stored(self) -> State | None:
        """What :meth:`_store` kept, or None."""

    @abstractmethod
    def _evidence(self, query: Tensor, state: State) -> Mass:
        """The mass function at temperature 1."""

    @abstractmethod
    def _novelty(self, query: Tensor, state: State) -> Tensor:
        """See :meth:`novelty_score`."""

    @abstractmethod
    def _contributions(self, query: Tensor, state: State) -> Contributions:
        """The sources' evidence at temperature 1."""


def check_query(query: Tensor, width: int) -> None:
    """Refuse a query that is not ``(*batch, Q, width)``."""
    if not isinstance(query, Tensor):
        raise TypeError(
            f"The query must be a tensor, not {type(query).__name__}. Use torch.as_tensor."
        )
    if query.ndim < 2 or query.shape[-1] != width:
        raise ValueError(
            f"The support has {width} features a sample, so the query must be "
            f"(*batch, Q, {width}), but it is {tuple(query.shape)}. Embed both with the same "
            "backbone; pool a feature map, and give a single sample as query[None]."
        )


def _log_temperature(temperature: float) -> float:
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive and finite, not {temperature!r}.")
    return math.log(temperature)
