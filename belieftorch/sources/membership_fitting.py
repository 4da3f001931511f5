"""Fit the densities of every data set, attribute, class and fold as one batch of problems."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mixture import Mixtures
from belieftorch.mixture.em import Stopping, run_em
from belieftorch.mixture.gaussian import either, widen
from belieftorch.mixture.samples import recording_step, rounding, standardize, tally
from belieftorch.mixture.starts import start
from belieftorch.neighbors.groups import Block, class_blocks
from belieftorch.runtime.chunks import chunk_bytes, join_each
from belieftorch.selection.folds import dealt
from belieftorch.sources.categories import Categories
from belieftorch.sources.memberships import Memberships
from belieftorch.support import Support, class_counts

# K Gaussians have 3K - 1 parameters. A class with no more values than that gets one Gaussian.
VALUES_PER_COMPONENT = 3
# With this many values a class's variance is all its own.
_OWN_VARIANCE = 8


class FitPlan(NamedTuple):
    """What is the same for every data set of a batch.

    Attributes:
        sizes: The most rows that each class has.
        categories: The categorical attributes.
        num_folds: F.
        mixes: Whether any fit may need EM. One Gaussian needs no sorting.
        init: The start of EM.
        seed: For the folds and the random start. None deals the rows to the folds in order.
        groups: `(N,)`, for one data set: the rows of a group share a fold.
        pools: Whether a small class leans on the variance pooled over the classes.
    """

    sizes: tuple[int, ...]
    categories: Categories
    num_folds: int
    mixes: bool
    init: str
    seed: int | None
    groups: Tensor | None
    pools: bool = False


class _Block(NamedTuple):
    """Some attributes of some classes: values ``(B, a, c, M)``, with weights, folds and steps.

    Where there is EM the values are sorted. Where there is none they have no folds and no steps.
    """

    values: Tensor
    weights: Tensor | None
    folds: Tensor | None = None
    step: Tensor | None = None


class Tables:
    """B data sets, sorted once for all the fits that choosing a component count takes.

    Args:
        features: ``(B, N, A)``, floating point, with NaN for a missing value.
        labels: ``(B, N)``, with -1 for padding.
        weights: ``(1, N)``, or None.
    """

    def __init__(
        self, features: Tensor, labels: Tensor, weights: Tensor | None, plan: FitPlan
    ) -> None:
        self.plan = plan
        self.counts = class_counts(labels, len(plan.sizes))
        rows = Support(features, labels, plan.sizes, groups=plan.groups)
        order = dealt(rows, plan.num_folds, plan.seed)
        order, gaps = order.clamp_min(0), order < 0
        self.labels = labels.gather(1, order).masked_fill(gaps, -1)
        self.weights = None if weights is None else weights.to(features).take_along_dim(order, 1)
        columns = features.mT.gather(2, order[:, None].expand(-1, features.shape[-1], -1))
        self.columns = columns.masked_fill(self.labels[:, None] < 0, math.nan)
        self.folds = torch.arange(order.shape[1], device=order.device) % plan.num_folds

        classes, self.class_order = class_blocks(Support(self.columns.mT, self.labels, plan.sizes))
        numeric = self.columns.nan_to_num(math.nan, math.nan, math.nan)
        numeric = numeric.index_fill(1, plan.categories.columns, math.nan)
        cost = numeric[:, 0].numel() * numeric.element_size() * plan.num_folds
        self.blocks = [
            self._blocks(part, classes)
            for part in numeric.split(max(1, chunk_bytes(order.device) // cost), 1)
        ]

    def held_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each fold's rows ``(B, F, n, A)``, labels and weights. Padding is -1, of weight 0."""
        folds = self.plan.num_folds
        added = (0, -self.labels.shape[1] % folds)
        columns = pad(self.columns, added).unflatten(2, (-1, folds))
        labels = pad(self.labels, added, value=-1).unflatten(1, (-1, folds))
        weights = 1 if self.weights is None else pad(self.weights, added).view_as(labels)
        return columns.permute(0, 3, 2, 1), labels.mT, ((labels >= 0) * weights).mT

    def fit_folds(self, candidates: Sequence[int]) -> list[Memberships]:
        """For each component count, the model without each fold: a batch ``(B, F)``."""
        present = self.counts[:, None] > class_counts(self.held_out()[1], self.counts.shape[1])
        frequencies = self._frequencies(held_out=True)
        mixtures = self._mixtures(dict.fromkeys(candidates), held_out=True)
        return [Memberships.of(m, frequencies, present, self.plan.categories) for m in mixtures]

    def fit(
        self, candidates: Sequence[int], chosen: Tensor | None = None
    ) -> dict[int, Memberships]:
        """For each component count, the model of all rows: a batch `(B,)`.

        With `chosen` `(B,)`, EM runs for each data set only at its own count.
        """
        wanted = {
            k: None if chosen is None else (chosen == k).view(-1, 1, 1, 1, 1) for k in candidates
        }
        table, categories = self._frequencies(held_out=False)[:, 0], self.plan.categories
        return {
            k: Memberships.of(
                Mixtures(*(p[:, 0] for p in each)), table, self.counts > 0, categories
            )
            for k, each in zip(candidates, self._mixtures(wanted, held_out=False), strict=True)
        }

    def _blocks(self, columns: Tensor, classes: list[Block]) -> list[_Block]:
        step = recording_step(columns)[..., None, None] if self.plan.mixes else None
        blocks = []
        for rows, real in classes:
            values = columns.gather(2, rows.flatten(1)[:, None].expand(-1, columns.shape[1], -1))
            values = values.unflatten(2, rows.shape[1:])
            if real is not None:
                values = values.masked_fill(~real[:, None], math.nan)
            weights = self.weights
            if weights is not None:
                weights = (
                    weights.gather(1, rows.flatten(1)).view_as(rows)[:, None].expand_as(values)
                )
            if step is None:
                blocks.append(_Block(values, weights))
                continue
            ordered, order = values.sort()
            folds = self.folds[rows].int()[:, None].expand_as(order).gather(3, order)
            weights = None if weights is None else weights.gather(3, order)
            blocks.append(_Block(ordered, weights, folds, step))
        return blocks

    def _mixtures(self, wanted: Mapping[int, Tensor | None], *, held_out: bool) -> list[Mixtures]:
        """Mixtures ``(B, F, A, C, K)`` for each count K, of the data sets in its mask."""
        rows = [join_each([self._fit(b, wanted, held_out) for b in row], 2) for row in self.blocks]
        found = join_each(rows, 1)
        if self.class_order is not None:
            found = [part.index_select(2, self.class_order) for part in found]
        size, varies, mean, scale, *parts = (part.movedim(3, 1) for part in found)
        borrowed, informative = _borrowed_scale(size, varies, mean, scale)

        def pooled(scales: Tensor) -> Tensor:
            share = ((_OWN_VARIANCE - size) / (_OWN_VARIANCE - 1)).clamp(0, 1)
            shared = borrowed * size.clamp_min(1).sqrt()
            return torch.hypot(scales * (1 - share).sqrt(), shared * share.sqrt())

        fitted = pooled if self.plan.pools else lambda scales: scales
        return [
            Mixtures(weights * informative, means, fitted(scales.where(varies, borrowed)))
            for weights, means, scales in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        ]

    def _fit(
        self, block: _Block, wanted: Mapping[int, Tensor | None], held_out: bool
    ) -> list[Tensor]:
        if block.step is None:
            values = block.values[..., None, :]
            known = (values == values).to(values.dtype)
            known = known if block.weights is None else known * block.weights[..., None, :]
            samples = standardize(values.nan_to_num(0), known)
        else:
            folds = (block.folds, self.plan.num_folds) if held_out else (None, 1)
            samples = standardize(*tally(block.values, *folds, block.weights))
        found = [samples.size, samples.varies, samples.mean, samples.scale]
        for count, mask in wanted.items():
            least = VALUES_PER_COMPONENT * count
            if count == 1 or block.step is None or block.values.shape[-1] < least:
                found += widen(samples.gaussian(), count)
                continue
            mixed = samples.size >= least if mask is None else mask & (samples.size >= least)
            first = start(samples, count, self.plan.init, self.plan.seed or 0)
            found += run_em(samples, first, block.step.where(mixed, math.inf), Stopping())
        return found

    def _frequencies(self, *, held_out: bool) -> Tensor:
        """`(B, F, C, V)`, after adding 1 to the count of each category that some class has."""
        categories = self.plan.categories
        codes = self.columns.detach().index_select(1, categories.columns)
        folds = self.plan.num_folds if held_out else 1
        shape = (folds, self.counts.shape[1], len(categories.owners))
        rows = (self.folds % folds * shape[1] + self.labels.clamp_min(0)) * shape[2]
        places = rows[:, None] + categories.starts[:, None] + codes.nan_to_num(0).long()
        # Whole numbers of a small unit, as in `tally`.
        steps = 2**20 if self.weights is None else (self.weights[:, None] * 2**20).ceil().long()
        counts = places.new_zeros(len(codes), math.prod(shape))
        counts.scatter_add_(1, places.flatten(1), ((codes == codes) * steps).flatten(1))
        counts = counts.view(len(codes), *shape)
        counts = (counts.sum(1, keepdim=True) - counts if held_out else counts).to(codes) / 2**20
        has_values = categories.at_places(categories.totals(counts)) > 0
        counts = counts + ((counts.sum(-2, keepdim=True) > 0) & has_values)
        return counts / categories.at_places(categories.totals(counts)).clamp_min(1)


