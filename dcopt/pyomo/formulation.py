"""A program as Pyomo components, and the solution read back."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from dcopt.common.tolerances import ROUGH
from dcopt.common.values import Array
from dcopt.errors import InputError
from dcopt.model import profit
from dcopt.model.catalogue import cover_matrix
from dcopt.model.rows import CORE, MOST_HINGES, SCALE, SHIFT, Role, Rows
from dcopt.model.terms import LinearForm
from dcopt.plans.check import at_capacity
from dcopt.plans.solution import Solution
from dcopt.program.choice import labels_at
from dcopt.program.formulation import Formulation, Shortages
from dcopt.program.program import Program, Scaled
from dcopt.program.relaxation import NOT_VALID, is_tight
from dcopt.pyomo.surroundings import Surroundings

_BOUNDS = (Role.CAPACITY, Role.LOWEST_LEVEL)


class PyomoFormulation(Formulation):
    """Fills a block from a program, and reads the solution back."""

    backend = "pyomo"

    def __init__(self, block: Any, program: Program) -> None:
        self.program = program
        self.model = program.problem.model
        self._hinged: dict[int, list[Any]] = {}  # by position, a shortage variable for each scenario
        self._sums: dict[bytes, Any] = {}
        block.item_names = pyo.Set(initialize=self.model.items)
        block.channel_names = pyo.Set(initialize=self.model.channels)
        block.inner = self.inner = pyo.Block(concrete=True)
        self.inner.dcopt_program = program  # which marks these rows as none of the user's
        self.vectors = {name: self._add_variables(name) for name in program.variables}
        self.expressions = {name: self._in_real_units(name) for name in program.problem.shared_variables}
        self.level, self.cover, self.shortage = (self.expressions[name] for name in CORE)
        self._add_expressions()
        super().__init__(program)

    def _add_variables(self, name: str) -> list[Any]:
        program, block = self.program, self.block
        each = program.variables[name]
        if name == "level" and program.real_levels:
            block.level = variable = pyo.Var(block.item_names, block.channel_names)
        else:
            variable = pyo.Var(range(each.unit.size), domain=pyo.Integers if each.integer else pyo.Reals)
            self.inner.add_component(unique_component_name(self.inner, name), variable)
        ends = self._ranges[name] if program.real_levels and name in CORE else (each.lower, each.upper)
        _bound(vector := list(variable.values()), *((end - program.origin[name]) / each.unit for end in ends))
        return vector

    def _add_expressions(self) -> None:
        program, block = self.program, self.block
        pairs = labels_at(self.model, np.arange(self.model.present.size))

        def indexed(values: list[Any]) -> Any:
            by_row = dict(zip(pairs, values, strict=True))
            return pyo.Expression(block.item_names, block.channel_names, initialize=by_row)

        means = profit.mean_served(self.model, program.problem.demand).ravel().tolist()
        means = [self.times_scale(at, mean) for at, mean in enumerate(means)]
        if not program.real_levels:
            block.level = indexed(self.level)
        block.order = indexed([y - x for y, x in zip(self.level, self.model.on_hand.ravel().tolist(), strict=True)])
        block.expected_demand = indexed([y - z + m for y, z, m in zip(self.level, self.cover, means, strict=True)])
        block.expected_shortage = indexed(self.shortage)
        gains = [
            MonomialTermExpression(term)
            for name, gain in program.objective.items()
            for term in zip((gain * program.variables[name].unit).tolist(), self.vectors[name], strict=True)
        ]
        block.profit = pyo.Expression(expr=LinearExpression([program.constant, *gains]))

    def times_scale(self, position: int, quantity: float) -> Any:
        """A quantity of one row's base demand, as the scale makes it."""
        return quantity * self.expressions[SCALE][position] if SCALE in self.expressions else quantity

    def tie(self, name: str, given: list[Any]) -> None:
        """Make a variable that moves demand equal to the user's expressions. Those rows count among the user's."""
        unit, origin = self.program.variables[name].unit.tolist(), self.program.origin[name].tolist()
        self.block.add_component(f"demand_{name}", rows := pyo.Constraint(range(len(given))))
        for at, (variable, present) in enumerate(zip(self.vectors[name], self.model.present.flat, strict=True)):
            rows[at] = variable - ((given[at] - origin[at]) / unit[at] if present else 0) == 0

    @property
    def block(self) -> Any:
        """The block that now holds the components, which is another one once a rule has returned them."""
        return self.inner.parent_block()

    def _in_real_units(self, name: str) -> list[Any]:
        origin, unit = self.program.origin[name].tolist(), self.program.variables[name].unit.tolist()
        return [o + u * x for o, u, x in zip(origin, unit, self.vectors[name], strict=True)]

    @cached_property
    def _ranges(self) -> dict[str, tuple[Array, Array]]:
        """Bounds that the rows imply, for big-M and hull transformations. Only those of the levels can be reached."""
        model, problem, matrix = self.model, self.program.problem, cover_matrix(self.model)
        with np.errstate(invalid="ignore"):
            ends = np.where(matrix == 0, 0, [matrix * end[:, None, :] for end in (model.lowest, model.highest)])
        low, high = ends.min(axis=0).sum(axis=2) - problem.size, ends.max(axis=0).sum(axis=2) + problem.size
        most = problem.demand.shortage(np.zeros(model.shape)) + np.maximum(-low, 0) + problem.size
        if problem.pooled is not None:
            most = np.where(problem.pooled.rows, np.sum(most + np.maximum(-low, 0), axis=1, keepdims=True), most)
        if problem.moves:  # nothing here bounds demand
            most = most + np.inf
            low, high = (low - np.inf, high + np.inf) if SHIFT in problem.moves else (low, high)
        ranges = {"level": (model.lowest, model.highest), "cover": (low, high), "shortage": (0 * problem.size, most)}
        return {name: (low.ravel(), high.ravel()) for name, (low, high) in ranges.items()}

    def add_rows(self, rows: Rows, scaled: Scaled) -> None:
        terms, bound, _ = scaled
        sums: list[list[Any]] = [[] for _ in bound]
        for name, matrix in terms.items():
            entries, vector = matrix.tocoo(), self.vectors[name]
            for row, column, weight in zip(
                entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
            ):
                sums[row].append(MonomialTermExpression((weight, vector[column])))
        nothing = [MonomialTermExpression((0.0, self.vectors["level"][0]))]  # Pyomo refuses a row with no variable
        constraint = self.copied[rows.key] = pyo.Constraint(range(bound.size))
        self.inner.add_component(unique_component_name(self.inner, ".".join(filter(None, rows.key))), constraint)
        for row, limit in enumerate(bound.tolist()):
            left = LinearExpression(sums[row] or nothing)
            constraint[row] = left == limit if rows.equal else left >= limit

    def hinges(self, position: int) -> list[Any]:
        """One row's shortage in each scenario, in the units of its cover. They are added on first use."""
        if position not in self._hinged:
            base, unit = self.scenarios()[position], self.program.variables["cover"].unit[position]
            if (len(self._hinged) + 1) * base.size > MOST_HINGES:
                raise InputError(f"a block takes {MOST_HINGES:,} scenario shortages at most. Use fewer scenarios.")
            floors = (base - self.program.origin["cover"][position]) / unit
            cover, holder = self.vectors["cover"][position], pyo.Block(concrete=True)
            self.inner.add_component(f"scenarios_{position}", holder)
            holder.shortage, holder.floor = pyo.Var(range(base.size)), pyo.Constraint(range(base.size))
            variables = self._hinged[position] = list(holder.shortage.values())
            least = -np.inf if cover.lb is None or self.program.problem.moves else cover.lb
            _bound(variables, 0 * floors, np.maximum(floors - least, 0) + 1)
            origin = float(self.program.origin["cover"][position] / unit)
            for at, (variable, needed) in enumerate(zip(variables, (base / unit).tolist(), strict=True)):
                floor = self.times_scale(position, needed) - origin
                holder.floor[at] = LinearExpression([variable, cover]) >= floor
                if cover.value is not None:
                    variable.set_value(max(pyo.value(floor) - cover.value, 0.0), skip_validation=True)
        return self._hinged[position]

    def share_of(self, form: LinearForm, positions: Array) -> Any:
        """What some rows earn of a linear form."""
        mask = np.zeros(self.model.present.size, bool)
        mask[positions] = True
        form = form.within(mask)
        entries = ((name, at, gain[at]) for name, gain in form.gains.items() for at in np.flatnonzero(gain).tolist())
        return pyo.quicksum(
            (float(gain) * self.expressions[name][at] for name, at, gain in entries), float(np.sum(form.constant))
        )

    def sure_variable(self, positions: Array) -> Any:
        """The certain profit of some rows as one variable, so that its terms are not copied into each scenario."""
        if (key := positions.tobytes()) not in self._sums:
            money = float(self.program.problem.stakes.ravel()[positions].mean()) or 1.0
            holder = pyo.Block(concrete=True)
            self.inner.add_component(f"sum_{len(self._sums)}", holder)
            total = self.share_of(self.program.problem.certain_profit, positions) / money
            low, high = compute_bounds_on_expr(total)
            holder.total = pyo.Var(bounds=(None if low is None else low - 1, None if high is None else high + 1))
            holder.total.set_value(pyo.value(total, exception=False), skip_validation=True)
            holder.summed = pyo.Constraint(expr=holder.total == total)
            self._sums[key] = money * holder.total
        return self._sums[key]

    def values(self, name: str) -> Array | None:
        values = np.array([each.value for each in self.vectors[name]], float)
        return None if name == "level" and np.isnan(values).any() else np.nan_to_num(values)

    def set_values(self, name: str, values: Array) -> None:
        _put(self.vectors[name], values)

    def shortages(self) -> Shortages:
        expected = super().shortages()
        if not self._hinged:
            return expected
        rows = np.array(list(self._hinged))
        values = self.program.problem.core_values(self.levels(), self.moves())
        scale = values[SCALE][rows, None] if SCALE in values else 1.0
        true = np.maximum(scale * self.scenarios()[rows] - values["cover"][rows, None], 0)
        found = np.array([[each.value for each in row] for row in self._hinged.values()], float)
        found = np.where(np.isnan(found), true, found * self.program.variables["cover"].unit[rows, None])
        positions = np.append(expected.positions, np.repeat(rows, true.shape[1]))
        return Shortages(np.append(expected.found, found), np.append(expected.true, true), positions)

    def set_shortages(self, values: Array) -> None:
        width = self.model.present.size
        super().set_shortages(values[:width])
        if self._hinged:
            units = self.program.variables["cover"].unit[list(self._hinged), None]
            _put(self._shortage_variables()[width:], np.ravel(values[width:].reshape(len(units), -1) / units))

    def _shortage_variables(self) -> list[Any]:
        """The variables of `shortages`."""
        return [*self.vectors["shortage"], *(each for row in self._hinged.values() for each in row)]

    def variables(self) -> list[Any]:
        """All variables of the block."""
        levels = self.vectors["level"] if self.program.real_levels else []
        return [*levels, *self.inner.component_data_objects(pyo.Var)]

    def invalid_shortage(self) -> str | None:
        shortages = self.shortages()
        if self.excess(shortages).max() <= ROUGH or is_tight(
            {self: shortages}, Surroundings(self.block.model()).state, ROUGH
        ):
            return None
        self.set_shortages(shortages.found)
        return f"The solution is {NOT_VALID.format(self.describe_excess(shortages))}"

    def dual_values(self, rows: Rows) -> Array | None:
        suffix = self.block.model().component("dual")
        if not (isinstance(suffix, pyo.Suffix) and suffix.import_enabled()):
            return None
        values = [suffix.get(each) for each in self.copied[rows.key].values()]
        return None if None in values else np.array(values, float)

    def solution(self, money: float = 1.0) -> Solution:
        solution = super().solution(money)
        full = np.flatnonzero(at_capacity(self.program.problem, solution.levels))
        if self.program.real_levels and solution.capacity_price is not None and full.size:
            solution.capacity_price.flat[full] = money * self._worth_of_room(full) + self.price_in_chords(money)[full]
        return solution

    def _worth_of_room(self, full: Array) -> Array:
        """What more of these levels would add. A solver may put that on a variable's bound and not on its row."""
        model, levels = self.block.model(), [self.vectors["level"][at] for at in full]
        surroundings, duals = Surroundings(model), model.dual
        rows = [(name, each) for name, rows in self.copied.items() for each in rows.values()]
        # Solvers differ in the sign of a dual, which our own floors show: raising one cannot help.
        sign = -np.sign(sum(duals.get(each, 0.0) for _, each in rows if not each.equality)) or surroundings.sign
        uses_levels = {each.key for each in self.program.rows if "level" in each.terms and each.role not in _BOUNDS}
        others = [each for name, each in rows if name in uses_levels]
        others += [self.inner.component(f"sum_{at}").summed for at in range(len(self._sums))]
        weighted = [(-sign * duals.get(each, 0.0), each.body) for each in (*others, *surroundings.constraints)]
        lagrangian = surroundings.gain + pyo.quicksum(weight * body for weight, body in weighted if weight)
        return np.array(differentiate(lagrangian, wrt_list=levels), float)


def _bound(variables: list[Any], lower: Array, upper: Array) -> None:
    if np.isfinite(lower).any() or np.isfinite(upper).any():
        for variable, low, high in zip(variables, lower.tolist(), upper.tolist(), strict=True):
            variable.bounds = (low if low > -np.inf else None, high if high < np.inf else None)


def _put(variables: list[Any], values: Array) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
