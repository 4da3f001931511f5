"""How far to trust each of several sources about each row, learned on held-out rows.

Source s becomes calibrated probabilities `p_s`, which are discounted with the reliability
`r_s · typicality_s(row)`. Under Dempster's rule it also gets a weight `w_s`, since sources that
repeat each other must not count in full. The fused plausibility of class i is then in proportion to

    Π_s (r · p_s(i) + 1 - r) ^ w_s
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from belieftorch.runtime.seeds import integers
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.selection.reliability import ordinary_range, typicality
from belieftorch.selection.weights import fit_weights
from belieftorch.support import Support

# Clean training rows cannot show how often a source will be about the wrong thing. These are the
# assumed odds of that for one source, and for any source of a row.
_SOURCE_FAULT_ODDS = 0.25
_ROW_FAULT_ODDS = 0.45
_WEIGHT_PRIOR_STRENGTH = 10.0
_CALIBRATION_PRIOR_STRENGTH = 0.05
# A class's log-score is taken to be at most this many typical gaps behind the best class's. A class
# that a source rules out then has a finite score too.
_RULED_OUT = 30.0


class Opinions(NamedTuple):
    """What S sources say about n rows.

    Attributes:
        logs: `(n, S, C)`: log-probabilities or log-plausibilities, on any scale.
        novelty: `(n, S)`.
        speaks: `(n, S)`: False where the source is missing. Its other values are then ignored.
    """

    logs: Tensor
    novelty: Tensor
    speaks: Tensor


class Trust(Stateful):
    """The calibration, reliability and weight of each source.

    There are two sets of weights. One is fitted on the rows as they are, and the other on rows
    where one source is made to be about something else. A new row mixes the two by the probability
    that all its inputs are sound, judged by their novelty and by how well the sources agree.

    A joint source is one that sees the inputs of all the others, and comes last. It can use how
    they bear on each other, but one faulty input misleads it, so it counts only in the first set.
    """

    scale: Tensor
    calibration: Tensor
    prior: Tensor
    knows: Tensor
    ordinary: Tensor
    reliability: Tensor
    weights: Tensor
    gate: Tensor

    def __init__(self) -> None:
        super().__init__()
        declare_buffers(self, *Trust.__annotations__)

    @torch.no_grad()
    def fit(
        self, held_out: Opinions, rows: Support, counts: Tensor, knows: Tensor, *, joint: bool
    ) -> Self:
        """Learn from the sources' opinions of rows that they were not fitted on.

        Args:
            held_out: About n rows, where n may be 0. A NaN novelty score is left out.
            rows: Those rows. One with the label -1 serves only for its novelty scores.
            counts: `(C,)`: the weight of each class's training rows, none of them 0.
            knows: `(S, C)`: whether the source had any row of the class.
            joint: Whether the last source is a joint one.
        """
        logs, novelty, speaks = held_out
        self.ordinary = torch.stack(
            [ordinary_range(scores) for scores in novelty.where(speaks, torch.nan).mT]
        )
        self.prior = (counts / counts.sum()).to(logs.dtype)
        self.knows = knows
        scored = rows.labels >= 0
        logs, speaks, labels = logs[scored], speaks[scored], rows.labels[scored]
        counted = logs.new_ones(len(labels)) if rows.weights is None else rows.weights[scored]
        self._calibrate(logs, speaks, labels, counted)
        probabilities = self._calibrated(logs)
        self._rate(probabilities, speaks, labels, counted)
        self.weights, self.gate = logs.new_ones(1, logs.shape[1]), logs.new_empty(0)
        if logs.shape[1] > 1:
            self._weigh(probabilities, speaks, labels, counted, joint)
        return self

    def forward(self, opinions: Opinions, *, joint: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The probabilities `(n, S, C)`, and the reliabilities and weights, both `(n, S)`."""
        logs, novelty, speaks = opinions
        probabilities = self._calibrated(logs.where(speaks[..., None], 0))
        typical = typicality(novelty, self.ordinary).to(logs.dtype).where(speaks, 0)
        weights = self.weights.to(logs.dtype)
        weight = weights[0].expand_as(typical)
        if len(self.gate):
            count = logs.shape[1] - joint
            slope, offset = self.gate.to(logs.dtype)
            odds = slope * self._agreement(probabilities[:, :count]) + offset
            sound = odds.sigmoid() * typical[:, :count].amin(1)
            weight = weight.lerp(weights[1], (sound * speaks[:, -1])[:, None])
        return probabilities, typical * self.reliability.to(logs.dtype), weight

    def novelty(self, opinions: Opinions) -> Tensor:
        """`(n,)`: the mean novelty of the sources that speak, each in its own ordinary range."""
        end, unit = self.ordinary.to(opinions.novelty.dtype).unbind(-1)
        scores = (opinions.novelty - end.nan_to_num(posinf=0)) / unit
        mean = scores.where(opinions.speaks, torch.nan).nanmean(1)
        return mean.masked_fill(mean.isnan(), math.inf)

    def _calibrated(self, logs: Tensor) -> Tensor:
        """Probabilities `(n, S, C)`. A class that a source never saw gets the mean of the rest."""
        scores = (self._terms(logs) * self.calibration.to(logs.dtype)[..., None]).sum(-2)
        share = self.knows.to(logs.dtype).mean(-1, keepdim=True)
        known = scores.masked_fill(~self.knows, -math.inf).softmax(-1) * share
        return known.where(self.knows, 1 / logs.shape[-1])

    def _terms(self, logs: Tensor) -> Tensor:
        """`(n, S, 3, C)`: the evidence, a form of it with heavy tails, and the log prior."""
        logs = logs.masked_fill(~self.knows, -math.inf)
        behind = (_behind(logs) / self.scale.to(logs.dtype)[:, None]).clamp_max(_RULED_OUT)
        prior = self.prior.to(logs.dtype).log().expand_as(logs)
        return torch.stack([-behind, -behind.log1p(), prior], -2)

    def _calibrate(self, logs: Tensor, speaks: Tensor, labels: Tensor, counted: Tensor) -> None:
        behind = _behind(logs)
        losing = (behind > 0) & behind.isfinite() & speaks[..., None]
        # Each source's typical gap: the geometric mean of how far the other classes are behind its
        # best one. Dividing by it makes sources of any unit comparable.
        self.scale = behind.where(losing, 1).log().sum((0, 2)).div(losing.sum((0, 2))).exp()
        self.scale = self.scale.where(self.scale > 0, 1)
        terms = self._terms(logs).where(speaks[..., None, None], 0).transpose(0, 1)
        found = fit_weights(
            terms, labels, logs.new_tensor([1, 0, 0]), _CALIBRATION_PRIOR_STRENGTH, counted
        )
        # Even a useless source keeps the order of its classes.
        self.calibration = found.maximum(logs.new_tensor([0, 1e-3, 0]))

    def _rate(self, probabilities: Tensor, speaks: Tensor, labels: Tensor, counted: Tensor) -> None:
        """A source is reliable as far as the held-out rows show that it beats the prior."""
        truth = probabilities.take_along_dim(labels[:, None, None], 2)[..., 0].clamp_min(1e-12)
        gain = (truth / self.prior[labels, None]).log().where(speaks, 0)
        gain = (gain * counted[:, None].to(gain)).sum(0)
        # Schwarz's penalty for the calibration, which would find some gain even in noise.
        informative = logsigmoid(gain - speaks.sum(0).clamp_min(1).log())
        most = 1 / (1 + _SOURCE_FAULT_ODDS / len(self.prior))
        self.reliability = most * (informative - informative.max()).exp()

    def _weigh(
        self, probabilities: Tensor, speaks: Tensor, labels: Tensor, counted: Tensor, joint: bool
    ) -> None:
        count = probabilities.shape[1] - joint
        evidence = (self.reliability[:, None] * (probabilities - 1)).log1p() * speaks[..., None]
        # Simulate faults: in each row, one source's evidence comes from a row of another class.
        rows = torch.arange(len(labels), device=labels.device)
        faulty = (rows % count)[:, None] == torch.arange(count, device=labels.device)
        other = _of_another_class(labels)

        def with_faults(values: Tensor) -> Tensor:
            own = values[:, :count]
            return torch.cat([own, own[other].where(faulty[..., None], own)])

        apart = fit_weights(
            with_faults(evidence), labels.repeat(2), 1.0, _WEIGHT_PRIOR_STRENGTH, counted.repeat(2)
        )
        whole = speaks.all(1)
        truth = probabilities.take_along_dim(labels[:, None, None], 2)[whole, :, 0]
        loss = 1 - truth.clamp_min(1e-3).log().sum(0)
        # Few rows cannot set the weights, so these start from each source's own log-loss.
        merit = (loss.min() / loss) ** 4
        prior_weights = merit / merit.sum() if joint else merit
        together = fit_weights(
            evidence[whole], labels[whole], prior_weights, _WEIGHT_PRIOR_STRENGTH, counted[whole]
        )
        self.weights = torch.stack([pad(apart, (0, int(joint))), together])
        # Logistic regression tells the sound rows from the simulated ones by their agreement.
        agreement = self._agreement(with_faults(probabilities))
        one, usable = torch.ones_like(agreement), torch.cat([whole, whole & whole[other]])
        terms = pad(torch.stack([agreement, one, -one], 1)[..., None], (0, 1))
        is_faulty = torch.cat([torch.zeros_like(labels), torch.ones_like(labels)])
        slope, up, down = fit_weights(
            terms[usable], is_faulty[usable], prior_weights.new_tensor([1, 0, 0]), 1.0
        )
        # Outvoting the best source takes two others, or one that is about as good.
        voters = (self.reliability[:count] > self.reliability.max() / 2).sum()
        first, second = merit[:count].topk(2).values
        odds = _ROW_FAULT_ODDS * torch.where(voters > 2, 1, second / first).clamp_min(1e-3)
        self.gate = torch.stack([slope, up - down - odds.log().to(slope.dtype)])

    def _agreement(self, probabilities: Tensor) -> Tensor:
        """`(n,)`: the log-odds that all the sources describe one object, and not all but one.

        For source s against the rest, the likelihood ratio is `Σ_i p_s(i) · p_rest(i) / prior(i)`.
        """
        count, prior = probabilities.shape[1], self.prior.to(probabilities.dtype)
        lift = (0.999 * probabilities / prior + 0.001).log()
        weight = self.weights[0, :count].mean().clamp_min(0.1) if count > 2 else 1
        rest = ((lift.sum(1, keepdim=True) - lift) * weight + prior.log()).log_softmax(-1)
        return math.log(count) - (rest + lift).logsumexp(-1).neg().logsumexp(-1)


def _behind(logs: Tensor) -> Tensor:
    """How far each class is behind the best one: 0 or more, and infinite if it is ruled out."""
    return (logs.amax(-1, keepdim=True) - logs).nan_to_num(0, posinf=math.inf)


def _of_another_class(labels: Tensor) -> Tensor:
    """`(n,)`: for each row a fixed, scattered choice of a row of another class, if there is one."""
    ordered, order = labels.sort(stable=True)
    start, end = (torch.searchsorted(ordered, labels, right=side) for side in (False, True))
    draws = integers(len(labels), 2**31, 0, labels.device)
    return order[(end + draws % (len(labels) - end + start).clamp_min(1)) % max(1, len(labels))]
