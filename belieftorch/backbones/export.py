"""Backbones, a head and its thresholds as one ONNX graph."""

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.backbones.embedder import Embedder
from belieftorch.backbones.pooling import pooled_features
from belieftorch.backbones.storage import sample_inputs
from belieftorch.decision import Decider
from belieftorch.io.atomic import atomic_path
from belieftorch.runtime.notices import warn, withheld
from belieftorch.runtime.optional import require

# Rounding in another runtime, which a sharp temperature magnifies, stays well below this.
_TOLERANCE = 1e-2


class _Answers(nn.Module):
    """Takes flat inputs, as ONNX does, and hands each backbone its own."""

    def __init__(
        self, embedder: Embedder, decider: Decider, keys: list[Any], rates: dict[str, Any]
    ) -> None:
        super().__init__()
        self.embedder, self.decider, self.keys, self.rates = embedder, decider, keys, rates
        decisions = ["sets", "novel", "accepted"] if rates.get("max_error") else ["sets", "novel"]
        self.outputs = ["probabilities", *decisions] if rates else ["probabilities"]

    def forward(self, inputs: list[Tensor]) -> list[Tensor]:
        rest = iter(inputs)
        batches = [{key: next(rest) for key in keys} if keys else next(rest) for keys in self.keys]
        features = pooled_features(self.embedder, batches)
        if not self.rates:
            return [self.decider(features).exp()]
        found = self.decider.assess(features, **self.rates)
        return [getattr(found, name) for name in self.outputs]


def export_onnx(
    embedder: Embedder,
    decider: Decider,
    example: Tensor,
    classes: list[Any],
    path: str | os.PathLike[str],
    rates: dict[str, Any],
) -> None:
    """Write the graph, once onnxruntime has given PyTorch's answers from it.

    Args:
        embedder: The backbones.
        decider: Takes their features.
        example: The features `(1, D)` of any input.
        classes: The labels, for the file's metadata.
        path: Where to write.
        rates: The options of `Decider.assess`, whose thresholds become constants of the graph.
    """
    onnxscript = require("onnxscript", extra="onnx", purpose="Exporting to ONNX")
    onnxruntime = require("onnxruntime", extra="onnx", purpose="Exporting to ONNX")
    if not len(decider.set_scores):
        warn("The model has no held-out examples, so the graph gives only probabilities.")
        rates = {}
    elif rates["max_error"] is not None and not len(decider.record.doubt):
        warn(
            "The graph has no `accepted`, since an earlier release fitted the model. Fit it again."
        )
        rates = rates | {"max_error": None}
    batches = [sample_inputs(backbone) for backbone in embedder.backbones] or [example.repeat(2, 1)]
    plain = "pixel_values" if embedder.backbones else "features"
    inputs = {
        name + (f"_{number}" if len(batches) > 1 else ""): tensor
        for number, batch in enumerate(batches)
        for name, tensor in (batch if isinstance(batch, Mapping) else {plain: batch}).items()
    }
    keys = [list(batch) if isinstance(batch, Mapping) else None for batch in batches]
    model = copy.deepcopy(_Answers(embedder, decider, keys, rates)).cpu().float().eval()
    # Another batch size than the traced one, so that a size fixed by mistake shows.
    trial = {name: tensor[[0, 1, 0]] for name, tensor in inputs.items()}
    with torch.no_grad():  # This also reads the thresholds, which cannot be done while tracing.
        expected = model(list(trial.values()))
    free = dict.fromkeys(range(2 if embedder.takes_text else 1), torch.export.Dim.DYNAMIC)
    with withheld():
        program = torch.onnx.export(
            model,
            (list(inputs.values()),),
            input_names=list(inputs),
            output_names=model.outputs,
            dynamic_shapes=([free] * len(inputs),),
            dynamo=True,
            verbose=False,
            # The optimiser takes a constant below 1e-8 for zero, and drops guards against 0 / 0.
            optimize=False,
        )
    assert program is not None
    onnxscript.optimizer.fold_constants(program.model)
    onnxscript.optimizer.remove_unused_nodes(program.model)
    preprocessing = [
        getattr(backbone.preprocess, "settings", (backbone.blueprint or {}).get("preprocess"))
        for backbone in embedder.backbones
    ]
    program.model.metadata_props["classes"] = json.dumps(classes, default=str)
    program.model.metadata_props["preprocessing"] = json.dumps(preprocessing)
    program.model.metadata_props["rates"] = json.dumps(rates)
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(program.model_proto.SerializeToString())
        session = onnxruntime.InferenceSession(temporary, providers=["CPUExecutionProvider"])
        answers = session.run(None, {name: tensor.numpy() for name, tensor in trial.items()})
        for name, found, own in zip(model.outputs, answers, expected, strict=True):
            gap = (torch.from_numpy(found).float() - own.float()).abs().max()
            if not gap <= _TOLERANCE:
                raise RuntimeError(
                    f"onnxruntime's {name} differ from PyTorch's by {gap:.2g}, so nothing was "
                    "written. This backbone or head does not export correctly; try another."
                )
