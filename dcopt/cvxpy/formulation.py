"""A program as cvxpy variables and constraints, and the solution read back."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.common.tolerances import ROUGH
from dcopt.common.values import Array
from dcopt.cvxpy.ids import next_id, renumber
from dcopt.model.profit import mean_served
from dcopt.model.rows import SCALE, Rows, sums
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program, Scaled


class CvxpyFormulation(Formulation):
    """A program as cvxpy variables and constraints."""

    backend = "cvxpy"

    def __init__(self, program: Program, moves: Mapping[str, cp.Expression] | None = None) -> None:
        """`moves` are the user's expressions for the problem's `decided` variables."""
        self.model = program.problem.model
        self._bounds: list[cp.Constraint] = []
        self.vectors: dict[str, cp.Expression] = {}
        for name, each in program.variables.items():
            if name != "level":
                variable = self.vectors[name] = cp.Variable(each.unit.size, integer=each.integer)
                lower, upper = ((bound - program.origin[name]) / each.unit for bound in (each.lower, each.upper))
                self._bounds += [variable >= lower] if np.isfinite(each.lower) else []
                self._bounds += [variable <= upper] if np.isfinite(each.upper) else []
        self._raw = cp.Variable(self.model.shape)
        self.vectors["level"] = cp.vec(self._raw, order="C")
        self._shortage_is_out = False  # whether a user's program can hold it
        # These hold the user's variables, and so count among the user's constraints.
        self.ties = [self._tie(program, name, each) for name, each in (moves or {}).items()]
        super().__init__(program)

    def _tie(self, program: Program, name: str, given: cp.Expression) -> cp.Constraint:
        steps = cp.multiply(self.model.present.ravel() / program.variables[name].unit, given - program.origin[name])
        return self.vectors[name] == steps

    def __getstate__(self) -> tuple[dict[str, Any], int]:
        return vars(self), next_id()

    def __setstate__(self, state: tuple[dict[str, Any], int]) -> None:
        vars(self).update(state[0])
        variables = (variable for each in self.vectors.values() for variable in each.variables())
        renumber([*variables, *self.constraints, *self.ties], past=state[1])

    def expression(self, name: str) -> cp.Expression:
        """One of the program's variables, in real units."""
        scaled = cp.multiply(self.program.variables[name].unit, self.vectors[name])
        return scaled + self.program.origin[name] if self.program.origin[name].any() else scaled

    def _table(self, name: str) -> cp.Expression:
        return cp.reshape(self.expression(name), self.model.shape, order="C")

    @cached_property
    def level(self) -> cp.Expression:
        return self._raw if self.program.real_levels else self._table("level")

    @cached_property
    def order(self) -> cp.Expression:
        return self.level - self.model.on_hand

    @cached_property
    def expected_demand(self) -> cp.Expression:
        mean = mean_served(self.model, self.program.problem.demand)
        return self.level - self._table("cover") + (cp.multiply(mean, self._table(SCALE)) if self._scaled else mean)

    @property
    def _scaled(self) -> bool:
        return SCALE in self.vectors

    def _times_scale(self, rows: Array, table: Array) -> cp.Expression | Array:
        """Quantities of base demand, shaped (rows, n), as the scale makes them."""
        return cp.multiply(table, self.expression(SCALE)[_across(rows, table)]) if self._scaled else table

    @property
    def expected_shortage(self) -> cp.Expression:
        self._shortage_is_out = True
        return self._table("shortage")

    @property
    def profit(self) -> cp.Expression:
        self._shortage_is_out = True
        program = self.program
        return program.constant + sum(
            (gain * program.variables[name].unit) @ self.vectors[name] for name, gain in program.objective.items()
        )

    @cached_property
    def profits(self) -> cp.Expression:
        """Each row's share of `profit`."""
        self._shortage_is_out = True
        objective = self.program.problem.objective
        shares = {
            name: sums(objective.positions(name), self.model.present.size, gain)
            for name, gain in objective.gains.items()
        }
        return objective.constant + sum(matrix @ self.expression(name) for name, matrix in shares.items())

    def scenario_demand(self, rows: Array) -> cp.Expression:
        base, surprises = self.scenarios()[rows], self.program.problem.surprises
        if surprises is not None:
            base = base + surprises.reshape(-1, base.shape[1])[rows]
        drawn = self.expression("level") - self.expression("cover")
        return self._times_scale(rows, base) + drawn[_across(rows, base)]

    def scenario_excess(self, rows: Array, sign: int) -> cp.Expression:
        """(ε − z)+ for the sign 1, and (z − ε)+ for −1, shaped (rows, n)."""
        hinges = self._hinges(rows, sign)
        return cp.multiply(self.program.variables["cover"].unit[_across(rows, hinges)], hinges)

    def _hinges(self, rows: Array, sign: int) -> cp.Expression:
        """`scenario_excess` in solver units, which the variables that cvxpy puts in its place then have too."""
        origin, unit = self.program.origin["cover"][rows, None], self.program.variables["cover"].unit[rows, None]
        needed = self.scenarios()[rows] / unit
        base = self._times_scale(rows, needed) - np.broadcast_to(origin / unit, needed.shape)
        return cp.pos(sign * base - (sign * self.vectors["cover"])[_across(rows, base)])

    def scenario_profit(self, rows: Array) -> cp.Expression:
        model = self.program.problem.by_scenario
        gain = np.ravel(model.margin + model.overage)
        costs = np.maximum(model.mismatch.ravel() * self.program.variables["cover"].unit, 0)
        money = costs[rows].sum() or 1.0
        hinges = self._hinges(rows, 1)
        certain = self.program.problem.certain_profit.within(np.isin(np.arange(gain.size), rows))
        sure = np.sum(certain.constant) + sum(each @ self.expression(name) for name, each in certain.gains.items())
        # The minimum of one number gets a variable of its own, so that its terms are not copied into each scenario.
        sure = money * cp.min(cp.hstack([sure / money]))
        lost = cp.sum(cp.multiply(costs[_across(rows, hinges)], hinges), axis=0)
        earned = gain[rows, None] * self.scenarios()[rows]
        earned = self.expression(SCALE)[rows] @ earned if self._scaled else earned.sum(axis=0)
        return sure + (earned + self.program.problem.windfall(rows)) - lost

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self._bounds, *self.copied.values()]

    def needed_constraints(self) -> list[cp.Constraint]:
        """`constraints`, without those that define expected shortage if nothing depends on it."""
        if self.shortage_matters or any("shortage" in rows.terms for rows in self.program.problem.rows):
            return self.constraints
        idle = {self.vectors[name].id for name in ("shortage", "hinge") if name in self.vectors}
        return [each for each in self.constraints if idle.isdisjoint(v.id for v in each.variables())]

    def add_rows(self, rows: Rows, scaled: Scaled) -> None:
        first, *others = (matrix @ self.vectors[name] for name, matrix in scaled.terms.items())
        slack = sum(others, first) + -scaled.bound if scaled.bound.any() else sum(others, first)
        # cvxpy would turn a comparison into these cones, anew in every round.
        self.copied[rows.key] = cp.Zero(slack) if rows.equal else cp.NonNeg(slack)

    def values(self, name: str) -> Array | None:
        values = self.vectors[name].value
        return None if values is None else np.asarray(values)

    def set_values(self, name: str, values: Array) -> None:
        variable = self._raw if name == "level" else self.vectors[name]
        variable.save_value(values.reshape(variable.shape))

    def dual_values(self, rows: Rows) -> Array | None:
        values = self.copied[rows.key].dual_value
        return None if values is None else np.ravel(values)

    def invalid_shortage(self) -> str | None:
        if not self._shortage_is_out:
            self.make_exact()
        shortages = self.shortages()
        if self.excess(shortages).max() <= ROUGH:
            return None
        return (
            f"The part's {self.describe_excess(shortages)}, so the values of its profit and expected_shortage are "
            "not valid; the plan's own figures are true. If your objective or constraints gain from more shortage, "
            "the levels are not valid either. dcopt.refine checks that."
        )


def _across(rows: Array, table: Any) -> Array:
    """An index that repeats each row for each scenario.

    Broadcasting would make cvxpy compile more slowly, and a product of matrices makes it warn under HiGHS.
    """
    return np.broadcast_to(rows[:, None], table.shape)
