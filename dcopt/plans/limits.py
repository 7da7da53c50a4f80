"""Each constraint at a plan: its value, whether it binds, and its price."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from dcopt.common.values import Array
from dcopt.model.constraints import SIGN, Constraint
from dcopt.model.problem import Problem
from dcopt.plans.plan import ConstraintReport

TOLERANCE = 1e-6  # of a typical quantity; what a solver's rounding may pass a limit by


def report(problem: Problem, name: str, levels: Array, duals: Mapping[str, Array] | None) -> ConstraintReport:
    """One of the model's constraints at these levels."""
    constraint = problem.model.constraints[name]
    values = constraint.values(problem, levels)
    room, value = min(
        (float(np.min(SIGN[side] * (values - limit))), float(values.min() if side == "min" else values.max()))
        for side, limit in constraint.limits()
    )
    allowed = TOLERANCE * constraint.scale(problem, levels)
    price = None if duals is None else _shadow_price(problem, name, constraint, levels, duals)
    # A step of discrete demand can hold a level in place although the value is past the limit.
    binding = abs(room) <= allowed or (price is not None and math.isnan(price))
    if price is not None:
        price = None if math.isnan(price) else price if binding else 0.0
    return ConstraintReport(
        kind=constraint.kind,
        min=constraint.min,
        max=constraint.max,
        value=value,
        met=room >= -allowed,
        binding=binding,
        shadow_price=price,
    )


def _shadow_price(
    problem: Problem, name: str, constraint: Constraint, levels: Array, duals: Mapping[str, Array]
) -> float:
    price = 0.0
    for rows in problem.rows:
        if rows.limit is not None and rows.limit[0] == name:
            dual, slope = duals[rows.name], constraint.bound_slope(problem, levels, rows)
            if rows.positions is not None:
                # What is left on a slack row is an interior point's noise, and must not make the price undefined.
                noise = TOLERANCE * problem.model.mismatch.ravel()[rows.positions]
                slope = np.where(np.isnan(slope) & (dual <= noise), 0, slope)
            price -= SIGN[rows.limit[1]] * float(dual @ np.full(dual.size, slope))
    return price + 0.0


def constraint_reports(
    problem: Problem, levels: Array, duals: Mapping[str, Array] | None = None
) -> dict[str, ConstraintReport]:
    """All the model's constraints at these levels."""
    return {name: report(problem, name, levels, duals) for name in problem.model.constraints}
