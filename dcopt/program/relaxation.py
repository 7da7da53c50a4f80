"""Whether the epigraph relaxation is tight: does a user's program gain from more shortage than its levels give?

Shortage is only held from below. The solution is the true optimum if it stays feasible, and as good, once each
shortage is lowered to the true one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dcopt.common.tolerances import SNAP, TANGENT_ERROR
from dcopt.common.values import Array
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.program.formulation import Formulation, Shortages

NOT_VALID = (
    "not valid: {}. Your objective or constraints gain from more shortage or leftovers, which is not convex. "
    "Limit those from above or put a cost on them, and limit profit from below only."
)


@dataclass(frozen=True, eq=False)
class State:
    """A user's program at the values that its variables hold."""

    gain: float  # the objective, signed so that more is better
    violations: Array  # of each of the user's constraints
    sizes: Array  # of their terms


class Surroundings(Protocol):
    """What each plugin can tell of the objective and constraints that a user has put round its parts."""

    @property
    def integer(self) -> bool: ...
    def by_name(self) -> dict[str, list[Any]]: ...
    def state(self) -> State: ...
    def snapshot(self) -> Callable[[], None]: ...
    def report(self, constraint: Any, money: float) -> ConstraintReport: ...


def is_tight(shortages: Mapping[Formulation, Shortages], state: Callable[[], State], tolerance: float) -> bool:
    """Whether lowering the shortages keeps the constraints and the objective. It leaves them lowered."""
    for part, each in shortages.items():
        part.set_shortages(each.found)
    before = state()
    for part, each in shortages.items():
        part.set_shortages(np.where(part.excess(each) > tolerance, each.true, each.found))
    after = state()
    broken = after.violations - before.violations > SNAP * np.maximum(before.sizes, after.sizes)
    return bool(not broken.any() and after.gain >= before.gain - TANGENT_ERROR * abs(before.gain))
