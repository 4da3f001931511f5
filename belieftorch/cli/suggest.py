"""``belieftorch suggest``."""

import itertools
import os
import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from belieftorch.batch import as_embedded
from belieftorch.cli.answers import with_kept
from belieftorch.cli.files import image_paths
from belieftorch.cli.model import Model
from belieftorch.cli.queries import each_file, kind_of_queries
from belieftorch.cli.spreadsheet import csv_lines, csv_output, opened
from belieftorch.cli.terminal import inform, working
from belieftorch.io.tables.records import count

# A cell stays on one line, and keeps all its other spaces.
_BREAKS = re.compile("[\t-\r\x1c-\x1f\x85\u2028\u2029]")


def run(args: Namespace) -> None:
    model = Model.load(args.model, args.device)
    if output := csv_output(args, args.model, model.recipe.backbone):
        _protect_labels(output, args.model)
    is_known, files = bool(model.recipe.names), each_file(args, model)
    if output and files[0].member and output.resolve().is_relative_to(args.data.resolve()):
        raise ValueError(f"{output} would be among the tables of {args.data}. Put it elsewhere.")
    kind = kind_of_queries(files[0], model)
    if not model.is_few_shot or kind not in ("text", "images"):
        raise ValueError("suggest takes sentences or photos, and a model from --model best.")
    names: list[str] = []
    places: list[tuple[Any, ...]] = []
    kept: list[pd.DataFrame] = []

    def parts(bar: Any) -> Iterator[Any]:
        for one in files:
            numbers = itertools.count(1)
            for chunk, columns in with_kept(one, model):
                positions = [len(names) + i for i in chunk.readable]
                yield as_embedded(chunk.features)._replace(kept=positions)
                names.extend(chunk.names)
                places.extend((one.member, next(numbers)) for _ in chunk.names)
                kept.append(columns.astype(object))
                bar.update(chunk.size)

    with opened(output) as stream:
        with working("Reading", unit="rows", quiet=args.quiet) as bar:
            picks = model.estimator._suggested(parts(bar), args.count).tolist()
        cells = [_BREAKS.sub(" ", names[row]) for row in picks]
        if kind == "images":
            paths = image_paths(args, [names[row] for row in picks])
            cells = [_from(output.parent if output else Path(), path) for path in paths]
        # The columns have the names that add looks for.
        inputs, labels = model.recipe.names or ("text" if kind == "text" else "file", "label")
        table = pd.concat(kept).iloc[picks].reset_index(drop=True)
        table = table.drop(columns=inputs, errors="ignore")
        table = table.rename(columns={labels: f"source {labels}"})
        origins = pd.DataFrame([places[row] for row in picks], columns=["table", "row"])
        origins = origins if files[0].member else origins[["row"]]
        taken = {str(name).lower() for name in (*table, inputs, labels)}
        origins = origins.rename(columns=lambda name: "source " * (name in taken) + name)
        table = origins.join(table).assign(**{inputs: cells, labels: ""})
        text = csv_lines([table.columns, *table.where(table.notna(), "").to_numpy()])
        # The mark tells a spreadsheet program that the file is UTF-8.
        stream.write(text.encode("utf-8-sig" if output and not text.isascii() else "utf-8"))
    # A kept column may have more words than the sentences.
    option = f" --text {shlex.quote(inputs)}" * bool(args.keep and kind == "text" and not is_known)
    inform(
        args,
        f"Chose {len(picks):,} of {count(len(names), 'row')}. Fill in the last column, as far as "
        f"you like, and run: belieftorch add {args.model} {output or 'FILE'}{option}",
    )


def _protect_labels(output: Path, model: Path) -> None:
    """Refuse to replace a table in which labels were filled in after the model last changed."""
    if output.is_file() and output.stat().st_mtime_ns > model.stat().st_mtime_ns:
        lines = output.read_bytes().splitlines()[1:]
        if any(line.strip()[-1:] not in b",;" for line in lines):
            raise ValueError(
                f"{output} has labels that are newer than the model. Add them first, with "
                f"`belieftorch add {model} {output}`, or choose another name."
            )


def _from(folder: Path, path: Path) -> str:
    """A table's paths start from its own folder. The dot keeps a name from looking like a sum."""
    relative = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    return relative if relative[0].isalnum() or relative[0] == "." else f"./{relative}"
