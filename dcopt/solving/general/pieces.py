"""A problem in the pieces that a general solver does best with.

Groups that share no limit go into one linear program, each weighted to the same scale. Integer groups are kept apart,
because branching on one would multiply the branches of all others.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.model.problem import Problem
from dcopt.plans.check import Solution
from dcopt.program.groups import Piece, groups_of
from dcopt.program.orders import distant_ceiling, floor_ceiling
from dcopt.program.program import Program, typical_stakes
from dcopt.solving.general.beyond import doubt_beyond, out_of_reach
from dcopt.solving.general.closer import Opener, look_closer
from dcopt.solving.general.recheck import SECOND_SEARCH, checked_optimum
from dcopt.solving.general.refinement import Effort

_BATCH, _MOST_BATCHES = 8, 32  # small groups share a program, since building one takes longer than solving it
_ROUNDING = 1e-8  # of a gap
_STRETCH = 1000  # times a typical quantity


def by_pieces(
    problem: Problem,
    formulation: str,
    ceiling: Array,
    size: Array,
    opener: Opener,
    effort: Effort,
    *,
    linked: bool,
    deadline: float,
) -> Solution:
    """The optimum up to `ceiling`, or as far beyond as a floor may draw whole orders.

    Items are all `linked` when a user's functions may tie any of them together.
    """
    model = problem.model
    if model.integer:
        ceiling = np.maximum(ceiling, floor_ceiling(problem))
    groups = np.zeros(len(model.items), np.intp) if linked else groups_of(problem)

    def optimum(piece: Problem, items: Array, share: float, ceiling: Array = ceiling) -> Solution:
        now, members = time.perf_counter(), groups[items].repeat(model.shape[1])
        seconds = max(share * (deadline - now), 1e-3)
        scale = typical_stakes(piece, size[items].ravel(), members)
        session = opener([Program(piece, formulation, ceiling=ceiling[items], size=size[items], scale=scale)])
        outcomes = checked_optimum(session, keep_best=True, seconds=seconds)
        return look_closer(session, outcomes, opener, now + seconds, members)[0]

    batches = _batches(groups) if model.integer else []
    if len(batches) < 2:
        solution = optimum(problem, np.arange(groups.size), 1)
        left, distant = deadline - time.perf_counter(), np.maximum(ceiling, distant_ceiling(problem))
        clear = _clear(problem, solution, ceiling)
        if linked and model.integer and clear and left > 0 and (distant > ceiling).any():  # a function may be a floor
            share = min(2 * max(SECOND_SEARCH, solution.solve_seconds) / left, 1)
            with suppress(InfeasibleError, SolverError, UnboundedError):
                solution = _better(problem, solution, optimum(problem, np.arange(groups.size), share, distant))
    else:
        solution, waiting = Solution(np.empty(model.shape)), groups.size
        for items in batches:
            # Most pieces need far less than their share of the time, so each may take more.
            part = optimum(Piece.cut(problem, items), items, math.sqrt(items.size / waiting))
            solution.levels[items], waiting = part.levels, waiting - items.size
            _add(solution, part)
    if model.integer and (stretched := _stretched(problem, size)).any():
        solution.status = "feasible" if solution.status == "optimal" else solution.status
        solution.shortfall = None
        solution.notes += (
            f"A fill rate draws {first_row(model, stretched)[1]} so far above its own demand that the solver's bound "
            "cannot be trusted. Give it a capacity.",
        )
    if model.integer and _clear(problem, solution, ceiling):
        doubt_beyond(problem, solution, ceiling, out_of_reach(problem))
    if model.integer and solution.status == "optimal" and solution.shortfall:
        # One piece's loss can cancel another's profit, which leaves the sum with a larger share of doubt.
        value = profit.profit(model, solution.levels, problem.demand)
        if problem.gap(value + solution.shortfall, value) > max(effort.mip_gap, _ROUNDING):
            solution.status = "feasible"
    return solution


def _clear(problem: Problem, solution: Solution, ceiling: Array) -> bool:
    """Whether the levels stay clear of these ceilings, which will otherwise be raised."""
    return bool(np.all((solution.levels < ceiling / 2) | (ceiling >= problem.model.highest)))


def _stretched(problem: Problem, size: Array) -> Array:
    """The positions under a limit on shortage whose units have grown so large that their tangents are lost in them."""
    return np.asarray(problem.shortage_limited() & (size > _STRETCH * problem.size).ravel())


def _better(problem: Problem, first: Solution, second: Solution) -> Solution:
    """The first solution, unless the second beats its bound."""
    before, after = (profit.profit(problem.model, each.levels, problem.demand) for each in (first, second))
    if problem.gap(after, before + (first.shortfall or 0.0)) <= _ROUNDING:
        return first
    return replace(second, status="feasible") if second.status == "time_limit" else second  # not the user's limit


def _batches(groups: Array) -> list[Array]:
    """The items of each piece, with the largest groups last, where they get the time that is left."""
    counts = np.bincount(groups)
    order = np.argsort(counts, kind="stable")
    batch = np.empty(counts.size, np.intp)
    batch[order] = (np.cumsum(counts[order]) - 1) // max(_BATCH, groups.size // _MOST_BATCHES)
    return [np.flatnonzero(batch[groups] == each) for each in np.unique(batch)]


def _add(whole: Solution, part: Solution) -> None:
    whole.status = max(whole.status, part.status, key=["optimal", "feasible", "time_limit"].index)
    known = whole.shortfall is not None and part.shortfall is not None
    whole.shortfall = (whole.shortfall or 0) + (part.shortfall or 0) if known else None
    whole.notes = tuple(dict.fromkeys(whole.notes + part.notes))
    whole.solve_seconds += part.solve_seconds
