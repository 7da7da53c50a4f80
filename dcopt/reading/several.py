"""One table from several files, such as a till's monthly exports."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from dcopt.common.cells import Cells, factorize
from dcopt.common.headers import synonyms
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, RowError
from dcopt.reading.options import Reading, as_path
from dcopt.reading.sheet import Sheet

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def files_of(given: Any) -> list[Path]:
    """The files that a path, a folder or a list of them stands for. A table in memory has none."""
    listed = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, str | os.PathLike) for each in listed):
        return []
    files = []
    for path in map(as_path, listed):
        files += _tables_in(path) if os.path.isdir(path) else [path]  # noqa: PTH112 - is_dir raises for a long name
    return list(dict.fromkeys(files))


def _tables_in(folder: Path) -> list[Path]:
    """Hidden files and a spreadsheet's lock files are no tables."""
    found = [each for each in folder.glob("[!.~]*") if each.suffix.lower() in _SUFFIXES]
    if not found:
        raise InputError(f"{folder}: this folder has no file that ends in {' or '.join(_SUFFIXES)}.")
    return sorted(found)


class Stacked(Sheet):
    """The rows of several tables. A column that one of them lacks is empty there."""

    def __init__(self, parts: Sequence[Source], reading: Reading) -> None:
        self._reading, self._currencies = reading, []
        self._delimiter = getattr(parts[0], "_delimiter", "")
        self._titles = [part.title for part in parts]
        self._part = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        names = dict.fromkeys(name for part in parts for name in part.names)
        title = f"{parts[0].title} with {len(parts) - 1:,} more file{'s' * (len(parts) > 2)}"
        numbers = np.concatenate([part.row_numbers for part in parts])
        Source.__init__(self, title, {name: _joined(parts, name) for name in names}, numbers)
        if len({part.epoch for part in parts}) > 1:
            raise InputError(f"{title}: the workbooks count days from different dates. Save them alike, or as CSV.")
        self.epoch = parts[0].epoch
        for part, start in zip(parts, np.searchsorted(self._part, np.arange(len(parts))), strict=True):
            self.broken += [RowError(str(error), error.rows + start) for error in part.broken]

    def take(self, rows: Array) -> Self:
        taken = super().take(rows)
        taken._part = self._part[rows]
        return taken

    def place(self, row: int, name: str) -> str:
        return f"{self._titles[self._part[row]]}, row {self.row_numbers[row]}, column {self.header(name)!r}"

    def without_overlap(self, notes: list[str]) -> Self:
        """Exports often overlap. A row that an earlier file has too is one sale, if an order number shows that."""
        same = np.zeros(len(self), np.int64)
        for name in self.names:
            labels, codes = self.spellings(name)
            _, firsts, same = np.unique(same * len(labels) + codes, return_index=True, return_inverse=True)
        again = self._part > self._part[firsts[same]]
        if not again.any():
            return self
        if synonyms("order", self.names):
            notes.append(self.remark(again, self.names[0], "an earlier file has the same row, so this one is left out"))
            return self.take(np.flatnonzero(~again))
        notes.append(self.remark(again, self.names[0], "an earlier file has the same row. See that none overlap"))
        return self


def _joined(parts: Sequence[Source], name: str) -> Cells:
    values: list[Any] = []
    codes = []
    for part in parts:
        own, places = part.by_name[name].coded if name in part.names else ([""], np.zeros(len(part), np.intp))
        codes.append(places + len(values))
        values += own
    distinct, same = factorize(values)
    header = next(part.header(name) for part in parts if name in part.names)
    return Cells(header, distinct, same[np.concatenate(codes)])
