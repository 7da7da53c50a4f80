"""A model as part of a cvxpy problem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array
from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.cvxpy.moves import moves_of
from dcopt.errors import SolverError
from dcopt.model.arrival.equivalent import as_given
from dcopt.model.model import Model, check_model
from dcopt.plans.plan import Plan
from dcopt.program.choice import labels_at, positions_at
from dcopt.program.program import Program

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
    demand_scale: Any = None,
    demand_shift: Any = None,
) -> Part:
    """The model as part of a cvxpy problem.

    model: under its own distributions, unless samples or scenarios are given.
    samples, scenarios, seed, sampling, formulation: as in `dcopt.solve`.
    cuts: the number of tangents per item and channel.
    demand_scale, demand_shift: base demand ε becomes scale × ε + shift. Each is affine in your own variables and
        parameters, and shaped (items, channels) or one for all.

    >>> import cvxpy as cp, dcopt
    >>> part = dcopt.cvxpy.formulate(dcopt.paper_model())
    >>> mine = [cp.sum(part.level) <= 900]
    >>> _ = cp.Problem(cp.Maximize(part.profit), part.constraints + mine).solve(solver="CLARABEL")
    >>> round(float(part.plan().levels.sum()))
    900
    """
    check_model(model)
    moves = moves_of(model, demand_scale, demand_shift)
    program = Program.for_plugin(model, samples, scenarios, seed, sampling, formulation, cuts, tuple(moves))
    return Part(CvxpyFormulation(program, moves))


@dataclass(frozen=True, eq=False)
class Selection:
    """A part's expressions for some of its rows, from `part.at`. Scenarios lie along the last axis.

    level, order, expected_demand, expected_shortage: as in a `Part`, in units, shaped as the rows were chosen.

    >>> import dcopt
    >>> store = dcopt.cvxpy.formulate(dcopt.paper_model(), samples=20).at("item", "store")
    >>> store.rows, store.level.shape, store.scenario_demand.shape
    ([('item', 'store')], (), (20,))
    """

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
    """A model's cvxpy expressions, from `formulate`. Maximise `profit` subject to `constraints`.

    They are in real units of stock and money, and shaped (items, channels) but for the profits.
    `expected_shortage` is only held from below, so limit it from above or put a cost on it.

    model: the one that was formulated.

    >>> import dcopt
    >>> part = dcopt.cvxpy.formulate(dcopt.paper_model(), samples=20)
    >>> part.level.shape, part.profit.shape, part.item_profit.shape, part.scenario_profit.shape
    ((1, 2), (), (1,), (20,))
    """

    def __init__(self, formulation: CvxpyFormulation) -> None:
        self._formulation = formulation
        self.model: Model = as_given(formulation.model)

    @cached_property
    def level(self) -> cp.Expression:
        """Stock after ordering."""
        return self._formulation.level

    @cached_property
    def order(self) -> cp.Expression:
        """The level, less the stock on hand."""
        return self._formulation.order

    @cached_property
    def expected_demand(self) -> cp.Expression:
        """Mean demand, with the stock effects."""
        return self._formulation.expected_demand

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

    @cached_property
    def variables(self) -> Mapping[str, cp.Expression]:
        """The vectors that the model's terms and constraints bring, as "terms.NAME.VARIABLE" or "constraints...."."""
        formulation = self._formulation
        return {name: formulation.expression(name) for name in formulation.program.problem.own_variables}

    @property
    def constraints(self) -> list[cp.Constraint]:
        """Capacities, stock on hand, the model's own constraints, and the rows that define shortage."""
        return [*self._formulation.constraints, *self._formulation.ties]

    @property
    def error_bound(self) -> float:
        """The most by which `profit` overstates the true value at any levels.

        So a plan from one solve is at most this far from the optimum. It is 0 for `scenarios`, and infinite
        with an elasticity or a `demand_scale`.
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
