"""What orders cost beyond their units at the list cost: fees, set-up costs, and the savings of price breaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.tolerances import FEASIBILITY, SNAP
from dcopt.common.values import Array, in_packs
from dcopt.model.catalogue import Catalogue
from dcopt.model.selection import Groups

_BELOW_A_BREAK = 1 - 10 * FEASIBILITY  # the most that still pays the dearer cost, as a share of the break


class Modes(NamedTuple):
    """The ways to order from the suppliers that have a fee or a minimum value: for the fee, or free of it."""

    supplier: Array
    fee: Array
    floor: Array  # the least value of the order


class Tiers(NamedTuple):
    """The ranges of an order with one cost a unit, for the rows that have a set-up cost or price breaks."""

    position: Array
    low: Array
    high: Array
    saving: Array  # on each unit, against the list cost


def supplier_values(model: Catalogue, key: str) -> Array:
    """A number for each supplier."""
    return np.array([getattr(each, key) for each in model.suppliers.values()], float)


def supplier_groups(model: Catalogue) -> Groups:
    return Groups(np.where(model.present, model.supplier_of, -1), tuple(model.suppliers))


def of_rows(model: Catalogue, values: Array, none: float = 0) -> Array:
    """From a value for each supplier to one for each row."""
    return np.asarray(np.append(values, np.array(none, values.dtype))[supplier_groups(model).codes])


def modes(model: Catalogue) -> Modes:
    fee, free_from, least = (supplier_values(model, key) for key in ("fee", "free_from", "min_value"))
    used = np.isin(np.arange(fee.size), supplier_groups(model).codes)
    paid = np.flatnonzero(used & (fee > 0) & (least < free_from))
    free_from = np.where(fee > 0, np.maximum(free_from, least), least)
    free = np.flatnonzero(used & (fee + least > 0) & np.isfinite(free_from))
    return Modes(
        np.append(paid, free), np.append(fee[paid], np.zeros(free.size)), np.append(least[paid], free_from[free])
    )


def under_a_supplier(model: Catalogue) -> Array:
    """The rows whose supplier has a fee or a minimum value."""
    return of_rows(model, supplier_values(model, "fee") + supplier_values(model, "min_value") > 0)


def has_tiers(model: Catalogue) -> Array:
    """The rows that have a set-up cost or price breaks."""
    return np.asarray((model.setup_cost > 0) | np.isfinite(model.price_breaks[..., 0]).any(axis=2))


def _savings(model: Catalogue) -> Array:
    """At each break. One that is above the list cost saves nothing."""
    return np.asarray(np.maximum(model.cost[:, :, None] - model.price_breaks[..., 1], 0))


def best_savings(model: Catalogue) -> Array:
    """On each unit of the largest orders."""
    return np.asarray(_savings(model).max(axis=2, initial=0))


def tiers(model: Catalogue) -> Tiers:
    """Sorted by position and then by quantity. Each range ends on orders that packs allow, and may be empty."""
    rows = np.flatnonzero(has_tiers(model))
    quantities, savings = (
        each.reshape(model.present.size, -1)[rows] for each in (model.price_breaks[..., 0], _savings(model))
    )
    starts = np.column_stack([np.zeros(rows.size), quantities, np.full(rows.size, np.inf)])
    row, tier = np.nonzero(np.isfinite(starts))
    pack, least = (each.ravel()[rows[row]] for each in (model.case_pack, model.min_order))
    low = in_packs(np.maximum(starts[row, tier], np.maximum(least, pack)), pack)
    ends = starts[row, tier + 1]
    high = np.where(
        np.isinf(ends) | (pack == 0), ends * _BELOW_A_BREAK, in_packs(np.nan_to_num(ends, posinf=0), pack) - pack
    )
    saving = np.column_stack([np.zeros(rows.size), savings])[row, tier]
    return Tiers(rows[row], low, np.maximum(high, 0), saving)


def unit_savings(model: Catalogue, orders: Array) -> Array:
    """What each unit of these orders costs less than the list cost. They may have any axes in front."""
    reached = orders[..., None] >= model.price_breaks[..., 0] * (1 - FEASIBILITY)
    return np.asarray(np.max(reached * _savings(model), axis=-1, initial=0))


def order_costs(model: Catalogue, orders: Array) -> Array:
    """What the units of each purchase cost, after price breaks. A transfer buys nothing."""
    costs = model.cost - unit_savings(model, orders) if model.price_breaks.size else model.cost
    return np.asarray(orders * costs * (model.supplied_by < 0))


def is_ordered(model: Catalogue, orders: Array) -> Array:
    """Where an order is more than rounding."""
    return np.asarray(orders > SNAP * (np.abs(model.on_hand) + np.abs(model.base_demand.mean)))


class Invoices(NamedTuple):
    """The last axis runs over the suppliers."""

    placed: Array
    value: Array
    fee: Array
    too_small: Array


def invoices(model: Catalogue, orders: Array) -> Invoices:
    """Each supplier's order as a whole."""
    if not model.suppliers:
        return Invoices(*(np.zeros((*orders.shape[:-2], 0), kind) for kind in (bool, float, float, bool)))
    groups = supplier_groups(model)
    placed = groups.sum(is_ordered(model, orders) * 1.0) > 0
    value = groups.sum(order_costs(model, orders))
    below = {
        key: placed & (value < supplier_values(model, key) * (1 - FEASIBILITY)) for key in ("free_from", "min_value")
    }
    return Invoices(placed, value, supplier_values(model, "fee") * below["free_from"], below["min_value"])


def first_rows(model: Catalogue) -> Array:
    """The position of each supplier's first row, on which its fee is entered; 0 for one that has none."""
    suppliers, first = np.unique(supplier_groups(model).codes, return_index=True)
    positions = np.zeros(len(model.suppliers), np.intp)
    positions[suppliers[suppliers >= 0]] = first[suppliers >= 0]
    return positions


def on_first_rows(model: Catalogue, values: Array) -> Array:
    """From (..., suppliers) to (..., items, channels)."""
    rows = np.zeros((model.present.size, *values.shape[:-1]))
    np.add.at(rows, first_rows(model), np.moveaxis(values, -1, 0))
    return np.moveaxis(rows, 0, -1).reshape(*values.shape[:-1], *model.shape)


def fees_paid(model: Catalogue, orders: Array) -> Array:
    """Suppliers' fees and set-up costs, by row."""
    return np.asarray(on_first_rows(model, invoices(model, orders).fee) + model.setup_cost * is_ordered(model, orders))
