"""What each source of a fusion said about each row."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.verdict import Verdict
from belieftorch.mass import Mass, combine
from belieftorch.selection.reliability import discounted_probabilities


class SourceReport(NamedTuple):
    """What each of S sources said about n rows, how far it was trusted, and which conflict.

    Attributes:
        sources: The S names.
        classes: The C labels.
        probabilities: `(n, S, C)`: each source's own probabilities, before any discount. They are
            uniform where the source is missing.
        reliability: `(n, S)`: the share of its mass that the source kept, from 0 to 1. It is 0
            where the source is missing.
        weight: `(n, S)`: how many times the discounted evidence was counted.
        conflict: `(n, S, S)`: for each pair of discounted sources, the mass that they give to
            classes that exclude each other (Dempster's K). The diagonal is 0.
        prediction: `(n,)`: the fusion's class, as a position in `classes`.

    Example:
        >>> from belieftorch import BEKNN, Fusion
        >>> x, y = torch.tensor([[0.0], [1], [8], [9]]), torch.tensor([0, 0, 1, 1])
        >>> fusion = Fusion({"a": BEKNN(), "b": BEKNN()}, reliability=[0.9, 0.6])
        >>> report = fusion.fit({"a": x, "b": x}, y).report({"a": x[:1], "b": x[3:]})
        >>> report.says, report.disagrees, report.conflict[0, 0, 1].round(decimals=2)
        (tensor([[0, 1]]), tensor([[False,  True]]), tensor(0.5400))
    """

    sources: tuple[str, ...]
    classes: tuple[Any, ...]
    probabilities: Tensor
    reliability: Tensor
    weight: Tensor
    conflict: Tensor
    prediction: Tensor

    @property
    def says(self) -> Tensor:
        """`(n, S)`: each source's most probable class, or -1 where it prefers none."""
        most, best = self.probabilities.max(-1)
        return best.where(most > self.probabilities.amin(-1), -1)

    @property
    def disagrees(self) -> Tensor:
        """`(n, S)`: whether the source prefers another class to the predicted one."""
        chosen = self.probabilities.take_along_dim(self.prediction[..., None, None], -1)[..., 0]
        return self.probabilities.amax(-1) > chosen

    @property
    def opponent(self) -> Tensor:
        """`(n, S)`: of the sources that name another class, the one in most conflict with this one.

        It is -1 if no such conflict is above 0.5. Two unsure sources have much conflict even when
        they name the same class, which is why those do not count.
        """
        says = self.says
        differ = (says[..., None] != says[..., None, :]) & (says >= 0)[..., None, :]
        conflict, other = (self.conflict * differ).max(-1)
        return other.where((conflict > 0.5) & (says >= 0), -1)

    def to_frame(self) -> Any:
        """A pandas table with a line for each row and source.

        Its columns are `says`, that class's `probability`, `reliability`, `weight`, `disagrees`,
        and `conflicts_with`, the name of its `opponent`.
        """
        import pandas as pd

        labels, names = [*self.classes, None], [*self.sources, None]
        table = {
            "says": [labels[i] for i in self.says.flatten().tolist()],
            "probability": _flat(self.probabilities.amax(-1)),
            "reliability": _flat(self.reliability),
            "weight": _flat(self.weight),
            "disagrees": _flat(self.disagrees),
            "conflicts_with": [names[i] for i in _flat(self.opponent)],
        }
        levels = [range(self.prediction.numel()), self.sources]
        index = pd.MultiIndex.from_product(levels, names=["row", "source"])
        return pd.DataFrame(table, index).assign(says=pd.Series(table["says"], index, object))


def auto_parts(verdict: Verdict, rule: str) -> list[Tensor]:
    """A report's probabilities, reliabilities, weights and conflicts under `"auto"`."""
    own = verdict.probabilities
    own = own.where(verdict.speaks[..., None], 1 / own.shape[-1])
    conflict = _pairwise_conflict(_listed(discounted_probabilities(own, verdict.reliability)))
    return [own, verdict.reliability, verdict.weight_under(rule), conflict]


def fixed_parts(
    plain: list[Mass] | Mass,
    discounted: list[Mass] | Mass,
    reliabilities: list[float],
    has_input: Tensor | None,
) -> list[Tensor]:
    """The same, from the sources' mass functions before and after a fixed discount."""
    own = torch.stack([mass.pignistic() for mass in _listed(plain)], -2)
    weight = torch.ones_like(own[..., 0])
    reliability = weight * own.new_tensor(reliabilities) * (1 if has_input is None else has_input)
    return [own, reliability, weight, _pairwise_conflict(_listed(discounted))]


def _listed(masses: list[Mass] | Mass) -> list[Mass]:
    if isinstance(masses, Mass):
        return [masses[..., number] for number in range(masses.batch_shape[-1])]
    return masses


def _pairwise_conflict(masses: list[Mass]) -> Tensor:
    """`(..., S, S)`: Dempster's K between each two of the mass functions, without their own."""
    own = [mass.weight_of_conflict() for mass in masses]
    weights = own[0].new_zeros(*own[0].shape, len(masses), len(masses))
    for i, j in torch.triu_indices(len(masses), len(masses), 1, device="cpu").mT.tolist():
        weights[..., i, j] = combine([masses[i], masses[j]]).weight_of_conflict() - own[i] - own[j]
    return 0 - (weights + weights.mT).nan_to_num(0, posinf=torch.inf).clamp_min(0).neg().expm1()


def _flat(values: Tensor) -> Any:
    return values.flatten().numpy(force=True)
