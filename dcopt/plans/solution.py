"""What every solver returns, and the one function that turns it into a status."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto

from dcopt.common.tolerances import OPTIMALITY
from dcopt.common.values import Array
from dcopt.model.rows import Key
from dcopt.plans.constraint_report import ConstraintReport


class Stop(Enum):
    """Why a solver stopped."""

    CONVERGED = auto()
    GAVE_UP = auto()  # at a limit on its nodes or rounds, or for want of progress
    TIME_LIMIT = auto()


@dataclass(frozen=True, eq=False)
class Solution:
    """Levels in real units, a bound, and why the solver stopped."""

    levels: Array
    gap: float  # absolute: the bound on the objective, less its value here; infinite if there is no bound
    stop: Stop
    aim: float = OPTIMALITY  # the relative gap that was asked for
    duals: Mapping[Key, Array] | None = None  # profit per unit by which each row is relaxed
    capacity_price: Array | None = None
    reports: Mapping[str, ConstraintReport] = field(default_factory=dict)  # of a user's functions
    notes: tuple[str, ...] = ()
    loose: Array | None = None  # by row, the part of the gap that is there because an elasticity is not concave
    seconds: float | None = None  # inside a general solver; the rest of the time went on building


def status_of(solution: Solution, relative_gap: float) -> str:
    """A plan is optimal if its solver converged, and its bound proves the gap that was asked for."""
    if solution.stop is Stop.CONVERGED and relative_gap <= solution.aim:
        return "optimal"
    return "time_limit" if solution.stop is Stop.TIME_LIMIT else "feasible"
