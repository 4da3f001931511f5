"""A head with what was measured about it, which is dropped when the head changes."""

import math
import threading
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from belieftorch.decision.class_factors import as_class_weights
from belieftorch.decision.held_out import held_out
from belieftorch.decision.profile import Profile
from belieftorch.decision.record import Record
from belieftorch.decision.training_rows import TrainingRows
from belieftorch.heads.base import Head
from belieftorch.migrations.shell import upgrade_decider
from belieftorch.runtime.stamps import Stamp, stamp
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.runtime.tracing import is_capturing
from belieftorch.selection import reliability as trust
from belieftorch.selection.copies import groups_of, independent_weights
from belieftorch.selection.folds import can_be_split, folds_for
from belieftorch.support import Support

# The first use of the novelty scores computes them, and several threads may be first at once.
_SCORING = threading.RLock()


class MeasuredHead(Stateful):
    """The state of a `Decider`, whose docstring has the attributes. It answers nothing itself."""

    class_offsets: Tensor
    ignorance: Tensor
    constants: Tensor
    set_aside: Tensor
    # What the head was like when it was measured.
    _stamp: Stamp | None
    # The training rows, until they are summarised and their novelty scores are known.
    _unscored: Support | None
    # The number of rows that `fit_calibrated` last put in folds, if the record came from those.
    _cross_validated: int

    def __init__(self, head: Head, class_weight: Any) -> None:
        super().__init__()
        self.head = head
        self.class_weight = as_class_weights(class_weight)
        self._forget(calibration=True)
        self.register_state_dict_post_hook(_drop_stale_sets)
        self.register_load_state_dict_post_hook(_stamp_loaded)

    @property
    def device(self) -> torch.device:
        """Where the head is."""
        return self.head.log_temperature.device

    def in_place_of(self, earlier: "MeasuredHead") -> Self:
        """Succeed the decider of a model whose rows have changed.

        If that was conformalized on rows that were set aside, the sets need `conformalize` again.
        Thresholds from cross-validation would pass for the guaranteed ones.
        """
        if len(earlier.set_aside):
            self.record, self.set_aside = self._without_sets(), earlier.set_aside.to(self.device)
        return self

    def _forget(self, measured: Stamp | None = None, *, calibration: bool = False) -> None:
        """Drop all that is known. With `NO_STAMP`, the head then counts as just changed."""
        with self.device:
            self.record, self.training_rows = Record(), TrainingRows()
            lasting = ["class_offsets", "set_aside"] * calibration
            declare_buffers(self, "ignorance", "constants", *lasting)
        self._stamp, self._unscored, self._cross_validated = measured, None, 0

    def _start_from(self, rows: Support | None, *, calibration: bool = False) -> None:
        """Start afresh with the head as it is, and with its training rows if they are known."""
        self._forget(self._current_stamp(), calibration=calibration)
        if rows is not None:
            self.ignorance = ignorance_of(rows)
            self._unscored = rows if rows.labels.ndim == 1 else None

    def _current_stamp(self) -> Stamp:
        options = {
            "head": self.head.revision,
            "temperature": self.head.log_temperature.float().item(),
            "class_weight": as_class_weights(self.class_weight),
        }
        return stamp(None, options=options)

    def _drop_outdated(self) -> str | None:
        """The name of what has changed since the scores were measured, if anything has.

        Only the sets depend on the temperature and the class weights, which can be set back. A
        change to the head drops everything. Scores that came from its support alone can be measured
        on that again.
        """
        if is_capturing():  # A graph is recorded from the head as it is.
            return None
        with _SCORING:
            changed = self._stamp.changed(self._current_stamp()) if self._stamp else None
            if changed == "head":
                self._start_from(None if len(self.record.surprise) else self.head.stored_rows)
            return changed

    def _keep(self, record: Record, cross_validated: int = 0) -> Self:
        self._summarised()
        if not len(self.ignorance) and (rows := self.head.stored_rows) is not None:
            self.ignorance = ignorance_of(rows)
        self.record, self._unscored = record.to(self.device), None
        self._stamp, self._cross_validated = self._current_stamp(), cross_validated
        return self

    def _without_sets(self) -> Record:
        kept = Record(self.record.profile, novelty=self.record.novelty, weights=self.record.weights)
        return kept.to(self.device)

    def _summarised(self) -> TrainingRows:
        """The summaries of the training rows, which are empty if those are not known."""
        with _SCORING, torch.inference_mode(False):
            self._drop_outdated()
            rows = self._unscored or self.head.stored_rows
            if rows and rows.labels.ndim == 1 and not len(self.training_rows.fingerprint):
                self.training_rows.fit(rows.to(self.device))
            return self.training_rows

    def _score_training_rows(self) -> None:
        """Turn the training rows into held-out novelty scores, unless that is done already."""
        with _SCORING, torch.inference_mode(False), torch.no_grad():
            self._drop_outdated()
            if self._unscored is None:
                return
            self._summarised()
            rows = self._unscored.relabelled(self._unscored.labels).without_padding()
            scores, weights = getattr(self.head, "held_out_novelty", None), None
            profile = None
            if can_be_split(rows) and (scores is None or rows.weights is not None):
                found = held_out(self.head, rows.to(self.device), folds_for(rows), None)
                scores, profile = cast(Tensor, found.novelty), found.profile()
                weights = independent_weights(scores, found.rows.weights, found.rows.groups)
            elif can_be_split(rows):  # The head's scores name no rows, so only the columns count.
                rows = replace(rows, groups=groups_of(rows, folds_for(rows))).to(self.device)
                profile = Profile().fit(rows, self.ignorance.new_full(rows.labels.shape, math.inf))
            # A row that is alone shows nothing of what is ordinary, so all others count as that.
            scores = self.ignorance.new_full((1,), math.inf) if scores is None else scores
            self.record, self._unscored = Record(profile, novelty=scores, weights=weights), None
            self.record.to(self.device)

    def _with_novelty(self, purpose: str) -> Record:
        self._score_training_rows()
        if len(self.record.novelty) == 0:
            raise ValueError(
                f"{purpose} has no held-out scores for the head as it is. Fit on one table through "
                "this object, or call conformalize. If it has only class names, add examples."
            )
        return self.record

    def __getstate__(self) -> dict[str, Any]:
        self._score_training_rows()
        return super().__getstate__()

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._score_training_rows()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._forget(calibration=True)
        upgrade_decider(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _drop_stale_sets(measured: MeasuredHead, state: dict[str, Any], prefix: str, _: Any) -> None:
    """Loading would make them look current."""
    if measured._drop_outdated():
        state.update(measured._without_sets().state_dict(prefix=prefix + "record."))


def _stamp_loaded(measured: MeasuredHead, _: Any) -> None:
    if len(measured.record.novelty):
        measured._stamp = measured._current_stamp()


def ignorance_of(rows: Support) -> Tensor:
    """`(1,)`: what the mean number of rows in a class leaves to ignorance."""
    classes = sum(size > 0 for size in rows.sizes) * math.prod(rows.labels.shape[:-1])
    return 1 - trust.sample_size_reliability((rows.labels >= 0).sum().float()[None] / classes)
