"""Rewriting a user's Pyomo model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from dcopt.common.values import Array
from dcopt.errors import SolverError
from dcopt.program.groups import CORE
from dcopt.program.program import Program
from dcopt.pyomo.block import block_of, formulations_in
from dcopt.pyomo.surroundings import Surroundings
from dcopt.solving.general.rewritten.rewriter import PROBES, Rewriter, divisors
from dcopt.solving.general.via_pyomo import PyomoSession

Range = tuple[float | None, Any, float | None]  # lower, body, upper


class PyomoRewriter(Rewriter):
    """Builds a new model, and adds nothing to the user's."""

    session: PyomoSession

    def __init__(self, session: PyomoSession, model: Any) -> None:
        super().__init__(session)
        self._model, self._around, self._moved = model, Surroundings(model), list[tuple[Any, Any]]()

    def rewrite(self, programs: Sequence[Program], money: float) -> PyomoSession:
        if self._around.sos:
            raise SolverError("a special ordered set cannot be counted from another origin.")
        model, swaps, parts = pyo.ConcreteModel(), dict[int, Any](), list[Any]()
        for old, program in zip(self.session.parts, programs, strict=True):
            model.add_component(f"stock_{len(parts)}", block := block_of(program))
            parts += formulations_in(block)
            for name in CORE:
                units, news = old.program.variables[name].unit.tolist(), getattr(parts[-1], name)
                swaps |= {id(v): new / unit for v, new, unit in zip(old.vectors[name], news, units, strict=True)}
        ranges, self._moved, model.own = list(self._ranges()), [], pyo.VarList()
        for expression in (self._around.gain, *(body for _, body, _ in ranges)):
            for variable in identify_variables(expression, include_fixed=False):
                if id(variable) not in swaps:
                    swaps[id(variable)] = _from_its_value(variable, model.own.add())
                    self._moved.append((variable, swaps[id(variable)]))
        model.limits = pyo.ConstraintList()
        steps = [*model.own.values(), *(each for part in parts for name in CORE for each in part.vectors[name])]
        scaled = _scaled([(low, replace_expressions(body, swaps), high) for low, body, high in ranges], steps)
        self._limits = [(at, model.limits.add(relation), factor * money) for at, relation, factor in scaled]
        gain = replace_expressions(self._around.gain, swaps)
        model.goal = pyo.Objective(expr=(gain - float(np.nan_to_num(_value(gain)))) / money, sense=pyo.maximize)
        return PyomoSession(model, parts, self.session.solver, self.session.effort)

    def _ranges(self) -> Iterator[Range]:
        """All that a new block does not bring: the user's constraints and bounds, and what defines the scenarios."""
        yield from ((each.lb, each.body, each.ub) for each in self._around.constraints)
        for part in self.session.parts:
            for holder in part.inner.component_objects(pyo.Block, descend_into=False):
                yield from ((each.lb, each.body, each.ub) for each in holder.component_data_objects(pyo.Constraint))
            ends = part.model.lowest.ravel().tolist(), part.model.highest.ravel().tolist()
            for level, lowest, highest in zip(part.vectors["level"], *ends, strict=True):
                if level.fixed:
                    yield level.value, level, level.value
                elif (level.lb, level.ub) != (lowest, highest if highest < np.inf else None):
                    yield level.lb, level, level.ub

    def copy_back(self) -> None:
        for variable, moved in self._moved:
            variable.set_value(pyo.value(moved), skip_validation=True)

    def copy_prices(self) -> None:
        if isinstance(suffix := self._model.dual, pyo.Suffix):
            prices = pyo.ComponentMap()
            for at, limit, factor in self._limits:
                if at < len(own := self._around.constraints) and limit in limit.model().dual:
                    price = self._around.sign * factor * limit.model().dual[limit]
                    prices[own[at]] = prices.get(own[at], 0.0) + price
            suffix.update(prices)

    def put(self, part: Any, name: str, values: Array) -> None:
        for variable, value in zip(part.vectors[name], values.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)


def _from_its_value(variable: Any, step: Any) -> Any:
    centre = variable.value or 0.0
    if not variable.is_continuous():
        centre, step.domain = round(centre), pyo.Integers
    step.bounds = tuple(None if end is None else end - centre for end in variable.bounds)
    return centre + step


def _scaled(ranges: list[Range], steps: list[Any]) -> Iterator[tuple[int, Any, float]]:
    """Each side of each range at a size that suits a solver: its place, itself, and its factor. `steps` end at 0."""
    rng, values = np.random.default_rng(0), []
    for length in [1] * PROBES + [0]:
        for step, value in zip(steps, (length * rng.uniform(-1, 1, len(steps))).tolist(), strict=True):
            step.set_value(value, skip_validation=True)
        values.append([_value(body) for _, body, _ in ranges])
    moves = np.abs(np.array(values[:-1]) - values[-1]).max(axis=0)
    for at, ((low, body, high), value, move) in enumerate(zip(ranges, values[-1], moves, strict=True)):
        for sign, limit in [(1, high)] if low == high else [(-1, low), (1, high)]:
            if limit is not None and pyo.is_potentially_variable(body):
                rounding, divisor = divisors(np.array(sign * (value - limit)), move, np.abs(value), equal=low == high)
                left = (sign * (body - limit) - float(rounding)) / float(divisor)
                yield at, left == 0 if low == high else left <= 0, sign / float(divisor)


def _value(body: Any) -> float:
    """NaN where a probe has left a function's domain."""
    try:
        return float(pyo.value(body, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
