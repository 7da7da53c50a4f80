"""A window round a solution, in which a solver can see items that were too small for it.

Large items may move only so far that they put no more money at stake than the small ones. So they still trade
what is shared at its true price, and their size no longer drowns the rest.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model.catalogue import cover_matrix
from dcopt.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Window:
    """Levels from `low` to `high`. Arrays have one entry for each position."""

    centre: Mapping[str, Array]  # the solution, by variable, in real units
    low: Array
    high: Array

    @classmethod
    def around(cls, problem: Problem, centre: Mapping[str, Array], radius: Array, ceiling: Array) -> Window:
        """The window of this radius, less what no order can reach. A level with no other choice is held."""
        model, levels = problem.model, centre["level"]
        low = np.minimum(np.maximum(levels - radius, model.lowest.ravel()), levels)
        high = np.maximum(np.minimum(levels + radius, ceiling), levels)
        on_hand = model.on_hand.ravel()
        smallest = on_hand + model.min_order.ravel()
        low = np.where(low > on_hand, np.maximum(low, np.minimum(smallest, levels)), low)
        held = (high < smallest) | (np.maximum(high - levels, levels - low) < model.case_pack.ravel() * (1 - 1e-9))
        return cls(centre, np.where(held, levels, low), np.where(held, levels, high))

    @property
    def reach(self) -> Array:
        """How far each level can move."""
        return np.asarray(np.maximum(self.high - self.centre["level"], self.centre["level"] - self.low))


def cover_reach(problem: Problem, reach: Array) -> Array:
    """How far each cover can move, when each level can move this far."""
    return times(np.abs(cover_matrix(problem.model)), reach.reshape(problem.model.shape)).ravel()


def unit_worth(problem: Problem) -> Array:
    """The money that one unit of each level puts at stake, in its own channel and through its effect on others."""
    own = problem.stakes / problem.size
    return np.maximum(own, times(np.abs(cover_matrix(problem.model)).swapaxes(1, 2), own)).ravel()
