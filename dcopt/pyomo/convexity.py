"""Whether Pyomo expressions are convex. Pyomo has no rules for that, so this can disprove it more often than prove."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from dcopt.common.values import Array

_CHORDS = 200


def is_linear(expression: Any) -> bool:
    return expression.polynomial_degree() in (0, 1) if hasattr(expression, "polynomial_degree") else True


def bends_wrongly(expression: Any, *, capped: bool, floored: bool) -> bool:
    """Whether an expression fails to be convex though it is held from above, or concave though held from below."""
    if expression.polynomial_degree() == 2:
        up, down = _quadratic_bends(generate_standard_repn(expression))
    else:
        up, down = _chord_bends(generate_standard_repn(expression, quadratic=False).nonlinear_expr)
    return (capped and down) or (floored and up)


def _quadratic_bends(form: Any) -> tuple[bool, bool]:
    """Whether there is a direction in which it bends up, and one in which it bends down."""
    weights = np.array(form.quadratic_coefs, float)
    if all(one is other for one, other in form.quadratic_vars):
        return bool((weights > 0).any()), bool((weights < 0).any())
    _, places = np.unique([[id(each) for each in pair] for pair in form.quadratic_vars], return_inverse=True)
    half = np.zeros((places.max() + 1,) * 2)
    np.add.at(half, tuple(places.reshape(-1, 2).T), weights)
    # A unit diagonal keeps the signs of the eigenvalues, and lets small variables show beside large ones.
    scale = np.sqrt(np.abs(np.diag(half)))
    scale[scale == 0] = np.sqrt(np.abs(weights).min()) or 1.0
    roots = np.linalg.eigvalsh((half + half.T) / np.outer(scale, scale))
    noise = 1e-10 * np.abs(roots).max()
    return bool(roots[-1] > noise), bool(roots[0] < -noise)


def _chord_bends(expression: Any) -> tuple[bool, bool]:
    """The same, by chords between random points within the variables' bounds."""
    if expression is None:
        return False, False
    variables = list(identify_variables(expression, include_fixed=False))
    before, draw = [variable.value for variable in variables], _points(variables)

    def at(point: Array) -> float:
        for variable, value in zip(variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        try:
            result = pyo.value(expression, exception=False)
        except (ArithmeticError, ValueError):
            return np.nan
        return float(result) if isinstance(result, int | float) and abs(result) < 1e300 else np.nan

    up = down = False
    try:
        for _ in range(_CHORDS):
            one, other = draw()
            ends = at(one), at(other)
            sag, noise = sum(ends) / 2 - at((one + other) / 2), 1e-9 * max(map(abs, ends))
            up, down = up or sag > noise, down or sag < -noise
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.set_value(value, skip_validation=True)
    return up, down


def _points(variables: list[Any]) -> Callable[[], Array]:
    """Pairs of points, near and far apart, since nothing says what size a user's variable has."""
    rng, (low, high) = np.random.default_rng(0), np.array([each.bounds for each in variables], float).T
    # dcopt's own variables stand for stock, even where rows and not bounds keep them from falling.
    ours = np.array([hasattr(each.parent_block(), "dcopt_program") for each in variables])
    low, high = np.where(np.isnan(low), np.where(ours, 0, -np.inf), low), np.where(np.isnan(high), np.inf, high)
    middle = np.clip(0, low, high)

    def draw() -> Array:
        reach = 10 ** rng.uniform(0, 1.5 if ours.all() else 6)
        positive = (high > middle) & (rng.random() < 0.5)  # many functions are defined only there
        floor = np.where(positive, middle, np.maximum(low, middle - reach))
        points = rng.uniform(floor, np.minimum(high, middle + reach), (2, low.size))
        if rng.random() < 0.5:  # along one variable, so that the others' curvature cannot hide its own
            points[1] = np.where(np.arange(low.size) == rng.integers(low.size), points[1], points[0])
        return np.asarray(points)

    return draw
