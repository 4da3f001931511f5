"""From bytes to lines: compression, encoding and line ends."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

MAX_LINE = 2**24

_COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_ENCODINGS = {
    "utf_8": "UTF-8",
    "cp1252": "Windows-1252",
    "utf_32": "UTF-32",
    "utf_16": "UTF-16",
    "utf_16_le": "UTF-16-LE",
    "utf_16_be": "UTF-16-BE",
}
#: charset_normalizer's own limit, 0.2, is for prose. It refuses a column of labels like "Bébé".
_MOST_MESS = 0.8


@contextmanager
def _open(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        start = file.read(16)
        file.seek(0)
        opener = next((o for magic, o in _COMPRESSIONS.items() if re.match(magic, start)), None)
        if opener is None:
            yield file
            return
        try:
            with opener(file) as unpacked:
                yield unpacked
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"the compressed file is damaged or cut off ({error}).") from None


def detect_encoding(path: Path) -> str:
    """UTF-8 if the first character beyond ASCII is, or else what charset_normalizer makes out."""
    with _open(path) as file:
        blocks = iter(lambda: file.read(2**20), b"")
        block = next((block for block in blocks if not block.isascii() or b"\0" in block), b"")
        block += file.read(4)  # The rest of its last character.
    # A zero byte is valid UTF-8 too, but is more often half of a character in UTF-16.
    first = re.search("[^\x01-\x7f]", block.decode(errors="replace"))
    if not first or first[0] not in "\0\ufffd":
        return "UTF-8"
    from charset_normalizer import from_bytes

    matches = from_bytes(block, cp_isolation=list(_ENCODINGS), threshold=_MOST_MESS)
    # Almost any bytes are Chinese in UTF-16, so that comes after the others that are plausible.
    if matches:
        return _ENCODINGS[min(matches, key=lambda match: "utf_16" in match.encoding).encoding]
    raise ValueError(
        "this is not a table, or its text is neither UTF-8 nor Windows-1252. Save it as UTF-8, "
        "or name its encoding with --encoding (such as cp1251, gbk or shift_jis). Tables are "
        "delimited text, ARFF, KEEL, libsvm, Parquet, xlsx or MATLAB files."
    )


def read_lines(path: Path, encoding: str) -> Generator[str, None, None]:
    """The file's lines, each ending in ``\\n`` whatever it ended in."""
    with _open(path) as file:
        try:
            text = io.TextIOWrapper(file, encoding)
        except LookupError:
            raise ValueError(f"{encoding!r} is not the name of a text encoding.") from None
        with text:
            try:
                line = text.readline(MAX_LINE).removeprefix("\ufeff")
                while line:
                    if len(line) >= MAX_LINE - 1:
                        raise ValueError(f"a line reaches the limit of {MAX_LINE:,} characters.")
                    yield line
                    line = text.readline(MAX_LINE)
            except UnicodeError:
                raise ValueError(
                    f"the text is not valid {encoding} throughout. Save it as UTF-8, or name its "
                    "encoding with --encoding."
                ) from None
