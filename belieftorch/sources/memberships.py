"""Each class's density for each attribute, and what those densities say about a query.

Queries come as columns, ``(*batch, A, Q)``, and densities leave as ``(*batch, A, C, Q)``: with the
long axis last, every reduction over attributes or classes adds whole vectors.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.mass.logspace import safe_log
from belieftorch.mass.ties import sum_alike
from belieftorch.mixture import Mixtures
from belieftorch.mixture.gaussian import log_mixture, terms_of
from belieftorch.runtime.chunks import Index, take
from belieftorch.runtime.compiling import compilable, unrolled
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.tracing import is_cheap_to_read, tracks_grad
from belieftorch.sources.categories import Categories

# Gauss-Hermite nodes and weights, which are exact for the moments of one Gaussian.
_QUADRATURE = np.stack(np.polynomial.hermite_e.hermegauss(12))


class Memberships(NamedTuple):
    """The fitted densities of C classes over A attributes.

    Attributes:
        weights: ``(*batch, A, C, K)``, as are ``means`` and ``scales``: the mixtures. All weights
            are 0 where the attribute is categorical or constant, or the class has no value for it.
        frequencies: `(*batch, C, V)`, laid out by `Categories`. They are 0 for a category that no
            class has, and for a class that has no value.
        present: ``(*batch, C)``: whether the class has any sample.
        known: `(*batch, A, C)`: whether the class has a density of its own for the attribute.
    """

    weights: Tensor
    means: Tensor
    scales: Tensor
    frequencies: Tensor
    present: Tensor
    known: Tensor

    @classmethod
    def of(
        cls, mixtures: Mixtures, frequencies: Tensor, present: Tensor, categories: Categories
    ) -> "Memberships":
        """Put the parts together, and find which densities are known."""
        known = mixtures.weights.sum(-1)
        if len(categories.columns):
            known = known.index_copy(-2, categories.columns, categories.totals(frequencies))
        return cls(*mixtures, frequencies, present, known > 0)

    @property
    def mixtures(self) -> Mixtures:
        return Mixtures(self.weights, self.means, self.scales)

    def to(self, dtype: torch.dtype) -> "Memberships":
        """The same densities in another floating-point type."""
        return Memberships(*(part.to(dtype) if part.is_floating_point() else part for part in self))

    def piece(self, index: Index) -> "Memberships":
        """The data sets that ``index`` picks from a batch to which these broadcast."""
        rank = self.present.ndim - 1
        return Memberships(*(take(part, index, part.ndim - rank) for part in self))


def log_density(columns: Tensor, model: Memberships, categories: Categories) -> Tensor:
    """The log-densities that the classes are compared by, ``(*batch, A, C, Q)``.

    An attribute that says nothing gives 0 to every class, and a class with no sample gets -inf.

    Args:
        columns: ``(*batch, A, Q)``, with NaN for a missing value.
        model: The densities.
        categories: The categorical attributes.
    """
    return _fill_gaps(*_own_log_density(columns, model, categories), *_masks(model))


def log_possibility(columns: Tensor, model: Memberships, categories: Categories) -> Tensor:
    """`log_density` minus its maximum over the classes, as a view ``(*batch, Q, A, C)``."""
    return _relative(log_density(columns, model, categories))[0].movedim(-1, -3)


def fused(columns: Tensor, model: Memberships, categories: Categories) -> ProductMass:
    """The attributes' evidence combined by Dempster's rule, which adds their log-possibilities."""
    if len(categories.columns) or columns.ndim > 2 or model.present.ndim > 1:
        logs = sum_alike(_relative(log_density(columns, model, categories))[0], -3)
    else:
        logs = _fuse_numeric(columns, *terms_of(model.mixtures), *_masks(model), _has_gaps(columns))
    return ProductMass(logs[..., 0, :, :].mT, validate_args=False)


@compilable((1,))
def _fuse_numeric(
    columns: Tensor,
    means: Tensor,
    inverse: Tensor,
    heights: Tensor,
    known: Tensor | None,
    present: Tensor | None,
    gaps: bool,
) -> Tensor:
    """`fused` for one table without categorical attributes, as ``(1, C, Q)``."""
    values, silent = _values(columns, gaps)
    terms = (means, inverse, heights)
    # Without gaps to fill from other classes, each class can be worked out by itself.
    separate = known is None and present is None
    groups = zip(*(unrolled(t, -3) for t in terms), strict=True) if separate else [terms]
    parts = [_fill_gaps(log_mixture(values, *group), silent, known, present) for group in groups]
    sums = [sum_alike(part, -3) for part in _relative(*parts)]
    return torch.cat(sums, -2) if len(sums) > 1 else sums[0]


def _masks(model: Memberships) -> tuple[Tensor | None, Tensor | None]:
    """``known`` and ``present``, or None for one that is surely True throughout."""
    known, present = model.known, model.present
    return None if surely_all(known) else known, None if surely_all(present) else present


def _fill_gaps(
    density: Tensor, silent: Tensor | None, known: Tensor | None, present: Tensor | None
) -> Tensor:
    """Set the log-densities for missing values, for classes without values, and for empty ones."""
    if known is not None:
        # A class without values gets the mean density of the others. If it were left fully
        # possible, it would tie with the best class on every query.
        known = known[..., None]
        count = known.sum(-2, keepdim=True, dtype=density.dtype)
        own = density.masked_fill(~known, torch.finfo(density.dtype).min)
        density = density.where(known, own.logsumexp(-2, keepdim=True) - count.clamp_min(1).log())
        silent = count == 0 if silent is None else silent | (count == 0)
    if silent is not None:
        density = density.masked_fill(silent, 0)
    if present is not None:
        density = density.masked_fill(~present[..., None, :, None], -math.inf)
    return density


def _relative(*parts: Tensor) -> list[Tensor]:
    """Groups of classes ``(..., c, Q)`` minus the maximum over all, in place if autograd allows."""
    peaks = [part if part.shape[-2] == 1 else part.amax(-2, keepdim=True) for part in parts]
    peak = reduce(torch.maximum, peaks).clamp_min(torch.finfo(parts[0].dtype).min)
    return [part - peak if tracks_grad(part) else part.sub_(peak) for part in parts]


def _surprise_moments(model: Memberships, categories: Categories) -> tuple[Tensor, Tensor]:
    """The mean and variance of ``-log f(x)`` over each density's own x: two ``(*batch, A, C)``."""

    def moments(surprise: Tensor, probability: Tensor, total: Any, spread: Any) -> Tensor:
        surprise = surprise.masked_fill(probability == 0, 0)
        mean = total(surprise * probability)
        return torch.stack([mean, total((surprise - spread(mean)).square() * probability)])

    nodes, shares = constant(_QUADRATURE, model.means.dtype, model.means.device)
    centred = model.mixtures._replace(means=model.means - model.means[..., :1])
    points = (centred.means[..., None] + centred.scales[..., None] * nodes).flatten(-2)
    probability = (centred.weights[..., None] * shares / shares.sum()).flatten(-2)
    found = moments(
        -centred.log_prob(points), probability, lambda t: t.sum(-1), lambda t: t[..., None]
    )
    if len(categories.columns):
        surprise = -safe_log(model.frequencies)
        discrete = moments(surprise, model.frequencies, categories.totals, categories.at_places)
        found = found.index_copy(-2, categories.columns, discrete)
    return found[0], found[1]


