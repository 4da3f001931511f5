"""Each column's share of the evidence, for heads whose sources look at whole rows."""

import numpy as np
import torch
from torch import Tensor

from belieftorch.heads.base import Head
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import working_dtype
from belieftorch.sources.base import Contributions
from belieftorch.sources.possibility import log_scores

_BACKGROUND_ROWS = 8
_SAMPLED_ROWS = 1024
# A class that only some rows rule out needs a finite score, to take differences of.
_RULED_OUT = -1e3


def background_of(features: Tensor) -> Tensor:
    """`(8, D)`: made-up rows that hold eight quantiles of each column of `(N, D)`, shuffled."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(len(features), (_SAMPLED_ROWS,), generator=generator, device="cpu")
    sample = features[rows.to(features.device)].to(working_dtype(features))
    ordered = torch.from_numpy(np.sort(sample.numpy(force=True), 0))  # far quicker than torch.sort
    turns = torch.rand(_BACKGROUND_ROWS, features.shape[1], generator=generator, device="cpu")
    places = (2 * turns.argsort(0) + 1) * _SAMPLED_ROWS // (2 * _BACKGROUND_ROWS)
    return ordered.gather(0, places).to(features.device)


def column_contributions(head: Head, query: Tensor, background: Tensor) -> Contributions:
    """Shapley values of the columns, estimated along one path from each background row.

    A path replaces the background's values by the query's, one column at a time in a random order,
    and credits each column with the change in the log-plausibilities. The last source is the mean
    of the evidence at the starts, so the shares add up exactly.

    Args:
        head: Fitted on one table.
        query: `(Q, D)`.
        background: From `background_of`.
    """
    if query.ndim != 2:
        raise ValueError(f"by='column' takes rows (Q, D), not {tuple(query.shape)}.")
    count, width = background.shape
    generator = torch.Generator().manual_seed(0)
    turns = torch.rand(count // 2, width, generator=generator, device="cpu").argsort()
    # turns[p, j] is the step at which path p takes column j. Each order is also run backwards.
    turns = torch.cat([turns, width - 1 - turns]).to(query.device)
    start = log_scores(head.evidence(background.to(working_dtype(query, background))))
    impossible, cells = (start == -torch.inf).all(0), chunk_bytes(query.device) // 4

    def shares(rows: Tensor) -> Tensor:
        def after(steps: Tensor) -> Tensor:
            mixed = rows[:, None, None].where(turns[:, None] <= steps, background[:, None])
            return log_scores(head.evidence(mixed.flatten(0, 2))).unflatten(0, mixed.shape[:3])

        steps = torch.arange(width, device=rows.device)[:, None]
        path = in_chunks(after, steps, cells // (len(rows) * turns.numel()), -2)
        path = torch.cat([start[:, None].expand_as(path[:, :, :1]), path], 2)
        path = path.masked_fill(path == -torch.inf, _RULED_OUT)
        gains = path.diff(dim=2).take_along_dim(turns[None, :, :, None], 2)
        found = torch.cat([gains, path[:, :, :1]], 2).mean(1).masked_fill(impossible, -torch.inf)
        return found - found.amax(-1, keepdim=True)

    step = cells // (turns.numel() * max(width, start.shape[1]))
    names = (*(f"attribute {j}" for j in range(width)), "average row")
    return Contributions(in_chunks(shares, query, step, 0), names=names)
