"""The problem as a linear program, which each back end only has to copy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dcopt.common.display import amount
from dcopt.common.values import Array, count
from dcopt.errors import InputError, choose
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix, first_row
from dcopt.model.model import Model
from dcopt.model.problem import Problem, has_scenarios
from dcopt.model.rows import Matrix, Rows, Variables, hinges, pick
from dcopt.program.cuts import Cuts
from dcopt.program.groups import CORE
from dcopt.program.orders import lasting_ceiling, whole_orders
from dcopt.program.window import UNITS_PER_SIZE, Lens, Window, core_values, cover_reach

FORMULATIONS = ("cuts", "scenarios")
MOST_CUTS = 5_000_000
DROPPED = 1e-9  # HiGHS takes a matrix entry up to this for zero
_MOST_MAGNIFIED = 1e5
# Refinement ends when the tangents are this close to L, as a share of a row's typical quantity.
_CLOSE = 1e-10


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
        self.weights, self.money = self.scale.max() / self.scale, float(self.scale.max()) / UNITS_PER_SIZE
        if model.integer:  # one pack among thousands must still be worth more than a solver's tolerance
            self.money /= 1000

        self._cuts: Cuts | None = None
        shortage = self._hinges() if self.formulation == "scenarios" else [self._first_cuts(cuts, profit_matters)]
        # The M of "order at most M, or nothing", and where the model itself implies it.
        self._most, self._implied = self.ceiling, np.ones(self.size.size, bool)
        if ceiling is None and model.min_order.any():
            self._most, self._implied = lasting_ceiling(problem)
        orders = whole_orders(problem, window.high if window else self._most, window)
        parts = (self._cover(), *self._bounds(), *shortage, *orders, *problem.rows)
        self.rows = [rows for rows in parts if rows.bound.size]
        unit = self.size / UNITS_PER_SIZE
        core = [
            Variables(name, np.ones_like(unit) if real_levels and name == "level" else unit, positions=self._every)
            for name in CORE
        ]
        self.variables = {each.name: each for each in (*core, *(v for rows in self.rows for v in rows.variables))}
        self.origin = {name: np.zeros(each.unit.size) for name, each in self.variables.items()}
        gains = {"level": profit.linear_term(model), "shortage": -model.mismatch}
        self.objective = {name: self.weights * gain.ravel() for name, gain in gains.items()}
        # An absent row has no shortage. With no cost on it, an interior point would let its variable drift for ever.
        self.objective["shortage"] -= ~model.present.ravel() * (1 if real_levels else self.scale.max()) / self.size
        self.constant = float(self.weights @ profit.constant_term(model, problem.demand).ravel())
        self._lens = None if window is None else Lens(problem, window, self.variables, self.rows, self.scale)
        if self._lens is not None:
            self.variables, self.origin, self.rows = self._lens.variables, self._lens.origin, self._lens.rows
            self.constant += sum(gain @ self.origin[name] for name, gain in self.objective.items())

    @classmethod
    def one_shot(cls, problem: Problem, formulation: str, cuts: int | None) -> Program:
        """A program for a user's own solver call: levels in real units, and enough tangents for one solve."""
        many = int(np.clip(4096 // problem.size.size, 32, 1024)) if cuts is None else count("cuts", cuts)
        return cls(problem, formulation, cuts=many, real_levels=True)

    @classmethod
    def for_plugin(
        cls,
        model: Model,
        samples: int | None,
        scenarios: ArrayLike | None,
        seed: int,
        sampling: str,
        formulation: str,
        cuts: int | None,
    ) -> Program:
        """From the arguments of `formulate`. A model's own scenarios are kept, for expressions by scenario."""
        sampled = formulation == "scenarios" or has_scenarios(model)
        return cls.one_shot(Problem.of(model, samples, scenarios, seed, sampling, sampled=sampled), formulation, cuts)

    def scaled(self, rows: Rows) -> tuple[dict[str, Matrix], Array, Array]:
        """Terms and bound in solver units, each row divided by its largest coefficient, and those divisors.

        With levels in real units, a solver might drop the entry of a level and keep that of its cover, or the reverse,
        though the two nearly cancel. Such a row is divided by less.
        """
        entries = {}
        largest = np.zeros(rows.bound.size)
        for name, matrix in rows.terms.items():
            row = np.repeat(np.arange(rows.bound.size), np.diff(matrix.indptr))
            entries[name] = row, matrix.data * self.variables[name].unit[matrix.indices]
            np.maximum.at(largest, row, np.abs(entries[name][1]))
        largest[largest == 0] = 1
        if self.real_levels and "level" in entries:
            row, data = map(np.concatenate, zip(entries["level"], entries.get("cover", entries["level"]), strict=True))
            divisors = np.abs(data) / (2 * DROPPED)
            near = divisors > largest[row] / _MOST_MAGNIFIED
            np.minimum.at(largest, row[near], divisors[near])
        terms = {
            name: sparse.csr_array((data / largest[row], matrix.indices, matrix.indptr), shape=matrix.shape)
            for (name, (row, data)), matrix in zip(entries.items(), rows.terms.values(), strict=True)
        }
        return terms, (self._lens.bound(rows) if self._lens else rows.bound) / largest, largest

    def earned(self, levels: Array) -> float:
        """The objective at these levels with the true shortages. In a window, it is counted from the centre."""
        if self.window is None:
            return float(self.weights @ profit.profits(self.problem.model, levels, self.problem.demand).ravel())
        true = core_values(self.problem, levels)
        return float(sum(gain @ (true[name] - self.origin[name]) for name, gain in self.objective.items()))

    def overstatement(self, levels: Array) -> float:
        """By how much the tangents overstate the objective at these levels."""
        return 0.0 if self._cuts is None else self._priced(self._cuts.error(self._cover_at(levels)))

    def error_bound(self) -> float:
        """By how much the tangents overstate profit at most, at any levels."""
        return 0.0 if self._cuts is None else self._priced(self._cuts.worst_error())

    def overdrawn(self, levels: Array, share: float) -> Array:
        """The positions under a limit that their true shortages break, by more than this share of typical ones."""
        marked, true = np.zeros(self.size.size, bool), core_values(self.problem, levels)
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
            lacking = (core_values(self.problem, levels)["shortage"] - found)[positions]
            error = np.where(lacking > 4 * error, 0, np.minimum(error, lacking))
        wanted = error > _CLOSE * np.maximum(self.problem.size.ravel()[positions], np.abs(cover))
        if limited_only:
            wanted &= self.overdrawn(levels, _CLOSE)[positions]
        rows = self._cuts.refine(cover, wanted, self._per_round) if wanted.any() else None
        if rows is not None:
            self.rows.append(rows)
        return rows

    @property
    def confined(self) -> Array:
        """The positions whose minimum order needed a highest level that the model does not imply."""
        return np.asarray((self.problem.model.min_order.ravel() > 0) & ~self._implied)

    def refuse_at_ceiling(self, levels: Array) -> None:
        """Raise if these levels may rest on the bound that a minimum order needed, which the model does not have."""
        model = self.problem.model
        near = levels.ravel() >= 0.9 * self._most - model.case_pack.ravel()
        if self.real_levels and (resting := near & self.confined).any():
            at, row = first_row(model, resting)
            raise InputError(
                f"{row} has a minimum order, so the program needs a highest level for it. dcopt took "
                f"{amount(self._most[at])}, and the solution comes so near that this may hold it back. Give it a "
                f"capacity, of at most {amount(1000 * self._most[at])}."
            )

    def _first_cuts(self, cuts: int | None, profit_matters: bool) -> Rows:
        problem, needed = self.problem, self.problem.shortage_limited() | profit_matters
        self._cuts = Cuts(problem.demand, np.flatnonzero(needed))
        cuts = max(self._per_round, 12) if cuts is None else cuts
        if cuts * needed.sum() > MOST_CUTS:
            raise InputError(
                f"{needed.sum():,} item-channel rows with {cuts:,} cuts each pass the limit of "
                f"{MOST_CUTS:,} cuts for a general solver. Split the catalogue, or use solver 'native'."
            )
        if self.window is None:
            return self._cuts.start(cuts)
        cover = self._cover_at(self.window.centre["level"].reshape(problem.model.shape))
        return self._cuts.start_near(cover, np.minimum(cover_reach(problem, self.window.reach), self.size))

    def _cover_at(self, levels: Array) -> Array:
        assert self._cuts is not None
        return np.asarray(profit.cover(self.problem.model, levels).ravel()[self._cuts.positions])

    def _priced(self, errors: Array) -> float:
        assert self._cuts is not None
        return float(-self.objective["shortage"][self._cuts.positions] @ errors)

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
        yield hinges("hinge", scenarios, self._every, self.size / UNITS_PER_SIZE, remedy)
        n = scenarios.shape[-1]
        mean = sparse.csr_array((np.full(rows * n, -1 / n), np.arange(rows * n), np.arange(rows + 1) * n))
        terms = {"shortage": pick(self._every, rows), "hinge": mean}
        yield Rows("averaged", terms, np.zeros(rows), equal=True, positions=self._every)


def typical_stakes(problem: Problem, size: Array, groups: Array) -> Array:
    """For each position, the mean stake in its group when typical quantities are `size`."""
    stakes = (problem.stakes / problem.size).ravel() * size
    means = np.bincount(groups, stakes) / np.maximum(np.bincount(groups), 1)
    return np.asarray(np.where(means > 0, means, means.max() or 1.0)[groups])
