"""What a shop's item table often holds and a model cannot: oversold stock and clearance prices. Plan round them."""

from __future__ import annotations

import numpy as np

from dcopt.common.cells import Cells
from dcopt.common.values import Array
from dcopt.model.catalogue import AS_WRITTEN
from dcopt.model.keys.layout import Layout

CLEARANCE = "the price is far below cost, so nothing is ordered (capacity 0), and stock is valued at that price"
NO_STOCK = "neither the history nor the price list gives stock on hand, so it is taken as zero"
OLD_COUNT = "the last stock count is old, so on_hand is that count less any sales since, with no deliveries"


def count_oversold_as_none(layout: Layout, on_hand: Array, backorder: Array) -> list[str]:
    """Change `on_hand`, which has a value for each row, in place, and give a warning."""
    oversold = (on_hand < 0) & np.isfinite(on_hand) & ~backorder
    if not oversold.any() or not (oversold := oversold & layout.own("on_hand")).any():
        return []
    on_hand[oversold] = 0
    return [layout.table.remark(oversold, "on_hand", "stock is negative, and counts as 0, since unmet demand is lost")]


def write_down(layout: Layout, rows: dict[str, Array], backorder: Array, discount: float) -> Array:
    """Change the rows whose profit would not be concave, in place, and say which they are.

    Such a row should never be ordered. Its stock is then worth what it sells for, not what it would cost to replace.
    The table gets what is overwritten as further columns.
    """
    price, cost = rows["price"], rows["cost"]
    with np.errstate(invalid="ignore"):  # infinite numbers are refused later
        loses = price + rows["holding"] + rows["penalty"] < (discount - 1e-12) * cost
    sound = np.isfinite(cost) & (np.minimum.reduce([price, rows["holding"], rows["penalty"], rows["capacity"]]) >= 0)
    if (cleared := loses & sound & ~backorder).any():
        cleared &= layout.own("price") | layout.own("cost")
    if cleared.all() and cleared.size > 1:  # more likely, two columns are swapped
        return np.zeros(cleared.size, bool)
    for key, name in AS_WRITTEN.items():
        _keep(layout, name, rows[key], cleared & np.isfinite(rows[key]))
    cost[cleared], rows["capacity"][cleared] = price[cleared], 0
    return np.asarray(cleared)


def _keep(layout: Layout, name: str, values: Array, rows: Array) -> None:
    """Put these rows' values into a column, which a table that was saved before may have already."""
    if rows.any():
        kept = np.where(rows, values, layout.filled(name, [np.nan] * len(layout.channels)))
        layout.table = layout.table.with_columns({name: Cells(name, kept)})
