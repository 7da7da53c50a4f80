"""The files that may stand beside a history: stock or in-stock flags by date, and stock as it is now."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.common.faults import BadRows
from dcopt.common.headers import look_alikes, synonyms
from dcopt.common.tables import Source, repeats
from dcopt.common.values import Array
from dcopt.histories.entries import Entries, quantities
from dcopt.histories.form import Form
from dcopt.histories.headings import further, recognised, require, taken, with_keys
from dcopt.histories.keys import row_channels, without_totals
from dcopt.histories.prices import positions_of
from dcopt.model.model import Model
from dcopt.reading.dates import looks_like_date
from dcopt.reading.options import Reading


def has_dates(table: Source) -> bool:
    return bool(synonyms("date", table.names)) or any(looks_like_date(table.header(name)) for name in table.names)


def with_stock_now(model: Model, table: Source, reading: Reading, form: Form, notes: list[str]) -> tuple[Model, Array]:
    """The price list with `on_hand` and `on_order` from a table of one row for each item, and the rows counted."""
    table = recognised(table, "on_hand", form, ["stock"] if "stock" in table.names else None)
    require(table, "on_hand")
    bad = BadRows(without_totals(with_keys(table, model, form, notes), model, notes))
    table = bad.table
    notes += taken(table, ("item", "channel", "on_hand"), reading)
    reading.used |= {"item", "channel", "stock", "on_hand", "on_order"} & {*table.names, "stock"}
    if "on_order" not in table.names and (alike := look_alikes("on_order", further(table, form))):
        notes.append(
            f"{table.title}: the column {table.header(alike[0])!r} is not used. Add what arrives for the period now "
            "starting to on_hand, as in --columns on_hand=A+B, and list later arrivals, as in on_order=C+D."
        )
    channels, sources = row_channels(bad, model, form, notes)
    items = table.spellings("item") if "item" in table.names else None
    if items is not None:
        with bad.collecting():
            table.coded_labels("item")
    if bad.mask.all():
        bad.settle(skip=False)
    positions = positions_of(table, items, channels, model, notes)
    again = repeats(positions * (sources.max() + 1) + sources)
    bad.mark(again & (positions >= 0), "item", "an earlier row is about the same item and channel. Keep one.")
    stock, due = quantities(bad, "on_hand"), _on_order(bad)
    notes += bad.settle(reading.skip_bad_rows)

    def spread(values: Array, rows: Array) -> tuple[Array, Array]:
        sums, given = np.zeros((model.present.size, *values.shape[1:])), np.zeros(model.shape, bool)
        rows = rows & ~bad.mask & (positions >= 0)
        np.add.at(sums, positions[rows], values[rows])
        given.flat[positions[rows]] = True
        return sums.reshape(*model.shape, *values.shape[1:]), given

    on_hand, counted = spread(stock, ~np.isnan(stock))
    if (oversold := (on_hand < 0) & ~model.backorder).any():
        label = model.label(np.argmax(oversold), int(oversold.sum()) - 1)
        notes.append(f"For {label}, stock is negative, and counts as 0.")
    model = replace(model, on_hand=np.where(counted, np.where(oversold, 0, on_hand), model.on_hand))
    if due is not None:
        coming = spread(np.nan_to_num(due), np.ones(len(table), bool))[0]
        lists = coming if due.ndim > 1 else np.empty(0)
        model = replace(model, on_order=lists, on_order_total=np.empty(0) if due.ndim > 1 else coming, open_orders=None)
    return model, counted


def with_last_counts(model: Model, entries: Entries, positions: Array, wanted: Array) -> tuple[Model, Array]:
    """The price list with the latest dated count as `on_hand` in the `wanted` rows, and those of them that have one."""
    stock = entries.values["stock"]
    rows = np.flatnonzero((positions >= 0) & np.broadcast_to(wanted, model.shape).flat[positions] & ~np.isnan(stock))
    rows = rows[np.argsort(entries.days[rows], kind="stable")[::-1]]
    places, latest = np.unique(positions[rows], return_index=True)
    on_hand, counted = model.on_hand.copy(), np.zeros(model.shape, bool)
    on_hand.flat[places] = np.maximum(stock[rows[latest]], 0)
    counted.flat[places] = True
    return replace(model, on_hand=on_hand), counted


def _on_order(bad: BadRows) -> Array | None:
    """A total for each row, or a list of arrivals."""
    if "on_order" not in bad.table.names:
        return None
    cells = bad.table.cells("on_order")
    if all(isinstance(cell, list) and len(cell) == len(cells[0]) for cell in cells):
        due = np.array(cells, float)
    else:
        due = quantities(bad, "on_order")
        spaced = np.array([isinstance(cell, str) and " " in cell.strip() for cell in cells]) & ~bad.mask
        bad.mark(spaced, "on_order", "give each arrival its own column, and list them as in --columns on_order=C+D.")
    bad.mark(np.sum(due.reshape(len(due), -1) < 0, axis=1) > 0, "on_order", "on_order must be at least 0.")
    return due
