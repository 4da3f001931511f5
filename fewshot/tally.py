"""Running totals of one head's answers.

They are kept on the host, in float64. So every device gives the same sums in the same order, even
one without float64 (MPS) or with unordered additions (CUDA).
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from belieftorch.decision import expected_calibration_error, reliability_bins
from fewshot.adapters import is_transductive
from fewshot.preparation import Prepared
from fewshot.results import Result


class Answers(NamedTuple):
    """A head's answers in E episodes, each with Q queries of known classes and U of unknown ones.

    Attributes:
        prediction: `(E, Q)`.
        confidence: `(E, Q)`: the probability of the prediction, if the head has any.
        novelty: `(E, Q + U)`, when U is not 0.
    """

    prediction: Tensor
    confidence: Tensor | None = None
    novelty: Tensor | None = None


def on_host(answers: Mapping[str, Answers]) -> Mapping[str, Answers]:
    """Every head's answers on the CPU, by one copy, since each copy makes the host wait."""
    tensors = [field for found in answers.values() for field in found if field is not None]
    if tensors[0].is_cpu:
        return answers
    # If there is a float among them all become floats, which hold a class's number exactly.
    parts = iter(torch.cat(tensors, 1).cpu().split([tensor.shape[1] for tensor in tensors], 1))

    def moved(field: Tensor | None) -> Any:
        return None if field is None else next(parts)

    return {name: Answers(*map(moved, found)) for name, found in answers.items()}


class Tally:
    """The totals of one head over `episodes` episodes of `way` classes."""

    def __init__(self, episodes: int, way: int, *, unknown: bool) -> None:
        self.way = way
        self.accuracy = torch.zeros(episodes, dtype=torch.float64, device="cpu")
        self.areas = torch.zeros(episodes if unknown else 0, dtype=torch.float64, device="cpu")
        self.bins = reliability_bins(self.accuracy[:0], self.accuracy[:0])
        # Batches with a NaN, and with a label that is no class. They are reported at the end,
        # when every process knows of them.
        self.faults = torch.zeros(2, dtype=torch.int64, device="cpu")

    def add(self, start: int, answers: Answers, truth: Tensor) -> None:
        """Count the episodes from number `start` on, whose queries have the classes `truth`."""
        prediction, confidence, novelty = answers
        correct, known = prediction == truth, truth.shape[1]
        span = slice(start, start + len(truth))
        self.accuracy[span] = correct.sum(-1).double() * 100 / known
        if confidence is None:
            self.faults[1] += ((prediction < 0) | (prediction >= self.way)).any()
        elif confidence.sum().isnan():
            self.faults[0] += 1
        else:
            self.bins += reliability_bins(confidence, correct)
        if novelty is not None:
            self.faults[0] += novelty.isnan().any()
            self.areas[span] = auroc(novelty[:, :known], novelty[:, known:])

    def merge(self, device: torch.device) -> None:
        """Add up the tallies of all processes, each of which counted different episodes."""
        if "cpu" in dist.get_backend_config():
            device = torch.device("cpu")
        elif device.type == "cpu":  # NCCL takes CUDA tensors only
            device = torch.device("cuda")
        for total in (self.accuracy, self.areas, self.bins, self.faults):
            if total.numel():
                shared = total.to(device)
                dist.all_reduce(shared)
                total.copy_(shared)

    def result(self, name: str, prepared: Prepared, drawn: dict[str, Any]) -> Result:
        """The figures of the head that was counted, on the episodes that `drawn` describes."""
        if self.faults[0]:
            raise ValueError(f"The head {name} gave NaN scores, so its accuracy has no meaning.")
        if self.faults[1]:
            raise ValueError(
                f"The head {name} gave labels outside 0..{self.way - 1}. A label is the position "
                "of a class in the episode's support."
            )
        return Result(
            name,
            self.accuracy,
            expected_calibration_error(self.bins).item() if self.bins.any() else None,
            100 * self.areas.mean().item() if len(self.areas) else None,
            prepared.resolved,
            is_transductive(prepared.head),
            drawn,
        )


def auroc(known: Tensor, unknown: Tensor) -> Tensor:
    """`(...)`: the share of pairs in which the unknown query scores higher; a tie counts half."""
    ordered, unknown = known.contiguous().sort().values, unknown.contiguous()
    below = torch.searchsorted(ordered, unknown) + torch.searchsorted(ordered, unknown, right=True)
    return below.sum(-1, dtype=torch.float64) / (2 * known.shape[-1] * unknown.shape[-1])
