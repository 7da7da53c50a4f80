"""Running a solver through cvxpy."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.cvxpy import CvxpyFormulation, Part, formulation_of
from dcopt.errors import InfeasibleError, InputError, SolverError
from dcopt.plans.plan import ConstraintReport
from dcopt.program.program import Program
from dcopt.solving.general.refinement import (
    Effort,
    Function,
    OutOfTime,
    Run,
    Session,
    function_report,
    returned_by,
    unbounded,
)
from dcopt.solving.general.solvers import SOLVERS, Solver

_ECOS_INTERRUPTED = -4  # ECOS catches Ctrl-C itself, and cvxpy would report that as a failure
_SQUARES = (
    "The usual cause is a square of large numbers in your own terms: write sum_squares(x / r) <= 1 or "
    "norm(x) <= r in place of sum_squares(x) <= r**2."
)


class CvxpySession(Session):
    """A cvxpy problem that holds one or more parts."""

    parts: Sequence[CvxpyFormulation]

    def __init__(self, problem: cp.Problem, parts: Sequence[Part], solver: Solver | None, effort: Effort) -> None:
        if not problem.is_dcp():
            culprit = next(each for each in (problem.objective, *problem.constraints) if not each.is_dcp())
            raise InputError(f"the problem is not convex by cvxpy's rules (DCP), because of {str(culprit)[:200]}.")
        self.parts, self._objective = [formulation_of(part) for part in parts], problem.objective
        own = {id(constraint) for part in parts for constraint in part.constraints}
        self._others = [constraint for constraint in problem.constraints if id(constraint) not in own]
        self._named: Mapping[str, Any] = {}
        self.integer = problem.is_mixed_integer() or any(part.model.integer for part in parts)
        super().__init__(solver or SOLVERS["highs" if self.integer else "clarabel"], effort)

    @classmethod
    def of(
        cls, program: Program, functions: Mapping[str, Function], solver: Solver | None, effort: Effort
    ) -> CvxpySession:
        """dcopt's own problem, with the constraints that a user's functions add."""
        part, extra = Part(CvxpyFormulation(program)), dict[str, Any]()
        for name, function in functions.items():
            extra |= returned_by(name, function, part, "cvxpy", lambda each: isinstance(each, cp.Constraint))
        for name, constraint in extra.items():
            if not constraint.is_dcp():
                raise InputError(
                    f"the constraint {name!r} is not convex by cvxpy's rules (DCP). Write it as convex <= concave, "
                    "or as an equality of linear terms."
                )
        session = cls(
            cp.Problem(cp.Maximize(part.profit / program.money), list(extra.values())), [part], solver, effort
        )
        session.money, session._named, session.enlarged = program.money, extra, bool(extra)
        return session

    def run(self, seconds: float | None) -> Run:
        name, options = self.solver.name, self.options()
        if seconds is not None and self.solver.time_option:
            options[self.solver.time_option] = seconds
        problem = cp.Problem(self._objective, [*(c for part in self.parts for c in part.constraints), *self._others])
        try:
            with warnings.catch_warnings():
                # The status is read below, and the plan is checked by plain evaluation.
                warnings.filterwarnings("ignore", r"Solution may be inaccurate|\s*The problem is either infeasible")
                data, chain, inverse = problem.get_problem_data(name.upper(), solver_opts=options)
                built = time.perf_counter()
                raw = chain.solve_via_data(problem, data, solver_opts=options)
                if name == "ecos" and raw["info"]["exitFlag"] == _ECOS_INTERRUPTED:
                    raise KeyboardInterrupt
                problem.unpack_results(raw, chain, inverse)
        except (cp.SolverError, ValueError) as error:
            if "verbose=True" not in str(error):
                raise SolverError(f"{name} failed: {str(error).strip()}") from error
            raise SolverError(
                f"{name} met numerical trouble. {_SQUARES if self.enlarged else 'Try another solver.'}"
            ) from error
        inside = time.perf_counter() - built

        if problem.status.startswith("infeasible"):
            raise InfeasibleError(f"{name} reports that the problem is {problem.status.replace('_', ' ')}.")
        if problem.status.startswith("unbounded"):
            raise unbounded(name)
        info, finished, shortfall = problem.solver_stats.extra_stats, problem.status != cp.USER_LIMIT, 0.0
        if self.integer and name == "highs":
            if not np.isfinite(info.objective_function_value):
                raise OutOfTime(name)
            shortfall = abs(info.objective_function_value - info.mip_dual_bound)
        elif not finished:
            raise (OutOfTime(name) if seconds else SolverError(f"{name} ran out of iterations. Try another solver."))
        if problem.status == cp.OPTIMAL_INACCURATE and not self.solver.options:
            self.notes = (f"{name} calls its solution inaccurate, so the gap may be larger than stated.",)
        return Run(finished, shortfall, inside)

    def reports(self) -> dict[str, ConstraintReport]:
        return {name: self._report(constraint) for name, constraint in self._named.items()}

    def _report(self, constraint: Any) -> ConstraintReport:
        size = max(float(np.max(np.abs(side.value))) for side in constraint.args)
        equal = isinstance(constraint, cp.constraints.Equality)
        if not equal and not isinstance(constraint, cp.constraints.Inequality):  # a cone
            return function_report(float(np.max(constraint.violation())), None, 0.0, size, None)
        # cvxpy stores left <= right. The limit is whichever side is constant, and else 0.
        left, right = (np.broadcast_to(side.value, constraint.shape).ravel() for side in constraint.args)
        at = int(np.argmax(np.abs(left - right) if equal else left - right))
        dual = (
            None if self.integer or constraint.dual_value is None else float(np.sum(constraint.dual_value)) * self.money
        )
        if constraint.args[0].is_constant():
            limit = float(left[at])
            return function_report(float(right[at]), limit, limit if equal else None, size, dual and -dual)
        value, limit = (left[at], right[at]) if constraint.args[1].is_constant() else (left[at] - right[at], 0.0)
        return function_report(float(value), float(limit) if equal else None, float(limit), size, dual)
