"""Arrays, tensors and data frames, to the matrix of numbers that a head takes."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from pandas.api.types import infer_dtype
from sklearn.utils.validation import check_array
from torch import Tensor

from belieftorch.estimators.categories import Category, category_codes, find_categories
from belieftorch.io.tables import columns as rules
from belieftorch.io.tables.cells import MISSING, infer_decimal, is_number
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.records import quote_some
from belieftorch.io.tables.schema import match_names
from belieftorch.runtime.notices import warn
from belieftorch.runtime.precision import widened

Matrix = np.ndarray | Tensor
Tabular: TypeAlias = Matrix | pd.DataFrame

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
#: The decimal mark is inferred from this many rows, as a file's is.
_SAMPLE_ROWS = 1000


@dataclass(frozen=True)
class Columns:
    """What the training table's columns were, so that later tables are read in the same way.

    The rules are those of table files, in `belieftorch.io.tables.columns`.

    Attributes:
        owner: The estimator's name, for messages.
        width: The number of columns.
        names: Their names as text, if any of them was text.
        categories: The values of each categorical column, by its position. A value's code is its
            place in that list.
        mixed: Whether categories and missing values are allowed.
        missing: Marks of a missing value in a numeric column, such as ``"-999"``.
        left_out: The reason why a column says nothing, by its position. It keeps its place in the
            matrix, as NaN, or as 0 where that is not allowed.
        keys: A frame's column labels as text, if they were not names but, say, years.
        decimal: The mark of the numbers that were text, if they showed one.
    """

    owner: str
    width: int
    names: tuple[str, ...] | None
    categories: dict[int, list[Category]]
    mixed: bool
    missing: tuple[str, ...] = ()
    left_out: dict[int, str] = field(default_factory=dict)
    keys: tuple[str, ...] = ()
    decimal: str | None = None

    @classmethod
    def learn(cls, X: Any, *, owner: str, mixed: bool, categorical: Any = None) -> Self:
        """Find the columns of a training table.

        Args:
            X: ``(n, D)``.
            owner: See the attributes.
            mixed: See the attributes.
            categorical: Names, positions or a mask of columns that are categorical even though
                they hold numbers.
        """
        table = _as_table(X)
        keys, is_named = _labels(table)
        _check_distinct(keys if is_named else ())
        columns = cls(owner, table.shape[1], keys if is_named else None, {}, mixed)
        if not is_named and len(set(keys)) == len(keys):
            columns = replace(columns, keys=keys)
        categorical = [] if categorical is None else categorical
        declared = set(columns.positions(categorical, "categorical holds"))
        if isinstance(table, Tensor) and _is_numeric(table) and not declared:
            return columns
        frame = _as_frame(table)
        doubtful = [j for j in _doubtful(table) if j not in declared]
        columns = replace(columns, decimal=_decimal(frame, doubtful))
        texts = {j for j in doubtful if columns._holds_text(frame.iloc[:, j], j)}
        keeps_all = frame.attrs.get("keep_columns")
        left_out = {} if keeps_all else columns._useless(frame, doubtful, texts)
        categorical = declared | (texts - left_out.keys())
        if categorical and not mixed:
            raise ValueError(
                f"{owner} measures distances, but {columns.describe(min(categorical))} holds text "
                "or categories. Encode it as numbers, leave it out, or use "
                "AttributeFusionClassifier."
            )
        categories = {j: find_categories(frame.iloc[:, j]) for j in sorted(categorical)}
        return replace(columns, categories=categories, left_out=left_out)

    def state(self) -> dict[str, Any]:
        """The attributes that a saved model holds: all but ``owner`` and ``mixed``."""
        state = {one.name: getattr(self, one.name) for one in fields(self)}
        del state["owner"], state["mixed"]
        return state

    @cached_property
    def kept(self) -> list[int]:
        """The positions of the columns that are not left out."""
        return [j for j in range(self.width) if j not in self.left_out]

    def encode(self, X: Any) -> Matrix:
        """``(n, D)`` in float32 or float64, with NaN for a missing value or an unseen category.

        An array or tensor that is already so is checked and returned, not copied.
        """
        matrix = self.matrix(X)
        self._check_finite(matrix)
        return matrix

    def matrix(self, X: Any) -> Matrix:
        """As `encode`, but NaN and infinity are not refused."""
        table = self._aligned(_as_table(X))
        if self.categories or self.missing or not _is_numeric(table):
            frame, kept = _as_frame(table), list(enumerate(self.kept))
            decimal = _decimal(frame, [i for i, j in kept if j not in self.categories])
            encoded = [self._encode_column(frame.iloc[:, i], j, decimal) for i, j in kept]
            matrix: Any = np.stack(encoded, axis=1)
        elif isinstance(table, Tensor):
            matrix = table if table.dtype == torch.float32 else widened(table)
        else:
            matrix = table if isinstance(table, np.ndarray) else table.to_numpy()
            matrix = matrix if matrix.dtype in _FLOATS else matrix.astype(np.float64)
        if not self.left_out:
            return matrix
        whole = matrix[:, [0] * self.width]
        whole[:] = np.nan if self.mixed else 0
        whole[:, self.kept] = matrix
        return whole

    def describe(self, j: int) -> str:
        """Column j as a message names it."""
        return f"column {self.names[j]!r}" if self.names else f"column {j}"

    def positions(self, chosen: Any, reader: str) -> list[int]:
        """The positions of columns that are given by names, positions, a slice or a mask.

        As in pandas, a slice of names includes its end. Errors start with `reader`.
        """
        if isinstance(chosen, slice):
            start, stop = chosen.start, chosen.stop
            start = self._position(start, reader) if isinstance(start, str) else start
            stop = self._position(stop, reader) + 1 if isinstance(stop, str) else stop
            if (stop or 0) > self.width:
                raise self.no_such(chosen, reader)
            return list(range(self.width)[start : stop : chosen.step])
        chosen = chosen.tolist() if hasattr(chosen, "tolist") else chosen
        chosen = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
        if len(chosen) == self.width and all(isinstance(flag, bool | np.bool_) for flag in chosen):
            return np.flatnonzero(chosen).tolist()
        return list(dict.fromkeys(self._position(column, reader) for column in chosen))

    def no_such(self, chosen: Any, reader: str) -> ValueError:
        """The error for a choice of columns that the table does not have."""
        hint = f"such as {self.names[0]!r}" if self.names else "and no column names"
        return ValueError(
            f"{reader} {chosen!r}, but X has {self.width} feature(s), {hint}. List the columns by "
            "their whole names or their positions."
        )

    def _position(self, column: Any, reader: str) -> int:
        if isinstance(column, str):
            exact = column in self._places
            if found := self._places if exact else match_names([column], self.names or ()):
                return found[column]
        whole = isinstance(column, Integral) and not isinstance(column, bool)
        if not (whole and -self.width <= column < self.width):
            raise self.no_such(column, reader)
        return int(column) % self.width

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names or ())}

    def _holds_text(self, column: pd.Series, j: int) -> bool:
        kind = infer_dtype(column)
        if kind not in ("string", "mixed", "mixed-integer"):
            return kind == "categorical" or (kind == "boolean" and self.mixed)
        cells, values, is_word = self._parse(column, j, None)
        is_text = rules.holds_text(cells, values, is_word, typed=True)
        if is_text and rules.are_quantities(cells[is_word]):
            raise ValueError(
                f"The {self.describe(j)} holds numbers with a unit, such as {cells[is_word][0]!r}. "
                "Remove the units, or list the column in categorical=."
            )
        return is_text

    def _useless(self, frame: pd.DataFrame, doubtful: list[int], texts: set[int]) -> dict[int, str]:
        """Why each column is left out. A warning names those whose names do not give it away."""
        # After a shuffle or a split, the index still shows which column counted the rows.
        index = frame.index
        orders = [np.arange(len(frame)), *([index.to_numpy(float)] if index.dtype == int else [])]
        reasons, unexpected = {}, []
        for j in doubtful:
            column, name = frame.iloc[:, j], self.names[j] if self.names else None
            if (kind := infer_dtype(column)) == "boolean":
                continue
            if kind in ("date", "datetime", "datetime64"):
                reasons[j] = rules.DATES
                continue
            if j in texts:
                values = Notation(typed=True).texts(column.to_numpy(object, na_value=""))
            else:
                values = self._encode_column(column, j, None)
            if reason := rules.why_useless(name, values, *orders):
                reasons[j] = reason
                if reason == rules.ROW_NUMBERS and not (name and rules.is_identifier(name, values)):
                    unexpected.append(name or str(j))
        if not rules.may_leave_out([*reasons.values()], self.width, len(frame)):
            return {}
        if unexpected:
            warn(
                f"Left out {quote_some(unexpected)} of X, as row numbers. To learn from every "
                "column of a frame, set X.attrs['keep_columns'] = True."
            )
        return reasons

    def _aligned(self, table: Tabular) -> Tabular:
        """The columns that are kept, in their order. The others need not be there."""
        (given, is_named), known = _labels(table), self.names or self.keys
        if known and given and given != known:
            assert isinstance(table, pd.DataFrame)
            needed = [known[j] for j in self.kept]
            _check_distinct(filter(set(needed).__contains__, given))
            found = match_names(known, given)
            if not (absent := sorted(set(needed).difference(found))):
                return table.iloc[:, [found[name] for name in needed]]
            # pandas labels columns 0, 1, ... by itself, so those labels say nothing.
            is_default = any(own == (*map(str, range(len(own))),) for own in (known, given))
            if (self.names and is_named) or (found and not is_default):
                cure = " Add a column of NaN for one whose values are all missing." * self.mixed
                raise ValueError(
                    f"X lacks the columns {absent}, which {self.owner} was fitted on. Columns are "
                    f"matched by name.{cure}"
                )
        if table.shape[1] not in (self.width, self.width - len(self.left_out)):
            raise ValueError(
                f"X has {table.shape[1]} features, but {self.owner} is expecting {self.width} "
                "features as input."
            )
        if self.left_out and table.shape[1] == self.width:
            return getattr(table, "iloc", table)[:, self.kept]
        return table

    def _encode_column(self, column: pd.Series, j: int, decimal: str | None) -> np.ndarray:
        if j in self.categories:
            return category_codes(column, self.categories[j], self.describe(j))
        cells, values, is_word = self._parse(column, j, decimal)
        if is_word.any():
            row = int(is_word.argmax())
            cure = (
                "Its decimal mark is unclear: convert the column to numbers"
                if is_number(cells[row])
                else "Correct it, or mark it as missing with NaN"
            )
            raise ValueError(
                f"The {self.describe(j)} is numeric, but row {row} holds {cells[row]!r}. {cure}."
            )
        return values

    def _parse(self, column: pd.Series, j: int, decimal: str | None) -> tuple[np.ndarray, ...]:
        """The cells, and what `Notation.numbers` gives for them."""
        kind = infer_dtype(column)
        if column.dtype.kind in "mMc" or kind in _TIMES:
            raise ValueError(
                f"The {self.describe(j)} holds {kind} values. Turn them into real numbers, or "
                "leave the column out."
            )
        if column.dtype.kind in "biuf":
            cells = column.to_numpy(np.float64, na_value=np.nan)
        else:
            cells = np.where(column.isna(), np.nan, column.to_numpy(object))
            if kind in ("floating", "integer", "mixed-integer-float"):
                cells = cells.astype(np.float64)
        marks = (*self.missing, *MISSING) if self.missing else None
        try:
            return cells, *Notation(decimal or self.decimal, marks).numbers(cells)
        except TypeError as error:
            raise TypeError(f"The {self.describe(j)} must hold numbers or text: {error}.") from None

    def _check_finite(self, matrix: Matrix) -> None:
        # A finite sum proves that every value is finite, and needs no temporary array.
        with np.errstate(all="ignore"):
            if math.isfinite(matrix.sum()):
                return
        values = matrix.numpy(force=True) if isinstance(matrix, Tensor) else matrix
        bad = np.isinf(values) if self.mixed else ~np.isfinite(values)
        if not bad.any():
            return
        row, j = divmod(int(bad.argmax()), self.width)
        if np.isinf(values[row, j]):
            raise ValueError(
                f"The {self.describe(j)} holds infinity in row {row}. Replace it with a finite "
                f"number{', or with NaN if it is missing' if self.mixed else ''}."
            )
        raise ValueError(
            f"{self.owner} measures distances, but {self.describe(j)} has a missing value (NaN) in "
            f"row {row}. Fill it in, as SimpleImputer does, or use AttributeFusionClassifier."
        )


def _as_table(X: Any) -> Tabular:
    X = _in_native_order(_from_other_library(X))
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf":
        return X
    if isinstance(X, Tensor):
        X = X.detach().to_dense()
        if X.ndim == 2 and X.numel() and not X.is_complex():
            return X
        X = X.cpu() if X.is_complex() else X.cpu().double()
    elif isinstance(X, pd.DataFrame):
        if not X.empty:
            return X
    elif isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    elif isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        # NumPy would turn the numbers beside the text into text too.
        X = np.array(X, object)
    # scikit-learn refuses what is sparse, complex, empty or not a matrix, in its usual words.
    array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    names = getattr(X, "columns", None)
    return array if names is None else pd.DataFrame(array, columns=list(names))


def _from_other_library(X: Any) -> Any:
    """A polars or Arrow table as a pandas one. As a single array, its dates would be numbers."""
    if not (hasattr(X, "to_pandas") and hasattr(X, "columns")):
        return X
    try:
        return X.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may not be installed.
        return pd.DataFrame({name: X[name].to_numpy() for name in X.columns})


def _in_native_order(X: Any) -> Any:
    """Big-endian numbers, as FITS and netCDF readers give them, in this machine's byte order."""

    def is_swapped(dtype: Any) -> bool:
        return isinstance(dtype, np.dtype) and not dtype.isnative

    if isinstance(X, pd.DataFrame) and any(map(is_swapped, set(X.dtypes))):
        return X.astype(
            {name: t.newbyteorder("=") for name, t in X.dtypes.items() if is_swapped(t)}
        )
    return X.astype(X.dtype.newbyteorder("=")) if is_swapped(getattr(X, "dtype", None)) else X