def merged(models: Mapping[int, Memberships], counts: Tensor) -> Memberships:
    """One model from those for each count. `counts` broadcasts to `(*batch, A)`, and chooses."""
    first, *others = models
    mixtures = widen(models[first].mixtures, max(models))
    for k in others:
        own = widen(models[k].mixtures, max(models))
        mixtures = either(counts[..., None, None] == k, own, mixtures)
    return models[first]._replace(**mixtures._asdict())


def _borrowed_scale(
    size: Tensor, varies: Tensor, mean: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor]:
    """A scale for a class whose values are all equal, and whether the attribute varies at all.

    The class takes the variance pooled within the classes, or failing that the variance between
    them, over its own size: the more equal values it has, the narrower it is. The arguments are
    ``(..., C, 1)``, and the scales are those of the biased variances.
    """

    def total(terms: Tensor) -> Tensor:
        return terms.sum(-2, keepdim=True)

    offsets = (mean - mean.gather(-2, size.argmax(-2, keepdim=True))) * (size > 0)
    offsets = offsets - total(offsets * size) / total(size).clamp_min(1)
    within = varies.any(-2, keepdim=True)
    deviations = (scale * varies).where(within, offsets * (size > 0))
    freedom = total((size - 1).clamp_min(0)).where(within, total(size) - 1).clamp_min(1)
    unit = deviations.detach().abs().amax(-2, keepdim=True)
    informative = within | (unit > rounding(mean.detach()).amax(-2, keepdim=True))
    unit = unit.where(informative, 1)
    variance = (total((deviations / unit).square() * size) / freedom).where(informative, 1)
    return unit * (variance / size.clamp_min(1)).sqrt(), informative
