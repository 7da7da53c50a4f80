"""Solve, add tangents near the solution, and solve again, until the tangents are exact there."""

from __future__ import annotations

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcopt.common.values import number
from dcopt.errors import InputError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.plans.limits import TOLERANCE
from dcopt.plans.plan import ConstraintReport
from dcopt.plans.review import Solution
from dcopt.program.formulation import Formulation
from dcopt.solving.general.solvers import Solver

Function = Callable[[Any], Any]  # from a cvxpy part or a Pyomo block to one constraint or several

log = logging.getLogger("dcopt")
INTEGER_SECONDS = 60.0
_MOST_ROUNDS = 100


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


@dataclass(frozen=True)
class Run:
    """One call of a solver that left a solution."""

    finished: bool = True  # false when the time limit ended it
    shortfall: float = 0.0  # the distance to an integer program's bound, in the objective's units
    seconds: float = 0.0  # inside the solver


def unbounded(solver: str) -> UnboundedError:
    """Only a user's own problem can be unbounded to a solver, since dcopt's own have ceilings."""
    return UnboundedError(
        f"{solver} reports that the problem is unbounded. Check that it maximises profit and that your own "
        "variables have limits, and give each level a capacity."
    )


class OutOfTime(SolverError):
    """The time limit came before any solution."""

    def __init__(self, solver: str) -> None:
        super().__init__(f"{solver} reached the time limit before it found a plan. Raise time_limit.")


class Session(ABC):
    """A whole problem in one back end, with the solver that runs it."""

    parts: Sequence[Formulation]
    integer: bool
    enlarged = True  # by a user's terms, which may depend on any row's shortage
    money = 1.0  # the worth of one unit of the objective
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

    def options(self) -> dict[str, Any]:
        options = dict(self.solver.options)
        if self.integer and self.solver.name == "highs":
            # HiGHS measures its gap against an objective that lacks the constant, so give it an absolute one.
            worth = sum(part.program.problem.stake for part in self.parts) / 20 / self.money
            options = {
                "mip_rel_gap": 0.0,
                "mip_abs_gap": self.effort.mip_gap * worth,
                "mip_feasibility_tolerance": 1e-8,
            }
        return options


def run_to_optimum(session: Session, *, keep_best: bool = False) -> list[Solution]:
    """One solution per part. With `keep_best`, running out of time returns the best round, not the last."""
    limit = session.effort.time_limit or (INTEGER_SECONDS if session.integer else None)
    start, inside = time.perf_counter(), 0.0
    best, value, bound = list[Solution](), -float("inf"), float("inf")
    for round_number in range(1, _MOST_ROUNDS + 1):
        try:
            run = session.run(None if limit is None else max(limit - (time.perf_counter() - start), 1e-3))
        except OutOfTime:
            if not (best and keep_best):
                raise
            finished = False
            break
        inside += run.seconds
        solutions, earned, open_gap = [], 0.0, run.shortfall * session.money
        for part in session.parts:
            problem, solution = part.program.problem, part.solution(session.money)
            part.make_exact()
            if session.integer:
                solution.duals = solution.capacity_price = None
            solution.reports, solution.notes = session.reports(), session.notes
            earned += profit.profit(problem.model, solution.levels, problem.demand)
            open_gap += part.program.overstatement(solution.levels)
            solutions.append(solution)
        bound = min(bound, earned + open_gap) if keep_best else earned + open_gap
        if run.finished or not keep_best or earned > value:
            best, value = solutions, earned
        gap = problem.gap(bound, value)
        log.info("%s, round %d: gap %.1e", session.solver.name, round_number, gap)
        good_enough = session.integer and gap <= session.effort.mip_gap
        finished = run.finished or good_enough
        if not run.finished:
            break
        tightened = [part.tighten(limited_only=good_enough and not session.enlarged) for part in session.parts]
        if not any(tightened):
            break
    else:
        raise SolverError(
            f"{session.solver.name} left a gap of {gap:.1e} after {_MOST_ROUNDS} rounds. Try another solver."
        )
    for solution in best:
        solution.status = "optimal" if finished else "time_limit"
        solution.shortfall = max(bound - value, 0.0)
        solution.solve_seconds, solution.build_seconds = inside, time.perf_counter() - start - inside
    return best


def named(functions: Sequence[Function]) -> dict[str, Function]:
    """Each function under its own name, or under its place in the list if it has none or shares it."""
    names = [getattr(function, "__name__", "<lambda>") for function in functions]
    return {
        name if name != "<lambda>" and names.count(name) == 1 else f"function_{at}": function
        for at, (name, function) in enumerate(zip(names, functions, strict=True), 1)
    }


def returned_by(
    name: str, function: Function, target: object, backend: str, kind: Callable[[Any], bool]
) -> dict[str, Any]:
    """The constraints that a user's function returns, named after it."""
    try:
        result = function(target)
        several = isinstance(result, list | tuple) or hasattr(result, "__next__")
        constraints = list(result) if several else [result]
    except Exception as error:
        raise InputError(
            f"the constraint function {name!r} failed on the {backend} part: {type(error).__name__}: {error}"
        ) from error
    for constraint in constraints:
        if not kind(constraint):
            raise InputError(f"the constraint function {name!r} must return {backend} constraints, not {constraint!r}.")
    return {name: constraints[0]} if len(constraints) == 1 else {f"{name}[{at}]": c for at, c in enumerate(constraints)}


def function_report(
    value: float, low: float | None, high: float | None, size: float, price: float | None
) -> ConstraintReport:
    """The report for a constraint from a user's function. `size` is a typical size of its terms."""
    room = min(float("inf") if low is None else value - low, float("inf") if high is None else high - value)
    allowed = TOLERANCE * max(size, abs(value), 1.0)
    binding = abs(room) <= allowed
    price = price if price is None or binding else 0.0
    return ConstraintReport(
        kind="function",
        min=low,
        max=high,
        value=value,
        met=room >= -allowed,
        binding=binding,
        shadow_price=price,
    )
