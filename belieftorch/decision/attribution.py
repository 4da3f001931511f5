"""Each column's share of the evidence, for heads whose sources look at whole rows."""

import torch
from torch import Tensor

from belieftorch.decision.samples import stored_samples
from belieftorch.heads.base import Head
from belieftorch.mass import ProductMass
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.sources.base import Contributions

# A row costs about this many predictions, or two for each column if that is more.
_PREDICTIONS = 128


def column_contributions(head: Head, query: Tensor) -> Contributions:
    """Shapley values of the columns, estimated from a few orders in which to reveal them.

    A hidden column is missing, or at its training mean for a head that keeps its support. A column
    is credited with the change in the log-plausibilities when it is revealed. The last source is
    what the head says before it sees any column, so the shares add up exactly.

    Args:
        head: Fitted on one table.
        query: `(Q, D)`.
    """
    if query.ndim != 2:
        raise ValueError(f"by='column' takes rows (Q, D), not {tuple(query.shape)}.")
    width = query.shape[1]
    heads = (part for part in head.modules() if isinstance(part, Head))
    kept = next(filter(None, map(stored_samples, heads)), None)
    if kept is None or head.takes_missing:
        hidden, name = query.new_full((width,), torch.nan, dtype=torch.float32), "prior"
        start = _prior(head.contributions(query[:1]))
    else:
        hidden, name = kept.features.float().mean(0), "average row"
        start = _log_plausibility(head, hidden[None])[0]
    generator = torch.Generator().manual_seed(0)
    pairs = max(1, _PREDICTIONS // (2 * width))
    turns = torch.rand(pairs, width, generator=generator, device="cpu").argsort().to(query.device)
    # turns[o, j] is the step at which order o reveals column j. Each order is also run backwards.
    turns = torch.cat([turns, width - 1 - turns])
    impossible = start == -torch.inf

    def shares(rows: Tensor) -> Tensor:
        def after(steps: Tensor) -> Tensor:
            partial = rows[:, None, None].where(turns[:, None] <= steps, hidden)
            return _log_plausibility(head, partial.flatten(0, 2)).unflatten(0, partial.shape[:3])

        steps = torch.arange(width, device=rows.device)[:, None]
        path = in_chunks(after, steps, cells // (len(rows) * turns.numel()), -2)
        path = torch.cat([start.expand_as(path[:, :, :1]), path], 2).masked_fill(impossible, 0)
        found = path.diff(dim=2).take_along_dim(turns[None, :, :, None], 2).mean(1)
        found = torch.cat(
            [found.masked_fill(impossible, -torch.inf), start.expand_as(found[:, :1])], 1
        )
        return found - found.amax(-1, keepdim=True)

    cells = chunk_bytes(query.device) // 4
    evidence = in_chunks(shares, query, cells // (turns.numel() * max(width, len(start))), 0)
    return Contributions(evidence, names=(*(f"attribute {j}" for j in range(width)), name))


def _prior(found: Contributions) -> Tensor:
    """`(C,)`: what the source of that name says, or just which classes are possible."""
    if found.names is not None and "prior" in found.names:
        return found.evidence[0, found.names.index("prior")]
    total = found.evidence[0].sum(0)
    return total.masked_fill(total > -torch.inf, 0)


def _log_plausibility(head: Head, rows: Tensor) -> Tensor:
    mass = head.evidence(rows)
    return mass.log_possibility if isinstance(mass, ProductMass) else mass.log_contour()
