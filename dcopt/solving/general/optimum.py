"""A session's optimum, by cutting planes and iterative refinement, and whether the solver's proof can be trusted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dcopt.common.tolerances import FEASIBILITY, MOST_PACKS, ROUGH, ROW_GAP
from dcopt.common.values import Array
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.model.elastic.power import is_elastic
from dcopt.model.problem import Problem
from dcopt.model.rows import SCALE
from dcopt.plans.check import tidy
from dcopt.plans.solution import Solution, Stop
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program
from dcopt.program.relaxation import State
from dcopt.program.trust_region import TrustRegion
from dcopt.solving.effort import Effort, Unfinished
from dcopt.solving.general.cutting_planes import cutting_planes
from dcopt.solving.general.functions import Function
from dcopt.solving.general.iterative_refinement import iterative_refinement, solve_substituted
from dcopt.solving.general.session import Session
from dcopt.solving.general.solvers import Solver
from dcopt.solving.unbounded import free_stock, no_maximum

_MOST_STRETCH = 1e4  # of a first trust region that holds no solution
_LEAST_SEEN = {True: 1e-4, False: 1e-7}  # with integers and without: the share of all stakes that one solve can see


def own_session(
    program: Program, functions: Mapping[str, Function], backend: str | None, solver: Solver | None, effort: Effort
) -> Session:
    """The program that maximises profit, with the constraints that a user's functions add."""
    if backend == "pyomo":
        from dcopt.solving.general.via_pyomo import PyomoSession

        session: Session = PyomoSession.of(program, functions, solver, effort)
    else:
        from dcopt.solving.general.via_cvxpy import CvxpySession

        session = CvxpySession.of(program, functions, solver, effort)
    session.weight = 1 / program.money
    return session


def optimum(session: Session) -> list[Solution]:
    """One solution for each part. The session's variables hold them afterwards."""
    try:
        solutions = cutting_planes(session)
    except (InfeasibleError, SolverError, UnboundedError) as error:
        if isinstance(error, Unfinished) or session.integer or not (solutions := _from_a_trust_region(session)):
            raise
    else:
        session.refuse_loose_shortage()
        solutions = _refined(session, session, solutions)
    solutions = _with_trusted_bound(session, solutions)
    if any(is_elastic(part.program.problem.model) for part in session.parts):
        solutions = _on_their_curves(session, solutions)
    if not session.named:  # those are checked with the plan
        _refuse_broken(session)
    reports = {name: session.around.report(constraint, session.money) for name, constraint in session.named.items()}
    found = []
    for part, solution in zip(session.parts, solutions, strict=True):
        _refuse_free_stock(session, part, solution.levels)
        notes = (*session.notes, *solution.notes)
        found.append(replace(solution, reports=reports, notes=notes, seconds=session.seconds))
    return found


def _on_their_curves(session: Session, solutions: list[Solution]) -> list[Solution]:
    """The solutions with the demand that their levels truly draw. What that costs the objective adds to the gap."""
    before = session.around.state()
    found = []
    for part, solution in zip(session.parts, solutions, strict=True):
        problem = part.program.problem
        if is_elastic(problem.model):
            # A power is so steep at 0 that a solver's rounding there would count as demand.
            tidied = tidy(problem, solution.levels)
            levels = np.where(problem.scaled & (tidied < problem.curve.least / 2), 0.0, solution.levels)
            part.set_real("level", levels.ravel())
            lacking = np.abs(part.lacking_demand())
            for name, values in problem.core_values(levels).items():
                part.set_real(name, values)
            part.set_scales(part.real(SCALE))
            solution = replace(solution, levels=levels, loose=problem.stakes * lacking * (lacking > ROW_GAP))
        found.append(solution)
    after = session.around.state()
    if not session.named and np.any(after.violations - before.violations > FEASIBILITY * after.sizes):
        after = _with_own_variables_mended(session, found)
    lost = max(before.gain - after.gain, 0.0) * session.money
    return [replace(each, gap=each.gap + lost) for each in found]


def _with_own_variables_mended(session: Session, solutions: list[Solution]) -> State:
    """The state once the user's variables have followed the true demand."""
    try:
        session.run_held()
    except (InfeasibleError, SolverError):
        pairs = zip(session.parts, solutions, strict=True)
        loose = [(part.program.problem.model, each.loose) for part, each in pairs if each.loose is not None]
        rows = (first_row(model, lost > 0)[1] for model, lost in loose if lost.any())
        raise SolverError(
            f"your constraints hold only with less demand for {next(rows, 'some row')} than its elasticity draws, "
            "which is not a convex problem. Limit its level instead, or loosen your limit on its demand or shortage."
        ) from None
    return session.around.state()


def _refined(session: Session, first: Session, solutions: list[Solution]) -> list[Solution]:
    if not session.weight:  # then profit is no measure of what an item has at stake
        return [_unless_unseen(session, part, each) for part, each in zip(session.parts, solutions, strict=True)]
    return iterative_refinement(session, first, solutions) if math.isfinite(solutions[0].gap) else solutions


