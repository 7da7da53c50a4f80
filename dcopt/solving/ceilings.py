"""Solving under working ceilings, so that no solver meets a missing or absurdly distant capacity.

Profit is concave, so a plan that stays clear of the ceilings is optimal without them. A level that
reaches its ceiling gets a higher one, and a level that never stops shows the model to be unbounded.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcopt.errors import InfeasibleError, UnboundedError
from dcopt.model import profit
from dcopt.model.problem import Problem
from dcopt.model.program import working_ceiling
from dcopt.model.review import Solution
from dcopt.model.values import Array

Attempt = Callable[[Array, Array], Solution]  # from ceilings and typical quantities

_GROWTH, _RAISES = 100, 2


def under_ceilings(problem: Problem, attempt: Attempt) -> Solution:
    """The optimum without ceilings."""
    model, ceiling, size = problem.model, working_ceiling(problem), problem.size
    before: Solution | None = None
    raises = 0
    while True:
        artificial = ceiling < model.highest
        try:
            solution = attempt(ceiling, size)
        except InfeasibleError:
            if raises >= _RAISES or not artificial.any():
                raise
            reached = artificial
        else:
            reached = artificial & (solution.levels >= ceiling * (1 - 1e-4))
            if not reached.any():
                return solution
            if before is not None and _gain(problem, before, solution) <= 1e-9 * problem.stake:
                return before  # profit is flat up there
            if raises >= _RAISES and (endless := reached & np.isinf(model.highest)).any():
                raise _unbounded(problem, endless)
            before, size = solution, np.where(reached, np.maximum(size, ceiling * _GROWTH / 16), size)
        raises += 1
        ceiling = np.where(reached.any(axis=1, keepdims=True), np.minimum(ceiling * _GROWTH, model.highest), ceiling)
        size = np.minimum(size, np.maximum(ceiling, problem.size))


def refuse_free_stock(problem: Problem) -> None:
    """Raise where a leftover costs nothing and demand has no bound: profit then nears a limit but has no maximum."""
    model = problem.model
    free = (
        np.isinf(model.highest) & (model.mismatch > 0) & (np.abs(profit.linear_term(model)) <= 1e-14 * model.mismatch)
    )
    if free.any() and (endless := free & np.isinf(problem.demand.quantile(1.0))).any():
        raise _unbounded(problem, endless)


def _gain(problem: Problem, before: Solution, after: Solution) -> float:
    return profit.profit(problem.model, after.levels, problem.demand) - profit.profit(
        problem.model, before.levels, problem.demand
    )


def _unbounded(problem: Problem, endless: Array) -> UnboundedError:
    name = problem.model._first(endless)[1]
    return UnboundedError(
        f"profit has no maximum: it keeps rising with the level of {name}, because one more unit there earns "
        "at least what it costs to hold. Give that channel a capacity."
    )
