"""A block's expressions for some of its rows, and in each scenario. All are built on first use."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from dcopt.common.values import Array
from dcopt.model.rows import SCALE
from dcopt.program.choice import labels_at, positions_at
from dcopt.pyomo.formulation import PyomoFormulation


@dataclass(frozen=True, eq=False, repr=False)
class View(Mapping[Any, Any]):
    """Expressions by index, as in an indexed component, each made when it is asked for."""

    _keys: Callable[[], Iterator[Any]]
    _make: Callable[[Any], Any]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and slice(None) in key[-1:]:  # [item, channel, :]
            return [self._make(each) for each in self if each[:-1] == key[:-1]] or self._make(key)
        return self._make(key)

    def __iter__(self) -> Iterator[Any]:
        return self._keys()

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return "<expressions by index, built on first use>"


class Selection:
    """A block's expressions for some of its rows, by [item, channel] and then scenario.

    For one named item in one named channel, they have no such index.
    """

    def __init__(self, formulation: PyomoFormulation, positions: Array) -> None:
        self._formulation, self._positions, self._single = formulation, positions.ravel(), not positions.ndim

    @cached_property
    def _places(self) -> dict[tuple[str, str], int]:
        return dict(zip(self.rows, self._positions.tolist(), strict=True))

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The item and channel of each row."""
        return labels_at(self._formulation.model, self._positions)

    def _from_block(self, name: str) -> Any:
        component = self._formulation.block.component(name)
        return component[self.rows[0]] if self._single else {row: component[row] for row in self.rows}

    @property
    def level(self) -> Any:
        return self._from_block("level")

    @property
    def order(self) -> Any:
        return self._from_block("order")

    @property
    def expected_demand(self) -> Any:
        return self._from_block("expected_demand")

    @property
    def expected_shortage(self) -> Any:
        return self._from_block("expected_shortage")

    @property
    def profit(self) -> Any:
        """The expected profit of these rows together."""
        return self._formulation.share_of(self._formulation.program.problem.objective, self._positions)

    @property
    def scenario_profit(self) -> View:
        """The profit of these rows together, by [scenario]."""
        return View(self._scenario_numbers, self._profit_in)

    @property
    def scenario_demand(self) -> View:
        """Demand, with the stock effects."""
        return View(self._scenario_keys, self._demand_in)

    @property
    def scenario_shortage(self) -> View:
        """At least the demand that stock does not meet."""
        return View(self._scenario_keys, self._shortage_in)

    @property
    def scenario_leftover(self) -> View:
        """At least the stock that is left."""
        return View(self._scenario_keys, self._leftover_in)

    def _scenario_numbers(self) -> Iterator[int]:
        return iter(range(self._formulation.scenarios().shape[1]))

    def _scenario_keys(self) -> Iterator[Any]:
        if self._single:
            return self._scenario_numbers()
        return ((*row, scenario) for row in self.rows for scenario in self._scenario_numbers())

    def _checked(self, scenario: Any) -> int:
        if scenario not in range(n := self._formulation.scenarios().shape[1]):
            raise KeyError(f"there is no scenario {scenario!r}: they are numbered from 0 to {n - 1}")
        return int(scenario)

    def _find(self, key: Any) -> tuple[int, int]:
        """The position and the scenario that an index names."""
        if self._single:
            return int(self._positions[0]), self._checked(key)
        if not isinstance(key, tuple) or key[:-1] not in self._places:
            raise KeyError(f"{key!r} is not an [item, channel, scenario] here")
        return self._places[key[:-1]], self._checked(key[-1])

    def _demand_in(self, key: Any) -> Any:
        part, (at, scenario) = self._formulation, self._find(key)
        base, surprises = part.scenarios()[at, scenario], part.program.problem.surprises
        surprise = 0 if surprises is None else surprises[*divmod(at, surprises.shape[1]), scenario]
        return part.level[at] - part.cover[at] + part.times_scale(at, float(base + surprise))

    def _shortage_in(self, key: Any) -> Any:
        part, (at, scenario) = self._formulation, self._find(key)
        return float(part.program.variables["cover"].unit[at]) * part.hinges(at)[scenario]

    def _leftover_in(self, key: Any) -> Any:
        part, (at, scenario) = self._formulation, self._find(key)
        return part.cover[at] - part.times_scale(at, float(part.scenarios()[at, scenario])) + self._shortage_in(key)

    @cached_property
    def _profit_terms(self) -> tuple[list[Any], list[tuple[float, list[Any]]]]:
        """What base demand earns in each scenario, and each row's shortages with their weight."""
        part, rows = self._formulation, self._positions
        model = part.program.problem.by_scenario
        gains = np.ravel(model.margin + model.overage)[rows]
        weights = -(model.mismatch.ravel() * part.program.variables["cover"].unit)[rows]
        hinges = list(zip(weights.tolist(), map(part.hinges, rows.tolist()), strict=True))
        earned = gains[:, None] * part.scenarios()[rows]
        windfall = part.program.problem.windfall(rows) + np.zeros(earned.shape[1])
        if SCALE not in part.expressions:
            return (earned.sum(axis=0) + windfall).tolist(), hinges
        pairs = zip(earned.T.tolist(), windfall.tolist(), strict=True)
        return [sum(map(part.times_scale, rows.tolist(), each), start) for each, start in pairs], hinges

    def _profit_in(self, key: Any) -> Any:
        scenario, (earned, hinges) = self._checked(key), self._profit_terms
        lost = (MonomialTermExpression((weight, row[scenario])) for weight, row in hinges)
        return LinearExpression([self._formulation.sure_variable(self._positions), *lost]) + earned[scenario]


@dataclass(frozen=True, eq=False)
class Selector:
    """A block's `at`."""

    _formulation: PyomoFormulation

    def __call__(self, item: Any = None, channel: Any = None, **columns: Any) -> Selection:
        return Selection(self._formulation, positions_at(self._formulation.model, item, channel, columns))

    def views(self) -> dict[str, Any]:
        """The block's attributes that cost nothing until they are used."""
        part, whole = self._formulation, self()
        names = ("scenario_profit", "scenario_demand", "scenario_shortage", "scenario_leftover")
        return {name: getattr(whole, name) for name in names} | {
            "item_profit": View(self._items, self._profit_of),
            "variables": {name: part.expressions[name] for name in part.program.problem.own_variables},
            "scenarios": range(self._formulation.program.problem.samples or 0),
        }

    def _items(self) -> Iterator[str]:
        return iter(self._formulation.model.items)

    def _profit_of(self, item: str) -> Any:
        if item not in self._formulation.block.item_names:
            raise KeyError(item)
        return self(item).profit
