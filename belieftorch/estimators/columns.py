"""Arrays, tensors and data frames, to the matrix of numbers that a head takes."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import torch
from pandas.api.types import infer_dtype
from sklearn.utils.validation import check_array
from torch import Tensor

from belieftorch.estimators.categories import Category, category_codes, find_categories
from belieftorch.io.tables.columns import Notation, holds_text, is_identifier
from belieftorch.io.tables.records import quote_some
from belieftorch.io.tables.schema import match_names
from belieftorch.runtime.precision import widened

Matrix = np.ndarray | Tensor
Tabular: TypeAlias = Matrix | pd.DataFrame

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
#: What a frame may hold as text in a column of numbers, and the command reads as missing.
_GAPS = ("?", "nan", "NaN")


class RowNumberWarning(UserWarning):
    """A column seems to number the rows, and so says nothing about new ones."""


@dataclass(frozen=True)
class Columns:
    """What the training table's columns were, so that later tables are read in the same way.

    Attributes:
        owner: The estimator's name, for messages.
        width: The number of columns.
        names: Their names, if all of them were text.
        categories: The values of each categorical column, by its position. A value's code is its
            place in that list.
        mixed: Whether categories and missing values are allowed.
        missing: Marks of a missing value in a numeric column, such as ``"-999"``.
    """

    owner: str
    width: int
    names: tuple[str, ...] | None
    categories: dict[int, list[Category]]
    mixed: bool
    missing: tuple[str, ...] = ()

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
        names = _names(table)
        _check_distinct(names or ())
        columns = cls(owner, table.shape[1], names, {}, mixed)
        declared = columns._positions(categorical)
        if names and isinstance(table, pd.DataFrame):
            _warn_of_row_numbers(table)
        if not declared and _is_numeric(table):
            return columns
        frame = _as_frame(table)
        categories, doubtful = {}, []
        for j in range(columns.width):
            column = frame.iloc[:, j]
            if j in declared or columns._is_categorical(column, j):
                categories[j] = find_categories(column)
                if j not in declared and infer_dtype(column) == "string":
                    values = np.array(categories[j], object)
                    doubtful += [j] * (
                        not holds_text(values, *Notation().numbers(values), typed=True)
                    )
        if doubtful:
            others = f" So are {len(doubtful) - 1:,} more." * (len(doubtful) > 1)
            warnings.warn(
                f"The {columns.describe(doubtful[0])} is text that mostly looks like numbers, and "
                f"is taken as categories.{others} Convert it with pandas.to_numeric, or list it "
                "in categorical=.",
                stacklevel=3,
            )
        return replace(columns, categories=categories)

    def encode(self, X: Any) -> Matrix:
        """``(n, D)`` in float32 or float64, with NaN for a missing value or an unseen category.

        An array or tensor that is already so is checked and returned, not copied.
        """
        table = self._aligned(_as_table(X))
        if self.categories or self.missing or not _is_numeric(table):
            frame = _as_frame(table)
            matrix: Matrix = np.stack(
                [self._encode_column(frame.iloc[:, j], j) for j in range(self.width)], axis=1
            )
        elif isinstance(table, Tensor):
            matrix = table if table.dtype == torch.float32 else widened(table)
        else:
            matrix = table if isinstance(table, np.ndarray) else table.to_numpy()
            matrix = matrix if matrix.dtype in _FLOATS else matrix.astype(np.float64)
        self._check_finite(matrix)
        return matrix

    def describe(self, j: int) -> str:
        """Column j as a message names it."""
        return f"column {self.names[j]!r}" if self.names else f"column {j}"

    def _positions(self, chosen: Any) -> set[int]:
        if chosen is None:
            return set()
        chosen = list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
        flags = [isinstance(column, bool | np.bool_) for column in chosen]
        if len(chosen) == self.width and all(flags):
            return set(np.flatnonzero(chosen).tolist())
        positions = set()
        for column, flag in zip(chosen, flags, strict=True):
            if self.names and isinstance(column, str) and column in self.names:
                positions.add(self.names.index(column))
            elif isinstance(column, Integral) and not flag and 0 <= int(column) < self.width:
                positions.add(int(column))
            else:
                raise ValueError(
                    f"categorical holds {column!r}, which is not the name or position of one of "
                    f"the {self.width} columns."
                )
        return positions

    def _is_categorical(self, column: pd.Series, j: int) -> bool:
        kind = infer_dtype(column)
        if kind not in ("string", "categorical"):
            # A column of nothing but None may turn out to hold text later.
            return self.mixed and (
                kind == "boolean" or (column.dtype == object and kind == "empty")
            )
        if kind == "string" and _is_numbers_with_gaps(column):
            return False
        if not self.mixed:
            raise ValueError(
                f"{self.owner} measures distances, but {self.describe(j)} holds text or "
                "categories. Encode it as numbers, leave it out, or use AttributeFusionClassifier."
            )
        return True

    def _aligned(self, table: Tabular) -> Tabular:
        if self.names and isinstance(table, pd.DataFrame):
            given = table.columns.tolist()
            if tuple(given) != self.names and any(isinstance(name, str) for name in given):
                _check_distinct(filter(set(self.names).__contains__, given))
                found = match_names(self.names, [n if isinstance(n, str) else "" for n in given])
                if absent := sorted(set(self.names).difference(found)):
                    raise ValueError(
                        f"X lacks the columns {absent}, which {self.owner} was fitted on. Columns "
                        "are matched by name."
                    )
                return table.iloc[:, [found[name] for name in self.names]]
        if table.shape[1] != self.width:
            raise ValueError(
                f"X has {table.shape[1]} features, but {self.owner} is expecting {self.width} "
                "features as input."
            )
        return table

    def _encode_column(self, column: pd.Series, j: int) -> np.ndarray:
        if j in self.categories:
            return category_codes(column, self.categories[j], self.describe(j))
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
        marks = (*self.missing, *_GAPS) if cells.dtype == object else self.missing
        try:
            values, is_word = Notation(missing=marks).numbers(cells)
        except TypeError as error:
            raise TypeError(f"The {self.describe(j)} must hold numbers or text: {error}.") from None
        if is_word.any():
            row = int(is_word.argmax())
            raise ValueError(
                f"The {self.describe(j)} is numeric, but row {row} holds {cells[row]!r}. Correct "
                "it, or mark it as missing with NaN."
            )
        return values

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
    if isinstance(X, np.ndarray) and not X.dtype.isnative:
        return X.astype(X.dtype.newbyteorder("="))
    if isinstance(X, pd.DataFrame) and not all(getattr(t, "isnative", True) for t in set(X.dtypes)):
        columns = (X.iloc[:, j] for j in range(X.shape[1]))
        native = [
            c.astype(c.dtype.newbyteorder("=")) if isinstance(c.dtype, np.dtype) else c
            for c in columns
        ]
        return pd.concat(native, axis=1)
    return X


def _as_frame(table: Tabular) -> pd.DataFrame:
    if isinstance(table, Tensor):
        table = (table if table.dtype == torch.bool else table.cpu().double()).numpy(force=True)
    return table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)


def _is_numeric(table: Tabular) -> bool:
    if isinstance(table, Tensor):
        return table.dtype != torch.bool
    dtypes = [table.dtype] if isinstance(table, np.ndarray) else set(table.dtypes)
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes)


def _names(table: Tabular) -> tuple[str, ...] | None:
    if isinstance(table, pd.DataFrame) and all(isinstance(name, str) for name in table.columns):
        return tuple(map(str, table.columns))
    return None


def _check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"X has several columns named {repeated[0]!r}. Give each its own name.")


def _is_numbers_with_gaps(column: pd.Series) -> bool:
    """Whether only marks such as ``?`` keep a column of text from being numbers."""
    values, is_word = Notation(missing=_GAPS).numbers(np.asarray(column.dropna().unique(), object))
    return not is_word.any() and 0 < np.isnan(values).sum() < len(values)


def _warn_of_row_numbers(frame: pd.DataFrame) -> None:
    whole = (name for name, dtype in frame.dtypes.items() if dtype.kind in "iu")
    found = [
        name for name in whole if is_identifier(name, frame[name].to_numpy(float, na_value=np.nan))
    ]
    if found:
        warnings.warn(
            f"X has row numbers in {quote_some(found)}. They are used like any attribute, which "
            "makes later rows look novel. Leave such a column out of X.",
            RowNumberWarning,
            stacklevel=4,
        )
