"""The change of variables on a copy of a cvxpy problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.transforms.partial_optimize import PartialProblem

from dcopt.common.values import Array
from dcopt.cvxpy.evaluation import COMPARISONS, value_of
from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.errors import SolverError
from dcopt.program.equilibration import PROBES, divisors

_PLAIN = {"nonneg", "nonpos", "pos", "neg", "bounds", "integer", "boolean"}  # attributes that constraints can state


class CvxpySubstitution:
    """`problem` maximises `gain` from its value at the centre, in this `unit`, on the new part of each pair.

    With `hold_integers`, the user's integer variables keep their values.
    """

    def __init__(
        self,
        gain: cp.Expression,
        constraints: Sequence[Any],
        pairs: Sequence[tuple[CvxpyFormulation, CvxpyFormulation]],
        unit: float,
        *,
        hold_integers: bool,
    ) -> None:
        self._hold_integers = hold_integers
        self._own = constraints
        self._unit = unit
        self._swaps: dict[int, Any] = {}
        for old, new in pairs:
            for name in new.program.problem.shared_variables:
                [variable] = old.vectors[name].variables()
                value = cp.multiply(
                    1 / old.program.variables[name].unit, new.expression(name) - old.program.origin[name]
                )
                self._swaps[id(variable)] = cp.reshape(value, variable.shape, order="C")
        self._moved = [each for each in cp.Problem(cp.Maximize(gain), constraints).variables() if self._shift(each)]
        domains = [each for variable in self._moved for each in _domain(variable)]
        self._scaled = self._equilibrated([self._swapped(each) for each in (*constraints, *domains)])
        gain = self._swapped(gain)
        start = np.nan_to_num(value_of(gain), posinf=0, neginf=0)
        self.problem = cp.Problem(cp.Maximize((gain - start) / unit), [each for each, _ in self._scaled])

    def copy_back(self) -> None:
        """Give the user's variables and duals the values that `problem` has."""
        for variable in self._moved:
            variable.value = variable.project(self._swaps[id(variable)].value)
        for own, (new, divisor) in zip(self._own, self._scaled, strict=False):  # domains come after them
            for dual, found in zip(own.dual_variables, new.dual_variables, strict=True):
                dual.save_value(None if found.value is None else found.value * self._unit / divisor)

    def _shift(self, variable: cp.Variable) -> bool:
        """Put a step in the place of one of the user's variables, if its attributes allow that."""
        given = {key: each for key, each in variable.attributes.items() if each is not None and each is not False}
        if variable.value is None:
            variable.save_value(np.zeros(variable.shape))
        whole = given.get("integer", given.get("boolean", False))
        if id(variable) in self._swaps or not set(given) <= _PLAIN or not isinstance(whole, bool):
            return False
        centre = np.round(variable.value) if whole else variable.value
        held = whole and self._hold_integers
        moved = cp.Constant(centre) if held else centre + cp.Variable(variable.shape, integer=whole)
        # Convexity may rest on the variable's sign.
        signed = nonneg_wrap if variable.is_nonneg() else nonpos_wrap if variable.is_nonpos() else None
        self._swaps[id(variable)] = signed(moved) if signed else moved
        return True

    def _swapped(self, node: Any) -> Any:
        if id(node) in self._swaps or not node.args:
            return self._swaps.get(id(node), node)
        if isinstance(node, cp.perspective | PartialProblem):  # their variables are no mere arguments
            raise SolverError(f"a {type(node).__name__} cannot be counted from another origin.")
        arguments = [self._swapped(each) for each in node.args]
        return type(node)(*arguments) if isinstance(node, COMPARISONS) else node.copy(arguments)

    def _equilibrated(self, constraints: list[Any]) -> list[tuple[Any, Array | float]]:
        """Each constraint at a size that suits a solver, and its divisors. All steps are left at 0."""
        plain = [each for each in constraints if isinstance(each, COMPARISONS)]
        rng = np.random.default_rng(0)
        excesses = []
        for length in PROBES:
            for step in (step for each in self._swaps.values() for step in each.variables()):
                step.save_value(length * rng.uniform(-1, 1, step.shape))
            excesses.append([value_of(each.expr).real for each in plain])
        scaled = dict[int, tuple[Any, Array | float]]()
        for each, *probed in zip(plain, *excesses, strict=True):
            equal = isinstance(each, cp.constraints.Equality)
            sizes = np.maximum(*(np.abs(value_of(side)) for side in each.args))
            rounding, divisor = divisors(np.array(probed), sizes, equal=equal)
            left = cp.multiply(1 / divisor, each.expr - rounding)
            scaled[id(each)] = left == 0 if equal else left <= 0, divisor
        return [scaled.get(id(each), (each, 1.0)) for each in constraints]


def _domain(variable: cp.Variable) -> list[Any]:
    return [*variable.domain, *([variable >= 0, variable <= 1] if variable.attributes["boolean"] else [])]
