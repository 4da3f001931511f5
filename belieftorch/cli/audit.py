"""``belieftorch audit``."""

from argparse import Namespace

from belieftorch.cli.choice import Job, prepare
from belieftorch.cli.data import inform
from belieftorch.cli.files import kind_of
from belieftorch.cli.spreadsheet import csv_output, opened
from belieftorch.cli.terminal import working
from belieftorch.heads import Audit
from belieftorch.io.escaping import csv_cell
from belieftorch.io.tables.records import count


def run(args: Namespace) -> None:
    output = csv_output(args)
    # One judge serves every model, which only reads the data. So none is tuned or calibrated.
    if kind_of(args.data) == "table" and not (args.backbone or args.text or args.images):
        args.method = args.method or "fusion"
    with opened(output) as stream:
        job = prepare(args)
        with working("Auditing", quiet=args.quiet):
            found = _audit(args, job)
        data, positions = job.data, found.rows.tolist()
        origins = data.rows()
        columns = {"file" if job.kind == "images" else "row": [origins[i] for i in positions]}
        if job.kind == "text" and data.names:
            columns["text"] = [data.names[i] for i in positions]
        columns |= {
            "label": found.given.tolist(),
            "suggested": found.suggested.tolist(),
            "doubt": [f"{doubt:.4f}" for doubt in found.doubt.tolist()],
        }
        lines = [columns, *zip(*columns.values(), strict=True)]
        stream.write("".join(",".join(map(csv_cell, line)) + "\n" for line in lines).encode())
    inform(
        args,
        f"Listed {len(positions):,} of {count(len(data.labels), 'label')}"
        f"{f' in {output}' if output else ''}: those that are wrong with a probability of at least "
        f"{args.threshold:g}. Check each before you change it.",
    )


def _audit(args: Namespace, job: Job) -> Audit:
    model, features, labels = job.model, job.data.features, job.data.labels
    if not model.is_few_shot:
        model.estimator.set_params(calibration=None)
        model.estimator.fit(features, labels, groups=job.data.groups)
    return model.estimator.audit(
        model.inputs(features), labels, groups=job.data.groups, threshold=args.threshold
    )
