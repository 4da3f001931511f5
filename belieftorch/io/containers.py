"""Opening the file formats that hold arrays, each told by its first bytes."""

import io
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from belieftorch.io.limits import MAX_COMPRESSION, ContentError, check_size
from belieftorch.io.pickles import load_pickle, load_torch, unwrap
from belieftorch.io.signatures import array_format, is_web_page
from belieftorch.runtime.optional import require

_OLD_TORCH = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_PACKED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!")


def open_container(path: Path, wanted: Collection[str]) -> Any:
    """The array, or the mapping of arrays, in a file.

    Args:
        path: An ``.npz``, ``.npy``, safetensors, HDF5, Parquet, ``torch.save`` or pickle file.
        wanted: Lower-case names. Where a format can skip entries, the others map to None.
    """
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(1024)
        stream.seek(0)
        kind = array_format(start)
        if kind == "zip":
            return _zip(stream, size, wanted)
        if kind == "npy":
            return _npy(stream, size)
        if kind == "hdf5":
            return _hdf5(path, size, wanted)
        if kind == "parquet":
            return _parquet(path, wanted)
        check_size([size], 1)
        if kind == "safetensors":
            from safetensors.torch import load_file

            return load_file(path)
        if kind == "pickle":
            return load_torch(stream) if _OLD_TORCH in start[:32] else load_pickle(stream.read())
    raise ContentError(_what_it_is(start))


def _what_it_is(start: bytes) -> str:
    if not start:
        return "it is empty. Copy or download it again."
    if is_web_page(start):
        return (
            "it holds an HTML page, not features. A download saves one when a quota is used up or "
            "a sign-in is needed: delete the file and download it again in a browser."
        )
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer, not the file itself. Run `git lfs pull`."
    if start.startswith(_PACKED) or start[257:262] == b"ustar":
        return "it is a compressed file or an archive. Unpack it first."
    return (
        "it is not a feature file. The formats are .npz, .npy, safetensors, HDF5, Parquet, pickle "
        "and torch.save; numpy.savez(path, features=..., labels=...) writes the first."
    )


def _zip(stream: IO[bytes], size: int, wanted: Collection[str]) -> Any:
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        check_size([sum(m.file_size for m in members)], 1, held=size * MAX_COMPRESSION)
        if any(m.filename.endswith("/data.pkl") for m in members):
            stream.seek(0)
            return load_torch(stream)
        if not all(m.filename.endswith(".npy") for m in members):
            raise ContentError("it is a zip archive of other files. Unpack it first.")
        arrays = dict.fromkeys(m.filename.removesuffix(".npy") for m in members)
        for name in arrays:
            if name.lower() in wanted:
                member = archive.getinfo(f"{name}.npy")
                with archive.open(member) as entry:
                    arrays[name] = _npy(entry, member.file_size)
                    entry.read()  # The checksum is tested at the end of the entry.
        return arrays


def _npy(stream: IO[bytes], size: int) -> Any:
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        check_size([size], 1)
        array = unwrap(load_pickle(stream.read()))
        return array if array.ndim else array.item()
    check_size(shape, max(dtype.itemsize, 1), held=size - stream.tell())
    stream.seek(0, io.SEEK_SET)
    return npy.read_array(stream, allow_pickle=False)


def _hdf5(path: Path, size: int, wanted: Collection[str]) -> dict[str, Any]:
    h5py = require("h5py", extra="formats", purpose=f"Reading the HDF5 file {path}")
    with h5py.File(path, "r") as file:
        arrays = dict.fromkeys(file)
        for name in arrays:
            if name.lower() not in wanted:
                continue
            linked = isinstance(file.get(name, getlink=True), h5py.ExternalLink)
            if not linked and not isinstance(file[name], h5py.Dataset):
                raise ContentError(f"its {name!r} is a group, not an array.")
            if linked or file[name].external or file[name].is_virtual:
                raise ContentError(f"its {name!r} points into another file. Give that file.")
            check_size(file[name].shape, file[name].dtype.itemsize, held=size * MAX_COMPRESSION)
            arrays[name] = file[name][()]
        return arrays


def _parquet(path: Path, wanted: Collection[str]) -> dict[str, Any]:
    parquet = require(
        "pyarrow.parquet", extra="formats", purpose=f"Reading the Parquet file {path}"
    )
    with parquet.ParquetFile(path) as file:
        # Not each column's metadata: pyarrow aborts the process when that is damaged.
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        check_size([sum(group.total_byte_size for group in groups)], 1)
        arrays = dict.fromkeys(file.schema_arrow.names)
        columns: dict[str, list[np.ndarray]] = {n: [] for n in arrays if n.lower() in wanted}
        rows = size = 0
        # Parquet's encodings expand without bound, so the size is checked as it grows.
        for batch in file.iter_batches(1024, columns=list(columns), use_threads=False):
            size += batch.nbytes
            check_size([size], 1)
            for name, parts in columns.items():
                if batch[name].null_count:
                    row = rows + batch[name].is_null().index(True).as_py()
                    raise ContentError(f"its column {name!r} is empty in row {row}. Drop that row.")
                parts.append(batch[name].to_numpy(zero_copy_only=False))
            rows += batch.num_rows
    return arrays | {
        name: np.concatenate(parts or [np.empty(0)]) for name, parts in columns.items()
    }
