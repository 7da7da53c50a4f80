"""Row equilibration of a user's constraints, whose coefficients are measured by random probes."""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import SOLVER_NOISE
from dcopt.common.values import Array

PROBES = (1, 1, 1, 0)  # the lengths of random steps from the centre; the last one returns to it


def divisors(probed: Array, sizes: Array, *, equal: bool) -> tuple[Array, Array]:
    """For constraints excess ≤ 0 or = 0: how much of the centre's excess is rounding, and what to divide the rest by.

    `probed` is the excess at each probe. A far limit is divided by its distance, since solvers measure their
    tolerances against the largest bound.
    """
    with np.errstate(invalid="ignore"):  # a probe may leave a function's domain
        moves = np.abs(probed[:-1] - probed[-1]).max(axis=0)
    excess, moves = (np.where(np.isfinite(each), each, 0) for each in (probed[-1], moves))
    rounding = np.where((np.abs(excess) <= SOLVER_NOISE * sizes) & (equal | (excess > 0)), excess, 0)
    largest = np.maximum(moves, np.abs(excess - rounding) / 100)
    return rounding, np.where(largest > 0, largest, 1)
