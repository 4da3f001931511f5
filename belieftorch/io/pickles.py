"""Reading arrays and tensors from pickles without running their code.

A pickle can name only what is in ``_ALLOWED``. NumPy's own constructors trust their arguments, so
their names lead to stand-ins that rebuild an array from its type code and bytes alone.
"""

import io
import pickle
import pickletools
import re
import warnings
from collections import OrderedDict, defaultdict
from typing import IO, Any

import numpy as np
import torch

from belieftorch.io.limits import ContentError, check_size


def load_pickle(data: bytes) -> Any:
    """The containers, numbers, text, tensors and arrays (see `unwrap`) in a pickle."""
    _check_claims(data)
    return _Unpickler(io.BytesIO(data), encoding="latin1").load()


def _check_claims(data: bytes) -> None:
    """The unpickler allocates for any length or memo index that it reads. This pass does not."""
    stream, frame_end = io.BytesIO(data), 0
    for opcode, number, start in pickletools.genops(stream):
        if opcode.name.endswith("PUT") and isinstance(number, int) and number > len(data):
            raise pickle.UnpicklingError("a reference points outside the pickle")
        # At such a frame's end the unpickler would skip bytes, and read what was never checked.
        framed = start is not None and start < frame_end
        if framed and (stream.tell() > frame_end or opcode.name == "FRAME"):
            raise pickle.UnpicklingError("a frame ends in the wrong place")
        if opcode.name == "FRAME" and isinstance(number, int):
            frame_end = stream.tell() + number
            if frame_end > len(data):
                raise pickle.UnpicklingError("a frame ends outside the pickle")


def load_torch(stream: IO[bytes]) -> Any:
    """What ``torch.save`` wrote, on the CPU whichever device it was saved from."""
    stand_ins: list[Any] = [(value, name) for name, value in _NUMPY.items()]
    try:
        with torch.serialization.safe_globals(stand_ins), warnings.catch_warnings(action="ignore"):
            return torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        # PyTorch's own message advises turning the protection off.
        named = re.search(r"GLOBAL (\S+)|but got <class '(\S+)'>", str(error))
        if named:
            raise _refusal(named[1] or named[2]) from None
        raise pickle.UnpicklingError("PyTorch's safe loader cannot parse it") from None


def unwrap(value: Any) -> Any:
    """The NumPy array that ``value`` stands in for, or else ``value``."""
    return value.array if isinstance(value, _Array) else value


class _DType:
    def __init__(self, code: str, *_: Any) -> None:
        if not re.fullmatch(r"[biufSUO]\d+", code):
            raise ContentError(f"it holds arrays of type {code!r}, which is not numbers or text.")
        self.dtype = np.dtype("O" if code[0] == "O" else code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    array: np.ndarray

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        shape, dtype, fortran, data = state[-4:]
        self.array = _from_buffer(data, dtype, shape, "F" if fortran else "C")


def _reconstruct(*_: Any) -> _Array:
    return _Array()


def _from_buffer(data: Any, dtype: _DType, shape: tuple[int, ...], order: Any) -> np.ndarray:
    if dtype.dtype.hasobject:
        return np.fromiter(data, object).reshape(shape)
    raw = _encode(data) if isinstance(data, str) else data
    return np.frombuffer(raw, dtype.dtype).reshape(shape, order=order)


def _scalar(dtype: _DType, data: bytes) -> Any:
    return _from_buffer(data, dtype, (), "C").item()


def _encode(text: str, _: str = "latin1") -> bytes:
    return text.encode("latin1")


def _storage(data: bytes) -> Any:
    return load_torch(io.BytesIO(data))


def _tensor(storage: Any, offset: int, shape: Any, stride: Any, *_: Any) -> torch.Tensor:
    with warnings.catch_warnings(action="ignore"):
        flat = torch.empty(0, dtype=storage.dtype).set_(storage.untyped())
    check_size(shape, flat.element_size())
    return flat.as_strided(shape, stride, offset)


_NUMPY: dict[str, Any] = {"numpy.ndarray": _Array, "numpy.dtype": _DType} | {
    f"numpy.{core}.{name}": value
    for core in ("core", "_core")
    for name, value in [
        ("multiarray._reconstruct", _reconstruct),
        ("multiarray.scalar", _scalar),
        ("numeric._frombuffer", _from_buffer),
    ]
}
_ALLOWED = _NUMPY | {
    "builtins.list": list,
    "__builtin__.list": list,
    "collections.defaultdict": defaultdict,
    "collections.OrderedDict": OrderedDict,
    "_codecs.encode": _encode,
    "torch.storage._load_from_bytes": _storage,
    "torch._utils._rebuild_tensor_v2": _tensor,
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in _ALLOWED:
            raise _refusal(f"{module}.{name}")
        return _ALLOWED[f"{module}.{name}"]


def _refusal(name: str) -> ContentError:
    return ContentError(
        f"its pickle asks for {name!r}, and only arrays, tensors, lists and dicts are loaded, "
        "since anything else could run code. If you trust the file, load it yourself and save it "
        "with numpy.savez(path, features=..., labels=...)."
    )
