"""One model's plan from a general solver."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, UnboundedError
from dcopt.model.problem import Problem
from dcopt.plans.check import Route, Solution, conclude
from dcopt.plans.plan import Plan
from dcopt.program.program import Program
from dcopt.solving.ceilings import under_ceilings
from dcopt.solving.diagnosis import describe_conflict, explained, smallest_conflict
from dcopt.solving.general.functions import Function
from dcopt.solving.general.pieces import by_pieces
from dcopt.solving.general.refinement import Effort, Session
from dcopt.solving.general.solvers import Solver
from dcopt.solving.options import Options


def by_general(problem: Problem, route: Route, solver: Solver | None, options: Options) -> Plan:
    """The plan from this solver, or from the default one for the program."""
    open_session, effort = _opener(route.backend), options.effort
    functions, ran = options.functions, list[str]()

    def optimum(problem: Problem, functions: Mapping[str, Function]) -> Solution:
        deadline = time.perf_counter() + effort.seconds(problem.model.integer)  # for all ceilings together

        def opened(programs: Sequence[Program]) -> Session:
            session = open_session(programs[0], functions, solver, effort)
            ran.append(session.solver.name)
            return session

        def attempt(ceiling: Array, size: Array) -> Solution:
            start = time.perf_counter()
            solution = by_pieces(
                problem, options.formulation, ceiling, size, opened, effort, linked=bool(functions), deadline=deadline
            )
            solution.build_seconds = time.perf_counter() - start - solution.solve_seconds
            return solution

        return under_ceilings(problem, attempt, enlarged=bool(functions))

    def holds(names: Sequence[str]) -> bool:
        kept = {name: each for name, each in problem.model.constraints.items() if name in names}
        try:
            optimum(problem.with_only(kept), {name: each for name, each in functions.items() if name in names})
        except InfeasibleError:
            return False
        except UnboundedError:
            pass
        return True

    def blame_functions() -> InfeasibleError:
        conflict = smallest_conflict([*problem.model.constraints, *functions], holds)
        return InfeasibleError(describe_conflict(problem, conflict) + ".", conflict)

    solution = explained(
        problem, lambda: optimum(problem, functions), options.time_limit, blame_functions if functions else None
    )
    return conclude(problem, solution, replace(route, solver=ran[-1]))


def _opener(backend: str | None) -> Callable[[Program, Mapping[str, Function], Solver | None, Effort], Session]:
    if backend == "pyomo":
        from dcopt.solving.general.via_pyomo import PyomoSession

        return PyomoSession.of
    from dcopt.solving.general.via_cvxpy import CvxpySession

    return CvxpySession.of
