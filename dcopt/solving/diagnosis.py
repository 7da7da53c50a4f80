"""An irreducible infeasible subset of the constraints, by the deletion filter, and how far a limit must move."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.clock import Deadline
from dcopt.common.display import amount
from dcopt.common.values import in_packs
from dcopt.errors import InfeasibleError, SolverError, keyword
from dcopt.model.arrival.models import Cycle
from dcopt.model.limit import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.model.selection import chosen
from dcopt.plans.constraint_report import describe_limit
from dcopt.solving.feasibility import feasible, nearest_limits
from dcopt.solving.general.session import Session

log = logging.getLogger("dcopt")
_MOST_SUBSETS = 200  # tried in search of a conflict smaller than the first one found
_BATCHES = (512, 64, 8, 1)  # of names that are dropped at once, so that a thousand take some tens of solves
_MOST_GROUPS = 8  # of one constraint that are named; a conflict that needs more goes by the constraint's name
_GRACE = 1.0  # seconds past a time limit in which a conflict may still be narrowed


def diagnose(problem: Problem, deadline: Deadline) -> InfeasibleError | None:
    """The error that explains the model's infeasibility, or None if it proves feasible."""
    constraints = dict(problem.model.constraints)

    def may_hold(names: Sequence[str]) -> bool:
        log.info("looking for the conflict among %d constraints", len(names))
        return _may_hold(problem, {name: constraints[name] for name in names}, deadline)

    if feasible(problem, deadline.extended(_GRACE)):
        return None
    conflict = smallest_conflict(list(constraints), may_hold)
    if not conflict:
        return InfeasibleError(f"no plan exists: {_impossible_order(problem)}")
    for name in [name for name in conflict if constraints[name].grouped_by]:
        others = {other: constraints[other] for other in conflict if other != name}
        if few := _few_groups(problem, others, name, deadline):
            parts = constraints.pop(name).split(name, problem.model)
            constraints |= {part: parts.pop(part) for part in few}
            constraints |= {name: _joined(problem, name, list(parts.values()))} if parts else {}
            names = [part for each in conflict for part in (few if each == name else [each])]
            conflict = smallest_conflict(names, may_hold)
    return _with_remedies(problem.with_only(constraints), conflict, deadline)


def diagnose_session(session: Session) -> InfeasibleError:
    """The conflict in a program with constraints of a user's own, whose models are feasible by themselves."""
    limits = dict[str, list[Any]]()
    for at, part in enumerate(session.parts):
        for name in part.program.problem.model.constraints:
            keys = (rows.key for rows in part.program.problem.rows_of(name) if rows.key in part.copied)
            limits[f"parts[{at}].{name}" if len(session.parts) > 1 else name] = [part.copied[key] for key in keys]
    limits |= {f"your {name}" if name in limits else name: each for name, each in session.by_name().items()}

    def may_hold(names: Sequence[str]) -> bool:
        left_out = [each for name, constraints in limits.items() if name not in names for each in constraints]
        try:
            return session.effort.deadline.passed or session.has_a_solution(left_out)
        except SolverError:  # the larger conflict still stands
            return True

    if not (conflict := smallest_conflict(list(limits), may_hold)):
        return InfeasibleError("the bounds or fixed values of your variables conflict with each other or the model's.")
    return InfeasibleError(describe_conflict(session.parts[0].program.problem, conflict) + ".", conflict)


def _with_remedies(problem: Problem, conflict: list[str], deadline: Deadline) -> InfeasibleError:
    """Each limit that ends all conflicts by moving alone, or else each that ends this one."""
    constraints = problem.model.constraints
    moves = [(name, *move) for name in conflict for move in nearest_limits(problem, name, deadline)]
    another = not moves and len(conflict) < len(constraints)
    if another:
        alone = problem.with_only({name: constraints[name] for name in conflict})
        moves = [(name, *move) for name in conflict for move in nearest_limits(alone, name, deadline)]
    remedies = (
        f"{name} must be at {'least' if side == 'max' else 'most'} {amount(limit)}" for name, side, limit in moves
    )
    message = "; ".join(filter(None, [describe_conflict(problem, conflict), ", or ".join(remedies)])) + "."
    message += " Another conflict remains after that." if another and moves else ""
    if len(conflict) == 1 and constraints[conflict[0]].each_row and len(problem.model.items) > 1:
        message += _item_at_fault(problem, conflict[0], deadline)
    return InfeasibleError(message, conflict, {name: limit for name, _, limit in moves})


