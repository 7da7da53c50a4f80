"""Whether a user's program leans on more shortage than its levels give.

Shortage is only held from below, so the program is a relaxation. Its solution is the true optimum if it stays
feasible, and as good, once each shortage is lowered to the true one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array
from dcopt.program.formulation import Formulation, Shortages

NOT_VALID = (
    "not valid: {}. Your objective or constraints gain from more shortage or leftovers, which is not convex. "
    "Limit those from above or put a cost on them, and limit profit from below only."
)


@dataclass(frozen=True, eq=False)
class Standing:
    """A user's program at the values that its variables hold."""

    gain: float  # the objective, signed so that more is better
    violations: Array  # of each of the user's constraints
    sizes: Array  # of their terms


def pulled(shortages: Mapping[Formulation, Shortages], standing: Callable[[], Standing], tolerance: float) -> bool:
    """Whether lowering the shortages breaks a constraint or worsens the objective. It leaves them lowered."""
    for part, each in shortages.items():
        part.put_shortages(each.found)
    before = standing()
    for part, each in shortages.items():
        part.put_shortages(np.where(part.raised(each, tolerance), each.true, each.found))
    after = standing()
    broken = after.violations - before.violations > 1e-7 * np.maximum(before.sizes, after.sizes)
    return bool(broken.any() or after.gain < before.gain - 1e-10 * abs(before.gain))
