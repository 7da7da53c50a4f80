"""Orders that a planner sets: they are held, the rest is planned round them, and the plan says what that costs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.common.display import amount
from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array, in_packs, read_only
from dcopt.errors import InfeasibleError, InputError
from dcopt.model.arrival.equivalent import as_given, holding
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.plans.plan import Plan
from dcopt.solving.diagnosis import describe_conflict, smallest_conflict
from dcopt.solving.feasibility import feasible
from dcopt.solving.options import Options
from dcopt.solving.route import optimum_of

_HALVINGS = 20  # of the way to the plan's own order, which leave six digits


def with_overrides(model: Model, orders: Array, options: Options) -> Plan:
    """`orders` is NaN where the plan is free."""
    problem = options.problem(model)
    _refuse_impossible(problem, orders, options)
    deadline = options.effort.deadline
    free = optimum_of(problem, replace(options, effort=replace(options.effort, deadline=deadline.share(0.5))))
    try:
        plan = optimum_of(_held(problem, orders), replace(options, explain=False))
    except InfeasibleError:
        raise _conflict(problem, orders, options) from None
    return replace(plan, overrides=read_only(orders), override_cost=max(free.objective - plan.objective, 0.0))


def _held(problem: Problem, orders: Array) -> Problem:
    return replace(problem, model=holding(problem.model, orders))


def _refuse_impossible(problem: Problem, orders: Array, options: Options) -> None:
    """Raise for an order that the row's own pack, minimum, backlog, capacity or order days rule out."""
    model, given = problem.model, as_given(problem.model)
    pack, lot = np.where(model.case_pack > 0, model.case_pack, np.nan), lot_sizes(model)
    backlog, room = model.lowest - model.on_hand, model.highest - model.on_hand
    least = np.where(backlog > 0, np.maximum(in_packs(backlog, model.case_pack), lot), 0)
    most = np.fmin(room, np.floor(room / pack + FEASIBILITY) * pack)
    most = np.where(most < lot, 0, most)
    below = np.fmin(orders, np.floor(orders / pack + FEASIBILITY) * pack)
    below, above = (
        np.where(below < lot, 0, below),
        np.where(orders > 0, np.maximum(in_packs(orders, model.case_pack), lot), 0),
    )
    noise = FEASIBILITY * np.maximum(np.abs(orders), 1)
    closed = np.broadcast_to(getattr(model, "closed", False), model.shape)
    for rows, fault in (
        (closed & (orders > 0), "cannot be placed today"),
        ((orders > 0) & (model.capacity == 0) & (given.ships_from >= 0), "needs stock of its own. Order at its source"),
        (orders > room + noise, "does not fit the capacity"),
        (orders < backlog - noise, "does not fill the backlog" if backlog.any() else "is negative"),
        ((orders > 0) & (orders < model.min_order - noise), "is below the minimum order"),
        (above - below > noise, "is no whole number of packs"),
    ):
        if rows.any():
            at = int(np.argmax(rows))
            wanted = {float(np.clip(each.flat[at], least.flat[at], most.flat[at])) for each in (below, above)}
            nearest = {_towards(problem, np.full(orders.shape, np.nan), at, each, options) for each in wanted}
            raise InputError(f"{_words(model, orders, at)} {fault}. {_nearest(sorted(nearest))}")


def _words(model: Model, orders: Array, at: int) -> str:
    return f"the override of {amount(orders.flat[at])} for {model.label(at)}"


def _nearest(orders: list[float]) -> str:
    listed = " and ".join(map(amount, orders))
    return f"The nearest that works is {listed}." if len(orders) == 1 else f"The nearest that work are {listed}."


def _conflict(problem: Problem, orders: Array, options: Options) -> InfeasibleError:
    """For the first override that cannot hold beside those before it: what it breaks, and the nearest that works."""
    deadline, given = options.effort.deadline, np.flatnonzero(~np.isnan(orders))

    def first(count: int) -> Array:
        return np.where(np.isin(np.arange(orders.size), given[:count]).reshape(orders.shape), orders, np.nan)

    low, high = 0, given.size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if feasible(_held(problem, first(middle)), deadline) else (low, middle)
    at, held, model = int(given[low]), _held(problem, first(high)), problem.model

    limits = model.constraints
    names = smallest_conflict(
        list(limits), lambda some: feasible(held.with_only({name: limits[name] for name in some}), deadline)
    )
    cause = "its supplier's terms" if model.supplied_by.flat[at] < 0 else "what its warehouse has"
    cause = describe_conflict(problem, ["it", *names]).removeprefix("it conflicts with ") if names else cause
    good = _towards(problem, first(low), at, orders.flat[at], options)
    beside = ", beside the overrides before it" if low else ""
    return InfeasibleError(f"{_words(model, orders, at)} conflicts with {cause}{beside}. {_nearest([good])}", names)


def _towards(problem: Problem, others: Array, at: int, wanted: float, options: Options) -> float:
    """The order nearest to the wanted one that works beside the other overrides, by bisection from the plan's own."""
    model, deadline, tried = problem.model, options.effort.deadline, others.copy()

    def works(order: float) -> bool:
        tried.flat[at] = order
        return not 0 < order < model.min_order.flat[at] and bool(feasible(_held(problem, tried), deadline))

    if works(wanted):
        return wanted
    good = float(optimum_of(_held(problem, others), replace(options, constraints=())).orders.flat[at])
    bad, pack = wanted, model.case_pack.flat[at]
    for _ in range(_HALVINGS):
        order = float(np.round((good + bad) / 2 / pack) * pack if pack else (good + bad) / 2)
        if order in (good, bad):
            break
        good, bad = (order, bad) if works(order) else (good, order)
    return good
