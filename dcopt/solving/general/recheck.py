"""A second search of an integer program, since HiGHS's proof can be false where quantities differ widely.

Its presolve counts a level of millions in single packs, each of which then looks worthless, and may cut off the best
plan. Nothing in the result shows that. A search without presolve goes wrong far less, and in other places.
"""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.program.program import Program
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.refinement import OVERDRAWN, Outcome, Session, log, run_to_optimum

_WIDE = 1e4  # the ratio of quantities, or of stakes, from which one search is not trusted
SECOND_SEARCH = 1.0  # seconds, unless the first one took longer


def checked_optimum(session: Session, *, keep_best: bool = False, seconds: float | None = None) -> list[Outcome]:
    """`run_to_optimum`. If a second search beats the first one's bound, its plan and its bound stand instead."""
    start = time.perf_counter()
    first = run_to_optimum(session, keep_best=keep_best, seconds=seconds)
    spent = time.perf_counter() - start
    left = (seconds or session.effort.seconds(integer=True)) - spent
    if not (isinstance(session, ModelledSession) and _doubtful(session)) or first[0].shortfall is None or left <= 0:
        return first

    def value(outcomes: Sequence[Outcome]) -> float:
        if not keep_best:  # a user's own objective, whose variables hold the last solution
            return session.gain_in_money()
        return sum(part.program.earned(each.levels) for part, each in zip(session.parts, outcomes, strict=True))

    bound, restore = value(first) + first[0].shortfall, session.keep()
    log.info("searching again without presolve")
    session.presolve = False
    try:
        second = run_to_optimum(session, keep_best=keep_best, seconds=min(left, max(SECOND_SEARCH, spent)))
    except (InfeasibleError, SolverError, UnboundedError):
        second = []
    finally:
        session.presolve = True
    pairs = zip(session.parts, second, strict=False)
    holds = second and not any(part.program.overdrawn(each.levels, OVERDRAWN).any() for part, each in pairs)
    if not (holds and value(second) > bound + session.aim):
        restore()
        for outcome in first:
            outcome.solve_seconds += second[0].solve_seconds if second else 0.0
        return first
    for outcome in second:
        outcome.solve_seconds += first[0].solve_seconds
        if outcome.status == "time_limit":  # which was not the user's
            outcome.status = "feasible"
    return second


def _doubtful(session: ModelledSession) -> bool:
    ours = session.solver.name == "highs" and session.solver.engine is None and "presolve" not in session.given
    return session.integer and ours and any(_wide(part.program) for part in session.parts)


def _wide(program: Program) -> bool:
    problem = program.problem
    stakes = problem.stakes[problem.stakes > 0]
    return bool(program.size.max() > _WIDE or stakes.max(initial=0) > _WIDE * stakes.min(initial=np.inf))
