"""``belieftorch suggest``."""

import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from belieftorch.batch import as_embedded
from belieftorch.cli.files import image_paths
from belieftorch.cli.model import Model
from belieftorch.cli.queries import kind_of_queries, read_queries
from belieftorch.cli.spreadsheet import csv_lines, csv_output, opened
from belieftorch.cli.terminal import inform, working
from belieftorch.io.tables.records import count


def run(args: Namespace) -> None:
    model = Model.load(args.model, args.device)
    if output := csv_output(args, args.model, model.recipe.backbone):
        _protect_labels(output, args.model)
    if not model.is_few_shot or (kind := kind_of_queries(args, model)) not in ("text", "images"):
        raise ValueError("suggest takes sentences or photos, and a model from --model best.")
    names: list[str] = []

    def parts(bar: Any) -> Iterator[Any]:
        for chunk in read_queries(args, model):
            positions = [len(names) + i for i in chunk.readable]
            yield as_embedded(chunk.features)._replace(kept=positions)
            names.extend(chunk.names)
            bar.update(chunk.size)

    with opened(output) as stream:
        with working("Reading", unit="rows", quiet=args.quiet) as bar:
            picks = model.estimator._suggested(parts(bar), args.count).tolist()
        cells = [" ".join(names[row].split()) for row in picks]
        if kind == "images":
            paths = image_paths(args, [names[row] for row in picks])
            cells = [_from(output.parent if output else Path(), path) for path in paths]
        # The columns have the names that add looks for.
        header = model.recipe.names or ("text" if kind == "text" else "file", "label")
        header = ("source row" if "row" in map(str.lower, header) else "row", *header)
        rows = [(row + 1, cell, "") for row, cell in zip(picks, cells, strict=True)]
        text = csv_lines([header, *rows])
        # The mark tells a spreadsheet program that the file is UTF-8.
        stream.write(text.encode("utf-8-sig" if output and not text.isascii() else "utf-8"))
    inform(
        args,
        f"Chose {len(picks):,} of {count(len(names), 'row')}. Fill in the last column, as far as "
        f"you like, and run: belieftorch add {args.model} {output or 'FILE'}",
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
