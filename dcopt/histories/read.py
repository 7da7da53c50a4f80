"""From a file or a table, and a price list, to a history."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.histories.beside import has_dates, with_last_counts, with_stock_now
from dcopt.histories.calendar import DAY, Calendar, distinct_days, rhythm
from dcopt.histories.entries import Entries, read_entries
from dcopt.histories.form import KEYS, Form
from dcopt.histories.headings import further, open_history
from dcopt.histories.history import History
from dcopt.histories.keys import check_span
from dcopt.histories.placing import Placing, largest_rows, read_control
from dcopt.histories.prices import for_items, only_where, positions_of, read_prices
from dcopt.histories.summing import ends_early, summed, whole_periods
from dcopt.model.keys.assembly import Channel
from dcopt.model.model import Model
from dcopt.model.timing import days_in
from dcopt.reading.options import PathLike, Reading

_CLOSING = re.compile(r"closing|(?<![a-z])(end(ing)?|eod)(?![a-z])")
_BY_CHANCE = 5  # rows expected, at which finding none has a chance below 1%
Placed = tuple[Entries, Array]  # with each entry's position in the model, or -1


def read_history(history: Any, model: PathLike | Model | Mapping[str, Any], reading: Reading, form: Form) -> History:
    """The history in a file or a table, matched to a price list."""
    notes: list[str] = []
    prices, stated = read_prices(model, reading)
    if form.every and prices.period not in (None, form.every):
        raise InputError(f"--every is {form.every}, but {_stated(prices.period)} Leave out --every, or change period.")
    if prices.base_demand.joint and prices.present.sum() > 1:
        notes.append("Each row is fitted on its own, so the correlation in the model's scenarios is not kept.")
    given = {"sales": history, "stock": form.stock, "in_stock": form.in_stock}
    tables = {
        name: open_history(each, "the history" if name == "sales" else f"the table of {name}", reading)
        for name, each in given.items()
        if each is not None or name == "sales"
    }
    reading.check_columns_were_found()
    notes += reading.doubts
    reading.doubts.clear()

    sales = read_entries(tables.pop("sales"), "sales", prices, reading, form, notes)
    general = len(prices.items) == 1
    prices = for_items(prices, sales.items, notes)
    own = sales, positions_of(sales.table, sales.items, sales.channels, prices, notes)
    selling = np.isin(np.arange(prices.present.size), own[1]).reshape(prices.shape)
    idle = ~selling.any(axis=0)  # such as a warehouse
    general &= len(prices.items) > 1  # then an item has just the rows that the files show
    prices = only_where(prices, selling | idle) if general else prices
    placed, counted = dict.fromkeys(sales.values, own), np.zeros(prices.shape, bool)
    for name, table in tables.items():
        if name == "stock" and not has_dates(table):
            prices, counted = with_stock_now(prices, table, reading, form, notes)
        elif name in placed:
            raise InputError(
                f"{sales.table.title} has its own column {name!r}, so leave out --{name.replace('_', '-')}."
            )
        else:
            entries = read_entries(table, name, prices, reading, form, notes)
            placed[name] = entries, positions_of(entries.table, entries.items, entries.channels, prices, notes)
            if name == "stock":
                prices, counted = with_last_counts(prices, *placed[name], idle & ~stated)
    prices = only_where(prices, selling | counted) if general else prices
    notes += reading.idle_columns([*KEYS, *Channel.__annotations__])
    for name, meaning in (("sales", "net of returns"), ("stock", "none, or as a backlog where demand waits")):
        if name in placed and (negative := placed[name][0].values[name] < 0).any():
            notes.append(placed[name][0].table.remark(negative, name, f"negative {name}, taken as {meaning}"))
    past = _gathered(placed, prices, (stated | counted) & prices.present, form, notes)
    past = replace(past, storing=np.asarray(idle & counted.any(axis=0)))
    return _with_old_counts(past, placed, ~stated) if "stock" in placed else past


def _with_old_counts(past: History, placed: Mapping[str, Placed], wanted: Array) -> History:
    """The history, knowing which of the `wanted` rows have sold, or supplied stores, since an old count."""

    def latest(name: str, least: float) -> Array:
        """Each row's last day with such an entry, or NaT."""
        entries, positions = placed[name]
        rows = (entries.values[name] > least) & (positions >= 0)
        days = np.full(past.prices.present.size, np.datetime64("NaT"), entries.days.dtype)
        np.maximum.at(days.view(np.int64), positions[rows], entries.days[rows].view(np.int64))  # NaT is the least
        return days.reshape(past.prices.shape)

    counted = latest("stock", -np.inf)
    if not (old := counted < past.dates[-1]).any() or past.prices.discount == 0:
        return past
    notes = past.notes
    if not np.any(counted >= past.dates[-1]):
        day = counted[old].max()
        notes = (*notes, f"The latest stock count is of {day}, before the last period of sales. Add a newer one.")
    return replace(past, old_counts=wanted & old & (past.storing | (latest("sales", 0) > counted)), notes=notes)


