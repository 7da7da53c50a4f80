"""A user's `demand_scale` and `demand_shift` as cvxpy expressions, checked."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dcopt.errors import InputError
from dcopt.model.model import Model
from dcopt.model.rows import SCALE, SHIFT


def moves_of(model: Model, scale: Any, shift: Any) -> dict[str, cp.Expression]:
    """Those that are given, each as a vector over the flattened (items, channels)."""
    given = {SCALE: scale, SHIFT: shift}
    return {name: _checked(model, name, each) for name, each in given.items() if each is not None}


def _checked(model: Model, name: str, given: Any) -> cp.Expression:
    expression = _expression(model, f"demand_{name}", given)
    if not expression.is_affine():
        raise InputError(
            f"demand_{name} must be affine in your variables, and {str(expression)[:100]} is not. Pass a variable of "
            f"its own, {name} = cp.Variable(shape, nonneg=True), and limit that among your constraints, as in "
            f"{name} <= 1 + 0.1 * cp.sqrt(spend)."
        )
    if name == SCALE and not _is_nonneg(expression):
        raise InputError(
            f"demand_scale can be negative, as far as cvxpy can tell from {str(expression)[:100]}. Declare your "
            "variables and parameters with nonneg=True. Or pass scale = cp.Variable(shape, nonneg=True), and tie that "
            "among your constraints, as in scale == 2 - 0.1 * price."
        )
    return cp.vec(expression, order="C") if expression.size > 1 else cp.sum(expression) * np.ones(model.present.size)


def _expression(model: Model, name: str, given: Any) -> cp.Expression:
    wanted = f"{name} must be a cvxpy expression or numbers, shaped (items, channels) = {model.shape}"
    try:
        if isinstance(given, list | tuple) and _holds_expressions(given):
            given = cp.bmat([row if isinstance(row, list | tuple) else [row] for row in given])
        expression = given if isinstance(given, cp.Expression) else cp.Constant(np.asarray(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, not a {type(given).__name__}.") from None
    as_a_line = 1 in model.shape and expression.shape == (model.present.size,)
    if expression.shape not in ((), model.shape) and not as_a_line:
        raise InputError(f"{wanted} or one for all, not {expression.shape}.")
    if expression.is_complex() or not all(np.isfinite(abs(each.value).sum()) for each in expression.constants()):
        raise InputError(f"{name} must hold finite real numbers only.")
    return expression


def _holds_expressions(given: Any) -> bool:
    return any(map(_holds_expressions, given)) if isinstance(given, list | tuple) else isinstance(given, cp.Expression)


def _is_nonneg(expression: cp.Expression) -> bool:
    """By its sign, or by its variables' bounds in the versions of cvxpy that follow those."""
    bounds = getattr(expression, "get_bounds", None)
    return bool(expression.is_nonneg() or (bounds and not expression.parameters() and np.all(bounds()[0] >= 0)))
