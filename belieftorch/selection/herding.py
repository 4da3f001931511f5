"""Which rows to label next: uncertainty herding (Bae, Oliveira and Sutherland, 2025).

Each pick is the row that most raises `Σ_j u_j · max_i k(x_i, x_j)`. Here j runs over the pool and i
over the labelled and picked rows, u is a row's uncertainty, and `k = exp(3 (cos - 1))` on centred
features.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from belieftorch.runtime.chunks import spans
from belieftorch.runtime.seeds import uniform
from belieftorch.selection.copies import first_of_each, row_hashes

MOST_CANDIDATES = 4096
_RATE, _STEP = 3.0, 512
# A row that is this much like a labelled or picked one is a copy of it.
_COPY = 0.985


class Candidates(NamedTuple):
    """m rows of a pool: their `positions` in it, `features` `(m, D)` and `uncertainty`."""

    positions: Tensor
    features: Tensor
    uncertainty: Tensor


def sampled(parts: Iterable[Candidates], count: int) -> Candidates | None:
    """At most `count` different rows of a stream, the more uncertain ones more likely.

    This is priority sampling (Duffield, Lund and Thorup, 2007): the uncertainty of a kept row is
    raised to stand for those that were dropped, which leaves the sums over the pool unbiased.
    """
    kept: list[Tensor] = []
    threshold = 0.0
    for number, part in enumerate(parts):
        draws = 1 - uniform(len(part.positions), number, part.positions.device)
        fields = [*part, part.uncertainty / draws, row_hashes(part.features)]
        if kept:
            fields = [torch.cat(pair) for pair in zip(kept, fields, strict=True)]
        priority, first = fields[3], first_of_each(fields[4])
        distinct = (first == torch.arange(len(first))).nonzero()[:, 0]
        order = distinct[priority[distinct].argsort(descending=True, stable=True)]
        if len(order) > count:
            threshold = max(threshold, float(priority[order[count]]))
        kept = [field[order[:count]] for field in fields]
    return Candidates(kept[0], kept[1], kept[2].clamp_min(threshold)) if kept else None


def herd(pool: Candidates, labelled: Tensor, count: int) -> list[int]:
    """The positions of `count` rows, the most useful first; fewer if the rest are all copies.

    Args:
        pool: On the CPU.
        labelled: `(N, D)`: the rows that have a label. N may be 0.
        count: How many to pick.
    """
    centre = torch.cat([pool.features, labelled]).mean(0)
    # One more coordinate keeps the lengths of the rows apart, which matters with few features.
    offsets = torch.cat([pool.features, labelled]) - centre
    height = offsets.square().mean().sqrt().clamp_min(1e-12).expand(len(offsets), 1)
    points, known = normalize(torch.cat([offsets, height], 1)).tensor_split([len(pool.features)])

    def likeness(rows: Tensor) -> Tensor:
        return (rows @ points.mT).sub_(1).mul_(_RATE).exp_()

    kernel, weights = likeness(points), pool.uncertainty
    covered = torch.zeros_like(weights)
    for part in spans(len(known), _STEP) if len(known) else ():
        covered = covered.maximum(likeness(known[part]).amax(0))

    def gains_from(rows: Tensor, level: Tensor) -> Tensor:
        """What each candidate would add to the sum over these rows, if they had this cover."""
        parts = rows.split(_STEP)
        sums = (weights[part] @ (kernel[part] - level[part, None]).relu_() for part in parts)
        return sum(sums, torch.zeros_like(weights))

    gains, picks = gains_from(torch.arange(len(points)), covered), list[int]()
    while len(picks) < count and (free := covered < _COPY).any():
        picks.append(best := int(gains.masked_fill(~free, -torch.inf).argmax()))
        before, covered = covered, covered.maximum(kernel[best])
        changed = (covered > before).nonzero()[:, 0]
        gains += gains_from(changed, covered) - gains_from(changed, before)
    return pool.positions[picks].tolist()
