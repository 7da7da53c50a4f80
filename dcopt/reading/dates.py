"""A column of dates in any usual spelling. The whole column decides between day-first and month-first."""

from __future__ import annotations

import re
import warnings
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from dcopt.common.tables import Source, factorize, is_empty
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.reading.options import DATE_ORDERS

_NUMERIC = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,2}) ?[-/. ] ?(\d{1,2}) ?[-/. ] ?(\d{4}|\d\d)(?:[ ,T].*)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SHORT = re.compile(
    rf"(\d\d?)[-/. ]({'|'.join(_MONTHS)})[a-z]*[-/. ](\d\d)", re.IGNORECASE
)  # either end may be the year
_EXCEL_ZERO = date(1899, 12, 30)


def read_dates(source: Source, name: str, order: str | None) -> Array:
    """The column as days. `order` is one of DATE_ORDERS, or None to let the dates show it."""
    cells, codes = factorize(source.cells(name))

    def place(at: int) -> str:
        return source.place(int(np.argmax(codes == at)), name)

    texts = [str(cell).strip() for cell in cells]
    numeric = {
        at: match for at, text in enumerate(texts) if (match := _NUMERIC.fullmatch(text) or _SHORT.fullmatch(text))
    }
    days = {at: _spelt(cell) for at, cell in enumerate(cells) if at not in numeric}
    if numeric:
        readings = {
            each: {at: _ordered(m, each) for at, m in numeric.items()} for each in ([order] if order else DATE_ORDERS)
        }
        complete = {
            each: [day for day in found.values() if day] for each, found in readings.items() if all(found.values())
        }
        # With years of two digits, 25/03/04 also reads year first; but a wrong reading scatters the days over decades.
        if "year-first" in complete and len(complete) > 1:
            spans = {each: max(found) - min(found) for each, found in complete.items()}
            complete = {each: found for each, found in complete.items() if spans[each] <= 10 * min(spans.values())}
        if len({tuple(found) for found in complete.values()}) > 1:
            at = next(at for at in numeric if len({readings[each][at] for each in complete}) > 1)
            flags = " or ".join(f"--dates {each}" for each in complete)
            raise InputError(
                f"{place(at)}: the date {cells[at]!r} can be read in more than one way. Say which with {flags}."
            )
        days |= readings[next(iter(complete), max(readings, key=lambda each: sum(map(bool, readings[each].values()))))]
    for at, cell in enumerate(cells):
        if days[at] is None:
            like = " in the order of the other rows, or of --dates" if at in numeric else ""
            raise InputError(f"{place(at)}: {str(cell)!r} is not a date{like}. Write it as 2025-04-30.")
    return np.asarray(np.array([days[at] for at in range(len(cells))], "datetime64[D]")[codes])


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
    text = str(cell).strip()
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        return _EXCEL_ZERO + timedelta(int(text[:5]))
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
