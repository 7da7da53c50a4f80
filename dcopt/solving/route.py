"""`solve`: from a user's options to the route that runs."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dcopt.errors import InfeasibleError, InputError, NotApplicableError, SolverError, UnboundedError, choose
from dcopt.model.model import Model
from dcopt.model.plan import Plan
from dcopt.model.problem import Problem, check_model
from dcopt.model.program import FORMULATIONS, Program
from dcopt.model.review import Route, Solution, conclude
from dcopt.model.values import Array
from dcopt.solving import native
from dcopt.solving.ceilings import refuse_free_stock, under_ceilings
from dcopt.solving.closed_form import Declined, closed_form
from dcopt.solving.refinement import Effort, Function, OutOfTime, Session, named, run_to_optimum
from dcopt.solving.solvers import BACKENDS, Solver, find

METHODS = ("auto", "closed-form", "exact", "saa")


def solve(
    model: Model,
    *,
    method: str = "auto",
    solver: str | None = None,
    backend: str | None = None,
    formulation: str = "cuts",
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
    constraints: Function | Sequence[Function] = (),
    time_limit: float | None = None,
    mip_gap: float = 1e-6,
) -> Plan:
    """The levels that maximise expected profit per period: the paper's problem (15).

    method: "auto" is exact by the fastest route, or "saa" once samples or scenarios are given.
    solver: "native", "ecos", "clarabel", "highs", "ipopt", or any other that the back end has.
    scenarios: base demand shaped (items, channels, n), as `sample` gives it.
    constraints: functions that take the cvxpy part, or the Pyomo block, and return more constraints.
    time_limit, mip_gap: when a general solver stops. Integer programs get 60 seconds by default.

    >>> import dcopt
    >>> round(solve(dcopt.paper_model()).profit, 2)
    10307.73
    """
    check_model(model)
    method, formulation = choose("method", method, METHODS), choose("formulation", formulation, FORMULATIONS)
    backend = None if backend is None else choose("backend", backend, BACKENDS)
    functions, effort = _functions(model, constraints), Effort(time_limit, mip_gap)
    if solver is not None and not isinstance(solver, str):
        raise InputError(f"solver must be a name such as 'highs', not {solver!r}.")
    for_general = {
        "a backend": backend,
        "formulation 'scenarios'": formulation == "scenarios",
        "constraint functions": functions,
    }
    needs_general = next((what for what, given in for_general.items() if given), None)
    wants_native = solver is not None and solver.lower() == "native"
    if method in ("closed-form", "exact"):
        _refuse_sampling(
            model, method, samples is not None or scenarios is not None or formulation == "scenarios"
        )
    if method == "closed-form" and (solver or needs_general):
        raise InputError(
            f"the closed form runs no solver, so it cannot take {needs_general or 'one'}. Use method 'exact'."
        )
    if wants_native and needs_general:
        raise InputError(f"the solver native cannot take {needs_general}. Use the solver highs or clarabel.")
    general, backend = (None, backend) if solver is None or wants_native else find(solver, backend)

    problem = Problem.of(
        model, samples, scenarios, seed, sampling, sampled=method == "saa" or formulation == "scenarios"
    )
    notes: tuple[str, ...] = ()
    if method == "closed-form" or (method == "auto" and not (solver or needs_general or problem.samples)):
        try:
            return _by_closed_form(problem)
        except Declined as reason:
            if method == "closed-form":
                raise
            notes += (f"T{str(reason)[1:]}",)
    if not model.constraints and not functions:
        refuse_free_stock(problem)
    route = Route("saa" if problem.samples else "exact", notes=notes)
    if general is None and not needs_general:
        if (obstacle := native.obstacle(problem)) is None:
            solution = _explained(
                problem, lambda: under_ceilings(problem, lambda top, _: native.solve_native(problem, top))
            )
            return conclude(problem, solution, replace(route, solver="native"))
        if wants_native:
            raise NotApplicableError(
                f"the solver native does not apply, because {obstacle}. Use the solver highs."
            )
        route = replace(route, notes=(*notes, f"The native solver does not apply, because {obstacle}."))
    return _by_general_solver(
        problem,
        replace(route, backend=backend or "cvxpy", formulation=formulation),
        general,
        functions,
        effort,
    )


def _functions(model: Model, constraints: object) -> dict[str, Function]:
    listed = [constraints] if callable(constraints) else constraints
    if not isinstance(listed, list | tuple) or not all(map(callable, listed)):
        raise InputError(
            "constraints must be functions. To add a Budget or the like, use model.with_constraints."
        )
    functions = named(listed)
    if clash := [name for name in functions if name in model.constraints]:
        raise InputError(
            f"the function {clash[0]!r} has the name of one of the model's constraints. Rename one."
        )
    return functions


def _refuse_sampling(model: Model, method: str, sampled: bool) -> None:
    if sampled:
        raise InputError(
            f"method {method!r} uses no samples or scenarios. Leave them out, or use method 'saa'."
        )
    for name, constraint in model.constraints.items():
        if constraint.needs_scenarios:
            raise NotApplicableError(
                f"{name} is defined on scenarios, which method {method!r} lacks. Use method 'saa'."
            )


def _by_closed_form(problem: Problem) -> Plan:
    start = time.perf_counter()
    levels = closed_form(problem.model)
    duals = {rows.name: np.zeros(rows.bound.size) for rows in problem.rows}
    solution = Solution(
        levels, duals=duals, capacity_price=np.zeros(levels.shape), solve_seconds=time.perf_counter() - start
    )
    return conclude(problem, solution, Route("closed-form"))


def _by_general_solver(
    problem: Problem, route: Route, solver: Solver | None, functions: Mapping[str, Function], effort: Effort
) -> Plan:
    open_session = _opener(route.backend)
    ran: list[str] = []

    def optimum(problem: Problem, functions: Mapping[str, Function]) -> Solution:
        def attempt(ceiling: Array, size: Array) -> Solution:
            start = time.perf_counter()
            session = open_session(
                Program(problem, str(route.formulation), ceiling=ceiling, size=size),
                functions,
                solver,
                effort,
            )
            ran.append(session.solver.name)
            [solution] = run_to_optimum(session, keep_best=True)
            solution.build_seconds = time.perf_counter() - start - solution.solve_seconds
            return solution

        return under_ceilings(problem, attempt)

    def holds(names: Sequence[str]) -> bool:
        kept = {name: each for name, each in problem.model.constraints.items() if name in names}
        try:
            optimum(
                Problem(replace(problem.model, constraints=kept), problem.scenarios),
                {n: f for n, f in functions.items() if n in names},
            )
        except InfeasibleError:
            return False
        except UnboundedError:
            pass
        return True

    def blame_functions() -> InfeasibleError:
        from dcopt.solving.diagnosis import describe_conflict, smallest_conflict

        conflict = smallest_conflict([*problem.model.constraints, *functions], holds)
        return InfeasibleError(describe_conflict(problem, conflict) + ".", conflict)

    solution = _explained(
        problem, lambda: optimum(problem, functions), blame_functions if functions else None
    )
    return conclude(problem, solution, replace(route, solver=ran[-1]))


def _opener(
    backend: str | None,
) -> Callable[[Program, Mapping[str, Function], Solver | None, Effort], Session]:
    if backend == "pyomo":
        from dcopt.solving.via_pyomo import PyomoSession

        return PyomoSession.of
    from dcopt.solving.via_cvxpy import CvxpySession

    return CvxpySession.of


def _explained(
    problem: Problem, run: Callable[[], Solution], otherwise: Callable[[], InfeasibleError] | None = None
) -> Solution:
    """The solution, or else the reason. A solver that fails has most often met an infeasible model."""
    try:
        return run()
    except OutOfTime:
        raise
    except (InfeasibleError, SolverError) as error:
        from dcopt.solving.diagnosis import diagnose

        if explanation := diagnose(problem):
            raise explanation from None
        if isinstance(error, SolverError):
            raise
        if otherwise is not None:
            raise otherwise() from None
        raise SolverError(
            f"{error} But a check with HiGHS finds the model feasible, so it is badly scaled or only just "
            "feasible. Give each channel a capacity, loosen the tightest limit, or try another solver."
        ) from None
