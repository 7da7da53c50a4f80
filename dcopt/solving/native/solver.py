"""The native solver: given a price on each shared limit, items are independent and solved all at once."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.problem import Problem
from dcopt.plans.check import Solution
from dcopt.program.orders import stand_in_ceiling, working_ceiling
from dcopt.solving.general.refinement import Effort, OutOfTime
from dcopt.solving.native.duals import duals_of
from dcopt.solving.native.items import Gains, Unsettled
from dcopt.solving.native.market import Market
from dcopt.solving.native.prices import settle
from dcopt.solving.native.response import best_levels
from dcopt.solving.native.setup import is_coupled, is_shared, market_of, on_lots
from dcopt.solving.native.whole.patience import Patience

_MOST_RAISES = 5
_MOST_WHOLE_CHANNELS = 10  # an item's branching doubles with each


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


def solve_native(
    problem: Problem, ceiling: Array, effort: Effort, spent: float = 0.0, planned: bool = False
) -> Solution:
    """The optimum with levels up to `ceiling`. A whole plan that stays clear of that is optimal without it, too.

    The seconds `spent` under lower ceilings count against the time limit. If those gave a plan, the problem is
    `planned`, and the limit cuts short even the pricing.
    """
    start = time.perf_counter()
    if problem.model.integer:
        market, unit, prices, solution = _in_whole_lots(problem, ceiling, effort, spent, planned)
    else:
        market, unit = market_of(problem, ceiling)
        prices = (settled := settle(market)).prices
        shortfall = settled.bound - float(market.outcome(settled.levels).profit.sum()) if prices.any() else 0.0
        solution = Solution(settled.levels, shortfall=max(shortfall, 0.0))
    solution.duals, solution.capacity_price = duals_of(problem, market, unit, prices, solution.levels)
    solution.levels, solution.solve_seconds = solution.levels.reshape(ceiling.shape), time.perf_counter() - start
    return solution


def _in_whole_lots(
    problem: Problem, ceiling: Array, effort: Effort, spent: float, planned: bool
) -> tuple[Market, Array, Array, Solution]:
    """The market and its units, the prices, and the plan."""
    from dcopt.solving.native.whole.headroom import cramped
    from dcopt.solving.native.whole.search import WholePlan, whole_plan

    highest, constant = problem.model.highest, float(profit.constant_term(problem.model, problem.demand).sum())
    patience = Patience(effort, lambda value: problem.gap(constant + value + 1, constant + value), spent)
    (market, unit), plan, raises = market_of(problem, ceiling), None, 0
    standing_in = stand_in_ceiling(problem).reshape(market.items.low.shape)

    def too_low(plan: WholePlan, loss: float) -> Array:
        raisable = (ceiling < highest).reshape(plan.levels.shape)
        return cramped(market, plan.settled, loss, raisable, standing_in).reshape(ceiling.shape)

    while True:
        deadline = patience.last_moment if planned or plan else np.inf
        try:
            plan = whole_plan(replace(market, deadline=deadline), patience.renewed(), plan)
        except Unsettled:
            if time.monotonic() <= deadline:
                raise
            if plan is None:
                raise OutOfTime("native") from None
            solution = Solution(plan.levels, "time_limit", None)
            break
        value, tight = float(market.outcome(plan.levels).profit.sum()), too_low(plan, plan.loss)
        status = "time_limit" if plan.hurried else patience.status(plan.shortfall, value)
        solution = Solution(plan.levels, status, plan.shortfall)
        # A plan near a ceiling goes back to the caller, who can tell whether profit rises for ever.
        if not tight.any() or np.any((ceiling < highest) & (plan.levels.reshape(ceiling.shape) >= ceiling / 2)):
            break
        if plan.loss <= patience.enough(value) and not too_low(plan, 0.0).any():
            solution.shortfall = plan.loss  # the bound from the prices holds under any ceiling
            break
        if solution.status == "time_limit" or raises == _MOST_RAISES:
            solution = Solution(plan.levels, "time_limit" if solution.status == "time_limit" else "feasible", None)
            break
        while tight.any() and raises < _MOST_RAISES:
            ceiling, raises = np.where(tight, np.minimum(100 * ceiling, highest), ceiling), raises + 1
            market, _ = market_of(problem, ceiling)
            tight = too_low(plan, plan.loss)
    return market, unit, plan.settled.prices, solution


def rough_duals(problem: Problem, levels: Array) -> dict[str, Array]:
    """The duals that native would give a whole plan with these levels, which another solver found."""
    market, unit = market_of(
        problem, np.minimum(np.maximum(working_ceiling(problem), 2 * levels), problem.model.highest)
    )
    return duals_of(problem, market, unit, settle(market, 1e-8).prices, levels.reshape(market.items.low.shape))[0]


def furthest(problem: Problem, ceiling: Array, effort: Effort, limit: str | None = None) -> Array:
    """Levels that keep all constraints, but go as far towards the total `limit` as the others allow."""
    market, _ = market_of(problem, ceiling)
    owners = np.array([rows.limit and rows.limit[0] for rows in problem.rows if is_shared(rows) for _ in rows.bound])
    scale, pushed = float(market.stakes.sum()), np.array([owner == limit for owner in owners], bool)
    if pushed.any():
        # A trace of profit settles what the limit leaves open.
        faint = replace(market, gains=Gains(1e-9 * market.gains.linear, 1e-9 * market.gains.mismatch))
        market = replace(market, gains=faint.priced(pushed * 1.0)).under(np.flatnonzero(~pushed))
    if market.items.lots is None:
        return settle(market, 1e-8 if limit else 1e-3).levels.reshape(ceiling.shape)
    from dcopt.solving.native.whole.search import whole_plan

    effort = replace(effort, mip_gap=1e-5 if limit else 1)
    return whole_plan(market, Patience(effort, lambda _: 1 / scale)).levels.reshape(ceiling.shape)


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
