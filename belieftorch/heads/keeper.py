"""The one mechanism that keeps a head's fit in step with its options, transform and device."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.heads.fitted import Fitted, learned, transformed
from belieftorch.heads.store import SupportStore
from belieftorch.runtime.notices import warn
from belieftorch.runtime.stamps import Stamp, in_eval_mode, plain_attributes, stamp, version
from belieftorch.runtime.state import convert_keeping_digits, option_defaults
from belieftorch.runtime.streaming import moved
from belieftorch.runtime.tracing import is_capturing, is_transforming
from belieftorch.sources.absent import Present
from belieftorch.sources.base import Source
from belieftorch.support import Support, as_support, check_query, refuse_non_finite, soft_support
from belieftorch.transforms.base import Transform, fit_counts

if TYPE_CHECKING:
    from belieftorch.heads.base import Head

State = TypeVar("State")


class Keeper(Generic[State]):
    """Holds a head's fit, with a record of all that the fit depended on.

    `current` compares that record with the head before each use. After a change, a head that keeps
    its support learns from it again, and any other head refuses to answer until it is fitted
    again. A `fit`, `add`, `remove` or new option that fails leaves the head as it was.

    Attributes:
        fitted: The fit, or None. If the head stores its state itself, `fitted.state` is None.
        store: The support, for a head that keeps it.
        revision: Counts the changes that may have changed the head's answers.
    """

    def __init__(self) -> None:
        self.fitted: Fitted[State] | None = None
        self.store: SupportStore | None = None
        self.revision = 0
        self._settings: dict[str, Any] = {}
        self._stamp = Stamp([], [])
        self._rows: list[tuple[Tensor, int]] = []
        self._versions: list[int] = []
        self._fits: list[int] = []
        self.has_unchecked_options = False

    def current(self, head: "Head[State]") -> Fitted[State]:
        """The fit, brought up to date."""
        fitted, store = self.fitted, self.store
        if fitted is None:
            raise RuntimeError(
                f"This {type(head).__name__} is not fitted. Call fit(support, labels) first, or "
                "pass support= and labels= with the query."
            )
        if not head.keeps_support and (kept := head.kept()) is not None:
            fitted = fitted._replace(state=kept[0])
        if is_capturing():
            if store is None or not self._graph_needs_support(head):
                return fitted
            with torch.no_grad():
                return learned(head, store.rows, fitted.transform)
        if self._is_current(head):
            return fitted
        if store is None:
            now, then = _settings(head), self._settings
            name = next(
                (name for name in now | then if now.get(name) != then.get(name)), "transform"
            )
            raise ValueError(
                f"{name} was changed after this {type(head).__name__} was fitted, and the head "
                "keeps no samples to learn from again. Call fit, or undo the change."
            )
        if not self._has_its_rows(head):
            rows = _stored_rows(head, len(head.class_sizes))
            store = SupportStore(replace(rows, shards=store.rows.shards))
        if is_transforming():  # the weights are torch.func's stand-ins, which must not be kept
            return learned(head, store.rows, _for_inference(head.transform))
        return self._keep_rows(head, store)

    def fit(self, head: "Head[State]", support: Support) -> None:
        """Fit the head on a checked support, on the support's device."""
        with _storing():
            support = replace(support, features=support.features.detach())
            allow = head.takes_missing
            refuse_non_finite(support.features, "support", support.labels, allow_nan=allow)
            if head.log_temperature.device != support.features.device:
                head.to(support.features.device)
            if head.keeps_support:
                # The groups are not stored, so a loaded head could not use them.
                self._keep_rows(head, SupportStore.of(replace(support, groups=None)))
            else:
                self.learn(head, support)

    def learn(self, head: "Head[State]", support: Support) -> None:
        """Make the head answer from this support, without checking or detaching it."""
        fitted = learned(head, support, head.transform)
        if not head.keeps_support:
            head.keep(fitted.state)
            head.class_mask = None if fitted.present is None else fitted.present.mask()
            fitted = fitted._replace(state=None)
        self.adopt(head, fitted)

    def add(self, head: "Head[State]", features: Tensor, labels: Tensor) -> None:
        """Add rows to the support. A head whose `extend` allows it learns from those alone."""
        fitted, store = self._editable(head, "add")
        check_query(features, fitted.width)
        with _storing():
            new = as_support(moved(features.detach(), fitted.device), labels, head.num_classes)
            refuse_non_finite(new.features, "support", new.labels)
            store, state = store.adding(new), None
            fixed = getattr(head.transform, "is_fitted", True)
            fixed = fixed and head.trust_labels and store.rows.plausibility is None
            if fixed and fitted.present is None and not store.rows.padded:
                rows = replace(new, features=transformed(new.features, fitted.transform))
                state = head.extend(fitted.state, rows)
            if state is None:
                self._keep_rows(head, store)
            else:
                grown = fitted._replace(state=state, num_classes=store.rows.num_classes)
                self.adopt(head, grown, store)

    def remove(
        self, head: "Head[State]", classes: Iterable[int] | None, rows: Iterable[int] | None
    ) -> None:
        """Take rows out of the support."""
        with _storing():
            self._keep_rows(head, self._editable(head, "remove")[1].removing(classes, rows))

    def set_option(self, head: "Head[State]", name: str, value: Any) -> None:
        """Check an option as the constructor would, set it, and let it take effect."""
        before: Any = getattr(head, name, None)
        if name == "learn_temperature" and value != before:
            raise ValueError("learn_temperature cannot change after fit. Make a new head with it.")
        # Only our own constructors are known to be safe to call again.
        if type(head).__module__.startswith("belieftorch."):
            value = getattr(type(head)(**head.options() | {name: value}), name)
        nn.Module.__setattr__(head, name, value)
        try:
            if self.store is not None and name == "num_classes":
                rows = _stored_rows(head, value)
                self._keep_rows(head, SupportStore(replace(rows, shards=self.store.rows.shards)))
            elif self.store is not None:
                self.current(head)
        except Exception:
            nn.Module.__setattr__(head, name, before)
            raise
        if name in head.live_options and name != "memory" and value != before:
            self.revision += 1

    def convert(self, head: "Head[State]", fn: Callable[[Tensor], Tensor], recurse: bool) -> None:
        """Do `Module.to` or one of its relatives, and move the fit along."""
        if self.store is not None and not self._has_its_rows(head):
            self.current(head)
        current = self.fitted is not None and self._is_current(head)
        revision, settings, store = self.revision, self._settings, self.store
        audit = self.fitted and self.fitted.audit
        support = None if store is None else _converted(store, fn)
        if support is not None:
            head.support = support.new_empty(0)  # so that it is not converted a second time
        convert_keeping_digits(head, fn, recurse)
        if store is not None and support is not None:
            head.support = support
            if support is not store.rows.features or not self._is_current(head):
                rows = replace(store.rows, features=support, labels=head.labels)
                rows = replace(rows, plausibility=head.label_plausibility)
                self._keep_rows(head, SupportStore(rows))
        elif self.fitted is not None:
            self.rebuild(head)
            self._settings = settings
            self.fitted = self.fitted and self.fitted._replace(audit=audit)
        if current:
            self.revision = revision

    def rebuild(self, head: "Head[State]") -> None:
        """Take up whatever is in the head's buffers, as after loading a `state_dict`."""
        self.forget()
        if not head.keeps_support:
            if (kept := head.kept()) is not None:
                mask = head.class_mask
                present = None if mask is None else Present(mask.nonzero()[:, 0], len(mask))
                fitted: Any = Fitted(None, *kept[1:], head.log_temperature.device, present=present)
                self.adopt(head, fitted)
        elif head.support.numel():
            self.fit(head, _stored_rows(head, len(head.class_sizes) or None))

    def forget(self) -> None:
        """Drop the fit."""
        self.fitted = self.store = None
        self._rows = []

    @contextmanager
    def changing(self, head: "Head[State]") -> Iterator[None]:
        """Let several things about the head change together, and then learn from its support."""
        store = self.store
        self.forget()
        with _storing():
            yield
        if store is not None:
            self._keep_rows(head, store)

    def adopt(
        self, head: "Head[State]", fitted: Fitted[State], store: SupportStore | None = None
    ) -> None:
        """Make this the head's fit."""
        if store is not None:
            head.support, head.labels = store.rows.features, store.rows.labels
            head.label_plausibility = store.rows.plausibility
            head.class_sizes = torch.tensor(store.rows.sizes, device=fitted.device)
        self.fitted, self.store, self._settings = fitted, store, _settings(head)
        self.revision += 1
        self.restamp(head)

    def restamp(self, head: "Head[State]") -> None:
        """Record the transform and the stored rows as they are now."""
        self._stamp, self._fits = stamp(head.transform), fit_counts(head.transform)
        self._versions = [version(tensor) for tensor in self._stamp.tensors]
        rows = [] if self.store is None else [head.support, head.labels]
        self._rows = [(tensor, version(tensor)) for tensor in rows]

    def check_options(self, head: "Head[State]") -> None:
        """Check the options that were set before the first fit, as the constructor would."""
        if self.has_unchecked_options and type(head).__module__.startswith("belieftorch."):
            options = head.options()
            checked = type(head)(**options)
            for name in options.keys() & vars(head).keys():
                vars(head)[name] = getattr(checked, name)
        self.has_unchecked_options = False

    def for_copy(self, head: "Head[State]") -> "Keeper[State]":
        """An up-to-date keeper for a copy or pickle of the head, which must then call `restamp`."""
        if self.store is not None:
            self.current(head)
        twin = copy.copy(self)
        twin._stamp, twin._rows = Stamp([], []), []
        return twin

    def _is_current(self, head: "Head[State]") -> bool:
        same = _settings(head) == self._settings and self._has_its_rows(head)
        return same and stamp(head.transform).values == self._stamp.values

    def _has_its_rows(self, head: "Head[State]") -> bool:
        now = (head._buffers.get("support"), head._buffers.get("labels"))
        return all(t is u and v == version(t) for (t, v), u in zip(self._rows, now, strict=False))

    def _graph_needs_support(self, head: "Head[State]") -> bool:
        """Whether a graph being recorded must pass the support through the transform too."""
        if head.transform is None or fit_counts(head.transform) != self._fits:
            return head.transform is not None
        if torch.compiler.is_dynamo_compiling():  # it would miss an optimiser's later steps
            return any(weight.requires_grad for weight in head.transform.parameters())
        return [version(tensor) for tensor in self._stamp.tensors] != self._versions

    def _keep_rows(self, head: "Head[State]", store: SupportStore) -> Fitted[State]:
        with _storing():
            fitted = learned(head, store.rows, _for_inference(head.transform))
            self.adopt(head, fitted, store)
        return fitted

    def _editable(self, head: "Head[State]", action: str) -> tuple[Fitted[State], SupportStore]:
        if not head.keeps_support:
            raise TypeError(
                f"{type(head).__name__} keeps no samples, so it cannot {action} any. Keep the "
                "features, and fit the head on them again."
            )
        fitted = self.current(head)
        assert self.store is not None
        return fitted, self.store


