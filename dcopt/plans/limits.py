"""Each constraint at a plan: its value, whether it binds, and its price."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from dcopt.common.display import plain
from dcopt.common.tolerances import FEASIBILITY
from dcopt.common.values import Array
from dcopt.model.limit import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.model.rows import Key
from dcopt.model.selection import Groups
from dcopt.model.supply.fees import FEES
from dcopt.plans.constraint_report import ConstraintReport


def constraint_reports(
    problem: Problem, levels: Array, duals: Mapping[Key, Array] | None = None
) -> dict[str, ConstraintReport]:
    """All the model's constraints at these levels. One with `by` gives a report `NAME[value]` for each group."""
    reports: dict[str, ConstraintReport] = {}
    for name, constraint in problem.model.constraints.items():
        reports |= _reports(problem, name, constraint, levels, duals)
    return reports


def _reports(
    problem: Problem, name: str, constraint: Constraint, levels: Array, duals: Mapping[Key, Array] | None
) -> Iterator[tuple[str, ConstraintReport]]:
    groups = constraint.groups(problem.model)
    values = constraint.values(problem, levels)
    bounds = constraint.bounds(groups)
    none = np.full(len(groups), np.inf)
    low, high = bounds.get("min", -none), bounds.get("max", none)
    room = np.minimum(values - low, high - values)
    nearest = np.where(values - low < high - values, low, high)
    tolerance = constraint.tolerance(problem, levels, np.where(np.isfinite(nearest), nearest, 0))
    met = room >= -tolerance
    binding = room <= np.maximum(tolerance, constraint.binds_within(problem, levels))
    if constraint.each_row:  # the row nearest to a limit stands for all
        values = values[[room.argmin()]]
        met, binding = met.all(keepdims=True), binding.any(keepdims=True)
    binding &= met
    prices = np.full(len(groups), np.nan)
    if duals is not None:
        prices = _shadow_prices(problem, name, constraint, groups, levels, duals)
        # A step of discrete demand, or a whole pack, can hold a level in place short of the limit.
        binding |= np.isnan(prices) | ((problem.model.integer or FEES in problem.model.terms) & (prices != 0))
        prices = np.where(binding, prices, 0.0)
    names = [name] if groups.labels is None else [f"{name}[{label}]" for label in groups.labels]
    figures = zip(*map(plain, (low, high, prices)), values.tolist(), met.tolist(), strict=True)
    for label, binds, (least, most, price, value, holds) in zip(names, binding.tolist(), figures, strict=True):
        if least is not None or most is not None:
            report = ConstraintReport(
                kind=constraint.kind, min=least, max=most, value=value, met=holds, binding=binds, shadow_price=price
            )
            yield label, report


def _shadow_prices(
    problem: Problem, name: str, constraint: Constraint, groups: Groups, levels: Array, duals: Mapping[Key, Array]
) -> Array:
    """The change in profit per unit rise of each group's limit; NaN where there is none."""
    prices, places = np.zeros(len(groups)), {label: at for at, label in enumerate(groups.labels or ())}
    if not any(owner == f"constraints.{name}" for owner, _ in duals):  # it was left out, and held all the same
        return prices
    for rows in problem.rows_of(name):
        if rows.limit is None:
            continue
        dual = duals[rows.key]
        slope = constraint.bound_slope(problem, levels, rows)
        if rows.positions is None:
            owners = np.array([places[label] for label in rows.groups]) if rows.groups else np.zeros(dual.size, int)
            # In whole packs, a limit is worth something even where it lets nothing be ordered.
            slope = np.nan_to_num(slope, nan=1.0) if problem.model.integer else slope
        else:
            # A row's promise may bound the cover of a source that is not itself chosen.
            owners = np.maximum(groups.codes.ravel()[rows.positions], 0)
            # What is left on a slack row is an interior point's noise, and must not make the price undefined.
            noise = FEASIBILITY * problem.model.mismatch.ravel()[rows.positions]
            slope = np.where(np.isnan(slope) & (dual <= noise), 0, slope)
        prices -= SIGN[rows.limit[1]] * np.bincount(owners, dual * slope, len(groups))
    return prices + 0.0


def function_report(
    value: float, low: float | None, high: float | None, size: float, price: float | None
) -> ConstraintReport:
    """The report for a constraint from a user's function. `size` is a typical size of its terms."""
    room = min(float("inf") if low is None else value - low, float("inf") if high is None else high - value)
    allowed = FEASIBILITY * max(size, abs(value), 1.0)
    binding = abs(room) <= allowed
    price = price if price is None or binding else 0.0
    return ConstraintReport(
        kind="function",
        min=low,
        max=high,
        value=value,
        met=room >= -allowed,
        binding=binding,
        shadow_price=price,
    )
