"""A trust region round a solution, with the variables shifted to its centre and rescaled to its radius.

Large items may move only so far that they put no more money at stake than the small ones. So they still trade
what is shared at its true price, and their size no longer drowns the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model.catalogue import Catalogue, cover_matrix
from dcopt.model.problem import Problem
from dcopt.model.rows import SCALE, Rows, rows_of_entries

WIDEST = 16  # radius, in typical quantities; an interior point lets a cheap level drift as far as it may


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """Arrays have one entry for each position."""

    centre: Mapping[str, Array]  # the solution, by variable, in real units
    size: Array  # a typical quantity, which grows with the level
    scale: float  # the money that each level may put at stake
    radius: Array
    residual: float  # the share of a row's terms by which the centre may miss it, which must not be magnified

    @classmethod
    def round_mean_demand(
        cls, problem: Problem, origin: Mapping[str, Array], scale: float, stretch: float
    ) -> TrustRegion:
        """The widest region, for want of a solution. The other variables start from their `origin`."""
        model = problem.model
        levels = np.clip(np.minimum(problem.demand.mean, problem.extent), model.lowest, model.highest).ravel()
        size = stretch * np.maximum(problem.extent.ravel(), levels)
        return cls({**origin, "level": levels}, size, stretch * scale, WIDEST * size, 0.0)

    def bounds(self, model: Catalogue) -> tuple[Array, Array]:
        """The lowest and highest levels. One that has no other whole order within the radius is held."""
        levels = self.centre["level"]
        low, high = levels - self.radius, levels + self.radius
        smallest = np.ravel(model.on_hand + model.min_order)
        low = np.where(low > model.on_hand.ravel(), np.maximum(low, np.minimum(smallest, levels)), low)
        held = (high < smallest) | (self.radius < model.case_pack.ravel())
        return np.where(held, levels, low), np.where(held, levels, high)

    def ranges(self, problem: Problem, every: Sequence[Rows]) -> dict[str, Array]:
        """How far each continuous variable moves with the levels, through the rows that define it."""
        levels = np.minimum(self.radius, self.size)
        covers = times(np.abs(cover_matrix(problem.model)), levels.reshape(problem.model.shape)).ravel()
        covers = np.where(covers > 0, covers, levels)  # stock may draw exactly as much demand as it meets
        ranges = {"level": levels, "cover": covers, "shortage": covers}
        ranges |= {name: covers / (problem.base_size.ravel() if name == SCALE else 1) for name in problem.moves}
        if problem.pooled is not None:
            together = covers.reshape(problem.model.shape).sum(axis=1, keepdims=True)
            ranges["shortage"] = np.where(problem.pooled.rows, together, covers.reshape(problem.model.shape)).ravel()
        for rows in every:
            moves = rows.magnitude(ranges)
            for variables in (each for each in rows.variables if not each.integer):
                matrix = rows.terms[variables.name]
                ranges[variables.name] = np.zeros(variables.unit.size)
                np.maximum.at(ranges[variables.name], matrix.indices, moves[rows_of_entries(matrix)] / abs(matrix.data))
        return ranges
