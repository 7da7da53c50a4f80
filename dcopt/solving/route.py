"""The choice of route for one period: the closed form, the native solver, or a general solver.

Each solver is imported when it is tried, since loading them all takes longer than most small models do.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dcopt.common.clock import Stopwatch
from dcopt.common.tolerances import OPTIMALITY
from dcopt.common.values import Array, Frozen
from dcopt.errors import DcoptError, InfeasibleError, NotApplicableError, SolverError, UnboundedError
from dcopt.model.model import Model
from dcopt.model.problem import Problem, Relaxed
from dcopt.plans.check import Route, conclude
from dcopt.plans.limits import constraint_reports
from dcopt.plans.plan import Plan
from dcopt.plans.solution import Solution, Stop
from dcopt.program.program import Program
from dcopt.solving.branching import branched
from dcopt.solving.closed_form import Declined, closed_form
from dcopt.solving.effort import Unfinished
from dcopt.solving.general.solvers import find
from dcopt.solving.options import Options

if TYPE_CHECKING:
    from dcopt.solving.general.session import Session
    from dcopt.solving.rough_prices import Reports

_DEFAULTS = Options()
_MOST_RESTRICTIONS = 6  # after the first; as a rule, two leave nothing to gain


def optimise(model: Model, options: Options = _DEFAULTS) -> Plan:
    """The optimal plan of problem (15), by the first route that applies."""

    if options.general:
        find(options.general, options.backend)  # so that a misspelt name fails before any work
    return optimum_of(options.problem(model), options)


def optimum_of(problem: Problem, options: Options) -> Plan:
    """The same for a problem that these options have made."""
    return _by_restrictions(problem, options) if problem.restricted else _optimise(problem, options)


def _by_restrictions(problem: Problem, options: Options) -> Plan:
    """The convex-concave procedure, for promises whose rows ask more than they do, except near some given levels.

    They are first left out, which gives a bound and the first such levels.
    """
    kept = {name: each for name, each in problem.model.constraints.items() if name not in problem.restricted}
    plan = _optimise(problem.with_only(kept), options)
    reports = constraint_reports(problem, plan.levels, {})
    if all(report.met for report in reports.values()):
        return replace(plan, constraints=Frozen(reports | dict(plan.constraints)))
    bound = math.inf if plan.gap is None else plan.objective + plan.gap * problem.yardstick(plan.objective)

    def near(levels: Array, explain: bool = False) -> Plan:
        return _optimise(replace(problem, relaxed=Relaxed(levels, bound)), replace(options, explain=explain))

    try:
        plan = near(plan.levels)
    except InfeasibleError:  # tangents far from the answer may rule it out, as those of ample stock cannot
        with _on_the_safe_side(problem.restricted[0]):
            plan = near(problem.with_ample_sources(plan.levels), options.explain)
    for _ in range(_MOST_RESTRICTIONS):
        before = plan
        with suppress(InfeasibleError, SolverError):
            plan = plan if options.effort.deadline.passed else near(plan.levels)
        if plan.objective < before.objective + OPTIMALITY * problem.yardstick(before.objective):
            return max(before, plan, key=lambda each: each.objective)
    return plan


@contextmanager
def _on_the_safe_side(name: str) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        error.args = (f"{error} With shared stock, {name} is kept on the safe side, so a little more may be possible.",)
        raise


def _optimise(problem: Problem, options: Options) -> Plan:
    route = Route("saa" if problem.samples else "exact")
    free_choice = not (options.solver or options.needs_general or problem.samples)
    if options.method == "closed-form" or (options.method == "auto" and free_choice):
        try:
            return _by_closed_form(problem)
        except Declined as reason:
            if options.method == "closed-form":
                raise
            route = replace(route, notes=(f"T{str(reason)[1:]}",))
    if not (options.general or options.needs_general):
        try:
            return _by_native(problem, route, options)
        except (NotApplicableError, SolverError) as reason:
            if options.native or options.effort.deadline.passed:
                raise
            route = replace(
                route, notes=(*route.notes, f"The native solver gave way: {str(reason).partition('. ')[0]}.")
            )
    return _by_general(problem, route, options)


def _by_closed_form(problem: Problem) -> Plan:
    watch = Stopwatch()
    levels = closed_form(problem.model)
    solution = Solution(levels, 0.0, Stop.CONVERGED, duals={}, capacity_price=np.zeros(levels.shape))
    return conclude(problem, solution, Route("closed-form"), watch.seconds)


def _by_native(problem: Problem, route: Route, options: Options) -> Plan:
    """The native solver leaves out the constraints that it cannot take, which serves if they then hold."""
    from dcopt.solving.native import solver as native
    from dcopt.solving.native.decomposition import declined, obstacle
    from dcopt.solving.unbounded import least_stock, refuse_unbounded

    watch = Stopwatch()
    kept = dict(problem.model.constraints)
    left_out = {name: kept.pop(name) for name in declined(problem)}
    relaxed = problem.with_only(kept) if left_out else problem
    if reason := obstacle(relaxed):
        raise _declining(reason)
    try:
        refuse_unbounded(relaxed)
        solution = branched(relaxed, lambda node: native.solve_native(node, options.effort), options.effort.deadline)
    except UnboundedError:
        if left_out:
            raise _declining(f"it cannot take {next(iter(left_out))}, without which profit has no maximum") from None
        raise
    except (InfeasibleError, SolverError) as error:
        raise _explained(relaxed, error, options) from None
    solution = replace(solution, levels=least_stock(relaxed, solution.levels))
    for name, constraint in left_out.items():
        if constraint.room(problem, solution.levels) < 0:
            raise _declining(f"it cannot take {name}, a {constraint.kind} constraint that binds")
    return conclude(problem, solution, replace(route, solver="native"), watch.seconds)


def _declining(reason: str) -> NotApplicableError:
    return NotApplicableError(f"the solver native does not apply, because {reason}. Use the solver highs.")


def _by_general(problem: Problem, route: Route, options: Options) -> Plan:
    from dcopt.solving.general.optimum import optimum
    from dcopt.solving.rough_prices import with_rough_prices
    from dcopt.solving.unbounded import least_stock, refuse_unbounded

    watch = Stopwatch()
    if not options.functions:
        refuse_unbounded(problem)
    session = _session(problem, options)

    def solved(node: Problem) -> Solution:
        return optimum(session if node is problem else _session(node, options))[0]

    try:
        solution = branched(problem, solved, options.effort.deadline)
        if not options.functions:
            solution = replace(solution, levels=least_stock(problem, solution.levels))
        ran = session.parts[0].route(session.solver.name)
        plan = conclude(problem, solution, replace(ran, notes=route.notes), watch.seconds)
    except (InfeasibleError, SolverError) as error:
        raise _explained(problem, error, options, session) from None
    return with_rough_prices([plan], lambda: _relaxed(problem, plan, options))[0] if session.integer else plan


def _session(problem: Problem, options: Options) -> Session:
    from dcopt.solving.general.optimum import own_session

    solver, backend = find(options.general, options.backend) if options.general else (None, options.backend)
    return own_session(Program(problem, options.formulation), options.functions, backend, solver, options.effort)


def _relaxed(problem: Problem, plan: Plan, options: Options) -> list[Reports]:
    """The constraints with the prices that bound a whole plan's profit, or else with those of its fractions."""
    from dcopt.solving.native import solver as native
    from dcopt.solving.native.decomposition import declined, obstacle
    from dcopt.solving.rough_prices import reports_of

    if options.functions or obstacle(problem) or any(declined(problem)):
        return reports_of(_session(problem.in_fractions(), options))
    return [constraint_reports(problem, plan.levels, native.rough_duals(problem, plan.levels, options.effort))]


def _explained(problem: Problem, error: DcoptError, options: Options, session: Session | None = None) -> DcoptError:
    """The cause of a solver's error. One that fails has most often met an infeasible model."""
    from dcopt.solving.diagnosis import diagnose, diagnose_session

    if isinstance(error, Unfinished) or not options.explain:
        return error
    try:
        if explanation := diagnose(problem, options.effort.deadline):
            return explanation
    except SolverError:  # then there is no second opinion
        return error
    if isinstance(error, SolverError):
        return error
    if session and options.functions:
        return diagnose_session(session)
    return SolverError(
        f"{str(error).rstrip('.')}, but a second check finds the model feasible. So it is badly scaled or only "
        "just feasible. Give each channel a capacity, loosen the tightest limit, or try another solver."
    )
