"""The native solver: given a price on each shared limit, items are independent and solved all at once."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, determinants, times
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows
from dcopt.plans.review import Solution
from dcopt.program.program import working_ceiling
from dcopt.solving.native.items import Items
from dcopt.solving.native.prices import settle

MOST_SHARED = 60
_REMEMBERED = 20_000_000  # levels kept from earlier prices; the others are computed again when needed
_NUDGE = 1e-6  # of a typical quantity, for the prices of one item's bounds


def obstacle(problem: Problem) -> str | None:
    """Why the native solver cannot take this problem, if it cannot."""
    model, matrix = problem.model, cover_matrix(problem.model)
    if len(model.channels) > 2:
        return "it takes one or two channels"
    if model.integer:
        return "it cannot solve integer programs, which case packs and minimum orders need"
    for name, constraint in model.constraints.items():
        if constraint.needs_scenarios or not all(
            _shared(r) or _promise(r) for r in problem.rows if r.limit and r.limit[0] == name
        ):
            return f"it cannot take {name}, a {constraint.kind} constraint"
    if sum(map(_shared, problem.rows)) > MOST_SHARED:
        return f"it takes {MOST_SHARED} shared limits at most"
    if min(matrix[:, 0, 0].min(), matrix[:, -1, -1].min(), np.abs(determinants(matrix)).min()) < 1e-4:
        return "it needs own-channel effects below 1, and I - G must not be singular"
    return None


def separable(problem: Problem) -> bool:
    """Whether the native solver can take each item on its own, from any stock on hand."""
    return obstacle(problem) is None and not problem.rows


def _shared(rows: Rows) -> bool:
    return set(rows.terms) == {"level"} and rows.bound.size == 1


def _promise(rows: Rows) -> bool:
    """Whether each row bounds one cover."""
    return set(rows.terms) == {"cover"} and rows.positions is not None


def cover_box(problem: Problem) -> tuple[Array, Array]:
    """The lowest and highest covers that the service levels allow."""
    box = np.full((2, problem.size.size), -np.inf)  # the upper end is negated, as it is in the rows
    for rows in filter(_promise, problem.rows):
        end = box[int(rows.terms["cover"].data[0] < 0)]
        end[rows.positions] = np.maximum(end[rows.positions], rows.bound)
    return box[0].reshape(problem.model.shape), -box[1].reshape(problem.model.shape)


def items_of(problem: Problem, ceiling: Array) -> Items:
    """The problem without its shared limits."""
    model = problem.model
    return Items(
        problem.demand,
        cover_matrix(model),
        model.mismatch,
        problem.size,
        model.lowest,
        ceiling,
        *cover_box(problem),
    )


def solve_native(problem: Problem, ceiling: Array) -> Solution:
    """The optimum with levels up to `ceiling`."""
    start, model = time.perf_counter(), problem.model
    items, linear = items_of(problem, ceiling), profit.linear_term(model)
    shared = list(filter(_shared, problem.rows))
    if shared:
        levels, prices, linear, shortfall = _price(problem, items, linear, shared)
    else:
        levels, prices, shortfall = items.best(linear), np.empty(0), 0.0
    duals = {rows.name: prices[at : at + 1] for at, rows in enumerate(shared)}

    step = _NUDGE * problem.size
    full = np.flatnonzero(model.present & (np.abs(levels - model.capacity) <= step))
    capacity_price = np.zeros(model.shape)
    capacity_price.ravel()[full] = _worth(items, linear, "high", full)
    if promises := list(filter(_promise, problem.rows)):
        cover = times(items.matrix, levels).ravel()
        unpriced = {"cover_low": items.cover_low.ravel().copy(), "cover_high": -items.cover_high.ravel()}
        for rows in promises:
            assert rows.positions is not None
            sign, at = rows.terms["cover"].data[0], rows.positions
            end = "cover_low" if sign > 0 else "cover_high"
            tight = (rows.bound == unpriced[end][at]) & (sign * cover[at] <= rows.bound + step.ravel()[at])
            duals[rows.name] = np.zeros(at.size)
            duals[rows.name][tight] = _worth(items, linear, end, at[tight])
            unpriced[end][at[tight]] = np.nan  # two equal promises share one price
    return Solution(levels, "optimal", shortfall, duals, capacity_price, solve_seconds=time.perf_counter() - start)


def _price(problem: Problem, items: Items, linear: Array, shared: list[Rows]) -> tuple[Array, Array, Array, float]:
    """The levels, the price of each limit, the linear term at those prices, and the proven shortfall."""
    matrices = [rows.terms["level"] for rows in shared]
    matrix = sparse.vstack(matrices, format="csr") if len(shared) > 1 else matrices[0]
    transposed, bound, shape = matrix.T, np.concatenate([rows.bound for rows in shared]), linear.shape
    # In these units, a price of 1 moves a typical critical ratio by about 1.
    size, stakes = problem.size.ravel(), problem.stakes.ravel()
    covered = np.array([stakes[each.indices].sum() or problem.stake for each in matrices])
    unit = covered / [np.abs(each.data) @ size[each.indices] or 1.0 for each in matrices]

    def priced(prices: Array) -> Array:
        return np.asarray(linear + (transposed @ (prices * unit)).reshape(shape))

    @lru_cache(max(2, _REMEMBERED // linear.size))
    def levels_at(prices: bytes) -> Array:
        return items.best(priced(np.frombuffer(prices)))

    def respond(prices: Array) -> tuple[float, Array]:
        levels = levels_at(prices.tobytes())
        return items.value(levels, linear).sum() / problem.stake, (
            matrix @ levels.ravel() - bound
        ) * unit / problem.stake

    found = settle(respond, covered / problem.stake)
    levels = np.zeros(shape)
    for prices, share in zip(found.mixed, found.shares, strict=True):
        levels += share * levels_at(prices.tobytes())
    shortfall = max(found.bound * problem.stake - float(items.value(levels, linear).sum()), 0.0)
    return levels, found.prices * unit, priced(found.prices), shortfall


def _worth(items: Items, linear: Array, bound: str, positions: Array) -> Array:
    """The gain per unit by which one bound is relaxed, for each position in turn, at fixed shared prices.

    A one-sided difference needs no density, so it is right at the steps of discrete demand too.
    """
    if not positions.size:
        return np.zeros(0)
    item, channel = np.divmod(positions, linear.shape[1])
    tight, loose, nudge = items.take(item), items.take(item), _NUDGE * items.size[item, channel]
    getattr(loose, bound)[np.arange(item.size), channel] += -nudge if bound == "cover_low" else nudge
    values = [each.value(each.best(linear[item]), linear[item]).sum(axis=1) for each in (loose, tight)]
    return np.asarray(np.maximum(values[0] - values[1], 0) / nudge)


def best_from(problem: Problem, on_hand: Array) -> Array:
    """Each item's best levels from stock shaped (paths, items, channels), for a problem that is `separable`."""
    model, low = problem.model, np.maximum(on_hand, 0)
    item = np.tile(np.arange(len(model.items)), len(on_hand))
    items = items_of(problem, np.maximum(working_ceiling(problem), low.max(axis=0))).take(item)
    low = low.reshape(items.low.shape)
    high = np.maximum(np.minimum(items.high, model.capacity[item]), low)
    return replace(items, low=low, high=high).best(profit.linear_term(model)[item]).reshape(on_hand.shape)
