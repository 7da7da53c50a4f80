"""What the back ends have in common: a program copied into a modelling language, and read back."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model.profit import cover
from dcopt.model.rows import Matrix, Rows
from dcopt.plans.plan import Plan
from dcopt.plans.review import Route, Solution, conclude
from dcopt.program.program import Program


class Formulation(ABC):
    """A program inside one back end."""

    backend: str

    def __init__(self, program: Program) -> None:
        """Copy the rows. A subclass calls this once it has made the variables."""
        self.program = program
        self._divisors: dict[str, Array] = {}
        for rows in program.rows:
            self._copy(rows)

    @abstractmethod
    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        """Add rows, with these terms and bound in solver units."""

    @abstractmethod
    def level_values(self) -> Array | None:
        """The solver's values of the level variables, if it has any."""

    @abstractmethod
    def dual_values(self, name: str) -> Array | None:
        """The solver's duals of some inequality rows, with either sign, if it has any."""

    @abstractmethod
    def set_shortage(self, values: Array) -> None:
        """Put these values, in solver units, into the shortage variables."""

    def plan(self) -> Plan:
        """The plan at the values that a user's own solver call left, of which nothing is proved."""
        solution = self.solution()
        solution.status, solution.shortfall = "feasible", None
        return conclude(self.program.problem, solution, self.route(None))

    def route(self, solver: str | None) -> Route:
        method = "exact" if self.program.problem.scenarios is None else "saa"
        return Route(method, self.backend, solver, self.program.formulation)

    def _copy(self, rows: Rows) -> None:
        terms, bound, self._divisors[rows.name] = self.program.scaled(rows)
        self.add_rows(rows, terms, bound)

    def levels(self) -> Array:
        values = self.level_values()
        if values is None:
            raise InputError("the levels have no values. Solve the problem first, and check that it has a solution.")
        return np.asarray((values * self.program.variables["level"].unit).reshape(self.program.problem.model.shape))

    def make_exact(self) -> None:
        """Replace the solver's shortages, which are only held from below, by the true ones at its levels."""
        problem = self.program.problem
        true = problem.demand.shortage(cover(problem.model, self.levels()))
        self.set_shortage(true.ravel() / self.program.variables["shortage"].unit)

    def tighten(self, *, limited_only: bool = False) -> bool:
        """Add tangents near the current solution, and say whether any were needed."""
        rows = self.program.tighten(self.levels(), limited_only=limited_only)
        if rows is not None:
            self._copy(rows)
        return rows is not None

    def solution(self, money: float = 1.0) -> Solution:
        """The current solution. One unit of the solver's objective is worth `money`."""
        levels = self.levels()
        duals, net = {}, np.zeros(levels.size)
        for rows in self.program.rows:
            if rows.limit is not None or rows.name in ("on_hand", "capacity"):
                values = self.dual_values(rows.name)
                if values is None:
                    return Solution(levels)
                duals[rows.name] = np.abs(values) * money / self._divisors[rows.name]
                if rows.limit is None:
                    net[rows.positions] += duals[rows.name] * (1 if rows.name == "capacity" else -1)
        return Solution(levels, duals=duals, capacity_price=net.reshape(levels.shape))