def novelty(columns: Tensor, model: Memberships, categories: Categories) -> Tensor:
    """How much more a query surprises its best class than that class's samples do, ``(*batch, Q)``.

    Under n Gaussians, twice the surprise above its least value is χ² with n degrees of freedom.
    Other densities are matched to a χ² by the surprise's mean and variance. The cube root of
    Wilson and Hilferty then makes a standard normal score of it, whatever n is.
    """
    return _novelty(*_own_log_density(columns, model, categories), model, categories)


def fused_with_novelty(
    columns: Tensor, model: Memberships, categories: Categories
) -> tuple[ProductMass, Tensor]:
    """`fused` and `novelty`, from one evaluation of the densities."""
    density, silent = _own_log_density(columns, model, categories)
    score = _novelty(density, silent, model, categories)
    logs = sum_alike(_relative(_fill_gaps(density, silent, *_masks(model)))[0], -3)
    return ProductMass(logs[..., 0, :, :].mT, validate_args=False), score


def _novelty(
    density: Tensor, silent: Tensor | None, model: Memberships, categories: Categories
) -> Tensor:
    mean, variance = _surprise_moments(model, categories)
    if silent is None and surely_all(model.known):
        excess = (density.sum(-3) + mean.sum(-2)[..., None]).neg_()
        freedom, says_nothing = 2 * variance.sum(-2)[..., None], None
    else:
        missing = ~model.known[..., None] if silent is None else ~model.known[..., None] | silent
        excess = (density + mean[..., None]).masked_fill(missing, 0).sum(-3).neg()
        freedom, says_nothing = 2 * (variance[..., None] * ~missing).sum(-3), missing.all(-3)
    degrees = freedom.clamp_min(1)
    spread = 2 / (9 * degrees)
    root = (1 + 2 * excess / degrees).clamp_min(torch.finfo(excess.dtype).tiny).log().div(3).exp()
    score = (root - 1 + spread) / spread.sqrt()
    score = score if says_nothing is None else score.masked_fill(says_nothing, 0)
    return score.masked_fill(~model.present[..., None], math.inf).amin(-2)


def surely_all(mask: Tensor) -> bool:
    """Whether the mask is known to be all True. Where looking would cost a wait, this is False."""
    return is_cheap_to_read(mask) and bool(mask.all())


def _own_log_density(
    columns: Tensor, model: Memberships, categories: Categories
) -> tuple[Tensor, Tensor | None]:
    """Each class's own log-densities, and which values to ignore, if there may be any."""
    mixed = len(categories.columns) > 0
    values, silent = _values(columns, mixed or _has_gaps(columns))
    density = model.mixtures.log_prob(values)
    if silent is not None and mixed:
        batch = density.shape[:-3]
        codes = values.index_select(-3, categories.columns).expand(*batch, -1, -1, -1)
        found = categories.look_up(model.frequencies.expand(*batch, -1, -1), codes)
        density = density.index_copy(-3, categories.columns, safe_log(found))
        silent = silent | (density.amax(-2, keepdim=True) == -math.inf)
    return density, silent


def _has_gaps(columns: Tensor) -> bool:
    """Whether a value may be missing. Where looking would make the host wait, it is assumed."""
    return not (is_cheap_to_read(columns) and math.isfinite(columns.detach().sum()))


def _values(columns: Tensor, gaps: bool) -> tuple[Tensor, Tensor | None]:
    """Finite values ``(..., A, 1, Q)``, and where they were missing, if they may have been."""
    values = columns[..., None, :]
    return (values.nan_to_num(0), ~values.isfinite()) if gaps else (values, None)
