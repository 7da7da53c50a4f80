"""Each constraint at a plan: its value, whether it binds, and its price."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from dcopt.common.display import plain
from dcopt.common.values import Array
from dcopt.model.limit import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.model.selection import Groups
from dcopt.plans.constraint_report import ConstraintReport

TOLERANCE = 1e-6  # of a typical quantity; what a solver's rounding may pass a limit by


def constraint_reports(
    problem: Problem, levels: Array, duals: Mapping[str, Array] | None = None
) -> dict[str, ConstraintReport]:
    """All the model's constraints at these levels. One with `by` gives a report `NAME[value]` for each group."""
    reports: dict[str, ConstraintReport] = {}
    for name, constraint in problem.model.constraints.items():
        reports |= _reports(problem, name, constraint, levels, duals)
    return reports


def _reports(
    problem: Problem, name: str, constraint: Constraint, levels: Array, duals: Mapping[str, Array] | None
) -> Iterator[tuple[str, ConstraintReport]]:
    groups, values = constraint.groups(problem.model), constraint.values(problem, levels)
    bounds = constraint.bounds(groups)
    none = np.full(len(groups), np.inf)
    low, high = bounds.get("min", -none), bounds.get("max", none)
    distance = np.minimum(values - low, high - values)
    room = distance / (TOLERANCE * constraint.scale(problem, levels))
    if constraint.each_row:  # the row nearest to a limit stands for all
        values, room = values[[distance.argmin()]], room.min(keepdims=True)
    binding, prices = np.abs(room) <= 1, np.full(len(groups), np.nan)
    if duals is not None:
        prices = _shadow_prices(problem, name, constraint, groups, levels, duals)
        # A step of discrete demand, or a whole pack, can hold a level in place short of the limit.
        binding |= np.isnan(prices) | (problem.model.integer & (prices != 0))
        prices = np.where(binding, prices, 0.0)
    names = [name] if groups.labels is None else [f"{name}[{label}]" for label in groups.labels]
    figures = zip(*map(plain, (low, high, prices)), values.tolist(), (room >= -1).tolist(), strict=True)
    for label, binds, (least, most, price, value, met) in zip(names, binding.tolist(), figures, strict=True):
        if least is not None or most is not None:
            report = ConstraintReport(
                kind=constraint.kind, min=least, max=most, value=value, met=met, binding=binds, shadow_price=price
            )
            yield label, report


def _shadow_prices(
    problem: Problem, name: str, constraint: Constraint, groups: Groups, levels: Array, duals: Mapping[str, Array]
) -> Array:
    """The change in profit per unit rise of each group's limit; NaN where there is none."""
    prices, places = np.zeros(len(groups)), {label: at for at, label in enumerate(groups.labels or ())}
    if constraint.needs_scenarios and f"{name}_min" not in duals:  # it was left out, and so has no price
        return prices
    for rows in constraint.rows(name, problem):
        if rows.limit is None:
            continue
        dual, slope = duals[rows.name], constraint.bound_slope(problem, levels, rows)
        if rows.positions is None:
            owners = np.array([places[label] for label in rows.groups] if rows.groups else [0])
            # In whole packs, a limit is worth something even where it lets nothing be ordered.
            slope = np.nan_to_num(slope, nan=1.0) if problem.model.integer else slope
        else:
            owners = groups.codes.ravel()[rows.positions]
            # What is left on a slack row is an interior point's noise, and must not make the price undefined.
            noise = TOLERANCE * problem.model.mismatch.ravel()[rows.positions]
            slope = np.where(np.isnan(slope) & (dual <= noise), 0, slope)
        prices -= SIGN[rows.limit[1]] * np.bincount(owners, dual * slope, len(groups))
    return prices + 0.0