def _item_at_fault(problem: Problem, name: str, deadline: Deadline) -> str:
    """A sentence on one item for which a promise cannot hold, with what the model says of that item."""
    model = problem.model
    constraint = model.constraints[name]
    others = {key: value for key, value in (constraint.where or {}).items() if keyword(key) != "item"}
    items = [model.items[at] for at in np.flatnonzero(chosen(model, constraint.where).any(axis=1))]
    item, *more = _halved(
        items, lambda some: _may_hold(problem, {name: replace(constraint, where=others | {"item": some})}, deadline)
    )
    remarks = [f", where {doubt}" for doubt, rows in model.doubts.items() if rows[model.items.index(item)].any()]
    return "" if more else f" It cannot hold for item {item!r}{''.join(remarks[:1])}."


def _may_hold(problem: Problem, constraints: Mapping[str, Constraint], deadline: Deadline) -> bool:
    try:
        return feasible(problem.with_only(constraints), deadline.extended(_GRACE))
    except SolverError:  # the larger conflict still stands
        return True


def _halved(names: list[str], may_hold: Callable[[list[str]], bool]) -> list[str]:
    """Names that cannot hold together, halved for as long as one half cannot hold by itself."""
    halves = names[: len(names) // 2], names[len(names) // 2 :]
    return next((_halved(half, may_hold) for half in halves if len(names) > 1 and not may_hold(half)), names)


def _few_groups(problem: Problem, others: Mapping[str, Constraint], name: str, deadline: Deadline) -> list[str]:
    """A few of a constraint's groups that conflict with the others by themselves, if halving finds any."""
    parts = problem.model.constraints[name].split(name, problem.model)

    def may_hold(names: list[str]) -> bool:
        return _may_hold(problem, {**others, name: _joined(problem, name, [parts[part] for part in names])}, deadline)

    few = _halved(list(parts), may_hold)
    return few if len(few) <= _MOST_GROUPS else []


def _joined(problem: Problem, name: str, parts: Sequence[Constraint]) -> Constraint:
    """Some of the groups into which a constraint was split, as one constraint again."""
    whole = problem.model.constraints[name]
    labels = [(part.where or {})[str(whole.grouped_by)] for part in parts]
    tables: dict[str, Any] = {
        side: {label: at for label, part in zip(labels, parts, strict=True) if (at := getattr(part, side)) is not None}
        or None
        for side in SIGN
    }
    return replace(whole, **tables)


def smallest_conflict(names: list[str], holds: Callable[[Sequence[str]], bool]) -> list[str]:
    """A set of names that cannot hold, from which none can be dropped, given that all together cannot hold."""
    conflict = list(names)
    for size in (each for each in _BATCHES if each == 1 or each < len(names)):
        for start in reversed(range(0, len(conflict), size)):
            if not holds(rest := conflict[:start] + conflict[start + size :]):
                conflict = rest
    smaller = (subset for size in range(1, len(conflict)) for subset in itertools.combinations(names, size))
    untried = (subset for subset in smaller if not set(subset) <= set(conflict))
    return next((list(subset) for subset in itertools.islice(untried, _MOST_SUBSETS) if not holds(subset)), conflict)


def describe_conflict(problem: Problem, conflict: Sequence[str]) -> str:
    """Words such as: cash (max 6,000) conflicts with promise (min 0.95)."""
    known = problem.model.constraints
    first, *others = (f"{name} ({_limits_in_words(known[name])})" if name in known else name for name in conflict)
    packs = ", case packs, minimum orders" if problem.model.integer else ""
    packs += ", suppliers' terms" if isinstance(problem.model, Cycle) else ""
    return f"{first} conflicts with {' and '.join(others) or f'what capacities{packs} and stock on hand allow'}"


def _limits_in_words(constraint: Constraint) -> str:
    if any(isinstance(limit, Mapping) for _, limit in constraint.limits()):
        return f"a limit for each {constraint.grouped_by}"
    return describe_limit(constraint.min, constraint.max) + (
        f" by {constraint.grouped_by}" if constraint.grouped_by else ""
    )


def _impossible_order(problem: Problem) -> str:
    """With no constraint to blame, a backlog needs an order that pack, minimum and capacity forbid."""
    model = problem.model
    orders = in_packs(np.maximum(model.lowest - model.on_hand, model.min_order), model.case_pack)
    for at in np.flatnonzero(model.on_hand < model.lowest):  # a backlog that is only expected need not be filled
        if (level := model.on_hand.flat[at] + orders.flat[at]) > model.capacity.flat[at]:
            return (
                f"the smallest order that fills the backlog of {model.label(at)} is {amount(orders.flat[at])}, "
                f"so its capacity must be at least {amount(level)}."
            )
    return "case packs and minimum orders conflict with capacities and stock on hand."
