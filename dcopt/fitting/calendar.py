"""The rhythm of a history's dates: daily, every so many days, or every so many months."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array


def weekday(days: Array) -> Array:
    """0 for Monday to 6 for Sunday."""
    return np.asarray((days.astype(int) + 3) % 7)


class Calendar:
    """`periods` are all the dates that the rhythm gives from the history's first to its last; `next` follows them."""

    def __init__(self, days: Array) -> None:
        days = np.unique(days)
        months, gaps = days.astype("datetime64[M]"), np.diff(days).astype(int)
        month_ends = np.all((days + 1).astype("datetime64[M]") != months)
        # A till may list only the days with a sale, so the rhythm is the shortest common gap, not the usual one.
        step = int(np.quantile(gaps, 0.1, method="lower")) if gaps.size else 1
        self.daily = step == 1 and gaps.size > 0
        if step >= 28 and (month_ends or np.ptp(days - months).astype(int) == 0):
            stride = int(np.diff(months).astype(int).min())
            starts = np.arange(months[0], months[-1] + 2 * stride, stride)
            dates = np.minimum(starts + (days - months).max(), (starts + 1).astype("datetime64[D]") - 1)
            dates = (starts + 1).astype("datetime64[D]") - 1 if month_ends else dates
        else:
            dates = days[-1] + step * np.arange(-(int(gaps.sum()) // step), 8)
            if days.size >= 14:  # a weekday that never appears is a closed one
                dates = dates[np.isin(weekday(dates), weekday(days))]
        self.periods: Array = dates[dates <= days[-1]]
        self.next: np.datetime64 = dates[dates > days[-1]][0]

    def missing(self, days: Array) -> int:
        """How many periods a series lacks, from its own first date on."""
        return max(int(np.sum(self.periods >= days.min())) - days.size, 0)
