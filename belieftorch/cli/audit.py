"""``belieftorch audit``."""

from argparse import Namespace

from belieftorch.cli.choice import choose, read_training
from belieftorch.cli.spreadsheet import csv_lines, csv_output, opened
from belieftorch.cli.terminal import inform, working
from belieftorch.io.tables.records import count


def run(args: Namespace) -> None:
    output = csv_output(args)
    with opened(output) as stream:
        model, kind = choose(args)
        data, estimator = read_training(args, model, kind), model.estimator
        inputs = model.inputs(data.features), data.labels
        with working("Auditing", quiet=args.quiet):
            if not model.is_few_shot:
                # One judge serves every model, which only reads the data for it.
                estimator.set_params(calibration=None).fit(*inputs, groups=data.groups)
            found = estimator.audit(*inputs, groups=data.groups, threshold=args.threshold)
        listed = data.take(found.rows)
        columns = {"file" if kind == "images" else "row": listed.origins}
        columns |= {"text": listed.names or []} if kind == "text" else {}
        columns |= {"label": found.given.tolist(), "suggested": found.suggested.tolist()}
        columns["doubt"] = [f"{doubt:.4f}" for doubt in found.doubt.tolist()]
        stream.write(csv_lines([columns, *zip(*columns.values(), strict=True)]).encode())
    inform(
        args,
        f"Listed {len(found.rows):,} of {count(len(data.labels), 'label')}"
        f"{f' in {output}' if output else ''}: those that are wrong with a probability of at least "
        f"{args.threshold:g}. Check each before you change it.",
    )
