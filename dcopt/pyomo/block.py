"""A model as a Pyomo block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike
from pyomo.core.base.block import Block, ScalarBlock

from dcopt.model.model import Model, check_model
from dcopt.plans.plan import Plan
from dcopt.program.program import Program
from dcopt.pyomo.formulation import PyomoFormulation
from dcopt.pyomo.moves import moves_of
from dcopt.pyomo.selection import Selection, Selector


def formulate(
    model: Model,
    *,
    samples: int | None = None,
    scenarios: ArrayLike | None = None,
    seed: int = 0,
    sampling: str = "stratified",
    formulation: str = "cuts",
    cuts: int | None = None,
    demand_scale: Any = None,
    demand_shift: Any = None,
) -> StockBlock:
    """The model as a Pyomo block with no objective.

    model: under its own distributions, unless samples or scenarios are given.
    samples, scenarios, seed, sampling, formulation: as in `dcopt.solve`.
    cuts: the number of tangents per item and channel.
    demand_scale, demand_shift: base demand ε becomes scale × ε + shift. Each maps [item, channel] to an expression that
        is
        affine in your own variables.

    >>> import dcopt, pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.stock = dcopt.pyomo.formulate(dcopt.paper_model())
    >>> m.shelf = pyo.Constraint(expr=m.stock.level["item", "store"] <= 500)
    >>> m.goal = pyo.Objective(expr=m.stock.profit, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("highs").solve(m)
    >>> round(float(m.stock.plan().levels[0, 0]))
    500
    """
    check_model(model)
    moves = moves_of(model, demand_scale, demand_shift)
    block = block_of(Program.for_plugin(model, samples, scenarios, seed, sampling, formulation, cuts, tuple(moves)))
    for name, given in moves.items():
        formulations_in(block)[0].tie(name, given)
    return block


class StockBlock(ScalarBlock):  # type: ignore[misc]
    """A model's Pyomo expressions, from `formulate`, in real units of stock and money.

    item_names, channel_names: the index sets.
    level, order, expected_demand, expected_shortage: by [item, channel].
    profit, item_profit: expected profit, in all and by [item].
    scenarios: their numbers, if the block has any. The members by scenario are built on first use.
    scenario_profit: by [scenario].
    scenario_demand, scenario_shortage, scenario_leftover: by [item, channel, scenario].
    variables: those that the model's terms and constraints bring, as lists by name.

    Shortages and leftovers are only held from below, so limit them from above or put a cost on them.

    >>> import dcopt
    >>> list(dcopt.pyomo.formulate(dcopt.paper_model()).level)
    [('item', 'store'), ('item', 'online')]
    """

    _formulation: PyomoFormulation
    item_names: Any
    channel_names: Any
    level: Any
    order: Any
    expected_demand: Any
    expected_shortage: Any
    profit: Any
    scenarios: Sequence[int]
    variables: Mapping[str, Sequence[Any]]
    item_profit: Mapping[str, Any]
    scenario_profit: Mapping[int, Any]
    scenario_demand: Mapping[tuple[str, str, int], Any]
    scenario_shortage: Mapping[tuple[str, str, int], Any]
    scenario_leftover: Mapping[tuple[str, str, int], Any]

    @property
    def error_bound(self) -> float:
        """The most by which `profit` overstates the true value at any levels."""
        return self._formulation.program.error_bound()

    def plan(self) -> Plan:
        """The full plan at the values that your solver left. Prices need a `dual` suffix on your model."""
        return self._formulation.plan()

    def at(self, item: Any = None, channel: Any = None, **columns: Any) -> Selection:
        """The expressions for some rows: by a name, a list of names, or any column of the item table."""
        return Selector(self._formulation)(item, channel, **columns)


def block_of(program: Program) -> StockBlock:
    """A new block that holds a program."""
    block = StockBlock(concrete=True)
    formulation = PyomoFormulation(block, program)
    selector = Selector(formulation)
    # Pyomo moves a block that a rule returns into one of its own class, and keeps only the attributes.
    block.__dict__.update(selector.views(), _formulation=formulation, plan=formulation.plan, at=selector)
    if program.real_levels:
        block.__dict__["error_bound"] = block.error_bound
    return block


def formulations_in(block: Any) -> list[PyomoFormulation]:
    """What stands behind a block from `formulate`, or each of an indexed one. Empty for anything else."""
    members = block.values() if getattr(block, "ctype", None) is Block and block.is_indexed() else [block]
    return [each._formulation for each in members if isinstance(getattr(each, "_formulation", None), PyomoFormulation)]
