"""``belieftorch predict``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from belieftorch.batch import Scorer, states_rates
from belieftorch.cli.answers import Answers
from belieftorch.cli.data import inform
from belieftorch.cli.files import check_not_read
from belieftorch.cli.folder import predict_folder
from belieftorch.cli.model import Model
from belieftorch.cli.parquet import write_parquet
from belieftorch.cli.parts import data_files
from belieftorch.cli.queries import reads_images
from belieftorch.cli.spreadsheet import csv_output, write_csv
from belieftorch.cli.terminal import working
from belieftorch.io.images import is_image
from belieftorch.io.tables.records import count
from belieftorch.runtime.notices import warn
from belieftorch.runtime.optional import require


def run(args: Namespace) -> None:
    rates = {
        name: vars(args)[name] for name in ("coverage", "false_rate", "per_class", "max_error")
    }
    scorer = Scorer(args.model, top=args.top, device=args.device, **rates)
    if args.workers or args.cluster:
        try:
            require("distributed", extra="cluster", purpose="Work in several processes")
        except ImportError as error:
            warn(f"One process does the work. {error}")
            args.workers = args.cluster = None
    # The GPUs are the workers'. This process only looks at the model.
    here = scorer.on("cpu") if args.workers or args.cluster else scorer
    model = Model.of(args.model, *here.loaded())
    if tables := _tables(args, model):
        here.lists = True
        rows, novel = predict_folder(args, here, tables)
    else:
        if args.workers or args.cluster:
            warn("One process does the work: workers share only the files of a folder of tables.")
        rows, novel = _predict_file(args, scorer, model)
    where = "" if args.output in (None, Path("-")) else f" to {args.output}"
    if not states_rates(model.estimator):
        inform(args, f"Wrote {count(rows, 'row')}{where}. For sets and novelty, add examples.")
        return
    inform(
        args,
        f"Wrote {count(rows, 'row')}{where}, with "
        f"{100 * args.coverage:g}% sets of classes. Novel rows: {novel:,} (about "
        f"{100 * args.false_rate:g}% of ordinary new rows are flagged).",
    )


def _tables(args: Namespace, model: Model) -> list[str]:
    """The files of DATA, if it is a folder of tables."""
    if not args.data.is_dir() or reads_images(args, model):
        return []
    if not (files := data_files(args.data)):
        raise ValueError(f"there are no files in {args.data}.")
    return [name for name in files if not is_image(Path(name))]


def _predict_file(args: Namespace, scorer: Scorer, model: Model) -> tuple[int, int]:
    """Write one file of answers, and count its rows and its novel rows."""
    scorer.lists = is_parquet = bool(args.output) and args.output.suffix.lower() == ".parquet"
    output = args.output if is_parquet else csv_output(args)
    if output:
        check_not_read(args, args.model, model.recipe.backbone)
    answers = Answers(args, scorer, partial(inform, args))
    quiet = args.quiet or (output is None and sys.stdout.isatty())
    with working("Predicting", unit="rows", quiet=quiet) as bar:

        def frames() -> Iterator[Any]:
            for frame in answers:
                yield frame
                bar.update(len(frame))

        if is_parquet:
            write_parquet(args.output, frames())
        else:
            write_csv(output, frames())
    return answers.rows, answers.novel
