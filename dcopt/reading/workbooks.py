"""The cells of an xlsx sheet, as a spreadsheet would show them."""

from __future__ import annotations

import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dcopt.errors import InputError, choose

Row = Sequence[Any]
Score = Callable[[Row], int]  # how many of the wanted columns a row names
Merged = tuple[int, int, int, int]  # first column, first row, last column and last row, counted from 1

LOOK = 100  # rows in which to look for the header
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref\s*=\s*[\"']([A-Z]+\d+:[A-Z]+\d+)")


def read_workbook(path: Path, content: bytes, wanted: str | None, score: Score) -> tuple[list[list[Any]], list[Merged]]:
    """The rows of the sheet that holds the table, and its merged ranges."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheet = _sheet(path, {each.title: each for each in book.worksheets}, wanted, score)
            rows = [[_value(cell) for cell in row] for row in sheet.iter_rows()]
        archive = zipfile.ZipFile(io.BytesIO(content))
        source = archive.read(sheet._worksheet_path)
        if _FORMULA.search(source) and (cell := _uncomputed(source, _never_calculated(archive))):
            raise InputError(f"{path}, {cell}: the formula has no stored result. Save it from a spreadsheet.")
        return rows, [openpyxl.utils.range_boundaries(each.decode()) for each in _MERGED.findall(source)]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(
            f"{path}: this is not a readable xlsx file ({error}). Save it again as xlsx or CSV."
        ) from error


def unmerge(rows: list[list[Any]], ranges: list[Merged], header: int) -> None:
    """Give every cell of each merged range below the header's row the value that the range shows."""
    for left, top, right, bottom in ranges:
        if header < top <= len(rows) and left <= len(rows[top - 1]):
            for row in rows[top - 1 : bottom]:
                row += [""] * (right - len(row))
                row[left - 1 : right] = [rows[top - 1][left - 1]] * (right - left + 1)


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


def _sheet(path: Path, sheets: dict[str, Any], wanted: str | None, score: Score) -> Any:
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state a wrong size, which would hide rows
    if wanted is not None and len(sheets) > 1:
        return sheets[choose(f"{path}: --sheet", wanted, sheets)]
    tops = {name: list(itertools.islice(sheet.iter_rows(values_only=True), LOOK)) for name, sheet in sheets.items()}
    scores = {name: max(map(score, rows), default=-1) for name, rows in tops.items()}
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]] > 0:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, best))} all hold such a table. Name one with --sheet."
        )
    return sheets[best[0]]


def _value(cell: Any) -> Any:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # a code such as 00123, as the sheet shows it
    if isinstance(cell.value, str | bool):  # as a key, True would be the same as 1
        return unicodedata.normalize("NFC", str(cell.value))
    return "" if cell.value is None else cell.value
