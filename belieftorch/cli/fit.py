"""``belieftorch fit``."""

from argparse import Namespace

from belieftorch.cli.choice import prepare
from belieftorch.cli.data import inform
from belieftorch.cli.files import check_not_read
from belieftorch.cli.terminal import say, working
from belieftorch.decision.decider import FEWEST_TO_CALIBRATE
from belieftorch.io.atomic import atomic_path


def run(args: Namespace) -> None:
    check_not_read(args)
    # Opened first, so that a path that cannot be written costs no training.
    with atomic_path(args.output) as temporary:
        kind, data, model, name = prepare(args)
        with working("Fitting", quiet=args.quiet):
            model.fit(data.features, data.labels, data.names)
        model.save(temporary)
    if kind == "images" and args.method is None:
        inform(args, "This is the paper's model. --model best is usually more accurate.")
    if model.fits_temperature and model.estimator.head_.temperature == 1:
        needed = f"{FEWEST_TO_CALIBRATE} rows in classes of two or more"
        inform(args, f"The probabilities are not calibrated. That takes at least {needed}.")
    if not args.quiet:
        article = "the" if name == "best" else "a"
        say(f"Saved {article} {'tuned ' * args.tune}{name} model to {args.output}.")
