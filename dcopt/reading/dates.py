"""A column of dates in any usual spelling. The whole column decides between day-first and month-first."""

from __future__ import annotations

import re
import warnings
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from dcopt.common.cells import as_text, factorize, is_empty
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, RowError
from dcopt.reading.options import DATE_ORDERS

_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,2}) ?[-/. ] ?(\d{1,2}) ?[-/. ] ?(\d{4}|\d\d)(?:[ ,T].*)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SHORT = re.compile(
    rf"(\d\d?)[-/. ]({'|'.join(_MONTHS)})[a-z]*[-/. ](\d\d)", re.IGNORECASE
)  # either end may be the year
_TIME = re.compile(r"[ T]\d\d?:\d\d[\d:.,]*\s?(?:[AaPp]\.?[Mm]\.?)?\s?(?:[A-Z]{1,4})?(?:[+-][\d:]+)?\s*$")
_DATE_LIKE = re.compile(
    r"(?:[^\W\d]{2,9}\.?,? )?(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ ,T].*)?|(?:19|20)\d\d(?:[-/]W?\d\d?|[01]\d[0-3]\d)"
    rf"|\d\d?/(?:19|20)\d\d|(?:\d{{1,4}}[-/. ])?(?:{'|'.join(_MONTHS)})[a-z]*[-/., ]+\d[-\d/., ]*)",
    re.IGNORECASE,
)
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,](\d+))?")  # a spreadsheet's day number, and the part of that day
_SAMPLE = 2000
_EMPTY = "the cell is empty. Every row needs its date."
_EXCEL_ZERO = date(1899, 12, 30)


def looks_like_date(cell: object) -> bool:
    """A quick test, for headers. A bare number is no date here, since it may be an item's code."""
    return isinstance(cell, date) or (isinstance(cell, str) and bool(_DATE_LIKE.fullmatch(cell.strip())))


def read_dates(source: Source, name: str, order: str | None) -> Array:
    """The column as days. `order` is one of DATE_ORDERS, or None to let the dates show it."""
    days, fault = days_or_fault(source, name, order)
    if fault:
        raise fault
    return days


def hour_of(cell: object) -> int:
    """The hour that a cell states, 0 if none.

    >>> hour_of("2025-04-30T09:15"), hour_of("4/30/25 12:05 AM"), hour_of("4/30/25 1:05:00 pm")
    (9, 0, 13)
    >>> hour_of("45719.3333333333"), hour_of("45719,75"), hour_of(45719)
    (8, 18, 0)
    """
    if serial := _SERIAL.fullmatch(str(cell).strip()):
        return min(int(24 * float(f"0.{serial[2] or 0}") + 1e-4), 23)
    found = re.search(r"[ T](\d\d?):\d\d[\d:.]*\s?(?:([ap])\.?m)?", str(cell), re.IGNORECASE)
    return 0 if not found else int(found[1]) % 12 + 12 * (found[2] in "pP") if found[2] else int(found[1])


