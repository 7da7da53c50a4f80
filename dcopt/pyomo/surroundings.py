"""The user's own components of a Pyomo model: all that dcopt did not put there."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables

from dcopt.errors import InputError
from dcopt.program.pull import Standing

_PLAIN = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.SOSConstraint)
_TRANSFORMATIONS = {
    "Disjunction": "gdp.bigm",
    "Disjunct": "gdp.bigm",
    "LogicalConstraint": "core.logical_to_linear",
    "Complementarity": "mpec.simple_disjunction",
    "Arc": "network.expand_arcs",
    "DerivativeVar": "dae.finite_difference",
}


class Surroundings:
    """A model's active objective and constraints, apart from the rows of its stock blocks."""

    def __init__(self, model: Any) -> None:
        self.blocks = list(_blocks(model))
        self.objectives, self.constraints, self.sos = map(self._all, (pyo.Objective, pyo.Constraint, pyo.SOSConstraint))
        # 1 to maximise and -1 to minimise. Pyomo's own senses are the other way round.
        self.sign = -int(self.objectives[0].sense) if self.objectives else 1
        self.gain = self.sign * self.objectives[0].expr if self.objectives else 0.0

    def _all(self, kind: type) -> list[Any]:
        return [each for b in self.blocks for each in b.component_data_objects(kind, active=True, descend_into=False)]

    @cached_property
    def variables(self) -> list[Any]:
        """The free variables in these components, wherever they are declared."""
        expressions = [*(each.expr for each in self.objectives), *(each.body for each in self.constraints)]
        found = (variable for each in expressions for variable in identify_variables(each, include_fixed=False))
        return list({id(variable): variable for variable in found}.values())

    @property
    def whole_orders(self) -> bool:
        """Whether a stock block brings integers."""
        children = (each for block in self.blocks for each in block.component_objects(pyo.Block, descend_into=False))
        return any(each.dcopt_model.integer for each in children if hasattr(each, "dcopt_model"))

    def standing(self) -> Standing:
        rows = [(pyo.value(each.body, exception=False), each.lb, each.ub) for each in self.constraints]
        value, low, high = np.array(rows, float).reshape(-1, 3).T
        violations = np.nan_to_num(np.fmax(np.fmax(low - value, value - high), 0))
        gain = pyo.value(self.gain, exception=False) or 0.0
        return Standing(gain, violations, np.fmax(np.abs(value), 1.0))

    def refuse_untransformed(self) -> None:
        """Some solver interfaces pass over what they do not know, and then solve another problem."""
        for block in self.blocks:
            for component in block.component_objects(active=True, descend_into=False):
                kind = component.ctype.__name__
                if component.ctype in _PLAIN or not (isinstance(component, ActiveComponent) or kind == "DerivativeVar"):
                    continue
                if any(getattr(each, "active", True) for each in component.values()):
                    remedy = "Transform the model first"
                    if kind in _TRANSFORMATIONS:
                        remedy = f"First call pyo.TransformationFactory({_TRANSFORMATIONS[kind]!r}).apply_to(model)"
                    raise InputError(f"the {kind} {component.name!r} is active, and no solver takes it. {remedy}.")

    def refuse_sos(self, solver: str) -> None:
        if self.sos:
            raise InputError(
                f"{solver} cannot take the SOSConstraint {self.sos[0].name!r}. Write it with binary variables, or "
                "name a solver that can, such as cbc or scip_direct."
            )

    def check_sos(self, solver: str) -> None:
        """Refuse a solution that shows that the solver passed over a special ordered set."""
        for each in self.sos:
            values = np.array([variable.value or 0 for variable, _ in sorted(each.get_items(), key=lambda it: it[1])])
            used = np.flatnonzero(np.abs(values) > 1e-5 * max(np.abs(values).max(initial=0), 1))
            if used.size and np.ptp(used) >= each.level:
                raise InputError(f"{solver} did not honour the SOSConstraint {each.name!r}. Name another solver.")


def _blocks(block: Any) -> Iterator[Any]:
    yield block
    for child in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        if not hasattr(child, "dcopt_model"):
            yield from _blocks(child)
