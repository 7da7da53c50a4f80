"""What the builders need of a table, whether it comes from a file or from memory."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Self

import numpy as np

from dcopt.common.cells import Cells, Coded, as_text, columns_of, factorize, is_empty, objects, respelt
from dcopt.common.headers import look_alikes
from dcopt.common.values import MOST_DIGITS, Array, refuse_symbol
from dcopt.errors import InputError, RowError, hint, keyword, listing


class _Unread(str):
    """A cell that its own table could not read as a number."""

    __slots__ = ()


class Source:
    """Named columns of equal length. Names are in the spelling of `keyword`."""

    epoch = date(1899, 12, 30)  # a spreadsheet's day 0, unless its workbook states another
    date_order: str | None = None  # as the user gave it, for dates that leave it open

    def __init__(self, title: str, columns: Mapping[str, Cells], row_numbers: Array) -> None:
        self.title, self.by_name, self.row_numbers = title, dict(columns), row_numbers
        self.broken: list[RowError] = []  # about rows that are no records: their cells have slipped, or are totals

    def __len__(self) -> int:
        return len(self.row_numbers)

    @property
    def names(self) -> Sequence[str]:
        return list(self.by_name)

    def header(self, name: str) -> str:
        """A column's name as the user wrote it."""
        return self.by_name[name].header if name in self.by_name else name

    def place(self, row: int, name: str) -> str:
        """Words that lead a user to one cell."""
        return f"{self.title}, row {self.row_numbers[row]}, column {self.header(name)!r}"

    def fault(self, rows: Array, name: str, remark: str) -> RowError:
        """An error for all the rows of a mask. `remark` is about the first."""
        return RowError(f"{self.place(int(np.argmax(rows)), name)}: {remark}", np.flatnonzero(rows))

    def remark(self, rows: Array, name: str, words: str) -> str:
        """A warning about the rows of a mask, which names the first."""
        others = f" (and {rows.sum() - 1:,} more)" if rows.sum() > 1 else ""
        return f"{self.place(int(np.argmax(rows)), name)}{others}: {words}."

    def slipped(self) -> Array:
        """Which rows have another number of cells than the header."""
        return np.isin(np.arange(len(self)), [row for error in self.broken for row in error.rows])

    def take(self, rows: Array) -> Self:
        """A table of these rows, which keep their numbers."""
        taken = self.with_columns({name: column.take(rows) for name, column in self.by_name.items()})
        slipped = [(str(error), np.flatnonzero(np.isin(rows, error.rows))) for error in self.broken]
        taken.row_numbers, taken.broken = self.row_numbers[rows], [RowError(*each) for each in slipped if each[1].size]
        return taken

    def with_columns(self, columns: Mapping[str, Cells | None]) -> Self:
        """A table with these columns added or replaced. None removes one."""
        changed = copy.copy(self)
        changed.by_name = {name: cells for name, cells in {**self.by_name, **columns}.items() if cells is not None}
        return changed

    def with_constant(self, name: str, value: object) -> Self:
        return self.with_columns({name: Cells(name, [value], np.zeros(len(self), np.intp))})

    def cells(self, name: str) -> Sequence[Any]:
        """A column as it was given."""
        return self.by_name[name].listed

    def spellings(self, name: str) -> Coded:
        """A column's distinct cells as trimmed text, "" for an empty one, and which of them each row has."""
        values, codes = self.by_name[name].coded
        texts = list(map(str.strip if set(map(type, values)) == {str} else self._text, values))
        if len(set(texts)) == len(texts):
            return texts, codes.copy()
        spellings, merged = factorize(texts)
        return spellings, merged[codes]

    def _text(self, cell: Any) -> str:
        return as_text(cell)

    def text(self, name: str) -> list[str]:
        """A column as trimmed text, "" where a cell is empty."""
        spellings, codes = self.spellings(name)
        return list(objects(spellings)[codes])

    def empty(self, name: str) -> Array:
        """Which cells of a column hold nothing."""
        column = self.by_name[name]
        if column.codes is None and isinstance(column.values, np.ndarray) and column.values.dtype.kind in "fiu":
            return np.asarray(np.isnan(column.values))
        values, codes = column.coded
        return np.asarray(np.fromiter(map(is_empty, values), bool)[codes])

    def coded_labels(self, name: str) -> Coded:
        """As `spellings`, for a column of names, none of which may be empty."""
        labels, codes = self.spellings(name)
        if "" in labels:
            raise self.fault(codes == labels.index(""), name, f"the cell is empty. Every row needs its {name}.")
        return labels, codes

    def labels(self, name: str) -> list[str]:
        """A column of names, none of which may be empty."""
        labels, codes = self.coded_labels(name)
        return list(objects(labels)[codes])

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        """A column as floats, NaN where a cell is empty. Any other cell raises, or is NaN if not strict."""
        values, faults = self._parsed(name, strict)
        if strict and faults:
            raise faults[0]
        return values

    def numbers_or_text(self, name: str) -> Array:
        """A column for another table to hold, which will then refuse the same cells as numbers."""
        values, faults = self._parsed(name, strict=True)
        for fault in faults:
            values = values.astype(object)
            values[fault.rows] = objects([_Unread(self.cells(name)[row]) for row in fault.rows])
        return values

    def _parsed(self, name: str, strict: bool) -> tuple[Array, list[RowError]]:
        column = self.by_name[name]
        if column.codes is None and (plain := _floats(column.values)) is not None:
            return plain, []
        cells, codes = column.coded
        if (plain := self._plain(name, cells)) is not None:
            return plain[codes], []
        values, remarks = np.full(len(cells), np.nan), {}
        for at, cell in enumerate(cells):
            try:
                values[at] = np.nan if is_empty(cell) else self._number(cell, name, strict)
            except RowError as error:
                remarks[at] = str(error)
            except InputError as error:  # a doubt about the whole table, which no skipping of rows would settle
                if strict:
                    raise InputError(f"{self.place(int(np.argmax(codes == at)), name)}: {error}") from None
        faults = [self.fault(np.isin(codes, list(remarks)), name, remarks[min(remarks)])] if remarks else []
        return values[codes], faults

    def _plain(self, name: str, cells: Sequence[Any]) -> Array | None:
        """All these cells at once, if there is a quick way."""
        return _floats(cells)

    def _number(self, cell: Any, name: str, strict: bool) -> float:
        refuse_symbol("the cell", cell)
        try:
            if not isinstance(cell, _Unread):
                return float(cell)
        except OverflowError:
            raise RowError(f"the number has more than {MOST_DIGITS} digits, which is the limit.") from None
        except (TypeError, ValueError):
            pass
        raise RowError(f"{cell!r} is not a number. Correct the cell.")

    def require(self, names: Iterable[str]) -> None:
        """Raise unless all these columns exist."""
        if lacking := [name for name in names if name not in self.by_name]:
            headers = [self.header(name) for name in self.names]
            alike = [self.header(name) for name in look_alikes(lacking[0], self.names)]
            advice = f"Did you mean {' or '.join(map(repr, alike))}?" if alike else f"It has {listing(headers)}"
            raise InputError(f"{self.title} has no column {lacking[0]!r}. {advice}")