def _stated(period: str | None) -> str:
    return f'the model has period = "{period}", in which its costs, lead times and limits are stated.'


def _gathered(placed: Mapping[str, Placed], prices: Model, stated: Array, form: Form, notes: list[str]) -> History:
    sales, at = placed["sales"]
    # Rows of other items still show when the shop was open, and until when the history runs.
    past = sales.days <= sales.days[~np.isnan(sales.values["sales"])].max()
    rows, length, calendar, count = _periods(sales, at, past, form.every or prices.period, prices.period, notes)
    missing = form.missing or ("zero" if sales.lines else None)
    positions = np.flatnonzero(np.bincount(at[at >= 0]))
    series = np.full(prices.present.size + 1, -1)
    series[positions] = np.arange(positions.size)

    def placing(name: str, periods: Calendar, width: int) -> Placing:
        entries, at = placed[name]
        index = periods.index(entries.days, nearest=periods is rows and entries is sales)
        return Placing(series[at], index, (positions.size, width))

    # With nothing to judge day by day, order lines go straight into the long periods.
    direct = calendar is rows or (missing == "zero" and len(placed) == 1 and not sales.skipped.any())
    short, width = (calendar, count) if direct else (rows, length)
    cells = placing("sales", short, width)
    recorded = cells.total(sales.values["sales"])
    if (early := (cells.period < 0) & (cells.series >= 0)).any():  # their lives began in the part that is left out
        recorded[cells.series[early], 0] = np.nan_to_num(recorded[cells.series[early], 0])
    skipped = cells.total(sales.skipped * 1.0) > 0 if sales.skipped.any() else None
    history = History(
        sales.table.title,
        prices,
        stated,
        positions,
        short,
        recorded if skipped is None else np.where(skipped, np.nan, recorded),
        np.broadcast_to(np.nan, recorded.shape),
        skipped=skipped,
        missing=missing,
        stock_at=form.stock_at,
    )
    if missing is None and 0 < history.gaps.sum() <= sales.left_out:  # the gaps are the skipped rows
        history = replace(history, missing="unknown")
    history = replace(history, zeros_explained=missing is None and _zeros_explained(sales, form))
    if "in_stock" in placed:
        out = placing("in_stock", short, width).total(1 - placed["in_stock"][0].values["in_stock"])
        history = replace(history, flagged=out > 0)
    if "stock" in placed:
        history = _with_counts(history, placed["stock"][0], placing("stock", short, width + 1), notes)
    history = replace(history, notes=tuple(notes))
    history = history if direct else summed(history, calendar, count)
    cells = cells if direct else placing("sales", calendar, count)
    history = replace(history, rows_behind=partial(largest_rows, sales.table, cells, sales.values["sales"]))
    return _with_controls(history, sales, cells, past, at >= 0)


def _zeros_explained(sales: Entries, form: Form) -> bool:
    """Whether a row with no sales is there only because something else moved: another channel, branch or delivery.

    Then no item has a date on which all its amounts are zero, though by chance several would.
    """
    sold = np.nan_to_num(sales.values["sales"])
    if np.all(sold != 0):
        return False
    items = 0 if sales.items is None else sales.items[1]
    others = [np.nan_to_num(sales.table.numbers(name, strict=False)) for name in further(sales.table, form)]
    amounts = [sold * (sales.channels == channel) for channel in np.flatnonzero(np.bincount(sales.channels))]
    amounts += [each for each in others if each.max() > 1 and not each.all()]  # flags and prices are no amounts
    if len(amounts) < 2:
        return False
    date = np.unique(items * 2**23 + sales.days.astype(int), return_inverse=True)[1]
    zero = np.array([np.bincount(date, each != 0) == 0 for each in amounts])
    return bool(not zero.all(axis=0).any() and zero.shape[1] * zero.mean(axis=1).prod() > _BY_CHANCE)


