"""Solving under working ceilings, so that no solver meets a missing or absurdly distant capacity.

Profit is concave, so a plan that stays clear of the ceilings is optimal without them. A level that
comes near its ceiling gets a higher one, unless it can be shown to rise for ever.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.model.problem import Problem
from dcopt.plans.review import Solution
from dcopt.program.program import Program, working_ceiling
from dcopt.solving.general.via_highs import HighsPart

Attempt = Callable[[Array, Array], Solution]  # from ceilings and typical quantities

_GROWTH = 100
_GUESSING_RAISES, _MOST_RAISES = 2, 7


def under_ceilings(problem: Problem, attempt: Attempt, *, enlarged: bool = False) -> Solution:
    """The optimum without ceilings. An `enlarged` problem has constraints that the model does not show."""
    model, ceiling, size = problem.model, working_ceiling(problem), problem.size
    before: Solution | None = None
    raises = 0
    while True:
        artificial = ceiling < model.highest
        try:
            solution = attempt(ceiling, size)
        except InfeasibleError:
            if raises >= _GUESSING_RAISES or not artificial.any():
                raise
            reached = artificial
        else:
            # Half way counts, since case packs, or an interior point's rounding, stop a level short.
            reached = artificial & (solution.levels >= ceiling / 2)
            if not reached.any():
                return solution
            if before is not None and _no_gain(problem, before, solution):
                return before
            if (uncapped := reached & np.isinf(model.highest)).any():
                if raises >= (_GUESSING_RAISES if enlarged else _MOST_RAISES):
                    raise _unbounded(problem, uncapped)
                if before is None and not enlarged and (endless := _endless(problem)).any():
                    raise _unbounded(problem, endless & uncapped if (endless & uncapped).any() else endless)
            before, size = solution, np.where(reached, np.maximum(size, ceiling * _GROWTH / 16), size)
        raises += 1
        ceiling = np.where(reached.any(axis=1, keepdims=True), np.minimum(ceiling * _GROWTH, model.highest), ceiling)
        size = np.minimum(size, np.maximum(ceiling, problem.size))


def refuse_free_stock(problem: Problem) -> None:
    """Raise where a leftover costs nothing and demand has no bound: profit nears a limit, but has no maximum."""
    model = problem.model
    costless = np.abs(profit.linear_term(model)) <= 1e-14 * model.mismatch
    free = np.isinf(model.highest) & (model.mismatch > 0) & costless
    if free.any() and (endless := free & np.isinf(problem.demand.quantile(1.0))).any():
        raise _unbounded(problem, endless)


def _endless(problem: Problem) -> Array:
    """The levels that rise along a direction which every row allows for ever, and in which profit grows."""
    none = np.zeros(problem.model.shape)
    program = Program(Problem(replace(problem.model, case_pack=none, min_order=none), problem.scenarios), cuts=0)
    program.rows = [replace(rows, bound=np.zeros(rows.bound.size)) for rows in program.rows]
    part = HighsPart(program, program.objective, real=True)
    part.highs.changeColsBounds(none.size, np.arange(none.size, dtype=np.int32), none.ravel(), none.ravel() + 1)
    part.highs.run()
    growing = part.highs.getObjectiveValue() > 1e-9 * problem.model.mismatch.mean()
    return np.asarray(growing & (part.level_values().reshape(none.shape) > 1e-6))


def _no_gain(problem: Problem, before: Solution, after: Solution) -> bool:
    """Whether higher ceilings left every item's profit as it was, so that profit is flat up there."""
    model = problem.model
    gains = profit.profits(model, after.levels, problem.demand) - profit.profits(model, before.levels, problem.demand)
    return bool(gains.sum() <= 1e-9 * problem.stake and np.all(gains.sum(axis=1) <= 1e-4 * problem.stakes.sum(axis=1)))


def _unbounded(problem: Problem, endless: Array) -> UnboundedError:
    return UnboundedError(
        f"profit has no maximum: it keeps rising with the level of {first_row(problem.model, endless)[1]}, because one "
        "more unit there earns at least what it costs to hold. Give that channel a capacity."
    )
