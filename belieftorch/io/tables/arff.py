"""Weka's ARFF, and KEEL's dialect of it."""

import re
from collections.abc import Iterator

from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.file import Record, TableFile
from belieftorch.io.tables.records import check_shape, quote

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]++)\s*(\S.*)", re.IGNORECASE)
_VALUE = re.compile(rf" *+(\d++ ++(?=['\"]))?({_QUOTED}|[^,\t%]*+) *+(,|\t|%.*|$)")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


def is_arff(head: list[str]) -> bool:
    """Whether the first line that is not a comment is a declaration."""
    first = next((line for line in map(str.strip, head) if line and line[0] != "%"), "")
    return bool(re.match(r"@(relation|attribute)\s", first + " ", re.IGNORECASE))


def read_arff(lines: Iterator[str], *, encoding: str) -> TableFile:
    """Read the declarations now, and the rows when they are asked for."""
    content = (
        (number, line)
        for number, line in enumerate(map(str.strip, lines), 1)
        if line and line[0] != "%"
    )
    names: list[str] = []
    defaults: list[str] = []
    is_text: dict[int, bool] = {}
    target = None
    for number, line in content:
        keyword = line.split()[0].lower()
        if keyword == "@data":
            return TableFile(
                description=f"{encoding} ARFF or KEEL",
                rows=_rows(content, defaults),
                header=names,
                is_text=is_text,
                target=target,
                notation=Notation(missing=("?", "<null>")),
            )
        if keyword in ("@output", "@outputs"):
            target = _values(line[len(keyword) :].strip(), number)[0]
        elif declared := _ATTRIBUTE.fullmatch(line):
            kind = declared[2]
            if kind.lower().startswith(("numeric", "real", "integer")):
                is_text[len(names)] = False
                defaults.append("0")
            elif kind.startswith("{"):
                is_text[len(names)] = True
                defaults.append(_values(kind[1:].rpartition("}")[0], number)[0])
            elif kind.lower().startswith(("string", "date")):
                defaults.append("")
            else:
                raise ValueError(f"line {number} declares the unsupported type {quote(kind)}.")
            names.append(_unquote(declared[1]))
            check_shape(1, len(names))
        elif keyword not in ("@relation", "@input", "@inputs"):
            raise ValueError(f"line {number} is not an ARFF declaration: {quote(line)}.")
    raise ValueError("the ARFF header has no @data line. Is the file cut off?")


def _rows(content: Iterator[tuple[int, str]], defaults: list[str]) -> Iterator[Record]:
    for number, line in content:
        if not (line.startswith("{") and line.endswith("}")):
            yield number, _values(line, number)
            continue
        # A sparse row lists "position value" for the cells that differ from the default.
        cells = defaults.copy()
        for entry in filter(None, _values(line[1:-1], number)):
            position, _, value = entry.partition(" ")
            if not (position.isdecimal() and int(position) < len(cells)):
                raise ValueError(f"line {number} has the sparse entry {quote(entry)}: no column.")
            cells[int(position)] = value
        yield number, cells


def _values(line: str, number: int) -> list[str]:
    if not re.search("['\"%\t]", line):
        return [value.strip() for value in line.split(",")]
    line = re.sub(r",\t+", ",", line)
    values, position = [], 0
    while match := _VALUE.match(line, position):
        value = match[2].strip()
        if value[:1] in ("'", '"') and not re.fullmatch(_QUOTED, value):
            break
        values.append((match[1] or "") + _unquote(value))
        if match[3] not in (",", "\t"):
            return values
        position = match.end()
    raise ValueError(f"line {number} has a quote that does not enclose a whole value.")


def _unquote(value: str) -> str:
    if value[:1] not in ("'", '"'):
        return value
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), value[1:-1])
