"""Solve, add tangents near the solution, and solve again, until the tangents are exact there."""

from __future__ import annotations

import logging
import math
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dcopt.common.values import Array, number
from dcopt.errors import InputError, SolverError, UnboundedError
from dcopt.plans.check import Solution, inspect, tidy
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.program.formulation import Formulation
from dcopt.solving.general.solvers import Solver

log = logging.getLogger("dcopt")
INTEGER_SECONDS = 60.0
_MOST_ROUNDS = 100
_PATIENCE, _NEARLY = 6.0, 1e-4  # after so many seconds, this gap will do
_ROUNDING, OVERDRAWN = 1e-8, 2e-8  # what a solver's own tolerances leave of a gap, and on a limit
_GAP = re.compile("abstol|reltol|(reduced_)?tol_gap")  # the options of ECOS and Clarabel that set it
_HIGHS_INTEGER = {
    "mip_rel_gap": 0.0,
    "mip_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # its presolve drops smaller products, though a level of millions multiplies them
}


@dataclass(frozen=True)
class Effort:
    """When to stop. Only integer programs have a time limit unless one is given."""

    time_limit: float | None = None
    mip_gap: float = 1e-6
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False

    def __post_init__(self) -> None:
        number("mip_gap", self.mip_gap, 0, 1)
        if self.time_limit is not None and number("time_limit", self.time_limit) <= 0:
            raise InputError(f"time_limit must be above 0 seconds, not {self.time_limit}.")

    def seconds(self, integer: bool) -> float:
        """The time that a program is allowed."""
        return self.time_limit or (INTEGER_SECONDS if integer else math.inf)


@dataclass(frozen=True)
class Run:
    """One call of a solver that left a solution."""

    finished: bool = True  # false when the time limit ended it
    shortfall: float = 0.0  # the distance to an integer program's bound, in the objective's units
    seconds: float = 0.0  # inside the solver
    rejected: bool = False  # HiGHS stopped with a solution that it calls infeasible, and so with no true bound


def unbounded(solver: str) -> UnboundedError:
    """Only a user's own problem can be unbounded to a solver, since dcopt's own have ceilings."""
    return UnboundedError(
        f"{solver} reports that the problem is unbounded. Check that it maximises profit and that your own "
        "variables have limits, and give each level a capacity."
    )


class OutOfTime(SolverError):
    """The time limit came before any solution."""

    reason = "it found no whole orders that meet the limits in time"

    def __init__(self, solver: str) -> None:
        super().__init__(f"{solver} reached the time limit before it found a plan. Raise time_limit.")


class Session(ABC):
    """A whole problem in one back end, with the solver that runs it."""

    parts: Sequence[Formulation]
    integer: bool
    enlarged = True  # by a user's terms, which may depend on any row's shortage
    presolve = True  # of HiGHS, for an integer program
    money = 1.0  # the worth of one unit of the objective
    aim = 0.0  # the distance from its bound, in money, at which an integer program may stop
    weight = 1.0  # what a unit of profit counts in a user's objective, where that is known
    ease = 1.0  # what the solver's tolerances on the gap are multiplied by
    notes: tuple[str, ...] = ()

    def __init__(self, solver: Solver, effort: Effort) -> None:
        self.solver, self.effort = solver, effort
        if self.integer and not solver.integers:
            raise InputError(
                f"{solver.name} cannot solve integer programs, which case packs, minimum orders and integer "
                "variables need. Use the solver highs."
            )

    @abstractmethod
    def run(self, seconds: float | None) -> Run:
        """Solve once, or raise InfeasibleError, UnboundedError or SolverError."""

    def reports(self) -> dict[str, ConstraintReport]:
        """The constraints that came from a user's functions, at the current solution."""
        return {}

    def mark(self) -> tuple[float, Callable[[], None]] | None:
        """The present solution's worth in a user's objective, and a way back to it. None if it breaks their limits."""
        return None

    def options(self) -> dict[str, Any]:
        if not self.integer:
            return {key: each * self.ease if _GAP.match(key) else each for key, each in self.solver.options.items()}
        # A solver measures its relative gap against an objective that lacks the constant, so give it an absolute one.
        gap = {"mip_abs_gap": self.aim * self.weight / self.money}
        return _HIGHS_INTEGER | gap if self.solver.name == "highs" else dict(self.solver.options) | gap

    def persist(self, seconds: float | None) -> Run:
        """`run`. An interior point that circles round the optimum gets wider gaps to reach, and is judged later."""
        while True:
            try:
                return self.run(seconds)
            except SolverError as error:
                if isinstance(error, OutOfTime) or self.ease > 1e3 or not any(map(_GAP.match, self.solver.options)):
                    raise
                self.ease *= 300

    def yardstick(self, value: float) -> float:
        """The sum of money of which the gap is a share, when the objective has this value."""
        programs = [part.program for part in self.parts]
        if any(each.window or each.weights.max() > 1 for each in programs):  # then one item's stake is the measure
            return max(float(each.scale.max()) * max(each.scale.size / 400, 0.02) for each in programs)
        return max(abs(value), 1e-3 * sum(each.problem.stake for each in programs))


@dataclass
class Outcome(Solution):
    """A solution, with what it takes to look closer. Its shortfall is in the money of its program's objective."""

    values: dict[str, Array] = field(default_factory=dict)  # of all variables, in real units


class _Round(NamedTuple):
    worth: float
    restore: Callable[[], None]
    outcomes: list[Outcome]
    earned: float
    bound: float


