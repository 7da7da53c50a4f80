"""The native solver: given a price on each shared limit, items are independent and solved all at once."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.problem import Problem
from dcopt.plans.review import Solution
from dcopt.program.program import working_ceiling
from dcopt.solving.general.refinement import Effort
from dcopt.solving.native.items import Gains, Items
from dcopt.solving.native.market import Market
from dcopt.solving.native.prices import settle
from dcopt.solving.native.response import best_fractions, best_levels
from dcopt.solving.native.setup import is_coupled, is_shared, market_of, on_lots, promise_kind
from dcopt.solving.native.whole.patience import Patience

_MOST_WHOLE_CHANNELS = 10  # an item's branching doubles with each
_NUDGE = 1e-6  # of a typical quantity, for the prices of one item's own limits


def obstacle(problem: Problem) -> str | None:
    """Why the native solver cannot take this problem, if it cannot."""
    model = problem.model
    for name, constraint in model.constraints.items():
        if constraint.needs_scenarios:
            return f"it cannot take {name}, a {constraint.kind} constraint that binds"
    many = len(model.channels) > _MOST_WHOLE_CHANNELS and is_coupled(model)
    if many and np.count_nonzero(model.case_pack + model.min_order, axis=1).max() > _MOST_WHOLE_CHANNELS:
        return f"it takes whole orders in at most {_MOST_WHOLE_CHANNELS} channels that move each other's demand"
    return None


def separable(problem: Problem) -> bool:
    """Whether the native solver can take each item on its own, from any stock on hand."""
    return obstacle(problem) is None and not problem.rows


def solve_native(problem: Problem, ceiling: Array, effort: Effort) -> Solution:
    """The optimum with levels up to `ceiling`."""
    start, shape = time.perf_counter(), problem.model.shape
    market, unit = market_of(problem, ceiling)
    status = "optimal"
    if market.items.lots is None:
        settled = settle(market)
        levels, prices = settled.levels, settled.prices
        shortfall = settled.bound - market.outcome(levels).profit.sum() if prices.any() else 0.0
    else:
        from dcopt.solving.native.whole.search import whole_plan

        constant = float(profit.constant_term(problem.model, problem.demand).sum())
        patience = Patience(effort, lambda value: problem.gap(constant + value + 1, constant + value))
        levels, prices, shortfall = whole_plan(market, patience)
        status = patience.status(shortfall, float(market.outcome(levels).profit.sum()))

    shared = list(filter(is_shared, problem.rows))
    parts = np.split(prices * unit, np.cumsum([rows.bound.size for rows in shared]))
    duals = {rows.name: part for rows, part in zip(shared, parts, strict=False)}
    own, capacity_price = _own_prices(problem, market, prices, levels)
    solution = Solution(levels.reshape(shape), status, max(float(shortfall), 0.0), duals | own, capacity_price)
    solution.solve_seconds = time.perf_counter() - start
    return solution


def best_from(problem: Problem, on_hand: Array) -> Array:
    """Each item's best levels from stock shaped (paths, items, channels), for a problem that is `separable`."""
    model, low = problem.model, np.maximum(on_hand, 0)
    reach = working_ceiling(problem) + np.maximum(low.max(axis=0), -on_hand.min(axis=0))
    market, _ = market_of(problem, np.maximum(np.minimum(reach, model.highest), model.lowest))
    every = np.tile(np.arange(market.stakes.size), len(on_hand))
    items = market.items.take(every)
    low, capacity = low.reshape(items.low.shape), np.minimum(reach, model.capacity).reshape(-1, items.low.shape[1])
    if items.lots is not None:
        items = replace(items, lots=replace(items.lots, on_hand=on_hand.reshape(low.shape)))
    items = on_lots(items.within(low, np.maximum(capacity[every], low)))
    return best_levels(items, market.gains.take(every)).reshape(on_hand.shape)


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
