"""What one key or cell of a supplier's terms says: a number, a length of time, a date, or price breaks."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from dcopt.common.cells import as_text, as_typed, factorize, is_empty
from dcopt.common.tables import Source
from dcopt.common.values import LARGEST, Array, refuse_symbol
from dcopt.errors import InputError
from dcopt.model.supply.headers import time_unit
from dcopt.model.supply.suppliers import Breaks, Entries, Entry
from dcopt.model.timing import MOST_PERIODS, days_in, in_words
from dcopt.reading.dates import days_or_fault

_MONEY = "a sum of at least 0"
_MOMENT = f"a whole number of periods, up to {MOST_PERIODS:,}, or a date such as 2026-03-02"
_EXPECTED = {
    "lead_time": f'a number of periods, up to {MOST_PERIODS:,}, or a length such as "10 days"',
    "order_every": f'a number of periods above 0, up to {MOST_PERIODS:,}, or a length such as "2 weeks"',
    "price_breaks": 'quantities with the cost from each on, such as "100:4.50 500:4.20"',
    "salvage": "a sum",
    **dict.fromkeys(("next_order", "sells_until", "due"), _MOMENT),
    **dict.fromkeys(("fee", "free_from", "min_value", "setup_cost"), _MONEY),
}
_NEVER = ("free_from", "sells_until")  # the keys that may be infinite
_LENGTHS = ("lead_time", "order_every")
_NONE = ("-", "--", "n/a", "none")  # what people write in a cell for nothing
# "Biweekly" and "bimonthly" are not here, since each has two meanings.
_HOW_OFTEN = {"daily": "day", "weekly": "week", "fortnightly": "2 weeks", "monthly": "month", "quarterly": "3 months"}
_WORKING_DAYS = re.compile(r"(\d{1,4}) ?(?:working|business) ?days?", re.IGNORECASE)
_WORKING_WEEK = 5  # days
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_A_MONDAY = date(2001, 1, 1)  # before any plan, so that order days are counted on from it
_MOST_BREAKS = 20
_BREAK = re.compile(r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?):(\d+(?:\.\d+|,\d\d?)?(?:e[-+]?\d+)?)")


def entry_of(key: str, given: Any) -> Entry:
    """What a value says under this key, or None if it is nothing that the key takes."""
    if key == "price_breaks":
        return _breaks(given)
    if isinstance(given, str | timedelta):
        given = _from_text(str(given).strip())
    if isinstance(given, date):
        return (given.date() if isinstance(given, datetime) else given) if _EXPECTED[key] is _MOMENT else None
    if isinstance(given, str):
        days = _days(key, given) if key in _LENGTHS else None
        return in_words(days) if days is not None and (days > 0 or (days == 0 and key == "lead_time")) else None
    is_number = isinstance(given, Real) and not isinstance(given, bool)
    return float(given) + 0.0 if is_number and _in_range(key, given) else None


def says_none(cell: object) -> bool:
    """Whether a cell is empty, or holds a mark for nothing."""
    return is_empty(cell) or (isinstance(cell, str) and as_typed(cell).strip().casefold() in _NONE)


def past_weekday(given: object) -> date | None:
    """A date long past that fell on the day of the week that is named, or None if none is.

    >>> past_weekday("Fri").strftime("%A"), past_weekday("soon")
    ('Friday', None)
    """
    word = given.strip().casefold() if isinstance(given, str) else ""
    named = [at for at, day in enumerate(_WEEKDAYS) if word in (day, f"{day}s", day[:3])]
    return _A_MONDAY + timedelta(named[0]) if named else None


def _days(key: str, words: str) -> float | None:
    """Working days are a sure length only in whole weeks, since the rest may or may not span a weekend."""
    if found := _WORKING_DAYS.fullmatch(words):
        weeks, rest = divmod(int(found[1]), _WORKING_WEEK)
        return None if rest else days_in(f"{weeks} weeks")
    if key == "order_every":
        words = _HOW_OFTEN.get(words.casefold(), words.casefold().removeprefix("every "))
    return days_in(words)


def _from_text(text: str) -> float | date | str:
    for read in (float, date.fromisoformat):
        try:
            return read(text)
        except ValueError:
            pass
    return text


def _in_range(key: str, value: Any) -> bool:
    if value == math.inf:
        return key in _NEVER
    if _EXPECTED[key] is _MOMENT:
        return bool(abs(value) <= MOST_PERIODS and value == int(value))
    if key in _LENGTHS:
        return bool(0 < value <= MOST_PERIODS or (value == 0 and key == "lead_time"))
    return bool((-LARGEST if key == "salvage" else 0) <= value <= LARGEST)


def _breaks(given: Any) -> Breaks | None:
    if isinstance(given, str):
        parts = re.split(r"[;|]|,?\s", re.sub(r"\s?:\s?", ":", given.strip()))
        found = [_BREAK.fullmatch(part) for part in parts if part]
        given = [each and (each[1], each[2].replace(",", ".")) for each in found]
    pairs = given.items() if isinstance(given, Mapping) else given
    try:
        breaks = tuple(sorted((float(quantity), float(cost)) for quantity, cost in pairs))
    except (TypeError, ValueError, OverflowError):
        return None
    falling = all(first[0] < then[0] and first[1] >= then[1] for first, then in itertools.pairwise(breaks))
    finite = all(0 <= value <= LARGEST for pair in breaks for value in pair)
    return breaks if falling and finite and len(breaks) <= _MOST_BREAKS else None


def _not_expected(key: str, given: object) -> str:
    rule = f", at most {_MOST_BREAKS} and never dearer for more" if key == "price_breaks" else ""
    if key in _LENGTHS and _WORKING_DAYS.fullmatch(str(given)):
        return f"{given!r} may or may not span a weekend. Give calendar days, or working days in whole weeks of five."
    return f"{str(given)[:60]!r} is not {_EXPECTED[key]}{rule}."


def given_entry(place: str, key: str, given: Any) -> Entry:
    """As `entry_of`, for a key, which must be understood."""
    refuse_symbol(place, given)
    if (entry := entry_of(key, given)) is None:
        raise InputError(f"{place}: {_not_expected(key, given)}")
    return entry


def column_entries(table: Source, key: str, *, weekdays: bool = False) -> tuple[Entries, Array, str]:
    """A column's entries, the rows whose cells say nothing that the key takes, and a sentence on the first.

    With `weekdays`, the name of one is kept as it is written.
    """
    cells, codes = factorize(map(_hashable, table.cells(key)))
    first = np.unique(codes, return_index=True)[1]
    # The table reads numbers and dates itself, since it knows its decimal mark and its order of day and month.
    values = np.full(len(cells), np.nan) if key == "price_breaks" else table.take(first).numbers(key, strict=False)
    given = [cell if value != value else value for cell, value in zip(cells, values.tolist(), strict=True)]
    if key in _LENGTHS and (unit := time_unit(table.header(key))):
        given = [f"{each:g} {unit}" if isinstance(each, float) else each for each in given]
    entries = [None if says_none(each) else entry_of(key, each) for each in given]
    if weekdays:
        entries = [cell if past_weekday(cell) else entry for cell, entry in zip(cells, entries, strict=True)]
    unread = [at for at, entry in enumerate(entries) if entry is None and not says_none(cells[at])]
    doubt = ""
    if unread and _EXPECTED[key] is _MOMENT:
        try:
            days = days_or_fault(table.take(first[unread]), key, table.date_order)[0]
            for at, day in zip(unread, days.tolist(), strict=True):
                entries[at] = day
        except InputError:
            doubt = " Its day and month could be read in more than one way: say which with --dates."
        unread = [at for at in unread if entries[at] is None]
    why = _not_expected(key, as_text((given if key in _LENGTHS else cells)[unread[0]])) + doubt if unread else ""
    return Entries(tuple(entries), codes), np.isin(codes, unread), why


def _hashable(cell: Any) -> Any:
    if isinstance(cell, Mapping | list | tuple | np.ndarray):  # price breaks, in a table in memory
        breaks = _breaks(cell)
        return str(cell) if breaks is None else as_cell(breaks)
    return None if is_empty(cell) else cell


def as_key(entry: Entry) -> Any:
    """An entry as a value of a model file."""
    return as_cell(entry) if isinstance(entry, tuple) else entry


def as_cell(entry: Entry) -> str:
    """An entry as text that `entry_of` reads back."""
    if isinstance(entry, tuple):
        return " ".join(f"{as_cell(quantity)}:{as_cell(cost)}" for quantity, cost in entry)
    return repr(entry).removesuffix(".0") if isinstance(entry, float) else str(entry or "")
