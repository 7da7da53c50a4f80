"""Why a model is infeasible: a smallest set of constraints in conflict, and how far a limit must move."""

from __future__ import annotations

import itertools
import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array, in_packs
from dcopt.errors import InfeasibleError, SolverError, UnboundedError
from dcopt.model.limit import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.model.rows import Side
from dcopt.plans.check import Solution
from dcopt.plans.constraint_report import describe_limit
from dcopt.program.orders import working_ceiling
from dcopt.program.program import Program
from dcopt.solving.general.refinement import Effort, OutOfTime, run_to_optimum
from dcopt.solving.general.via_highs import HighsSession
from dcopt.solving.native import solver as native

log = logging.getLogger("dcopt")
_CONFLICT_SECONDS, _FIGURE_SECONDS = 60, 20  # for each program of the one search, and for all of the other
_EDGE_SECONDS = 5
_MOST_SUBSETS = 200  # tried in search of a conflict smaller than the first one found
_MOST_ROWS_FOR_HIGHS = 200
_MOST_GROUPS = 8  # of one constraint that are named; a conflict that needs more goes by the constraint's name


class Contradicted(SolverError):
    """A solver found no plan, but a second check finds one."""

    reason = "it found no plan, though there is one"


def diagnose(problem: Problem, seconds: float | None = None) -> InfeasibleError | None:
    """The error that explains the model's infeasibility, or None if it proves feasible.

    The search for each limit gives up after `seconds`.
    """
    constraints = dict(problem.model.constraints)

    def holds(names: Sequence[str]) -> bool:
        log.info("looking for the conflict among %d constraints", len(names))
        return _feasible(problem, {name: constraints[name] for name in names}, time.monotonic() + _CONFLICT_SECONDS)

    def may_hold(names: Sequence[str]) -> bool:
        try:
            return holds(names)
        except SolverError:  # the larger conflict still stands
            return True

    if holds(list(constraints)):
        return None
    conflict = smallest_conflict(list(constraints), may_hold)
    if not conflict:
        return InfeasibleError(f"no plan exists: {_impossible_order(problem)}")
    for name in [name for name in conflict if constraints[name].grouped_by]:
        parts = constraints[name].split(name, problem.model)
        others = [other for other in conflict if other != name]
        if few := _few_groups(problem, {other: constraints[other] for other in others}, name, parts):
            rest = [part for part in parts if part not in few]
            del constraints[name]
            constraints |= {part: parts[part] for part in few}
            constraints |= {name: _joined(problem, name, [parts[part] for part in rest])} if rest else {}
            conflict = smallest_conflict(
                [part for each in conflict for part in (few if each == name else [each])], may_hold
            )
    everything = {name: _nearest_limit(problem, constraints, name, seconds) for name in conflict}
    moves = everything
    if not any(moves.values()) and len(conflict) < len(constraints):
        moves = {
            name: _nearest_limit(problem, {n: constraints[n] for n in conflict}, name, seconds) for name in conflict
        }
    found = {name: move for name, move in moves.items() if move}
    remedies = [
        f"{name} must be at {'least' if side == 'max' else 'most'} {amount(limit)}"
        for name, (side, limit) in found.items()
    ]
    message = (
        describe_conflict(problem.with_only(constraints), conflict)
        + ("; " + ", or ".join(remedies) if remedies else "")
        + "."
    )
    if remedies and moves is not everything:
        message += " Another conflict remains after that."
    return InfeasibleError(message, conflict, {name: limit for name, (_, limit) in found.items()})


