"""Photos and sentences to features, with messages in the command's terms."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.cli.files import Kind, image_paths
from belieftorch.cli.model import Model
from belieftorch.io.atomic import check_output
from belieftorch.runtime.devices import resolve_device
from belieftorch.runtime.notices import warn

_BATCH_SIZE = 32


def embed(
    args: Namespace, model: Model, kind: Kind, names: list[str], rows: Sequence[int]
) -> tuple[np.ndarray, list[int]]:
    """The features of the inputs that can be read, and their positions. A warning names the others.

    Args:
        args: The command's options.
        model: Fitted, or about to be fitted on these inputs.
        kind: ``"text"`` or ``"images"``.
        names: The sentences, or the images' paths as DATA gives them.
        rows: The number of each one's row in DATA.
    """
    from belieftorch.backbones.embedding import joined

    inputs: Any = names if kind == "text" else image_paths(args, names)
    if kind == "images" and args.output and not args.data.is_dir():
        check_output(args.output, *filter(Path.is_file, inputs))
    if not model.is_few_shot and model.embedder is None:
        model.embedder = _load(args, model, inputs).to(resolve_device(args.device))
    if (model.embedder or model.estimator).takes_text and kind == "images":
        raise ValueError(f"{args.data} holds images, but the backbone reads text. Use resnet18.")
    if model.is_few_shot:
        found = _prepared(args, model).embed(inputs)
    else:
        precision = args.precision or model.recipe.precision
        found = joined(model.embedder.stream(inputs, _BATCH_SIZE, not args.quiet, precision))
    faults = found.unreadable
    if faults and kind == "text":
        first = re.sub(r"at position (\d+)", lambda m: f"in row {rows[int(m[1])]}", faults[0])
        faults = [first + f" {len(faults) - 1:,} more cannot be read." * (len(faults) > 1)]
    for fault in faults:
        warn(fault)
    return found.features.numpy(), found.kept


def _prepared(args: Namespace, model: Model) -> Any:
    """The `FewShotClassifier`, which brings its own backbone, under the command's options."""
    estimator = model.estimator
    if not (own := ",".join(backbone.name for backbone in estimator.backbones_)):
        raise _no_backbone(args)
    if args.backbone not in (None, own, model.recipe.backbone):
        raise ValueError(f"the model has its own backbone, {own}. Leave --backbone out.")
    estimator.progress, estimator.precision = not args.quiet, args.precision or estimator.precision
    return estimator


def _load(args: Namespace, model: Model, paths: list[Path]) -> Any:
    """The backbone of an estimator of features. ``--backbone`` may say where it is now."""
    from belieftorch.backbones.embedder import Embedder
    from belieftorch.backbones.pretrained import full_name, load_backbone

    recipe, fitted = model.recipe, model.recipe.backbone
    if (name := args.backbone or fitted) is None:
        raise _no_backbone(args)
    if not hasattr(model.estimator, "decider_"):
        embedder = Embedder.of(name)
        embedder.learn_scale(paths)
        recipe.backbone, recipe.precision = embedder.backbones[0].name, args.precision or "auto"
        recipe.pinned = embedder.pack(include_weights=False)
        return embedder
    if recipe.pinned:
        return Embedder.unpack([one | {"name": name} for one in recipe.pinned])
    # Without a hash to compare, only a folder that is gone can have another name now.
    moved = fitted and Path(fitted).is_absolute() and not Path(fitted).exists()
    if fitted and not moved and full_name(name) != full_name(fitted):
        raise ValueError(
            f"the model was fitted with the backbone {fitted}, not {name}. Leave --backbone out, "
            "or fit the model again."
        )
    # Feature files hold centre crops, and so do the photo models of 0.1.0.
    embedder = Embedder.of(load_backbone(name, crop=True))
    embedder.whites = None if recipe.pinned is None else {}
    return embedder


def _no_backbone(args: Namespace) -> ValueError:
    return ValueError(f"{args.data} holds images. Fit the model with a --backbone, as in resnet18.")
