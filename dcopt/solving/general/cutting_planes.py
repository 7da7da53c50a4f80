"""Kelley's cutting-plane method: solve, add tangents near the solution, and solve again, until they are exact there."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dcopt.common.tolerances import FEASIBILITY, OPTIMALITY
from dcopt.errors import SolverError
from dcopt.plans.check import checked
from dcopt.plans.solution import Solution, Stop
from dcopt.program.formulation import Shortages
from dcopt.solving.effort import MOST_ROUNDS, Unfinished
from dcopt.solving.general.session import Run, Session

log = logging.getLogger("dcopt")


class _Round(NamedTuple):
    """One solution for each part. The value and the bound are in the objective's units."""

    solutions: list[Solution]
    value: float  # with the true shortages
    bound: float
    feasible: bool
    restore: Callable[[], None]
    shortages: list[Shortages]


def cutting_planes(session: Session) -> list[Solution]:
    """One solution for each part, which the session's variables hold afterwards."""
    best: _Round | None = None
    bound = math.inf
    target = _target(session, [])
    for number in range(1, MOST_ROUNDS + 1):
        asked = target * (session.weight or 1.0)
        try:
            run = session.solve(target / 2)
        except Unfinished as error:
            if best is None:
                raise
            return _result(session, best, bound, error.stop)
        latest = _read(session, run)
        bound = min(bound, latest.bound)
        if latest.feasible and (best is None or latest.value >= best.value):
            best = latest
        target = _target(session, (best or latest).solutions)
        gap = (bound - best.value) * session.money if best else math.inf
        log.info("%s, round %d: at most %.4g short of the optimum", session.solver.name, number, gap)

        if best and session.integer and gap <= target:
            return _result(session, best, bound, Stop.CONVERGED)
        if best and run.stop is not Stop.CONVERGED:
            return _result(session, best, bound, run.stop)
        aimed_wide = session.integer and asked * session.money > 1.5 * target
        if not (sum(part.tighten() for part in session.parts) or aimed_wide):
            # With no feasible round, the check of the plan will say what this one breaks.
            return _result(session, best if best and session.integer else latest, bound, run.stop)
    raise SolverError(f"{session.solver.name} did not converge in {MOST_ROUNDS} rounds. Try another solver.")


def _target(session: Session, solutions: list[Solution]) -> float:
    """The gap in money at which an integer program may stop."""
    programs = [part.program for part in session.parts]
    if programs[0].region:  # there the measure is one item's stake
        return session.effort.mip_gap * max(each.scale * max(each.size.size / 400, 0.02) for each in programs)
    if not solutions:  # profit is as a rule above a tenth of the stake
        return session.effort.mip_gap * sum(each.problem.stake for each in programs) / 10
    pairs = zip((part.problem() for part in session.parts), solutions, strict=True)
    return session.effort.mip_gap * min(each.yardstick(each.profit(it.levels)) for each, it in pairs)


def _read(session: Session, run: Run) -> _Round:
    bound = session.around.state().gain + run.gap
    session.make_exact()
    if session.weight is None:
        session.measure_weight()
    state = session.around.state()
    solutions = [part.solution(session.money) for part in session.parts]
    pairs = zip(session.parts, solutions, strict=True)
    broken = any(checked(part.problem(), replace(each, duals=None))[2] for part, each in pairs)
    feasible = not broken and bool((state.violations <= FEASIBILITY * state.sizes).all())
    return _Round(
        solutions, state.gain, bound, feasible, session.around.snapshot(), [part.solved for part in session.parts]
    )


def _result(session: Session, chosen: _Round, bound: float, stop: Stop) -> list[Solution]:
    if session.integer or stop is not Stop.CONVERGED:
        chosen.restore()
        for part, shortages in zip(session.parts, chosen.shortages, strict=True):
            part.solved = shortages
    gap = max(bound - chosen.value, 0.0) * session.money
    if not session.integer:
        return [replace(each, gap=gap, stop=stop, aim=OPTIMALITY) for each in chosen.solutions]
    return [Solution(each.levels, gap, stop, session.effort.mip_gap) for each in chosen.solutions]