def run_to_optimum(session: Session, *, keep_best: bool = False, seconds: float | None = None) -> list[Outcome]:
    """One solution per part. With `keep_best`, stopping early returns the best round, not the last.

    `seconds` stands in for the time limit. If the user gave none, an integer program that is not solved after a
    few seconds settles for a gap of 1e-4.
    """
    effort, start, inside = session.effort, time.perf_counter(), 0.0
    limit = seconds or effort.seconds(session.integer)
    rows = sum(part.program.size.size for part in session.parts)
    patience = min(limit / 2, _PATIENCE + rows / 100) if session.integer and not effort.time_limit else limit
    spell, planned = patience, False
    best, value, bound, enough = list[Outcome](), -math.inf, math.inf, effort.mip_gap
    kept: _Round | None = None  # of a user's own integer program, in case time cuts the next round short
    typical = sum(part.program.problem.stake for part in session.parts) / 10
    for round_number in range(1, _MOST_ROUNDS + 1):
        # Items under no limit are quick to solve, so they aim far closer, and go on until the tangents are exact.
        hard = enough > effort.mip_gap or session.enlarged or any(part.program.problem.rows for part in session.parts)
        session.aim = enough * session.yardstick(min(abs(value), typical)) / (2 if hard else 100)
        left, run = max(start + patience - time.perf_counter(), 1e-3), Run(finished=False)
        broken = False
        try:
            run = session.persist(left if math.isfinite(left) else None)
        except OutOfTime:
            if patience == limit and not (kept or (best and keep_best)):
                raise
        else:
            inside += run.seconds
            outcomes, earned, open_gap = _read(session, run)
            bound = min(bound, earned + open_gap) if keep_best else earned + open_gap
            broken = _broken(session, outcomes, run)
            planned = planned or not (broken or run.rejected)
            # Only tangents near a solution show whether it meets a user's limits, so then the latest one counts.
            exact = run.finished and (session.enlarged or not session.integer)
            if exact or not keep_best or (not broken and earned > value):
                best, value = outcomes, earned
            mark = session.mark() if session.integer and not (broken or keep_best) else None
            if mark and (run.finished or kept is None or mark[0] > kept.worth):
                kept = _Round(*mark, outcomes, earned, bound)
        if kept and not run.finished:
            kept.restore()
            best, value, bound = kept.outcomes, kept.earned, kept.bound
        gap = max(bound - value, 0.0) / session.yardstick(value) if best else math.inf
        log.info("%s, round %d: gap %.1e", session.solver.name, round_number, gap)
        if not run.finished and patience < limit:
            # With no plan yet, more time for the same search seldom helps. Loose tangents may have let its solution
            # past a limit, or HiGHS's presolve may have spoilt the program.
            mended = [part.tighten() for part in session.parts if broken and not planned]
            session.presolve = session.presolve and planned
            patience, enough = min(patience + spell, limit) if any(mended) else limit, max(enough, _NEARLY)
        elif not run.finished:
            break
        if session.integer and gap <= enough and (hard or not run.finished) and keep_best and not session.enlarged:
            break
        tightened = [part.tighten() for part in session.parts if run.finished]
        aimed = not session.integer or gap <= enough or session.aim <= enough * session.yardstick(value)
        if run.finished and not any(tightened) and aimed:
            break
    else:
        raise SolverError(
            f"{session.solver.name} left a gap of {gap:.1e} after {_MOST_ROUNDS} rounds. Try another solver."
        )
    if not best:
        if not run.finished:
            raise OutOfTime(session.solver.name)
        best, value = outcomes, earned  # the check of the plan will say what it breaks
    proved = gap <= max(effort.mip_gap, _ROUNDING) or (not session.integer and math.isfinite(gap))
    for outcome in best:
        outcome.status = "optimal" if proved else "feasible" if run.finished or gap <= enough else "time_limit"
        outcome.shortfall = max(bound - value, 0.0) if math.isfinite(bound) else None
        outcome.solve_seconds, outcome.build_seconds = inside, time.perf_counter() - start - inside
    return best


def breaks_a_limit(part: Formulation, solution: Solution) -> bool:
    """Whether the check of a plan would refuse these levels."""
    problem = part.program.problem
    return bool(inspect(problem, tidy(problem, solution.levels))[1])


def _broken(session: Session, outcomes: Sequence[Outcome], run: Run) -> bool:
    """Whether the solution passes a limit. A search that is cut short may leave one that it had itself rejected."""
    return any(
        part.program.overdrawn(each.levels, OVERDRAWN).any() or (not run.finished and breaks_a_limit(part, each))
        for part, each in zip(session.parts, outcomes, strict=True)
    )


def _read(session: Session, run: Run) -> tuple[list[Outcome], float, float]:
    """The solution of each part, what they truly earn, and how much more the solver's bound allows."""
    outcomes, earned = [], 0.0
    open_gap = math.inf if run.rejected else run.shortfall * session.money / session.weight
    for part in session.parts:
        outcome = Outcome(**vars(part.solution(session.money)))
        part.make_exact()
        if session.integer:
            outcome.duals = outcome.capacity_price = None
        outcome.reports, outcome.notes = session.reports(), session.notes
        outcome.values = part.real_values()
        earned += part.program.earned(outcome.levels)
        open_gap += part.overstatement(outcome.levels)
        outcomes.append(outcome)
    return outcomes, earned, open_gap
