"""Backbones and a head as one ONNX graph."""

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from belieftorch.backbones.classifier import BackboneClassifier
from belieftorch.backbones.storage import sample_inputs
from belieftorch.io.atomic import atomic_path
from belieftorch.runtime.optional import require

# Rounding in another runtime, which a sharp temperature magnifies, stays well below this.
_TOLERANCE = 1e-2


class _Probabilities(nn.Module):
    """Takes flat inputs, as ONNX does, and hands each backbone its own."""

    def __init__(self, classifier: BackboneClassifier, keys: list[list[str] | None]) -> None:
        super().__init__()
        self.classifier, self.keys = classifier, keys

    def forward(self, inputs: list[Tensor]) -> Tensor:
        rest = iter(inputs)
        batches = [{key: next(rest) for key in keys} if keys else next(rest) for keys in self.keys]
        return self.classifier(batches).exp()


def export_onnx(
    classifier: BackboneClassifier,
    example: Tensor,
    classes: list[Any],
    path: str | os.PathLike[str],
) -> None:
    """Write the graph, once onnxruntime has given PyTorch's probabilities from it.

    Args:
        classifier: An `Embedder` and a head.
        example: The features `(1, D)` of any input.
        classes: The labels, for the file's metadata.
        path: Where to write.
    """
    onnxscript = require("onnxscript", extra="onnx", purpose="Exporting to ONNX")
    onnxruntime = require("onnxruntime", extra="onnx", purpose="Exporting to ONNX")
    embedder: Any = classifier.backbone
    batches = [sample_inputs(backbone) for backbone in embedder.backbones] or [example.repeat(2, 1)]
    plain = "pixel_values" if embedder.backbones else "features"
    inputs = {
        name + (f"_{number}" if len(batches) > 1 else ""): tensor
        for number, batch in enumerate(batches)
        for name, tensor in (batch if isinstance(batch, Mapping) else {plain: batch}).items()
    }
    keys = [list(batch) if isinstance(batch, Mapping) else None for batch in batches]
    model = copy.deepcopy(_Probabilities(classifier, keys)).cpu().float().eval()
    free = dict.fromkeys(range(2 if embedder.takes_text else 1), torch.export.Dim.DYNAMIC)
    program = torch.onnx.export(
        model,
        (list(inputs.values()),),
        input_names=list(inputs),
        output_names=["probabilities"],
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
    # Another batch size than the traced one, so that a size fixed by mistake shows.
    trial = {name: tensor[[0, 1, 0]] for name, tensor in inputs.items()}
    with atomic_path(Path(path)) as temporary, torch.no_grad():
        temporary.write_bytes(program.model_proto.SerializeToString())
        session = onnxruntime.InferenceSession(temporary, providers=["CPUExecutionProvider"])
        (found,) = session.run(None, {name: tensor.numpy() for name, tensor in trial.items()})
        gap = (torch.from_numpy(found) - model(list(trial.values()))).abs().max()
        if not gap <= _TOLERANCE:
            raise RuntimeError(
                f"onnxruntime's probabilities differ from PyTorch's by {gap:.2g}, so nothing was "
                "written. This backbone or head does not export correctly; try another."
            )
