"""One column of a table, and what a single cell can hold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import MAXYEAR, MINYEAR
from decimal import Decimal
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from dcopt.common.values import MOST_DIGITS, Array

Coded = tuple[list[Any], Array]  # distinct values in order of appearance, and the place of each row's among them
_TIMES = ("datetime64", "datetime", "date", "period")  # the kinds of pandas index that hold dates
_KEYBOARD = str.maketrans(
    dict.fromkeys("\xa0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\xad\u200b\u200e\u200f\u2060\ufeff")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # the full-width forms
)


class IntegerCode(str):
    """A name that was an integer in its table. `to_frame` makes it one again, so that the two tables merge."""

    __slots__ = ()


def numbering() -> dict[Any, int]:
    """A dict that gives each new key the next number."""
    return defaultdict(count().__next__)


def factorize(labels: Iterable[Any]) -> Coded:
    """The distinct labels in order of appearance, and the number of each label among them."""
    codes = numbering()
    coded = np.fromiter(map(codes.__getitem__, labels), np.intp)
    return list(codes), coded


def objects(values: Sequence[Any]) -> Array:
    """An array with one of these in each place, even if they are lists."""
    return np.fromiter(values, object, len(values))


def is_empty(cell: object) -> bool:
    """Whether a cell holds nothing: None, NaN, blanks, or one of pandas' missing values."""
    if isinstance(cell, str):
        return not cell.strip()
    missing = isinstance(cell, float | np.floating) and bool(np.isnan(cell))
    return missing or cell is None or type(cell).__name__ in ("NAType", "NaTType")


def as_text(cell: object) -> str:
    """A cell as trimmed text, "" if it is empty."""
    if isinstance(cell, str):
        return cell if type(cell) is IntegerCode else cell.strip()
    if is_empty(cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace").strip()
    if isinstance(cell, Decimal) and cell.is_finite() and abs(cell.adjusted()) < MOST_DIGITS:
        digits = f"{cell:f}".rstrip("0").rstrip(".") if "." in f"{cell:f}" else f"{cell:f}"  # a database pads them
        return digits if "." in digits else IntegerCode(digits)
    if type(cell) is int or isinstance(cell, np.integer) or (isinstance(cell, float) and cell.is_integer()):
        return IntegerCode(int(cell))
    return str(cell).strip()


def as_typed(text: str) -> str:
    """Text in the spaces, quotes, dashes and digits of a keyboard, for matching what only looks the same.

    >>> as_typed("Kid\\u2019s\\xa0mug")
    "Kid's mug"
    """
    return text if text.isascii() else text.translate(_KEYBOARD).strip()


def respelt(labels: list[str], names: Iterable[str]) -> list[str]:
    """The labels, with each that only looks like one of the names spelt as the first such name."""
    names = list(names)
    if not (strange := set(labels).difference(names)):
        return labels
    typed = {as_typed(name): name for name in reversed(names)}
    return [typed.get(as_typed(label), label) if label in strange else label for label in labels]


@dataclass(frozen=True, eq=False)
class Cells:
    """A column: a value for each row, or with `codes`, the values that its rows choose from."""

    header: str
    values: Sequence[Any] | Array
    codes: Array | None = None

    def __len__(self) -> int:
        return len(self.values if self.codes is None else self.codes)

    @cached_property
    def listed(self) -> list[Any]:
        if self.codes is not None:
            return list(objects(list(self.values))[self.codes])
        return self.values.tolist() if isinstance(self.values, np.ndarray) else list(self.values)

    @cached_property
    def coded(self) -> Coded:
        if self.codes is None:
            try:
                return factorize(self.listed)
            except TypeError:  # cells that hold lists
                return self.listed, np.arange(len(self))
        first = np.full(len(self.values), len(self))
        np.minimum.at(first, self.codes, np.arange(len(self)))
        if np.all(np.diff(first, append=len(self)) > 0):  # in order and all in use, as a reader gives them
            return list(self.values), self.codes.astype(np.intp)
        order = np.argsort(first, kind="stable")
        return [self.values[at] for at in order[: np.sum(first < len(self))].tolist()], np.argsort(order)[self.codes]

    def at(self, row: int) -> Any:
        """One cell, without listing the others."""
        value = self.values[row if self.codes is None else self.codes[row]]
        return value.item() if isinstance(value, np.generic) else value

    def take(self, rows: Array) -> Cells:
        """These rows, which may repeat."""
        if self.codes is not None:
            return Cells(self.header, self.values, self.codes[rows])
        return Cells(self.header, (self.values if isinstance(self.values, np.ndarray) else objects(self.values))[rows])


def columns_of(table: Any) -> list[tuple[Any, Sequence[Any] | Array]] | None:
    """The headers and columns of a mapping or a pandas, Polars or Arrow table. None for anything else."""
    if isinstance(table, Mapping):
        return [(header, column_values(column)) for header, column in table.items()]
    if _library(table) == "polars" and hasattr(table, "lazy"):
        return [(column.name, column_values(column)) for column in table.lazy().collect().get_columns()]
    if _library(table) == "pyarrow" and hasattr(table, "column_names"):
        try:
            table = table.to_pandas(integer_object_nulls=True)
        except (ValueError, LookupError, TypeError):  # for a column, or pandas' own notes, that may not be needed
            return list(zip(table.column_names, map(column_values, table.columns), strict=True))
    if not (hasattr(table, "reset_index") and hasattr(table, "columns")):
        return None
    if any(name and name not in table for name in table.index.names) or table.index.inferred_type in _TIMES:
        table = table.reset_index(names=[name or "date" for name in table.index.names], allow_duplicates=True)
    return [(header, column_values(column)) for header, column in table.items()]


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def column_values(column: Any) -> Sequence[Any] | Array:
    """A column as a list or an array. Times stay as the local clock showed them, since that decides the day."""
    if _library(column) == "polars":
        if getattr(column.dtype, "time_zone", None):
            column = column.dt.replace_time_zone(None)
        # NumPy would make floats of integers with gaps, and lose the last digits of a barcode.
        column = column.to_list() if column.dtype.is_integer() and column.null_count() else column.to_numpy()
    elif _library(column) == "pyarrow":
        column = _from_arrow(column)
    if _library(column) == "pandas":
        column = _on_local_clock(column) if getattr(column.dtype, "tz", None) else column
        column = np.asarray(column) if isinstance(column.dtype, np.dtype) else column.tolist()
    if isinstance(column, np.ndarray) and column.dtype.kind in "Mm":
        return column.astype(f"{column.dtype.kind}8[us]")  # finer units turn into integers in a list
    return column if isinstance(column, list | np.ndarray) else list(column)


def _from_arrow(column: Any) -> Any:
    """A column that Python's types cannot hold becomes text, which is refused if a date or a number is read from it."""
    try:
        return column.to_pandas(integer_object_nulls=True)
    except ValueError:
        return [f"unreadable {column.type}"] * len(column)


def _on_local_clock(column: Any) -> Any:
    """Databases write the last moment of 9999 for "never". East of Greenwich that has no local time, and stays UTC."""
    import pandas as pd

    times = pd.DatetimeIndex(column)
    universal = times.tz_convert(None)
    ordinary = (universal.year > MINYEAR) & (universal.year < MAXYEAR)
    return times.where(ordinary).tz_localize(None).where(ordinary, universal)
