"""A history in longer periods than those of its rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.common.tables import Source
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.histories.calendar import DAY, Calendar, closed_weekdays, regular, weekday
from dcopt.histories.history import History
from dcopt.histories.stock import Stock, last_stock, read_shared_counts
from dcopt.reading.dates import hour_of


def whole_periods(every: str, rows: Calendar, days: Array, notes: list[str]) -> tuple[Calendar, int]:
    """The periods that rows on these distinct days cover from end to end, and how many they are."""
    first, last = days[0], rows.dates(rows.index(days[-1:], nearest=True) + 1)[0] - DAY
    calendar = regular(every, first, last)
    if calendar.days < rows.days - 0.5:
        raise InputError(f"--every {every} is shorter than the history's own period, which is {rows.period!r}.")
    if rows.days > 1 and not rows.months and calendar.days % rows.days:
        notes.append(
            f"Rows by {rows.period!r} do not fill a period of {every!r} evenly. Each counts where its date lies."
        )
    span = np.arange(first, last + DAY)
    shut = closed_weekdays(span, np.isin(span, days)) & (rows.days == 1)
    end = int(calendar.index(days[-1])) + 1
    start_day, end_day = calendar.dates([0, end])
    # A period is whole if the rows lack no day of it on which the shop opens.
    lacking = np.arange(start_day, first - int(rows.days - 1) * DAY), np.arange(last + DAY, end_day)
    at_start, at_end = (int(not shut[weekday(each)].all()) for each in lacking)
    if (count := end - at_start - at_end) < 1:
        raise InputError(f"the history, from {first} to {last}, covers no whole period. Give a shorter --every.")
    for part, which, period in ((at_start, "first", 0), (at_end, "last", end - 1)):
        if part:
            notes.append(f"The {which} period, from {calendar.dates(period)}, is only partly covered, and is left out.")
    return calendar.from_period(at_start), count


def ends_early(table: Source, days: Array) -> bool:
    """Whether the last day's lines stop hours before those of any day in the four weeks before it."""
    recent = np.flatnonzero(days > days.max() - 28 * DAY)
    stamps, codes = table.by_name["date"].take(recent).coded
    latest = np.full(28, -1)
    np.maximum.at(latest, (days.max() - days[recent]).astype(int), np.array(list(map(hour_of, stamps)))[codes])
    others = latest[1:][latest[1:] >= 0]
    return bool(others.size >= 10 and latest[0] < others.min() - 1)


def summed(history: History, calendar: Calendar, count: int) -> History:
    """Sell-outs and stock are judged in the short periods, where a delivery in between cannot hide them."""
    edges = np.searchsorted(calendar.index(history.dates), np.arange(count + 1))

    def total(values: Array) -> Array:
        return np.asarray(np.add.reduceat(values[:, : edges[-1]], edges[:-1], axis=1, dtype=float))

    known = ~np.isnan(history.sales)
    unknown = np.logical_or.accumulate(known, axis=1) & ~known & ~history.shut
    sales = np.where((total(known) > 0) & (total(unknown) == 0), total(np.nan_to_num(history.sales)), np.nan)
    if np.isnan(sales).all():
        raise InputError("every period lacks some of its rows. If nothing sold then, give --missing zero.")
    open_ = np.flatnonzero(~history.shut)
    firsts, lasts = (
        open_[np.clip(np.searchsorted(open_, each) - back, 0, open_.size - 1)]
        for each, back in ((edges[:-1], 0), (edges[1:], 1))
    )
    stock = Stock(history.stock[:, firsts], history.closing_stock[:, lasts], total(history.sold_out) > 0)
    stock = _completed(stock, history, sales, total(~np.isnan(history.closing_stock)) == 1)
    now = last_stock(history.closing_stock, history.sales)
    return replace(
        history,
        calendar=calendar,
        recorded=sales,
        counts=stock,
        flagged=None if history.flagged is None else stock.sold_out,
        skipped=total(unknown) > 0,
        missing="unknown",
        notes=history.assumptions,
        stock_now=now if history.stock_now is None else np.where(np.isnan(history.stock_now), now, history.stock_now),
    )


def _completed(stock: Stock, history: History, sales: Array, counted_once: Array) -> Stock:
    """A period whose only count is at one of its ends gets the other from its sales, as a single row would."""
    lost = ~history.prices.backorder.ravel()[history.positions]
    from_start, from_end = (
        read_shared_counts(np.where(counted_once, counts, np.nan), sales, lost, end, history.holders)
        for counts, end in ((stock.opening, "start"), (stock.closing, "end"))
    )
    return Stock(
        np.where(np.isnan(stock.opening), from_end.opening, stock.opening),
        np.where(np.isnan(stock.closing), from_start.closing, stock.closing),
        stock.sold_out | from_start.sold_out,
    )