def _as_frame(table: Tabular) -> pd.DataFrame:
    if isinstance(table, Tensor):
        table = (table if table.dtype == torch.bool else table.cpu().double()).numpy(force=True)
    return table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)


def _is_numeric(table: Tabular) -> bool:
    if isinstance(table, Tensor):
        return table.dtype != torch.bool
    dtypes = [table.dtype] if isinstance(table, np.ndarray) else set(table.dtypes)
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes)


def _labels(table: Tabular) -> tuple[tuple[str, ...], bool]:
    """A frame's column labels as text, and whether any of them was text already."""
    labels = table.columns.tolist() if isinstance(table, pd.DataFrame) else []
    return tuple(map(str, labels)), any(isinstance(label, str) for label in labels)


def _check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has several columns named {repeated[0]!r}. Give each its own name.")


def _doubtful(table: Tabular) -> Sequence[int]:
    """The columns that may not be measurements. The first row clears most of a wide table's.

    An array of numbers is taken to be features, among which no column numbers the rows.
    """
    if not _is_numeric(table):
        return range(table.shape[1])
    first = _as_frame(table[:1]).to_numpy(np.float64)[0]
    is_whole = isinstance(table, pd.DataFrame) & (first == first.round())
    return np.flatnonzero(np.isnan(first) | is_whole).tolist()


def _decimal(frame: pd.DataFrame, positions: Sequence[int]) -> str | None:
    """The decimal mark that the text in these columns shows."""
    kinds = [dtype.kind for dtype in frame.dtypes]
    heads = (frame.iloc[:_SAMPLE_ROWS, j] for j in positions if kinds[j] in "OU")
    return infer_decimal(cell for head in heads for cell in head.tolist())
