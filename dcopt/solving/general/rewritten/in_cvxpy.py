"""Rewriting a user's cvxpy problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.common.values import Array
from dcopt.cvxpy.formulation import CvxpyFormulation
from dcopt.cvxpy.part import Part
from dcopt.program.groups import CORE
from dcopt.program.program import Program
from dcopt.solving.general.rewritten.rewriter import PROBES, Rewriter, divisors
from dcopt.solving.general.via_cvxpy import CvxpySession

_PLAIN = {"nonneg", "nonpos", "pos", "neg", "bounds", "integer", "boolean"}


class CvxpyRewriter(Rewriter):
    """Rewrites a copy, and leaves the user's problem as it is."""

    session: CvxpySession

    def __init__(self, session: CvxpySession, problem: cp.Problem) -> None:
        super().__init__(session)
        own = {id(each) for part in session.parts for each in part.constraints}
        self._objective, self._others = problem.objective, [each for each in problem.constraints if id(each) not in own]
        self._moved: list[tuple[cp.Variable, cp.Expression]] = []

    def rewrite(self, programs: Sequence[Program], money: float) -> CvxpySession:
        parts, swaps, others = [CvxpyFormulation(each) for each in programs], dict[int, Any](), list(self._others)
        for old, new in zip(self.session.parts, parts, strict=True):
            for name in CORE:
                [variable], unit = old.vectors[name].variables(), old.program.variables[name].unit
                scaled = cp.multiply(new.program.variables[name].unit / unit, new.vectors[name])
                swaps[id(variable)] = cp.reshape(scaled + new.program.origin[name] / unit, variable.shape, order="C")
        self._moved = []
        for variable in cp.Problem(self._objective, others).variables():
            given = {key: each for key, each in variable.attributes.items() if each is not None and each is not False}
            if variable.value is None:
                variable.save_value(np.zeros(variable.shape))
            whole = given.get("integer", given.get("boolean", False))
            if id(variable) not in swaps and set(given) <= _PLAIN and isinstance(whole, bool):
                centre = np.round(variable.value) if whole else variable.value
                swaps[id(variable)] = centre + cp.Variable(variable.shape, integer=whole)
                others += [*variable.domain, *([variable >= 0, variable <= 1] if "boolean" in given else [])]
                self._moved.append((variable, swaps[id(variable)]))
        self._scaled, self._money = _scaled([_swapped(each, swaps) for each in others], swaps), money
        gain = _swapped(self._objective.expr, swaps) * (1 if isinstance(self._objective, cp.Maximize) else -1)
        with np.errstate(all="ignore"):
            start = np.nan_to_num(gain.value, posinf=0, neginf=0)
        problem = cp.Problem(cp.Maximize((gain - start) / money), [each for each, _ in self._scaled])
        return CvxpySession(problem, list(map(Part, parts)), self.session.solver, self.session.effort)

    def copy_back(self) -> None:
        for variable, moved in self._moved:
            variable.value = variable.project(moved.value)

    def copy_prices(self) -> None:
        for own, (new, divisor) in zip(self._others, self._scaled, strict=False):  # domains come after them
            for dual, found in zip(own.dual_variables, new.dual_variables, strict=True):
                dual.save_value(None if found.value is None else found.value * self._money / divisor)

    def put(self, part: Any, name: str, values: Array) -> None:
        [variable] = part.vectors[name].variables()
        variable.value = values.reshape(variable.shape)


def _swapped(node: Any, swaps: dict[int, Any]) -> Any:
    if id(node) in swaps or not node.args:
        return swaps.get(id(node), node)
    arguments = [_swapped(each, swaps) for each in node.args]
    plain = isinstance(node, cp.constraints.Equality | cp.constraints.Inequality)
    return type(node)(*arguments) if plain else node.copy(arguments)


def _scaled(constraints: list[Any], swaps: dict[int, Any]) -> list[tuple[Any, Array | float]]:
    """Each constraint at a size that suits a solver, and its divisors. All new variables are left at 0."""
    plain = [each for each in constraints if isinstance(each, cp.constraints.Equality | cp.constraints.Inequality)]
    rng, excesses = np.random.default_rng(0), []
    for length in [1] * PROBES + [0]:
        for variable in (variable for each in swaps.values() for variable in each.variables()):
            variable.save_value(length * rng.uniform(-1, 1, variable.shape))
        with np.errstate(all="ignore"):  # a probe may leave a function's domain
            excesses.append([np.asarray(each.expr.value, float) for each in plain])
    scaled = dict[int, tuple[Any, Array | float]]()
    for each, *probed, excess in zip(plain, *excesses, strict=True):
        sizes = np.maximum(*(np.abs(side.value) for side in each.args))
        equal = isinstance(each, cp.constraints.Equality)
        rounding, divisor = divisors(excess, np.abs(probed - excess).max(axis=0), sizes, equal=equal)
        left = cp.multiply(1 / divisor, each.expr - rounding)
        scaled[id(each)] = left == 0 if equal else left <= 0, divisor
    return [scaled.get(id(each), (each, 1.0)) for each in constraints]
