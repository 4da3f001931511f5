"""A neighbour head whose scaling, k and sharpness are chosen by cross-validation."""

import json
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.heads.base import Head
from belieftorch.heads.beknn import BEKNN
from belieftorch.heads.eknn import EKNN
from belieftorch.heads.tuned.neighbor_search import RULES, search_neighbors
from belieftorch.mass import Mass
from belieftorch.runtime.seeds import seed_of
from belieftorch.runtime.state import one_of
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.tracing import has_values
from belieftorch.sources.base import Contributions
from belieftorch.sources.sampling import first, shuffled
from belieftorch.sources.scalings import ROWS_TO_FIT, embed, encode
from belieftorch.support import Support, as_support, check_query
from belieftorch.transforms.table import TableVectors

Inner = BEKNN | EKNN
# The fitted head, and the settings that were chosen for it.
Tuned = tuple[Inner, Tensor]


class TunedNeighbors(Head[Tuned]):
    """`BEKNN` or Denoeux's `EKNN`, with the settings that have the least held-out log-loss.

    Five-fold cross-validation on the training rows chooses one of `Kernel`'s scalings, k and the
    temperature, and fits EKNN's γ for each class. The head takes one table `(N, D)` of finite
    numbers, and its fit is not differentiable.

    Args:
        rule: `"beknn"` or `"eknn"`.
        generator: A generator or a seed, to shuffle the folds. None is the seed 0.
        temperature: See `Head`. The fit is calibrated at 1.
        num_classes: See `Head`.
        trust_labels: See `Head`.

    Attributes:
        head: The fitted head, whose own temperature is the chosen one.

    Example:
        >>> import torch
        >>> x = torch.linspace(-1, 1, 40)[:, None]
        >>> head = TunedNeighbors().fit(x, (x[:, 0].abs() > 0.5).long())
        >>> head.predict(torch.tensor([[-0.9], [0.1]])), sorted(head.resolved)
        (tensor([1, 0]), ['k', 'scaling', 'temperature'])
    """

    keeps_support = False

    choices: Tensor

    def __init__(
        self,
        rule: str = "beknn",
        *,
        generator: torch.Generator | int | None = None,
        temperature: float = 1.0,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            temperature=temperature, num_classes=num_classes, trust_labels=trust_labels
        )
        self.rule = one_of("rule", rule, RULES)
        self.generator = generator
        self.head: Inner | None = None
        # The bytes of `resolved` as JSON, from which loading makes the head.
        self.register_buffer("choices", torch.empty(0, dtype=torch.uint8))

    @property
    def resolved(self) -> dict[str, Any]:
        """What was chosen: `scaling`, `k`, `temperature` and, for EKNN, `gamma`."""
        self._current_fit()
        return _decode(self.choices)

    def options(self) -> dict[str, Any]:
        """As for any head, with a generator given as its seed."""
        return super().options() | {"generator": seed_of(self.generator)}

    @torch.no_grad()
    def refit(self, features: Tensor | Support, labels: Tensor | None = None) -> Self:
        """A new head with this one's choices and temperature, fitted on other rows."""
        inner = self._current_fit().state[0]
        support = as_support(features, labels, len(inner.class_sizes))
        check_query(support.features, inner.support.shape[-1])
        new = type(self)(**self.options()).to(support.features.device)
        new.head = self._fitted(support, _finite_rows(support, new.generator), self.resolved)
        new.choices = self.choices.clone()
        new.rebuild()
        return new

    def _fitted(self, support: Support, rows: Support, choices: dict[str, Any]) -> Inner:
        embedding = encode(rows, choices["scaling"])
        embed(embedding, first(rows, ROWS_TO_FIT), choices["scaling"])
        head = self._unfitted(choices, embedding)
        return head.fit(support)

    def _unfitted(self, choices: dict[str, Any], embedding: TableVectors) -> Inner:
        options = {"temperature": choices["temperature"], "transform": embedding}
        if self.rule == "beknn":
            return BEKNN(choices["k"], **options)
        return EKNN(choices["k"], gamma=choices["gamma"], **options)

    @torch.no_grad()
    def learn(self, support: Support) -> Tuned:
        rows = _finite_rows(support, self.generator)
        choices = search_neighbors(rows, self.rule)
        if "gamma" in choices:  # An empty class has no neighbour, so any γ will do for it.
            gamma = iter(choices["gamma"])
            choices["gamma"] = [next(gamma) if size else 1.0 for size in support.sizes]
        encoded = constant(list(json.dumps(choices).encode()), torch.uint8, rows.labels.device)
        return self._fitted(support, rows, choices), encoded

    def keep(self, state: Tuned) -> None:
        self.head, self.choices = state

    def kept(self) -> tuple[Tuned, int, int] | None:
        if (head := self.head) is None:
            return None
        return (head, self.choices), head.support.shape[-1], len(head.class_sizes)

    def weigh(self, query: Tensor, state: Tuned) -> Mass:
        return state[0].evidence(_finite(query))

    def remoteness(self, query: Tensor, state: Tuned) -> Tensor:
        return state[0].novelty_score(_finite(query))

    def _weigh_with_remoteness(self, query: Tensor, state: Tuned) -> tuple[Mass, Tensor]:
        return state[0].evidence_with_novelty(_finite(query))

    def itemize(self, query: Tensor, state: Tuned) -> Contributions:
        return state[0].contributions(_finite(query))

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *rest: Any
    ) -> None:
        saved = state_dict.get(f"{prefix}choices")
        self.head = None
        if saved is not None and len(saved):
            self.head = self._unfitted(_decode(saved), TableVectors()).to(self.choices.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _decode(choices: Tensor) -> dict[str, Any]:
    return json.loads(bytes(choices.tolist()))


def _finite_rows(support: Support, generator: torch.Generator | int | None) -> Support:
    rows = shuffled(support, generator)
    _finite(rows.features)
    return rows


def _finite(features: Tensor) -> Tensor:
    """The embedding would quietly fill in a missing value, so it is refused here."""
    if has_values(features) and not features.isfinite().all():
        column = int((~features.isfinite()).nonzero()[0, -1])
        raise ValueError(
            f"Column {column} holds NaN or infinity, and neighbours need every value. Fill it in, "
            "or use TunedFusion, which takes missing values."
        )
    return features
