"""From a solver's numbers to a plan: checked by plain evaluation, priced, and warned about."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dcopt.common.display import amount, money
from dcopt.common.tolerances import FEASIBILITY, SNAP
from dcopt.common.values import Array, Frozen, read_only
from dcopt.errors import SolverError
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given
from dcopt.model.arrival.models import Cycle
from dcopt.model.catalogue import first_row, to_source
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.sharing.transfers import TRANSFERS, Transfers, in_warehouses
from dcopt.model.supply import tariff
from dcopt.model.supply.fees import FEES, largest_orders
from dcopt.plans.constraint_report import ConstraintReport, describe_limit
from dcopt.plans.limits import constraint_reports
from dcopt.plans.plan import Plan
from dcopt.plans.sampling import sampling_warnings
from dcopt.plans.solution import Solution, status_of
from dcopt.plans.warnings import plan_warnings

_TRACES = 10 ** -np.append(0, np.geomspace(0.25, 128, 19))  # of the least level; a small power needs the smallest
_SNAPS = (SNAP, SNAP / 1e3, SNAP / 1e6)  # a small limit may turn on what is mere rounding to a large level


@dataclass(frozen=True)
class Route:
    """What ran."""

    method: str
    backend: str | None = None
    solver: str | None = None
    formulation: str | None = None
    notes: tuple[str, ...] = ()


def conclude(problem: Problem, solution: Solution, route: Route, seconds: float = 0.0) -> Plan:
    """The plan for a solution that took so many seconds. Raises SolverError if it breaks a bound or a constraint."""
    model = problem.model
    levels, reports, faults = checked(problem, solution)
    if faults:
        raise SolverError(
            f"{route.solver or 'the solver'} returned levels that do not pass the check, so there is no plan. "
            f"{faults[0]} Try another solver."
        )
    objective = problem.profit(levels)
    held_back = list(_held_back(problem, levels))
    # A power is so steep at 0 that taking out rounding changes profit.
    gap = solution.gap + (
        problem.profit(solution.levels) - objective + _traces(problem, levels) if is_elastic(model) else 0
    )
    gap = math.inf if held_back else max(gap, _given_up(problem, objective)) / problem.yardstick(objective)
    status = status_of(solution, gap)
    prices = np.full(model.shape, np.nan)
    if solution.capacity_price is not None:
        prices = np.where(at_capacity(problem, levels), np.maximum(solution.capacity_price, 0), 0.0)
        prices[_stockless(problem)] = np.nan
    inside = seconds if solution.seconds is None else solution.seconds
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
        gap=gap if math.isfinite(gap) else None,
        capacity_price=read_only(prices),
        constraints=Frozen(reports),
        warnings=plan_warnings(
            model, levels, [*_unproved(status, gap), *held_back, *sampling_warnings(problem, levels)]
        ),
        notes=solution.notes,
        route_notes=route.notes,
        build_seconds=max(seconds - inside, 0.0),
        solve_seconds=inside,
    )


def _traces(problem: Problem, levels: Array) -> float:
    """What levels below rounding would add. A trace of stock draws back the demand that other channels draw away."""
    model = problem.model
    divisible = model.case_pack + model.min_order == 0
    empty = problem.scaled & divisible & (levels == 0) & (model.highest > 0) & (profit.cover(model, levels) > 0)
    if not empty.any():
        return 0.0
    tried = np.where(empty, _TRACES[:, None, None] * problem.curve.least, levels)
    gains = profit.profits(model, tried, problem.demand) - profit.profits(model, levels, problem.demand)
    return float(np.sum(np.maximum(gains.max(axis=0), 0), where=empty))


def _given_up(problem: Problem, objective: float) -> float:
    """The most that is lost by keeping a promise more strictly than it asks."""
    if not problem.restricted:
        return 0.0
    return max(problem.relaxed.bound - objective, 0.0) if problem.relaxed else math.inf


def _unproved(status: str, gap: float) -> Iterator[str]:
    within = "" if math.isinf(gap) else f", and is within {100 * gap:.2g}% of the optimum"
    if status == "time_limit":
        yield f"The time limit ended the search. The plan is feasible{within}."
    elif status != "optimal":
        yield f"The plan is not proved optimal. It is feasible{within}."


def _held_back(problem: Problem, levels: Array) -> Iterator[str]:
    """A fixed charge needs a bound on each order, and nothing is proved of a plan that reaches one."""
    model = problem.model
    if FEES not in model.terms:
        return
    most = model.on_hand + largest_orders(model)
    reached = (levels + model.case_pack > most - _rounding(problem, levels)) & (levels > model.lowest)
    if (reached := reached & (most + _rounding(problem, most) < np.minimum(model.highest, problem.highest))).any():
        name = first_row(model, reached)[1]
        yield f"The order for {name} is the largest that was tried. To try more, give a capacity."


def at_capacity(problem: Problem, levels: Array) -> Array:
    """The rows that are full, but for rounding, and whose capacity has a price."""
    full = np.abs(levels - problem.model.capacity) <= FEASIBILITY * problem.extent
    return np.asarray(full & problem.model.present & ~_stockless(problem))


def _stockless(problem: Problem) -> Array:
    """The program does not know what stock of their own would be worth to these rows."""
    return np.asarray((as_given(problem.model).ships_from >= 0) & (problem.model.capacity == 0))


def checked(problem: Problem, solution: Solution) -> tuple[Array, dict[str, ConstraintReport], list[str]]:
    """A solution's levels with its rounding taken out, each constraint there, and a sentence for each fault."""
    for snap in _SNAPS:
        levels = tidy(problem, solution.levels, snap)
        reports = constraint_reports(problem, levels, solution.duals) | dict(solution.reports)
        faults = list(_broken(problem, levels, reports))
        if not faults:
            break
    return levels, reports, faults


