"""What the back ends have in common: a program copied into a modelling language, and read back."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dcopt.errors import InputError
from dcopt.model.plan import Plan
from dcopt.model.profit import cover
from dcopt.model.program import Program
from dcopt.model.review import Route, Solution, conclude
from dcopt.model.rows import Matrix, Rows
from dcopt.model.values import Array


class Formulation(ABC):
    """A program inside one back end."""

    _backend: str

    def __init__(self, program: Program) -> None:
        """Copy the rows. A subclass calls this once it has made the variables."""
        self._program = program
        self._divisors: dict[str, Array] = {}
        for rows in program.rows:
            self._copy(rows)

    @abstractmethod
    def _add(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        """Add rows, with these terms and bound in solver units."""

    @abstractmethod
    def _level_values(self) -> Array | None:
        """The solver's values of the level variables, if it has any."""

    @abstractmethod
    def _dual_values(self, name: str) -> Array | None:
        """The solver's duals of some inequality rows, with either sign, if it has any."""

    @abstractmethod
    def _set_shortage(self, values: Array) -> None:
        """Put these values, in solver units, into the shortage variables."""

    @property
    def error_bound(self) -> float:
        """The most by which `profit` overstates the true value at any levels.

        So a plan from one solve is at most this far from the optimum. It is 0 for `scenarios`.
        """
        return self._program.error_bound()

    def plan(self) -> Plan:
        """The full plan at the values that your solver left in the variables.

        Prices are in the units of your objective, so they are profit if `profit` has weight 1 in it.
        """
        solution = self._solution()
        solution.status, solution.shortfall = "feasible", None
        return conclude(self._program.problem, solution, self._route(None))

    def _route(self, solver: str | None) -> Route:
        method = "exact" if self._program.problem.scenarios is None else "saa"
        return Route(method, self._backend, solver, self._program.formulation)

    def _copy(self, rows: Rows) -> None:
        terms, bound, self._divisors[rows.name] = self._program.scaled(rows)
        self._add(rows, terms, bound)

    def _levels(self) -> Array:
        values = self._level_values()
        if values is None:
            raise InputError("the levels have no values. Solve the problem first, and check that it has a solution.")
        return np.asarray((values * self._program.variables["level"].unit).reshape(self._program.problem.model.shape))

    def _make_exact(self) -> None:
        """Replace the solver's shortages, which are only held from below, by the true ones at its levels."""
        problem = self._program.problem
        true = problem.demand.shortage(cover(problem.model, self._levels()))
        self._set_shortage(true.ravel() / self._program.variables["shortage"].unit)

    def _tighten(self, *, limited_only: bool = False) -> bool:
        """Add tangents near the current solution, and say whether any were needed."""
        rows = self._program.tighten(self._levels(), limited_only=limited_only)
        if rows is not None:
            self._copy(rows)
        return rows is not None

    def _solution(self, money: float = 1.0) -> Solution:
        """The current solution. One unit of the solver's objective is worth `money`."""
        levels = self._levels()
        duals, net = {}, np.zeros(levels.size)
        for rows in self._program.rows:
            if rows.limit is not None or rows.name in ("on_hand", "capacity"):
                values = self._dual_values(rows.name)
                if values is None:
                    return Solution(levels)
                duals[rows.name] = np.abs(values) * money / self._divisors[rows.name]
                if rows.limit is None:
                    net[rows.positions] += duals[rows.name] * (1 if rows.name == "capacity" else -1)
        return Solution(levels, duals=duals, capacity_price=net.reshape(levels.shape))
