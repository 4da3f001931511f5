"""``belieftorch predict``."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from belieftorch.cli.data import inform
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Model, natural_order
from belieftorch.cli.queries import read_queries
from belieftorch.cli.spreadsheet import cell, spell_set
from belieftorch.cli.terminal import working
from belieftorch.decision import Assessment
from belieftorch.io.atomic import atomic_path
from belieftorch.io.tables.records import count
from belieftorch.runtime.chunks import spans

_NOT_CSV = (".xlsx", ".xls", ".parquet", ".json", ".tsv", ".npz", ".npy", ".gz", ".zip")
_CHUNK_CELLS = 2**18


def run(args: Namespace) -> None:
    output = None if args.output == Path("-") else args.output
    if output:
        check_not_read(args, args.model)
        if output.suffix.lower() in _NOT_CSV:
            raise ValueError(f"predictions are written as CSV, so do not name them {output.name}.")
    model = Model.load(args.model, args.device)
    if output:
        check_not_read(args, model.recipe.backbone)
    layout = _Layout(model.classes)
    step = max(1, _CHUNK_CELLS // len(model.classes))
    rows = novel = 0
    quiet = args.quiet or (output is None and sys.stdout.isatty())
    with _opened(output) as stream, working("Predicting", unit="rows", quiet=quiet) as bar:
        for chunk in read_queries(args, model):
            for part in spans(len(chunk), step):
                if chunk.features is None:
                    lines = [layout.blank]
                else:
                    found = model.assess(args, chunk.features[part])
                    lines, novel = layout.lines(found), novel + int(found.novel.sum())
                if chunk.files:
                    files = chunk.files[part]
                    lines = [f"{cell(f)},{line}" for f, line in zip(files, lines, strict=True)]
                header = "" if rows else "file," * bool(chunk.files) + layout.header
                stream.write((header + "".join(lines)).encode())
                rows += len(lines)
                bar.update(len(lines))
    inform(
        args,
        f"Wrote {count(rows, 'row')}{f' to {output}' if output else ''}, with "
        f"{100 * args.coverage:g}% sets of classes. Novel rows: {novel:,} (about "
        f"{100 * args.false_rate:g}% of ordinary new rows are flagged).",
    )


@contextmanager
def _opened(path: Path | None) -> Iterator[BinaryIO]:
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with atomic_path(path) as temporary, temporary.open("wb") as stream:
            yield stream


class _Layout:
    """The lines of the CSV file."""

    def __init__(self, classes: list[object]) -> None:
        self.order = natural_order(classes)
        self.classes = np.array(classes, object)[self.order]
        self.cells = {label: cell(label) for label in classes}
        names = [cell(f"p_{label}") for label in self.classes]
        self.header = ",".join(["prediction", *names, "set", "weight_of_conflict", "novel\n"])
        self.blank = "," * (len(classes) + 3) + "\n"
        self.template = "%s," + "%.7g," * len(classes) + "%s,%.7g,%s\n"

    def lines(self, found: Assessment[np.ndarray]) -> list[str]:
        members = found.sets[:, self.order]
        # Few sets occur, so each is spelled once.
        packed = np.ascontiguousarray(np.packbits(members, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        sets = np.array([cell(spell_set(self.classes[members[row]])) for row in first], object)
        columns = zip(
            map(self.cells.__getitem__, found.prediction.tolist()),
            *found.probabilities[:, self.order].T.tolist(),
            sets[which].tolist(),
            (found.weight_of_conflict + 0.0).tolist(),  # Adding 0 turns -0 into 0.
            found.novel.tolist(),
            strict=True,
        )
        return list(map(self.template.__mod__, columns))
