"""A head for a batch of unlabelled queries, in which each query is evidence about the others."""

from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Head
from belieftorch.heads.best import BestHead
from belieftorch.heads.transductive_settings import choose_settings, held_out_episodes
from belieftorch.heads.trial import recipe
from belieftorch.mass import ProductMass
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.state import switch
from belieftorch.sources.base import Contributions
from belieftorch.sources.transduction import CAUTIOUS, NAMES, Settings, Transduced, Transduction
from belieftorch.support import Support, as_support, common_batch, refuse_non_finite
from belieftorch.transforms import Center, Compose, Sphere, UnitLength, Whiten

# The factor on the evidence when there were no validation episodes to calibrate it on. The sources
# are not independent, so they are worth less than their sum.
_DEFAULT_SCALE = 0.5
# Features up to this wide are whitened by any support that has two samples of a class.
_NARROW = 128


class _State(NamedTuple):
    support: Support
    inductive: Any


class TransductiveHead(Head[_State]):
    """Classifies a batch of queries together, so that they fill in what a small support lacks.

    `BestHead` gives each query a first soft label. A few rounds of soft k-means then judge each
    query on the support and the *other* queries, never on its own label. Three sources are fused by
    Dempster's rule: the support alone, the cosine with each class's soft mean, and each class's
    share of the other queries. A query that is nearer to other queries than to any class counts
    for little in the means, and that gap is its novelty score.

    Give it all the queries in one call: an answer depends on the batch that it came in. The time
    grows with the square of their number. `adapt` learns the transform and the settings from other
    classes; without it the probabilities are not calibrated.

    Args:
        balanced: Assume that the classes have equal shares of each batch of queries. This helps
            when it is true, and does harm when it is not.
        resolved: The record of an earlier `adapt`, when restoring a head.
        transform: This and the later options are those of `Head`. `adapt` makes the transform
            itself.

    Example:
        >>> import torch
        >>> support, labels = torch.tensor([[0.0, 1.0], [1.0, 0.0]]), torch.tensor([0, 1])
        >>> queries = torch.tensor([[0.1, 0.9], [0.2, 1.1], [0.9, 0.2], [1.2, 0.1]])
        >>> TransductiveHead().fit(support, labels).predict(queries)
        tensor([0, 0, 1, 1])
    """

    transductive = True
    skips_empty_classes = True

    settings: Tensor

    def __init__(
        self,
        *,
        balanced: bool = False,
        resolved: dict[str, Any] | None = None,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            transform=transform,
            memory=memory,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        self.balanced = switch("balanced", balanced)
        # It is given features that are already transformed, so it has no transform of its own.
        self._inductive = BestHead(memory=memory)
        self.resolved = dict(resolved or self._inductive.resolved)
        # After `adapt`: the three `Settings`, and the factor that calibrates the evidence.
        self.register_buffer("settings", torch.empty(0))

    def adapt(
        self,
        base: tuple[Any, Any] | None = None,
        val: tuple[Any, Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Learn from classes other than those to be told apart, and move to their device.

        The transform and the first soft labels are those of `BestHead.adapt`, whose arguments this
        takes. The settings are chosen on seeded episodes of `val`, or of held-out classes of `base`
        if there is no `val`. Half of those episodes are uneven, unless the head is `balanced`.
        """
        if base is None and val is None:
            return self
        if self.transform is not None and not self.settings.numel():
            raise ValueError(
                "adapt would replace the transform that this head was given. Leave it out, or "
                "apply it to all the features beforehand."
            )
        inductive = BestHead(memory=self.memory)
        found = inductive._adapt(base, val, way=way, shot=shot)
        transform, inductive.transform = inductive.transform, None
        values, resolved = [], inductive.resolved
        if found is not None:
            shape = found.record["way"], found.record["shot"]
            with torch.inference_mode(False), torch.no_grad():
                trials = [
                    (self._transduction(query, _learned(inductive, support), inductive), truth)
                    for support, query, truth in held_out_episodes(
                        found.held_out, *shape, balanced=self.balanced
                    )
                ]
                settings, scale, accuracy = choose_settings(trials, balanced=self.balanced)
            values = [*settings, scale]
            resolved = {**resolved, **settings._asdict(), "validation_accuracy": round(accuracy, 2)}
        if self.support.numel() and transform is not None:
            transform(self.support.to(inductive.weights.device))  # refuses another width
        self.to(inductive.weights.device)
        with torch.inference_mode(False):
            self.settings = torch.tensor(values, device=inductive.weights.device)
            self._inductive, self.resolved, self.transform = inductive, resolved, transform
        return self

    def learn(self, support: Support) -> _State:
        return _State(support, self._inductive.learn(support))

    def review(self, support: Support, *, trust: bool) -> Tensor:
        return self._inductive.review(support, trust=trust)

    def weigh(self, query: Tensor, state: _State) -> ProductMass:
        return ProductMass(self._transduced(query, state).evidence.sum(-3).mT, validate_args=False)

    def remoteness(self, query: Tensor, state: _State) -> Tensor:
        """The mean cosine with the nearest other queries, less the cosine with the best class."""
        return self._transduced(query, state).novelty

    def itemize(self, query: Tensor, state: _State) -> Contributions:
        return Contributions(self._transduced(query, state).evidence.movedim(-1, -3), names=NAMES)

    def extra_repr(self) -> str:
        return f"balanced={self.balanced}, adapted={self.settings.numel() > 0}"

    def _transduced(self, query: Tensor, state: _State) -> Transduced:
        # One NaN would spread through the means to every other query.
        refuse_non_finite(query, "query")
        *settings, scale = self.settings.to(query.dtype).unbind() or (*CAUTIOUS, _DEFAULT_SCALE)
        transduction = self._transduction(query, state, self._inductive)
        evidence, novelty = transduction(Settings(*settings), balanced=self.balanced)
        return Transduced(evidence * scale, novelty)

    def _transduction(self, query: Tensor, state: _State, inductive: BestHead) -> Transduction:
        support = state.support
        batch = common_batch(support.features.shape[:-2], query.shape[:-2])
        rows = torch.cat([each.expand(*batch, -1, -1) for each in (support.features, query)], -2)
        rows = _on_sphere(rows, support, centre=not inductive.weights.numel())
        membership = support.membership(rows.dtype).mT.expand(*batch, -1, -1)
        opinion = cast(ProductMass, inductive.weigh(query, state.inductive)).log_possibility.mT
        opinion, classes = opinion.to(rows.dtype).contiguous(), sum(map(bool, support.sizes))
        return Transduction(rows, membership, opinion, classes=classes, memory=self.memory)

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *rest: Any
    ) -> None:
        self._stored_fit = None
        settings = state_dict.get(prefix + "_inductive.settings", ())
        saved = any(key.startswith(prefix + "transform.") for key in state_dict)
        if len(settings) and saved and self.transform is None:
            self.transform = recipe(*map(float, settings)).to(self.settings.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _on_sphere(rows: Tensor, support: Support, *, centre: bool) -> Tensor:
    """The support and its queries `(*batch, N + Q, D)` at unit length, ready for cosines."""
    if rows.numel() == 0:  # a batch of no episodes, on which no transform can be fitted
        return rows
    if centre:
        rows = Compose([Sphere(), Center()]).fit(rows)(rows)
    count, width = support.labels.shape[-1], rows.shape[-1]
    # A few samples say little about the spread in many directions, which is also costly to invert.
    whiten = max(support.sizes) > 1 and width <= max(2 * count, _NARROW)
    if whiten:
        labels = support.labels.expand(*rows.shape[:-2], -1)
        rows = Whiten("auto").fit(rows[..., :count, :], labels)(rows)
    return Sphere().fit(rows)(rows) if centre or whiten else UnitLength()(rows)


def _learned(inductive: BestHead, episodes: Tensor) -> _State:
    support = as_support(episodes, None, None)
    return _State(support, inductive.learn(support))
