"""The command's options and help."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from belieftorch import __version__
from belieftorch.cli.terminal import note

_EXAMPLES = """\
examples:
  belieftorch evaluate iris.csv --target species
  belieftorch fit iris.csv --target species -o iris.model
  belieftorch predict iris.model new.csv -o predictions.csv
  belieftorch drift iris.model new.csv
  belieftorch explain iris.model new.csv --row 3
  belieftorch audit iris.csv --target species
  belieftorch fit patients.csv --source lab=glucose,insulin --source scan=9-72 -o patients.model
  belieftorch fit photos/ --backbone resnet18 -o photos.model
  belieftorch add photos.model herons/ --label heron
  belieftorch fit train.csv --target intent --backbone minilm -o intents.model
  belieftorch fit --classes forest,parking_lot --backbone siglip -o land.model
  belieftorch suggest land.model photos/ -n 20 -o to-label.csv
"""
_DATA = (
    "a table (CSV and the like, ARFF, libsvm, Parquet, xlsx, .mat), a feature file, or a folder "
    "or table of images"
)
_INCLUDE_EXAMPLES = "store the examples' sentences or file names, for explain to show"
_GROUPS = "such as the patient: the rows of a group are held out together"
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note(f"belieftorch: error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def build_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="belieftorch",
        description="Classify tables, features, photos and text with belief functions.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"belieftorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *, trains: bool, reads: bool = True
    ) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        added = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if not trains:
            added.add_argument("model", metavar="MODEL", type=_path, help="a file that fit wrote")
        if reads:
            many = "?" if name in ("fit", "add") else None
            added.add_argument("data", metavar="DATA", nargs=many, type=_path, help=_DATA)
            _add_reading(added)
        else:
            added.set_defaults(data=None, backbone=None)
        if trains:
            _add_training(added)
        added.add_argument(
            "--device", default="auto", help="cpu, cuda, cuda:N or mps (default: auto)"
        )
        added.add_argument(
            "--compile",
            action="store_true",
            help="use torch.compile: a slow start, which pays off on large data",
        )
        added.add_argument("-q", "--quiet", action="store_true", help="show no notes or progress")
        return added

    fit = command("fit", "learn from labelled data and save the model", trains=True)
    fit.add_argument(
        "-o", "--output", metavar="MODEL", type=_path, required=True, help="the file to write"
    )
    fit.add_argument(
        "--include-weights",
        action="store_true",
        help="store the backbone in the file, for a machine that is offline (with --model best)",
    )
    fit.add_argument("--include-examples", action="store_true", help=_INCLUDE_EXAMPLES)

    add = command("add", "put new examples or classes into a saved model", trains=False)
    add.add_argument("-o", "--output", metavar="NEW", type=_path, help="(default: replace MODEL)")
    add.add_argument(
        "--include-examples",
        action=argparse.BooleanOptionalAction,
        help=f"{_INCLUDE_EXAMPLES} (default: as MODEL does)",
    )
    labels = add.add_mutually_exclusive_group()
    labels.add_argument("--target", metavar="COLUMN", help="the labels (default: as in training)")
    labels.add_argument(
        "--label", metavar="NAME", type=_name, help="the class of everything in DATA"
    )

    add.add_argument("--groups", metavar="COLUMN", help=f"{_GROUPS} (default: as in training)")

    for learning in fit, add:
        _add_hints(learning)

    suggest = command("suggest", "choose what to label next, as a table for add", trains=False)
    suggest.add_argument(
        "-n", "--count", metavar="N", type=_whole(1), default=20, help="(default: 20)"
    )

    remove = command("remove", "take classes or examples out of a model", trains=False, reads=False)
    remove.add_argument(
        "-o", "--output", metavar="NEW", type=_path, help="(default: replace MODEL)"
    )
    for option, name, meaning in (
        ("--class", "classes", "a class, with its examples"),
        ("--example", "examples", "a sentence, file or number, as explain shows it"),
    ):
        remove.add_argument(
            option, dest=name, metavar="NAME", action="append", default=[], help=meaning
        )

    export = command("export", "write a model as one ONNX graph", trains=False, reads=False)
    export.add_argument("-o", "--output", metavar="OUT.onnx", type=_path, required=True)
    _add_rates(export)

    predict = command("predict", "write a row of answers for each row of data", trains=False)
    _add_rates(predict)
    _add_batch(predict)

    evaluate = command(
        "evaluate", "measure a model by cross-validation, or a saved one", trains=True
    )
    evaluate.add_argument("--folds", metavar="N", type=_whole(2), help="(default: 5)")
    evaluate.add_argument(
        "--saved", metavar="MODEL", type=_path, help="score this model on DATA, and fit none"
    )
    _add_rates(evaluate)

    drift = command("drift", "say whether data differs from the training data", trains=False)
    drift.epilog = "The exit status is 3 for drift, and 0 for none."
    drift.add_argument(
        "--groups", metavar="COLUMN", help="rows that belong together (default: as in training)"
    )
    _add_false_rate(drift, "how often, at most, data that has not changed is flagged")

    explain = command("explain", "show the evidence behind one row's prediction", trains=False)
    explain.add_argument(
        "--row",
        metavar="N",
        type=_whole(1),
        default=1,
        help="which row of data, as in predict's output: the first is 1 (default: 1)",
    )
    _add_rates(explain)

    audit = command("audit", "list the rows or photos that are likely mislabelled", trains=True)
    audit.add_argument(
        "--threshold",
        metavar="RATE",
        type=_share,
        default=0.5,
        help="the least probability of being wrong that is listed; 0 ranks all (default: 0.5)",
    )

    for listing in audit, suggest:
        listing.add_argument(
            "-o", "--output", metavar="OUT.csv", type=_path, help="(default: standard output)"
        )
    for reporting in evaluate, drift, explain:
        reporting.add_argument("--json", action="store_true", help="print JSON, for scripts")
    return parser


def _add_hints(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("few labels", "With these, DATA may be left out.")
    group.add_argument(
        "--classes",
        metavar="NAMES",
        action="append",
        help="classes that need no example: a,b,c or NAME=DESCRIPTION; may be repeated",
    )
    group.add_argument(
        "--unlabelled", metavar="MORE", type=_path, help="sentences or photos without labels"
    )


def _add_batch(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        type=_path,
        help="a CSV or .parquet file, or a folder if DATA is one of tables (default: stdout)",
    )
    group.add_argument(
        "--keep", metavar="COLUMNS", action="append", default=[], help="copy these to the output"
    )
    group.add_argument("--top", metavar="N", type=_whole(1), help="only the N likeliest classes")
    group = parser.add_argument_group("a folder of tables", "These need the extra `cluster`.")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--workers", metavar="N", type=_whole(1), help="processes to start here")
    either.add_argument("--cluster", metavar="ADDRESS", type=_name, help="a Dask scheduler to use")


def _add_training(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--model",
        dest="method",
        choices=["fusion", "beknn", "eknn", "best", "sources"],
        help="(default: the most accurate, which is tuned fusion for a table, and otherwise best)",
    )
    group.add_argument(
        "--tune", action="store_true", help="go past the paper's method: slower, more accurate"
    )
    group.add_argument(
        "--source",
        metavar="NAME=COLUMNS",
        type=_source,
        action="append",
        help="a group of columns that is trusted as far as it proves reliable; may be repeated",
    )
    group.add_argument("--rule", metavar="NAME", help="how sources combine (default: dempster)")
    group.add_argument(
        "--reliability",
        metavar="RATE",
        type=_reliability,
        help="how far to trust the evidence: 0 to 1, or auto (default: auto)",
    )
    parser.set_defaults(include_weights=False)
    group.add_argument(
        "--no-calibrate",
        dest="calibrate",
        action="store_false",
        help="keep the method's own probabilities, as in its paper",
    )
    group.add_argument(
        "--no-names",
        dest="use_names",
        action="store_false",
        help="do not take the names of the classes as evidence",
    )
    group.add_argument("--seed", metavar="N", type=_whole(0), default=0, help="(default: 0)")

    group = parser.add_argument_group(
        "columns",
        "Give a name or a number (the first is 1). Lists take commas, a range such as 3-8, a "
        "name with *, or a repeated option.",
    )
    group.add_argument("--target", metavar="COLUMN", help="the labels (default: the last column)")
    group.add_argument("--groups", metavar="COLUMN", help=_GROUPS)
    for option, meaning in (
        ("--ignore", "leave these out"),
        ("--categorical", "read these as categories"),
        ("--numeric", "read these as numbers"),
    ):
        group.add_argument(option, metavar="COLUMNS", action="append", default=[], help=meaning)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "A table's layout is inferred unless given here.")
    group.add_argument(
        "--separator",
        "--sep",
        metavar="CHAR",
        type=lambda text: _SEPARATORS.get(text.lower(), text),
        help="one character, tab or space",
    )
    group.add_argument("--decimal", metavar="CHAR", choices=[".", ","], help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8, cp1251 or shift_jis")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the columns are named"
    )
    group.add_argument("--skip-rows", metavar="N", type=_whole(0), help="lines above the table")
    group.add_argument("--sheet", metavar="NAME", help="a workbook's sheet")
    group.add_argument(
        "--missing",
        metavar="TEXT",
        action="append",
        help="what marks a missing value, in place of ?, NA and the like; may be repeated",
    )
    group.add_argument(
        "--backbone",
        metavar="NAME",
        help="resnet18, dinov2 or siglip for images, minilm for text, or a model's name or folder",
    )
    group.add_argument(
        "--precision",
        choices=("auto", "float32"),
        help="auto runs the backbone in bfloat16 where that is native (default: auto, or as saved)",
    )
    group.add_argument("--pattern", metavar="GLOB", help="which images of a folder, as in '*.jpg'")
    group.add_argument("--text", metavar="COLUMN", help="the sentences (default: the most words)")
    group.add_argument(
        "--images", metavar="COLUMN", help="the images' paths, from the table's folder"
    )


def _add_rates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--coverage",
        metavar="RATE",
        type=_rate,
        default=0.9,
        help="how often a row's set of classes holds the truth (default: 0.9)",
    )
    parser.add_argument(
        "--per-class", action="store_true", help="reach that rate for each class, not on average"
    )
    parser.add_argument(
        "--max-error",
        metavar="RATE",
        type=_rate,
        help="accept the surest answers, so that about this share of them at most is wrong",
    )
    _add_false_rate(parser, "how often an ordinary row is flagged as novel")


def _add_false_rate(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--false-rate", metavar="RATE", type=_rate, default=0.05, help=f"{meaning} (default: 0.05)"
    )


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def _name(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("the name is empty")
    return text.strip()


def _source(text: str) -> tuple[str, str]:
    name, _, columns = map(str.strip, text.partition("="))
    if not (name and columns):
        raise argparse.ArgumentTypeError(f"{text!r} is not like lab=glucose,insulin or scan=9-72")
    return name, columns


def _reliability(text: str) -> float | str:
    return text if text == "auto" else _share(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1, such as 0.9 or 0.05")
