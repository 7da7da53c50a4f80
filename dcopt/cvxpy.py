"""The cvxpy plugin: a model as expressions and constraints for your own problem."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows
from dcopt.plans.plan import Plan
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program

__all__ = ["Part", "Selection", "formulate"]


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
    """A part's expressions for one item, one channel, or one of each."""

    level: cp.Expression
    order: cp.Expression
    expected_demand: cp.Expression
    expected_shortage: cp.Expression


class Part:
    """Expressions in real units, shaped (items, channels). Maximise `profit` subject to `constraints`.

    `expected_shortage` is only held from below, so limit it from above or put a cost on it.
    """

    def __init__(self, formulation: CvxpyFormulation) -> None:
        self._formulation = formulation
        self.model: Model = formulation.model
        self.level: cp.Expression = formulation.level
        self.order: cp.Expression = formulation.order
        self.expected_demand: cp.Expression = formulation.expected_demand
        self.expected_shortage: cp.Expression = formulation.expected_shortage
        self.profit: cp.Expression = formulation.profit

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
        return self._formulation.plan()

    def at(self, item: str | None = None, channel: str | None = None) -> Selection:
        """The expressions by name, as in `part.at("kettle", "store").order` or `part.at(channel="online").level`."""
        index = self.model.index(item, channel)
        return Selection(
            self.level[index], self.order[index], self.expected_demand[index], self.expected_shortage[index]
        )

    def __repr__(self) -> str:
        return f"<dcopt.cvxpy.Part: levels {self.model.shape}, formulation {self._formulation.program.formulation}>"


def formulation_of(part: Part) -> CvxpyFormulation:
    """What stands behind a part, for the solvers."""
    return part._formulation


class CvxpyFormulation(Formulation):
    """A program as cvxpy variables and constraints."""

    backend = "cvxpy"

    def __init__(self, program: Program) -> None:
        self.model: Model = program.problem.model
        shape = self.model.shape
        self._constraints: dict[str, cp.Constraint] = {}
        self._bounds: list[cp.Constraint] = []
        self._vectors: dict[str, cp.Expression] = {}
        for name, each in program.variables.items():
            if name != "level":
                variable = self._vectors[name] = cp.Variable(each.unit.size, integer=each.integer)
                self._bounds += [variable >= each.lower] if np.isfinite(each.lower) else []
                self._bounds += [variable <= each.upper] if np.isfinite(each.upper) else []
        raw, unit = cp.Variable(shape), program.variables["level"].unit.reshape(shape)
        self._vectors["level"] = cp.vec(raw, order="C")

        def real(name: str) -> cp.Expression:
            return cp.reshape(cp.multiply(program.variables[name].unit, self._vectors[name]), shape, order="C")

        self.level: cp.Expression = raw if np.all(unit == 1) else cp.multiply(unit, raw)
        self.order: cp.Expression = self.level - self.model.on_hand
        self.expected_demand: cp.Expression = self.level - real("cover") + program.problem.demand.mean
        self.expected_shortage: cp.Expression = real("shortage")
        self.profit: cp.Expression = program.constant + sum(
            (gain * program.variables[name].unit) @ self._vectors[name] for name, gain in program.objective.items()
        )
        super().__init__(program)

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self._bounds, *self._constraints.values()]

    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        first, *others = (matrix @ self._vectors[name] for name, matrix in terms.items())
        left = sum(others, first)
        self._constraints[rows.name] = left == bound if rows.equal else left >= bound

    def level_values(self) -> Array | None:
        values = self._vectors["level"].value
        return None if values is None else np.asarray(values)

    def set_shortage(self, values: Array) -> None:
        self._vectors["shortage"].value = values

    def dual_values(self, name: str) -> Array | None:
        values = self._constraints[name].dual_value
        return None if values is None else np.ravel(values)
