"""A window round a solution, in which a solver can see items that were too small for it.

Large items may move only so far that they put no more money at stake than the small ones. So they still trade
what is shared at its true price, and their size no longer drowns the rest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.problem import Problem
from dcopt.model.rows import Rows, Variables, pick
from dcopt.program.groups import CORE, Owners

# A typical quantity is this many solver units, which suits absolute and relative tolerances alike.
UNITS_PER_SIZE = 16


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


class Lens:
    """A program's variables counted from a window's centre, in units that suit how far each can move."""

    def __init__(
        self, problem: Problem, window: Window, variables: Mapping[str, Variables], rows: Sequence[Rows], scale: Array
    ) -> None:
        self.variables, self.rows, self._before = dict(variables), list(rows), variables
        self._rounding = 1e-6 if problem.model.integer else 1e-9
        self._reach: dict[str, Array] = {}
        self.origin = {name: 0 * each.unit if each.integer else window.centre[name] for name, each in variables.items()}
        self.origin |= core_values(problem, window.centre["level"].reshape(problem.model.shape))
        # What a solver left of a variable's definition may be more than a window can reach, and would stay in it.
        for given in rows:
            if given.variables and not (defined := given.variables[-1]).integer:
                lacking = given.bound - sum(matrix @ self.origin[name] for name, matrix in given.terms.items())
                exact = self.origin[defined.name] + lacking / given.terms[defined.name].diagonal()
                self.origin[defined.name] = np.maximum(exact, defined.lower)

        worth, size = unit_worth(problem), variables["level"].unit * UNITS_PER_SIZE
        # A held level needs a unit all the same, and one that makes its terms no larger than the others.
        reach = np.where(window.reach > 0, window.reach, scale / np.maximum(worth, scale / size))
        owners = Owners.of(rows, size.size).variables

        def moves(name: str, levels: Array) -> Array:
            if variables[name].positions is None:  # a sum of money, over a group
                return np.full(owners[name].size, (worth * levels)[scale == scale[owners[name][0]]].sum())
            covers = cover_reach(problem, levels)  # none where stock draws exactly as much demand as it meets
            return levels if name == "level" else np.where(covers > 0, covers, levels)[owners[name]]

        for name, each in variables.items():
            if not each.integer:
                unit = np.minimum(each.unit, moves(name, np.minimum(reach, size)) / UNITS_PER_SIZE)
                self.variables[name], self._reach[name] = replace(each, unit=unit, lower=-np.inf), moves(name, reach)
                if np.isfinite(each.lower):  # as a row, it can be brought within reach
                    terms, bound = {name: pick(np.arange(unit.size), unit.size)}, np.full(unit.size, each.lower)
                    self.rows.append(Rows(f"{name}_lower", terms, bound, positions=each.positions))

    def bound(self, rows: Rows) -> Array:
        """The rows' bound, counted from the centre.

        What the centre lacks by rounding must not be magnified. A row out of reach is brought closer, since solvers
        measure their tolerances against the largest bound.
        """
        bound = rows.bound - sum(matrix @ self.origin[name] for name, matrix in rows.terms.items())
        if any(self.variables[name].integer for name in rows.terms):
            return np.asarray(bound)
        if rows.equal:
            return np.zeros(bound.size)
        reach = sum(abs(matrix) @ self._reach[name] for name, matrix in rows.terms.items())
        typical = sum(abs(matrix) @ self._before[name].unit for name, matrix in rows.terms.items()) * UNITS_PER_SIZE
        return np.where(bound > self._rounding * typical, bound, np.clip(bound, -2 * reach, 0))


def core_values(problem: Problem, levels: Array) -> dict[str, Array]:
    """Levels, covers and true shortages, as the variables of those names."""
    cover = profit.cover(problem.model, levels)
    return dict(zip(CORE, map(np.ravel, (levels, cover, problem.demand.shortage(cover))), strict=True))


def cover_reach(problem: Problem, reach: Array) -> Array:
    """How far each cover can move, when each level can move this far."""
    return times(np.abs(cover_matrix(problem.model)), reach.reshape(problem.model.shape)).ravel()


def unit_worth(problem: Problem) -> Array:
    """The money that one unit of each level puts at stake, in its own channel and through its effect on others."""
    own = problem.stakes / problem.size
    return np.maximum(own, times(np.abs(cover_matrix(problem.model)).swapaxes(1, 2), own)).ravel()
