"""Lagrangian relaxation: price the shared limits within a box on the levels, and then choose whole orders."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcopt.common.tolerances import ROUNDING, ROW_GAP
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError
from dcopt.model.elastic.power import is_elastic
from dcopt.model.problem import Problem
from dcopt.model.rows import Key
from dcopt.model.supply.fees import FEES
from dcopt.plans.solution import Solution, Stop
from dcopt.solving.effort import Effort, Unfinished
from dcopt.solving.native.allotment import allotted
from dcopt.solving.native.decomposition import is_relaxed, items_of, lagrangian_of, on_lots
from dcopt.solving.native.duals import duals_of, with_allotted_prices
from dcopt.solving.native.fixed_charge.tree import Allowance, Tree
from dcopt.solving.native.fixed_charge.variants import Choices
from dcopt.solving.native.integer.search import Search, whole_dual
from dcopt.solving.native.integer.stopping_rule import BUDGET, StoppingRule
from dcopt.solving.native.level_bounds import binding, first_bounds, grown, useful
from dcopt.solving.native.pricing.column_generation import solve_dual
from dcopt.solving.native.pricing.lagrangian import DualSolution, Lagrangian
from dcopt.solving.native.subproblem.branch_and_bound import best_levels
from dcopt.solving.native.subproblem.items import NotConverged
from dcopt.solving.native.subproblem.spatial import overstated

_MOST_GROWTHS = 8  # of the box, which is then 1e17 typical quantities: more than any number in a model
_GRACE = 0.5  # seconds past a time limit that pricing may take, so that even a very short one gives a plan


class _Box(NamedTuple):
    """Level bounds, and the prices under them."""

    bounds: Array
    lagrangian: Lagrangian
    unit: Array
    dual: DualSolution


def solve_native(problem: Problem, effort: Effort) -> Solution:
    """The optimum of a problem that has a maximum, and that the native solver takes."""
    if settled := allotted(problem):
        return with_allotted_prices(problem, settled.prices, solve_native(settled.problem, effort))
    if FEES in problem.model.terms:
        solution = _with_fees(problem, effort)
        return _at_true_profit(problem, solution) if is_elastic(problem.model) else solution
    box = _priced(problem, first_bounds(problem), effort)
    if problem.model.integer:
        box, solution = _in_whole_lots(problem, box, effort)
    else:
        outcome = box.lagrangian.outcome(box.dual.levels)
        if box.dual.converged:
            gap = box.dual.bound - float(outcome.profit.sum()) if box.dual.prices.any() else 0.0
            solution = Solution(outcome.levels, gap, Stop.CONVERGED)
        elif box.lagrangian.broken(outcome).any():
            raise Unfinished("native", Stop.TIME_LIMIT)
        else:
            solution = Solution(outcome.levels, math.inf, Stop.TIME_LIMIT)
    duals, capacity_price = duals_of(problem, box.lagrangian, box.unit, box.dual.prices, solution.levels)
    levels = solution.levels.reshape(problem.model.shape)
    solution = replace(solution, levels=levels, duals=duals, capacity_price=capacity_price)
    if not is_elastic(problem.model):
        return solution
    if not (box.lagrangian.items.concave or problem.model.integer):
        solution = replace(solution, loose=_lost_in_the_mix(box).reshape(levels.shape))
    return _at_true_profit(problem, solution)


def _at_true_profit(problem: Problem, solution: Solution) -> Solution:
    """The solution with what a relaxation overstates added to its gap."""
    too_low = problem.curve.too_low(solution.levels)
    if not (too_low.any() or is_relaxed(problem)):
        return solution
    items, gains, _ = items_of(problem, np.maximum(first_bounds(problem), solution.levels))
    levels = np.where(too_low, 0.0, solution.levels)
    found, kept = (each.reshape(items.low.shape) for each in (solution.levels, levels))
    lost = overstated(items, gains, kept) + gains.mismatch * (items.shortage(kept) - items.shortage(found))
    lost = (lost + gains.linear * (found - kept)).reshape(levels.shape)
    loose = np.where(np.abs(lost) > ROUNDING * problem.stakes, np.abs(lost), 0) * problem.scaled
    loose = loose if solution.loose is None else loose + solution.loose
    return replace(solution, levels=levels, gap=solution.gap + float(lost.sum()), loose=loose)


def _lost_in_the_mix(box: _Box) -> Array:
    """What each item's mix of responses earns less than the best, at its elastic row that moves most between them."""
    lagrangian, dual = box.lagrangian, box.dual
    lost = lagrangian.worth(dual.response, dual.prices) - lagrangian.worth(lagrangian.outcome(dual.levels), dual.prices)
    items = lagrangian.items
    inside = items.general_rows & (dual.levels > items.low) & (dual.levels < items.high)
    moved = inside * np.abs(dual.levels - dual.response.levels) / items.size
    most = (moved == moved.max(axis=1, keepdims=True)) & (moved > 0)
    return np.asarray(most * np.where(lost > ROW_GAP * lagrangian.stakes, lost, 0)[:, None])


