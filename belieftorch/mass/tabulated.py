"""What `DenseMass` and `SingletonMass` share: a fixed list of sets, with a mass for each."""

from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass.base import Mass


class TabulatedMass(Mass):
    """A type whose F possible focal sets are fixed, with X the last.

    Two mass functions of such a type can be averaged column by column, which several rules need.
    """

    @abstractmethod
    def _table(self) -> Tensor:
        """``(..., F)``: the normalised masses."""

    @classmethod
    @abstractmethod
    def _from_table(cls, table: Tensor, log_agreement: Tensor) -> Self:
        """The inverse of `_table`; ``log_agreement`` broadcasts against the batch."""

    @abstractmethod
    def _overlap(self, table: Tensor) -> Tensor:
        """``table`` times the matrix of Jaccard indices between the focal sets."""

    @abstractmethod
    def _meet(self, first: Tensor, second: Tensor) -> Tensor:
        """The column of the intersection of two columns' sets. -1 stands for the empty set."""

    @abstractmethod
    def _temper(self, w: float | Tensor) -> Self: ...

    @abstractmethod
    def _dempster(self) -> Self: ...

    def _discount(self, reliability: Tensor, log_agreement: Tensor) -> Self:
        kept = self._table() * reliability
        table = torch.cat([kept[..., :-1], kept[..., -1:] + (1 - reliability)], -1)
        return self._from_table(table, log_agreement)
