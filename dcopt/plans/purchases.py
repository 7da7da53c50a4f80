"""What a plan buys: the order list, and the spend with each supplier."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dcopt.common.cells import factorize
from dcopt.common.values import Array
from dcopt.model.catalogue import AS_WRITTEN, Catalogue, Column, has_links, has_warehouses, labelled
from dcopt.model.selection import grouped
from dcopt.model.sharing.keys import LINK_KEYS
from dcopt.model.supply.suppliers import ROW_TERMS, SUPPLIER_COLUMNS
from dcopt.model.supply.tariff import order_costs
from dcopt.plans.sharing import source_names

NO_SUPPLIER = "(no supplier)"
_LONGEST_QUANTITY = 7  # digits; a longer whole number is a code, which a spreadsheet would show as 4.0E+12
_DIGITS = 12  # that a figure keeps; rounding errors are in the last few of a float's 16
_MOST_DECIMALS = 22  # a float holds no higher power of ten exactly
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_MOST_DECIMALS + 1)])


def supplier_column(model: Catalogue) -> str | None:
    """The item table's column that names the supplier, if it has one."""
    return next((name for name in SUPPLIER_COLUMNS if name in model.columns), None)


def _is_listed(model: Catalogue, name: str) -> bool:
    """Whether a column of the item table belongs in the order list. A saved model's table has keys of its own."""
    if name in AS_WRITTEN.values():  # they are about rows that order nothing
        return False
    if name in model.plain_columns or not has_links(model):
        return True
    return name not in LINK_KEYS and (name not in ROW_TERMS or bool(np.any(model.columns[name].text != "")))


def order_list(model: Catalogue, orders: Array, further: Mapping[str, Array]) -> dict[str, Array]:
    """The rows with something to order, by supplier and then as in the item table. Transfers come last, by store.

    The `further` columns go at the end. A row with an `override` among them is listed even if it orders nothing.
    """
    supplier = supplier_column(model)
    figures = {
        "on_hand": model.on_hand,
        "order": orders,
        "packs": orders / np.where(model.case_pack > 0, model.case_pack, np.nan),
        "order_cost": order_costs(model, orders),
    }
    moves: dict[str, Array] = {}
    if has_warehouses(model):
        moves = {
            "kind": np.where(model.supplied_by < 0, "purchase", "transfer").astype(object),
            "from": source_names(model),
        }
        figures["transfer_cost"] = orders * model.transfer_cost * (model.supplied_by >= 0)
    own = {
        f"{name} (item table)" if name in {*figures, *moves, *further} else name: column.text
        if name == supplier
        else _as_written(column)
        for name, column in model.columns.items()
        if _is_listed(model, name)
    }
    if supplier and moves:
        own[supplier] = np.where(model.supplied_by < 0, own[supplier], "")
    table = labelled(model, **moves, **own, **figures, **further)
    rows = np.flatnonzero((table["order"] > 0) | ~np.isnan(table["override"]))
    if supplier:
        rows = rows[np.argsort(_alphabetical_ranks(table[supplier])[rows], kind="stable")]
    if moves:
        stores = np.where(model.supplied_by < 0, -1, np.arange(len(model.channels)))[model.present]
        rows = rows[np.argsort(stores[rows], kind="stable")]
    return {name: _without_noise(values[rows]) if name in figures else values[rows] for name, values in table.items()}


def _alphabetical_ranks(names: Array) -> Array:
    """In any letter case, and with the empty name last."""
    distinct, codes = factorize(names.tolist())
    keys = [(not name, name.casefold()) for name in distinct]
    ranks = {key: rank for rank, key in enumerate(sorted(keys))}
    return np.asarray(np.array([ranks[key] for key in keys], np.min_scalar_type(len(keys)))[codes])


def _as_written(column: Column) -> Array:
    """Numbers, if that changes how no cell reads. Codes such as 007 or 1.10 stay text."""
    given = column.text != ""
    if not np.all(np.abs(column.numbers[given]) < 10**_LONGEST_QUANTITY):
        return column.text
    numbers = dict(zip(column.text[given].tolist(), column.numbers[given].tolist(), strict=True))
    return column.numbers if all(text == f"{number:.15g}" for text, number in numbers.items()) else column.text


def _without_noise(values: Array) -> Array:
    """3.3, not 3.3000000000000003."""
    sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    decimals = np.clip(_DIGITS - 1 - np.floor(np.log10(sizes)), 0, _MOST_DECIMALS)
    scale = _POWERS_OF_TEN[decimals.astype(int)]
    return np.asarray(np.round(values * scale) / scale)


def by_supplier(model: Catalogue, orders: Array, most: int) -> dict[str, Array] | None:
    """The orders summed for each supplier who gets one, largest first, or None if there is no such supplier.

    The last of `most` rows holds all that remain.
    """
    if (supplier := supplier_column(model)) is None or not (ordered := model.present & (orders > 0)).any():
        return None
    groups, costs = grouped(model, supplier, ordered), order_costs(model, orders)
    largest = np.argsort(-groups.sum(costs), kind="stable")
    names = [(groups.labels or ())[at] or NO_SUPPLIER for at in largest]
    if len(names) > most:
        names[most - 1 :] = [f"({len(names) - most + 1:,} others)"]
    places = np.minimum(np.argsort(largest), most - 1)[groups.codes[ordered]]
    bought = np.zeros((len(names), len(model.items)), bool)  # an item counts once, in any channels
    bought[places, np.nonzero(ordered)[0]] = True
    return {
        "supplier": np.array(names, object),
        "items_to_order": bought.sum(axis=1),
        "total_order": np.bincount(places, orders[ordered]),
        "order_cost": np.bincount(places, costs[ordered]),
    }
