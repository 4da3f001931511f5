"""Evidence from the names of the classes, in a space that text shares with the inputs."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, normalize

from belieftorch.mass import ProductMass
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.sums import sum_by_index
from belieftorch.sources.base import Source

# The share of the names that are right may be any of these, with these prior probabilities.
_SHARES, _PRIOR = (0.001, 0.5, 0.97), (0.6, 0.1, 0.3)
# Even under a right name, this share of the examples looks like any class.
_UNTYPICAL = 0.1
# The likelihood ratio of a name that has to stand in for its class's examples.
_RELIED_ON = 2.0


class Names(Source):
    """A class stays possible to the degree `exp(-sharpness · (max cos - cos))` of its name.

    The source learns nothing from examples but which names to trust. A right name gives an example
    of its class the probability p of the softmax of these scores, and a meaningless one gives it
    `1 / C`. Bayes' rule weighs the two for each name, with the share of right names as an unknown
    that they have in common. A name that is not trusted says nothing against its class.

    Args:
        vectors: `(C, D)`: the features of each name, or zeros for a class without one.
        sharpness: Above 0. A model's own is the scale of the logits that it was trained with.

    Attributes:
        trusted: `(C,)`, boolean. A name whose class has no example is always trusted.

    Example:
        >>> import torch
        >>> from belieftorch.sources.names import Names
        >>> rows, swapped = torch.eye(7).repeat(2, 1), torch.tensor([0, 1, 2, 3, 4, 6, 5] * 2)
        >>> Names(torch.eye(7)).fit(rows, swapped).trusted
        tensor([ True,  True,  True,  True,  True, False, False])
    """

    batched = True

    vectors: Tensor
    trusted: Tensor

    def __init__(self, vectors: Tensor, *, sharpness: float = 20.0) -> None:
        super().__init__()
        if vectors.ndim != 2 or not 0 < sharpness < math.inf:
            raise ValueError("Names takes vectors (C, D), and a finite sharpness above 0.")
        self.sharpness = float(sharpness)
        self.register_buffer("vectors", vectors)
        self.register_buffer("trusted", vectors.any(1))

    @torch.no_grad()
    def fit(self, support: Tensor, labels: Tensor, *, num_classes: int | None = None) -> Self:
        """Judge the names by one table `(N, D)` with labels `(N,)`, which are -1 for padding."""
        if support.ndim != 2 or num_classes not in (None, len(self.vectors)):
            raise ValueError(f"Names needs one table (N, D) of its {len(self.vectors)} classes.")
        self.trusted = named = self.vectors.any(1)
        own = self.evidence(support).log_possibility.masked_fill(~named, -1e4).softmax(1)
        own = own.gather(1, labels.clamp_min(0)[:, None])[:, 0] * named.sum()
        logs = (own * (1 - _UNTYPICAL) + _UNTYPICAL).log()
        each = torch.stack([logs, torch.ones_like(logs)], 1)
        ratios, sizes = sum_by_index(each, labels[:, None] + 1, len(named) + 1, 0)[1:].unbind(1)
        # The examples of a class go together, so 1 in C meaningless names gets all of them right.
        ratios = ratios.minimum(named.sum().clamp_min(1).log())
        ratios = ratios.where(sizes > 0, math.log(_RELIED_ON)) * named
        shares = ratios.new_tensor(_SHARES)[:, None]
        odds = ratios + (shares / (1 - shares)).log()
        likelihood = ((1 - shares).log() - logsigmoid(-odds)).sum(1)
        posterior = (likelihood + ratios.new_tensor(_PRIOR).log()).softmax(0)
        self.trusted = named & (((posterior[:, None] * odds.sigmoid()).sum(0) > 0.5) | (sizes == 0))
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(*batch, Q, D)`."""
        vectors = self.vectors.to(working_dtype(query))
        # Of several backbones' features, only some may share a space with the names.
        shared = normalize(query.to(vectors) * (vectors.abs().amax(0) > 0), dim=-1)
        with full_precision(vectors.device):
            cosines = shared @ normalize(vectors, dim=-1).mT
        best = cosines.masked_fill(~self.trusted, -1).amax(-1, keepdim=True)
        logs = (self.sharpness * (cosines - best)).masked_fill(~self.trusted, 0)
        return ProductMass(logs, validate_args=False)
