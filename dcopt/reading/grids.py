"""A CSV or xlsx file as columns of cells under a header."""

from __future__ import annotations

import importlib.util
import io
import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dcopt.common.cells import Cells, Coded, is_empty, numbering
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.reading import limits
from dcopt.reading.options import Reading
from dcopt.reading.regular import regular_columns
from dcopt.reading.workbooks import LOOK, Row, Score, read_workbook, unmerge

log = logging.getLogger("dcopt")
# Rows are read in pieces that fit the processor's cache, and each distinct cell of a column is kept once. That
# keeps both time and memory in proportion to the rows.
_ROWS, _CHARACTERS = 500, 1 << 16
_PIECES_A_STEP = 100  # between reports of progress
Body = tuple[list[Coded], Array]  # all rows under the header by column, and the number of cells in each


@dataclass(frozen=True)
class Grid:
    """The rows under the header that are not empty."""

    columns: list[Cells]  # up to the last that has a header
    numbers: Array  # each row's number, as a spreadsheet shows it
    widths: Array  # the cells in each row
    too_long: Array
    delimiter: str | None  # None for xlsx
    epoch: date | None = None  # of a workbook's day numbers


@dataclass
class _Size:
    """The cells so far, with each row as wide as the header or the widest row of its piece."""

    path: Path
    characters: int
    header: int
    cells: int = 0

    def add(self, rows: int, width: int) -> None:
        self.cells += rows * max(width, self.header)
        limits.check_columns(self.path, width)
        limits.check_cells(self.path, self.cells, self.characters)