def _from_a_trust_region(session: Session, stretch: float = 1) -> list[Solution]:
    """A second try, since numbers of very different size can make a solver see no optimum. Empty if it fails."""
    programs = [part.program for part in session.parts]
    regions = [TrustRegion.round_mean_demand(each.problem, each.origin, each.scale, stretch) for each in programs]
    boxed = [
        Program(each.problem, each.formulation, region=region) for each, region in zip(programs, regions, strict=True)
    ]
    try:
        first, solutions, _ = solve_substituted(session, boxed, unless_worse=False)
    except (InfeasibleError, SolverError, UnboundedError) as error:
        too_narrow = isinstance(error, InfeasibleError) and stretch < _MOST_STRETCH
        return _from_a_trust_region(session, 100 * stretch) if too_narrow else []
    if session.weight is None:
        session.measure_weight()
    solutions = _refined(session, first, solutions)
    inside = all(np.all(it.levels.ravel() < each.radius / 2) for it, each in zip(solutions, regions, strict=True))
    judged = session.weight and solutions[0].duals is not None and solutions[0].stop is Stop.CONVERGED
    return solutions if inside or judged else []


def _with_trusted_bound(session: Session, solutions: list[Solution]) -> list[Solution]:
    """Where a level counts so many packs that a solver's cuts can be false by rounding, the bound is of fractions."""
    problems = [part.program.problem for part in session.parts]
    countless = [
        (each.model.case_pack > 0) & (np.maximum(each.extent, solution.levels) > MOST_PACKS * each.model.case_pack)
        for each, solution in zip(problems, solutions, strict=True)
    ]
    if not any(rows.any() for rows in countless) or any(math.isinf(each.gap) for each in solutions):
        return solutions
    relaxed = [each.in_fractions(rows) for each, rows in zip(problems, countless, strict=True)]
    gap = _gap_against(session, relaxed) if session.weight and not session.effort.deadline.passed else math.inf
    notes = (
        () if math.isfinite(gap) else (f"A level of over {MOST_PACKS:,} packs leaves no bound that can be trusted.",)
    )
    return [replace(each, gap=gap, notes=(*each.notes, *notes)) for each in solutions]


def _gap_against(session: Session, relaxed: list[Problem]) -> float:
    """How far the session's solution lies below the bound of a relaxation, in money."""
    try:
        other, _ = session.on([Program(each, session.parts[0].program.formulation) for each in relaxed])
        other.effort = replace(other.effort, mip_gap=other.effort.mip_gap / 4)  # the rest is for the fractions
        for old, new in zip(session.parts, other.parts, strict=True):
            for name in new.program.problem.shared_variables:
                new.set_real(name, old.real(name))
        before = other.around.state().gain
        gap = cutting_planes(other)[0].gap
    except (InfeasibleError, SolverError, UnboundedError):
        return math.inf
    return max((other.around.state().gain - before) * other.money + gap, 0.0)


def _unless_unseen(session: Session, part: Formulation, solution: Solution) -> Solution:
    """The solution, but not as converged if some stakes are too small for a solver that is not a simplex method."""
    problem = part.program.problem
    unseen = (problem.stakes > 0) & (problem.stakes < _LEAST_SEEN[session.integer] * problem.stake)
    if not unseen.any() or (session.solver.integers and not session.integer):
        return solution
    note = (
        f"The stake of {first_row(problem.model, unseen)[1]} is below what {session.solver.name} can see beside "
        "the rest, so its level may be off. Plan such items apart, or use highs on a linear program."
    )
    return replace(solution, stop=session.why_stopped(), notes=(note,))


def _refuse_broken(session: Session) -> None:
    """Raise if the solution clearly breaks one of the user's own constraints."""
    state = session.around.state()
    if np.any(state.violations > ROUGH * np.maximum(state.sizes, 1)):
        raise SolverError(
            f"{session.solver.name} returned values that break one of your constraints by "
            f"{state.violations.max():.3g}, so there is no plan. Try another solver."
        )


def _refuse_free_stock(session: Session, part: Formulation, levels: Array) -> None:
    """Raise if the user's terms do not limit a level that nothing in the model does."""
    problem = part.program.problem
    free = free_stock(problem)
    if free.any():  # a level that stops well short of all demand is held by something
        free &= profit.service_levels(part.problem().model, levels) > 1 - 10 * FEASIBILITY
    if not (session.weight and free.any()):
        return
    before = session.around.state()
    restore = session.around.snapshot()
    for name, values in problem.core_values(levels + free * problem.size / FEASIBILITY, part.moves()).items():
        part.set_real(name, values)
    after = session.around.state()
    restore()
    unharmed = (before.gain - after.gain) * session.money <= FEASIBILITY * problem.stakes[free].sum()
    if unharmed and np.all(after.violations <= before.violations + FEASIBILITY * before.sizes):
        raise no_maximum(problem, free)
