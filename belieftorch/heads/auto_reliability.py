"""`reliability="auto"`: cross-validate a fusion's sources, and judge them on each new row."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Head
from belieftorch.heads.source_set import Columns, SourceSet, by_episode, fitted_copy
from belieftorch.heads.verdict import Verdict
from belieftorch.mass import Mass, ProductMass
from belieftorch.runtime.notices import withheld
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.selection.folds import SharedFolds
from belieftorch.selection.reliability import sample_size_reliability
from belieftorch.selection.trust import Opinions, Trust
from belieftorch.sources.absent import Present, spread_logs
from belieftorch.sources.base import Source
from belieftorch.sources.discriminant import DiscriminantSource
from belieftorch.sources.nearest_rows import NearestRows
from belieftorch.sources.possibility import log_scores
from belieftorch.support import Support, as_support


class AutoReliability(Stateful):
    """What held-out folds of one table showed about the sources of a `SourceSet`.

    Attributes:
        trust: The calibrations, reliabilities and weights.
        nearest: For each source, a novelty score to use if it has none of its own.
        joint: The source that sees the inputs of all the others. It is not fitted if unwanted.
        counts: `(C,)`: the training rows of each class.
        classes: The classes that have any.
        held_out_novelty: The fusion's novelty scores of training rows, each from the other folds.
    """

    counts: Tensor
    classes: Tensor
    joint_columns: Tensor
    held_out_novelty: Tensor

    def __init__(self, count: int) -> None:
        super().__init__()
        self.trust, self.joint = Trust(), DiscriminantSource()
        self.nearest = nn.ModuleList(NearestRows() for _ in range(count))
        declare_buffers(self, "counts", "classes", "joint_columns", "held_out_novelty")

    @property
    def has_joint(self) -> bool:
        """Whether there is a joint source."""
        return len(self.joint_columns) > 0

    def forward(self, sources: SourceSet, query: Tensor) -> Verdict:
        """The verdict on `(*batch, Q, D)`."""
        rows = query.flatten(0, -2)
        parts = [self._asked(sources, number, rows) for number in range(len(sources))]
        if self.has_joint:
            own = rows[:, self.joint_columns]
            logs = self.joint.evidence(own).log_possibility
            parts.append((logs, self.joint.novelty_score(own), _has_every_input(sources, rows)))
        opinions = self._opinions(parts, working_dtype(query))
        probabilities, reliability, weight = self.trust(opinions, joint=self.has_joint)
        per_class = self.counts.sum().to(weight.dtype) / len(self.classes)
        found = Verdict(
            spread_logs(probabilities, Present(self.classes, len(self.counts)), 0),
            reliability,
            weight,
            opinions.speaks,
            self.trust.novelty(opinions),
            sample_size_reliability(per_class).expand(rows.shape[:1]),
        )
        return Verdict(*(part.unflatten(0, query.shape[:-1]) for part in found))

    def _asked(self, sources: SourceSet, number: int, rows: Tensor) -> tuple[Tensor, ...]:
        logs, novelty, speaks = _answers(sources, number, rows)
        if novelty is None:
            novelty = self.nearest[number](sources.input_of(number, rows)[0])
        return logs, novelty, speaks

    def _opinions(self, parts: list[Any], dtype: torch.dtype) -> Opinions:
        logs, novelty, speaks = (torch.stack(column, 1) for column in zip(*parts, strict=True))
        return Opinions(logs[..., self.classes].to(dtype), novelty.detach().to(dtype), speaks)


class EachTable(nn.Module):
    """A separately learned `SourceSet` for each support of a batch."""

    def __init__(self, tables: list[SourceSet], batch: tuple[int, ...]) -> None:
        super().__init__()
        self.tables, self.batch, self.has_joint = nn.ModuleList(tables), batch, False

    def forward(self, sources: SourceSet, query: Tensor) -> Verdict:
        """The verdict on `(*batch, Q, D)`."""
        pairs, places = by_episode(self.batch, query)
        found = [self.tables[n].auto(self.tables[n], own) for n, own in pairs]  # type: ignore[operator]
        return Verdict(*(torch.stack(field)[places] for field in zip(*found, strict=True)))

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(
            "A Fusion with reliability='auto' cannot be saved once it is fitted on a batch of "
            "supports. Fit it on one table, or give it fixed reliabilities."
        )


def with_learned_reliability(
    sources: SourceSet, support: Support, columns: Columns, *, joint: bool, seed: int
) -> SourceSet:
    """Fitted copies of the sources, with their `auto` learned on held-out folds."""
    features, labels, batch = support.features, support.labels, support.features.shape[:-2]
    if batch:
        if joint:
            raise ValueError("joint=True needs one table (N, D), not a batch of supports.")
        pairs = zip(features.flatten(0, -3), labels.flatten(0, -2), strict=True)
        episodes = (as_support(*pair, support.num_classes) for pair in pairs)
        fitted = sources.fitted(support, columns)
        with withheld():
            tables = [
                with_learned_reliability(sources, one, columns, joint=False, seed=seed)
                for one in episodes
            ]
        fitted.auto = EachTable(tables, tuple(batch))
        return fitted
    support = support.without_padding()
    features, labels = support.features.detach(), support.labels
    splits = SharedFolds.of(support, seed)
    known: dict[str, tuple[Tensor, ...]] = {}

    def fit(name: str, source: Source, own: Support) -> Source:
        has_input = own.labels >= 0
        if not isinstance(source, DiscriminantSource) or not has_input[splits.scored].any():
            return fitted_copy(source, own)
        twin = copy.deepcopy(source)
        known[name] = _fit_held_out(twin, own.features, has_input, splits)
        return twin

    fitted = sources.fitted(support, columns, fit)
    auto = fitted.auto = AutoReliability(len(sources)).to(features.device)
    auto.counts = support.counts.clone()
    auto.classes = auto.counts.nonzero()[:, 0]
    with torch.no_grad(), withheld():
        parts = [
            known.get(name) or _cross_validated(sources, fitted, name, support, columns, splits)
            for name in sources
        ]
        whole = _has_every_input(fitted, features)
        knows = fitted.counts[:, auto.classes] > 0
        if joint and len(sources) > 1 and _can_be_joined(whole, splits, len(auto.classes)):
            knows = torch.cat([knows, torch.ones_like(knows[:1])])
            auto.joint_columns = (fitted.reads >= 0).any(0).nonzero()[:, 0]
            own, categorical = features[:, auto.joint_columns], _categorical(fitted)
            parts.append(_fit_held_out(auto.joint, own, whole, splits, categorical))
        opinions = auto._opinions(parts, working_dtype(features))
        truth = torch.searchsorted(auto.classes, labels[splits.scored]).where(
            splits.class_seen_in_training, -1
        )
        scored = replace(support.take(splits.scored), labels=truth)
        auto.trust.fit(opinions, scored, support.totals[auto.classes], knows, joint=auto.has_joint)
        novelty = auto.trust.novelty(opinions)
        auto.held_out_novelty = novelty[novelty.isfinite()]
    return fitted


def refitted(sources: SourceSet, support: Support, columns: Columns) -> SourceSet:
    """Copies of fitted sources, fitted on other rows, with the same weights and reliabilities."""

    def fit(_: str, source: Source, own: Support) -> Source:
        if not isinstance(source, DiscriminantSource):
            return fitted_copy(source, own)
        return source.refit(own.take(own.labels >= 0))

    fitted = sources.fitted(support, columns, fit)
    auto = fitted.auto = copy.deepcopy(sources.auto)
    features, labels = support.features, support.labels
    if auto.has_joint and (whole := _has_every_input(fitted, features) & (labels >= 0)).any():
        joint = replace(support, features=features[:, auto.joint_columns])
        auto.joint = auto.joint.refit(joint.take(whole))
    for number, nearest in enumerate(auto.nearest):
        if len(nearest.anchors):
            own, has_input = fitted.input_of(number, features)
            own = own if has_input is None else own[has_input]
            nearest.fit(own[:: -(-len(own) // len(nearest.anchors))])
    return fitted


def _answers(sources: SourceSet, number: int, rows: Tensor) -> tuple[Tensor, Any, Tensor]:
    """One source's log-scores `(Q, C)`, its own novelty scores or None, and where it speaks."""
    source, (mass, has_input) = sources.values()[number], sources.opinion(number, rows)
    speaks = torch.ones_like(rows[:, 0], dtype=torch.bool) if has_input is None else has_input
    if not isinstance(source, DiscriminantSource):
        # A source that leaves every class fully plausible says nothing. This is tested on the
        # logarithms, since a plausibility just under 1 would be rounded to 1.
        speaks = speaks & (log_scores(mass).amin(-1) < 0)
    novelty = None
    # A head's default score is its conflict, which need not grow with distance.
    inherited = isinstance(source, Head) and type(source).remoteness is Head.remoteness
    if hasattr(source, "novelty_score") and not inherited:
        novelty = source.novelty_score(sources.input_of(number, rows)[0])  # type: ignore[operator]
    return _logs(mass), novelty, speaks


