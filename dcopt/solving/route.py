"""The choice of route for one period: the closed form, the native solver, or a general solver."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from dcopt.common.values import Array, Frozen
from dcopt.errors import DcoptError, NotApplicableError, UnboundedError
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.plans.check import Route, Solution, conclude
from dcopt.plans.limits import constraint_reports
from dcopt.plans.plan import Plan
from dcopt.solving.ceilings import refuse_free_stock, under_ceilings
from dcopt.solving.closed_form import Declined, closed_form
from dcopt.solving.diagnosis import Contradicted, explained
from dcopt.solving.general.optimum import by_general
from dcopt.solving.general.refinement import OutOfTime
from dcopt.solving.general.solvers import find
from dcopt.solving.native import solver as native
from dcopt.solving.native.items import Unsettled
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
    if not options.functions:
        refuse_free_stock(problem)
    if general is None and not options.needs_general:
        try:
            if (plan := _by_native(problem, route, options)) is not None:
                return plan
            obstacle = native.obstacle(problem)
        except (Unsettled, Contradicted, OutOfTime) as failure:
            if options.native or (options.time_limit and isinstance(failure, OutOfTime)):
                raise
            obstacle = failure.reason
        if options.native:
            raise NotApplicableError(f"the solver native does not apply, because {obstacle}. Use the solver highs.")
        route = replace(route, notes=(*route.notes, f"The native solver does not apply, because {obstacle}."))
    plan = by_general(problem, replace(route, backend=backend, formulation=options.formulation), general, options)
    return _with_rough_prices(problem, plan, options) if problem.model.integer and model.constraints else plan


def _by_closed_form(problem: Problem) -> Plan:
    start = time.perf_counter()
    solution = Solution(closed_form(problem.model), capacity_price=np.zeros(problem.model.shape))
    solution.duals = {rows.name: np.zeros(rows.bound.size) for rows in problem.rows}
    solution.solve_seconds = time.perf_counter() - start
    return conclude(problem, solution, Route("closed-form"))


def _by_native(problem: Problem, route: Route, options: Options) -> Plan | None:
    """The native solver's plan, if it has one. It leaves out limits on scenarios, which serves if they then hold."""
    risks = [each for each in problem.model.constraints.values() if each.needs_scenarios]
    rest, effort = problem.without_risks(), options.effort
    _ = rest.rows  # a promise that no stock can keep says so here, in its own words
    if native.obstacle(rest):
        return None

    def optimum() -> Solution:
        start, found = time.monotonic(), list[Solution]()

        def attempt(ceiling: Array, _: Array) -> Solution:
            found.append(native.solve_native(rest, ceiling, effort, time.monotonic() - start, bool(found)))
            return found[-1]

        return under_ceilings(rest, attempt)

    try:
        solution = explained(rest, optimum, options.time_limit) if options.explain else optimum()
    except UnboundedError:
        if risks:
            return None
        raise
    if any(each.room(problem, solution.levels) < 0 for each in risks):
        return None
    return conclude(problem, solution, replace(route, solver="native"))


def _with_rough_prices(problem: Problem, plan: Plan, options: Options) -> Plan:
    """An integer program has no duals. Its limits get the prices that bound its profit, or those of its fractions."""
    try:
        if options.functions or native.obstacle(problem):
            route, solver = Route(plan.method, plan.backend), find(str(plan.solver), plan.backend)[0]
            priced = by_general(problem.in_fractions(), route, solver, options).constraints
        else:
            priced = constraint_reports(problem, plan.levels, native.rough_duals(problem, plan.levels))
    except DcoptError:  # the plan stands without them
        return plan
    reports = {
        name: replace(each, binding=each.binding or priced[name].binding, shadow_price=priced[name].shadow_price)
        for name, each in plan.constraints.items()
    }
    return replace(plan, constraints=Frozen(reports))
