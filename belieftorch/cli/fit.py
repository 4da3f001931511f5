"""``belieftorch fit``."""

from argparse import Namespace

from belieftorch.cli.choice import from_names, prepare
from belieftorch.cli.data import inform
from belieftorch.cli.files import check_not_read
from belieftorch.cli.hints import hints
from belieftorch.cli.terminal import say, working
from belieftorch.io.atomic import atomic_path


def run(args: Namespace) -> None:
    check_not_read(args)
    # Opened first, so that a path that cannot be written costs no training.
    with atomic_path(args.output) as temporary:
        kind, data, model, name = prepare(args) if args.data else from_names(args)
        more = hints(args, model)
        with working("Fitting", quiet=args.quiet):
            model.fit(data.features, data.labels, data.names, data.groups, **more)
        model.disclosing(args.include_examples).save(temporary)
    if kind == "table" and args.method is None and args.tune:
        inform(args, "The file holds training rows. That of --model fusion holds none.")
    if not args.quiet:
        article = "the" if name == "best" else "a"
        say(f"Saved {article} {'tuned ' * args.tune}{name} model to {args.output}.")
