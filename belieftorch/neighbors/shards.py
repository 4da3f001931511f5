"""A support that is spread over the processes of a ``torch.distributed`` group."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class Shards:
    """The processes that each hold a part of one support.

    Attributes:
        sizes: The size of each class over all the parts.
        centre: The origin that every part measures from, so that equal samples tie.
        group: The process group, or None for the default one.
    """

    sizes: tuple[int, ...]
    centre: Tensor | None
    group: Any = None

    @classmethod
    def join(cls, sizes: tuple[int, ...], centre: Tensor | None, group: Any = None) -> "Shards":
        """Add up the processes' class sizes, and agree on a centre. Every process must call it."""
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "A sharded support needs a process group. Start the program with torchrun and "
                "call torch.distributed.init_process_group first."
            )
        parts: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(parts, (sizes, None if centre is None else centre.cpu()), group)
        totals = map(sum, zip_longest(*(part[0] for part in parts), fillvalue=0))
        return cls(tuple(totals), max(parts, key=lambda part: sum(part[0]))[1], group)

    def gather(self, candidates: Tensor, rows: int | None = None, fill: float = 0) -> Tensor:
        """Every process's ``(..., m, Q)``, joined along m after filling each up to ``rows``."""
        missing = 0 if rows is None else rows - candidates.shape[-2]
        own = pad(candidates.detach(), (0, 0, 0, missing), value=fill).contiguous()
        parts = [torch.empty_like(own) for _ in range(dist.get_world_size(self.group))]
        dist.all_gather(parts, own, group=self.group)
        return torch.cat(parts, -2)

    def __deepcopy__(self, memo: Any) -> "Shards":
        return self
