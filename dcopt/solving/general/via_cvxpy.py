"""The adapter that runs a solver through cvxpy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.common.clock import Stopwatch
from dcopt.common.concurrency import own_warning_filters
from dcopt.cvxpy.far_limits import all_hold, drop_far_limits, far_for
from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.cvxpy.part import Part
from dcopt.cvxpy.substitution import CvxpySubstitution
from dcopt.cvxpy.surroundings import Surroundings, restore
from dcopt.errors import DcoptError, InfeasibleError, InputError, SolverError
from dcopt.plans.solution import Stop
from dcopt.program.program import Program
from dcopt.solving.effort import Effort, Unfinished
from dcopt.solving.general.dialects import refusal
from dcopt.solving.general.functions import Function, returned_by
from dcopt.solving.general.session import Run, Session
from dcopt.solving.general.solvers import SOLVERS, Solver

_SQUARES = (
    "The usual cause is a square of large numbers in your own terms: write sum_squares(x / r) <= 1 or "
    "norm(x) <= r in place of sum_squares(x) <= r**2."
)


class CvxpySession(Session):
    """A cvxpy problem that holds one or more parts."""

    parts: Sequence[CvxpyFormulation]
    around: Surroundings

    def __init__(
        self, problem: cp.Problem, parts: Sequence[CvxpyFormulation], solver: Solver | None, effort: Effort
    ) -> None:
        around = Surroundings(problem, parts)
        super().__init__(parts, around, solver or SOLVERS["highs" if around.integer else "clarabel"], effort)

    @classmethod
    def of(
        cls, program: Program, functions: Mapping[str, Function], solver: Solver | None, effort: Effort
    ) -> CvxpySession:
        """dcopt's own problem, with the constraints that a user's functions add."""
        part = CvxpyFormulation(program)
        extra = dict[str, Any]()
        for name, function in functions.items():
            extra |= returned_by(name, function, Part(part), "cvxpy", lambda each: isinstance(each, cp.Constraint))
        for name, constraint in extra.items():
            if not constraint.is_dcp():
                raise InputError(
                    f"the constraint {name!r} is not convex by cvxpy's rules (DCP). Write it as convex <= concave, "
                    "or as an equality of linear terms."
                )
        problem = cp.Problem(cp.Maximize(part.profit / program.money), list(extra.values()))
        session = cls(problem, [part], solver, effort)
        session.named = extra
        return session

    def substituted(
        self, programs: Sequence[Program], unit: float, hold_integers: bool
    ) -> tuple[Session, Callable[[], None]]:
        parts = [CvxpyFormulation(each) for each in programs]
        pairs = list(zip(self.parts, parts, strict=True))
        change = CvxpySubstitution(self.around.gain, self.around.constraints, pairs, unit, hold_integers=hold_integers)
        return CvxpySession(change.problem, parts, self.solver, self.effort), change.copy_back

    def _constraints(self) -> list[Any]:
        return [*(each for part in self.parts for each in part.needed_constraints()), *self.around.constraints]

    def has_a_solution(self, without: Sequence[Any] = ()) -> bool:
        left_out = set(map(id, without))
        kept = [each for each in self._constraints() if id(each) not in left_out]
        return self._solve(cp.Minimize(0), kept)[0] in cp.settings.SOLUTION_PRESENT

    def run(self) -> Run:
        name = self.solver.name
        constraints = self._constraints()
        status, raw = self._solve(self.around.problem.objective, constraints)
        if "unbounded" in status and self.has_a_solution():  # which few solvers check
            raise self.unbounded()
        if status not in cp.settings.SOLUTION_PRESENT:
            raise InfeasibleError(f"{name} reports that the problem is infeasible.")
        if not self.dialect.duals:
            restore([(dual, None) for each in constraints for dual in each.dual_variables])

        stop = Stop.CONVERGED if status == cp.OPTIMAL else self.why_stopped()
        if self.integer:
            if name == "highs" and not np.isfinite(raw["info"].objective_function_value):
                raise Unfinished(name, stop)
            return Run(stop, self.proved(self.dialect.bound_gap(raw)))
        if stop is Stop.TIME_LIMIT:
            raise Unfinished(name, stop)
        if status == cp.USER_LIMIT:
            raise SolverError(f"{name} ran out of iterations. Try another solver.")
        if status == cp.OPTIMAL_INACCURATE and not self.solver.options:
            self.note(f"{name} calls its solution inaccurate, so the gap is not known.")
            return Run(gap=math.inf)
        return Run()

    def _options(self) -> dict[str, Any]:
        options = self.settings() | self.given
        return {self.dialect.nest: options} if self.dialect.nest else options

    def _solve(self, objective: Any, constraints: list[Any], far: float | None = None) -> tuple[str, Any]:
        """cvxpy's status, and the solver's own result."""
        name = self.solver.name
        problem = cp.Problem(objective, constraints)
        options = self._options()
        raw = None
        try:
            with _quietly():
                data, chain, inverse = problem.get_problem_data(name.upper(), ignore_dpp=True, solver_opts=options)
            relaxed = drop_far_limits(name, data, far or far_for(part.program.problem for part in self.parts))
            watch = Stopwatch()
            with _quietly() if name == "scipy" else nullcontext():  # other solvers run side by side
                raw = chain.solve_via_data(problem, data, verbose=self.effort.verbose, solver_opts=self._options())
            self.seconds += watch.seconds
            if _interrupted(name, raw):
                raise KeyboardInterrupt
            if name == "scipy" and "unbounded or infeasible" in raw.message:  # a failure, to cvxpy
                return cp.settings.INFEASIBLE_OR_UNBOUNDED, raw
            with _quietly():
                problem.unpack_results(raw, chain, inverse)
        except MemoryError:
            raise
        except Exception as error:  # solvers share no error class
            if raw is not None and self.effort.deadline.passed:
                raise Unfinished(name, Stop.TIME_LIMIT) from error
            raise self._failure(error, raw) from error
        solved = problem.status in cp.settings.SOLUTION_PRESENT
        if relaxed and problem.status != cp.INFEASIBLE and not (solved and all_hold(problem)):
            return self._solve(objective, constraints, math.inf)
        return problem.status, raw

    def _failure(self, error: Exception, raw: Any) -> DcoptError:
        name = self.solver.name
        said = str(error).strip()
        if "cannot solve this problem" in said or "do not support the cones" in said:  # by cvxpy's version
            remedy = "Make them piecewise linear, or use a solver such as scip" if self.integer else "Use clarabel"
            return SolverError(f"{name} cannot take your curved terms{' beside integers' * self.integer}. {remedy}.")
        if "verbose=True" not in said:
            refused = refusal(name, self.given, said, error) if raw is None else None
            return refused or SolverError(f"{name} failed: {said}")
        if name == "cplex" and (cause := _why_cplex_failed(raw["model"])):
            return SolverError(f"cplex failed: {cause}")
        squares = any(each.args[0].has_quadratic_term() for each in self.around.constraints)
        return SolverError(f"{name} met numerical trouble. {_SQUARES if squares else 'Try another solver.'}")

    def run_held(self) -> None:
        held = [each == each.value for part in self.parts for each in part.vectors.values() if each.value is not None]
        duals = [(dual, dual.value) for each in self.around.constraints for dual in each.dual_variables]
        if self._solve(self.around.problem.objective, [*held, *self.around.constraints])[0] not in (
            cp.OPTIMAL,
            cp.OPTIMAL_INACCURATE,
        ):
            raise InfeasibleError("no solution has these levels and shortages.")
        restore(duals)

    def close(self, status: str | None) -> None:
        self.around.close(status)


@contextmanager
def _quietly() -> Iterator[None]:
    """The status is read afterwards, and the plan is checked by plain evaluation."""
    with own_warning_filters():
        warnings.filterwarnings("ignore", r"Solution may be inaccurate|\s*The problem is either infeasible")
        warnings.filterwarnings("ignore", "invalid value", module="cvxpy.utilities.bounds")  # it drops those
        warnings.filterwarnings("error", "Unrecognized options")  # SciPy would go on without them
        yield


def _interrupted(name: str, raw: Any) -> bool:
    """These solvers catch Ctrl-C themselves, and cvxpy would report that as a failure."""
    if name in ("ecos", "ecos_bb"):
        return bool(raw["info"]["exitFlag"] == -4)
    if name == "scs":
        return bool(raw["info"]["status_val"] == -5)
    if name == "osqp":
        return bool(raw.info.status == "interrupted")
    return name == "scip" and raw.get("scip_status") == "userinterrupt"


def _why_cplex_failed(model: Any) -> str | None:
    """cvxpy swallows what CPLEX raises, such as the size limit of its free edition."""
    try:
        model.solve()
    except Exception as error:
        return str(error)
    return None
