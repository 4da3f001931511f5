"""Notice when samples that are said to be held out were in fact trained on.

Matching rows alone prove nothing, since new rows of a coarse table often equal training rows. The
training rows say how often to expect that (Good and Turing's estimate): values that were seen r
times are met again about as often as the values seen r + 1 times occur among the training rows.
The test takes the most usual r, and allows for the values seen up to 2r + 1 times.
"""

import math

import numpy as np
import torch
from torch import Tensor

from belieftorch.selection.folds import row_hashes

# The distinct rows with the smallest hashes are a uniform sample of them, and this many are kept.
_KEPT = 2048
# A value with more copies than this is a common one, and matching it means nothing.
_MOST_COPIES = 8
# A smaller share of training rows among the held-out ones moves a rate by under half a point.
_HARMLESS = 0.05


def fingerprint(features: Tensor) -> Tensor:
    """`(k, 2)` in int32: sorted hashes of the distinct rows of `(N, D)`, and their counts."""
    hashes, counts = np.unique(_hashes(features), return_counts=True)
    kept = np.stack([hashes, counts], 1)[:_KEPT]
    return torch.from_numpy(kept.astype(np.int32)).to(features.device)


def share_trained_on(features: Tensor, trained: Tensor) -> float:
    """The share of the rows `(n, D)` that are training rows, or 0 if chance explains it.

    Args:
        features: The rows that should be new.
        trained: The `fingerprint` of the training rows.
    """
    known, copies = trained.numpy(force=True).T
    hashes = _hashes(features)
    if len(known) == _KEPT:
        hashes = hashes[hashes <= known[-1]]
    shares = np.bincount(copies.clip(max=4 * _MOST_COPIES), copies) / copies.sum()
    usual = shares[: _MOST_COPIES + 1].argmax()
    matches = np.isin(hashes, known[copies == usual]).sum()
    expected = len(hashes) * shares[usual + 1 : 2 * usual + 2].sum()
    # Both the matches and the estimate are counts, with a Poisson error each.
    spread = math.sqrt(expected + 1) * math.sqrt(1 + 2 * len(hashes) / copies.sum())
    surplus = matches - expected - _HARMLESS * len(hashes)
    return float(np.isin(hashes, known).mean()) if surplus > 3 * spread else 0.0


def _hashes(features: Tensor) -> np.ndarray:
    """31 bits for each row, the same for float32 and float64 copies of it."""
    return (row_hashes(features.float()).numpy(force=True) >> 33) + 2**30
