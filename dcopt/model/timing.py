"""Lengths of time in words: a model's period, a lead time in days, weeks or months, and dates as periods."""

from __future__ import annotations

import calendar
import math
import re
from datetime import date, timedelta

from dcopt.errors import InputError

MOST_PERIODS = 1000  # of a lead time
_LONGEST_PERIOD = 36_525  # days: a century, so that dates of periods stay within the calendar
_LONGEST_WORDS = 100  # characters; matching a long cell would be slow
_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12}
_LENGTH = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))?\s*(day|week|month)s?", re.IGNORECASE)
_SHORT = re.compile(r"(\d+\.?\d*|\.\d+)\s*(d|w|wk|mo|mth|h|hr|hour)s?\.?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")  # as Python and pandas write a duration


def is_spelt_out(words: str) -> bool:
    """Whether these are days, weeks or months in full."""
    return days_in(words) is not None and bool(_LENGTH.fullmatch(words.strip()))


def days_in(words: str) -> float | None:
    """The days in "week" or "10 days", or None if the words are no length of time.

    >>> days_in("2 weeks"), days_in("48 h"), days_in("soon")
    (14.0, 2.0, None)
    """
    if len(words := words.strip()) > _LONGEST_WORDS:
        return None
    if found := _CLOCK.fullmatch(words):
        days, hours, minutes, seconds = map(float, found.groups(0))
        return days + (hours + minutes / 60 + seconds / 3600) / 24
    if found := _SHORT.fullmatch(words):
        lengths = {unit[0]: length for unit, length in _DAYS.items()}
        return float(found[1]) / 24 if found[2][0] in "hH" else float(found[1]) * lengths[found[2][0].lower()]
    found = _LENGTH.fullmatch(words)
    return found and float(found[1] or 1) * _DAYS[found[2].lower()]


def as_period(given: object, name: str = "period") -> str:
    """A period in its one spelling: "day", "week", "month" or "N days"."""
    days = days_in(given) if isinstance(given, str) else None
    if named := [name for name, length in _DAYS.items() if length == days]:
        return named[0]
    if days is None or not 1 <= days <= _LONGEST_PERIOD or not days.is_integer():
        raise InputError(
            f'{name} must be "day", "week", "month" or whole days, such as "10 days" and at most '
            f"{_LONGEST_PERIOD:,}, not {given!r}."
        )
    return f"{days:.0f} days"


def in_words(days: float) -> str:
    """Words that `days_in` reads back as this length."""
    months = days / _DAYS["month"]
    count, unit = (months, "months") if months.is_integer() and days else (days, "days")
    return f"{count:.12f}".rstrip("0").rstrip(".") + f" {unit}"


def periods_between(start: date, day: date, period: str) -> float:
    """The periods from `start` to `day`. Months are those of the calendar.

    >>> periods_between(date(2026, 1, 1), date(2026, 3, 1), "month")
    2.0
    """
    if period != "month":
        return (day - start).days / (days_in(period) or math.nan)
    months = 12 * (day.year - start.year) + day.month - start.month
    return months + (day - later(start, months, period)).days / 31


def later(day: date, periods: int, period: str) -> date:
    """The date so many periods after `day`."""
    if period != "month":
        return day + timedelta(periods * (days_in(period) or 0))
    year, month = divmod(12 * day.year + day.month - 1 + periods, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))
