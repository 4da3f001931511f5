"""From the command's options to the unfitted model that they ask for."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from belieftorch.cli.files import Kind, kind_of
from belieftorch.estimators import AttributeFusionClassifier, BEKNNClassifier, EKNNClassifier
from belieftorch.heads import BEKNN, EKNN

_DEFAULTS = {"table": "fusion", "text": "best", "images": "beknn", "features": "beknn"}


def choose(args: Namespace) -> tuple[Kind, str, Any]:
    """The kind of data, the model's name, and the model."""
    kind = _kind(args)
    name = args.method or _DEFAULTS[kind]
    if name == "best" or kind == "text":
        return kind, name, _few_shot(args, kind, name)
    if getattr(args, "include_weights", False) or len(_backbones(args.backbone)) > 1:
        raise ValueError("--include-weights and several backbones go with --model best.")
    options = {"tune": args.tune, "random_state": args.seed, "device": args.device}
    if name == "fusion":
        return kind, name, AttributeFusionClassifier(**options)
    neighbors = BEKNNClassifier if name == "beknn" else EKNNClassifier
    return kind, name, neighbors(standardize=kind == "table" and not args.tune, **options)


def _kind(args: Namespace) -> Kind:
    """A table holds text if it comes with a backbone."""
    kind = kind_of(args.data)
    if kind != "table" or not (args.backbone or args.text):
        return kind
    if not args.backbone:
        raise ValueError("--text needs a backbone to read the sentences: --backbone minilm.")
    from belieftorch.backbones import is_text_backbone

    if not all(map(is_text_backbone, _backbones(args.backbone))):
        raise ValueError(
            f"{args.data} is a table, but the backbone {args.backbone} reads images. Leave "
            "--backbone out, or for a column of sentences use --backbone minilm."
        )
    return "text"


def _few_shot(args: Namespace, kind: Kind, name: str) -> Any:
    from belieftorch.backbones import FewShotClassifier

    heads = {"best": lambda: None, "beknn": BEKNN, "eknn": EKNN}
    if kind == "table":
        raise ValueError(
            "--model best is for photos, feature files and text (with --backbone minilm). For a "
            "table, the most accurate model is that of --tune."
        )
    if name not in heads:
        raise ValueError(f"--model {name} is not for text. Use best, beknn or eknn.")
    if args.tune or not args.calibrate:
        raise ValueError(
            "--tune and --no-calibrate do not apply to text or to --model best, which are always "
            "calibrated. Leave them out."
        )
    backbones = _backbones(args.backbone)
    return FewShotClassifier(
        backbones if len(backbones) > 1 else args.backbone,
        head=heads[name](),
        device=args.device,
        include_weights=getattr(args, "include_weights", False),
        progress=not args.quiet,
    )


def _backbones(option: str | None) -> list[str]:
    """The names in ``--backbone a,b``. A folder's name may hold a comma."""
    if not option:
        return []
    return [option] if Path(option).is_dir() else option.split(",")