def tidy(problem: Problem, levels: Array, snap: float = SNAP) -> Array:
    """Levels that only rounding keeps off a bound or a whole order, moved onto it.

    A level that is allowed as it stands moves by no more than the share `snap` of a typical quantity.
    """
    model = problem.model
    rounding = _rounding(problem, levels)
    allowed = np.clip(levels, model.lowest, np.minimum(model.highest, problem.highest))
    targets = [model.lowest, model.highest]
    if model.integer:
        snap = 10 * snap  # integer solvers have wider tolerances
        orders = allowed - model.on_hand
        packs = np.round(orders / np.where(model.case_pack > 0, model.case_pack, np.inf))
        orders = np.where(model.case_pack > 0, packs * model.case_pack, orders)
        orders = np.where(orders < model.min_order / 2, 0, np.maximum(orders, model.min_order))
        allowed = np.where(model.case_pack + model.min_order > 0, model.on_hand + orders, allowed)
        targets.append(model.on_hand + model.min_order)
    moved = levels = np.where(np.abs(allowed - levels) <= rounding, allowed, levels)
    noise = snap * np.maximum(problem.extent, np.abs(levels)) * (model.case_pack == 0)
    for target in targets:  # the nearest one, where several are close
        distance = np.abs(levels - target)
        moved = np.where(distance <= noise, target, moved)
        noise = np.minimum(distance, noise)
    return moved


def _rounding(problem: Problem, levels: Array) -> Array:
    """By how much a level may miss a bound or a whole order."""
    return np.asarray(FEASIBILITY * np.maximum(problem.size, np.abs(levels)))


def inspect(problem: Problem, levels: Array) -> tuple[dict[str, ConstraintReport], list[str]]:
    """Each constraint at any levels, and a sentence for each thing that they break."""
    reports = constraint_reports(problem, levels)
    return reports, list(_broken(problem, levels, reports))


def _broken(problem: Problem, levels: Array, reports: Mapping[str, ConstraintReport]) -> Iterator[str]:
    """A sentence for each kind of bound, and each constraint, that these levels break."""
    model = problem.model
    noise = _rounding(problem, levels)
    orders = levels - model.on_hand
    closed = np.broadcast_to(model.closed if isinstance(model, Cycle) else False, model.shape)
    rules = [
        (~np.isfinite(levels), "is not a finite number", None),
        (levels < model.lowest - noise, "is below the lowest possible level", model.lowest),
        (closed & (orders > noise), "needs an order, though none can be placed today", None),
        (~closed & (levels > model.highest + noise), "is above the capacity", model.capacity),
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
    yield from _overdrawn(model, orders, noise)
    invoices = tariff.invoices(model, orders)
    for at in np.flatnonzero(invoices.too_small).tolist():
        name, supplier = list(model.suppliers.items())[at]
        value = money(invoices.value[at])
        yield f"The order from {name!r} is worth {value}, below its min_value of {amount(supplier.min_value)}."
    for name, each in reports.items():
        if not each.met:
            yield f"{name} ({describe_limit(each.min, each.max)}) is broken by {amount(_excess(each), 4)}."


def _overdrawn(model: Model, orders: Array, noise: Array) -> Iterator[str]:
    if not isinstance(term := model.terms.get(TRANSFERS), Transfers):
        return
    stock, taken = in_warehouses(as_given(model)), to_source(orders, model.supplied_by)
    leeway = to_source(noise, model.supplied_by) / 100 + FEASIBILITY * stock
    for most, kept in ((stock, ""), (term.available, " beyond what it keeps for its own customers")):
        if (over := term.limited & (taken > most + leeway)).any():
            at, name = first_row(model, over)
            in_whole_units = abs(taken.flat[at] - round(taken.flat[at])) <= leeway.flat[at]
            spare = np.floor(most.flat[at] + leeway.flat[at]) if in_whole_units else most.flat[at]
            has = f"{amount(spare)}{kept}"
            yield f"The transfers from {name} come to {amount(taken.flat[at])}, but it has only {has}."
            return


def _excess(report: ConstraintReport) -> float:
    return (
        report.min - report.value
        if report.min is not None and report.value < report.min
        else report.value - (report.max or 0)
    )
