"""The command's options and help."""

import argparse
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from belieftorch import __version__
from belieftorch.cli.terminal import note

_EXAMPLES = """\
examples:
  belieftorch evaluate iris.csv --target species
  belieftorch fit iris.csv --target species -o iris.model
  belieftorch predict iris.model new.csv -o predictions.csv
  belieftorch fit photos/ --backbone resnet18 -o photos.model
  belieftorch fit --classes forest,parking_lot --backbone siglip -o land.model
"""
_SUMMARIES = {
    "fit": "learn from labelled data and save the model",
    "predict": "write a row of answers for each row of data",
    "evaluate": "measure a model by cross-validation, or a saved one",
    "explain": "show the evidence behind one row's prediction",
    "drift": "say whether data differs from the training data (exit status 3) or not (0)",
    "audit": "list the rows or photos that are likely mislabelled",
    "suggest": "choose what to label next, as a table for add",
    "add": "put new examples or classes into a saved model",
    "remove": "take classes or examples out of a model",
    "export": "write a model as one ONNX graph",
}
_DATA = (
    "a table (CSV and the like, ARFF, libsvm, Parquet, xlsx, .mat), a feature file, or a folder "
    "or table of images"
)
RATES_HOLD = "The rates hold only for data like the training data: see `belieftorch drift`."
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        note(f"belieftorch: error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


def build_parser() -> ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(
        prog="belieftorch",
        description="Classify tables, features, photos and text with belief functions.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"belieftorch {__version__}")
    # The commands share their code, which may read an option that only some of them have.
    unset = "data", "output", "backbone", "label", "classes", "member"
    parser.set_defaults(**dict.fromkeys(unset), ignore=[])
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _SUMMARIES.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        added = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        _add_options(added, name)
    return parser


def rates_of(args: Namespace) -> dict[str, Any]:
    """The options that are arguments of a classifier's `assess`."""
    return {name: vars(args)[name] for name in ("coverage", "false_rate", "per_class", "max_error")}


def _add_options(parser: ArgumentParser, command: str) -> None:
    add = parser.add_argument
    if command in ("fit", "evaluate", "audit"):
        _add_training(parser)
    else:
        add("model", metavar="MODEL", type=_path, help="a file that fit wrote")
    if command not in ("remove", "export"):
        optional = "?" if command in ("fit", "add") else None
        add("data", metavar="DATA", nargs=optional, type=_path, help=_DATA)
        _add_reading(parser)
    if command in ("fit", "add"):
        _add_examples(parser)
    if command in ("predict", "evaluate", "explain", "export"):
        _add_rates(parser)
    if command in ("evaluate", "explain", "drift"):
        add("--json", action="store_true", help="print JSON, for scripts")
    else:
        meaning = {
            "fit": "the model's file",
            "export": "the ONNX file",
            "predict": "a CSV or .parquet file, or a folder if DATA is one of tables",
            "add": "the new model's file (default: replace MODEL)",
            "remove": "the new model's file (default: replace MODEL)",
        }.get(command, "a CSV file (default: standard output)")
        required = command in ("fit", "export")
        add("-o", "--output", metavar="OUT", type=_path, required=required, help=meaning)
    if command in ("predict", "suggest"):
        add("--keep", metavar="COLUMNS", action="append", default=[], help="copy these to OUT")
    _add_own_options(parser, command)
    add("--device", default="auto", help="cpu, cuda, cuda:N or mps (default: a GPU if present)")
    add("--compile", action="store_true", help="use torch.compile, which pays only on large data")
    add("-q", "--quiet", action="store_true", help="show no notes or progress")


def _add_own_options(parser: ArgumentParser, command: str) -> None:
    """The options that no other command has."""
    add = parser.add_argument
    if command == "fit":
        add("--include-weights", action="store_true", help="store the backbone, for use offline")
    elif command == "predict":
        add("--top", metavar="N", type=_whole(1), help="give only the N likeliest classes")
        group = parser.add_argument_group("a folder of tables", "These need the extra `cluster`.")
        add = group.add_mutually_exclusive_group().add_argument
        add("--workers", metavar="N", type=_whole(1), help="processes to start here")
        add("--cluster", metavar="ADDRESS", type=_name, help="a Dask scheduler to use")
    elif command == "evaluate":
        add("--folds", metavar="N", type=_whole(2), help="(default: 5)")
        add("--saved", metavar="MODEL", type=_path, help="score this model on DATA, and fit none")
    elif command == "explain":
        add("--row", metavar="N", type=_whole(1), default=1, help="which row of data (default: 1)")
    elif command == "drift":
        add("--groups", metavar="COLUMN", help="rows that go together (default: as in training)")
        _add_rate(parser, "--false-rate", 0.05, "how often, at most, unchanged data is flagged")
    elif command == "audit":
        meaning = "the least probability of being wrong that is listed; 0 ranks all (default: 0.5)"
        add("--threshold", metavar="RATE", type=_share, default=0.5, help=meaning)
    elif command == "suggest":
        add("-n", "--count", metavar="N", type=_whole(1), default=20, help="(default: 20)")
    elif command == "add":
        add("--groups", metavar="COLUMN", help="rows that go together (default: as in training)")
        add = parser.add_mutually_exclusive_group().add_argument
        add("--target", metavar="COLUMN", help="the labels (default: as in training)")
        add("--label", metavar="NAME", type=_name, help="the class of everything in DATA")
    elif command == "remove":
        names: Any = {"metavar": "NAME", "action": "append", "default": []}
        add("--class", dest="classes", help="a class, with its examples", **names)
        add("--example", dest="examples", help="an example, as explain names it", **names)


def _add_examples(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--include-examples",
        action=BooleanOptionalAction,
        help="store the examples' sentences or file names, for explain to show (default: fit does "
        "not, and add does as MODEL does)",
    )
    add = parser.add_argument_group("few labels", "With these, DATA may be left out.").add_argument
    add(
        "--classes",
        metavar="NAMES",
        action="append",
        help="classes that need no example: a,b,c or NAME=DESCRIPTION; may be repeated",
    )
    add("--unlabelled", metavar="MORE", type=_path, help="sentences or photos without labels")


def _add_training(parser: ArgumentParser) -> None:
    parser.set_defaults(include_weights=False)
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        dest="method",
        choices=["fusion", "beknn", "eknn", "best", "sources"],
        help="(default: the most accurate, which is tuned fusion for a table, and otherwise best)",
    )
    add("--tune", action="store_true", help="go past the paper's method: slower, more accurate")
    add(
        "--source",
        metavar="NAME=COLUMNS",
        type=_source,
        action="append",
        help="a group of columns that is trusted as far as it proves reliable; may be repeated",
    )
    add("--rule", metavar="NAME", help="how sources combine (default: dempster)")
    add(
        "--reliability",
        metavar="RATE",
        type=lambda text: text if text == "auto" else _share(text),
        help="how far to trust the evidence: 0 to 1, or auto (default: auto; 1 if not calibrated)",
    )
    add("--no-calibrate", dest="calibrate", action="store_false", help="as in the method's paper")
    add("--no-names", dest="use_names", action="store_false", help="class names are no evidence")
    add("--seed", metavar="N", type=_whole(0), default=0, help="shuffles the folds (default: 0)")

    add = parser.add_argument_group(
        "columns",
        "Give a name or a number (the first is 1). Lists take commas, a range such as 3-8, a "
        "name with *, or a repeated option.",
    ).add_argument
    add("--target", metavar="COLUMN", help="the labels (default: the last column)")
    add("--groups", metavar="COLUMN", help="such as the patient: a group is held out together")
    columns: Any = {"metavar": "COLUMNS", "action": "append", "default": []}
    add("--ignore", help="leave these out", **columns)
    add("--categorical", help="read these as categories", **columns)
    add("--numeric", help="read these as numbers", **columns)


def _add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading", "What is not given is inferred.").add_argument
    add("--separator", "--sep", metavar="CHAR", type=_separator, help="a character, tab or space")
    add("--decimal", metavar="CHAR", choices=[".", ","], help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1251 or shift_jis")
    add("--header", action=BooleanOptionalAction, help="whether the columns are named")
    add("--skip-rows", metavar="N", type=_whole(0), help="lines above the table")
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add(
        "--missing",
        metavar="TEXT",
        action="append",
        help="what marks a missing value, in place of ?, NA and the like; may be repeated",
    )
    add(
        "--backbone",
        metavar="NAME",
        help="resnet18, dinov2 or siglip for images, minilm for text, or a model's name or folder",
    )
    add(
        "--precision",
        choices=("auto", "float32"),
        help="auto runs the backbone in bfloat16 where that is native (default: auto, or as saved)",
    )
    add("--pattern", metavar="GLOB", help="which images of a folder, as in '*.jpg'")
    add("--text", metavar="COLUMN", help="the sentences (default: as in training, or the wordiest)")
    add("--images", metavar="COLUMN", help="the images' paths, from the table's folder")


def _add_rates(parser: ArgumentParser) -> None:
    add = (group := parser.add_argument_group("rates", RATES_HOLD)).add_argument
    _add_rate(group, "--coverage", 0.9, "how often a row's set of classes holds the truth")
    add("--per-class", action="store_true", help="reach that rate for each class, not on average")
    _add_rate(group, "--false-rate", 0.05, "how often an ordinary row is flagged as novel")
    _add_rate(group, "--max-error", None, "accept answers of which about this share is wrong")


def _add_rate(parser: Any, option: str, default: float | None, meaning: str) -> None:
    meaning += f" (default: {default})" if default else ""
    parser.add_argument(option, metavar="RATE", type=_rate, default=default, help=meaning)


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def _name(text: str) -> str:
    if not text.strip():
        raise ArgumentTypeError("the name is empty")
    return text.strip()


def _separator(text: str) -> str:
    return _SEPARATORS.get(text.lower(), text)


def _source(text: str) -> tuple[str, str]:
    name, _, columns = map(str.strip, text.partition("="))
    if not (name and columns):
        raise ArgumentTypeError(f"{text!r} is not like lab=glucose,insulin or scan=9-72")
    return name, columns


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number from 0 to 1")


def _rate(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not between 0 and 1, such as 0.9 or 0.05")


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(text)

    return parse
