"""A CSV or xlsx file as rows of cells, starting from its header."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dcopt.errors import InputError, choose
from dcopt.reading.options import Reading

Row = Sequence[Any]
Score = Callable[[Row], int]  # how many of the required columns a row names

_LOOK = 100  # rows in which to look for the header
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


@dataclass(frozen=True)
class Grid:
    """The header, and the rows under it that are not empty."""

    header: Row
    rows: list[Row]
    numbers: list[int]  # each row's number, as a spreadsheet shows it
    delimiter: str | None  # None for xlsx


def read_grid(path: Path, reading: Reading, score: Score) -> Grid:
    """The table in a file. Its content decides the format, since names often lie."""
    content = reading.content(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter = _workbook(path, content, reading, score), None
    else:
        rows, delimiter = _delimited(path, reading.text(path, content), score)
    filled = [at for at, row in enumerate(rows) if row and (str(row[0]).strip() or _width(row))]
    if not filled:
        raise InputError(f"{path}: the file is empty.")
    top = max(filled[:_LOOK], key=lambda at: _rank(rows[at], score))
    body = filled[filled.index(top) + 1 :]
    return Grid(rows[top], [rows[at] for at in body], [at + 1 for at in body], delimiter)


def _width(row: Row) -> int:
    return sum(1 for cell in row if cell is not None and str(cell).strip())


def _rank(row: Row, score: Score) -> tuple[int, int]:
    """The header names the most required columns, and is wider than any title above it."""
    return score(row), _width(row)


def _delimited(path: Path, text: str, score: Score) -> tuple[list[Row], str]:
    csv.field_size_limit(2**31 - 1)
    start = text[:200_000].split("\n")[:_LOOK]

    def merit(delimiter: str) -> tuple[int, int]:
        return max(
            (_rank(row, score) for row in csv.reader(start, delimiter=delimiter, skipinitialspace=True)),
            default=(0, 0),
        )

    # A tab comes first, so that a file of one column is not split at its decimal commas.
    delimiter = max("\t,;|", key=merit)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = list(reader)
    if reader.line_num > len(rows) and text.count('"') % 2:
        at = next(at for at, row in enumerate(rows, 1) if any("\n" in cell for cell in row))
        raise InputError(f"{path}, row {at}: a quotation mark is never closed, and swallows the rows after it.")
    return rows, delimiter


def _workbook(path: Path, content: bytes, reading: Reading, score: Score) -> list[Row]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _sheet(path, {each.title: each for each in book.worksheets}, reading.sheet, score)
            rows: list[Row] = [[_value(cell) for cell in row] for row in sheet.iter_rows()]
        source = zipfile.ZipFile(io.BytesIO(content)).read(sheet._worksheet_path)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(
            f"{path}: this is not a readable xlsx file ({error}). Save it again as xlsx or CSV."
        ) from error
    if formula := _UNCOMPUTED.search(source):
        raise InputError(
            f"{path}, cell {formula[1].decode()}: the formula has no stored result. Save it from a spreadsheet."
        )
    return rows


def _sheet(path: Path, sheets: dict[str, Any], wanted: str | None, score: Score) -> Any:
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state a wrong size, which would hide rows
    if wanted is not None and len(sheets) > 1:
        return sheets[choose(f"{path}: --sheet", wanted, sheets)]
    scores = {
        name: max(map(score, itertools.islice(sheet.iter_rows(values_only=True), _LOOK)), default=0)
        for name, sheet in sheets.items()
    }
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, best))} all hold such a table. Name one with --sheet."
        )
    return sheets[best[0]]


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # a code such as 00123, as the sheet shows it
    if isinstance(cell.value, str):
        return unicodedata.normalize("NFC", cell.value)
    return "" if cell.value is None else cell.value
