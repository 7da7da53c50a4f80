"""The choice of route for one period: the closed form, the native solver, or a general solver."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, NotApplicableError, SolverError, UnboundedError
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.plans.plan import Plan
from dcopt.plans.review import Route, Solution, conclude
from dcopt.program.program import Program
from dcopt.solving.ceilings import refuse_free_stock, under_ceilings
from dcopt.solving.closed_form import Declined, closed_form
from dcopt.solving.diagnosis import describe_conflict, diagnose, smallest_conflict
from dcopt.solving.general.refinement import Effort, Function, OutOfTime, Session, run_to_optimum
from dcopt.solving.general.solvers import Solver, find
from dcopt.solving.native import solver as native
from dcopt.solving.options import Options

_DEFAULTS = Options()


def optimise(model: Model, options: Options = _DEFAULTS) -> Plan:
    """The optimal plan of problem (15)."""
    general, backend = None, options.backend or "cvxpy"
    if options.solver is not None and not options.native:
        general, backend = find(options.solver, options.backend)
    problem = options.problem(model)
    route = Route("saa" if problem.samples else "exact")

    free_choice = not (options.solver or options.needs_general or problem.samples)
    if options.method == "closed-form" or (options.method == "auto" and free_choice):
        try:
            return _by_closed_form(problem)
        except Declined as reason:
            if options.method == "closed-form":
                raise
            route = replace(route, notes=(f"T{str(reason)[1:]}",))
    if not model.constraints and not options.functions:
        refuse_free_stock(problem)
    if general is None and not options.needs_general:
        if (obstacle := native.obstacle(problem)) is None:
            return _by_native(problem, route)
        if options.native:
            raise NotApplicableError(f"the solver native does not apply, because {obstacle}. Use the solver highs.")
        route = replace(route, notes=(*route.notes, f"The native solver does not apply, because {obstacle}."))
    return _by_general(problem, replace(route, backend=backend, formulation=options.formulation), general, options)


def _by_closed_form(problem: Problem) -> Plan:
    start = time.perf_counter()
    solution = Solution(closed_form(problem.model), capacity_price=np.zeros(problem.model.shape))
    solution.duals = {rows.name: np.zeros(rows.bound.size) for rows in problem.rows}
    solution.solve_seconds = time.perf_counter() - start
    return conclude(problem, solution, Route("closed-form"))


def _by_native(problem: Problem, route: Route) -> Plan:
    def optimum() -> Solution:
        return under_ceilings(problem, lambda ceiling, _: native.solve_native(problem, ceiling))

    return conclude(problem, _explained(problem, optimum), replace(route, solver="native"))


def _by_general(problem: Problem, route: Route, solver: Solver | None, options: Options) -> Plan:
    open_session, effort = _opener(route.backend), Effort(options.time_limit, options.mip_gap)
    functions, ran = options.functions, list[str]()

    def optimum(problem: Problem, functions: Mapping[str, Function]) -> Solution:
        def attempt(ceiling: Array, size: Array) -> Solution:
            start = time.perf_counter()
            program = Program(problem, options.formulation, ceiling=ceiling, size=size)
            session = open_session(program, functions, solver, effort)
            ran.append(session.solver.name)
            [solution] = run_to_optimum(session, keep_best=True)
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

    solution = _explained(
        problem, lambda: optimum(problem, functions), options.time_limit, blame_functions if functions else None
    )
    return conclude(problem, solution, replace(route, solver=ran[-1]))


def _opener(
    backend: str | None,
) -> Callable[[Program, Mapping[str, Function], Solver | None, Effort], Session]:
    if backend == "pyomo":
        from dcopt.solving.general.via_pyomo import PyomoSession

        return PyomoSession.of
    from dcopt.solving.general.via_cvxpy import CvxpySession

    return CvxpySession.of


def _explained(
    problem: Problem,
    run: Callable[[], Solution],
    seconds: float | None = None,
    otherwise: Callable[[], InfeasibleError] | None = None,
) -> Solution:
    """The solution, or else the reason. A solver that fails has most often met an infeasible model."""
    try:
        return run()
    except OutOfTime:
        raise
    except (InfeasibleError, SolverError) as error:
        if explanation := diagnose(problem, seconds):
            raise explanation from None
        if isinstance(error, SolverError):
            raise
        if otherwise is not None:
            raise otherwise() from None
        raise SolverError(
            f"{error} But a check with HiGHS finds the model feasible, so it is badly scaled or only just "
            "feasible. Give each channel a capacity, loosen the tightest limit, or try another solver."
        ) from None
