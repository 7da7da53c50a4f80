"""Lazy constraints: a limit such as 1e12 or infinity is left out, unless the solution then breaks it.

Conic solvers measure their tolerances against the largest limit, and some take no infinite one.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.cvxpy.evaluation import violation_of
from dcopt.model.problem import Problem

_FAR = 1e8  # times a row's coefficients; from here on, a solver that aims at 1e-10 loses the last digits of a plan
_NOTICEABLE = 1.0  # a violation that is a hundred-millionth of a far limit, and well above any solver's noise
# The keys of each solver's matrix and limits in cvxpy's data, and whether its equalities come first there.
_ROWS = {"clarabel": ("A", "b", True), "scs": ("A", "b", True), "ecos": ("G", "h", False), "scipy": ("G", "h", False)}


def far_for(problems: Iterable[Problem]) -> float:
    """The limit from which a row is left out. It is also far beyond these models' own sums of money and of stock."""
    return max(_FAR, 1000 * sum(each.stake + each.extent.sum() for each in problems))


def drop_far_limits(solver: str, data: dict[str, Any], far: float) -> bool:
    """Turn each inequality with so far a limit into 0 ≤ 1, and say whether any of those limits was finite."""
    if solver not in _ROWS or data.get(_ROWS[solver][1]) is None:
        return False
    matrix, limits, after_equalities = _ROWS[solver]
    place = np.arange(data[limits].size) - after_equalities * data["dims"].zero
    dropped = (place >= 0) & (place < data["dims"].nonneg) & (data[limits] >= far)
    if not dropped.any():
        return False
    dropped &= data[limits] >= far * np.maximum(np.ravel(abs(data[matrix]).sum(axis=1)), 1)
    finite = bool(np.isfinite(data[limits][dropped]).any())
    data[matrix] = type(data[matrix])(data[matrix].multiply(~dropped[:, None]))
    data[limits] = np.where(dropped, 1.0, data[limits])
    return finite


def all_hold(problem: cp.Problem) -> bool:
    """Whether the variables' values keep every far constraint and bound."""
    every = [*problem.constraints, *(each for variable in problem.variables() for each in variable.domain)]
    return all(np.all(violation_of(each) <= _NOTICEABLE) for each in every)
