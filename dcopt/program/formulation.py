"""What the back ends have in common: a program copied into a modelling language, and read back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model.profit import cover
from dcopt.model.rows import Matrix, Rows
from dcopt.plans.check import Route, Solution, conclude
from dcopt.plans.plan import Plan
from dcopt.program.program import Program

ROUGH = 1e-4  # of a typical quantity; what a solver at its default tolerances may leave on a shortage


@dataclass(frozen=True, eq=False)
class Shortages:
    """The variables that are only held from below, in real units: as a solver left them, and as its levels imply."""

    found: Array
    true: Array
    positions: Array  # the item and channel of each


class Formulation(ABC):
    """A program inside one back end."""

    backend: str
    shortage_matters = True  # false in a user's program that reads neither `profit` nor `expected_shortage`
    solved: Shortages  # what `make_exact` last replaced

    def __init__(self, program: Program) -> None:
        """Copy the rows. A subclass calls this once it has made the variables."""
        self.program = program
        self.copied: dict[str, tuple[dict[str, Matrix], Array, Array]] = {}  # what `Program.scaled` gave, by name
        for rows in program.rows:
            self._copy(rows)

    @abstractmethod
    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        """Add rows, with these terms and bound in solver units."""

    @abstractmethod
    def values(self, name: str) -> Array | None:
        """The solver's values of one of the program's variables, in its own units, if it has any."""

    @abstractmethod
    def dual_values(self, name: str) -> Array | None:
        """The solver's duals of some rows, with either sign, if it has any."""

    @abstractmethod
    def set_shortage(self, values: Array) -> None:
        """Put these values, in solver units, into the shortage variables."""

    def plan(self) -> Plan:
        """The plan at the values that a user's own solver call left, of which nothing is proved."""
        solution = self.solution()
        self.program.refuse_at_ceiling(solution.levels)
        solution.status, solution.shortfall = "feasible", None
        plan = conclude(self.program.problem, solution, self.route(None))
        doubt = self.doubt()
        return plan if doubt is None else replace(plan, warnings=(doubt, *plan.warnings))

    def doubt(self) -> str | None:
        """A warning if a user's own solver call left a shortage above the true one."""
        return None

    def route(self, solver: str | None) -> Route:
        method = "exact" if self.program.problem.scenarios is None else "saa"
        return Route(method, self.backend, solver, self.program.formulation)

    def _copy(self, rows: Rows) -> None:
        terms, bound, _ = self.copied[rows.name] = self.program.scaled(rows)
        self.add_rows(rows, terms, bound)

    def real(self, name: str) -> Array | None:
        """The values of one of the program's variables in real units, if the solver left any."""
        values = self.values(name)
        return None if values is None else self.program.origin[name] + values * self.program.variables[name].unit

    def real_values(self) -> dict[str, Array]:
        """The same for all variables that have values, by name."""
        return {name: each for name in self.program.variables if (each := self.real(name)) is not None}

    def levels(self) -> Array:
        values = self.real("level")
        if values is None:
            raise InputError("the levels have no values. Solve the problem first, and check that it has a solution.")
        return values.reshape(self.program.problem.model.shape)

    def scenarios(self) -> Array:
        """Base demand in each scenario, shaped (rows, n)."""
        scenarios = self.program.problem.scenarios
        if scenarios is None:
            raise InputError("there are no scenarios. Give samples or scenarios to formulate, or to solve.")
        return scenarios.reshape(-1, scenarios.shape[-1])

    def shortages(self) -> Shortages:
        problem, found = self.program.problem, self.real("shortage")
        true = problem.demand.shortage(cover(problem.model, self.levels())).ravel()
        return Shortages(true if found is None else found, true, np.arange(true.size))

    def put_shortages(self, values: Array) -> None:
        """Give the variables of `shortages` these values."""
        self.set_shortage((values - self.program.origin["shortage"]) / self.program.variables["shortage"].unit)

    def make_exact(self) -> None:
        """Replace the solver's shortages, which are only held from below, by the true ones at its levels."""
        self.solved = self.shortages()
        self.put_shortages(self.solved.true)

    def raised(self, shortages: Shortages, tolerance: float) -> Array:
        """Which shortages pass the true ones by more than this share of a typical quantity."""
        size = self.program.problem.size.ravel()[shortages.positions]
        return np.asarray(shortages.found - shortages.true > tolerance * size)

    def describe_raised(self, shortages: Shortages) -> str:
        """Words for the shortage that passes the true one most."""
        problem = self.program.problem
        at = int(np.argmax((shortages.found - shortages.true) / problem.size.ravel()[shortages.positions]))
        return (
            f"{'expected_shortage' if at < problem.size.size else 'a scenario_shortage'} of "
            f"{problem.model.label(shortages.positions[at])} is {amount(shortages.found[at], 4)}, but the true "
            f"shortage at these levels is {amount(shortages.true[at], 4)}"
        )

    def overstatement(self, levels: Array) -> float:
        """By how much the tangents may overstate the objective at these levels."""
        return self.program.overstatement(levels) if self.shortage_matters else 0.0

    def tighten(self) -> bool:
        """Add tangents near the current solution, and say whether any were needed."""
        found = self.solved.found[: self.program.size.size]
        rows = self.program.tighten(self.levels(), found, limited_only=not self.shortage_matters)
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
                duals[rows.name] = np.abs(values) * money / self.copied[rows.name][2]
                if rows.limit is None:
                    net[rows.positions] += duals[rows.name] * (1 if rows.name == "capacity" else -1)
        return Solution(levels, duals=duals, capacity_price=net.reshape(levels.shape))
