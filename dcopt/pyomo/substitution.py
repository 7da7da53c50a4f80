"""The change of variables on a new Pyomo model, which adds nothing to the user's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from dcopt.errors import SolverError
from dcopt.program.equilibration import PROBES, divisors
from dcopt.program.program import Program
from dcopt.pyomo.block import block_of, formulations_in
from dcopt.pyomo.formulation import PyomoFormulation
from dcopt.pyomo.surroundings import Surroundings

Range = tuple[float | None, Any, float | None]  # lower, body, upper


class PyomoSubstitution:
    """`model` maximises the user's objective from its value at the centre, in this `unit`, on the new `parts`.

    With `hold_integers`, the user's integer variables keep their values.
    """

    def __init__(
        self,
        around: Surroundings,
        parts: Sequence[PyomoFormulation],
        programs: Sequence[Program],
        unit: float,
        *,
        hold_integers: bool,
    ) -> None:
        if around.sos:
            raise SolverError("a special ordered set cannot be counted from another origin.")
        self._around = around
        self._unit = unit
        self.model = model = pyo.ConcreteModel()
        self.parts: list[PyomoFormulation] = []
        swaps = dict[int, Any]()
        for old, program in zip(parts, programs, strict=True):
            model.add_component(f"stock_{len(self.parts)}", block := block_of(program))
            self.parts += formulations_in(block)
            for name, news in self.parts[-1].expressions.items():
                olds = old.vectors[name], old.program.origin[name].tolist(), old.program.variables[name].unit.tolist()
                swaps |= {id(v): (new - origin) / size for new, v, origin, size in zip(news, *olds, strict=True)}

        ranges = [(each.lb, each.body, each.ub) for each in around.constraints]
        ranges += [each for part in parts for each in _added_to(part)]
        used = (v for each in (around.gain, *(body for _, body, _ in ranges)) for v in identify_variables(each, False))
        model.steps = pyo.VarList()
        self._moved = [
            (v, _shifted(v, model.steps, hold_integers))
            for v in {id(v): v for v in used if id(v) not in swaps}.values()
        ]
        swaps |= {id(variable): moved for variable, moved in self._moved}

        model.limits = pyo.ConstraintList()
        swapped = [(low, replace_expressions(body, swaps), high) for low, body, high in ranges]
        scaled = _equilibrated(swapped, list(model.component_data_objects(pyo.Var)))
        self._limits = [(at, model.limits.add(relation), factor) for at, relation, factor in scaled]
        gain = replace_expressions(around.gain, swaps)
        model.goal = pyo.Objective(expr=(gain - float(np.nan_to_num(_value(gain)))) / unit, sense=pyo.maximize)

    def copy_back(self) -> None:
        """Give the user's variables and duals the values that `model` has."""
        for variable, moved in self._moved:
            variable.set_value(pyo.value(moved), skip_validation=True)
        own, found = self._around.constraints, self.model.component("dual")
        prices = pyo.ComponentMap()
        for at, limit, factor in self._limits:
            if at < len(own) and found is not None and limit in found:
                prices[own[at]] = prices.get(own[at], 0.0) + self._around.sign * self._unit * factor * found[limit]
        if prices and isinstance(suffix := self._around.blocks[0].component("dual"), pyo.Suffix):
            suffix.update(prices)


def _added_to(part: PyomoFormulation) -> Iterator[Range]:
    """What a new block does not bring: the rows that define scenarios, and a user's own bounds on levels."""
    for holder in part.inner.component_objects(pyo.Block, descend_into=False):
        yield from ((each.lb, each.body, each.ub) for each in holder.component_data_objects(pyo.Constraint))
    ends = part.model.lowest.ravel().tolist(), part.model.highest.ravel().tolist()
    for level, lowest, highest in zip(part.vectors["level"], *ends, strict=True):
        if level.fixed:
            yield level.value, level, level.value
        elif part.program.real_levels and level.bounds != (lowest, highest if highest < np.inf else None):
            yield level.lb, level, level.ub


def _shifted(variable: Any, steps: Any, hold_integers: bool) -> Any:
    whole = not variable.is_continuous()
    centre = round(variable.value or 0) if whole else variable.value or 0.0
    if whole and hold_integers:
        return centre
    step = steps.add()
    step.domain = pyo.Integers if whole else pyo.Reals
    step.bounds = tuple(None if end is None else end - centre for end in variable.bounds)
    return centre + step


def _equilibrated(ranges: list[Range], steps: list[Any]) -> Iterator[tuple[int, Any, float]]:
    """Each side of each range at a size that suits a solver: its place, itself, and its factor. `steps` end at 0."""
    rng = np.random.default_rng(0)
    values = []
    for length in PROBES:
        for step, value in zip(steps, (length * rng.uniform(-1, 1, len(steps))).tolist(), strict=True):
            step.set_value(value, skip_validation=True)
        values.append([_value(body) for _, body, _ in ranges])
    for at, ((low, body, high), probed) in enumerate(zip(ranges, np.transpose(values), strict=True)):
        for sign, limit in [(1, high)] if low == high else [(-1, low), (1, high)]:
            if limit is not None and pyo.is_potentially_variable(body):
                rounding, divisor = divisors(sign * (probed - limit), np.abs(probed[-1]), equal=low == high)
                left = (sign * (body - limit) - float(rounding)) / float(divisor)
                yield at, left == 0 if low == high else left <= 0, sign / float(divisor)


def _value(body: Any) -> float:
    """NaN where a probe has left a function's domain."""
    try:
        return float(pyo.value(body, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