def read_grid(path: Path, content: bytes, reading: Reading, score: Score) -> Grid:
    """The table in a file. Its content decides the format, since names often lie."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        sheet = read_workbook(path, content, reading, score)
        top, header, _ = _header(path, iter(sheet.rows), score)
        unmerge(path, sheet, top)
        body = _body(header, iter(sheet.rows[top:]), _Size(path, sheet.size, len(header)))
        return replace(_grid(header, body, top, None), epoch=sheet.epoch)
    text = reading.text(path, content)
    delimiter = _delimiter(text, score)
    top, header, rows = _header(path, _rows(_blocks(text), delimiter), score)
    if '"' in text and text.count('"') % 2:
        again = _rows(_blocks(text), delimiter)
        if at := next((at for at, _ in enumerate(again, 1) if again.line_num > at), 0):
            raise InputError(f"{path}, row {at}: a quotation mark is never closed, and swallows the rows after it.")
    if columns := regular_columns(text, _lines_of(top, text, delimiter), delimiter, len(header)):
        return _grid(header, (columns, np.full(len(columns[0][1]), len(header), np.int32)), top, delimiter)
    return _grid(header, _body(header, rows, _Size(path, len(text), len(header))), top, delimiter)


def _lines_of(rows: int, text: str, delimiter: str) -> int:
    """How many lines the first rows take, since a cell may have several."""
    parser = _rows(_blocks(text), delimiter)
    list(itertools.islice(parser, rows))
    return int(parser.line_num)


def _blocks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHARACTERS) + 1 or len(text)
        yield text[start:end]
        start = end


@cache
def _own_csv() -> Any:
    """An instance of the module behind `csv` that nobody else uses, with no limit on the length of a cell.

    A cell of samples can pass the usual limit. That limit belongs to the module, so raising it in `csv`, even for a
    moment, would raise it for all of the user's threads.
    """
    spec: Any = importlib.util.find_spec("_csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)  # the most that it takes on every platform
    return module


def _rows(blocks: Iterable[str], delimiter: str) -> Any:
    lines = itertools.chain.from_iterable(map(io.StringIO, blocks))
    return _own_csv().reader(lines, delimiter=delimiter, skipinitialspace=True)


def _named(header: Row) -> int:
    """How many columns there are up to the last that has a header."""
    return max(at + 1 for at, cell in enumerate(header) if not is_empty(cell))


def _body(header: Row, rows: Iterator[Row], size: _Size) -> Body:
    """Of the cells past the last header, a row keeps only whether any holds something, in one more column."""
    named = _named(header)
    known = [numbering() for _ in range(named + 1)]
    codes = [[np.zeros(0, np.int32)] for _ in known]
    widths = [np.zeros(0, np.int32)]
    while piece := list(itertools.islice(rows, _ROWS)):
        widths.append(np.fromiter(map(len, piece), np.int32))
        if len(widths) % _PIECES_A_STEP == 0:
            log.info("reading %s, row %s", size.path, f"{len(widths) * _ROWS:,}")
        size.add(len(piece), int(widths[-1].max()))
        cells: list[Row] = list(itertools.zip_longest(*piece, fillvalue=""))
        beyond = [column for column in cells[named:] if _width(list(set(column)))]
        cells[named:] = [[_width(row) > 0 or "" for row in zip(*beyond, strict=True)]] if beyond else []
        cells += [[""] * len(piece)] * (len(known) - len(cells))
        for numbers, parts, column in zip(known, codes, cells, strict=True):
            parts.append(np.fromiter(map(numbers.__getitem__, column), np.int32, len(piece)))
    return list(zip(map(list, known), map(np.concatenate, codes), strict=True)), np.concatenate(widths)


def _width(row: Row) -> int:
    return sum(not is_empty(cell) for cell in row)


def _rank(row: Row, score: Score) -> tuple[int, int]:
    """The header names the most required columns, and is wider than any title above it."""
    return score(row), _width(row)


def _delimiter(text: str, score: Score) -> str:
    start = "\n".join(text[:200_000].split("\n")[:LOOK])

    def merit(delimiter: str) -> tuple[int, int, int]:
        rows = list(_rows([start], delimiter))
        header: Row = max(rows, key=lambda row: _rank(row, score), default=[])
        named, width = _rank(header, score)
        # With no known header to go by, decimal commas would win on width. But they do not split every row alike.
        return named, sum(len(row) == len(header) for row in rows) if width > 1 and not named else 0, width

    # A tab comes first, so that a file of one column is not split at its decimal commas.
    return max(["\t", *(each for each in ",;|" if each in start)], key=merit)


def _header(path: Path, rows: Iterator[Row], score: Score) -> tuple[int, Row, Iterator[Row]]:
    """The header's number, its cells, and the rows after it."""
    start: list[Row] = []
    ranks = {}
    for row in rows:
        limits.check_columns(path, len(row))
        start.append(row or ())
        if _width(row):
            ranks[len(start)] = _rank(row, score)
        if len(ranks) == LOOK:
            break
    if not ranks:
        raise InputError(f"{path}: the file is empty.")
    top = max(ranks, key=ranks.__getitem__)
    # A header may leave its first cell empty, above the names of the rows, and so be narrower than they are.
    above = start[top - 2] if top - 1 in ranks else ()
    if not ranks[top][0] and _width(above) == ranks[top][1] - 1 and _width(above) > 1 and is_empty(above[0]):
        top -= 1
    if any(len(str(cell)) > limits.LONGEST_HEADER for cell in start[top - 1]):
        raise InputError(f"{path}, row {top}: a header passes the limit of {limits.LONGEST_HEADER:,} characters.")
    return top, start[top - 1], itertools.chain(start[top:], rows)


def _grid(header: Row, body: Body, top: int, delimiter: str | None) -> Grid:
    coded, widths = body
    named = _named(header)
    headers = ["" if is_empty(cell) else str(cell).strip() for cell in header[:named]]
    columns = [Cells(name, *each) for name, each in zip(headers, coded, strict=False)]
    spilt = np.zeros(widths.size, bool)
    for values, codes in coded[named:]:
        spilt |= ~np.fromiter(map(is_empty, values), bool)[codes]
    blank = np.flatnonzero(~spilt)
    for each in sorted(columns, key=lambda each: len(each.values)):
        if blank.size:
            blank = blank[np.fromiter(map(is_empty, each.values), bool)[np.asarray(each.codes)[blank]]]
    kept = np.delete(np.arange(widths.size), blank)
    widths = widths[kept] if delimiter else np.where(spilt, widths, named)[kept]
    usual = max(len(header), int(np.median(widths)) if kept.size else 0)
    columns = [each.take(kept) for each in columns] if blank.size else columns
    return Grid(columns, kept + top + 1, widths, spilt[kept] | (widths > usual), delimiter)
