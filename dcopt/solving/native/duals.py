"""Shadow prices: the multipliers of the shared limits, and finite differences for each item's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.model.problem import Problem
from dcopt.model.rows import Key, Role
from dcopt.plans.check import at_capacity
from dcopt.plans.solution import Solution
from dcopt.solving.native.decomposition import PROMISES, items_of
from dcopt.solving.native.level_bounds import first_bounds
from dcopt.solving.native.pricing.lagrangian import Lagrangian
from dcopt.solving.native.subproblem.fractions import best_fractions
from dcopt.solving.native.subproblem.items import Gains, Items

_NUDGE = 1e-6  # of a typical quantity, for the prices of one item's own limits


def duals_of(
    problem: Problem, lagrangian: Lagrangian, unit: Array, prices: Array, levels: Array
) -> tuple[dict[Key, Array], Array | None]:
    """The duals by name of the rows, and the prices of capacity. `unit` is what `lagrangian_of` gave."""
    shared = [rows for rows in problem.rows if rows.role is Role.TOTAL]
    parts = np.split(prices * unit, np.cumsum([rows.bound.size for rows in shared], dtype=int))
    own, capacity_price = _own_prices(problem, lambda: (lagrangian.items, lagrangian.priced(prices)), levels)
    return {rows.key: part for rows, part in zip(shared, parts, strict=False)} | own, capacity_price


def with_allotted_prices(problem: Problem, prices: Array, solution: Solution) -> Solution:
    """The solution with prices for the own limits of the rows that were settled apart, at these prices of stock."""

    def priced() -> tuple[Items, Gains]:
        items, gains, _ = items_of(problem, np.maximum(first_bounds(problem), solution.levels))
        return items, Gains(gains.linear - np.nan_to_num(prices).reshape(-1, 1), gains.mismatch)

    own, capacity_price = _own_prices(problem, priced, solution.levels.reshape(-1, 1))
    duals, apart = dict(solution.duals or {}), ~np.isnan(prices)
    for rows in (each for each in problem.rows if each.key in own):
        duals[rows.key] = np.where(apart.ravel()[rows.positions], own[rows.key], duals[rows.key])
    if capacity_price is None or solution.capacity_price is None:
        return replace(solution, duals=duals, capacity_price=None)
    return replace(solution, duals=duals, capacity_price=np.where(apart, capacity_price, solution.capacity_price))


def _own_prices(
    problem: Problem, priced: Callable[[], tuple[Items, Gains]], levels: Array
) -> tuple[dict[Key, Array], Array | None]:
    """The duals of the promises and of the capacities, with the shared limits paid for.

    In whole lots a small change is worth nothing, so a promise gets the price that it has in fractions.
    """
    model = problem.model
    duals = dict[Key, Array]()
    promises = [rows for rows in problem.rows if rows.role in PROMISES]
    full = np.flatnonzero(at_capacity(problem, levels.reshape(model.shape)))
    capacity_price = None if model.integer else np.zeros(model.shape)
    if not promises and (capacity_price is None or not full.size):
        return duals, capacity_price
    items, gains = priced()
    if capacity_price is None:
        levels = best_fractions(items, gains)
    else:
        capacity_price.ravel()[full] = _worth(items, gains, Role.CAPACITY, full)
    values = problem.core_values(levels)
    unpriced = {role: np.ones(levels.size, bool) for role in PROMISES}
    for rows in promises:
        at = np.asarray(rows.positions)
        tight = (rows.slack(values) <= _NUDGE * items.size.ravel()[at]) & unpriced[rows.role][at]
        duals[rows.key] = np.zeros(at.size)
        duals[rows.key][tight] = _worth(items, gains, rows.role, at[tight])
        unpriced[rows.role][at[tight]] = False  # two equal promises share one price
    return duals, capacity_price


def _worth(items: Items, gains: Gains, role: Role, positions: Array) -> Array:
    """The gain per unit by which a limit in this role is relaxed, for each position in turn.

    A one-sided difference needs no density, so it is right at the steps of discrete demand too.
    """
    if not positions.size:
        return np.zeros(0)
    item, channel = np.divmod(positions, items.low.shape[1])
    tight = items.take(item)
    loose = items.take(item)
    gains = gains.take(item)
    nudge = _NUDGE * items.size[item, channel]
    where = (np.arange(item.size), channel)
    if role is Role.CAPACITY:
        loose.high[where] += nudge
    elif role is Role.FILL_RATE and loose.fills is not None:
        loose.fills.allowance[where] += nudge
    elif role is Role.MOST_COVER and loose.covers is not None:
        loose.covers.high[where] += nudge
    elif loose.covers is not None:
        loose.covers.low[where] -= nudge
    values = [gains.value(levels := best_fractions(each, gains), each.shortage(levels)) for each in (loose, tight)]
    return np.asarray(np.maximum(values[0] - values[1], 0) / nudge)
