"""Solving under working ceilings, so that no solver meets a missing or absurdly distant capacity.

Profit is concave, so a plan that stays clear of the ceilings is optimal without them. A level that
comes near its ceiling gets a higher one, unless it can be shown to rise for ever.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix, first_row
from dcopt.model.limit import SIGN
from dcopt.model.problem import Problem
from dcopt.plans.check import Solution
from dcopt.plans.limits import TOLERANCE
from dcopt.program.groups import CORE
from dcopt.program.orders import working_ceiling
from dcopt.program.program import Program
from dcopt.solving.general.refinement import OutOfTime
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
        except (InfeasibleError, SolverError) as error:  # a solver that fails has most often met an infeasible program
            if before is not None and isinstance(error, OutOfTime):
                return replace(before, status="time_limit", shortfall=None)
            if raises >= _GUESSING_RAISES or not artificial.any() or isinstance(error, OutOfTime):
                raise
            reached = artificial
            size = np.where(reached, np.maximum(size, ceiling * _GROWTH / 256), size)
        else:
            # Half way counts, since case packs, or an interior point's rounding, stop a level short.
            reached = artificial & (solution.levels >= ceiling / 2)
            if before is not None and _fell(problem, before, solution):
                return replace(before, status="feasible", shortfall=None)
            if before is not None and solution.status != "optimal" and _no_gain(problem, before, solution):
                return replace(before, status=solution.status, shortfall=None)
            if not reached.any():
                return solution if enlarged else _trimmed(problem, solution, _idle(problem, solution.levels))
            if before is not None and _no_gain(problem, before, solution, reached):
                return _off_the_ceiling(problem, before, enlarged=enlarged)
            if (uncapped := reached & np.isinf(model.highest)).any():
                if raises >= (_GUESSING_RAISES if enlarged else _MOST_RAISES):
                    raise no_maximum(problem, uncapped)
                if before is None and not enlarged and (endless := _endless(problem)).any():
                    raise no_maximum(problem, endless & uncapped if (endless & uncapped).any() else endless)
            ceiling = np.maximum(ceiling, solution.levels)  # native raises some ceilings by itself
            before, size = solution, np.where(reached, np.maximum(size, ceiling * _GROWTH / 16), size)
        raises += 1
        ceiling = np.where(reached.any(axis=1, keepdims=True), np.minimum(ceiling * _GROWTH, model.highest), ceiling)
        size = np.minimum(size, np.maximum(ceiling, problem.size))


def refuse_free_stock(problem: Problem) -> None:
    """Raise where a leftover costs nothing and demand has no bound: profit nears a limit, but has no maximum."""
    if (free := free_stock(problem)).any():
        raise no_maximum(problem, free)


def free_stock(problem: Problem) -> Array:
    """The levels that cost nothing, and can rise for ever with no harm to any limit or to another channel."""
    model = problem.model
    if not (free := _costless(problem)).any():
        return free
    matrix = cover_matrix(model)
    free &= ((matrix >= 0) | (model.mismatch == 0)[:, :, None]).all(axis=1)
    covers = sparse.block_diag(list(matrix), format="csr")
    for rows in problem.rows:
        # Rows with variables of their own are about profit, to which such a level only adds.
        if set(rows.terms) <= set(CORE):
            moves = {"level": sparse.eye_array(free.size), "cover": covers}
            parts = [each @ moves[name] for name, each in rows.terms.items() if name in moves]
            if parts:
                free.ravel()[(sum(parts[1:], parts[0]) < 0).nonzero()[1]] = False
    return free


def _costless(problem: Problem) -> Array:
    """The levels of which one more unit costs nothing, and always has some chance of being needed."""
    model = problem.model
    free = _flat(problem) & (model.mismatch > 0)
    return np.asarray(free & np.isinf(problem.demand.quantile(1.0)) if free.any() else free)


def _flat(problem: Problem) -> Array:
    """The levels with no capacity, of which a unit left over costs nothing."""
    model = problem.model
    return np.asarray(np.isinf(model.highest) & (np.abs(profit.linear_term(model)) <= 1e-14 * model.mismatch))


def _idle(problem: Problem, levels: Array) -> Array:
    """Such levels that pass all demand. An interior point leaves them anywhere below the ceiling."""
    if not (flat := _flat(problem)).any():
        return flat
    return np.asarray(flat & (profit.cover(problem.model, levels) > problem.demand.quantile(1.0) + 1e-6 * problem.size))


def _off_the_ceiling(problem: Problem, solution: Solution, *, enlarged: bool) -> Solution:
    """A plan as good as this one, whose profit is flat up to the ceiling."""
    model, levels = problem.model, solution.levels
    high = np.isinf(model.highest) & (levels >= working_ceiling(problem) / 2)
    if (free := high & _costless(problem)).any():
        raise no_maximum(problem, free)
    trimmed = _trimmed(problem, solution, high | _idle(problem, levels))
    if enlarged and not np.allclose(trimmed.levels, levels, rtol=1e-3):  # functions cannot be tried at other levels
        raise UnboundedError(
            f"nothing limits the level of {first_row(model, high)[1]}, because one more unit there costs nothing. "
            "Give that channel a capacity or a holding cost."
        )
    return solution if enlarged else trimmed


def _trimmed(problem: Problem, solution: Solution, high: Array) -> Solution:
    """The solution with these levels lowered as far as each item's profit and the limits allow."""
    model, levels = problem.model, solution.levels
    if not high.any():
        return solution
    worth = profit.profits(model, levels, problem.demand).sum(axis=1) - 1e-11 * problem.stakes.sum(axis=1)
    spare = np.where(high, np.maximum(levels - np.maximum(model.lowest, model.on_hand + model.min_order), 0), 0)
    pack = np.where(model.case_pack > 0, model.case_pack, np.nan)

    def less(shares: Array) -> Array:
        cut = spare * shares[:, None]
        return np.asarray(levels - np.where(model.case_pack > 0, np.floor(cut / pack) * pack, cut))

    def most(holds: Callable[[Array], Array | bool], limit: Array) -> Array:
        low = np.zeros(limit.size)
        for step in 0.5 ** np.arange(1, 45):
            low += np.where(holds(less(low + step * limit)), step * limit, 0)
        return low

    shares = most(lambda each: profit.profits(model, each, problem.demand).sum(axis=1) >= worth, np.ones(len(levels)))
    allowed = np.maximum(_excesses(problem, levels), 0) + 1e-3  # so that lowering does not use up the tolerance

    def keeps_limits(each: Array) -> bool:
        return bool(np.all(_excesses(problem, each) <= allowed))

    if not keeps_limits(less(shares)):
        shares = most(keeps_limits, shares)
    return replace(solution, levels=less(shares))


