"""The periods of a history: every so many days or months, numbered from 0."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.model.timing import as_period

DAY = np.timedelta64(1, "D")
_MONTH = 365.25 / 12
_MOST = 0.8  # of the gaps between rows must keep a rhythm; holidays move the others


def weekday(days: Any) -> Array:
    """0 for Monday to 6 for Sunday."""
    return np.asarray((days.astype(int) + 3) % 7)


def distinct_days(days: Array) -> tuple[Array, Array]:
    """In order, with the times that each occurs. A history has few, so counting is quicker than sorting."""
    if not days.size:
        return days, np.zeros(0, int)
    first = days.min()
    times = np.bincount((days - first).view(np.int64))
    return first + np.flatnonzero(times) * DAY, times[times > 0]


def _month(days: Any) -> Array:
    return np.asarray(days.astype("datetime64[M]").astype(int))


@dataclass(frozen=True)
class Calendar:
    """Period 0 has the date `start`. The others follow every `months` months, or if that is 0, every `days` days."""

    start: np.datetime64
    days: float
    months: int = 0
    day_of_month: int = 1  # a shorter month has its last day instead

    @property
    def period(self) -> str:
        """The length of a period, as a model spells it."""
        monthly = self.months == 1 or (round(self.days / _MONTH, 1) == 1 and self.days % 1 > 0)
        return "month" if monthly else as_period(f"{round(self.days)} days")

    def dates(self, periods: Any) -> Array:
        """The dates of these periods, which may lie before or after the history."""
        if not self.months:
            return np.asarray(self.start + np.round(np.asarray(periods) * self.days).astype(int) * DAY)
        month = _month(self.start) + np.asarray(periods) * self.months
        first, following = (each.astype("datetime64[M]").astype("datetime64[D]") for each in (month, month + 1))
        return np.asarray(np.minimum(first + (self.day_of_month - 1) * DAY, following - DAY))

    def index(self, days: Any, *, nearest: bool = False) -> Array:
        """The period that each day lies in, or the one whose date is nearest."""
        if self.months:
            return np.asarray((_month(days) - _month(self.start)) // self.months)
        since = np.asarray(days - self.start).astype("timedelta64[D]", copy=False).view(np.int64)
        return np.asarray(np.floor((since + (self.days if nearest else 1) / 2) / self.days), int)

    def from_period(self, first: int) -> Calendar:
        """The same periods, numbered from this one."""
        return replace(self, start=self.dates([first])[0])


def rhythm(days: Array, gaps: Array) -> Calendar:
    """The calendar that rows on these distinct, sorted days keep. `gaps` are the days between a series' rows."""
    gaps = gaps if gaps.size else np.diff(days).astype(int)
    if not gaps.size:
        return Calendar(days[0], 1)
    # A till may list only the days with a sale, so the rhythm is the shortest common gap, not the usual one.
    step, usual = np.quantile(gaps, [0.1, 0.5], method="lower").tolist()
    months, span = _month(days), int((days[-1] - days[0]) / DAY)
    of_month, ends = (days - days.astype("datetime64[M]")) / DAY + 1, np.all(_month(days + DAY) != months)
    if step >= 25 and np.diff(months).all() and (ends or not np.ptp(of_month) or np.any(gaps % step)):
        stride = int(np.gcd.reduce(np.diff(months)))
        return Calendar(days[0], stride * _MONTH, stride, 31 if ends else int(np.median(of_month)))
    if np.mean(gaps % step == 0) >= _MOST:
        return Calendar(days[-1] - round(span / step) * step * DAY, step)
    if step >= 5 and np.mean(np.abs(gaps / usual - 1) <= 0.3) >= _MOST:  # such as twice a month
        return Calendar(days[0], span / round(span / gaps[np.abs(gaps / usual - 1) <= 0.3].mean()))
    return Calendar(days[0], 1)


def regular(period: str, first: np.datetime64, last: np.datetime64) -> Calendar:
    """Periods that cover these days: calendar months, weeks from Monday, or so many days that end with the last."""
    if period == "month":
        return Calendar(first.astype("datetime64[M]").astype("datetime64[D]"), _MONTH, 1)
    if period == "week":
        return Calendar(first - int(weekday(first)) * DAY, 7)
    days = 1 if period == "day" else int(period.split()[0])
    return Calendar(last + DAY - (int((last - first) / DAY) // days + 1) * days * DAY, days)


def closed_weekdays(days: Array, seen: Any) -> Array:
    """For each weekday, whether it is too unlikely to be chance that none of these days on it was `seen`."""
    of_day = weekday(days)
    times, found = np.bincount(of_day, minlength=7), np.bincount(of_day[seen], minlength=7)
    busy = found.sum() / max(times[found > 0].sum(), 1)
    return np.asarray((found == 0) & (times >= 2) & ((1 - busy) ** times < 0.01))
