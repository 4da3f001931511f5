"""The frequencies of categorical attributes, side by side in one table.

Each attribute takes only as many places as it has categories, so one with thousands of them costs
the others nothing.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.sums import sum_by_index
from belieftorch.support import Support

# A code must be below this number, or below four times the number of rows, so that a fold accepts
# the codes of its whole table. A column with larger values probably holds identifiers.
_MOST_CATEGORIES = 2**12


class Categories(NamedTuple):
    """Where each of n categorical attributes is, in the features and in a table `(..., C, V)`.

    Attributes:
        columns: `(n,)`: the attributes' columns in the features.
        starts: `(n,)`: the place in the table of each one's category 0.
        sizes: `(n,)`: the number of its categories.
        owners: `(V,)`: which of the n attributes each place belongs to.
    """

    columns: Tensor
    starts: Tensor
    sizes: Tensor
    owners: Tensor

    @classmethod
    def of(cls, columns: Sequence[int], sizes: Sequence[int], device: torch.device) -> "Categories":
        """The layout for these columns, with this many categories each."""
        owners = [number for number, size in enumerate(sizes) for _ in range(size)]
        parts = (columns, [0, *accumulate(sizes)][:-1], sizes, owners)
        return cls(*(constant(part, torch.int64, device) for part in parts))

    def totals(self, table: Tensor) -> Tensor:
        """`(..., n, C)`: the sum over each attribute's categories."""
        return sum_by_index(table, self.owners, len(self.columns), -1).mT

    def at_places(self, values: Tensor) -> Tensor:
        """`(..., C, V)` from a value `(..., n, C)` for each attribute."""
        return values.mT.index_select(-1, self.owners)

    def look_up(self, table: Tensor, codes: Tensor) -> Tensor:
        """`(..., n, C, Q)` for codes `(..., n, 1, Q)`, and 0 for a code that is no category."""
        valid = (codes >= 0) & (codes < self.sizes[:, None, None]) & (codes == codes.floor())
        places = codes.where(valid, 0).long() + self.starts[:, None, None]
        return table[..., None, :, :].take_along_dim(places, -1) * valid

    def padded(self, table: Tensor) -> Tensor:
        """The table as `(..., n, C, most categories)`."""
        most = int(self.sizes.max()) if len(self.sizes) else 1
        codes = torch.arange(most, device=table.device).expand(
            *table.shape[:-2], len(self.sizes), 1, -1
        )
        return self.look_up(table, codes)


def packed(frequencies: Tensor) -> tuple[Tensor, list[int]]:
    """The table and the sizes that `Categories.padded` made these frequencies from."""
    codes = torch.arange(frequencies.shape[-1], device=frequencies.device)
    used = (
        (frequencies > 0).any(-2).reshape(frequencies.shape[:-3].numel(), *frequencies.shape[-3::2])
    )
    sizes = (used.any(0) * codes).amax(-1) + 1
    return frequencies.transpose(-3, -2)[..., codes < sizes[:, None]], sizes.tolist()


def count_categories(support: Support, columns: Sequence[int]) -> list[int]:
    """One more than each column's largest code, after checking that all its values are codes."""
    if not columns:
        return []
    if columns[-1] >= (width := support.features.shape[-1]):
        raise ValueError(f"categorical names column {columns[-1]}, but there are {width} columns.")
    features, labelled = support.features.detach(), support.labels >= 0
    # A table that the batch shares is looked at once.
    for dim in range(features.ndim - 2):
        if features.stride(dim) == 0:
            features, labelled = features.narrow(dim, 0, 1), labelled.any(dim, keepdim=True)
    codes = features[..., list(columns)].to(working_dtype(features))
    codes = codes.where(labelled[..., None] & ~codes.isnan(), 0)
    limit = max(4 * features.shape[-2], _MOST_CATEGORIES)
    wrong = ((codes < 0) | (codes >= limit) | (codes != codes.floor())).nonzero()
    if len(wrong):
        place = wrong[0].tolist()
        raise ValueError(
            f"Column {columns[place[-1]]} is categorical but holds {codes[tuple(place)]:g}. "
            f"Number its categories 0, 1, ... below {limit}, with NaN for a missing value."
        )
    return (codes.flatten(0, -2).amax(0).long() + 1).tolist()
