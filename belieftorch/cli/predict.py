"""``belieftorch predict``."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from belieftorch.cli.data import inform
from belieftorch.cli.files import check_not_read
from belieftorch.cli.model import Model
from belieftorch.cli.queries import read_queries
from belieftorch.cli.spreadsheet import csv_output, opened
from belieftorch.cli.terminal import working
from belieftorch.decision import Assessment
from belieftorch.decision.assessment import natural_order, spell_set
from belieftorch.io.escaping import csv_cell
from belieftorch.io.tables.records import count
from belieftorch.runtime.chunks import spans

_CHUNK_CELLS = 2**18


def run(args: Namespace) -> None:
    output = csv_output(args, args.model)
    model = Model.load(args.model, args.device)
    if output:
        check_not_read(args, model.recipe.backbone)
    layout = _Layout(model, accepts=args.max_error is not None)
    step = max(1, _CHUNK_CELLS // len(model.classes))
    rows = novel = 0
    quiet = args.quiet or (output is None and sys.stdout.isatty())
    with opened(output) as stream, working("Predicting", unit="rows", quiet=quiet) as bar:
        for chunk in read_queries(args, model):
            for part in spans(len(chunk), step):
                if chunk.features is None:
                    lines = [layout.blank]
                else:
                    found = model.assess(args, chunk.features[part])
                    report = model.has_sources and model.estimator.report(chunk.features[part])
                    lines, novel = layout.lines(found, report), novel + int(found.novel.sum())
                if chunk.files:
                    files = chunk.files[part]
                    lines = [f"{csv_cell(f)},{line}" for f, line in zip(files, lines, strict=True)]
                header = "" if rows else "file," * bool(chunk.files) + layout.header()
                stream.write((header + "".join(lines)).encode())
                rows += len(lines)
                bar.update(len(lines))
    inform(
        args,
        f"Wrote {count(rows, 'row')}{f' to {output}' if output else ''}, with "
        f"{100 * args.coverage:g}% sets of classes. Novel rows: {novel:,} (about "
        f"{100 * args.false_rate:g}% of ordinary new rows are flagged).",
    )


class _Layout:
    """The lines of the CSV file."""

    def __init__(self, model: Model, *, accepts: bool) -> None:
        classes = model.classes
        self.order = natural_order(classes)
        self.classes = np.array(classes, object)[self.order]
        self.cells = {label: csv_cell(label) for label in classes}
        names = [csv_cell(f"p_{label}") for label in self.classes]
        self.names = [
            "prediction",
            *names,
            "set",
            "weight_of_conflict",
            "novel",
            *["accepted"] * accepts,
        ]
        self.sources: tuple[str, ...] = ()
        self.says = np.array([*self.cells.values(), ""], object)
        self.blank = "," * (len(classes) + 3) + ",False" * accepts + "\n"
        self.template = "%s," + "%.7g," * len(classes) + "%s,%.7g,%s" + ",%s" * accepts

    def header(self) -> str:
        """The columns' names. Those of the sources are known once `lines` has seen a report."""
        by_source = (
            csv_cell(f"{what}_{s}") for s in self.sources for what in ("says", "reliability")
        )
        return ",".join([*self.names, *by_source]) + "\n"

    def lines(self, found: Assessment[np.ndarray], report: Any) -> list[str]:
        """One for each row. A `SourceReport` adds what each source says, and its reliability."""
        template, by_source = self.template, []
        if report:
            self.sources = report.sources
            template += ",%s,%.4g" * len(report.sources)
            says, trust = self.says[report.says.T.numpy(force=True)], report.reliability.T.tolist()
            by_source = [column for pair in zip(says, trust, strict=True) for column in pair]
        members = found.sets[:, self.order]
        # Few sets occur, so each is spelled once.
        packed = np.ascontiguousarray(np.packbits(members, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        sets = np.array([csv_cell(spell_set(self.classes[members[row]])) for row in first], object)
        columns = zip(
            map(self.cells.__getitem__, found.prediction.tolist()),
            *found.probabilities[:, self.order].T.tolist(),
            sets[which].tolist(),
            (found.weight_of_conflict + 0.0).tolist(),  # Adding 0 turns -0 into 0.
            found.novel.tolist(),
            *([] if found.accepted is None else [found.accepted.tolist()]),
            *by_source,
            strict=True,
        )
        return list(map(f"{template}\n".__mod__, columns))
