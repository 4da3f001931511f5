"""Users' text, made safe to show on a terminal or in a spreadsheet."""

import re

# Control characters, line separators, overrides of the writing direction, and surrogates.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Where decimal commas are the custom, a spreadsheet starts a new cell after a semicolon.
_FORMULA = re.compile(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])')
_GUARD = re.compile(_FORMULA.pattern.replace("(^|;)", "(^|;)'"))
_HARMLESS = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]")


def printable(text: object) -> str:
    """The text with its control characters spelled out, as in ``\\x1b``."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def csv_cell(value: object) -> str:
    """A value as one field of a CSV file, which a spreadsheet shows and does not run.

    Text that would start a formula gets an apostrophe, while a signed number stays as it is.
    Control characters are spelled out, and the field is quoted where it has to be.

    Example:
        >>> print(csv_cell("=A1"), csv_cell(-1), csv_cell("a,b"))
        '=A1 -1 "a,b"
    """
    text = printable(value)
    if not _HARMLESS.fullmatch(text):
        text = _FORMULA.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def from_csv_cell(text: str) -> str:
    """A cell's text without the apostrophes that `csv_cell` put before formulas."""
    return _GUARD.sub(r"\1", text)
