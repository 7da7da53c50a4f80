"""A history as arrays of series by periods. A series is one item in one channel."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.histories.calendar import Calendar, closed_weekdays, weekday
from dcopt.histories.stock import Stock, last_stock, read_shared_counts
from dcopt.model.catalogue import at_source, first_row
from dcopt.model.keys.ordinary import CLEARANCE, NO_STOCK, OLD_COUNT
from dcopt.model.model import Model

_BUSY = 10  # series with a row in a usual period, from which a period with none is no chance


class Control(NamedTuple):
    """A further column, NaN where it has no value. It may run on past the history, into periods to plan for."""

    values: Array  # (series, periods or more): numbers, or places in `labels`
    labels: tuple[str, ...] | None  # the column's words in lower case, or None if it holds numbers


@dataclass(frozen=True, eq=False)
class History:
    """The fields hold what was recorded. All that is concluded from them is a property, so `until` cannot leak."""

    title: str
    prices: Model
    stock_given: Array  # (items, channels): where the price list has its own stock on hand
    positions: Array  # of each series, in the model's flattened (items, channels); they rise
    calendar: Calendar
    recorded: Array  # sales, NaN where there is no row
    counts: Array | Stock  # stock as it was counted, or as finer periods showed it
    flagged: Array | None = None  # out of stock, by `in_stock`
    skipped: Array | None = None  # cells whose row was bad, and so are unknown
    missing: str | None = None
    stock_at: str | None = None
    controls: Mapping[str, Callable[[], Control]] = field(default_factory=dict)  # each is read when called
    notes: tuple[str, ...] = ()
    planned: int | None = None  # the first period that has a row but no sales yet
    stock_now: Array | None = None  # for each series, a count from after the last period, or NaN
    storing: Array | bool = False  # for each channel, whether it has counts of stock and no sales, as a warehouse has
    old_counts: Array | bool = False  # the model's rows whose stock has moved since a count before the last period
    zeros_explained: bool = False  # whether a row has no sales only if it records something else
    rows_behind: Callable[[Array], str] | None = None  # from a mask of cells to their largest rows in the file

    def __len__(self) -> int:
        return int(self.recorded.shape[1])

    def until(self, periods: int) -> History:
        """The history as it stood after its first `periods`. Controls stay whole: the planner knew them ahead."""
        now = slice(None), slice(periods)
        return replace(
            self,
            recorded=self.recorded[now],
            counts=self.counts.until(periods) if isinstance(self.counts, Stock) else self.counts[now],
            flagged=None if self.flagged is None else self.flagged[now],
            skipped=None if self.skipped is None else self.skipped[now],
            stock_given=np.zeros_like(self.stock_given),  # the price list's stock is today's
            planned=None,
            stock_now=None,
            old_counts=False,
        )

    @property
    def period(self) -> str:
        """The length of a period: "day", "week", "month" or "N days"."""
        return self.calendar.period

    @cached_property
    def dates(self) -> Array:
        return self.calendar.dates(np.arange(len(self)))

    @cached_property
    def _rows(self) -> Array:
        return ~np.isnan(self.recorded) if self.skipped is None else ~np.isnan(self.recorded) | self.skipped

    @cached_property
    def closed_weekdays(self) -> Array:
        """For Monday to Sunday, whether a daily history shows that the shop never opens."""
        return closed_weekdays(self.dates, self._rows.any(axis=0)) & (self.period == "day")

    @cached_property
    def closed(self) -> Array:
        """For each period, whether it falls on a weekday on which the shop never opens."""
        return np.asarray(self.closed_weekdays[weekday(self.dates)])

    @cached_property
    def shut(self) -> Array:
        """For each period, whether the whole shop was shut, on such a weekday or any other. Its sales are NaN."""
        rows = self._rows.sum(axis=0)
        busy = rows.any() and np.median(rows[rows > 0]) >= _BUSY
        return np.asarray(self.closed | (busy & (rows == 0)))

    @cached_property
    def upcoming(self) -> int:
        """The period to plan for, unless another is asked for: the next in which the shop is open."""
        shut = self.closed_weekdays[weekday(self.calendar.dates(len(self) + np.arange(7)))]
        return len(self) + int(np.argmin(shut)) if self.planned is None else self.planned

    @cached_property
    def gaps(self) -> Array:
        """Where a series has no row, though its life has begun and the shop is open."""
        return np.asarray(np.logical_or.accumulate(self._rows, axis=1) & ~self._rows & ~self.shut)

    @cached_property
    def _gaps_are_zero(self) -> bool:
        return self.missing == "zero" if self.missing else self.zeros_explained or not np.any(self.recorded == 0)

    @cached_property
    def sales(self) -> Array:
        """Net of returns, so at times negative. NaN where unknown, shut, or before the series' first row."""
        return np.where(self.gaps, 0, self.recorded) if self._gaps_are_zero else self.recorded

    @cached_property
    def _lost(self) -> Array:
        return np.asarray(~self.prices.backorder.ravel()[self.positions])

    @cached_property
    def _stock(self) -> Stock:
        if isinstance(self.counts, Stock):
            return self.counts
        return read_shared_counts(self.counts, self.sales, self._lost, self.stock_at, self.holders)

    @cached_property
    def holders(self) -> Array:
        """For each series, the one whose stock it sells: itself, or its source if it has none of its own."""
        prices, own = self.prices, np.arange(self.positions.size)
        series = np.full(prices.shape, -1)
        series.flat[self.positions] = own
        source = at_source(series, np.where(prices.capacity == 0, prices.ships_from, -1), -1).ravel()[self.positions]
        return np.where(source >= 0, source, own)

    @property
    def stock(self) -> Array:
        """The level at the start of each period, after ordering; NaN where unknown."""
        return self._stock.opening

    @property
    def closing_stock(self) -> Array:
        """The level at the end of each period; NaN where unknown, and negative for a backlog."""
        return self._stock.closing

    @cached_property
    def sold_out(self) -> Array:
        """Where demand was at least the sales, and may have been more. Never under backorders."""
        out = self._stock.sold_out if self.flagged is None else self._stock.sold_out | self.flagged
        return np.asarray(out & self._lost[:, None] & ~np.isnan(self.sales))

    @cached_property
    def _last_stock(self) -> Array:
        last, own = np.full(self.prices.shape, np.nan), last_stock(self.closing_stock, self.sales)
        last.flat[self.positions] = (
            own if self.stock_now is None else np.where(np.isnan(self.stock_now), own, self.stock_now)
        )
        return np.where(self.prices.backorder, last, np.maximum(last, 0))

    @cached_property
    def model(self) -> Model:
        """The price list with `period`, the last stock as `on_hand`, and a doubt where nothing gives that."""
        prices, last = self.prices, self._last_stock
        wanted = prices.present & ~self.stock_given & (prices.discount > 0)
        on_hand = np.where(self.stock_given, prices.on_hand, np.where(wanted, np.nan_to_num(last), 0))
        doubts = {doubt: rows for doubt, rows in prices.doubts.items() if doubt == CLEARANCE}  # not an earlier fit's
        doubts[NO_STOCK] = wanted & np.isnan(last) & (prices.capacity > 0)
        doubts[OLD_COUNT] = prices.present & self.old_counts
        today = prices.today or self.calendar.dates([len(self)])[0].item()  # which the dates among its terms need
        return replace(prices, period=self.period, today=today, on_hand=on_hand, doubts=doubts)

    @cached_property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed of the rows."""
        found = [*self.notes, *self._stock.notes]
        if (gappy := np.flatnonzero(self.gaps.any(axis=1))).size and self.missing is None:
            cause = "rows are there only when something moved" if self.zeros_explained else "no row has a zero"
            meaning = (
                f"{cause}, so they count as zero sales. If they are unknown, give --missing unknown"
                if self._gaps_are_zero
                else "they count as unknown. If nothing sold, give --missing zero"
            )
            label = self.prices.label(self.positions[gappy[0]], gappy.size - 1)
            found.append(f"For {label}, some periods have no row; {meaning}.")
        if (shut := self.shut & ~self.closed).any():
            others = f" (and {shut.sum() - 1:,} more periods)" if shut.sum() > 1 else ""
            found.append(f"No item has a row for {self.dates[shut][0]}{others}, so the shop is taken as closed then.")
        return tuple(found)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those of the price list are in `model.warnings`."""
        found = list(dict.fromkeys(self.assumptions))
        if (other := self.stock_given & (np.abs(self._last_stock - self.prices.on_hand) > 1e-6)).any():
            label = first_row(self.prices, other)[1]
            found.append(f"For {label}, the history ends with other stock than the on_hand given, which is used.")
        if self._lost.any() and self.flagged is None and np.isnan(self.closing_stock).all():
            found.append("The history has neither stock nor in_stock, so sales stand for demand.")
        return tuple(found)
