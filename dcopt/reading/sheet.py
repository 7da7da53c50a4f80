"""The one reader of tables: item tables, histories, samples and plans, as CSV or xlsx."""

from __future__ import annotations

import gc
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.common.tables import Source, is_empty
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.reading import numerals
from dcopt.reading.grids import Grid, Row, read_grid
from dcopt.reading.options import Reading

_LABELS = ("item", "channel", "date")  # never numbers, so they say nothing about the decimal mark
_PIECE = 2000
_EVIDENCE = 2000  # cells per column that are searched for it
_THREE_DECIMALS = re.compile(r"^[\s+-]*[1-9]\d{0,2}[.,]\d{3}\s*$", re.MULTILINE)
_HUNDREDS = re.compile(r"\s*[1-9]\d\d\s*")
_GUARDED = re.compile(r"'(?='*[-=+@])|=\"(?=[^\"]*\"$)")


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Millions of new lists set off the collector again and again, which doubles the time to read."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Sheet(Source):
    """A table from a file. Every cell is read in one way that the file itself supports, or refused."""

    def __init__(self, path: Path, reading: Reading, required: Sequence[str]) -> None:
        self.title, self._reading = str(path), reading
        with _no_garbage_collection():
            header, columns = self._read(path, required)
        names = reading.rename(header)
        self._columns: dict[str, Sequence[Any]] = {}
        self._headers: dict[str, str] = {}
        for at, name in enumerate(names):
            cells = columns[at] if at < len(columns) else ("",) * len(self)
            if name in self._columns:
                raise InputError(f"{path}: two columns are called {name!r}. Rename or remove one.")
            if name or not all(map(is_empty, cells)):
                name = name or f"column_{at + 1}"
                self._columns[name], self._headers[name] = cells, str(header[at]).strip() or name
        self.names = list(self._columns)
        self._currency = ""
        try:
            self.require(required)
        except InputError as error:
            raise InputError(f"{error} To use another header, give --columns NAME=HEADER.") from None

    def _read(self, path: Path, required: Sequence[str]) -> tuple[Row, list[tuple[Any, ...]]]:
        """The header and the columns. The rows are let go here, before the garbage collector would visit them."""
        grid = read_grid(path, self._reading, lambda row: len(set(required) & set(self._reading.rename(row))))
        self._numbers, self._delimiter = grid.numbers, grid.delimiter
        self._check_widths(grid)
        # In pieces that fit the processor's cache, which keeps the time in proportion to the rows.
        width = max(map(len, grid.rows), default=0)
        pieces = [
            list(itertools.zip_longest(*grid.rows[start : start + _PIECE], [""] * width, fillvalue=""))
            for start in range(0, len(grid.rows), _PIECE)
        ]
        return grid.header, [tuple(itertools.chain.from_iterable(p[at][:-1] for p in pieces)) for at in range(width)]

    def _check_widths(self, grid: Grid) -> None:
        """A row of another width than the header has most likely slipped, and its cells with it."""
        named = max((at + 1 for at, cell in enumerate(grid.header) if not is_empty(cell)), default=0)
        usual = max(len(grid.header), min(map(len, grid.rows), default=0)) if grid.delimiter else math.inf
        for row, number in zip(grid.rows, grid.numbers, strict=True):
            if len(row) > named and (len(row) > usual or not all(map(is_empty, row[named:]))):
                remedy = "Name every column, and put quotation marks around any cell that holds the separator."
            elif len(row) < named and grid.delimiter:
                remedy = "Give every row all its cells, empty ones too, and remove any notes or totals."
            else:
                continue
            raise InputError(f"{self.title}, row {number}: there are {len(row)} cells, but {named} headers. {remedy}")

    def __len__(self) -> int:
        return len(self._numbers)

    def cells(self, name: str) -> Sequence[Any]:
        return self._columns[name]

    def text(self, name: str) -> list[str]:
        cells = super().text(name)
        if self._delimiter is None:
            return cells
        # Undo the two ways in which a CSV file tells a spreadsheet that a cell is text.
        return [_unguarded(cell) if cell[:1] in "'=" else cell for cell in cells]

    def place(self, row: int, name: str) -> str:
        return f"{self.title}, row {self._numbers[row]}, column {self._headers.get(name, name)!r}"

    def numbers(self, name: str, *, strict: bool = True) -> Array:
        cells = self._columns[name]
        if self._delimiter and (plain := self._plain(name, cells)) is not None:
            return plain
        known: dict[Any, float] = {}
        for row, cell in enumerate(cells):
            if cell not in known or type(cell) is bool:
                try:
                    known[cell] = self._number(cell, name, strict)
                except InputError as error:
                    if strict:
                        raise InputError(f"{self.place(row, name)}: {error}") from None
                    known[cell] = np.nan
        return np.array([known[cell] for cell in cells], float)

    def _plain(self, name: str, cells: Sequence[str]) -> Array | None:
        """The whole column at once, if it holds only bare numbers that can be read in one way."""
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if (mark == "," and "." in text) or any(letter in text for letter in "nN_"):
            return None
        if mark in text and self._reading.decimal not in (None, mark):
            return None
        if mark in text and self._mark(name) != mark and _THREE_DECIMALS.search(text):
            return None
        try:
            if mark == ",":
                cells = [cell.replace(",", ".") for cell in cells]
            return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
        except ValueError:
            return None

    def _number(self, cell: Any, name: str, strict: bool) -> float:
        if is_empty(cell):
            return np.nan
        if type(cell) in (int, float):
            return float(cell)
        values, currency = numerals.parse(str(cell))
        if strict and currency:
            if self._currency not in ("", currency):
                raise InputError(f"{cell!r} is in another currency than {self._currency}. Use one currency throughout.")
            self._currency = currency
        if self._reading.decimal and self._reading.decimal not in values and values:
            raise InputError(f"{cell!r} is not a number with the decimal mark that --decimal gives.")
        if not values:
            raise InputError(f"{str(cell)!r} is not a number. Correct the cell.")
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if mark := self._mark(name):
            return values[mark]
        if self._delimiter == "," and "." in cell and not any(self._marks.values()) and name not in self._in_hundreds:
            return values["."]  # as in any ordinary CSV file
        raise InputError(
            f"{cell!r} may be {values['.']:g} or {values[',']:g}. Say which with --decimal point or --decimal comma."
        )

    def _mark(self, name: str) -> str | None:
        """The decimal mark: as given, or as this column shows it, or as the whole file does."""
        marks = self._marks.get(name) or set().union(*self._marks.values())
        return self._reading.decimal or (next(iter(marks)) if len(marks) == 1 else None)

    @cached_property
    def _in_hundreds(self) -> set[str]:
        """Columns with whole numbers such as 970, beside which 1.032 may well be a thousand."""
        return {name for name, cells in self._columns.items() if any(map(_HUNDREDS.fullmatch, cells))}

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        """For each column of numbers, the decimal marks that some cell leaves no doubt about."""
        found = {}
        for name, cells in self._columns.items():
            if name not in _LABELS:
                marked = (cell for cell in cells if type(cell) is str and ("." in cell or "," in cell))
                readings = [numerals.parse(cell).values for cell in set(itertools.islice(marked, _EVIDENCE))]
                if all(readings):
                    found[name] = {next(iter(values)) for values in readings if len(values) == 1}
        return found


def _unguarded(cell: str) -> str:
    guard = _GUARDED.match(cell)
    return cell if guard is None else cell[1:] if guard[0] == "'" else cell[2:-1]
