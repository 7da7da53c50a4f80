"""The dual prices of all a problem's rows, and of its capacities."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model.problem import Problem
from dcopt.solving.native.items import Gains, Items
from dcopt.solving.native.market import Market
from dcopt.solving.native.response import best_fractions
from dcopt.solving.native.setup import is_shared, promise_kind

_NUDGE = 1e-6  # of a typical quantity, for the prices of one item's own limits


def duals_of(
    problem: Problem, market: Market, unit: Array, prices: Array, levels: Array
) -> tuple[dict[str, Array], Array | None]:
    """The duals by name of the rows, and the prices of capacity. `unit` is what `market_of` gave."""
    shared = list(filter(is_shared, problem.rows))
    parts = np.split(prices * unit, np.cumsum([rows.bound.size for rows in shared], dtype=int))
    own, capacity_price = _own_prices(problem, market, prices, levels)
    return {rows.name: part for rows, part in zip(shared, parts, strict=False)} | own, capacity_price


def _own_prices(
    problem: Problem, market: Market, prices: Array, levels: Array
) -> tuple[dict[str, Array], Array | None]:
    """The duals of the promises and of the capacities, with the shared limits paid for.

    In whole lots a small change is worth nothing, so a promise gets the price that it has in fractions.
    """
    model, items, duals = problem.model, market.items, dict[str, Array]()
    promises = [rows for rows in problem.rows if not is_shared(rows)]
    full = np.flatnonzero(
        model.present & (np.abs(levels.reshape(model.shape) - model.capacity) <= _NUDGE * problem.size)
    )
    capacity_price = None if model.integer else np.zeros(model.shape)
    if not promises and (capacity_price is None or not full.size):
        return duals, capacity_price
    gains = market.priced(prices)
    if capacity_price is None:
        levels = best_fractions(items, gains)
    else:
        capacity_price.ravel()[full] = _worth(items, gains, None, full)
    cover, near = times(items.matrix, levels), _NUDGE * items.size.ravel()
    unpriced = np.ones((3, levels.size), bool)
    for rows in promises:
        at, kind = rows.positions, promise_kind(rows)
        assert at is not None
        values = {"level": levels, "cover": cover, "shortage": items.shortage(levels) if kind == 2 else cover}
        room = sum(matrix @ values[name].ravel() for name, matrix in rows.terms.items()) - rows.bound
        tight = (room <= near[at]) & unpriced[kind, at]
        duals[rows.name] = np.zeros(at.size)
        duals[rows.name][tight] = _worth(items, gains, kind, at[tight])
        unpriced[kind, at[tight]] = False  # two equal promises share one price
    return duals, capacity_price


def _worth(items: Items, gains: Gains, promise: int | None, positions: Array) -> Array:
    """The gain per unit by which a promise of this kind, or else the capacity, is relaxed, for each position in turn.

    A one-sided difference needs no density, so it is right at the steps of discrete demand too.
    """
    if not positions.size:
        return np.zeros(0)
    item, channel = np.divmod(positions, items.low.shape[1])
    tight, loose, gains = items.take(item), items.take(item), gains.take(item)
    nudge, where = _NUDGE * items.size[item, channel], (np.arange(item.size), channel)
    if promise is None:
        loose.high[where] += nudge
    elif promise == 2 and loose.fills is not None:
        loose.fills.allowance[where] += nudge
    elif loose.covers is not None:
        (loose.covers.high if promise else loose.covers.low)[where] += nudge if promise else -nudge
    values = [gains.value(levels := best_fractions(each, gains), each.shortage(levels)) for each in (loose, tight)]
    return np.asarray(np.maximum(values[0] - values[1], 0) / nudge)
