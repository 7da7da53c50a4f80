"""The adapter that runs a solver through Pyomo."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from dcopt.common.clock import Stopwatch
from dcopt.common.concurrency import ONE_PYOMO_SOLVE
from dcopt.errors import DcoptError, InfeasibleError, InputError, SolverError
from dcopt.plans.solution import Stop
from dcopt.program.program import Program
from dcopt.pyomo.block import block_of, formulations_in
from dcopt.pyomo.casadi_ipopt import ipopt
from dcopt.pyomo.convexity import is_linear
from dcopt.pyomo.formulation import PyomoFormulation
from dcopt.pyomo.substitution import PyomoSubstitution
from dcopt.pyomo.surroundings import Surroundings
from dcopt.solving.effort import Effort, Unfinished
from dcopt.solving.general.dialects import family, refusal
from dcopt.solving.general.functions import Function, returned_by
from dcopt.solving.general.session import Run, Session
from dcopt.solving.general.solvers import SOLVERS, Solver, find

_SOLVED = (Ending.optimal, Ending.locallyOptimal, Ending.globallyOptimal)
_STOPS = dict.fromkeys(_SOLVED, Stop.CONVERGED) | {Ending.maxTimeLimit: Stop.TIME_LIMIT}
_STOPPED = (Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations, Ending.feasible)
_INFEASIBLE = (Ending.infeasible, Ending.infeasibleOrUnbounded)
_GLPK_ENDINGS = {
    "NO DUAL FEASIBLE": Ending.infeasibleOrUnbounded,
    "NO PRIMAL FEASIBLE": Ending.infeasible,
    "NO INTEGER FEASIBLE": Ending.infeasible,
}
_LINEAR_ONLY = ("highs", "glpk", "cbc")
_NO_SOS = ("highs", "glpk", "ipopt")


class PyomoSession(Session):
    """A Pyomo model that holds one or more stock blocks."""

    parts: Sequence[PyomoFormulation]
    around: Surroundings

    def __init__(
        self,
        model: Any,
        parts: Sequence[PyomoFormulation],
        solver: Solver | None,
        effort: Effort,
        named: Mapping[str, Any] | None = None,
    ) -> None:
        """`named` has the constraints from a user's functions, which must be convex."""
        self._model = model
        self.named = named or {}
        around = Surroundings(model)
        around.check(parts)
        curved = around.curved(self.named)
        self._not_convex = next((label for label, each in curved.items() if not around.is_convex(each)), None)
        solver = solver or (find("ipopt", "pyomo")[0] if curved else SOLVERS["highs"])
        self._refuse_unfit(family(solver.name), around, curved)
        super().__init__(parts, around, solver, effort)
        self._engine = solver.engine or (ipopt() if solver.name == "ipopt" else pyo.SolverFactory(solver.name))
        self._local = bool(self._not_convex) and not self.dialect.spatial
        if self._local:
            self.note(f"The optimum is only local, and a better plan may exist: {self._not_convex} is not convex.")
        elif curved and not self.dialect.spatial:
            others = f" (with {len(curved) - 1:,} more)" if len(curved) > 1 else ""
            self.note(f"T{next(iter(curved))[1:]}{others} is taken to be convex: it passed a numerical test.")
        self._dual_direction = self._ask_for_duals()
        used = set(map(id, around.variables))
        for part in parts:
            part.shortage_matters = not used.isdisjoint(map(id, part.vectors["shortage"]))

    def _refuse_unfit(self, name: str, around: Surroundings, curved: Mapping[str, Any]) -> None:
        if self._not_convex and self.named:
            raise InputError(
                f"{self._not_convex} is not convex, so no solver could prove a plan optimal. Write it as "
                "convex <= concave, or as an equality of linear terms."
            )
        if name in _NO_SOS:
            around.refuse_sos(name)
        takes_squares = name == "highs" and not (around.integer or self._not_convex)
        for label, each in curved.items() if name in _LINEAR_ONLY else ():
            if not (takes_squares and each.ctype is pyo.Objective and each.expr.polynomial_degree() == 2):
                raise InputError(f"{label} is not linear, which {name} needs. Use the solver ipopt.")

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
        model = pyo.ConcreteModel()
        extra = dict[str, Any]()
        model.stock = block_of(program)
        model.goal = pyo.Objective(expr=model.stock.profit / program.money, sense=pyo.maximize)
        model.extra = pyo.ConstraintList()
        for name, function in functions.items():
            relations = returned_by(
                name, function, model.stock, "Pyomo", lambda each: isinstance(each, RelationalExpression)
            )
            extra |= {label: model.extra.add(relation) for label, relation in relations.items()}
        return cls(model, formulations_in(model.stock), solver, effort, extra)

    def substituted(
        self, programs: Sequence[Program], unit: float, hold_integers: bool
    ) -> tuple[Session, Callable[[], None]]:
        change = PyomoSubstitution(self.around, self.parts, programs, unit, hold_integers=hold_integers)
        return PyomoSession(change.model, change.parts, self.solver, self.effort), change.copy_back

    def run(self) -> Run:
        name = self.solver.name
        results = self._solve()
        ending = results.solver.termination_condition
        stop = _STOPS.get(ending) or self.why_stopped()
        if ending == Ending.userInterrupt or (ending == Ending.resourceInterrupt and family(name) == "scip"):
            raise KeyboardInterrupt
        searched = self.integer and ending in _STOPPED
        if ending not in _SOLVED and not (searched and _has_values(results)):
            # CBC calls a program infeasible when time runs out in its preprocessing.
            raise Unfinished(name, stop) if searched or stop is Stop.TIME_LIMIT else self._failure(results)
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns again about the limit
        self._model.solutions.load_from(results)
        self.around.check_sos(name)
        return Run(stop, self._gap(results))

    def _failure(self, results: Any) -> DcoptError:
        name = self.solver.name
        ending = results.solver.termination_condition
        if ending == Ending.unbounded or (ending == Ending.infeasibleOrUnbounded and self.has_a_solution()):
            return self.unbounded()
        if ending in _INFEASIBLE:
            if self._local:
                return SolverError(
                    f"{name} found no feasible point, but one may exist: {self._not_convex} is not convex."
                )
            return InfeasibleError(f"{name} reports that the problem is infeasible.")
        cause = results.solver.message if isinstance(results.solver.message, str) else ending
        if highs := self._highs():
            cause = highs.modelStatusToString(highs.getModelStatus())
            if not is_linear(self.around.gain):
                return SolverError(f"{name}'s method for a quadratic objective failed ({cause}). Use the solver ipopt.")
        return SolverError(f"{name} failed: {cause}. Try another solver.")

    def _gap(self, results: Any) -> float:
        if self._local:
            return math.inf
        if not (self.integer or self._not_convex):
            return 0.0
        bounds = results.problem.lower_bound, results.problem.upper_bound
        if not all(isinstance(each, int | float) for each in bounds):
            return self.proved(math.inf)
        low, high = bounds
        if self.solver.name == "cbc":  # Pyomo loses its bound within the gap, and else may lose the bound's sign
            if results.solver.termination_condition not in _SOLVED:
                high = abs(high) if self.around.sign > 0 else high
            elif "within gap" in _log_of(self._engine):
                gaps = {key.lower(): value for key, value in self._options.items()}
                high = low + max(float(gaps["allowablegap"]), float(gaps["ratiogap"]) * abs(low))
        return self.proved(high - low)

    def has_a_solution(self, without: Sequence[Any] = ()) -> bool:
        with self.around.without(without, self.parts[0].vectors["level"][0]):
            return self._solve().solver.termination_condition not in _INFEASIBLE

    def _highs(self) -> Any:
        """The instance of HiGHS that Pyomo keeps from one solve to the next, if there is one."""
        return vars(self._engine).get("_solver_model") if family(self.solver.name) == "highs" else None

    def _all_options(self) -> dict[str, Any]:
        """Ours, then those in a user's solver object, then `solver_options`."""
        ours = self.settings()
        if family(self.solver.name) == "highs":
            ours["output_flag"] = self.effort.verbose
        if highs := self._highs():
            highs.setOptionValue("output_flag", self.effort.verbose)  # Pyomo passes changes before it passes options
            if self.effort.deadline.given and not self.integer:
                ours["time_limit"] += highs.getRunTime()  # its clock adds up over the runs of a linear program
        return ours | (dict(self._engine.options.items()) if self.solver.engine else {}) | self.given

    def _solve(self) -> Any:
        with ONE_PYOMO_SOLVE, self.around.fixed_as_real():
            return self._call()

    def _call(self) -> Any:
        name = self.solver.name
        engine = self._engine
        options = self._options = self._all_options()
        watch = Stopwatch()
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
        self.seconds += watch.seconds
        if refused := refusal(name, self.given, _complaints(engine)):
            raise refused
        if results.solver.termination_condition == Ending.other:  # all that Pyomo makes of GLPK's presolver
            for words, ending in _GLPK_ENDINGS.items():
                if words in _log_of(engine):
                    results.solver.termination_condition = ending
        return results

    def run_held(self) -> None:
        with self.around.holding(self.parts):
            self.run()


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
