"""``belieftorch fit``."""

from argparse import Namespace

from belieftorch.cli.data import inform, read_labelled
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import LEAST_TO_CALIBRATE, Model, choose, train
from belieftorch.cli.terminal import say, working
from belieftorch.io.atomic import atomic_path


def run(args: Namespace) -> None:
    check_not_read(args)
    # Opened first, so that a path that cannot be written costs no training.
    with atomic_path(args.output) as temporary:
        data = read_labelled(args)
        name, estimator = choose(args, data)
        with working("Fitting", quiet=args.quiet):
            train(estimator, data.features, data.labels, calibrate=args.calibrate)
        Model(estimator, data.recipe).save(temporary)
    if args.calibrate and len(data.labels) < LEAST_TO_CALIBRATE:
        inform(
            args, f"With fewer than {LEAST_TO_CALIBRATE} rows, probabilities are not calibrated."
        )
    if not args.quiet:
        say(f"Saved a {'tuned ' * args.tune}{name} model to {args.output}.")