def _excesses(problem: Problem, levels: Array) -> Array:
    """By how much these levels pass each limit, in units of its tolerance."""
    found = [np.empty(0)]
    for constraint in problem.model.constraints.values():
        values, tolerance = constraint.values(problem, levels), TOLERANCE * constraint.scale(problem, levels)
        for side, limit in constraint.bounds(constraint.groups(problem.model)).items():
            found.append(np.ravel(SIGN[side] * (limit - values) / tolerance))
    return np.concatenate(found)


def _endless(problem: Problem) -> Array:
    """The levels that rise along a direction which every row allows for ever, and in which profit grows."""
    none = np.zeros(problem.model.shape)
    program = Program(problem.in_fractions(), cuts=0)
    program.rows = [replace(rows, bound=np.zeros(rows.bound.size)) for rows in program.rows]
    part = HighsPart(program, program.objective, real=True)
    part.highs.changeColsBounds(none.size, np.arange(none.size, dtype=np.int32), none.ravel(), none.ravel() + 1)
    part.highs.run()
    growing = part.highs.getObjectiveValue() > 1e-9 * problem.model.mismatch.mean()
    return np.asarray(growing & (part.values("level").reshape(none.shape) > 1e-6))


def _fell(problem: Problem, before: Solution, after: Solution) -> bool:
    """Whether higher ceilings gave a worse plan than its gap allows, so that the solver's proof cannot be trusted."""
    earned = [profit.profit(problem.model, each.levels, problem.demand) for each in (before, after)]
    return after.shortfall is not None and problem.gap(earned[0], earned[1] + after.shortfall) > 1e-6


def _no_gain(problem: Problem, before: Solution, after: Solution, risen: Array | None = None) -> bool:
    """Whether higher ceilings raised no item's profit, so that profit is flat up there.

    An item that has `risen` at a loss is no sign of that: it meets a limit for others, however little they gain.
    """
    model = problem.model
    earned = [profit.profits(model, each.levels, problem.demand).sum(axis=1) for each in (before, after)]
    gains = earned[1] - earned[0]
    changes = gains if risen is None else np.where(risen.any(axis=1), np.abs(gains), gains)
    return bool(gains.sum() <= 1e-9 * problem.stake and np.all(changes <= 1e-4 * problem.stakes.sum(axis=1)))


def no_maximum(problem: Problem, endless: Array) -> UnboundedError:
    """The error for levels that are worth raising for ever."""
    return UnboundedError(
        f"profit has no maximum: it keeps rising with the level of {first_row(problem.model, endless)[1]}, because one "
        "more unit there earns at least what it costs to hold. Give that channel a capacity."
    )
