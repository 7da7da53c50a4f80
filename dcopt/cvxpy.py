"""The cvxpy plugin: a model as expressions and constraints for your own problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.model.arrival.equivalent import as_given
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows
from dcopt.plans.plan import Plan
from dcopt.program.choice import labels_at, positions_at
from dcopt.program.formulation import ROUGH, Formulation
from dcopt.program.program import Program

__all__ = ["Part", "Selection", "formulate"]

_NAME_A_SOLVER = (
    "Left to itself, cvxpy gives a quadratic objective to OSQP, which is too rough: call "
    "problem.solve(solver='CLARABEL'), or dcopt.refine."
)


def formulate(
    model: Model,
    *,
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
    formulation: str = "cuts",
    cuts: int | None = None,
) -> Part:
    """The model as part of a cvxpy problem: under its own distributions, or under samples or scenarios.

    `cuts` is the number of tangents per item and channel.

    >>> import dcopt
    >>> part = formulate(dcopt.paper_model())
    >>> mine = [cp.sum(part.level) <= 900]
    >>> _ = cp.Problem(cp.Maximize(part.profit), part.constraints + mine).solve(solver="CLARABEL")
    >>> round(float(part.plan().levels.sum()))
    900
    """
    problem = Problem.of(model, samples, scenarios, seed, sampling, sampled=formulation == "scenarios")
    return Part(CvxpyFormulation(Program.one_shot(problem, formulation, cuts)))


@dataclass(frozen=True, eq=False)
class Selection:
    """A part's expressions for some of its rows. Scenarios lie along the last axis."""

    level: cp.Expression
    order: cp.Expression
    expected_demand: cp.Expression
    expected_shortage: cp.Expression
    _formulation: CvxpyFormulation = field(repr=False, kw_only=True)
    _positions: Array = field(repr=False, kw_only=True)

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The item and channel of each entry, row by row."""
        return labels_at(self._formulation.model, self._positions)

    @property
    def index(self) -> tuple[Array, ...]:
        """The same selection from any (items, channels) array, as in `model.cost[selection.index]`."""
        return np.divmod(self._positions, len(self._formulation.model.channels))

    @cached_property
    def profit(self) -> cp.Expression:
        """The expected profit of these rows together."""
        return cp.sum(self._formulation.profits[self._positions.ravel()])

    @cached_property
    def scenario_profit(self) -> cp.Expression:
        """The profit of these rows together in each scenario. It is concave."""
        return self._formulation.scenario_profit(self._positions.ravel())

    @cached_property
    def scenario_demand(self) -> cp.Expression:
        """Demand in each scenario, with the stock effects. It is affine."""
        return self._shaped(self._formulation.scenario_demand(self._positions.ravel()))

    @cached_property
    def scenario_shortage(self) -> cp.Expression:
        """Demand that stock does not meet in each scenario. It is convex."""
        return self._shaped(self._formulation.scenario_excess(self._positions.ravel(), 1))

    @cached_property
    def scenario_leftover(self) -> cp.Expression:
        """Stock left in each scenario. It is convex."""
        return self._shaped(self._formulation.scenario_excess(self._positions.ravel(), -1))

    def _shaped(self, table: cp.Expression) -> cp.Expression:
        shape = (*self._positions.shape, table.shape[-1])
        return table if table.shape == shape else cp.reshape(table, shape, order="C")


class Part:
    """Expressions in real units, shaped (items, channels). Maximise `profit` subject to `constraints`.

    `expected_shortage` is only held from below, so limit it from above or put a cost on it.
    """

    def __init__(self, formulation: CvxpyFormulation) -> None:
        self._formulation = formulation
        self.model: Model = as_given(formulation.model)
        self.level: cp.Expression = formulation.level
        self.order: cp.Expression = formulation.order
        self.expected_demand: cp.Expression = formulation.expected_demand

    @cached_property
    def expected_shortage(self) -> cp.Expression:
        """At least the expected shortage, and equal to it wherever your objective gains from lowering it."""
        return self._formulation.expected_shortage

    @cached_property
    def profit(self) -> cp.Expression:
        """Expected profit."""
        return self._formulation.profit

    @cached_property
    def item_profit(self) -> cp.Expression:
        """Each item's expected profit over its channels."""
        return cp.sum(cp.reshape(self._formulation.profits, self.model.shape, order="C"), axis=1)

    @cached_property
    def scenario_profit(self) -> cp.Expression:
        """Total profit in each scenario. It is concave."""
        return self._formulation.scenario_profit(np.arange(self.model.present.size))

    @property
    def constraints(self) -> list[cp.Constraint]:
        """Capacities, stock on hand, the model's own constraints, and the rows that define shortage."""
        return self._formulation.constraints

    @property
    def error_bound(self) -> float:
        """The most by which `profit` overstates the true value at any levels.

        So a plan from one solve is at most this far from the optimum. It is 0 for `scenarios`.
        """
        return self._formulation.program.error_bound()

    def plan(self) -> Plan:
        """The full plan at the values that your solver left in the variables.

        Prices are in the units of your objective, so they are profit if `profit` has weight 1 in it.
        """
        try:
            return self._formulation.plan()
        except SolverError as error:
            raise SolverError(f"{error} {_NAME_A_SOLVER}") from None

    def at(self, item: Any = None, channel: Any = None, **columns: Any) -> Selection:
        """The expressions for some rows: by a name, a list of names, or any column of the item table.

        `part.at("kettle", "store").order` is a scalar, `part.at(["mug", "pan"]).level` is (2, channels), and
        `part.at(supplier="Brightwell").level` is a vector over the rows that match.
        """
        positions = positions_at(self.model, item, channel, columns)
        index: Any = np.divmod(positions, len(self.model.channels))
        if not positions.ndim:
            index = int(index[0]), int(index[1])
        each = (self.level, self.order, self.expected_demand, self.expected_shortage)
        return Selection(*(whole[index] for whole in each), _formulation=self._formulation, _positions=positions)

    def __repr__(self) -> str:
        return f"<dcopt.cvxpy.Part: levels {self.model.shape}, formulation {self._formulation.program.formulation}>"


