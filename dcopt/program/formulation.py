"""What the back ends have in common: a program copied into a modelling language, and read back."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcopt.common.display import amount
from dcopt.common.tolerances import ROUGH
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model.catalogue import first_row
from dcopt.model.elastic.decided import at_values
from dcopt.model.elastic.power import is_elastic
from dcopt.model.problem import Problem
from dcopt.model.rows import SCALE, Key, Role, Rows
from dcopt.plans.check import Route, at_capacity, conclude
from dcopt.plans.plan import Plan
from dcopt.plans.solution import Solution, Stop
from dcopt.program.program import Program, Scaled

_SIGN_OF_BOUND = {Role.CAPACITY: 1, Role.LOWEST_LEVEL: -1}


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
    solved_moves: dict[str, Array]  # and the `moves` that went with them

    def __init__(self, program: Program) -> None:
        """Copy the rows. A subclass calls this once it has made the variables."""
        self.program = program
        self.scaled: dict[Key, Scaled] = {}
        self.copied: dict[Key, Any] = {}  # the rows as the modelling language holds them
        for rows in program.rows:
            self._copy(rows)

    @abstractmethod
    def add_rows(self, rows: Rows, scaled: Scaled) -> None:
        """Add rows to the modelling language, and to `copied`."""

    @abstractmethod
    def values(self, name: str) -> Array | None:
        """The solver's values of one of the program's variables, in its own units, if it has any."""

    @abstractmethod
    def set_values(self, name: str, values: Array) -> None:
        """The reverse."""

    @abstractmethod
    def dual_values(self, rows: Rows) -> Array | None:
        """The solver's duals of some rows, with either sign, if it has any."""

    @abstractmethod
    def invalid_shortage(self) -> str | None:
        """A warning if a user's own solver call left a shortage above the true one."""

    def plan(self) -> Plan:
        """The plan at the values that a user's own solver call left, of which nothing is proved."""
        plan = conclude(self.problem(), self.solution(), self.route(None))
        warnings = list(filter(None, (self._off_the_curve(), self.invalid_shortage())))
        return replace(plan, warnings=(*warnings, *plan.warnings)) if warnings else plan

    def problem(self) -> Problem:
        """The problem, with any demand that a user's variables move as they now have it."""
        return at_values(self.program.problem, self.moves())

    def moves(self) -> dict[str, Array]:
        """The values of the variables that move demand."""
        return {name: self.real(name) for name in self.program.problem.moves}

    def lacking_demand(self) -> Array:
        """For each elastic row, by what share of its size the solver's scale falls short of what its level draws."""
        problem = self.program.problem
        lacking = problem.curve.at(np.maximum(self.levels(), 0))[0] - self.real(SCALE).reshape(problem.size.shape)
        return np.asarray(lacking * problem.scaled * problem.base_size / problem.size)

    def _off_the_curve(self) -> str | None:
        model = self.program.problem.model
        if not (is_elastic(model) and self.shortage_matters and (loose := self.lacking_demand() > 10 * ROUGH).any()):
            return None
        return (
            f"The solver took less demand for {first_row(model, loose)[1]} than its level draws, so the part's "
            "expressions are not valid there and a better plan may exist. The plan's own figures are true."
        )

    def route(self, solver: str | None) -> Route:
        method = "exact" if self.program.problem.scenarios is None else "saa"
        return Route(method, self.backend, solver, self.program.formulation)

    def _copy(self, rows: Rows) -> None:
        self.scaled[rows.key] = self.program.scaled(rows)
        self.add_rows(rows, self.scaled[rows.key])

    def real(self, name: str) -> Array:
        """The values of one of the program's variables in real units. One that the solver left out is at its origin."""
        values = self.values(name)
        if values is None and name == "level":
            raise InputError("the levels have no values. Solve the problem first, and check that it has a solution.")
        return self.program.origin[name] + (0 if values is None else values * self.program.variables[name].unit)

    def set_real(self, name: str, values: Array) -> None:
        self.set_values(name, (values - self.program.origin[name]) / self.program.variables[name].unit)

    def levels(self) -> Array:
        return self.real("level").reshape(self.program.problem.model.shape)

    def scenarios(self) -> Array:
        """Base demand in each scenario, shaped (rows, n)."""
        scenarios = self.program.problem.one_period
        return scenarios.reshape(-1, scenarios.shape[-1])

    def shortages(self) -> Shortages:
        true = self.program.problem.core_values(self.levels(), self.moves())["shortage"]
        return Shortages(true if self.values("shortage") is None else self.real("shortage"), true, np.arange(true.size))

    def set_shortages(self, values: Array) -> None:
        """Give the variables of `shortages` these values."""
        self.set_real("shortage", values)

    def make_exact(self) -> None:
        """Replace the solver's shortages, which are only held from below, by the true ones at its levels.

        A scale that the tangents have let pass its curve comes down to it.
        """
        self.solved = self.shortages()
        self.solved_moves = self.moves()
        if is_elastic(self.program.problem.model):
            curve = self.program.problem.curve.at(np.maximum(self.levels(), 0))[0]
            self.set_scales(np.minimum(self.real(SCALE), curve.ravel()))
        else:
            self.set_shortages(self.solved.true)

    def set_scales(self, values: Array) -> None:
        """Give the scales these values, and the shortages those that follow."""
        self.set_real(SCALE, values)
        self.set_shortages(self.shortages().true)

    def excess(self, shortages: Shortages) -> Array:
        """By what share of its demand each shortage passes the true one."""
        return np.asarray((shortages.found - shortages.true) / self.program.problem.size.ravel()[shortages.positions])

    def describe_excess(self, shortages: Shortages) -> str:
        """Words for the shortage that passes the true one most."""
        model = self.program.problem.model
        at = int(np.argmax(self.excess(shortages)))
        return (
            f"{'expected_shortage' if at < model.present.size else 'a scenario_shortage'} of "
            f"{model.label(shortages.positions[at])} is {amount(shortages.found[at], 4)}, but the true "
            f"shortage at these levels is {amount(shortages.true[at], 4)}"
        )

    def tighten(self) -> bool:
        """Add tangents near the current solution, and say whether any were needed."""
        found = self.solved.found[: self.program.size.size]
        added = self.program.tighten(self.levels(), found, self.solved_moves, limited_only=not self.shortage_matters)
        for rows in added:
            self._copy(rows)
        return bool(added)

    def solution(self, money: float = 1.0) -> Solution:
        """The current levels and prices, with no bound. One unit of the solver's objective is worth `money`."""
        unpriced = Solution(self.levels(), math.inf, Stop.CONVERGED)
        duals = {}
        net = np.zeros(unpriced.levels.size)
        for rows in (each for each in self.program.rows if each.limit or each.role in _SIGN_OF_BOUND):
            if (values := self.dual_values(rows)) is None:
                return unpriced
            duals[rows.key] = np.abs(values) * money / self.scaled[rows.key].divisor
            if rows.role in _SIGN_OF_BOUND:
                net[rows.positions] += _SIGN_OF_BOUND[rows.role] * duals[rows.key]
        net += self.price_in_chords(money)
        return replace(unpriced, duals=duals, capacity_price=net.reshape(unpriced.levels.shape))

    def price_in_chords(self, money: float) -> Array:
        """A chord and a tangent that meet at a capacity hold the level too, and so take part of its price."""
        problem, levels = self.program.problem, self.levels()
        prices = np.zeros(levels.size)
        for rows in (each for each in self.program.rows if each.role is Role.CHORD):
            if (values := self.dual_values(rows)) is not None:
                steeper = -rows.terms["level"].data - problem.curve.at(levels)[1].ravel()[rows.positions]
                prices[rows.positions] = np.abs(values) * money / self.scaled[rows.key].divisor * steeper
        return np.asarray(prices * at_capacity(problem, levels).ravel())
