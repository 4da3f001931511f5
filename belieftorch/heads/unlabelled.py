"""What unlabelled rows add to a few examples: smoother features, and a mean for each class."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from belieftorch.neighbors.distances import ROUGH
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful
from belieftorch.support import Support, class_means

# These were chosen on the validation sentences of Banking77 and HWU64.
_NEIGHBOURS, _DECAY = 16, 6.0
_SUREST, _ROUNDS, _PULL = 20, 2, 1.0
# Over this much squared distance a neighbour's weight falls to 0 as another takes its place.
_FADE = 0.01


class Unlabelled(Stateful):
    """Rows without labels, of which any number may belong to no class.

    Distances d are in units of the root-mean-square distance between two of the rows.

    Args:
        rows: `(M, D)`, finite.
    """

    rows: Tensor
    centre: Tensor
    unit: Tensor
    points: Tensor

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        centre = rows.mean(0)
        unit = (2 * (rows - centre).square().sum(1).mean()).sqrt().clamp_min(1e-12)
        self.register_buffer("rows", rows)
        derived = {"centre": centre, "unit": unit, "points": (rows - centre) / unit}
        for name, value in derived.items():
            self.register_buffer(name, value, persistent=False)

    def smoothed(self, query: Tensor, own_weight: float) -> Tensor:
        """Each row of `(*batch, Q, D)`, averaged with its nearest rows at the weights `exp(-6 d²)`.

        That removes some of what is peculiar to a row. One that is far from all stays as it is.
        """

        def pull(squared: Tensor) -> Tensor:
            near, rows = squared.mT.topk(min(_NEIGHBOURS + 1, len(self.rows)), largest=False)
            weights = (-_DECAY * near).exp() * ((near[..., -1:] - near) / _FADE).clamp_max(1)
            sums = (weights[..., None] * self.rows[rows]).sum(-2)
            return torch.cat([sums, weights.sum(-1, keepdim=True)], -1).mT

        with full_precision(query.device):
            pulled = ROUGH.in_tiles(pull, self.points, (query - self.centre) / self.unit).mT
        return (own_weight * query + pulled[..., :-1]) / (own_weight + pulled[..., -1:])

    def class_means(self, known: Support) -> Tensor:
        """`(C, D)`: each class's mean, with the rows that lie most clearly nearest to it.

        Those count for less the farther they are and the more rows are known, since a row of no
        class then does more harm than a right one does good.
        """
        own, sizes = class_means(known), known.counts[:, None].to(self.rows)
        present = sizes > 0
        centre, means, pull = own.sum(0) / present.sum(), own, _PULL * present.sum() / sizes.sum()
        directions = normalize(self.rows - centre)
        for _ in range(_ROUNDS):
            with full_precision(own.device):
                cosines = (normalize(means - centre) @ directions.mT).where(present, -1)
            best = cosines.topk(2, 0).values
            leads, rows = (cosines - best[1]).topk(min(_SUREST, len(self.rows)))
            weights = (leads > 0) * cosines.gather(1, rows).clamp_min(0) * pull
            sums = (weights[..., None] * self.rows[rows]).sum(1)
            means = (own * sizes + sums) / (sizes + weights.sum(1, keepdim=True)).clamp_min(1)
        return means
