"""Notice when samples that are said to be held out were in fact trained on.

Matching rows alone prove nothing, since new rows of a coarse table often equal training rows. The
training rows say how often to expect that (Good and Turing's estimate): values that were seen r
times are met again about as often as the values seen r + 1 times occur among the training rows.
"""

import math

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.chunks import chunk_bytes

# The distinct rows with the smallest hashes are a uniform sample of them, and this many are kept.
_KEPT = 2048
# A value with more copies than this is a common one, and matching it means nothing.
_MOST_COPIES = 8
# A smaller share of training rows among the held-out ones moves a rate by under half a point.
_HARMLESS = 0.05


def fingerprint(features: Tensor) -> Tensor:
    """``(k, 2)`` in int32: sorted hashes of the distinct rows of ``(N, D)``, and their counts."""
    hashes, counts = np.unique(_hashes(features), return_counts=True)
    kept = np.stack([hashes, counts], 1)[:_KEPT]
    return torch.from_numpy(kept.astype(np.int32)).to(features.device)


def share_trained_on(features: Tensor, trained: Tensor) -> float:
    """The share of the rows ``(n, D)`` that are training rows, or 0 if chance explains it.

    Args:
        features: The rows that should be new.
        trained: The `fingerprint` of the training rows.
    """
    known, copies = trained.numpy(force=True).T
    hashes = _hashes(features)
    if len(known) == _KEPT:
        hashes = hashes[hashes <= known[-1]]
    matches = np.isin(hashes, known[copies <= _MOST_COPIES]).sum()
    neighbors = np.isin(copies - 1, copies[copies <= _MOST_COPIES])
    expected = len(hashes) * copies[neighbors].sum() / copies.sum()
    # Both the matches and the estimate are counts, with a Poisson error each.
    spread = math.sqrt(expected + 1) * math.sqrt(1 + 2 * len(hashes) / copies.sum())
    surplus = matches - expected - _HARMLESS * len(hashes)
    return float(matches / len(hashes)) if surplus > 3 * spread else 0.0


def _hashes(features: Tensor) -> np.ndarray:
    """31 bits for each row, the same for float32 and float64 copies of it."""
    width = features.shape[-1]
    factors = _mixed(np.arange(1, width + 1, dtype=np.uint64)) | np.uint64(1)
    parts = []
    for chunk in features.split(max(1, chunk_bytes(torch.device("cpu")) // (8 * width))):
        # Adding 0 turns -0.0 into 0.0, and every NaN gets the same bits.
        values = (chunk.detach().float().nan_to_num(math.inf) + 0).contiguous().numpy(force=True)
        parts.append(_mixed(values.view(np.uint32).astype(np.uint64) @ factors))
    return (np.concatenate(parts) >> np.uint64(33)).astype(np.int64)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, which spreads every input bit over the output."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
