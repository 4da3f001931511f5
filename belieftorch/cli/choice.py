"""From the command's options to the training data and the unfitted model that they ask for."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from belieftorch.cli.data import check_for_training, read_labelled
from belieftorch.cli.files import Kind, kind_of
from belieftorch.cli.model import Labelled, Model, Recipe
from belieftorch.cli.sources import with_sources
from belieftorch.estimators import (
    AttributeFusionClassifier,
    BEKNNClassifier,
    EKNNClassifier,
    FusionClassifier,
)
from belieftorch.heads import BEKNN, EKNN
from belieftorch.io.tables.schema import find_column
from belieftorch.mass import RULES


def choose(args: Namespace) -> tuple[Model, Kind]:
    """Check the options, and make the unfitted model. This sets `args.method` to its name."""
    kind = _kind(args)
    if args.source and args.method not in (None, "fusion", "sources"):
        raise ValueError(f"--source does not go with --model {args.method}. Leave --model out.")
    args.method = name = "sources" if args.source else args.method or _most_accurate(args, kind)
    if args.data is None and name != "best":
        raise ValueError("--classes without DATA goes with --model best and its options alone.")
    _check_options(args, kind, name)
    few_shot = name == "best" or kind == "text"
    estimator = _few_shot(args, name) if few_shot else _estimator(args, kind, name)
    recipe = Recipe(backbone=args.backbone, calibrate=args.calibrate)
    recipe.pinned = [] if kind == "features" else None
    return Model(estimator, recipe), kind


def read_training(args: Namespace, model: Model, kind: Kind) -> Labelled:
    """Read DATA for the unfitted model, and note in its recipe how."""
    data, recipe = read_labelled(args, model, kind), model.recipe
    check_for_training(args, model, kind, data)
    if model.has_sources:
        data, model.estimator.sources = with_sources(args, data)
    if schema := data.schema:
        recipe.missing = args.missing
        if kind == "images":
            recipe.listing = [*schema.attributes, schema.target]
        else:
            recipe.schema = schema
        if args.groups and schema.named:
            recipe.groups = schema.columns[find_column(args.groups, schema.columns)]
    return data


def _most_accurate(args: Namespace, kind: Kind) -> str:
    """The most accurate model that takes the options given. For a table this sets `args.tune`."""
    if kind == "table":
        args.tune |= args.rule in (None, "dempster") and args.calibrate and args.command != "audit"
        return "fusion"
    for_an_estimator = args.tune or not args.calibrate or args.reliability is not None
    return "beknn" if for_an_estimator and kind != "text" else "best"


def _check_options(args: Namespace, kind: Kind, name: str) -> None:
    """Refuse an option that the model would ignore."""
    if name == "best" and kind == "table":
        raise ValueError(
            "--model best is for photos, feature files and text (with --backbone minilm). For a "
            "table, the most accurate model is that of --tune."
        )
    if name == "sources" and kind != "table":
        raise ValueError(f"sources are groups of a table's columns, but {args.data} holds {kind}.")
    if name == "fusion" and kind == "text":
        raise ValueError("--model fusion is not for text. Use best, beknn or eknn.")
    if args.rule not in (None, *RULES):
        raise ValueError(f"--rule must be one of {', '.join(RULES)}, not {args.rule!r}.")
    few_shot = name == "best" or kind == "text"
    unused = {
        "--tune": args.tune and (few_shot or name == "sources"),
        "--no-calibrate": not args.calibrate and (few_shot or name == "sources"),
        "--rule": args.rule and name not in ("fusion", "sources"),
        "--reliability": args.reliability is not None and few_shot,
    }
    if given := [option for option, is_unused in unused.items() if is_unused]:
        model = "text" if kind == "text" else f"--model {name}"
        raise ValueError(f"{given[0]} does not apply to {model}. Leave it out.")
    if not few_shot and (args.include_weights or len(_backbones(args.backbone)) > 1):
        raise ValueError("--include-weights and several backbones go with --model best.")


def _estimator(args: Namespace, kind: Kind, name: str) -> Any:
    options = {"rule": args.rule, "reliability": args.reliability}
    if args.reliability is None and not args.calibrate:
        options["reliability"] = 1.0
    options = {option: value for option, value in options.items() if value is not None}
    options |= {"random_state": args.seed, "device": args.device}
    if name == "sources":
        return FusionClassifier(**options)
    if name == "fusion":
        return AttributeFusionClassifier(tune=args.tune, **options)
    neighbors = BEKNNClassifier if name == "beknn" else EKNNClassifier
    return neighbors(standardize=kind == "table" and not args.tune, tune=args.tune, **options)


def _kind(args: Namespace) -> Kind:
    """A table that comes with a backbone holds sentences or lists images."""
    if args.data is None and not (args.classes and args.backbone):
        raise ValueError("give DATA, or --classes with a --backbone such as siglip or minilm.")
    kind = kind_of(args.data) if args.data else "table"
    if kind != "table" or not (args.backbone or args.text or args.images):
        return kind
    from belieftorch.backbones.pretrained import is_text_backbone

    reads_text = {is_text_backbone(name) for name in _backbones(args.backbone)}
    if args.text and reads_text != {True}:
        raise ValueError("--text needs a backbone that reads sentences: --backbone minilm.")
    if args.images and reads_text != {False}:
        raise ValueError("--images needs a backbone that reads images: --backbone resnet18.")
    return "text" if reads_text == {True} else "images"


def _few_shot(args: Namespace, name: str) -> Any:
    from belieftorch.backbones import FewShotClassifier

    heads: dict[str, Any] = {"best": lambda: None, "beknn": BEKNN, "eknn": EKNN}
    backbones = _backbones(args.backbone)
    return FewShotClassifier(
        backbones if len(backbones) > 1 else args.backbone,
        head=heads[name](),
        use_names=args.use_names,
        device=args.device,
        precision=args.precision or "auto",
        include_weights=args.include_weights,
        progress=not args.quiet,
    )


def _backbones(option: str | None) -> list[str]:
    """The names in ``--backbone a,b``. A folder's name may hold a comma."""
    if not option:
        return []
    return [option] if Path(option).is_dir() else option.split(",")
