"""Evidence from the sizes of the classes."""

from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.runtime.precision import working_dtype
from belieftorch.sources.base import Source, not_fitted
from belieftorch.support import Support, as_support


def prior_evidence(counts: Tensor) -> Tensor:
    """Log-possibilities `log(n / max n)` from class sizes `(..., C)` in floating point."""
    return (counts / counts.amax(-1, keepdim=True)).log()


class Prior(Source):
    """Leaves a class of n rows possible to the degree `n / max n`, whatever the query.

    Densities and distances to class means ignore how common a class is. Fusing them with this
    source puts that back, as the prior does in Bayes' rule.

    Example:
        >>> import torch
        >>> prior = Prior().fit(torch.zeros(5, 1), torch.tensor([0, 0, 0, 0, 1]))
        >>> prior.evidence(torch.zeros(1, 1)).contour()
        tensor([[1.0000, 0.2500]])
    """

    batched = takes_support = True

    counts: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("counts", torch.empty(0, dtype=torch.int64))

    def fit(
        self,
        support: Tensor | Support,
        labels: Tensor | None = None,
        *,
        num_classes: int | None = None,
    ) -> Self:
        """Count the classes of samples that are given as to `Head.fit`."""
        self.counts = as_support(support, labels, num_classes).totals.contiguous()
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The same mass function for each row of `(*batch, Q, D)`."""
        if not self.counts.numel():
            raise not_fitted(self)
        logs = prior_evidence(self.counts.to(working_dtype(query)))[..., None, :]
        return ProductMass(logs + logs.new_zeros(*query.shape[:-1], 1), validate_args=False)
