"""A head's scores on held-out samples, kept in step with the head."""

import math
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from belieftorch.decision import overlap
from belieftorch.decision.attribution import background_of
from belieftorch.decision.samples import Samples, held_out, refuse_infinity, stored_samples
from belieftorch.heads.base import Head
from belieftorch.runtime.notices import warn
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.streaming import moved

# Each copy sees nine tenths of the support, so its scores are close to the full head's.
_NOVELTY_FOLDS = 10
# The first use of the novelty scores computes them, and several threads may be first at once.
_SCORING = threading.RLock()
# The first release saved none of these.
_NEWER_BUFFERS = ("set_labels", "training_rows", "background", "rows_per_class")
_BUFFERS = ("set_scores", "novelty_scores", *_NEWER_BUFFERS)


class ScoredHead(Stateful):
    """The state of a `Decider`: a head, and what held-out samples showed about it.

    Each score is recorded together with the head's `revision`, and is not used under another.

    Attributes:
        set_scores: `(n,)`, ascending: minus the log-probability of each held-out sample's class.
        set_labels: `(n,)`: those classes.
        novelty_scores: `(n,)`, ascending.
        training_rows: A fingerprint of the training rows, for a head that does not keep them.
        background: Likewise, a few quantiles of each column, to explain by column against.
        rows_per_class: `(1,)`: the mean number of training rows in a class, or empty if unknown.
    """

    set_scores: Tensor
    set_labels: Tensor
    novelty_scores: Tensor
    training_rows: Tensor
    background: Tensor
    rows_per_class: Tensor

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head = head
        self._forget()
        self.register_load_state_dict_post_hook(_after_loading)

    @property
    def device(self) -> torch.device:
        """Where the head is."""
        return self.head.log_temperature.device

    def _forget(self) -> None:
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0, device=self.device))
        # The training rows, until their novelty scores are needed.
        self._unscored: Samples | None = None
        # Whether those scores may be computed again from the head's support when that changes.
        self._follows_support = False
        self._revision: Any = None
        self._set_options: tuple[float, Any] | None = None

    def _features(self, given: Any) -> Tensor:
        """The input as one tensor on the head's device."""
        return moved(self.head.as_features(given), self.device)

    def _fitted_on(self, samples: Samples) -> None:
        """Start afresh with a head that was just fitted on these samples."""
        self._forget()
        self.rows_per_class = _rows_per_class(samples.labels)
        if samples.features.ndim == 2:
            # Copies: changing the caller's tensors must not change the threshold.
            own = stored_samples(self.head)
            self._unscored = Samples(
                samples.features.clone() if own is None else own.features,
                samples.labels.clone(),
                None if samples.groups is None else samples.groups.clone(),
            )
            self._follows_support = samples.groups is None
        self._revision = self.head.revision

    def _follow_support(self) -> None:
        """Start afresh, and take the novelty scores from the head's support when needed."""
        self._forget()
        self._follows_support, self._revision = True, "not scored yet"

    def _labelled(self, features: Any, labels: Tensor, cv: int | None, groups: Any) -> Samples:
        """Checked samples on the head's device, with a warning if the head has seen them."""
        if labels is None:
            raise ValueError("Held-out samples need their labels.")
        samples = Samples.of(self._features(features), labels, groups).with_one_class()
        real = samples.features[samples.labels >= 0]
        refuse_infinity(real)
        if cv is None and len(trained := self._fingerprint()):
            share = overlap.share_trained_on(real, trained)
            if share:
                warn(
                    f"{share:.0%} of these rows were also given to fit. The model is too sure of "
                    "them, so the stated rates will not hold. Pass rows that were held out, or "
                    "the training rows with cv=10."
                )
        return samples

    def _scored(
        self, score: Callable[[Head, Samples], Tensor], samples: Samples, cv: int | None
    ) -> tuple[Tensor, Tensor]:
        """The held-out scores `(n, k)` of the real samples, and their labels `(n,)`."""
        scores, truths = [], []
        for head, part in held_out(self.head, samples, cv):
            found = score(head, part)
            if cv is not None:
                # A new row that equals this one gets the whole head's score. In discrete data many
                # do, and a threshold between the two scores would turn all of them away.
                found = found.maximum(score(self.head, part))
            labels = part.labels.expand(found.shape[:-1])
            scores.append(found[labels >= 0])
            truths.append(labels[labels >= 0])
        return torch.cat(scores), torch.cat(truths)

    def _record(self, set_scores: Tensor, labels: Tensor, novelty_scores: Tensor) -> None:
        self._describe_training()
        self.set_scores, order = set_scores.sort(stable=True)
        self.set_labels = labels[order]
        self.novelty_scores = novelty_scores.sort().values
        self._unscored, self._follows_support = None, False
        self._revision, self._set_options = self.head.revision, self._options_of_sets

    def _current_set_scores(self) -> Tensor:
        if len(self.set_scores) == 0:
            raise ValueError(
                "Conformal sets need conformalize first, after any calibrate: give it held-out "
                "samples, or the training samples with cv=10. method='dominance' needs neither."
            )
        if self._sets_are_stale:
            raise _stale("predict_set")
        return self.set_scores

    def _current_novelty_scores(self, purpose: str) -> Tensor:
        self._score_support()
        if len(self.novelty_scores) == 0:
            raise ValueError(
                f"{purpose} has no held-out scores to go by. Fit on one table of at least 2 "
                "different samples through this object, or call conformalize with held-out samples."
            )
        if self._head_changed:
            raise _stale(purpose)
        return self.novelty_scores

    @property
    def _head_changed(self) -> bool:
        return self._revision is not None and self._revision != self.head.revision

    @property
    def _options_of_sets(self) -> tuple[float, Any]:
        """What the conformal scores depend on, beside the head's revision."""
        return self.head.temperature, getattr(self, "class_weight", None)

    @property
    def _sets_are_stale(self) -> bool:
        if self._head_changed or self._set_options is None:
            return self._head_changed
        (then, weights_then), (now, weights) = self._set_options, self._options_of_sets
        return weights is not weights_then or not math.isclose(then, now, rel_tol=1e-5)

    def _score_support(self) -> None:
        """Turn the training rows into held-out novelty scores, unless that is done already."""
        with _SCORING, torch.inference_mode(False), torch.no_grad():
            samples = self._unscored
            if self._head_changed:
                samples = stored_samples(self.head) if self._follows_support else None
            if samples is not None:
                samples, scores = samples.to(self.device), self.novelty_scores.new_empty(0)
                if (known := getattr(self.head, "held_out_novelty", None)) is not None:
                    scores = known
                elif samples.can_be_split():
                    scores = self._scored(_novelty, samples, _NOVELTY_FOLDS)[0][:, 0]
                self._describe_training()
                self.novelty_scores, self._revision = scores.sort().values, self.head.revision
            self._unscored = None

    def _summary(self, summarise: Callable[[Tensor], Tensor], stored: Tensor) -> Tensor:
        """A summary of the head's training rows, which is empty if they are not known."""
        samples = stored_samples(self.head) or (None if self._head_changed else self._unscored)
        if samples is not None:
            return moved(summarise(samples.features), self.device)
        return stored[:0] if self._head_changed else stored

    def _fingerprint(self) -> Tensor:
        return self._summary(overlap.fingerprint, self.training_rows)

    def _background(self) -> Tensor:
        return self._summary(background_of, self.background)

    def _describe_training(self) -> None:
        """Record what is known of the training rows, before they are let go."""
        if (samples := stored_samples(self.head)) is not None:
            self.rows_per_class = _rows_per_class(samples.labels)
            return
        self.training_rows, self.background = self._fingerprint(), self._background()
        if self._head_changed:
            self.rows_per_class = self.rows_per_class[:0]

    def __getstate__(self) -> dict[str, Any]:
        self._score_support()
        return super().__getstate__()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._score_support()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Loading would make stale scores look current.
        stale = ("set_scores", "set_labels") if self._sets_are_stale else ()
        for name in _BUFFERS if self._head_changed else stale:
            destination[prefix + name] = destination[prefix + name][:0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        self._forget()
        for name in _NEWER_BUFFERS:
            state_dict.setdefault(prefix + name, torch.empty(0))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _after_loading(scored: ScoredHead, _: Any) -> None:
    if len(scored.novelty_scores):
        scored._revision, scored._set_options = scored.head.revision, scored._options_of_sets


def _novelty(head: Head, samples: Samples) -> Tensor:
    return head.novelty_score(samples.features)[..., None]


def _rows_per_class(labels: Tensor) -> Tensor:
    real = labels[labels >= 0]
    size = len(real) / len(real.unique()) / math.prod(labels.shape[:-1])
    return torch.tensor([size], dtype=torch.float32, device=labels.device)


def _stale(purpose: str) -> ValueError:
    return ValueError(
        f"The head has changed since the thresholds of {purpose} were measured, so the stated "
        "rate would not hold. Call conformalize again."
    )
