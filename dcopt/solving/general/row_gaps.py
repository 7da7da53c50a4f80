"""Complementary slackness, row by row: what each item and channel may still have to gain.

At prices that a solver has made dual feasible, the duality gap is the sum of price × slack over the rows. Nearly every
term belongs to one position. A solver stops when the sum is small, which says nothing of a position whose whole stake
is smaller still.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.tolerances import DROPPED_ENTRY
from dcopt.common.values import Array
from dcopt.model.rows import Matrix, Role, Variables, product, rows_of_entries
from dcopt.program.formulation import Formulation


def row_gaps(part: Formulation, size: Array) -> tuple[Array, Array] | None:
    """Each position's gap, and the part of it that lies beyond an active bound of the trust region.

    Both are in the units of the objective, for levels that range over `size`. None if the solver gave no prices.
    """
    program = part.program
    model = program.problem.model
    values = {name: part.values(name) for name in program.variables}
    gaps, beyond = np.zeros((2, size.size))
    for rows in program.rows:
        prices = part.dual_values(rows)
        if prices is None or any(values[name] is None for name in rows.terms):
            return None
        prices = np.abs(prices)
        terms, bound, divisor = part.scaled[rows.key]
        if rows.role is Role.TRUST_REGION:
            # A level can go no further than to its true bound.
            ends = (model.lowest.ravel(), model.highest.ravel())
            room = np.maximum(*(rows.bound - rows.terms["level"] @ end for end in ends))
            beyond[rows.positions] += prices / divisor * np.minimum(size[rows.positions], room)
        elif rows.positions is not None and not rows.equal:
            gaps += np.bincount(rows.positions, prices * np.abs(product(terms, values) - bound), size.size)
        for name, matrix in terms.items():
            gaps += _dropped(program.variables[name], prices, matrix, size)
    return gaps + beyond, beyond


def _dropped(variables: Variables, prices: Array, matrix: Matrix, size: Array) -> Array | float:
    """For each position, the worth at these prices of the entries that are too small for a solver to keep."""
    small = np.abs(matrix.data) <= DROPPED_ENTRY
    if variables.positions is None or not small.any():
        return 0.0
    columns = matrix.indices[small]
    worth = prices[rows_of_entries(matrix)[small]] * np.abs(matrix.data[small]) / variables.unit[columns]
    return np.bincount(variables.positions[columns], worth, size.size) * size