@contextmanager
def _storing() -> Iterator[None]:
    # Tensors made in inference mode could not take part in a later backward pass.
    with torch.inference_mode(False), torch.no_grad():
        yield


def _stored_rows(head: "Head[Any]", num_classes: int | None) -> Support:
    if head.label_plausibility is None:
        return as_support(head.support, head.labels, num_classes)
    return soft_support(head.support, head.label_plausibility, num_classes)


def _settings(head: "Head[Any]") -> dict[str, Any]:
    """The options that `learn` may have read: the head's, and those of its plain sources."""
    found = plain_attributes(head, _all_options(head.__class__))
    for name in head.live_options:
        found.pop(name, None)
    if not head.keeps_support and head._modules:
        for part in head.modules():
            if isinstance(part, Source) and not hasattr(part, "_keeper"):
                own = plain_attributes(part, option_defaults(part.__class__))
                for name, value in own.items():
                    found.setdefault(f"{type(part).__name__}.{name}", []).append(value)
    return found


@cache
def _all_options(kind: type) -> frozenset[str]:
    """The options of a class and of its bases, which a subclass's constructor may not repeat."""
    bases = [base for base in kind.__mro__ if issubclass(base, Source)]
    return frozenset(name for base in bases for name in option_defaults(base))


def _for_inference(transform: Any) -> Any:
    """Dropout and batch statistics would map the support and the queries differently."""
    has_no_modes = transform is None or isinstance(transform, Transform)
    return transform if has_no_modes else in_eval_mode(transform)


def _converted(store: SupportStore, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """The stored features through `fn`, but in their own dtype if the new one is too coarse."""
    features = store.rows.features
    device = fn(features.new_empty(0, dtype=torch.float32)).device
    features = moved(features, device)
    dtype = fn(features.new_empty(0)).dtype
    if store.survives(dtype):
        return fn(features)
    warn(
        f"The support stays in {features.dtype}, since {dtype} would round away the differences "
        "between its rows. Centre the features to store them in less."
    )
    return features
