"""From bytes to lines: compression, encoding and line ends."""

import bz2
import codecs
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
# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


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
    """The encoding that the file's mark names, else UTF-8 if all of it is, else Windows-1252.

    Detectors such as charset-normalizer judge prose. Given a column of short labels, they refuse
    Western accents or take Shift JIS for them.
    """
    with _open(path) as file:
        block = file.read(2**20)
        for mark, name in _MARKS.items():
            if block.startswith(mark):
                return name
        even, odd = block[0:4096:2], block[1:4096:2]
        for zeros, others, name in (odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE"):
            if 2 * zeros.count(0) > len(zeros) and 10 * others.count(0) < len(others):
                return name
        if 50 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", block[:4096])) > len(block[:4096]):
            raise ValueError(
                "this is not a table. Tables are delimited text, ARFF, KEEL, libsvm, Parquet, "
                "xlsx or MATLAB files."
            )
        decoder = codecs.getincrementaldecoder("utf-8")()
        has_utf8 = False
        while block:
            has_utf8 = has_utf8 or (not block.isascii() and bool(_UTF8_LETTER.search(block)))
            following = file.read(2**20)
            try:
                decoder.decode(block, final=not following)
            except UnicodeDecodeError:
                if has_utf8 or not _is_western(block):
                    raise ValueError(
                        "the text is neither UTF-8 nor Windows-1252 throughout. Save it as UTF-8, "
                        "or name its encoding with --encoding (such as cp1251, gbk or shift_jis)."
                    ) from None
                return "Windows-1252"
            block = following
    return "UTF-8"


def _is_western(block: bytes) -> bool:
    """Whether non-ASCII bytes mostly come in runs of one or two, as Western accents do."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
    return 2 * sum(run for run in runs if run > 2) <= sum(runs)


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
                    f"the text is not valid {encoding}. Save it as UTF-8, or name its encoding "
                    "with --encoding."
                ) from None
