"""The cells of an xlsx sheet, as a spreadsheet would show them."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dcopt.common.concurrency import own_warning_filters
from dcopt.errors import InputError, choose, keyword
from dcopt.reading import limits
from dcopt.reading.encodings import normalised
from dcopt.reading.options import Reading

Row = Sequence[Any]
Score = Callable[[Row], int]  # how many of the wanted columns a row names
Merged = tuple[int, int, int, int]  # first column, first row, last column and last row, counted from 1

LOOK = 100  # rows in which to look for the header
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
# The characters that a writer has to escape (ECMA-376, 22.9.2.19). Some libraries escape nothing, so a code that they
# wrote, such as tile_x1200_grey, must stay as it is.
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f]|0020|005[Ff]|[Ff]{3}[EeFf])_")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref\s*=\s*[\"']([A-Z]+\d+:[A-Z]+\d+)")


@dataclass(frozen=True)
class Worksheet:
    """The sheet that holds the table."""

    rows: list[list[Any]]
    merged: list[Merged]
    epoch: date  # day 0 of the workbook's day numbers
    size: int  # in bytes, unpacked


def read_workbook(path: Path, content: bytes, reading: Reading, score: Score) -> Worksheet:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        size = sum(part.file_size for part in archive.infolist())  # no part is read past the size that it states
        limits.check_unpacked(path, size, len(content))
        with own_warning_filters():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _sheet(path, book.worksheets, reading, score)
            _keep_escapes(sheet, archive)
            rows = _rows(path, sheet, size)
        source = archive.read(sheet._worksheet_path)
        if _FORMULA.search(source) and (cell := _uncomputed(source, _never_calculated(archive))):
            raise InputError(f"{path}, {cell}: the formula has no stored result. Save it from a spreadsheet.")
        merged = [openpyxl.utils.range_boundaries(each.decode()) for each in _MERGED.findall(source)]
        return Worksheet(rows, merged, book.epoch.date(), size)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(
            f"{path}: this is not a readable xlsx file ({error}). Save it again as xlsx or CSV."
        ) from error


def unmerge(path: Path, sheet: Worksheet, header: int) -> None:
    """Give every cell of each merged range below the header's row the value that the range shows."""
    cells = 0
    for left, top, right, bottom in sheet.merged:
        if header < top <= len(sheet.rows) and left <= len(sheet.rows[top - 1]):
            rows = sheet.rows[top - 1 : bottom]
            cells += len(rows) * right
            limits.check_cells(path, cells, sheet.size)
            for row in rows:
                row += [""] * (right - len(row))
                row[left - 1 : right] = [rows[0][left - 1]] * (right - left + 1)


def _rows(path: Path, sheet: Any, size: int) -> list[list[Any]]:
    rows: list[list[Any]] = []
    cells = 0
    for row in sheet.iter_rows():
        if len(rows) == limits.MOST_SHEET_ROWS:
            raise InputError(f"{path}: a sheet has {limits.MOST_SHEET_ROWS:,} rows at most, but this one has more.")
        cells += len(row)
        limits.check_cells(path, cells, size)
        rows.append(list(map(_value, row)))
    return rows


def _keep_escapes(sheet: Any, archive: zipfile.ZipFile) -> None:
    """openpyxl undoes _x005F_ in shared texts and no other escape. What it guarded would then be undone twice."""
    from openpyxl.reader.strings import read_string_table

    for name in archive.namelist():
        if name.lower().endswith("sharedstrings.xml") and b"x005F_" in (texts := archive.read(name)):
            nested = texts.replace(b"x005F_", b"x005x005F_F_")  # it takes out the inner one, and leaves the outer
            sheet._shared_strings = read_string_table(io.BytesIO(nested))


def _never_calculated(archive: zipfile.ZipFile) -> bool:
    """Whether the workbook asks to be calculated on opening, as one does that a library wrote."""
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb"fullCalcOnLoad\s*=\s*[\"'](1|true)", book) for book in books)


def _uncomputed(source: bytes, never_calculated: bool) -> str | None:
    """The first cell whose formula has no result, or only the 0 that libraries store in its place."""
    number = 0
    for _, row in ElementTree.iterparse(io.BytesIO(source)):
        if row.tag.rpartition("}")[2] == "row":
            number = int(row.get("r", number + 1))
            for cell in row.iterfind("{*}c[{*}f]"):
                stored = cell.findtext("{*}v", cell.findtext("{*}is/{*}t"))
                if (
                    stored is None
                    or (not stored and cell.get("t") != "str")
                    or (never_calculated and stored in ("", "0"))
                ):
                    return f"cell {cell.get('r')}" if cell.get("r") else f"row {number}"
            row.clear()
    return None


def _sheet(path: Path, worksheets: list[Any], reading: Reading, score: Score) -> Any:
    """The sheet that is named, or else the one that holds the table. A hidden one serves only if no other can."""
    sheets = {sheet.title: sheet for sheet in worksheets}
    for sheet in worksheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would hide rows
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if reading.sheet is not None and (len(visible) > 1 or keyword(reading.sheet) in map(keyword, sheets)):
        return sheets[choose(f"{path}: --sheet", reading.sheet, sheets)]
    tops = {name: itertools.islice(sheet.iter_rows(values_only=True), LOOK) for name, sheet in sheets.items()}
    scores = {name: max(map(score, rows), default=-1) for name, rows in tops.items()}
    shown = max((scores[name] for name in visible), default=-1)
    among = visible if shown >= 0 and (shown > 0 or max(scores.values()) == 0) else list(sheets)
    best = [name for name in among if scores[name] == max(map(scores.__getitem__, among))]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, best))} all hold such a table. Name one with --sheet."
        )
    if best[0] not in visible:
        reading.doubts.append(f"{path}: no visible sheet holds the table, so the hidden sheet {best[0]!r} is read.")
    return sheets[best[0]]


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # a code such as 00123, as the sheet shows it
    if isinstance(cell.value, str | bool):  # as a key, True would be the same as 1
        return normalised(_ESCAPE.sub(lambda found: chr(int(found[1], 16)), str(cell.value)))
    return "" if cell.value is None else cell.value
