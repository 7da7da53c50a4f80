"""Phase one: whether any plan meets a set of constraints, and the nearest limit at which one does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from dcopt.common.clock import Deadline
from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model.limit import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, Side
from dcopt.plans.solution import Stop
from dcopt.program.program import Program
from dcopt.solving.direct import highs_optimum
from dcopt.solving.effort import Effort, Unfinished
from dcopt.solving.native.decomposition import declined, obstacle
from dcopt.solving.native.solver import solve_native

_MOST_ROWS_FOR_HIGHS = 200  # it is an independent check on the native solver, but too slow for a catalogue


def feasible(problem: Problem, deadline: Deadline) -> bool:
    try:
        _furthest(problem, None, deadline)
    except InfeasibleError:
        return False
    return True


def _furthest(problem: Problem, towards: Rows | None, deadline: Deadline) -> Array:
    """Levels that keep all constraints but the row `towards`, and go as far as they can to meet that."""
    if deadline.passed:
        raise Unfinished("the search for a conflict", Stop.TIME_LIMIT)
    gains = {name: matrix.toarray().ravel() for name, matrix in towards.terms.items()} if towards else {}
    if problem.size.size <= _MOST_ROWS_FOR_HIGHS or obstacle(problem) or any(declined(problem)):
        program = Program(problem)
        program.rows = [rows for rows in program.rows if rows is not towards]
        divisor = program.scaled(towards).divisor if towards else 1
        return highs_optimum(program, {name: gain / divisor for name, gain in gains.items()}, deadline)
    if towards and towards.limit:
        name, side = towards.limit
        kept = dict(problem.model.constraints)
        constraint = kept.pop(name)
        if others := [each for each in constraint.limits() if each[0] != side]:
            kept[name] = _with_limit(constraint, *others[0])
        problem = problem.with_only(kept)
    return solve_native(problem.with_objective(gains), Effort(deadline, 1e-5 if towards else 1)).levels


def nearest_limits(problem: Problem, name: str, deadline: Deadline) -> Iterator[tuple[Side, float]]:
    """For each side of `name`, the limit at which it fits with all else, rounded so that it still does."""
    constraint = problem.model.constraints[name]
    search = _bisected if math.isfinite(constraint.span[0]) else _pushed
    for side, limit in () if constraint.grouped_by else constraint.limits():
        # There is no figure if the others cannot hold either, or if an integer program is too hard.
        with suppress(InfeasibleError, SolverError, UnboundedError):
            reach = search(problem, name, side, deadline)
            if reach is not None and SIGN[side] * (limit - reach) > 0:
                step = 10.0 ** (min(math.floor(math.log10(abs(reach))), 3) - 3) if reach else 1.0
                yield side, round(SIGN[side] * math.floor(SIGN[side] * reach / step + FEASIBILITY) * step, 12) + 0.0


def _with_limit(constraint: Constraint, side: Side, limit: float) -> Constraint:
    return replace(constraint, min=limit if side == "min" else None, max=limit if side == "max" else None)


def _pushed(problem: Problem, name: str, side: Side, deadline: Deadline) -> float | None:
    """For a limit on one total: push the total as far as the other constraints allow."""
    limits = [rows for rows in problem.rows_of(name) if rows.limit == (name, side)]
    if [rows.bound.size for rows in limits] != [1]:
        return None
    return float(problem.model.constraints[name].values(problem, _furthest(problem, limits[0], deadline))[0])


def _bisected(problem: Problem, name: str, side: Side, deadline: Deadline) -> float | None:
    """For a share that every row must reach, which no single linear program finds."""
    constraint = problem.model.constraints[name]
    bad = getattr(constraint, side)
    good = constraint.span[0 if side == "min" else 1]
    hard = problem.model.integer and problem.size.size > _MOST_ROWS_FOR_HIGHS

    def holds(limit: float) -> bool:
        try:
            return feasible(
                problem.with_only({**problem.model.constraints, name: _with_limit(constraint, side, limit)}), deadline
            )
        except Unfinished as error:  # at the very edge, whole orders are hard both to find and to rule out
            if error.stop is Stop.TIME_LIMIT:
                raise
            return False

    if holds(bad) or not holds(good):
        return None
    for _ in range(11 if hard else 17):  # three digits, or five
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return None if good in constraint.span else good
