"""What a decider remembers of the training rows, in place of the rows themselves."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from belieftorch.decision.attribution import background_of
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.runtime.streaming import constant
from belieftorch.selection.copies import row_hashes
from belieftorch.support import Support

# The distinct rows with the smallest hashes are a uniform sample of them, and this many are kept.
_KEPT = 2048
# A value with more copies than this is a common one, and matching it means nothing.
_MOST_COPIES = 8
# A smaller share of training rows among the held-out ones moves a rate by under half a point.
_HARMLESS = 0.05


class TrainingRows(Stateful):
    """Summaries of one table. An empty one is not known.

    Attributes:
        fingerprint: `(k, 2)` in int32: sorted hashes of distinct rows, and their counts.
        background: A few quantiles of each column, to explain by column against.
        keys: `(m,)`, ascending: a hash of the features and the label of each distinct row that had
            a group, or a weight other than 1.
        groups: `(m,)`: the groups of those rows, if there were any.
        weights: `(m,)`: their weights, with the copies of a row added up.
    """

    fingerprint: Tensor
    background: Tensor
    keys: Tensor
    groups: Tensor
    weights: Tensor

    def __init__(self) -> None:
        super().__init__()
        declare_buffers(self, *TrainingRows.__annotations__)

    def fit(self, rows: Support) -> Self:
        """Summarise a table, whose padding stands for rows that were left out."""
        hashes, labels, device = _hashes(rows), rows.labels.numpy(force=True), rows.labels.device
        kept = np.stack(np.unique(_short(hashes[labels >= 0]), return_counts=True), 1)[:_KEPT]
        self.fingerprint = constant(kept, torch.int32, device)
        self.background = background_of(rows.without_padding().features)
        keys, first, places = np.unique(hashes + labels, return_index=True, return_inverse=True)
        counted = 1.0 if rows.weights is None else rows.weights.numpy(force=True)
        totals = np.bincount(places, (labels >= 0) * counted)
        noted = (totals != 1) | (rows.groups is not None)
        self.keys = constant(keys[noted], torch.int64, device)
        self.weights = constant(totals[noted], torch.float32, device)
        if rows.groups is not None:
            self.groups = rows.groups[constant(first, torch.int64, device)]
        return self

    def recalled(self, rows: Support, *, required: bool = False) -> Support:
        """Training rows that were given again, with the groups and weights that they had in `fit`.

        A row that was left out gets the label -1. Groups that the rows bring along take precedence.
        If most of the rows are unknown they get no groups, which is refused where it is `required`.
        """
        if not len(self.keys) or rows.labels.ndim != 1:
            return rows
        known, hashes, device = self.keys.numpy(force=True), _hashes(rows), rows.labels.device
        keys = hashes + rows.labels.numpy(force=True)
        keys = np.where(np.isin(keys, known) | ~np.isin(hashes - 1, known), keys, hashes - 1)
        places, noted = known.searchsorted(keys).clip(max=len(known) - 1), np.isin(keys, known)
        _, same, copies = np.unique(keys, return_inverse=True, return_counts=True)
        weights = np.where(noted, self.weights.numpy(force=True)[places] / copies[same], 1)
        lacks_groups = rows.groups is None and len(self.groups) > 0
        if lacks_groups and required and noted.mean() < 0.5:
            raise ValueError(
                "The model was fitted with groups, but most of these rows are not exactly its "
                "training rows, so their groups are unknown. Pass groups= here too."
            )
        if lacks_groups and noted.mean() >= 0.5:
            groups = np.where(noted, self.groups.numpy(force=True)[places], keys)
            rows = replace(rows, groups=constant(groups, torch.int64, device))
        if not np.isin(weights, (0, 1)).all():
            rows = replace(rows, weights=constant(weights + (weights == 0), torch.float32, device))
        return rows.leaving_out(constant(weights == 0, torch.bool, device))

    def share_among(self, rows: Support) -> float:
        """The share of these rows that are training rows, or 0 if chance explains it.

        Matching rows alone prove nothing, since new rows of a coarse table often equal training
        rows. The training rows say how often to expect that (Good and Turing's estimate): values
        that were seen r times are met again about as often as the values seen r + 1 times occur
        among the training rows. The test takes the most usual r, and allows for the values seen up
        to 2r + 1 times.
        """
        if not len(self.fingerprint):
            return 0.0
        known, copies = self.fingerprint.numpy(force=True).T
        hashes = _short(_hashes(rows)[rows.labels.flatten().numpy(force=True) >= 0])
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


def _hashes(rows: Support) -> np.ndarray:
    """The same for float32 and float64 copies of a row."""
    return row_hashes(rows.features.flatten(0, -2).float()).numpy(force=True)


def _short(hashes: np.ndarray) -> np.ndarray:
    return (hashes >> 33) + 2**30
