"""Running a solver through Pyomo."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.core.expr.visitor import identify_variables
from pyomo.opt import TerminationCondition as Ending

from dcopt.errors import DcoptError, InfeasibleError, InputError, SolverError
from dcopt.plans.plan import ConstraintReport
from dcopt.program.program import Program
from dcopt.pyomo.block import StockBlock, block_of, formulation_of
from dcopt.pyomo.casadi_ipopt import ipopt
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
from dcopt.solving.general.solvers import SOLVERS, Solver, find

_SOLVED = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)


class PyomoSession(Session):
    """A Pyomo model that holds one or more stock blocks."""

    def __init__(self, model: Any, blocks: Sequence[StockBlock], solver: Solver | None, effort: Effort) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the Pyomo model needs one active objective, and it has {len(objectives)}.")
        if any(block.model() is not model.model() for block in blocks):
            raise InputError("a stock block is not part of this Pyomo model. Attach it first: m.stock = block.")
        self._model, self.parts = model, [formulation_of(block) for block in blocks]
        self._named: Mapping[str, Any] = {}
        self.integer = any(not (v.is_continuous() or v.fixed) for v in model.component_data_objects(pyo.Var))
        if solver is None:
            bodies = [
                objectives[0].expr,
                *(c.body for c in model.component_data_objects(pyo.Constraint, active=True)),
            ]
            linear = all(body.polynomial_degree() in (0, 1) for body in bodies)
            solver = SOLVERS["highs"] if linear else find("ipopt", "pyomo")[0]
        super().__init__(solver, effort)
        if not self.integer and model.component("dual") is None:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        self._engine = ipopt() if solver.name == "ipopt" else pyo.SolverFactory(solver.name)

    @classmethod
    def of(
        cls, program: Program, functions: Mapping[str, Function], solver: Solver | None, effort: Effort
    ) -> PyomoSession:
        """dcopt's own model, with the constraints that a user's functions add."""
        model, extra = pyo.ConcreteModel(), dict[str, Any]()
        model.stock = block_of(program)
        model.goal = pyo.Objective(expr=model.stock.profit / program.money, sense=pyo.maximize)
        model.extra = pyo.ConstraintList()
        for name, function in functions.items():
            relations = returned_by(
                name, function, model.stock, "Pyomo", lambda each: isinstance(each, RelationalExpression)
            )
            extra |= {label: model.extra.add(relation) for label, relation in relations.items()}
        curved = [name for name, constraint in extra.items() if constraint.body.polynomial_degree() not in (0, 1)]
        for name in curved:
            _refuse_non_convex(name, extra[name])
            if solver is not None and solver.name == "highs":
                raise InputError(f"the constraint {name!r} is not linear, which highs needs. Use the solver ipopt.")
        session = cls(model, [model.stock], solver, effort)
        session.money, session._named, session.enlarged = program.money, extra, bool(extra)
        session.notes = tuple(f"{name} is taken to be convex: it passed a test at random points." for name in curved)
        return session

    def run(self, seconds: float | None) -> Run:
        name, start = self.solver.name, time.perf_counter()
        limit = {} if seconds is None else {"timelimit": seconds}
        try:
            # Loading comes later, because HiGHS raises when there is no solution to load.
            results = self._engine.solve(self._model, load_solutions=False, options=self.options(), **limit)
        except DcoptError:
            raise
        except Exception as error:  # Pyomo's solver interfaces share no error class
            raise SolverError(f"{name} failed: {error}") from error
        ending, inside = results.solver.termination_condition, time.perf_counter() - start
        if ending in (Ending.infeasible, Ending.infeasibleOrUnbounded):
            raise InfeasibleError(f"{name} reports that the problem is {ending}.")
        if ending == Ending.unbounded:
            raise unbounded(name)
        if ending == Ending.maxTimeLimit and not (self.integer and len(results.solution)):
            raise OutOfTime(name)
        if ending not in (*_SOLVED, Ending.maxTimeLimit):
            raise SolverError(f"{name} failed: {results.solver.message or ending}. Try another solver.")
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns again about the time limit
        self._model.solutions.load_from(results)
        bounds = results.problem.lower_bound, results.problem.upper_bound
        shortfall = abs(bounds[1] - bounds[0]) if self.integer and None not in bounds else 0.0
        return Run(ending in _SOLVED, shortfall, inside)

    def reports(self) -> dict[str, ConstraintReport]:
        return {name: self._report(constraint) for name, constraint in self._named.items()}

    def _report(self, constraint: Any) -> ConstraintReport:
        dual = None if self.integer else self._model.dual.get(constraint)
        if dual is not None and (constraint.lb is None or constraint.ub is None):  # solvers differ in sign
            dual = abs(dual) if constraint.lb is None else -abs(dual)
        size = float(self.parts[0].program.problem.size.max())
        return function_report(
            pyo.value(constraint.body), constraint.lb, constraint.ub, size, dual and dual * self.money
        )


def _refuse_non_convex(name: str, constraint: Any) -> None:
    """Pyomo has no rules for convexity, so look for a chord on the wrong side of the function."""
    variables, rng = list(identify_variables(constraint.body, include_fixed=False)), np.random.default_rng(0)
    before = [variable.value for variable in variables]

    def at(point: Any) -> float:
        for variable, value in zip(variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        result = pyo.value(constraint.body, exception=False)
        return float(result) if isinstance(result, int | float) else np.nan

    for _ in range(200):
        one, other = rng.uniform(0, 32, (2, len(variables)))  # up to twice a typical quantity, in solver units
        try:
            ends = at(one), at(other)
            sag = sum(ends) / 2 - at((one + other) / 2)  # above 0 for a convex function
        except (ArithmeticError, ValueError):
            continue
        noise = 1e-9 * max(map(abs, ends))
        if (constraint.ub is not None and sag < -noise) or (constraint.lb is not None and sag > noise):
            raise InputError(
                f"the constraint {name!r} is not convex, so no solver could prove a plan optimal. Write it as "
                "convex <= concave, or as an equality of linear terms."
            )
    for variable, value in zip(variables, before, strict=True):
        variable.set_value(value)
