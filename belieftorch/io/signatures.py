"""The first bytes of the file formats that hold arrays, and of web pages."""

import re

_SIGNATURES = {
    "zip": rb"PK\x03\x04",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"\x89HDF\r\n\x1a\n",
    "parquet": rb"PAR1",
    # Before pickle: this format opens with a length, whose first byte can be anything.
    "safetensors": rb'.{4}\0{4}\{"',
    "pickle": rb"\x80[\x02-\x05]|\(dp|\}q|ccollections\n",
}


def array_format(start: bytes) -> str | None:
    """The name of the format that opens with these bytes, if there is one."""
    return next((name for name, s in _SIGNATURES.items() if re.match(s, start, re.DOTALL)), None)


def is_web_page(start: bytes) -> bool:
    """Whether a file that begins with these bytes is HTML."""
    text = start.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    return text.startswith((b"<!doctype html", b"<html", b"<head", b"<body", b"<!--"))