def _floats(cells: Sequence[Any] | Array) -> Array | None:
    if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
        return cells.astype(float) if cells.dtype.kind in "fiub" and cells.ndim == 1 else None
    try:
        return np.array(cells, float) if set(map(type, cells)) <= {int, float, type(None)} else None
    except OverflowError:
        return None


def repeats(keys: Array) -> Array:
    """Which rows have a key that an earlier one has too."""
    again = np.ones(keys.size, bool)
    again[np.unique(keys, return_index=True)[1]] = False
    return again


def repeated(keys: Array) -> tuple[int, int] | None:
    """Two rows that have the same key, if there are any."""
    again = np.flatnonzero(repeats(keys))
    return (int(np.argmax(keys == keys[again[0]])), int(again[0])) if again.size else None


class Frame(Source):
    """A pandas, Polars or Arrow table, or a mapping from names to columns."""

    def __init__(self, frame: Any, title: str, rename: Callable[[Any], list[str]] | None = None) -> None:
        for header, column in frame.items() if isinstance(frame, Mapping) else ():
            refuse_symbol(f"the column {header!r} of {title}", column)
        try:
            given = columns_of(frame)
        except TypeError:
            raise InputError(f"every column of {title} must be a list of values, one for each row.") from None
        if given is None:
            raise InputError(f"{title} must be a DataFrame or a mapping of columns, not {type(frame).__name__}.")
        headers = [str(header) for header, _ in given]
        names = rename(headers) if rename else list(map(keyword, headers))
        if twice := [name for name, times in Counter(names).items() if times > 1]:
            raise InputError(f"{title} has the column {twice[0]!r} twice. Keep one.")
        if len(lengths := {len(values) for _, values in given}) > 1:
            raise InputError(f"the columns of {title} differ in length.")
        columns = {name: Cells(str(header), values) for name, (header, values) in zip(names, given, strict=True)}
        super().__init__(title, columns, np.arange(1, max(lengths, default=0) + 1))


def codes_in(table: Source, column: str, names: tuple[str, ...]) -> Array:
    """The place among `names` of each row's label. Items match exactly, and channels in any letter case."""
    spell = keyword if column == "channel" else str
    places, (labels, codes) = {spell(name): at for at, name in enumerate(names)}, table.coded_labels(column)
    found: Array = np.array([places.get(spell(label), -1) for label in respelt(labels, names)], np.intp)[codes]
    if (found < 0).any():
        label = labels[codes[np.argmin(found)]]
        raise table.fault(found < 0, column, f"the model has no {column} {label!r}. {hint(label, names)}")
    return found
