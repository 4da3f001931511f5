"""Files of named matrices, read side by side as one table: MATLAB's ``.mat``, and ``.npz``."""

import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.io.tables.binary import reading
from belieftorch.io.tables.file import Part, TableFile
from belieftorch.io.tables.records import check_shape, quote_some

_LABELS = re.compile(
    r"(.*[._])?(y|gnd|gt|(ground_?)?truth|(true_?)?labels?|targets?|class(es)?|species)\d*", re.I
)


def read_matlab(path: Path) -> TableFile:
    """A MATLAB file's variables, through SciPy."""
    arrays = _load(path)
    if not arrays:
        raise ValueError("the file holds no matrix. Save a MATLAB table with writetable, as CSV.")
    return _side_by_side(arrays, "MATLAB")


def holds_views(path: Path) -> bool:
    """Whether this is an ``.npz`` file of several matrices that describe the same samples.

    With an array named like ``features`` it is a feature file, whatever else it holds.
    """
    try:
        shapes = _npz_shapes(path)
    except ValueError:
        return False  # The reader of feature files or of workbooks reports it.
    matrices = [s for n, s in shapes.items() if len(s) == 2 and not _LABELS.fullmatch(n)]
    if len(matrices) < 2 or len({rows for rows, _ in matrices}) > 1:
        return False
    from belieftorch.io.layouts import FEATURE_NAMES

    return not any(name.lower() in FEATURE_NAMES for name in shapes)


def read_views(path: Path) -> TableFile:
    """The vectors and matrices of an ``.npz`` file."""
    shapes = {name: shape for name, shape in _npz_shapes(path).items() if len(shape) in (1, 2)}
    check_shape(sum(map(math.prod, shapes.values())), 1)
    with reading("npz file"), np.load(path, allow_pickle=False) as file:
        arrays = {name: file[name] for name in shapes}
    arrays = {name: array.reshape(len(array), -1) for name, array in arrays.items() if array.size}
    if all(array.shape[1] > 1 for array in arrays.values()):
        # Without this, the last column of the last view would pass for the labels.
        arrays.setdefault("labels", np.full((len(next(iter(arrays.values()))), 1), ""))
    return _side_by_side(arrays, "npz")


def _npz_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Each array's shape, from its header alone."""
    npy, shapes = np.lib.format, {}
    with reading("npz file"), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                first = npy.read_magic(member) == (1, 0)
                header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
                shapes[name.removesuffix(".npy")] = header(member)[0]
    return shapes


def _side_by_side(arrays: dict[str, np.ndarray], kind: str) -> TableFile:
    """Every array that has a row or a column for each sample. ``X`` gives ``X_1, X_2, ...``."""
    if all(any(part in name.lower() for name in arrays) for part in ("train", "test")):
        raise ValueError(
            f"the file holds the parts of a data set ({quote_some([*arrays])}). Save one part, as "
            "a matrix X and its labels Y."
        )
    samples = _count_samples(arrays)
    arrays = {n: a if len(a) == samples else a.T for n, a in arrays.items() if samples in a.shape}
    for name, array in arrays.items():
        is_binary = _LABELS.fullmatch(name) and array.shape[1] > 1 and np.isin(array, (0, 1)).all()
        if is_binary and (array.sum(1) == 1).all():
            arrays[name] = array.argmax(1)[:, None] + 1
    vectors = [name for name, array in arrays.items() if array.shape[1] == 1]
    matrices = [name for name in arrays if name not in vectors]
    target = next(filter(_LABELS.fullmatch, vectors), None)
    if target is None and matrices and vectors:
        target = vectors[-1]
    order = sorted([*matrices, *vectors], key=lambda name: name == target)
    check_shape(samples, sum(array.shape[1] for array in arrays.values()))
    names = [
        name if name in vectors else f"{name}_{column + 1}"
        for name in order
        for column in range(arrays[name].shape[1])
    ]
    columns = [c.astype(str) if c.dtype == bool else c for name in order for c in arrays[name].T]
    # Beside a matrix, another vector is an index, a split or a second copy of the labels.
    unused = {names.index(name) for name in vectors if matrices}

    def parts(size: int) -> Iterator[Part]:
        for start in range(0, samples, size):
            yield None, [column[start : start + size] for column in columns]

    return TableFile(
        description=f"{kind}, variables {quote_some(order)}",
        target=target,
        unused=unused,
        unit=None,
        header=names,
        parts=parts,
        named=not matrices,
        length=samples,
    )


def _load(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            raise ValueError(
                "MATLAB's format 7.3 is not read. Save it again with save(..., '-v7')."
            )
        with reading("MATLAB file"):
            shapes = [shape for _, shape, _ in whosmat(file)]
        for shape in shapes:
            check_shape(math.prod(shape), 1)
        with reading("MATLAB file"):
            content = loadmat(file)
    variables = ((name, value) for name, value in content.items() if not name.startswith("__"))
    return {name: array for variable in variables for name, array in _matrices(*variable)}


def _matrices(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The matrices in a variable: itself, a struct's fields, or a cell array's views."""
    if hasattr(value, "toarray"):
        check_shape(value.shape[0] * value.shape[1], 1)
        value = value.toarray()
    if type(value) is not np.ndarray or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _matrices(f"{name}.{field}", value[field])
    elif value.dtype.kind == "U":
        yield name, value.reshape(-1, 1)
    elif value.dtype != object:
        if value.ndim != 2 or value.dtype.kind == "c":
            raise ValueError(f"{name!r} is not a matrix of real numbers. Reshape or remove it.")
        yield name, value
    elif all(np.prod(cell.shape) <= 1 and not cell.dtype.names for cell in value.flat):
        cells = [cell.item() if cell.size else "" for cell in value.flat]
        yield name, np.array(cells, object).reshape(len(value), -1)
    else:
        for number, cell in enumerate(value.flat, 1):
            yield from _matrices(f"{name}{number}" if value.size > 1 else name, cell)


def _count_samples(arrays: dict[str, np.ndarray]) -> int:
    """The side of the largest matrix that the labels share, or else that most variables share."""

    def support(side: int) -> tuple[bool, int]:
        sharing = [name for name, array in arrays.items() if side in array.shape]
        return any(map(_LABELS.fullmatch, sharing)), len(sharing)

    shapes = [array.shape for array in arrays.values()]
    largest = max(shapes, key=np.prod)
    # SciPy saves each column of a data frame as one row.
    return largest[1] if largest[0] == 1 < shapes.count(largest) else max(largest, key=support)
