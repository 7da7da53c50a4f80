"""Profit over a grid of levels, and where they are feasible: the data of a contour plot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.problem import Problem
from dcopt.plans.plan import Stocking


@dataclass(frozen=True, eq=False)
class Landscape:
    """Arrays over a grid of one item's two levels. Each entry of `rooms` is positive where that limit is met."""

    first: Array
    second: Array
    profit: Array
    rooms: dict[str, Array]


def landscape(plan: Stocking, *others: Array) -> Landscape:
    """The surroundings of a plan for one item in two channels, wide enough to show `others` too."""
    problem = Problem.of(plan.model)
    model = problem.model
    points = np.vstack([plan.levels, *others])
    margin = 0.45 * np.maximum(points.max(axis=0), problem.size[0] / 2)
    size = 61 if problem.scenarios is not None else 161
    axes = np.linspace(np.maximum(points.min(axis=0) - margin, 0), points.max(axis=0) + margin, size).T
    first, second = np.meshgrid(*axes, indexing="ij")
    levels = np.stack([first, second], axis=-1)[:, :, None, :]
    rooms = {
        "capacity": (np.minimum(model.highest, 1e300) - levels).min(axis=(2, 3)),
        "stock on hand": (levels - model.lowest).min(axis=(2, 3)) + 1e-9,
    }
    for name, constraint in model.constraints.items():
        if constraint.needs_scenarios:
            rooms[name] = np.array([[constraint.room(problem, point) for point in row] for row in levels])
        else:
            rooms[name] = constraint.room(problem, levels)
    return Landscape(first, second, profit.profits(model, levels).sum(axis=(2, 3)), rooms)