def _logs(mass: Mass) -> Tensor:
    return mass.log_possibility if isinstance(mass, ProductMass) else mass.log_pignistic()


def _blank(splits: SharedFolds, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The scores, novelty and mask of a source that said nothing about any scored row."""
    logs = like.new_zeros(len(splits.scored), splits.rows.num_classes, dtype=working_dtype(like))
    novelty = torch.full_like(logs[:, 0], math.nan)
    return logs, novelty, torch.zeros_like(novelty, dtype=torch.bool)


def _fit_held_out(
    source: DiscriminantSource,
    features: Tensor,
    has_input: Tensor,
    splits: SharedFolds,
    categorical: Sequence[int] = (),
) -> tuple[Tensor, ...]:
    logs, novelty, _ = _blank(splits, features)
    speaks = has_input[splits.scored]
    found = source.fit_held_out(features[has_input], splits.only(has_input), categorical)
    logs[speaks], novelty[speaks] = found
    return logs, novelty, speaks


def _cross_validated(
    sources: SourceSet,
    fitted: SourceSet,
    name: str,
    support: Support,
    columns: Columns,
    splits: SharedFolds,
) -> tuple[Tensor, ...]:
    """What copies of one source say about the scored rows that they were fitted without."""
    number, scored = sources.names.index(name), support.features[splits.scored]
    logs, novelty, speaks = _blank(splits, scored)
    usable, alone = fitted.input_of(number, support.features)[1], SourceSet({name: sources[name]})
    for kept, held in splits:
        if usable is None or usable[kept].any():
            found = _answers(alone.fitted(support.take(kept), columns), 0, scored[held])
            logs[held], speaks[held] = found[0].to(logs.dtype), found[2]
            novelty[held] = math.nan if found[1] is None else found[1].to(logs.dtype)
    if (in_sample := _answers(fitted, number, scored)[1]) is not None:
        # A new row that equals a training row gets this score, and must not look strange.
        return logs, novelty.maximum(in_sample), speaks
    own, has_input = fitted.input_of(number, scored)
    rows = slice(None) if has_input is None or not has_input.any() else has_input
    nearest = fitted.auto.nearest[number].fit(own[rows])
    novelty[rows] = nearest.held_out(splits.fold_of[splits.scored][rows])
    return logs, novelty, speaks


def _has_every_input(sources: SourceSet, rows: Tensor) -> Tensor:
    whole = torch.ones_like(rows[:, 0], dtype=torch.bool)
    for number in range(len(sources)):
        has_input = sources.input_of(number, rows)[1]
        whole = whole if has_input is None else whole & has_input
    return whole


def _can_be_joined(whole: Tensor, splits: SharedFolds, classes: int) -> bool:
    """Whether the rows that have every source are most of the rows, and cover every class."""
    most = 2 * int(whole[splits.scored].sum()) > len(splits.scored)
    return most and len(splits.rows.labels[whole].unique()) == classes


def _categorical(sources: SourceSet) -> list[int]:
    """Which of the joint source's columns some source takes as categorical."""
    reads = sources.reads.cpu()
    marked = [
        torch.isin(read, read.new_tensor(getattr(source, "categorical", None) or []))
        for source, read in zip(sources.values(), reads, strict=True)
    ]
    return torch.stack(marked).any(0)[(reads >= 0).any(0)].nonzero()[:, 0].tolist()