def _with_fees(problem: Problem, effort: Effort) -> Solution:
    constant = float(np.sum(problem.objective.constant))
    tree = Tree(Choices.of(problem), Allowance(effort), lambda profit: problem.yardstick(constant + profit))
    tree.search()
    stop = Stop.TIME_LIMIT if effort.deadline.passed else Stop.GAVE_UP
    if (best := tree.best) is None:
        if tree.bound == -math.inf:
            raise InfeasibleError("no orders meet the suppliers' terms and the limits.")
        raise Unfinished("native", stop)
    gap = tree.bound - best.profit
    stop = Stop.CONVERGED if gap <= effort.mip_gap * problem.yardstick(constant + best.profit) else stop
    duals, _ = duals_of(problem, best.lagrangian, best.unit, best.prices, best.levels)
    return Solution(best.levels.reshape(problem.model.shape), gap, stop, effort.mip_gap, duals)


def _priced(problem: Problem, bounds: Array, effort: Effort) -> _Box:
    """A box that is large enough for the optimum in fractions."""
    for growths in range(_MOST_GROWTHS + 1):
        try:
            lagrangian, unit = lagrangian_of(problem, bounds)
            lagrangian = replace(lagrangian, deadline=effort.deadline.extended(_GRACE))
            dual = whole_dual(lagrangian, effort.mip_gap) if problem.model.integer else solve_dual(lagrangian)
        except InfeasibleError:
            if growths == _MOST_GROWTHS or not (tight := useful(problem, bounds)).any():
                raise
        else:
            # Half way counts, since packs, or a mix with other responses, stop a level short.
            near = (dual.levels.reshape(bounds.shape) >= bounds / 2) & (bounds < problem.model.highest)
            tight = binding(problem, bounds, lagrangian, dual, near, 0.0)
            if not (dual.converged and tight.any()):
                return _Box(bounds, lagrangian, unit, dual)
        bounds = grown(problem, bounds, tight)
    raise NotConverged("a bound on the levels")


def _in_whole_lots(problem: Problem, box: _Box, effort: Effort) -> tuple[_Box, Solution]:
    """Round, and grow the box until it holds every plan that could beat the rounded one. Then search in it."""
    constant = float(np.sum(problem.objective.constant))
    rule = StoppingRule(effort, lambda profit: problem.yardstick(constant + profit), effort.work * BUDGET)
    search = Search(box.lagrangian, box.dual, rule)
    for _ in range(_MOST_GROWTHS):
        bounds = _wide_enough(problem, box, search.loss)
        held_back = bounds is not box.bounds
        if not held_back or effort.deadline.passed:
            break
        box = _at_the_same_prices(problem, box, bounds) or _priced(problem, bounds, effort)
        search = Search(box.lagrangian, box.dual, rule, search.plan.levels if search.plan else None)
    search.improve()
    if search.plan is None:
        if math.isinf(search.least_loss):
            raise InfeasibleError("no whole orders meet the shared limits.")
        raise Unfinished("native", search.stop)
    gap = search.gap
    if held_back and _wide_enough(problem, box, search.loss) is not box.bounds:  # only the prices' bound may hold
        gap = search.loss if _wide_enough(problem, box, 0.0) is box.bounds else math.inf
    return box, Solution(search.plan.levels, gap, search.stop, effort.mip_gap)


def _at_the_same_prices(problem: Problem, box: _Box, bounds: Array) -> _Box | None:
    """A larger box, if no item responds to the prices otherwise in it."""
    lagrangian, unit = lagrangian_of(problem, bounds)
    lagrangian = replace(lagrangian, deadline=box.lagrangian.deadline)
    prices = box.dual.prices * box.unit / unit
    response = lagrangian.respond(prices)
    if not np.array_equal(response.levels, box.dual.response.levels):
        return None
    bound = float(response.profit.sum() + prices @ lagrangian.slack(response))
    return _Box(bounds, lagrangian, unit, replace(box.dual, prices=prices, response=response, bound=bound))


def _wide_enough(problem: Problem, box: _Box, loss: float) -> Array:
    """Bounds beyond which every plan loses more than this. A dear pack less may be worth many cheap ones."""
    bounds = box.bounds
    for _ in range(_MOST_GROWTHS):
        tight = binding(problem, bounds, box.lagrangian, box.dual, useful(problem, bounds), loss)
        if not tight.any():
            break
        bounds = grown(problem, bounds, tight)
    return bounds


def rough_duals(problem: Problem, levels: Array, effort: Effort) -> dict[Key, Array]:
    """The duals that native would give a whole plan with these levels, which another solver found."""
    if FEES in problem.model.terms:
        return dict(_with_fees(problem, replace(effort, mip_gap=1)).duals or {})
    box = _priced(problem, first_bounds(problem), effort)
    return duals_of(problem, box.lagrangian, box.unit, box.dual.prices, levels.reshape(box.dual.levels.shape))[0]


def best_from(problem: Problem, on_hand: Array) -> Array:
    """Each item's best levels from stock shaped (paths, items, channels), for a problem with no constraints."""
    model = problem.model
    low = np.maximum(on_hand, 0)
    reach = first_bounds(problem) + np.maximum(low.max(axis=0), -on_hand.min(axis=0))
    lagrangian, _ = lagrangian_of(problem, np.clip(reach, model.lowest, model.highest))
    every = np.tile(np.arange(lagrangian.stakes.size), len(on_hand))
    items = lagrangian.items.take(every)
    low = low.reshape(items.low.shape)
    capacity = np.minimum(reach, model.capacity).reshape(-1, items.low.shape[1])
    if items.lots is not None:
        items = replace(items, lots=replace(items.lots, on_hand=on_hand.reshape(low.shape)))
    items = on_lots(items.within(low, np.maximum(capacity[every], low)))
    return best_levels(items, lagrangian.gains.take(every)).reshape(on_hand.shape)