def _with_controls(history: History, sales: Entries, cells: Placing, past: Array, known: Array) -> History:
    """With the further columns as controls. Entries that are not `past` give them for periods to plan for."""
    series, count = cells.shape
    planned = cells.period[~past & (cells.period >= count)]
    ahead = replace(cells, shape=(series, int(planned.max(initial=count - 1)) + 1))
    columns = [name for name in sales.table.names if name not in KEYS]
    needed = past & ~sales.skipped & known
    controls = {name: partial(read_control, sales.table, name, ahead, sales.days, needed) for name in columns}
    return replace(history, controls=controls, planned=int(planned.min()) if planned.size else None)


def _periods(
    sales: Entries, positions: Array, past: Array, every: str | None, stated: str | None, notes: list[str]
) -> tuple[Calendar, int, Calendar, int]:
    """The rows' own periods and their number, and then those of the history. `stated` is the model's."""
    days, _ = distinct_days(sales.days[past])
    check_span(sales.table.title, days, lines=sales.lines)
    rows = rhythm(days, np.diff(days).astype(int) if sales.lines else _gaps(sales, positions, past))
    if sales.lines and (rows.days < 7 or (days.size < 5 and every != rows.period)):
        rows = Calendar(days[0], 1)
    if stated and (days_in(stated) or 0) < (days_in(rows.period) or 0) - 0.5:
        raise InputError(f"{sales.table.title} has rows by {rows.period}, but {_stated(stated)} Change period.")
    length = int(rows.index(days[-1], nearest=True)) + 1
    calendar, count = whole_periods(every, rows, days, notes) if every and every != rows.period else (rows, length)
    if sales.lines:
        if not every:
            notes.append(f"The rows are summed by {calendar.period}, as order lines. See --every.")
        if calendar.days == 1 and past.all() and ends_early(sales.table, sales.days):
            notes.append(f"The last day, {days[-1]}, is only partly covered, and is left out.")
            count = length = length - 1
    return rows, length, calendar, count


def _gaps(sales: Entries, positions: Array, past: Array) -> Array:
    """The days from each row to the next of its series."""
    rows = past & (positions >= 0)
    gaps = np.diff(np.sort(positions[rows] * 2**23 + sales.days[rows].astype(int), kind="stable"))
    return np.asarray(gaps[(gaps > 0) & (gaps < 2**22)])


def _with_counts(history: History, entries: Entries, cells: Placing, notes: list[str]) -> History:
    """`cells` has one period more than the history, for a count that was taken after it."""
    header, counted_at = entries.table.header("stock"), history.stock_at
    if counted_at is None and _CLOSING.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", header).casefold()):
        counted_at = "end"
        notes.append(f"The column {header!r} is taken as the count at the end of the period. See --stock-at.")
    cells = replace(cells, period=np.minimum(cells.period, len(history)))
    stock, times = entries.values["stock"], (entries.days - entries.days.min()) / DAY
    if entries.lines:  # the file's order stands for the time of day
        notes.append(f"Of the lines of one period, the {'last' if counted_at == 'end' else 'first'} gives its stock.")
        times = times + np.linspace(0, 0.5, times.size) * (1 if times[0] <= times[-1] else -1)
    times = np.where((cells.period == len(history)) | (counted_at == "end"), -times, times)
    counts = cells.total(stock)
    if np.sum(~np.isnan(counts)) < np.sum(~np.isnan(stock)):
        # Of several counts, one is chosen. Those of the same time are of channels that --channels joins, and add up.
        chosen = times == cells.first(times + 0 * stock, times)[cells.series, np.maximum(cells.period, 0)]
        counts = cells.total(np.where(chosen, stock, np.nan))
    return replace(history, counts=counts[:, :-1], stock_now=counts[:, -1], stock_at=counted_at)
