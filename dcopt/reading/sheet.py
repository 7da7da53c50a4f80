"""A table from a CSV or xlsx file: its numbers as people write them, and its rows as they should be."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, Coded, as_text, as_typed, factorize, is_empty
from dcopt.common.tables import Source
from dcopt.common.values import MOST_DIGITS, Array
from dcopt.errors import InputError, RowError
from dcopt.reading import numerals
from dcopt.reading.grids import Grid
from dcopt.reading.options import Reading

_LABELS = ("item", "channel", "date")  # never numbers, so they say nothing about the decimal mark
_EVIDENCE = 2000  # cells per column that are searched for it
_THREE_DECIMALS = re.compile(r"^[\s+-]*[1-9]\d{0,2}[.,]\d{3}\s*$", re.MULTILINE)
_HUNDREDS = re.compile(r"\s*[1-9]\d\d\s*")
_GUARDED = re.compile(r"""\A\s*(?:'(?='*[-=+@])|="([^"]*)"\s*\Z)""")


class Sheet(Source):
    """Every cell is read in one way that the file itself supports, or refused."""

    def __init__(self, title: str, grid: Grid, reading: Reading) -> None:
        self._reading, self._delimiter, self._currencies = reading, grid.delimiter, list[str]()
        given = list(map(_unguarded, grid.columns)) if grid.delimiter else grid.columns
        headers = [column.header for column in given]
        columns: dict[str, Cells] = {}
        for at, (name, column) in enumerate(zip(reading.rename(headers), given, strict=True)):
            if name in columns:
                raise InputError(f"{title}: two columns are called {name!r}. Rename or remove one.")
            if name or not all(map(is_empty, column.values)):
                name = name or f"column_{at + 1}"
                columns[name] = replace(column, header=headers[at] or name)
        super().__init__(title, columns, grid.numbers)
        self.epoch = grid.epoch or self.epoch
        # A row of another width than the header has most likely slipped, and its cells with it.
        for rows, remedy in (
            (grid.too_long, "Name every column, and put quotation marks around any cell that holds the separator."),
            (grid.widths < len(headers), "Give every row all its cells, empty ones too, and remove notes or totals."),
        ):
            if (found := np.flatnonzero(rows)).size:
                cause = f"there are {grid.widths[found[0]]} cells, but {len(headers)} headers. {remedy}"
                self.broken.append(RowError(f"{title}, row {grid.numbers[found[0]]}: {cause}", found))

    def spellings(self, name: str) -> Coded:
        """A name that was pasted from a web page or a word processor is one with its typed twin."""
        labels, codes = super().spellings(name)
        if "".join(labels).isascii():
            return labels, codes
        typed, same = factorize(map(as_typed, labels))
        plain, firsts = set(labels) | {""}, np.unique(same, return_index=True)[1].tolist()
        return [each if each in plain else labels[at] for each, at in zip(typed, firsts, strict=True)], same[codes]

    def _text(self, cell: Any) -> str:
        return str(as_text(cell))  # a code in a file is text, whatever it looks like

    def _plain(self, name: str, cells: Sequence[Any]) -> Array | None:
        """The whole column at once, if it holds only bare numbers that can be read in one way."""
        if set(map(type, cells)) != {str}:
            return super()._plain(name, cells)
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if (mark == "," and "." in text) or any(letter in text for letter in "nN_"):
            return None
        if mark in text and self._reading.decimal not in (None, mark):
            return None
        if mark in text and _THREE_DECIMALS.search(text) and self._mark(name) != mark:
            return None
        try:
            if mark == ",":
                cells = [cell.replace(",", ".") for cell in cells]
            return np.array([cell or "nan" for cell in cells] if "" in cells else cells, float)
        except ValueError:
            return None

    def _number(self, cell: Any, name: str, strict: bool) -> float:
        if type(cell) in (int, float):
            return super()._number(cell, name, strict)
        values, currency = numerals.parse(str(cell))
        if strict and currency:
            self._currencies[:] = self._currencies or [currency]
            if currency != (first := self._currencies[0]):
                raise InputError(f"{cell!r} is in another currency than {first}. Use one currency throughout.")
        if self._reading.decimal and self._reading.decimal not in values and values:
            raise InputError(f"{cell!r} is not a number with the decimal mark that --decimal gives.")
        if not values:
            raise RowError(f"{str(cell)[:MOST_DIGITS]!r} is not a number. Correct the cell.")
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
        return {name for name, cells in self.by_name.items() if any(map(_HUNDREDS.fullmatch, map(str, cells.values)))}

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        """For each column of numbers, the decimal marks that some cell leaves no doubt about."""
        found = {}
        for name, cells in self.by_name.items():
            if name not in _LABELS:
                marked = (cell for cell in cells.values if type(cell) is str and ("." in cell or "," in cell))
                readings = set(map(numerals.possible_marks, itertools.islice(marked, _EVIDENCE)))
                if all(readings):
                    found[name] = {marks for marks in readings if len(marks) == 1}
        return found


def _unguarded(column: Cells) -> Cells:
    """Undo the two ways in which a CSV file tells a spreadsheet that a cell is text."""
    cells = [column.header, *column.values]
    if "'" not in (text := "".join(cells)) and '="' not in text:
        return column
    header, *values = (_GUARDED.sub(r"\1", cell) for cell in cells)
    return Cells(header, values, column.codes)
