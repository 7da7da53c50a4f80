"""The problem as a linear program, which each back end only has to copy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from dcopt.common.display import amount
from dcopt.common.values import Array, count
from dcopt.errors import InputError, choose
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix, first_row
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows, Variables, hinges, pick
from dcopt.program.cuts import Cuts
from dcopt.program.groups import CORE, Owners
from dcopt.program.orders import lasting_ceiling, whole_orders
from dcopt.program.orders import working_ceiling as working_ceiling
from dcopt.program.window import Window, cover_reach, unit_worth

FORMULATIONS = ("cuts", "scenarios")
MOST_CUTS = 5_000_000
# Refinement ends when the tangents are this close to L, as a share of a row's typical quantity.
_CLOSE = 1e-10
# A typical quantity is this many solver units, which suits absolute and relative tolerances alike.
_UNITS_PER_SIZE = 16


class Program:
    """Maximise `constant` + Σ `objective[name]` · (name − `origin[name]`) over `variables`, subject to `rows`.

    Rows and objective are in real units. A solver's variable is the real one, less its origin, divided by its `unit`.
    """

    def __init__(
        self,
        problem: Problem,
        formulation: str = "cuts",
        *,
        cuts: int | None = None,
        ceiling: Array | None = None,
        size: Array | None = None,
        real_levels: bool = False,
        profit_matters: bool = True,
        scale: Array | None = None,
        window: Window | None = None,
    ) -> None:
        """`ceiling` stands in for the highest levels, and `size` for the typical quantities.

        `scale` is a typical stake for each position, equal among all that share a limit. Each such group's profit
        is weighted to be as large as any other's, which moves no optimum.
        """
        model, self.problem = problem.model, problem
        self.formulation = choose("formulation", formulation, FORMULATIONS)
        self.real_levels, self.window, self.capped = real_levels, window, ceiling is not None
        self.ceiling = (model.highest if ceiling is None else ceiling).ravel()
        self.size = (problem.size if size is None else size).ravel()
        self._every = np.arange(self.size.size)
        # Few rows can afford many tangents per round, and so need fewer rounds.
        self._per_round = int(np.clip(512 // self.size.size, 6, 64))
        self.scale = typical_stakes(problem, self.size, np.zeros_like(self._every)) if scale is None else scale
        self.weights, self.money = self.scale.max() / self.scale, float(self.scale.max()) / _UNITS_PER_SIZE

        self._cuts: Cuts | None = None
        if self.formulation == "scenarios":
            shortage = list(self._hinges())
        else:
            limited = [rows.terms["shortage"].indices for rows in problem.rows if "shortage" in rows.terms]
            self._cuts = Cuts(
                problem.demand, self._every if profit_matters else np.unique(np.r_[*limited, []]).astype(int)
            )
            shortage = [self._first_cuts(self._affordable(max(self._per_round, 12) if cuts is None else cuts))]

        self._most, self._implied = (
            self.ceiling,
            np.ones(self.size.size, bool),
        )  # the M of "order at most M, or nothing"
        if ceiling is None and model.min_order.any():
            self._most, self._implied = lasting_ceiling(problem)
        low, high, centre = (
            (window.low, window.high, window.centre["level"]) if window else (self._most, self._most, None)
        )
        parts = (self._cover(), *self._bounds(), *shortage, *whole_orders(model, low, high, centre), *problem.rows)
        self.rows = [rows for rows in parts if rows.bound.size]
        unit = self.size / _UNITS_PER_SIZE
        core = [
            Variables(name, np.ones_like(unit) if real_levels and name == "level" else unit, positions=self._every)
            for name in CORE
        ]
        self.variables = {each.name: each for each in (*core, *(v for rows in self.rows for v in rows.variables))}
        self.origin = {name: np.zeros(each.unit.size) for name, each in self.variables.items()}
        self._reach: dict[str, Array] = {}
        self._typical: dict[str, Array] = {}
        gains = {"level": profit.linear_term(model), "shortage": -model.mismatch}
        self.objective = {name: self.weights * gain.ravel() for name, gain in gains.items()}
        # An absent row has no shortage. With no cost on it, an interior point would let its variable drift for ever.
        self.objective["shortage"] -= ~model.present.ravel() * (1 if real_levels else self.scale.max()) / self.size
        self.constant = float(self.weights @ profit.constant_term(model, problem.demand).ravel())
        if window is not None:
            self._magnify(window)

    @classmethod
    def one_shot(cls, problem: Problem, formulation: str, cuts: int | None) -> Program:
        """A program for a user's own solver call: levels in real units, and enough tangents for one solve."""
        many = int(np.clip(4096 // problem.size.size, 32, 1024)) if cuts is None else count("cuts", cuts)
        return cls(problem, formulation, cuts=many, real_levels=True)

    def scaled(self, rows: Rows) -> tuple[dict[str, Matrix], Array, Array]:
        """Terms and bound in solver units, each row divided by its largest coefficient, and those divisors."""
        entries = {}
        largest = np.zeros(rows.bound.size)
        for name, matrix in rows.terms.items():
            row = np.repeat(np.arange(rows.bound.size), np.diff(matrix.indptr))
            entries[name] = row, matrix.data * self.variables[name].unit[matrix.indices]
            np.maximum.at(largest, row, np.abs(entries[name][1]))
        largest[largest == 0] = 1
        terms = {
            name: sparse.csr_array((data / largest[row], matrix.indices, matrix.indptr), shape=matrix.shape)
            for (name, (row, data)), matrix in zip(entries.items(), rows.terms.values(), strict=True)
        }
        return terms, (self._bound_in_window(rows) if self.window else rows.bound) / largest, largest

    def earned(self, levels: Array) -> float:
        """The objective at these levels with the true shortages. In a window, it is counted from the centre."""
        if self.window is None:
            return float(self.weights @ profit.profits(self.problem.model, levels, self.problem.demand).ravel())
        true = self.exact(levels)
        return float(sum(gain @ (true[name] - self.origin[name]) for name, gain in self.objective.items()))

    def exact(self, levels: Array) -> dict[str, Array]:
        """Levels, covers and true shortages, as the variables of those names."""
        cover = profit.cover(self.problem.model, levels)
        return dict(zip(CORE, map(np.ravel, (levels, cover, self.problem.demand.shortage(cover))), strict=True))

    def overstatements(self, levels: Array) -> Array:
        """By how much the tangents overstate each position's term of the objective at these levels."""
        errors = np.zeros(self.size.size)
        if self._cuts is not None:
            errors[self._cuts.positions] = self._cuts.error(self._cover_at(levels))
        return np.asarray(-self.objective["shortage"] * errors)

    def overstatement(self, levels: Array) -> float:
        """The same in all."""
        return float(self.overstatements(levels).sum())

    def error_bound(self) -> float:
        """By how much the tangents overstate profit at most, at any levels."""
        if self._cuts is None:
            return 0.0
        return float(-self.objective["shortage"][self._cuts.positions] @ self._cuts.worst_error())

    def overdrawn(self, levels: Array, share: float) -> Array:
        """The positions under a limit that their true shortages break, by more than this share of typical ones."""
        marked, true = np.zeros(self.size.size, bool), self.exact(levels)
        for rows in self.problem.rows:
            if "shortage" in rows.terms:
                slack = sum(matrix @ true[name] for name, matrix in rows.terms.items()) - rows.bound
                short = abs(rows.terms["shortage"])
                marked |= (slack < -share * (short @ self.problem.size.ravel())) @ short > 0
        return marked

    def tighten(self, levels: Array, found: Array | None = None, *, limited_only: bool = False) -> Rows | None:
        """New tangents near these levels, or None when they are exact enough there.

        None can help where the solver has `found` a shortage above the true one, or well below the present tangents.
        """
        if self._cuts is None:
            return None
        cover, positions = self._cover_at(levels), self._cuts.positions
        error = self._cuts.error(cover)
        if found is not None:
            lacking = (self.exact(levels)["shortage"] - found)[positions]
            error = np.where(lacking > 4 * error, 0, np.minimum(error, lacking))
        wanted = error > _CLOSE * np.maximum(self.problem.size.ravel()[positions], np.abs(cover))
        if limited_only:
            wanted &= self.overdrawn(levels, _CLOSE)[positions]
        rows = self._cuts.refine(cover, wanted, self._per_round) if wanted.any() else None
        if rows is not None:
            self.rows.append(rows)
        return rows

    def refuse_at_ceiling(self, levels: Array) -> None:
        """Raise if these levels may rest on the bound that a minimum order needed, which the model does not have."""
        model = self.problem.model
        near = levels.ravel() >= 0.9 * self._most - model.case_pack.ravel()
        if self.real_levels and (resting := near & (model.min_order.ravel() > 0) & ~self._implied).any():
            at, row = first_row(model, resting)
            raise InputError(
                f"{row} has a minimum order, so the program needs a highest level for it. dcopt took "
                f"{amount(self._most[at])}, and the solution comes so near that this may hold it back. Give it a "
                f"capacity, of at most {amount(1000 * self._most[at])}."
            )

    def _first_cuts(self, number: int) -> Rows:
        assert self._cuts is not None
        if self.window is None:
            return self._cuts.start(number)
        cover = self._cover_at(self.window.centre["level"].reshape(self.problem.model.shape))
        return self._cuts.start_near(cover, cover_reach(self.problem, self.window.reach), self.size)

    def _magnify(self, window: Window) -> None:
        """Count every variable from the window's centre, in units that suit how far it can move."""
        problem, levels = self.problem, window.centre["level"].reshape(self.problem.model.shape)
        self.origin |= {name: window.centre[name] for name, each in self.variables.items() if not each.integer}
        self.origin |= self.exact(levels)
        if problem.scenarios is not None and self.formulation == "scenarios":
            self.origin["hinge"] = np.maximum(
                problem.scenarios - profit.cover(problem.model, levels)[..., None], 0
            ).ravel()
        self.constant = float(self.weights @ profit.profits(problem.model, levels, problem.demand).ravel())
        worth = unit_worth(problem)
        # A held level needs a unit all the same, and one that makes its terms no larger than the others.
        reach = np.where(window.reach > 0, window.reach, self.scale / np.maximum(worth, self.scale / self.size))
        span, owners = np.minimum(reach, self.size), Owners.of(self.rows, self.size.size)
        for name, each in self.variables.items():
            if each.integer:
                continue
            if each.positions is None:  # sums of money
                among = self.scale == self.scale[owners.variables[name][0]]
                extent, far = (np.full(each.unit.size, (worth * x)[among].sum()) for x in (span, reach))
            else:
                extent, far = (x if name == "level" else cover_reach(problem, x)[each.positions] for x in (span, reach))
            self.variables[name] = replace(each, unit=np.minimum(each.unit, extent / _UNITS_PER_SIZE), lower=-np.inf)
            self._reach[name], self._typical[name] = far, each.unit * _UNITS_PER_SIZE
            if np.isfinite(each.lower):  # no longer the same for all, once counted from the centre
                terms = {name: pick(np.arange(far.size), far.size)}
                self.rows.append(Rows(f"{name}_lower", terms, np.full(far.size, each.lower), positions=each.positions))

    def _bound_in_window(self, rows: Rows) -> Array:
        bound = rows.bound - sum(matrix @ self.origin[name] for name, matrix in rows.terms.items())
        if any(self.variables[name].integer for name in rows.terms):
            return np.asarray(bound)
        # What the centre lacks is rounding, which must not be magnified. A row out of reach is brought closer, since
        # solvers measure their tolerances against the largest bound.
        reach = sum(abs(matrix) @ self._reach[name] for name, matrix in rows.terms.items())
        typical = sum(abs(matrix) @ self._typical[name] for name, matrix in rows.terms.items())
        rounding = (1e-6 if self.problem.model.integer else 1e-9) * typical
        return np.zeros(bound.size) if rows.equal else np.where(bound > rounding, bound, np.clip(bound, -2 * reach, 0))

    def _cover_at(self, levels: Array) -> Array:
        assert self._cuts is not None
        return np.asarray(profit.cover(self.problem.model, levels).ravel()[self._cuts.positions])

    def _affordable(self, cuts: int) -> int:
        assert self._cuts is not None
        if cuts * self._cuts.positions.size > MOST_CUTS:
            raise InputError(
                f"{self._cuts.positions.size:,} item-channel rows with {cuts:,} cuts each pass the limit of "
                f"{MOST_CUTS:,} cuts for a general solver. Split the catalogue, or use solver 'native'."
            )
        return cuts

    def _cover(self) -> Rows:
        items, channels = self.problem.model.shape
        blocks = (cover_matrix(self.problem.model), np.arange(items), np.arange(items + 1))
        matrix = sparse.bsr_array(blocks, shape=(items * channels,) * 2).tocsr()
        terms = {"level": matrix, "cover": pick(self._every, self._every.size, -1.0)}
        return Rows("covered", terms, np.zeros(self._every.size), equal=True, positions=self._every)

    def _bounds(self) -> Iterator[Rows]:
        # Bounds are rows, because cvxpy gives no duals for bounds set on a variable.
        model = self.problem.model
        low, high = model.lowest.ravel(), self.ceiling
        fixed = (~model.present | (model.on_hand > model.capacity)).ravel()
        stays, sides = low, list[tuple[str, Array, int, Array]]()
        if window := self.window:
            fixed, stays = fixed | (window.reach == 0), window.centre["level"]
            sides += [("window_low", ~fixed & (window.low > low), 1, window.low)]
            sides += [("window_high", ~fixed & (window.high < high), -1, window.high)]
        # Stock exactly at capacity still has a capacity price. A sliver of room keeps interior-point solvers going.
        high = np.where(high > low, high, low + 1e-9 * self.size)
        for name, where, sign, bound in (
            ("fixed", fixed, 1, stays),
            ("on_hand", ~fixed, 1, low),
            ("capacity", ~fixed & np.isfinite(high), -1, high),
            *sides,
        ):
            positions = np.flatnonzero(where)
            terms = {"level": pick(positions, low.size, sign)}
            yield Rows(name, terms, sign * bound[positions], equal=name == "fixed", positions=positions)

    def _hinges(self) -> Iterator[Rows]:
        scenarios, rows = self.problem.scenarios, self._every.size
        assert scenarios is not None
        remedy = "Leave formulation at 'cuts', which reaches the same optimum."
        yield hinges("hinge", scenarios, self._every, self.size / _UNITS_PER_SIZE, remedy)
        n = scenarios.shape[-1]
        mean = sparse.csr_array((np.full(rows * n, -1 / n), np.arange(rows * n), np.arange(rows + 1) * n))
        terms = {"shortage": pick(self._every, rows), "hinge": mean}
        yield Rows("averaged", terms, np.zeros(rows), equal=True, positions=self._every)


def typical_stakes(problem: Problem, size: Array, groups: Array) -> Array:
    """For each position, the mean stake in its group when typical quantities are `size`."""
    stakes = (problem.stakes / problem.size).ravel() * size
    means = np.bincount(groups, stakes) / np.maximum(np.bincount(groups), 1)
    return np.asarray(np.where(means > 0, means, means.max() or 1.0)[groups])
