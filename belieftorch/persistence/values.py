"""Labels and options as JSON that remembers their types."""

import datetime
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, str)
# For each tag: the type, how to write it as text, and how to read it back.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "decimal": (Decimal, str, Decimal),
}


def encode(value: Any, other: Callable[[Any], Any]) -> Any:
    """``value`` as JSON, with ``other`` called on any part whose type is not known here."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        return encode(value.item(), other)
    if kind is list:
        return [encode(item, other) for item in value]
    if kind in (tuple, range):
        return {"tuple": encode(list(value), other)}
    if kind is slice:
        return {"slice": encode([value.start, value.stop, value.step], other)}
    if kind is dict:
        return {"dict": [encode([key, item], other) for key, item in value.items()]}
    if kind is np.ndarray and value.ndim == 1 and value.dtype.kind in "biufUSmMO":
        items = value.astype(np.int64) if value.dtype.kind in "mM" else value
        # The width of text follows from the values, so a file cannot claim a vast one.
        dtype = value.dtype.kind if value.dtype.kind in "US" else value.dtype.name
        return {"array": [dtype, encode(items.tolist(), other)]}
    for tag, (known, to_text, _) in _AS_TEXT.items():
        if kind is known:
            return {tag: to_text(value)}
    return other(value)


def decode(node: Any, other: Callable[[str, Any], Any]) -> Any:
    """The inverse of `encode`, with ``other(tag, content)`` for the tags not known here."""
    if isinstance(node, list):
        return [decode(item, other) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "tuple":
        return tuple(decode(content, other))
    if tag == "slice":
        return slice(*decode(content, other))
    if tag == "dict":
        return dict(decode(content, other))
    if tag == "array":
        return _array(np.dtype(content[0]), decode(content[1], other))
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][2](content)
    return other(tag, content)


def _array(dtype: np.dtype, items: list[Any]) -> np.ndarray:
    if dtype.kind not in "biufUSmMO" or dtype.itemsize > 16:
        raise ValueError(f"an array cannot have the type {dtype}")
    return np.fromiter(items, object) if dtype.kind == "O" else np.array(items, dtype)
