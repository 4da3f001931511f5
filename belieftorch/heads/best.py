"""The most accurate few-shot head: learned transforms, and three sources of evidence fused."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.heads import adaptation
from belieftorch.heads.base import Contributions
from belieftorch.heads.memory import MemoryHead
from belieftorch.heads.sources import NAMES, SHARES, Sources, source_evidence
from belieftorch.mass import ProductMass
from belieftorch.runtime.state import at_least
from belieftorch.support import Support

# Without validation classes the weights sum to this times 1 + ln N, for a support of N samples.
_DEFAULT_WEIGHT = 5.0
_SUPPORT_ALONE = "so the head uses each support alone, and is not calibrated."


class BestHead(MemoryHead[Sources]):
    """Fuses a class's nearest samples, mean and affine hull by Dempster's rule.

    Each distance d becomes a possibility ``exp(-w (d - d_min))`` as in :class:`BEKNN`, after the
    support is whitened by its own classes. :meth:`adapt` learns a transform and the weights w from
    other classes; without it the head uses what the support alone allows. A query's answer never
    depends on the other queries. The novelty score is the distance to the nearest hull.

    The method may improve between releases. ``resolved`` records what it chose.

    Args:
        k_per_class: The neighbours taken from each class.
        resolved: The record of an earlier :meth:`adapt`, when restoring a head.
        **options: ``transform``, ``temperature``, ``learn_temperature``, ``num_classes`` and
            ``memory``, as for :class:`BEKNN`. :meth:`adapt` makes the transform itself.
    """

    weights: Tensor
    settings: Tensor

    def __init__(
        self, *, k_per_class: int = 3, resolved: dict[str, Any] | None = None, **options: Any
    ) -> None:
        super().__init__(**options)
        self.k_per_class = at_least(1, "k_per_class", k_per_class)
        self.resolved = dict(resolved or _unadapted("There are no base or val features"))
        self.register_buffer("weights", torch.empty(0, dtype=torch.float64))
        self.register_buffer("settings", torch.empty(0, dtype=torch.float64))

    def adapt(
        self,
        base: tuple[Any, Any] | None = None,
        val: tuple[Any, Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Learn from classes other than those to be told apart, and move to their device.

        The transform's exponent and shrinkage, and the sources' weights, are those of least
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
        way, shot = max(2, at_least(1, "way", way)), at_least(1, "shot", shot)
        if base is None and val is None:
            return self
        with torch.inference_mode(False), torch.no_grad():
            splits = adaptation.as_splits(base=base, val=val)
            sample = next(iter(splits.values())).features
            self._check_adaptable(sample.shape[-1])
            found = adaptation.adapt(splits, way=way, shot=shot, k=self.k_per_class)
            if found is None:
                self.transform = None
                self.weights, self.settings = self.weights.new_empty(0), self.settings.new_empty(0)
                self.resolved = _unadapted("Fewer than 4 base and val classes have 2 samples")
            else:
                self.transform = found.transform
                self.weights = torch.tensor(found.weights, dtype=torch.float64)
                self.settings = torch.tensor(found.settings, dtype=torch.float64)
                self.resolved = {**self._choices(), **found.record, **_caveat(splits)}
            stored, self._memory = self._memory, None
            self.to(sample.device)
        if stored is not None:
            self._store(replace(stored.support, features=self.support, labels=self.labels))
        return self

    @property
    def _adapted(self) -> bool:
        return self.weights.numel() > 0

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
        exponent, shrinkage = self.settings.tolist()
        weights = dict(zip(NAMES, (round(w, 3) for w in self.weights.tolist()), strict=True))
        return {"exponent": exponent, "shrinkage": shrinkage, "weights": weights}

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        settings = state_dict.get(prefix + "settings", ())
        # A transform that came as an option is kept: it may follow another release's recipe.
        replaceable = self.transform is None or self._adapted
        saved = any(key.startswith(prefix + "transform.") for key in state_dict)
        if len(settings) and saved and replaceable:
            self.transform = adaptation.recipe(*map(float, settings)).to(self.weights.device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if self._adapted and not self._choices().items() <= self.resolved.items():
            self.resolved = self._choices()

    def extra_repr(self) -> str:
        return f"k_per_class={self.k_per_class}, adapted={self._adapted}"

    def _index(self, support: Support) -> Sources:
        return Sources(support, k=self.k_per_class, centre=not self._adapted, memory=self.memory)

    def _values_per_query(self, support: Support) -> int:
        # The whitened copies of a query count too, at about a quarter of the temporaries.
        widest = max(self.k_per_class, len(NAMES)) * support.num_classes
        return widest + support.features.shape[-1] // 4

    def _weighted(self, query: Tensor, search: Sources) -> Tensor:
        """``(*batch, 3, C, Q)``: each source's log-possibilities."""
        evidence = source_evidence(search.distances(query))
        if self._adapted:
            return evidence * self.weights.to(evidence)[:, None, None]
        total = _DEFAULT_WEIGHT * (1 + search.counts.sum(-2, keepdim=True).clamp_min(1).log())
        return evidence * torch.stack([share * total for share in SHARES], -3)

    def _weigh(self, query: Tensor, search: Sources) -> ProductMass:
        return ProductMass(self._weighted(query, search).sum(-3).mT, validate_args=False)

    def _remoteness(self, query: Tensor, search: Sources) -> Tensor:
        return search.distances(query)[..., NAMES.index("affine hull"), :, :].amin(-2)

    def _sources(self, query: Tensor, search: Sources) -> Contributions:
        return Contributions(self._weighted(query, search).movedim(-1, -3), names=NAMES)


def _unadapted(reason: str) -> dict[str, Any]:
    return {"fitted_on": ["support"], "note": f"{reason}, {_SUPPORT_ALONE}"}


def _caveat(splits: dict[str, adaptation.Split]) -> dict[str, str]:
    if "val" in splits:
        return {}
    return {
        "note": "There are no val features, so settings were chosen on held-out base classes. "
        "If the backbone was trained on those, the head will be too confident."
    }
