"""The values of a user's cvxpy expressions at a solver's solution, which keeps their domains only up to rounding."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from scipy import sparse

from dcopt.common.tolerances import ROUGH
from dcopt.common.values import Array

COMPARISONS = cp.constraints.Equality | cp.constraints.Inequality


def value_of(expression: Any) -> Array:
    """A dense value. Where an entropy or a root gets an argument just below zero, that counts as zero."""
    with np.errstate(all="ignore"):
        value = _dense(expression.value)
        if np.isfinite(value).all() or not isinstance(expression, Atom):
            return value
        arguments = [value_of(each) for each in expression.args]
        value = _dense(expression.numeric(arguments))
        if np.isfinite(value).all():
            return value
        return _dense(expression.numeric([np.where((each < 0) & (each > -ROUGH), 0.0, each) for each in arguments]))


def violation_of(constraint: Any) -> Array:
    """By how much each entry of a constraint is broken."""
    if not isinstance(constraint, COMPARISONS):
        return _dense(constraint.violation())
    excess = value_of(constraint.expr)
    return np.asarray(np.abs(excess) if isinstance(constraint, cp.constraints.Equality) else np.maximum(excess, 0))


def _dense(value: Any) -> Array:
    """A diagonal variable or a sparse constant gives an expression a sparse value."""
    return np.asarray(value.toarray() if sparse.issparse(value) else np.nan if value is None else value)
