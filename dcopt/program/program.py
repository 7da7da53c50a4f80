"""The problem as a linear program, which each back end only has to copy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, count
from dcopt.errors import InputError, choose
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows, Variables, hinges, pick
from dcopt.program.cuts import Cuts

FORMULATIONS = ("cuts", "scenarios")
MOST_CUTS = 5_000_000
# Refinement ends when the tangents are this close to L, as a share of a row's typical quantity.
_CLOSE = 1e-10
# A typical quantity is this many solver units, which suits absolute and relative tolerances alike.
_UNITS_PER_SIZE = 16


class Program:
    """Maximise `constant` + Σ `objective[name]` · name over `variables`, subject to `rows`.

    Rows and objective are in real units. A solver's variable is the real one divided by its `unit`.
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
    ) -> None:
        """`ceiling` stands in for the highest levels, and `size` for the typical quantities."""
        model, self.problem = problem.model, problem
        self.formulation = choose("formulation", formulation, FORMULATIONS)
        self._ceiling = model.highest if ceiling is None else ceiling
        self._size = (problem.size if size is None else size).ravel()
        self._every = np.arange(self._size.size)
        # Few rows can afford many tangents per round, and so need fewer rounds.
        self._per_round = int(np.clip(512 // self._size.size, 6, 64))

        self._limited = np.zeros(self._size.size, bool)  # rows whose shortage a constraint limits
        for rows in problem.rows:
            if "shortage" in rows.terms:
                self._limited[rows.terms["shortage"].indices] = True
        self._cuts: Cuts | None = None
        if self.formulation == "scenarios":
            shortage = list(self._hinges())
        else:
            self._cuts = Cuts(problem.demand, self._every if profit_matters else np.flatnonzero(self._limited))
            shortage = [self._cuts.start(self._affordable(max(self._per_round, 12) if cuts is None else cuts))]

        parts = (self._cover(), *self._bounds(), *shortage, *self._whole_orders(), *problem.rows)
        self.rows = [rows for rows in parts if rows.bound.size]
        unit = self._size / _UNITS_PER_SIZE
        core = [
            Variables(name, np.ones_like(unit) if real_levels and name == "level" else unit, positions=self._every)
            for name in ("level", "cover", "shortage")
        ]
        self.variables = {each.name: each for each in (*core, *(v for rows in self.rows for v in rows.variables))}
        self.real_levels = real_levels
        self.origin = {name: np.zeros(each.unit.size) for name, each in self.variables.items()}
        self.objective = {"level": profit.linear_term(model).ravel(), "shortage": -model.mismatch.ravel()}
        self.constant = float(profit.constant_term(model, problem.demand).sum())
        self.money = problem.stake / self._size.size / _UNITS_PER_SIZE * np.mean(self._size / problem.size.ravel())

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
        return terms, rows.bound / largest, largest

    def overstatement(self, levels: Array) -> float:
        """By how much the tangents overstate profit at these levels."""
        return 0.0 if self._cuts is None else self._priced(self._cuts.error(self._cover_at(levels)))

    def error_bound(self) -> float:
        """By how much the tangents overstate profit at most, at any levels."""
        return 0.0 if self._cuts is None else self._priced(self._cuts.worst_error())

    def tighten(self, levels: Array, *, limited_only: bool = False) -> Rows | None:
        """New tangents near these levels, or None when they are exact enough there."""
        if self._cuts is None:
            return None
        cover, positions = self._cover_at(levels), self._cuts.positions
        wanted = self._cuts.error(cover) > _CLOSE * self._size[positions]
        if limited_only:
            wanted &= self._limited[positions]
        rows = self._cuts.refine(cover, wanted, self._per_round) if wanted.any() else None
        if rows is not None:
            self.rows.append(rows)
        return rows

    def _cover_at(self, levels: Array) -> Array:
        assert self._cuts is not None
        return np.asarray(profit.cover(self.problem.model, levels).ravel()[self._cuts.positions])

    def _priced(self, errors: Array) -> float:
        assert self._cuts is not None
        return float(self.problem.model.mismatch.ravel()[self._cuts.positions] @ errors)

    def _affordable(self, cuts: int) -> int:
        assert self._cuts is not None
        if cuts * self._cuts.positions.size > MOST_CUTS:
            raise InputError(
                f"{self._cuts.positions.size:,} item-channel rows with {cuts:,} cuts each pass the limit of "
                f"{MOST_CUTS:,} cuts for a general solver. Split the catalogue, or use solver 'native', which "
                "takes one or two channels with budgets, linear limits and service levels."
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
        low, high = model.lowest.ravel(), self._ceiling.ravel()
        fixed = (~model.present | (model.on_hand > model.capacity)).ravel()
        # Stock exactly at capacity still has a capacity price. A sliver of room keeps interior-point solvers going.
        high = np.where(high > low, high, low + 1e-9 * self._size)
        for name, where, sign, bound in (
            ("fixed", fixed, 1, low),
            ("on_hand", ~fixed, 1, low),
            ("capacity", ~fixed & np.isfinite(high), -1, high),
        ):
            positions = np.flatnonzero(where)
            terms = {"level": pick(positions, low.size, sign)}
            yield Rows(name, terms, sign * bound[positions], equal=name == "fixed", positions=positions)

    def _hinges(self) -> Iterator[Rows]:
        scenarios, rows = self.problem.scenarios, self._every.size
        assert scenarios is not None
        remedy = "Leave formulation at 'cuts', which reaches the same optimum."
        yield hinges("hinge", scenarios, self._every, self._size / _UNITS_PER_SIZE, remedy)
        n = scenarios.shape[-1]
        mean = sparse.csr_array((np.full(rows * n, -1 / n), np.arange(rows * n), np.arange(rows + 1) * n))
        terms = {"shortage": pick(self._every, rows), "hinge": mean}
        yield Rows("averaged", terms, np.zeros(rows), equal=True, positions=self._every)

    def _whole_orders(self) -> Iterator[Rows]:
        model, width = self.problem.model, self._every.size
        on_hand = model.on_hand.ravel()

        def link(name: str, counter: Variables, sign: int, quantity: Array, *, new: bool = True) -> Rows:
            """sign × (order − quantity × counter) ≥ 0."""
            at = counter.positions
            assert at is not None
            each = pick(np.arange(at.size), at.size, -sign * quantity[at])
            terms = {"level": pick(at, width, sign), counter.name: each}
            return Rows(name, terms, sign * on_hand[at], name == "case_pack", (counter,) if new else (), at)

        if (at := np.flatnonzero(model.case_pack)).size:
            packs = Variables("packs", np.ones(at.size), 0, integer=True, positions=at)
            yield link("case_pack", packs, 1, model.case_pack.ravel())
        if (at := np.flatnonzero(model.min_order)).size:
            ordering = Variables("ordering", np.ones(at.size), 0, 1, integer=True, positions=at)
            most = np.where(np.isfinite(self._ceiling), self._ceiling, working_ceiling(self.problem))
            yield link("min_order", ordering, 1, model.min_order.ravel())
            yield link("order_or_not", ordering, -1, most.ravel() - on_hand, new=False)


def working_ceiling(problem: Problem) -> Array:
    """Levels far above any ordinary plan, yet low enough to keep a program well scaled."""
    model = problem.model
    scale = np.maximum.reduce([problem.size, model.lowest, model.case_pack, model.min_order])
    return np.asarray(np.minimum(model.highest, 16 * scale.max(axis=1, keepdims=True)))
