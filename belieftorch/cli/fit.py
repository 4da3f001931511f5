"""``belieftorch fit``."""

from argparse import Namespace

from belieftorch.cli.choice import choose, read_training
from belieftorch.cli.files import check_not_read
from belieftorch.cli.hints import hints
from belieftorch.cli.terminal import inform, say, working
from belieftorch.io.atomic import atomic_path


def run(args: Namespace) -> None:
    check_not_read(args)
    is_default = args.method is None
    # Opened first, so that a path that cannot be written costs no training.
    with atomic_path(args.output) as temporary:
        model, kind = choose(args)
        data = args.data and read_training(args, model, kind)
        more = hints(args, model)
        with working("Fitting", quiet=args.quiet):
            model.fit(data, **more)
        model.save(temporary, bool(args.include_examples))
    if kind == "table" and is_default and args.tune:
        inform(args, "The file holds training rows. That of --model fusion holds none.")
    if not args.quiet:
        article = "the" if args.method == "best" else "a"
        say(f"Saved {article} {'tuned ' * args.tune}{args.method} model to {args.output}.")
