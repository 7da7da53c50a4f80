"""Making a limit bind, since a formula that ignores one is right for as long as it is slack."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import DcoptError
from dcopt.model.arrival.equivalent import at_arrival
from dcopt.model.constraints import Total
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.solving.options import Options
from dcopt.solving.route import optimise

_ALLOWED = (0.5, 0.95)  # of what the optimum orders


def _optimal_levels(model: Model) -> Array | None:
    try:
        return optimise(model, Options(explain=False)).levels
    except DcoptError:  # the trial of this model will say why
        return None


def with_binding_capacity(model: Model, rng: np.random.Generator) -> Model:
    """The model with one row's capacity below its optimal level."""
    if (levels := _optimal_levels(model)) is None:
        return model
    lowest = np.maximum(at_arrival(model).lowest, 0)
    if not (ordering := np.flatnonzero(levels > lowest)).size:
        return model
    at = rng.choice(ordering)
    capacity = model.capacity.copy()
    capacity.flat[at] = lowest.flat[at] + rng.uniform(*_ALLOWED) * (levels - lowest).flat[at]
    if model.case_pack.flat[at] >= 1:  # goods in packs fill a whole number of places
        capacity.flat[at] = np.floor(capacity.flat[at])
    return replace(model, capacity=capacity)


def with_binding_total(model: Model, rng: np.random.Generator) -> Model:
    """The model with the max of one of its budgets or linear limits below what its optimum uses."""
    totals = {
        name: each for name, each in model.constraints.items() if isinstance(each, Total) and each.max is not None
    }
    if not totals or (levels := _optimal_levels(model)) is None:
        return model
    name = list(totals)[rng.integers(len(totals))]
    total = totals[name]
    problem = Problem(model)
    least = total.values(problem, problem.model.lowest)
    used = total.values(problem, levels)
    groups = total.groups(model)
    bounds = total.bounds(groups)
    least = np.maximum(least, bounds.get("min", -np.inf))
    if not (ordering := np.flatnonzero((used > least) & np.isfinite(bounds["max"]))).size:
        return model
    # One number for all groups can only be below the use of the largest.
    at = ordering[np.argmax(used[ordering])] if isinstance(total.max, float) else rng.choice(ordering)
    start = least.max() if isinstance(total.max, float) else least[at]
    limits = bounds["max"]
    limits[at] = start + rng.uniform(*_ALLOWED) * max(used[at] - start, 0)
    table = {label: limit for label, limit in zip(groups.labels or (), limits, strict=False) if np.isfinite(limit)}
    return model.with_constraints(**{name: replace(total, max=limits[at] if isinstance(total.max, float) else table)})
