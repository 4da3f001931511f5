"""``belieftorch predict``."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from belieftorch.batch import Scorer
from belieftorch.cli.answers import answers
from belieftorch.cli.arguments import RATES_HOLD, rates_of
from belieftorch.cli.files import check_not_read
from belieftorch.cli.folder import predict_folder
from belieftorch.cli.model import Model
from belieftorch.cli.parquet import write_parquet
from belieftorch.cli.queries import tables_of
from belieftorch.cli.spreadsheet import csv_output, write_csv
from belieftorch.cli.terminal import inform, working
from belieftorch.io.tables.records import count
from belieftorch.runtime.notices import warn
from belieftorch.runtime.optional import require


def run(args: Namespace) -> None:
    scorer = Scorer(args.model, top=args.top, device=args.device, **rates_of(args))
    if args.workers or args.cluster:
        try:
            require("distributed", extra="cluster", purpose="Work in several processes")
        except ImportError as error:
            warn(f"One process does the work. {error}")
            args.workers = args.cluster = None
    # The GPUs are the workers'. This process only looks at the model.
    here = scorer.on("cpu") if args.workers or args.cluster else scorer
    model = Model.of(args.model, *here.loaded())
    if tables := tables_of(args, model):
        here.lists = True
        counts = predict_folder(args, here, tables)
    else:
        if args.workers or args.cluster:
            warn("One process does the work: workers share only the files of a folder of tables.")
        counts = _predict_file(args, scorer, model)
    where = "" if args.output in (None, Path("-")) else f" to {args.output}"
    inform(args, f"Wrote {count(counts['rows'], 'row')}{where}.{_rates(args, counts)}")


def _rates(args: Namespace, counts: Counter[str]) -> str:
    """What was asked for and what was found. Nothing here shows whether the rates are met."""
    if "novel" not in counts:
        return " For sets and novelty, add examples." * bool(counts["rows"])
    text = f" Sets are for {100 * args.coverage:g}% coverage. Novel rows: {counts['novel']:,}"
    text += f" (about {100 * args.false_rate:g}% of ordinary rows are flagged)."
    if args.max_error:
        text += f" Accepted at --max-error {args.max_error:g}: {counts['accepted']:,}."
    return f"{text} {RATES_HOLD}"


def _predict_file(args: Namespace, scorer: Scorer, model: Model) -> Counter[str]:
    """Write one file of answers, and return the counts of `answers`."""
    scorer.lists = is_parquet = bool(args.output) and args.output.suffix.lower() == ".parquet"
    check_not_read(args, args.model, model.recipe.backbone)
    output, counts = args.output if is_parquet else csv_output(args), Counter[str]()
    quiet = args.quiet or (output is None and sys.stdout.isatty())
    with working("Predicting", unit="rows", quiet=quiet) as bar:

        def frames() -> Iterator[Any]:
            for frame in answers(args, scorer, counts):
                yield frame
                bar.update(len(frame))

        if is_parquet:
            write_parquet(args.output, frames())
        else:
            write_csv(output, frames())
    return counts