def formulation_of(part: Part) -> CvxpyFormulation:
    """What stands behind a part, for the solvers."""
    return part._formulation


class CvxpyFormulation(Formulation):
    """A program as cvxpy variables and constraints."""

    backend = "cvxpy"

    def __init__(self, program: Program) -> None:
        self.program, self.model = program, program.problem.model
        shape = self.model.shape
        self._constraints: dict[str, cp.Constraint] = {}
        self._bounds: list[cp.Constraint] = []
        self.vectors: dict[str, cp.Expression] = {}
        for name, each in program.variables.items():
            if name != "level":
                variable = self.vectors[name] = cp.Variable(each.unit.size, integer=each.integer)
                lower, upper = ((bound - program.origin[name]) / each.unit for bound in (each.lower, each.upper))
                self._bounds += [variable >= lower] if np.isfinite(each.lower) else []
                self._bounds += [variable <= upper] if np.isfinite(each.upper) else []
        raw = cp.Variable(shape)
        self.vectors["level"] = cp.vec(raw, order="C")
        self.level: cp.Expression = raw if program.real_levels else self._table("level")
        self.order: cp.Expression = self.level - self.model.on_hand
        self.expected_demand: cp.Expression = self.level - self._table("cover") + program.problem.demand.mean
        self._shortage_is_out = False  # whether a user's program can hold it
        super().__init__(program)

    def _real(self, name: str) -> cp.Expression:
        scaled, origin = cp.multiply(self.program.variables[name].unit, self.vectors[name]), self.program.origin[name]
        return scaled + origin if origin.any() else scaled

    def _table(self, name: str) -> cp.Expression:
        return cp.reshape(self._real(name), self.model.shape, order="C")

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
        return self._sure() + (self._gain * self.program.problem.demand.mean.ravel()) - lost

    @property
    def _gain(self) -> Array:
        """What a unit of base demand earns when there is stock for it."""
        return np.ravel(self.model.margin + self.model.overage)

    def _sure(self) -> cp.Expression:
        """Each row's profit with no base demand."""
        earned = cp.multiply(self.model.margin.ravel(), self._real("level"))
        return earned - cp.multiply(self._gain, self._real("cover"))

    def scenario_demand(self, rows: Array) -> cp.Expression:
        base = self.scenarios()[rows]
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
        costs = np.maximum(self.model.mismatch.ravel() * self.program.variables["cover"].unit, 0)
        money, hinges = costs[rows].sum() or 1.0, self._hinges(rows, 1)
        # The minimum of one number gets a variable of its own, so that its terms are not copied into each scenario.
        sure = money * cp.min(cp.sum(self._sure()[rows], keepdims=True) / money)
        lost = cp.sum(cp.multiply(costs[_across(rows, hinges)], hinges), axis=0)
        return sure + self._gain[rows] @ self.scenarios()[rows] - lost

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
        left = sum(others, first)
        self._constraints[rows.name] = left == bound if rows.equal else left >= bound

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
