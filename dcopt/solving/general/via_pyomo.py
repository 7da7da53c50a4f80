"""Running a solver through Pyomo."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from dcopt.errors import DcoptError, InfeasibleError, InputError, SolverError
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.program.program import Program
from dcopt.program.pull import Standing
from dcopt.pyomo.block import block_of, formulations_in
from dcopt.pyomo.casadi_ipopt import ipopt
from dcopt.pyomo.convexity import bends_wrongly, is_linear
from dcopt.pyomo.formulation import PyomoFormulation
from dcopt.pyomo.surroundings import Surroundings
from dcopt.solving.general.dialects import family, refusal
from dcopt.solving.general.functions import Function, function_report, returned_by
from dcopt.solving.general.modelled import ModelledSession
from dcopt.solving.general.refinement import Effort, OutOfTime, Run, unbounded
from dcopt.solving.general.solvers import SOLVERS, Solver, find

_SOLVED = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)
_STOPPED = (Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations, Ending.feasible)
_GLPK_ENDINGS = {
    "NO DUAL FEASIBLE": Ending.infeasibleOrUnbounded,
    "NO PRIMAL FEASIBLE": Ending.infeasible,
    "NO INTEGER FEASIBLE": Ending.infeasible,
}
_LINEAR_ONLY, _NO_SOS = ("highs", "glpk", "cbc"), ("highs", "glpk", "ipopt")


class PyomoSession(ModelledSession):
    """A Pyomo model that holds one or more stock blocks."""

    parts: Sequence[PyomoFormulation]

    def __init__(
        self,
        model: Any,
        parts: Sequence[PyomoFormulation],
        solver: Solver | None,
        effort: Effort,
        named: Mapping[str, Any] | None = None,
    ) -> None:
        """`named` has the constraints from a user's functions, which must be convex."""
        self._model, self.parts, self._named = model, parts, named or {}
        self._around = around = Surroundings(model)
        if len(around.objectives) != 1:
            raise InputError(f"the Pyomo model needs one active objective, and it has {len(around.objectives)}.")
        if not {id(part.block) for part in parts} <= set(map(id, around.blocks)):
            raise InputError("a stock block is no active part of this Pyomo model. Attach it first: m.stock = block.")
        around.refuse_untransformed()
        whole = any(not variable.is_continuous() for variable in around.variables)
        self.integer = whole or bool(around.sos) or around.whole_orders
        labels = {id(each): repr(name) for name, each in self._named.items()}
        curved = {
            f"the {each.ctype.__name__.lower()} {labels.get(id(each), repr(each.name))}": each
            for each in (*around.objectives, *around.constraints)
            if not is_linear(each.expr if each.ctype is pyo.Objective else each.body)
        }
        self._not_convex = next((label for label, each in curved.items() if self._bends_wrongly(each)), None)
        if self._not_convex and self._named:
            raise InputError(
                f"{self._not_convex} is not convex, so no solver could prove a plan optimal. Write it as "
                "convex <= concave, or as an equality of linear terms."
            )
        solver = solver or (find("ipopt", "pyomo")[0] if curved else SOLVERS["highs"])
        if family(solver.name) in _NO_SOS:
            around.refuse_sos(solver.name)
        if family(solver.name) in _LINEAR_ONLY:
            self._refuse_curved(solver.name, curved)
        super().__init__(solver, effort)
        self._engine = solver.engine or (ipopt() if solver.name == "ipopt" else pyo.SolverFactory(solver.name))
        self._note_convexity(curved)
        self._dual_direction = self._ask_for_duals()
        used = set(map(id, around.variables))
        for part in parts:
            part.shortage_matters = not used.isdisjoint(map(id, part.vectors["shortage"]))

    def _bends_wrongly(self, component: Any) -> bool:
        if component.ctype is pyo.Objective:
            return bends_wrongly(self._around.gain, capped=False, floored=True)
        return bends_wrongly(component.body, capped=component.has_ub(), floored=component.has_lb())

    def _refuse_curved(self, name: str, curved: Mapping[str, Any]) -> None:
        takes_squares = name == "highs" and not (self.integer or self._not_convex)
        for label, each in curved.items():
            if not (takes_squares and each.ctype is pyo.Objective and each.expr.polynomial_degree() == 2):
                raise InputError(f"{label} is not linear, which {name} needs. Use the solver ipopt.")

    def _note_convexity(self, curved: Mapping[str, Any]) -> None:
        if self.dialect.spatial:
            return
        if self._not_convex:
            self.note(f"The optimum is only local, and a better plan may exist: {self._not_convex} is not convex.")
        elif curved:
            others = f" (with {len(curved) - 1:,} more)" if len(curved) > 1 else ""
            self.note(f"T{next(iter(curved))[1:]}{others} is taken to be convex: it passed a numerical test.")

    def _ask_for_duals(self) -> Any:
        """Import duals just where there are some, and return the direction that the model's suffix should keep."""
        wanted = self.dialect.duals and not self.integer
        if wanted and self._model.component("dual") is None:
            self._model.dual = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        if not isinstance(suffix := self._model.component("dual"), pyo.Suffix):
            return None
        direction = suffix.direction
        suffix.clear()
        suffix.direction = pyo.Suffix.IMPORT if wanted else pyo.Suffix.LOCAL
        return direction

    def close(self, status: str | None) -> None:
        # A suffix that still imports would break the next solve once the model has integers. Its values stay.
        if self._dual_direction is not None:
            self._model.dual.direction = self._dual_direction
        if highs := self._highs():  # our time limit and gap must not stay in a user's solver object
            highs.resetOptions()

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
        session = cls(model, formulations_in(model.stock), solver, effort, extra)
        session.money, session.enlarged = program.money, bool(extra)
        return session

    def run(self, seconds: float | None) -> Run:
        name, start = self.solver.name, time.perf_counter()
        results = self._solve(seconds)
        ending, inside = results.solver.termination_condition, time.perf_counter() - start
        late = ending not in _SOLVED and (ending == Ending.maxTimeLimit or self.timed_out(seconds, inside))
        if ending == Ending.userInterrupt or (ending == Ending.resourceInterrupt and family(name) == "scip"):
            raise KeyboardInterrupt
        if ending == Ending.infeasibleOrUnbounded and self.enlarged and not late:
            ending = self._unbounded_or_not(seconds)
        if ending in (Ending.infeasible, Ending.infeasibleOrUnbounded):
            if self._not_convex and not self.dialect.spatial:
                raise SolverError(
                    f"{name} found no feasible point, but one may exist: {self._not_convex} is not convex."
                )
            # CBC calls a program infeasible when time runs out in its preprocessing.
            raise OutOfTime(name) if late else InfeasibleError(f"{name} reports that the problem is infeasible.")
        if ending == Ending.unbounded:
            raise unbounded(name)
        if ending not in _SOLVED and not (self.integer and ending in _STOPPED and _has_values(results)):
            raise OutOfTime(name) if late else self._failure(results)
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns again about the time limit
        self._model.solutions.load_from(results)
        self._around.check_sos(name)
        rejected = bool(late and (highs := self._highs()) and highs.getInfo().num_primal_infeasibilities > 0)
        return Run(not late, self._shortfall(results), inside, rejected)

    def _failure(self, results: Any) -> SolverError:
        name, message = self.solver.name, results.solver.message
        cause = message if isinstance(message, str) and message else results.solver.termination_condition
        if highs := self._highs():
            cause = highs.modelStatusToString(highs.getModelStatus())
            if not is_linear(self._around.gain):
                return SolverError(f"{name}'s method for a quadratic objective failed ({cause}). Use the solver ipopt.")
        return SolverError(f"{name} failed: {cause}. Try another solver.")

    def _shortfall(self, results: Any) -> float:
        if self._not_convex and not self.dialect.spatial:
            return math.inf
        if not (self.integer or self._not_convex):
            return 0.0
        bounds = results.problem.lower_bound, results.problem.upper_bound
        if not all(isinstance(each, int | float) for each in bounds):
            return self.proved(math.inf)
        low, high = bounds
        if self.solver.name == "cbc":  # Pyomo loses its bound within the gap, and else may lose the bound's sign
            if results.solver.termination_condition not in _SOLVED:
                high = abs(high) if self._around.sign > 0 else high
            elif "within gap" in _log_of(self._engine):
                gaps = {key.lower(): value for key, value in self._options.items()}
                high = low + max(float(gaps["allowablegap"]), float(gaps["ratiogap"]) * abs(low))
        return self.proved(high - low)

    def _unbounded_or_not(self, seconds: float | None) -> Any:
        """A program that is infeasible or unbounded is unbounded if it has any solution."""
        [objective] = self._around.objectives
        goal, objective.expr = objective.expr, 0 * self.parts[0].vectors["level"][0]
        try:
            ending = self._solve(seconds).solver.termination_condition
        finally:
            objective.expr = goal
        return Ending.unbounded if ending in _SOLVED else ending

    def _highs(self) -> Any:
        """The instance of HiGHS that Pyomo keeps from one solve to the next, if there is one."""
        return vars(self._engine).get("_solver_model") if family(self.solver.name) == "highs" else None

    def _solve(self, seconds: float | None) -> Any:
        name, engine = self.solver.name, self._engine
        theirs = dict(engine.options.items()) if self.solver.engine else {}
        ours = self.settings(seconds)
        if family(name) == "highs":
            ours["output_flag"] = self.effort.verbose  # or it remarks on each change of the model
            if seconds is not None and not self.integer and (highs := self._highs()):
                ours["time_limit"] += highs.getRunTime()  # its clock adds up over the runs of a linear program
        options = self._options = ours | theirs | self.given
        try:
            with _options_kept(engine), LoggingIntercept(module="pyomo.opt"):
                if isinstance(engine, PersistentSolver):  # it would not see the new cuts
                    engine.set_instance(self._model)
                # Loading comes later, because HiGHS raises when there is no solution to load.
                results = engine.solve(self._model, load_solutions=False, options=options, tee=self.effort.verbose)
        except (DcoptError, MemoryError):
            raise
        except Exception as error:  # Pyomo's solver interfaces share no error class
            said = f"{error}\n{_complaints(engine)}".strip()
            raise refusal(name, self.given, said, error) or SolverError(f"{name} failed: {said}") from error
        if refused := refusal(name, self.given, _complaints(engine)):
            raise refused
        if results.solver.termination_condition == Ending.other:  # all that Pyomo makes of GLPK's presolver
            for words, ending in _GLPK_ENDINGS.items():
                if words in _log_of(engine):
                    results.solver.termination_condition = ending
        return results

    def standing(self) -> Standing:
        return self._around.standing()

    def variables(self) -> list[Any]:
        return [*self._model.component_data_objects(pyo.Var), *self._around.variables]

    def assign(self, variable: Any, value: Any) -> None:
        variable.set_value(value, skip_validation=True)

    def run_held(self) -> None:
        held = [v for part in self.parts for v in part.variables() if not v.fixed]
        duals = list(self._model.dual.items()) if self._dual_direction is not None else []
        try:
            for part in self.parts:
                part.inner.deactivate()
            for variable in held:
                variable.fix()
            self.run(self.effort.time_limit)
        finally:
            for variable in held:
                variable.unfix()
            for part in self.parts:
                part.inner.activate()
            for constraint, dual in duals:
                self._model.dual[constraint] = dual

    def reports(self) -> dict[str, ConstraintReport]:
        return {name: self._report(constraint) for name, constraint in self._named.items()}

    def _report(self, constraint: Any) -> ConstraintReport:
        dual = None if self._dual_direction is None else self._model.dual.get(constraint)
        if dual is not None and (constraint.lb is None or constraint.ub is None):  # solvers differ in sign
            dual = abs(dual) if constraint.lb is None else -abs(dual)
        size = float(self.parts[0].program.problem.size.max())
        return function_report(
            pyo.value(constraint.body), constraint.lb, constraint.ub, size, dual and dual * self.money
        )


def _has_values(results: Any) -> bool:
    return bool(len(results.solution) and results.solution(0).variable)


def _log_of(engine: Any) -> str:
    """What a solver's own program printed, for which Pyomo has no public name."""
    return str(vars(engine).get("_log") or "")


def _complaints(engine: Any) -> str:
    """What a solver's program said of its options. CBC goes on without one that it does not know."""
    lines = _log_of(engine).splitlines()
    return "\n".join(line for line in lines if re.search(r"(?i)no match|invalid|unknown|not a valid|illegal", line))


@contextmanager
def _options_kept(engine: Any) -> Iterator[None]:
    """Newer interfaces keep the options of one call for all later ones, and the solver object may be a user's."""
    before = dict(engine.options.items())
    try:
        yield
    finally:
        for key in set(engine.options.keys()) - set(before):
            del engine.options[key]
        engine.options.update(before)
