"""Today's stock counts, which replace a model's `on_hand` without a new fit."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from dcopt.common.tables import Source, repeated
from dcopt.common.values import LARGEST, Array
from dcopt.errors import InputError
from dcopt.model.catalogue import first_row
from dcopt.model.keys.ordinary import NO_STOCK, OLD_COUNT
from dcopt.model.model import Model
from dcopt.model.supply.open_orders import items_in
from dcopt.model.timing import periods_between
from dcopt.plans.levels import positions_in
from dcopt.reading.dates import read_dates
from dcopt.reading.options import Reading
from dcopt.reading.tables import read_table, whole

_COUNTS = ("on_hand", "stock", "quantity")  # the names of the column, the best first


def with_stock_counts(model: Model, path: Path, reading: Reading) -> Model:
    """From a table of `item`, `channel` and `on_hand`. If it has a `date`, each row's latest count is used."""
    table = whole(read_table(path, reading, ["item"] * (len(model.items) > 1), ["item", "channel", "date", *_COUNTS]))
    reading.used |= {"item", "channel", "date", *_COUNTS} & set(table.names)
    name = next((name for name in _COUNTS if name in table.names), _COUNTS[0])
    table.require([name])
    warnings: list[str] = []
    table = table.take(np.flatnonzero((items_in(model, table, warnings, "count") >= 0) & ~table.empty(name)))
    positions, counts = positions_in(model, table), table.numbers(name)
    if (odd := ~(np.abs(counts) <= LARGEST)).any():
        raise InputError(f"{table.place(int(np.argmax(odd)), name)}: a count must be a finite number.")
    latest = _latest(model, table, positions, reading, warnings)
    if twice := repeated(positions[latest]):
        row = int(latest[twice[1]])
        raise InputError(
            f"{table.place(row, name)}: {model.label(positions[row])} is counted twice. Keep one, or sum them."
        )

    on_hand = np.full(model.shape, np.nan)
    on_hand.flat[positions[latest]] = counts[latest]
    if (oversold := (on_hand < 0) & ~model.backorder).any():
        warnings.append(f"The count of {first_row(model, oversold)[1]} is negative, and is taken as 0.")
    if (uncounted := np.isnan(on_hand) & (model.on_hand != 0)).any():
        warnings.append(f"{path} has no count for {first_row(model, uncounted)[1]}, so its earlier stock is kept.")
    doubts = {each: rows & np.isnan(on_hand) for each, rows in model.doubts.items() if each in (NO_STOCK, OLD_COUNT)}
    on_hand = np.where(oversold, 0, np.where(np.isnan(on_hand), model.on_hand, on_hand))
    return replace(model, on_hand=on_hand, doubts={**model.doubts, **doubts}, warnings=(*model.warnings, *warnings))


def _latest(model: Model, table: Source, positions: Array, reading: Reading, warnings: list[str]) -> Array:
    """The table's rows that hold each position's latest count."""
    if "date" not in table.names or not len(table):
        return np.arange(len(table))
    days = read_dates(table, "date", reading.dates)
    last = np.full(model.present.size, days.min())
    np.maximum.at(last, positions, days)
    if model.today and model.period:
        oldest, newest = last[positions].min().item(), days.max().item()
        if periods_between(oldest, model.today, model.period) >= 1:
            warnings.append(f"{table.title} has counts as old as {oldest}, but the model's today is {model.today}.")
        if periods_between(model.today, newest, model.period) >= 1:
            warnings.append(
                f"{table.title} has counts of {newest}, but the model's today is still {model.today}, and so are its "
                "seasons and order days. Fit again."
            )
    return np.flatnonzero(days == last[positions])