def hours_of(source: Source, name: str) -> set[int]:
    """The hours of the day in a sample of the column's cells."""
    cells = source.by_name[name].values
    return {hour_of(cell) for cell in cells[:: len(cells) // _SAMPLE + 1] if not is_empty(cell)}


def days_or_fault(source: Source, name: str, order: str | None) -> tuple[Array, RowError | None]:
    """The column as days, NaT where a cell is no date, and the error for those rows."""
    column = source.by_name[name]
    if column.codes is None and isinstance(column.values, np.ndarray) and column.values.dtype.kind == "M":
        days, remark = column.values.astype("datetime64[D]"), _EMPTY
    else:
        days, remark = _read(source, name, order)
    return days, source.fault(np.isnat(days), name, remark) if np.isnat(days).any() else None


def _without_time(cell: Any) -> Any:
    """Order lines have nearly as many times as rows, but few days."""
    if isinstance(cell, str):
        if cell[4:17:3] in ("-- ::", "--T::"):  # ISO 8601
            return cell[:10]
        return cell[: found.start()].rstrip(" ,T") if (found := _TIME.search(cell)) else cell
    return None if is_empty(cell) else cell.date() if isinstance(cell, datetime) else cell


def _read(source: Source, name: str, order: str | None) -> tuple[Array, str]:
    stamps, rows = source.by_name[name].coded
    cells, codes = factorize(map(_without_time, stamps))
    texts = list(map(as_text, cells))
    numeric = {
        at: match for at, text in enumerate(texts) if (match := _NUMERIC.fullmatch(text) or _SHORT.fullmatch(text))
    }
    days = {at: _spelt(cell) for at, cell in enumerate(cells) if at not in numeric}
    if numeric:
        readings = {
            each: {at: _ordered(m, each) for at, m in numeric.items()} for each in ([order] if order else DATE_ORDERS)
        }
        # A cell that is a date in no order must not hide that the others are dates in two.
        most = max(sum(map(bool, found.values())) for found in readings.values())
        complete = {each: list(filter(None, found.values())) for each, found in readings.items()}
        complete = {each: found for each, found in complete.items() if len(found) == most}
        # With years of two digits, 25/03/04 also reads year first; but a wrong reading scatters the days over decades.
        if most and "year-first" in complete and len(complete) > 1:
            spans = {each: max(found) - min(found) for each, found in complete.items()}
            complete = {each: found for each, found in complete.items() if spans[each] <= 10 * min(spans.values())}
        if len({tuple(found) for found in complete.values()}) > 1:
            at = next(at for at in numeric if len({readings[each][at] for each in complete}) > 1)
            flags = " or ".join(f"--dates {each}" for each in complete)
            place = source.place(int(np.argmax(codes[rows] == at)), name)
            raise InputError(
                f"{place}: the date {cells[at]!r} can be read in more than one way. Say which with {flags}."
            )
        days |= readings[next(iter(complete))]
    at = min((at for at, day in days.items() if day is None), default=0)
    like = " in the order of the other rows, or of --dates" if at in numeric else ""
    remark = f"{texts[at]!r} is not a date{like}. Write it as 2025-04-30." if cells and texts[at] else _EMPTY
    return np.array([days[at] for at in range(len(cells))], "datetime64[D]")[codes[rows]], remark


def _ordered(match: re.Match[str], order: str) -> date | None:
    first, third = int(match[1]), int(match[3])
    second = int(match[2]) if match[2].isdigit() else _MONTHS.index(match[2].lower()) + 1
    if order == "month-first" and not match[2].isdigit():
        order = "day-first"
    layouts = {
        "day-first": (third, second, first),
        "month-first": (third, first, second),
        "year-first": (first, second, third),
    }
    year, month, day = layouts[order]
    try:
        return date(year if year >= 100 else year + (2000 if year < 70 else 1900), month, day)
    except ValueError:
        return None


def _spelt(cell: Any) -> date | None:
    """A date that can be read in one way only: ISO, with a month's name, or a spreadsheet's day number."""
    if is_empty(cell):
        return None
    if isinstance(cell, date):
        return cell.date() if isinstance(cell, datetime) else cell
    text = as_text(cell)
    if serial := _SERIAL.fullmatch(text):
        return _EXCEL_ZERO + timedelta(int(serial[1]))
    try:
        return datetime.fromisoformat(text).date()
    except ValueError:
        pass
    if month := re.fullmatch(r"(0?[1-9]|1[0-2])[-/.]([12]\d{3})", text):
        return date(int(month[2]), int(month[1]), 1)
    if not re.search(r"^\d{4}\D|[A-Za-z]{3}", text):
        return None
    from dateutil import parser

    try:
        if parts := re.match(r"(\d{4})\D ?(\d\d?)\D ?(\d\d?)(?!\d)", text):
            return date(*map(int, parts.groups()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about time zones, which a day does not need
            # The parser fills in what is missing. Two different defaults show whether it had to.
            one, other = (parser.parse(text, default=datetime(year, year % 10, 1)).date() for year in (2001, 2005))
    except (ValueError, OverflowError):
        return None
    return one if one == other else None
