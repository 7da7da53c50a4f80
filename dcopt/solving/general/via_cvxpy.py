"""Running a solver through cvxpy."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.cvxpy.part import Part, formulation_of
from dcopt.errors import DcoptError, InfeasibleError, InputError, SolverError
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.program.program import Program
from dcopt.program.pull import Standing
from dcopt.solving.general.dialects import refusal
from dcopt.solving.general.functions import Function, function_report, returned_by
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.refinement import Effort, OutOfTime, Run, unbounded
from dcopt.solving.general.solvers import SOLVERS, Solver

_STATUSES = {"optimal": cp.OPTIMAL, "feasible": cp.OPTIMAL_INACCURATE, "time_limit": cp.USER_LIMIT}
_SQUARES = (
    "The usual cause is a square of large numbers in your own terms: write sum_squares(x / r) <= 1 or "
    "norm(x) <= r in place of sum_squares(x) <= r**2."
)


class CvxpySession(ModelledSession):
    """A cvxpy problem that holds one or more parts."""

    parts: Sequence[CvxpyFormulation]

    def __init__(self, problem: cp.Problem, parts: Sequence[Part], solver: Solver | None, effort: Effort) -> None:
        if not problem.is_dcp():
            culprit = next(each for each in (problem.objective, *problem.constraints) if not each.is_dcp())
            raise InputError(f"the problem is not convex by cvxpy's rules (DCP), because of {str(culprit)[:200]}.")
        self.parts, self._problem = [formulation_of(part) for part in parts], problem
        own = {id(constraint) for part in parts for constraint in part.constraints}
        self._others = [constraint for constraint in problem.constraints if id(constraint) not in own]
        self._named: Mapping[str, Any] = {}
        self.integer = problem.is_mixed_integer() or any(part.model.integer for part in parts)
        super().__init__(solver or SOLVERS["highs" if self.integer else "clarabel"], effort)
        used = {variable.id for each in (problem.objective, *self._others) for variable in each.variables()}
        for part in self.parts:
            part.shortage_matters = part.vectors["shortage"].id in used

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

    def _constraints(self) -> list[cp.Constraint]:
        return [*(each for part in self.parts for each in part.needed_constraints()), *self._others]

    def run(self, seconds: float | None) -> Run:
        name, problem = self.solver.name, cp.Problem(self._problem.objective, self._constraints())
        raw, inside = self._solve(problem, seconds)
        if "unbounded" in problem.status and self.enlarged:  # only if it has any solution, which few solvers check
            problem = cp.Problem(cp.Minimize(0), problem.constraints)
            self._solve(problem, seconds)
            if problem.status in cp.settings.SOLUTION_PRESENT:
                raise unbounded(name)
        if problem.status.startswith("infeasible"):
            raise InfeasibleError(f"{name} reports that the problem is infeasible.")
        if problem.status.startswith("unbounded"):
            raise unbounded(name)
        if not self.dialect.duals:
            for dual in (each for constraint in problem.constraints for each in constraint.dual_variables):
                dual.value = None

        late = problem.status != cp.OPTIMAL and self.timed_out(seconds, inside)
        stopped = OutOfTime(name) if late else SolverError(f"{name} ran out of iterations. Try another solver.")
        if self.integer:
            if name == "highs" and not np.isfinite(raw["info"].objective_function_value):
                raise stopped
            rejected = late and name == "highs" and raw["info"].num_primal_infeasibilities > 0
            return Run(not late, self.proved(self.dialect.shortfall(raw)), inside, rejected)
        if late or problem.status == cp.USER_LIMIT:
            raise stopped
        if problem.status == cp.OPTIMAL_INACCURATE and not self.solver.options:
            self.note(f"{name} calls its solution inaccurate, so the gap is not known.")
            return Run(True, math.inf, inside)
        return Run(True, 0.0, inside)

    def _solve(self, problem: cp.Problem, seconds: float | None) -> tuple[Any, float]:
        """Leave a status in the problem, and return the solver's own result and the time inside it."""
        name, options = self.solver.name, self.settings(seconds) | self.given
        options = {self.dialect.nest: options} if self.dialect.nest else options
        raw, built = None, time.perf_counter()
        try:
            with warnings.catch_warnings():
                # The status is read afterwards, and the plan is checked by plain evaluation.
                warnings.filterwarnings("ignore", r"Solution may be inaccurate|\s*The problem is either infeasible")
                warnings.filterwarnings("ignore", "invalid value", module="cvxpy.utilities.bounds")  # it drops those
                warnings.filterwarnings("error", "Unrecognized options")  # SciPy would go on without them
                data, chain, inverse = problem.get_problem_data(name.upper(), ignore_dpp=True, solver_opts=options)
                built = time.perf_counter()
                raw = chain.solve_via_data(problem, data, verbose=self.effort.verbose, solver_opts=options)
                if _interrupted(name, raw):
                    raise KeyboardInterrupt
                if name == "scipy" and "unbounded or infeasible" in raw.message:  # a failure, to cvxpy
                    problem.unpack(Solution(cp.settings.INFEASIBLE_OR_UNBOUNDED, None, {}, {}, {}))
                else:
                    problem.unpack_results(raw, chain, inverse)
        except MemoryError:
            raise
        except Exception as error:  # solvers share no error class
            if raw is not None and self.timed_out(seconds, time.perf_counter() - built):
                raise OutOfTime(name) from error
            raise self._failure(error, raw) from error
        return raw, time.perf_counter() - built

    def _failure(self, error: Exception, raw: Any) -> DcoptError:
        name, said = self.solver.name, str(error).strip()
        if "verbose=True" not in said:
            refused = refusal(name, self.given, said, error) if raw is None else None
            return refused or SolverError(f"{name} failed: {said}")
        if name == "cplex" and (cause := _why_cplex_failed(raw["model"])):
            return SolverError(f"cplex failed: {cause}")
        return SolverError(f"{name} met numerical trouble. {_SQUARES if self.enlarged else 'Try another solver.'}")

    def standing(self) -> Standing:
        objective, violations, sizes = self._problem.objective, [np.empty(0)], [np.empty(0)]
        for constraint in self._others:
            violations.append(np.ravel(constraint.violation()))
            sides = [np.abs(side.value) for side in constraint.args]
            if isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
                sizes.append(np.ravel(np.maximum(*sides)))
            else:
                sizes.append(np.full(violations[-1].size, max(map(np.max, sides))))
        gain = float(objective.value) * (1 if isinstance(objective, cp.Maximize) else -1)
        return Standing(gain, np.concatenate(violations), np.maximum(np.concatenate(sizes), 1e-3))

    def variables(self) -> list[Any]:
        return list(cp.Problem(self._problem.objective, self._constraints()).variables())

    def assign(self, variable: Any, value: Any) -> None:
        variable.save_value(value)

    def run_held(self) -> None:
        held = [each for part in self.parts for each in part.held()]
        duals = {dual: dual.value for each in self._others for dual in each.dual_variables}
        problem = cp.Problem(self._problem.objective, [*held, *self._others])
        self._solve(problem, self.effort.time_limit)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise InfeasibleError("no solution has these levels and shortages.")
        for dual, value in duals.items():
            dual.save_value(value)

    def close(self, status: str | None) -> None:
        problem = self._problem
        if status in _STATUSES:
            problem.unpack(Solution(_STATUSES[status], None, {v.id: v.value for v in problem.variables()}, {}, {}))
        else:
            gain = {cp.INFEASIBLE: -math.inf, cp.UNBOUNDED: math.inf}.get(status)
            value = gain and (gain if isinstance(problem.objective, cp.Maximize) else -gain)
            problem.unpack(Solution(status or cp.settings.INFEASIBLE_OR_UNBOUNDED, value, {}, {}, {}))
            if status is None:  # cvxpy has no public way to store this one
                vars(problem)["_status"] = cp.SOLVER_ERROR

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
