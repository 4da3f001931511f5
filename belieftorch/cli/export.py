"""``belieftorch export``."""

from argparse import Namespace

from belieftorch.cli.arguments import rates_of
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Model
from belieftorch.cli.terminal import say, working


def run(args: Namespace) -> None:
    model = Model.load(args.model, "cpu")
    if not model.is_few_shot:
        raise ValueError(
            f"{args.model} holds a {type(model.estimator).__name__}. export takes a model of "
            "sentences, or one of photos or features from --model best."
        )
    check_not_read(args, args.model, model.recipe.backbone)
    with working("Exporting", quiet=args.quiet):
        model.estimator.export_onnx(args.output, **rates_of(args))
    if not args.quiet:
        say(f"Wrote {args.output}.")
