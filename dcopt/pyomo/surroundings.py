"""The user's own components of a Pyomo model: all that dcopt did not put there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables

from dcopt.errors import InputError
from dcopt.plans.constraint_report import ConstraintReport
from dcopt.plans.limits import function_report
from dcopt.program.program import Program
from dcopt.program.relaxation import State
from dcopt.pyomo.convexity import bends_wrongly, is_linear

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
    def _mentioned(self) -> list[Any]:
        expressions = [*(each.expr for each in self.objectives), *(each.body for each in self.constraints)]
        return list({id(variable): variable for each in expressions for variable in identify_variables(each)}.values())

    @cached_property
    def variables(self) -> list[Any]:
        """The free variables in these components, wherever they are declared."""
        return [each for each in self._mentioned if not each.fixed]

    @property
    def _programs(self) -> list[Program]:
        children = (each for block in self.blocks for each in block.component_objects(pyo.Block, descend_into=False))
        return [each.dcopt_program for each in children if hasattr(each, "dcopt_program")]

    @property
    def integer(self) -> bool:
        """Whether the user's components or a stock block bring integers."""
        ours = any(program.integer for program in self._programs)
        return ours or bool(self.sos) or any(not variable.is_continuous() for variable in self.variables)

    def check(self, parts: Iterable[Any]) -> None:
        """Raise unless the model can be solved for these stock blocks."""
        if len(self.objectives) != 1:
            raise InputError(f"the Pyomo model needs one active objective, and it has {len(self.objectives)}.")
        if not {id(part.block) for part in parts} <= set(map(id, self.blocks)):
            raise InputError("a stock block is no active part of this Pyomo model. Attach it first: m.stock = block.")
        self.refuse_untransformed()

    def by_name(self) -> dict[str, list[Any]]:
        """The user's constraints, by the names of their components."""
        named = dict[str, list[Any]]()
        for each in self.constraints:
            named.setdefault(each.parent_component().name, []).append(each)
        return named

    def state(self) -> State:
        rows = [(pyo.value(each.body, exception=False), each.lb, each.ub) for each in self.constraints]
        value, low, high = np.array(rows, float).reshape(-1, 3).T
        violations = np.nan_to_num(np.fmax(np.fmax(low - value, value - high), 0))
        gain = pyo.value(self.gain, exception=False) or 0.0
        return State(gain, violations, np.fmax(np.abs(value), 1.0))

    def snapshot(self) -> Callable[[], None]:
        values = [(each, each.value) for each in (*self.blocks[0].component_data_objects(pyo.Var), *self.variables)]

        def restore() -> None:
            for variable, value in values:
                variable.set_value(value, skip_validation=True)

        return restore

    def report(self, constraint: Any, money: float) -> ConstraintReport:
        suffix = self.blocks[0].component("dual")
        dual = suffix.get(constraint) if isinstance(suffix, pyo.Suffix) else None
        if dual is not None and (constraint.lb is None or constraint.ub is None):  # solvers differ in sign
            dual = abs(dual) if constraint.lb is None else -abs(dual)
        size = max(float(each.problem.extent.max()) for each in self._programs)
        return function_report(pyo.value(constraint.body), constraint.lb, constraint.ub, size, dual and dual * money)

    def curved(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """The objective and constraints that are not linear, by words for them. Some go by the names in `named`."""
        names = {id(each): name for name, each in named.items()}
        return {
            f"the {each.ctype.__name__.lower()} {names.get(id(each), each.name)!r}": each
            for each in (*self.objectives, *self.constraints)
            if not is_linear(each.expr if each.ctype is pyo.Objective else each.body)
        }

    def is_convex(self, component: Any) -> bool:
        if component.ctype is pyo.Objective:
            return not bends_wrongly(self.gain, capped=False, floored=True)
        return not bends_wrongly(component.body, capped=component.has_ub(), floored=component.has_lb())

    @contextmanager
    def holding(self, parts: Sequence[Any]) -> Iterator[None]:
        """Meanwhile, only the user's own variables are free. The duals stay as they are."""
        held = [variable for part in parts for variable in part.variables() if not variable.fixed]
        suffix = self.blocks[0].component("dual")
        duals = list(suffix.items()) if isinstance(suffix, pyo.Suffix) else []
        try:
            for part in parts:
                part.inner.deactivate()
            for variable in held:
                variable.fix()
            yield
        finally:
            for variable in held:
                variable.unfix()
            for part in parts:
                part.inner.activate()
            for constraint, dual in duals:
                suffix[constraint] = dual

    @contextmanager
    def without(self, constraints: Sequence[Any], variable: Any) -> Iterator[None]:
        """Meanwhile these constraints are off, and the objective is flat. Pyomo needs a variable in it."""
        [objective] = self.objectives
        goal = objective.expr
        members = (member for each in constraints for member in (each.values() if each.is_indexed() else [each]))
        active = [each for each in members if each.active]
        try:
            objective.expr = 0 * variable
            for each in active:
                each.deactivate()
            yield
        finally:
            objective.expr = goal
            for each in active:
                each.activate()

    @contextmanager
    def fixed_as_real(self) -> Iterator[None]:
        """Meanwhile, fixed integers are real. Pyomo hands them to HiGHS as integer columns, and then has no duals."""
        whole = [(each, each.domain) for each in self._mentioned if each.fixed and not each.is_continuous()]
        try:
            for variable, _ in whole:
                variable.domain = pyo.Reals
            yield
        finally:
            for variable, domain in whole:
                variable.domain = domain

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
        if not hasattr(child, "dcopt_program"):
            yield from _blocks(child)
