"""A model as a Pyomo block."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from dcopt.common.values import Array
from dcopt.model.model import Model
from dcopt.model.problem import Problem
from dcopt.model.rows import Matrix, Rows
from dcopt.plans.plan import Plan
from dcopt.program.formulation import Formulation
from dcopt.program.program import Program


def formulate(
    model: Model,
    *,
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
    formulation: str = "cuts",
    cuts: int | None = None,
) -> StockBlock:
    """The model as a block with no objective: under its own distributions, or under samples or scenarios.

    `cuts` is the number of tangents per item and channel.

    >>> import dcopt
    >>> m = pyo.ConcreteModel()
    >>> m.stock = formulate(dcopt.paper_model())
    >>> m.shelf = pyo.Constraint(expr=m.stock.level["item", "store"] <= 500)
    >>> m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("highs").solve(m)
    >>> round(float(m.stock.plan().levels[0, 0]))
    500
    """
    problem = Problem.of(model, samples, scenarios, seed, sampling, sampled=formulation == "scenarios")
    return block_of(Program.one_shot(problem, formulation, cuts))


class StockBlock(ScalarBlock):  # type: ignore[misc]
    """`level`, `order`, `expected_demand` and `expected_shortage` by [item, channel], and `profit`.

    All are in real units. `item_names` and `channel_names` are the index sets. `expected_shortage`
    is only held from below, so limit it from above or put a cost on it.
    """

    _formulation: PyomoFormulation

    @property
    def error_bound(self) -> float:
        """The most by which `profit` overstates the true value at any levels."""
        return self._formulation.program.error_bound()

    def plan(self) -> Plan:
        """The full plan at the values that your solver left. Prices need a `dual` suffix on your model."""
        return self._formulation.plan()


def block_of(program: Program) -> StockBlock:
    """A new block that holds a program."""
    block = StockBlock(concrete=True)
    block._formulation = PyomoFormulation(block, program)
    return block


def formulation_of(block: StockBlock) -> PyomoFormulation:
    """What stands behind a block, for the solvers."""
    return block._formulation


class PyomoFormulation(Formulation):
    """Fills a block from a program, and reads the solution back."""

    backend = "pyomo"

    def __init__(self, block: StockBlock, program: Program) -> None:
        model = program.problem.model
        self._block, self._constraints = block, dict[str, Any]()
        block.item_names = pyo.Set(initialize=model.items)
        block.channel_names = pyo.Set(initialize=model.channels)
        block.inner = pyo.Block()
        pairs = [(item, channel) for item in model.items for channel in model.channels]
        index = (block.item_names, block.channel_names)

        self._vectors: dict[str, list[Any]] = {}
        real_levels = bool(np.all(program.variables["level"].unit == 1))
        for name, each in program.variables.items():
            if name == "level" and real_levels:
                block.level = variable = pyo.Var(*index)
            else:
                bounds = [bound if np.isfinite(bound) else None for bound in (each.lower, each.upper)]
                domain = pyo.Integers if each.integer else pyo.Reals
                variable = pyo.Var(range(each.unit.size), domain=domain, bounds=tuple(bounds))
                block.inner.add_component(name, variable)
            self._vectors[name] = list(variable.values())

        def real(name: str) -> list[Any]:
            return [u * x for u, x in zip(program.variables[name].unit.tolist(), self._vectors[name], strict=True)]

        def indexed(values: list[Any]) -> Any:
            return pyo.Expression(*index, initialize=dict(zip(pairs, values, strict=True)))

        level, means = real("level"), program.problem.demand.mean.ravel().tolist()
        if not real_levels:
            block.level = indexed(level)
        block.order = indexed([y - x for y, x in zip(level, model.on_hand.ravel().tolist(), strict=True)])
        block.expected_demand = indexed([y - z + mean for y, z, mean in zip(level, real("cover"), means, strict=True)])
        block.expected_shortage = indexed(real("shortage"))
        gains = [
            MonomialTermExpression(term)
            for name, gain in program.objective.items()
            for term in zip((gain * program.variables[name].unit).tolist(), self._vectors[name], strict=True)
        ]
        block.profit = pyo.Expression(expr=LinearExpression([program.constant, *gains]))
        super().__init__(program)

    def add_rows(self, rows: Rows, terms: dict[str, Matrix], bound: Array) -> None:
        sums: list[list[Any]] = [[] for _ in bound]
        for name, matrix in terms.items():
            entries, vector = matrix.tocoo(), self._vectors[name]
            for row, column, weight in zip(
                entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
            ):
                sums[row].append(MonomialTermExpression((weight, vector[column])))
        nothing = [MonomialTermExpression((0.0, self._vectors["level"][0]))]  # Pyomo refuses a row with no variable
        limits = bound.tolist()

        def rule(_: Any, row: int) -> Any:
            left = LinearExpression(sums[row] or nothing)
            return left == limits[row] if rows.equal else left >= limits[row]

        self._constraints[rows.name] = pyo.Constraint(range(bound.size), rule=rule)
        self._block.inner.add_component(rows.name, self._constraints[rows.name])

    def level_values(self) -> Array | None:
        values = [each.value for each in self._vectors["level"]]
        return None if None in values else np.array(values, float)

    def set_shortage(self, values: Array) -> None:
        for variable, value in zip(self._vectors["shortage"], values.tolist(), strict=True):
            variable.set_value(value)

    def dual_values(self, name: str) -> Array | None:
        suffix = self._block.model().component("dual")
        if not isinstance(suffix, pyo.Suffix):
            return None
        values = [suffix.get(each) for each in self._constraints[name].values()]
        return None if None in values else np.array(values, float)
