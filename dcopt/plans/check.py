"""From a solver's numbers to a plan: checked by plain evaluation, priced, and warned about."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array, Frozen, read_only
from dcopt.errors import SolverError
from dcopt.model import profit
from dcopt.model.catalogue import first_row
from dcopt.model.problem import Problem
from dcopt.plans.constraint_report import ConstraintReport, describe_limit
from dcopt.plans.limits import TOLERANCE, constraint_reports
from dcopt.plans.plan import Plan
from dcopt.plans.sampling import sampling_warnings
from dcopt.plans.warnings import plan_warnings


@dataclass
class Solution:
    """What a solver returns, in real units."""

    levels: Array
    status: str = "optimal"
    shortfall: float | None = 0.0  # how much better than these levels the optimum may be
    duals: Mapping[str, Array] | None = None  # by name of the rows: profit per unit of relaxation
    capacity_price: Array | None = None
    reports: Mapping[str, ConstraintReport] = field(default_factory=dict)  # of a user's functions
    notes: tuple[str, ...] = ()
    build_seconds: float = 0.0
    solve_seconds: float = 0.0


@dataclass(frozen=True)
class Route:
    """What ran."""

    method: str
    backend: str | None = None
    solver: str | None = None
    formulation: str | None = None
    notes: tuple[str, ...] = ()


def conclude(problem: Problem, solution: Solution, route: Route) -> Plan:
    """The plan for a solution. Raises SolverError if it breaks a bound or a constraint."""
    model = problem.model
    levels = tidy(problem, solution.levels)
    reports = constraint_reports(problem, levels, solution.duals)
    reports |= solution.reports
    if faults := list(_broken(problem, levels, reports)):
        raise SolverError(
            f"{route.solver or 'the solver'} returned levels that do not pass the check, so there is no plan. "
            f"{faults[0]} Try another solver."
        )
    levels = np.clip(levels, model.lowest, model.highest)
    objective = profit.profit(model, levels, problem.demand)
    gap = None if solution.shortfall is None else problem.gap(objective + solution.shortfall, objective)
    full = (np.abs(levels - model.capacity) <= TOLERANCE * problem.size) & model.present
    prices = np.full(model.shape, np.nan)
    if solution.capacity_price is not None:
        prices = np.where(full, np.maximum(solution.capacity_price, 0), 0.0)
    status = "feasible" if solution.status == "optimal" and gap is None else solution.status
    return Plan(
        model=model,
        levels=read_only(levels),
        status=status,
        method=route.method,
        backend=route.backend,
        solver=route.solver,
        formulation=route.formulation,
        samples=problem.samples,
        objective=objective,
        gap=gap,
        capacity_price=read_only(prices),
        constraints=Frozen(reports),
        warnings=plan_warnings(model, levels, [*_unproved(status, gap), *sampling_warnings(problem, levels)]),
        notes=solution.notes,
        route_notes=route.notes,
        build_seconds=solution.build_seconds,
        solve_seconds=solution.solve_seconds,
    )


def _unproved(status: str, gap: float | None) -> Iterator[str]:
    within = "" if gap is None else f", and is within {100 * gap:.2g}% of the optimum"
    if status == "time_limit":
        yield f"The time limit ended the search. The plan is feasible{within}."
    elif status != "optimal":
        yield f"The plan is not proved optimal. It is feasible{within}."


def tidy(problem: Problem, levels: Array) -> Array:
    """Levels that only rounding keeps off a bound or a whole number of packs, moved onto it."""
    model, noise = problem.model, 1e-7 * np.maximum(problem.size, np.abs(levels))
    targets = [model.lowest, model.highest]
    if model.integer:
        noise = 10 * noise
        packs = np.round((levels - model.on_hand) / np.where(model.case_pack > 0, model.case_pack, np.inf))
        targets += [model.on_hand + model.min_order, model.on_hand + packs * model.case_pack]
    moved = levels
    for target in targets:  # the nearest one, where several are close
        closer = (distance := np.abs(levels - target)) <= noise
        moved, noise = np.where(closer, target, moved), np.where(closer, distance, noise)
    return moved


def inspect(problem: Problem, levels: Array) -> tuple[dict[str, ConstraintReport], list[str]]:
    """Each constraint at any levels, and a sentence for each thing that they break."""
    reports = constraint_reports(problem, levels)
    return reports, list(_broken(problem, levels, reports))


def _broken(problem: Problem, levels: Array, reports: Mapping[str, ConstraintReport]) -> Iterator[str]:
    """A sentence for each kind of bound, and each constraint, that these levels break."""
    model = problem.model
    noise, orders = TOLERANCE * np.maximum(problem.size, np.abs(levels)), levels - model.on_hand
    rules = [
        (~np.isfinite(levels), "is not a finite number", None),
        (levels < model.lowest - noise, "is below the lowest possible level", model.lowest),
        (levels > model.highest + noise, "is above the capacity", model.capacity),
    ]
    if model.integer:
        pack = np.where(model.case_pack > 0, model.case_pack, np.nan)
        odd = np.abs(orders - np.round(orders / pack) * pack) > noise
        small = (orders > noise) & (orders < model.min_order - noise)
        rules += [(odd, "needs an order that is no multiple of the case pack", model.case_pack)]
        rules += [(small, "needs an order below the minimum", model.min_order)]
    for where, fault, limits in rules:
        if where.any():
            at, name = first_row(model, where)
            limit = "" if limits is None else f" of {amount(limits.flat[at])}"
            yield f"The level {amount(levels.flat[at])} of {name} {fault}{limit}."
    for name, each in reports.items():
        if not each.met:
            yield f"{name} ({describe_limit(each.min, each.max)}) is broken by {amount(_excess(each), 4)}."


def _excess(report: ConstraintReport) -> float:
    return (
        report.min - report.value
        if report.min is not None and report.value < report.min
        else report.value - (report.max or 0)
    )
