"""A user's `demand_scale` and `demand_shift` as Pyomo expressions, checked."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import number
from dcopt.errors import InputError
from dcopt.model.model import Model
from dcopt.model.rows import SCALE, SHIFT
from dcopt.pyomo.convexity import is_linear

_UNMOVED = {SCALE: 1.0, SHIFT: 0.0}


def moves_of(model: Model, scale: Any, shift: Any) -> dict[str, list[Any]]:
    """Those that are given, each as a list over the flattened (items, channels)."""
    given = {SCALE: scale, SHIFT: shift}
    return {name: _listed(model, name, each) for name, each in given.items() if each is not None}


def _listed(model: Model, name: str, given: Any) -> list[Any]:
    """Rows that the mapping leaves out keep their demand."""
    wanted = f"demand_{name} must be a mapping by [item, channel], such as {{{(model.items[0], model.channels[0])}: x}}"
    if not hasattr(given, "items"):
        raise InputError(f"{wanted}, not a {type(given).__name__}.")
    places = {row: at for at, row in enumerate(itertools.product(model.items, model.channels))}
    listed: list[Any] = [_UNMOVED[name]] * model.present.size
    for key, expression in given.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise InputError(f"{wanted}, but it has the key {key!r}.")
        position = places[key] if key in places else int(np.ravel_multi_index(model.index(*key), model.shape))
        listed[position] = _checked(f"demand_{name}[{key[0]!r}, {key[1]!r}]", name, expression)
    return listed


def _checked(label: str, name: str, expression: Any) -> Any:
    if not hasattr(expression, "polynomial_degree"):
        return number(label, expression, 0 if name == SCALE else -math.inf)
    if not is_linear(expression):
        raise InputError(
            f"{label} must be affine in your variables, and {str(expression)[:100]} is not. Pass a variable of its "
            f"own, m.{name} = pyo.Var(within=pyo.NonNegativeReals), and limit that by a constraint, as in "
            f"m.{name} <= 1 + 0.1 * pyo.sqrt(m.spend)."
        )
    if name == SCALE:
        low = compute_bounds_on_expr(expression)[0] if expression.is_potentially_variable() else pyo.value(expression)
        if low is None or low < -ROUNDING:
            raise InputError(
                f"{label} can be negative, by the bounds of the variables in {str(expression)[:100]}. Give them "
                "bounds that keep it at 0 or more, as in m.price = pyo.Var(bounds=(5, 20)) for 2 - 0.1 * m.price."
            )
    return expression
