"""The most accurate few-shot head: learned transforms, and three sources of evidence fused."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from belieftorch.heads import adaptation
from belieftorch.heads.base import checked_transform
from belieftorch.heads.fitted import Fitted
from belieftorch.heads.fusion import Fusion
from belieftorch.heads.geometry import NAMES, SHARES, Geometry, default_weight, new_sources
from belieftorch.heads.labels import is_few_shot, soft_mean_review
from belieftorch.heads.trial import recipe
from belieftorch.mass import ProductMass
from belieftorch.migrations.labels import OldRows
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.runtime.precision import widest_dtype
from belieftorch.runtime.state import at_least, switch
from belieftorch.sources.neighbors import distance_evidence
from belieftorch.support import Support

# Means that reject more of the labels than this may only be weak. This many rows can show that.
_MANY_CHANGES, _ENOUGH_TO_CHECK = 0.2, 40
_SUPPORT_ALONE = "so the head uses each support alone, and is not calibrated."


class BestHead(Fusion):
    """Fuses a class's nearest samples, mean and affine hull by Dempster's rule.

    Each distance d becomes a possibility ``exp(-w (d - d_min))`` as in `BEKNN`, after the
    support is whitened by its own classes. `adapt` learns a transform and the weights w from
    other classes; without it the head uses what the support alone allows. A query's answer never
    depends on the other queries. The novelty score is the distance to the nearest hull.

    The method may improve between releases. ``resolved`` records what it chose.

    Args:
        k_per_class: The neighbours taken from each class.
        resolved: The record of an earlier `adapt`, when restoring a head.
        transform: This and the later options are those of `Head`. `adapt` makes the transform
            itself.

    Example:
        >>> import torch
        >>> support = torch.tensor([[0.0, 1.0], [0.1, 1.2], [1.0, 0.0], [1.2, 0.1]])
        >>> head = BestHead().fit(support, torch.tensor([0, 0, 1, 1]))
        >>> head.predict(torch.tensor([[0.2, 0.9], [0.8, 0.3]]))
        tensor([0, 1])
    """

    takes_missing = False
    keeps_support = True
    skips_empty_classes = True

    weights: Tensor
    settings: Tensor

    def __init__(
        self,
        *,
        k_per_class: int = 3,
        resolved: dict[str, Any] | None = None,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            new_sources(k_per_class, memory),
            reliability=1,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            memory=memory,
        )
        self.transform = checked_transform(transform)
        self.trust_labels = switch("trust_labels", trust_labels)
        self.k_per_class = at_least(1, "k_per_class", k_per_class)
        self.resolved = dict(resolved or _unadapted("There are no base or val features"))
        for name in ("weights", "settings"):
            dtype = widest_dtype(self.log_temperature.device)
            self.register_buffer(name, torch.empty(0, dtype=dtype))

    def adapt(
        self,
        base: tuple[Any, Any] | None = None,
        val: tuple[Any, Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Learn from classes other than those to be told apart, and move to their device.

        The transform's exponent, shrinkage and floor, and the sources' weights, are those of least
        log-loss on seeded episodes of ``val`` with the transform fitted on ``base``. Given only one
        of the two, each half of its classes stands in for ``val`` in turn. The transform is then
        fitted on everything. This replaces any earlier adaptation and keeps a stored support.
        Given neither, it changes nothing. Base classes that are harder than ``val``'s help to set
        the overall confidence.

        Args:
            base: Features ``(N, D)`` and labels ``(N,)`` of any type that can be sorted.
            val: The same for further classes, best ones that the backbone was not trained on.
            way: The number of classes to calibrate the probabilities for.
            shot: The samples of each class to calibrate them for.
        """
        self._adapt(base, val, way=way, shot=shot)
        return self

    def _adapt(self, base: Any, val: Any, *, way: int, shot: int) -> adaptation.Adaptation | None:
        way, shot = max(2, at_least(1, "way", way)), at_least(1, "shot", shot)
        if base is None and val is None:
            return None
        with torch.inference_mode(False), torch.no_grad():
            splits = adaptation.as_splits(base=base, val=val)
            sample = next(iter(splits.values())).features
            self._check_adaptable(sample.shape[-1])
            found = adaptation.adapt(splits, way=way, shot=shot, k=self.k_per_class)
        self.to(sample.device)
        with torch.inference_mode(False):
            self.weights = self.weights.new_tensor(found.weights if found else [])
            self.settings = self.settings.new_tensor(found.settings if found else [])
            self.transform = None if found is None else found.transform
            if found is None:
                self.resolved = _unadapted("Fewer than 4 base and val classes have 2 samples")
            else:
                self.resolved = {**self._choices(), **found.record, **_caveat(splits)}
        return found

    @property
    def _adapted(self) -> bool:
        return self.weights.numel() > 0

    def _adopt(self, fitted: Fitted[Any]) -> Fitted[Any]:
        self.sources = dict(zip(NAMES, fitted.state.sources, strict=True))
        return super()._adopt(fitted)

    def _check_adaptable(self, width: int) -> None:
        if self.transform is not None and not self._adapted:
            raise ValueError(
                "adapt would replace the transform that this head was given. Leave it out, or "
                "apply it to all the features beforehand."
            )
        if self.support.numel() and self.support.shape[-1] != width:
            raise ValueError(
                f"The support has width {self.support.shape[-1]}, but the base or val features "
                f"have width {width}. Embed them all with the same backbone."
            )

    def _choices(self) -> dict[str, Any]:
        settings = zip(("exponent", "shrinkage", "floor"), self.settings.tolist(), strict=False)
        weights = dict(zip(NAMES, (round(w, 3) for w in self.weights.tolist()), strict=True))
        return {**{name: round(value, 6) for name, value in settings}, "weights": weights}

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *rest: Any
    ) -> None:
        self._stored_fit = None
        settings = state_dict.get(prefix + "settings", ())
        # A transform that came as an option is kept: it may follow another release's recipe.
        replaceable = self.transform is None or self._adapted
        saved = any(key.startswith(prefix + "transform.") for key in state_dict)
        if len(settings) and saved and replaceable:
            self.transform = recipe(*map(float, settings)).to(self.weights.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)
        if self._adapted and not self._choices().items() <= self.resolved.items():
            self.resolved = self._choices()

    def extra_repr(self) -> str:
        return f"k_per_class={self.k_per_class}, adapted={self._adapted}"

    def learn(self, support: Support) -> Geometry:
        return Geometry(support, k=self.k_per_class, centre=not self._adapted, memory=self.memory)

    def opinions(self, query: Tensor, state: Geometry) -> tuple[ProductMass, None]:
        """The three sources' evidence, each multiplied by its weight."""
        evidence = distance_evidence(state.distances(query))
        if self._adapted:
            weights = self.weights.to(evidence)[:, None, None]
        else:
            total = default_weight(state.counts.sum(-2, keepdim=True))
            weights = torch.stack([share * total for share in SHARES], -3)
        return ProductMass((evidence * weights).movedim(-1, -3), validate_args=False), None

    def review(self, support: Support, *, trust: bool) -> Tensor:
        """Few rows a class are judged by the classes' soft means, and others as in any head."""
        if not (
            support.has_small_classes if isinstance(support, OldRows) else is_few_shot(support)
        ):
            return super().review(support, trust=trust)
        weight = self.weights.sum().to(support.features) if self._adapted else None
        found = soft_mean_review(support, weight, trust=trust)
        if trust or self._adapted or isinstance(support, OldRows):
            return found
        if support.labels.ndim == 1 and sum(support.sizes) >= _ENOUGH_TO_CHECK:
            changed = (found * (support.stated(found.dtype) < 1)).sum()
            if changed > _MANY_CHANGES * sum(support.sizes):
                return super().review(support, trust=trust)
        return found

    def remoteness(self, query: Tensor, state: Geometry) -> Tensor:
        """The distance to the nearest hull."""
        return state.distances(query, slice(-1, None)).amin((-3, -2))

    def values_per_query(self, state: Geometry, num_classes: int) -> int:
        # The whitened copies of a query count too, at about a quarter of the temporaries.
        return max(self.k_per_class, len(NAMES)) * num_classes + state.width // 4


def _unadapted(reason: str) -> dict[str, Any]:
    return {"fitted_on": ["support"], "note": f"{reason}, {_SUPPORT_ALONE}"}


def _caveat(splits: dict[str, adaptation.Split]) -> dict[str, str]:
    if "val" in splits:
        return {}
    return {
        "note": "There are no val features, so settings were chosen on held-out base classes. "
        "If the backbone was trained on those, the head will be too confident."
    }