def _few_groups(
    problem: Problem, others: Mapping[str, Constraint], name: str, parts: Mapping[str, Constraint]
) -> list[str]:
    """A few of a constraint's groups that conflict with the others by themselves, if halving finds any."""
    names = list(parts)
    while len(names) > 1:
        for half in (names[: len(names) // 2], names[len(names) // 2 :]):
            joined = _joined(problem, name, [parts[part] for part in half])
            if not _feasible(problem, {**others, name: joined}, time.monotonic() + _CONFLICT_SECONDS):
                names = half
                break
        else:
            break
    return names if len(names) <= _MOST_GROUPS else []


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
    for name in reversed(names):
        if not holds(rest := [other for other in conflict if other != name]):
            conflict = rest
    smaller = (subset for size in range(1, len(conflict)) for subset in itertools.combinations(names, size))
    untried = (subset for subset in smaller if not set(subset) <= set(conflict))
    return next((list(subset) for subset in itertools.islice(untried, _MOST_SUBSETS) if not holds(subset)), conflict)


def describe_conflict(problem: Problem, conflict: Sequence[str]) -> str:
    """Words such as: cash (max 6,000) conflicts with promise (min 0.95)."""
    known = problem.model.constraints
    first, *others = (f"{name} ({_limits_in_words(known[name])})" if name in known else name for name in conflict)
    packs = ", case packs, minimum orders" if problem.model.integer else ""
    return f"{first} conflicts with {' and '.join(others) or f'what capacities{packs} and stock on hand allow'}"


def _limits_in_words(constraint: Constraint) -> str:
    if any(isinstance(limit, Mapping) for _, limit in constraint.limits()):
        return f"a limit for each {constraint.grouped_by}"
    return describe_limit(constraint.min, constraint.max) + (
        f" by {constraint.grouped_by}" if constraint.grouped_by else ""
    )


def _best(program: Program, objective: dict[str, Array], deadline: float) -> Array:
    if (left := deadline - time.monotonic()) <= 0:
        raise OutOfTime("highs")
    return run_to_optimum(HighsSession(program, objective, Effort(left)))[0].levels


def _is_large(problem: Problem) -> bool:
    """Whether to ask the native solver. HiGHS is an independent check on it, but too slow for a catalogue."""
    return problem.size.size > _MOST_ROWS_FOR_HIGHS and native.obstacle(problem) is None


def _natively(problem: Problem, pushed: str | None, deadline: float) -> Array:
    if (left := deadline - time.monotonic()) <= 0:
        raise OutOfTime("native")
    ceiling = np.minimum(1000 * working_ceiling(problem), problem.model.highest)
    return native.furthest(problem, ceiling, Effort(left), pushed)


def _feasible(problem: Problem, constraints: Mapping[str, Constraint], deadline: float) -> bool:
    try:
        if _is_large(some := problem.with_only(constraints)):
            _natively(some, None, deadline)
        else:
            _best(Program(some, profit_matters=False), {}, deadline)
    except InfeasibleError:
        return False
    return True


def _nearest_limit(
    problem: Problem, constraints: Mapping[str, Constraint], name: str, seconds: float | None
) -> tuple[Side, float] | None:
    """The limit at which `name` fits with the other constraints, rounded so that it still does."""
    constraint = constraints[name]
    others = {other: each for other, each in constraints.items() if other != name}
    deadline = time.monotonic() + (seconds or _FIGURE_SECONDS)
    try:
        if constraint.grouped_by or not _feasible(problem, others, deadline):
            return None
        for side, limit in constraint.limits():
            alone = replace(constraint, min=limit if side == "min" else None, max=limit if side == "max" else None)
            search = _bisected if math.isfinite(constraint.span[0]) else _optimised
            reach = search(problem, others, name, alone, deadline)
            if reach is not None and SIGN[side] * (limit - reach) > 0:
                step = 10.0 ** (min(math.floor(math.log10(abs(reach))), 3) - 3) if reach else 1.0
                return side, round(SIGN[side] * math.floor(SIGN[side] * reach / step + 1e-6) * step, 12) + 0.0
    except SolverError:  # a hard integer program: the conflict still stands, without the figure
        pass
    return None


def _optimised(
    problem: Problem, others: Mapping[str, Constraint], name: str, alone: Constraint, deadline: float
) -> float | None:
    """For a limit on one total: push the total as far as the other constraints allow."""
    both = problem.with_only({**others, name: alone})
    if _is_large(both):
        return float(alone.values(both, _natively(both, name, deadline))[0])
    program = Program(both, profit_matters=False)
    limit = next(rows for rows in program.rows if rows.limit and rows.limit[0] == name)
    program.rows.remove(limit)
    largest = program.scaled(limit)[2]
    try:
        levels = _best(
            program, {key: matrix.toarray().ravel() / largest for key, matrix in limit.terms.items()}, deadline
        )
    except (InfeasibleError, UnboundedError):  # the others are feasible, so this side has no end
        return None
    return float(alone.values(both, levels)[0])


def _bisected(
    problem: Problem, others: Mapping[str, Constraint], name: str, alone: Constraint, deadline: float
) -> float | None:
    """For a share that every row must reach, which no single linear program finds."""
    [(side, bad)] = alone.limits()
    good = alone.span[0 if side == "min" else 1]
    hard = problem.model.integer and problem.size.size > _MOST_ROWS_FOR_HIGHS

    def holds(limit: float) -> bool:
        moved = replace(alone, min=limit) if side == "min" else replace(alone, max=limit)
        if not hard:
            return _feasible(problem, {**others, name: moved}, deadline)
        try:  # at the very edge, whole orders are hard both to find and to rule out
            return _feasible(problem, {**others, name: moved}, min(deadline, time.monotonic() + _EDGE_SECONDS))
        except OutOfTime:
            if time.monotonic() >= deadline:
                raise
            return False

    if holds(bad):
        return None
    for _ in range(11 if hard else 17):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return None if good in alone.span else good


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


def explained(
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
        raise Contradicted(
            f"{error} But a second check finds the model feasible, so it is badly scaled or only just "
            "feasible. Give each channel a capacity, loosen the tightest limit, or try another solver."
        ) from None
