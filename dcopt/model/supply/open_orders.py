"""The table of open purchase orders, both ways."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.cells import respelt
from dcopt.common.faults import beside_the_items
from dcopt.common.tables import Frame, Source, codes_in
from dcopt.common.values import Array, read_only
from dcopt.errors import InputError, hint
from dcopt.model.catalogue import AnyCatalogue, Catalogue
from dcopt.model.supply.entries import as_cell, column_entries
from dcopt.model.supply.headers import with_usual_names
from dcopt.model.supply.keys import Calendar
from dcopt.model.supply.outstanding import still_to_come
from dcopt.model.supply.suppliers import Entries, OpenOrders

OPEN_ORDER_COLUMNS = ("item", "quantity", "due", "channel")
_UNDATED = "Give the likeliest date, or the periods from now; or remove the row, to plan without this order."


@beside_the_items()
def with_open_orders(model: AnyCatalogue, given: Any, *, dated_later: bool = False) -> AnyCatalogue:
    """The model with these orders in place of any stock on order, and with any warnings that they bring.

    A price list is `dated_later`, by a fit.
    """
    table = given if isinstance(given, Source) else Frame(given, "the table of open orders")
    table = with_usual_names(table, OPEN_ORDER_COLUMNS)
    table.require(["item"] * (len(model.items) > 1) + ["quantity", "due"])
    warnings: list[str] = []
    if model.on_order.any() or model.on_order_total.any():
        warnings.append("The model has open orders, so the on_order that it also gives is not used.")
    items = items_in(model, table, warnings, "open order")
    table = table.take(np.flatnonzero(items >= 0))
    quantity = still_to_come(table, OPEN_ORDER_COLUMNS, warnings)
    coming = np.flatnonzero(quantity > 0)
    table = table.take(coming)
    positions = _positions(model, table, items[items >= 0][coming])
    due = _due(table, Calendar(dated_later or model.period is not None, dated_later or model.today is not None))
    orders = OpenOrders(read_only(positions, np.intp), read_only(quantity[coming]), due)
    changes: dict[str, Any] = {"warnings": (*getattr(model, "warnings", ()), *warnings)} if warnings else {}
    return replace(model, open_orders=orders, on_order=np.empty(0), on_order_total=np.empty(0), **changes)


def items_in(model: Catalogue, table: Source, warnings: list[str], what: str) -> Array:
    """Each row's item, or -1 for one that the model lacks."""
    if "item" not in table.names:
        return np.zeros(len(table), np.intp)
    labels, codes = table.coded_labels("item")
    places = {name: at for at, name in enumerate(model.items)}
    items = np.array([places.get(label, -1) for label in respelt(labels, model.items)], np.intp)[codes]
    if (unknown := items < 0).any():
        label = labels[codes[np.argmax(unknown)]]
        remark = table.remark(unknown, "item", f"the model has no item {label!r}, so this {what} is left out")
        warnings.append(f"{remark} {hint(label, model.items)}")
    return np.asarray(items)


def _positions(model: Catalogue, table: Source, items: Array) -> Array:
    """An order needs a channel only if several buy its item."""
    named = ~table.empty("channel") if "channel" in table.names else np.zeros(len(table), bool)
    buying = (model.present & (model.supplied_by < 0) & ((model.ships_from < 0) | (model.capacity > 0)))[items]
    channels = np.argmax(buying, axis=1)
    if named.any():
        channels[named] = codes_in(table.take(np.flatnonzero(named)), "channel", model.channels)
    for rows, fault in (
        (~named & (buying.sum(axis=1) > 1), "is in several channels. Say which in a column channel"),
        (~model.present[items, channels], "is not stocked in that channel"),
    ):
        if rows.any():
            row = int(np.argmax(rows))
            raise InputError(f"{table.place(row, 'item')}: the item {model.items[items[row]]!r} {fault}.")
    return np.asarray(items * len(model.channels) + channels)


def _due(table: Source, calendar: Calendar) -> Entries:
    due, unread, why = column_entries(table, "due")
    if unread.any():
        raise InputError(f"{table.place(int(np.argmax(unread)), 'due')}: {why} {_UNDATED}")
    for row, entry in enumerate(due.listed()):
        if entry is None:
            raise InputError(f"{table.place(row, 'due')}: the order has no date. {_UNDATED}")
        if advice := calendar.lacks(entry):
            raise InputError(f"{table.place(row, 'due')}: a date {advice}.")
    return due


def open_order_table(model: Catalogue, orders: OpenOrders) -> dict[str, Any]:
    """The columns that `with_open_orders` reads back."""
    item, channel = np.divmod(orders.positions, len(model.channels))
    return {
        "item": np.array(model.items, object)[item],
        "channel": np.array(model.channels, object)[channel],
        "quantity": orders.quantity,
        "due": list(map(as_cell, orders.due.listed())),
    }
