"""A program as cvxpy variables and constraints, and the solution read back."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.common.values import Array
from dcopt.model.rows import Matrix, Rows
from dcopt.program.formulation import ROUGH, Formulation
from dcopt.program.program import Program


class CvxpyFormulation(Formulation):
    """A program as cvxpy variables and constraints."""

    backend = "cvxpy"

    def __init__(self, program: Program) -> None:
        self.program, self.model = program, program.problem.model
        self._constraints: dict[str, cp.Constraint] = {}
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
        super().__init__(program)

    def _real(self, name: str) -> cp.Expression:
        scaled, origin = cp.multiply(self.program.variables[name].unit, self.vectors[name]), self.program.origin[name]
        return scaled + origin if origin.any() else scaled

    def _table(self, name: str) -> cp.Expression:
        return cp.reshape(self._real(name), self.model.shape, order="C")

    @cached_property
    def level(self) -> cp.Expression:
        return self._raw if self.program.real_levels else self._table("level")

    @cached_property
    def order(self) -> cp.Expression:
        return self.level - self.model.on_hand

    @cached_property
    def expected_demand(self) -> cp.Expression:
        return self.level - self._table("cover") + self.program.problem.demand.mean

    @property
    def expected_shortage(self) -> cp.Expression:
        self._shortage_is_out = True
        return self._table("shortage")

    @property
    def profit(self) -> cp.Expression:
        self._shortage_is_out, program = True, self.program
        return program.constant + sum(
            (gain * program.variables[name].unit) @ self.vectors[name] for name, gain in program.objective.items()
        )

    @cached_property
    def profits(self) -> cp.Expression:
        """Each row's term of `profit`."""
        lost = cp.multiply(self.model.mismatch.ravel(), cp.vec(self.expected_shortage, order="C"))
        gain = np.ravel(self.model.margin + self.model.overage)
        return self._sure(gain) + (gain * self.program.problem.demand.mean.ravel()) - lost

    def _sure(self, gain: Array) -> cp.Expression:
        """Each row's profit with no base demand, a unit of which earns `gain` when there is stock for it."""
        earned = cp.multiply(self.model.margin.ravel(), self._real("level"))
        return earned - cp.multiply(gain, self._real("cover"))

    def scenario_demand(self, rows: Array) -> cp.Expression:
        base, surprises = self.scenarios()[rows], self.program.problem.surprises
        if surprises is not None:
            base = base + surprises.reshape(-1, base.shape[1])[rows]
        return base + (self._real("level") - self._real("cover"))[_across(rows, base)]

    def scenario_excess(self, rows: Array, sign: int) -> cp.Expression:
        """(ε − z)+ for the sign 1, and (z − ε)+ for −1, shaped (rows, n)."""
        hinges = self._hinges(rows, sign)
        return cp.multiply(self.program.variables["cover"].unit[_across(rows, hinges)], hinges)

    def _hinges(self, rows: Array, sign: int) -> cp.Expression:
        """`scenario_excess` in solver units, which the variables that cvxpy puts in its place then have too."""
        origin, unit = self.program.origin["cover"][rows, None], self.program.variables["cover"].unit[rows, None]
        base = (self.scenarios()[rows] - origin) / unit
        return cp.pos(sign * base - (sign * self.vectors["cover"])[_across(rows, base)])

    def scenario_profit(self, rows: Array) -> cp.Expression:
        model = self.program.problem.at_true_costs
        gain = np.ravel(model.margin + model.overage)
        costs = np.maximum(model.mismatch.ravel() * self.program.variables["cover"].unit, 0)
        money, hinges = costs[rows].sum() or 1.0, self._hinges(rows, 1)
        # The minimum of one number gets a variable of its own, so that its terms are not copied into each scenario.
        sure = money * cp.min(cp.sum(self._sure(gain)[rows], keepdims=True) / money)
        lost = cp.sum(cp.multiply(costs[_across(rows, hinges)], hinges), axis=0)
        return sure + (gain[rows] @ self.scenarios()[rows] + self.program.problem.windfall(rows)) - lost

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self._bounds, *self._constraints.values()]

    def needed_constraints(self) -> list[cp.Constraint]:
        """`constraints`, without those that define expected shortage if nothing depends on it."""
        if self.shortage_matters or any("shortage" in rows.terms for rows in self.program.problem.rows):
            return self.constraints
        idle = {self.vectors[name].id for name in ("shortage", "hinge") if name in self.vectors}
        return [each for each in self.constraints if idle.isdisjoint(v.id for v in each.variables())]

    def held(self) -> list[cp.Constraint]:
        """Constraints that keep levels, covers and shortages at their present values."""
        return [self.vectors[name] == self.vectors[name].value for name in ("level", "cover", "shortage")]

    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        first, *others = (matrix @ self.vectors[name] for name, matrix in terms.items())
        slack = sum(others, first) + -bound if bound.any() else sum(others, first)
        # cvxpy would turn a comparison into these cones, anew in every round.
        self._constraints[rows.name] = cp.Zero(slack) if rows.equal else cp.NonNeg(slack)

    def values(self, name: str) -> Array | None:
        values = self.vectors[name].value
        return None if values is None else np.asarray(values)

    def set_shortage(self, values: Array) -> None:
        self.vectors["shortage"].value = values

    def dual_values(self, name: str) -> Array | None:
        values = self._constraints[name].dual_value
        return None if values is None else np.ravel(values)

    def doubt(self) -> str | None:
        if not self._shortage_is_out:
            self.make_exact()
        shortages = self.shortages()
        if not self.raised(shortages, ROUGH).any():
            return None
        return (
            f"The part's {self.describe_raised(shortages)}, so the values of its profit and expected_shortage are "
            "not valid; the plan's own figures are true. If your objective or constraints gain from more shortage, "
            "the levels are not valid either. dcopt.refine checks that."
        )


def _across(rows: Array, table: Any) -> Array:
    """An index that repeats each row for each scenario.

    Broadcasting would make cvxpy compile more slowly, and a product of matrices makes it warn under HiGHS.
    """
    return np.broadcast_to(rows[:, None], table.shape)
