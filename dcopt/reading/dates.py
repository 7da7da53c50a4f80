"""A column of dates in any usual spelling. The whole column decides between day-first and month-first."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from dcopt.common.cells import as_text, factorize, is_empty
from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError, RowError
from dcopt.reading import spellings
from dcopt.reading.options import DATE_ORDERS

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE_LIKE = re.compile(
    r"(?:[^\W\d]{2,9}\.?,? )?(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[ ,T].*)?|(?:19|20)\d\d(?:[-/]W?\d\d?|[01]\d[0-3]\d)"
    rf"|\d\d?/(?:19|20)\d\d|(?:\d{{1,4}}[-/. ])?(?:{_MONTHS})[a-z]*[-/., ]+\d[-\d/., ]*)",
    re.IGNORECASE,
)
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,](\d+))?")  # a spreadsheet's day number, and the part of that day
_SAMPLE = 2000
_EMPTY = "the cell is empty. Every row needs its date."
_SCATTERED = 10  # times the span of another reading, from which a reading of short years is taken to be wrong
_MOST_YEARS = 20  # of months such as "Jan-25". Days with no year, read so, spread over about 30.

Readings = dict[str, date | None]  # by order


def looks_like_date(cell: object) -> bool:
    """A quick test, for headers. A bare number is no date here, since it may be an item's code."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    if len(text := cell.strip()) > spellings.LONGEST:
        return False
    return bool(_DATE_LIKE.fullmatch(text)) or spellings.has_month_name(text)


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
        return spellings.without_time(cell)
    if is_empty(cell):
        return None
    cell = getattr(cell, "start_time", cell)  # of a pandas Period
    return cell.date() if isinstance(cell, datetime) else cell if isinstance(cell, date) else as_text(cell)


def _read(source: Source, name: str, order: str | None) -> tuple[Array, str]:
    stamps, rows = source.by_name[name].coded
    cells, codes = factorize(map(_without_time, stamps))
    texts = list(map(as_text, cells))
    codes = codes[rows]

    def refusal(at: int, remark: str) -> InputError:
        """For the whole column: skipping the rows that show the fault would leave the others misread, or gaps."""
        return InputError(f"{source.place(int(np.argmax(codes == at)), name)}: the date {texts[at]!r} {remark}")

    days = [cell if isinstance(cell, date) else _in_one_way(as_text(cell), source.epoch) for cell in cells]
    unread = [at for at, day in enumerate(days) if day is None]
    ordered = {at: readings for at in unread if (readings := spellings.in_each_order(texts[at]))}
    if ordered:
        order = order or _order_shown(ordered, refusal)
        for at, readings in ordered.items():
            days[at] = readings[order]
    months = {at: month for at in unread if (month := spellings.short_month(texts[at]))}
    if months and not _are_months(months.values()):
        raise refusal(min(months), "may be a month or a day with no year. Write the year in full, as in 2025-04-30.")
    for at, month in months.items():
        days[at] = month
    bad = [at for at in unread if days[at] is None]
    _refuse_labels({at: texts[at] for at in bad}, refusal)
    remark = _EMPTY
    if bad and (text := texts[bad[0]]):
        like = " in the order of the other rows, or of --dates" if bad[0] in ordered else ""
        remark = f"{text[: spellings.LONGEST]!r} is not a date{like}. Write it as 2025-04-30."
    return np.array(days, "datetime64[D]")[codes], remark


def _in_one_way(text: str, epoch: date) -> date | None:
    if serial := _SERIAL.fullmatch(text):
        return epoch + timedelta(int(serial[1]))
    return spellings.spelt(text)


def _order_shown(cells: dict[int, Readings], refusal: Callable[[int, str], InputError]) -> str:
    """The order in which the most cells are dates. Any other that reads as many must read them alike."""
    found = {order: [day for each in cells.values() if (day := each[order])] for order in DATE_ORDERS}
    # A cell that is a date in no order must not hide that the others are dates in two.
    most = max(map(len, found.values()))
    found = {order: days for order, days in found.items() if len(days) == most}
    # With years of two digits, 25/03/04 also reads year first; but a wrong reading scatters the days over decades.
    if most and "year-first" in found:
        least = min(map(_span, found.values()))
        found = {order: days for order, days in found.items() if _span(days) <= _SCATTERED * least or _is_regular(days)}
    if len(set(map(tuple, found.values()))) > 1:
        at = next(at for at, each in cells.items() if len({each[order] for order in found}) > 1)
        flags = " or ".join(f"--dates {order}" for order in found)
        raise refusal(at, f"can be read in more than one way. Say which with {flags}.")
    return next(iter(found))


def _span(days: Collection[date]) -> int:
    return (max(days) - min(days)).days


def _month_steps(days: Collection[date]) -> Array:
    return np.diff(np.unique(np.array(list(days), "datetime64[M]"))).astype(int)


def _is_regular(days: Collection[date]) -> bool:
    """Whether these are every month or every quarter, which is no scatter however many years it runs."""
    return set(_month_steps(days).tolist()) in ({1}, {3})


def _are_months(months: Collection[date]) -> bool:
    """Whether cells such as "Jan-25" follow one another as months or quarters do."""
    steps = _month_steps(months)
    return not steps.size or bool(np.median(steps) <= 3 and steps.sum() <= 12 * _MOST_YEARS)


def _refuse_labels(unread: dict[int, str], refusal: Callable[[int, str], InputError]) -> None:
    """Raise if the cells that are no dates show that the column has labels of a kind that is not read."""
    for at, text in unread.items():
        if spellings.is_range(text):
            raise refusal(at, "looks like a range whose first day is not plain. Give first days, as in 2025-04-28.")
    weeks = [at for at, text in unread.items() if (month := spellings.numbered_month(text)) and 12 < month[1] <= 53]
    if len(weeks) > 1:  # one alone is more likely a slip
        raise refusal(weeks[0], "is no month, so the column may hold weeks. Write a week as 2025-W14.")
