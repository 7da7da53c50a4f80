"""Whether a better whole plan may lie beyond the highest levels that an integer program could be given."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import DcoptError
from dcopt.model.catalogue import first_row
from dcopt.model.problem import Problem
from dcopt.plans.check import Solution, tidy
from dcopt.program.orders import distant_ceiling, floor_ceiling, stand_in_ceiling
from dcopt.solving.native.prices import settle
from dcopt.solving.native.setup import market_of
from dcopt.solving.native.solver import obstacle
from dcopt.solving.native.whole.headroom import cramped


def out_of_reach(problem: Problem) -> Array:
    """The levels that would have to pass their distant ceiling to meet some limit by themselves."""
    distant = distant_ceiling(problem)
    return np.asarray((floor_ceiling(problem) >= distant) & (distant < problem.model.highest))


def doubt_beyond(problem: Problem, solution: Solution, ceiling: Array, far: Array) -> None:
    """Give up the gap, unless the limits' prices show that no `far` level pays above its ceiling."""
    if solution.shortfall is not None and far.any():
        give_up_gap(problem, solution, _promising(problem, solution, ceiling, far))


def give_up_gap(problem: Problem, solution: Solution, far: Array) -> None:
    """The solver's bound holds only up to the ceilings of these levels, and so is no bound for the model."""
    if solution.shortfall is not None and far.any():
        solution.status, solution.shortfall = "time_limit" if solution.status == "time_limit" else "feasible", None
        solution.notes += (
            f"A limit may draw {first_row(problem.model, far)[1]} past the highest level that the solver could "
            "search, so the gap is not known. Give it a capacity.",
        )


def _promising(problem: Problem, solution: Solution, ceiling: Array, far: Array) -> Array:
    # Leaving out a limit that has no price can only raise the bound.
    priced = problem.without_risks()
    if obstacle(priced):
        return far
    try:
        market, _ = market_of(priced, ceiling)
        settled, shape = settle(market, 1e-8), market.items.low.shape
        earned = float(market.outcome(tidy(problem, solution.levels).reshape(shape)).profit.sum())
        loss = settled.bound - earned - (solution.shortfall or 0.0)
        found = cramped(market, settled, loss, far.reshape(shape), stand_in_ceiling(priced).reshape(shape))
    except DcoptError:
        return far
    return found.reshape(far.shape)
