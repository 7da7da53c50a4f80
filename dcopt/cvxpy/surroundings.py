"""The user's own objective and constraints in a cvxpy problem: all that dcopt did not put there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from dcopt.cvxpy.evaluation import COMPARISONS, value_of, violation_of
from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.cvxpy.ids import refuse_shared_ids
from dcopt.errors import InputError
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.plans.limits import function_report
from dcopt.program.relaxation import State

_STATUSES = {"optimal": cp.OPTIMAL, "feasible": cp.OPTIMAL_INACCURATE, "time_limit": cp.USER_LIMIT}


class Surroundings:
    """A problem that holds these parts."""

    def __init__(self, problem: cp.Problem, parts: Sequence[CvxpyFormulation]) -> None:
        if not problem.is_dcp():
            culprit = next(each for each in (problem.objective, *problem.constraints) if not each.is_dcp())
            raise InputError(f"the problem is not convex by cvxpy's rules (DCP), because of {str(culprit)[:200]}.")
        ties = [each for part in parts for each in part.ties]
        parameters = [each for holder in (problem, *ties) for each in holder.parameters()]
        if unset := [each.name() for each in parameters if each.value is None]:
            raise InputError(f"the Parameter {unset[0]!r} has no value. Give it one before you solve.")
        self.problem = problem
        self._parts = parts
        self.gain = problem.objective.expr * (1 if isinstance(problem.objective, cp.Maximize) else -1)
        own = {id(constraint) for part in parts for constraint in part.constraints}
        self.constraints = [constraint for constraint in problem.constraints if id(constraint) not in own]
        listed = set(map(id, self.constraints))
        self.constraints += [each for each in ties if id(each) not in listed]
        refuse_shared_ids([problem.objective, *self.constraints, *(v for part in parts for v in part.vectors.values())])
        from_a_list = any(isinstance(each, cp.FiniteSet) for each in self.constraints)  # cvxpy adds binaries later
        self._used = {v.id: v for each in (problem.objective, *self.constraints) for v in each.variables()}
        whole = cp.Problem(problem.objective, [*problem.constraints, *self.constraints]).is_mixed_integer()
        self.integer = whole or from_a_list or any(part.program.integer for part in parts)
        for part in parts:
            part.shortage_matters = part.vectors["shortage"].id in self._used

    def by_name(self) -> dict[str, list[Any]]:
        """The user's constraints, by their labels or else by their places in the problem."""
        places = {id(each): f"constraints[{at}]" for at, each in enumerate(self.problem.constraints)}
        ties = {id(each) for part in self._parts for each in part.ties}
        named = dict[str, list[Any]]()
        for each in (each for each in self.constraints if id(each) not in ties):
            named.setdefault(getattr(each, "label", None) or places[id(each)], []).append(each)
        return named

    def state(self) -> State:
        violations, sizes = [np.empty(0)], [np.empty(0)]
        for constraint in self.constraints:
            violations.append(np.ravel(violation_of(constraint)))
            sides = [np.abs(value_of(side)) for side in constraint.args]
            if isinstance(constraint, COMPARISONS):
                sizes.append(np.ravel(np.maximum(*sides)))
            else:
                sizes.append(np.full(violations[-1].size, max(map(np.max, sides))))
        return State(
            float(value_of(self.gain).item()), np.concatenate(violations), np.maximum(np.concatenate(sizes), 1e-3)
        )

    def snapshot(self) -> Callable[[], None]:
        ours = (variable for part in self._parts for each in part.vectors.values() for variable in each.variables())
        values = [(variable, variable.value) for variable in (*self._used.values(), *ours)]
        return lambda: restore(values)

    def close(self, status: str | None) -> None:
        problem = self.problem
        if status in _STATUSES:
            with np.errstate(all="ignore"):
                problem.unpack(Solution(_STATUSES[status], None, {v.id: v.value for v in problem.variables()}, {}, {}))
            vars(problem)["_value"] = float(value_of(problem.objective.expr).item())
        else:
            gain = {cp.INFEASIBLE: -math.inf, cp.UNBOUNDED: math.inf}.get(status)
            value = gain and (gain if isinstance(problem.objective, cp.Maximize) else -gain)
            problem.unpack(Solution(status or cp.settings.INFEASIBLE_OR_UNBOUNDED, value, {}, {}, {}))
            if status is None:  # cvxpy has no public way to store this one
                vars(problem)["_status"] = cp.SOLVER_ERROR

    def report(self, constraint: Any, money: float) -> ConstraintReport:
        size = max(float(np.max(np.abs(value_of(side)))) for side in constraint.args)
        equal = isinstance(constraint, cp.constraints.Equality)
        if not isinstance(constraint, COMPARISONS):  # a cone
            return function_report(float(np.max(violation_of(constraint))), None, 0.0, size, None)
        # cvxpy stores left <= right. The limit is whichever side is constant, and else 0.
        left, right = (np.broadcast_to(value_of(side), constraint.shape).ravel() for side in constraint.args)
        at = int(np.argmax(np.abs(left - right) if equal else left - right))
        dual = None if self.integer or constraint.dual_value is None else float(np.sum(constraint.dual_value)) * money
        if constraint.args[0].is_constant():
            limit = float(left[at])
            return function_report(float(right[at]), limit, limit if equal else None, size, dual and -dual)
        value, limit = (left[at], right[at]) if constraint.args[1].is_constant() else (left[at] - right[at], 0.0)
        return function_report(float(value), float(limit) if equal else None, float(limit), size, dual)


def restore(values: Sequence[tuple[Any, Any]]) -> None:
    for variable, value in values:
        variable.save_value(value)
