"""What each item and channel may still have to gain, from a solver's own values and prices.

The duality gap of a linear program is a sum: price × slack over its rows, and reduced cost × range over its
variables. Nearly every term belongs to one position. A solver stops when the sum is small, which says nothing of a
position whose whole stake is smaller still.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.model.rows import Matrix, Variables
from dcopt.program.formulation import Formulation
from dcopt.program.groups import CORE, Owners
from dcopt.program.program import DROPPED, Program
from dcopt.program.window import unit_worth

_SLACK = 1e-5  # in solver units; a shared row with more has no price, whatever an interior point leaves on it
_NOISE = 1e-9  # the reduced cost, in solver units, that a solver takes for none


def doubts(part: Formulation, money: float, size: Array, *, enlarged: bool) -> Array | None:
    """The gap of each position, in the money of the program's objective, or None if the solver gave no prices.

    One unit of the solver's objective is worth `money`, and the range of a variable is `size`. An `enlarged` program
    has terms whose prices are not known here, so its reduced costs are taken to be within the solver's tolerance, but
    for the entries that the solver may have dropped.
    """
    program, width = part.program, part.program.problem.size.size
    values = {name: part.values(name) for name in program.variables}
    owners, gaps, typical = Owners.of(program.rows, width), np.zeros(width), size / program.variables["level"].unit
    broken = np.zeros(width)
    reduced = {name: program.objective.get(name, 0) * each.unit / money for name, each in program.variables.items()}
    equalities = {name: np.zeros(each.unit.size) for name, each in program.variables.items()}
    for rows in program.rows:
        if (prices := part.dual_values(rows.name)) is None or any(values[name] is None for name in rows.terms):
            return None
        terms, bound, _ = part.copied[rows.name]
        if not rows.equal:
            slack = sum(matrix @ values[name] for name, matrix in terms.items()) - bound
            if (rows.limit or rows.name in ("on_hand", "capacity")) and slack.min() < 0:
                broken = np.maximum(broken, _broken(program, terms, slack, size))
            slack = np.abs(slack)
            if rows.limit and rows.positions is None:
                prices = np.where(slack > _SLACK, 0, np.abs(prices))
            else:
                prices = np.abs(prices)
                gaps += np.bincount(owners.rows[rows.name], prices * slack, width)
        if rows.name.startswith("window_"):  # a level that leans on the window would gain beyond it
            gaps[rows.positions] += prices * typical[rows.positions]
        for name, matrix in terms.items():
            (equalities if rows.equal else reduced)[name] += _by_column(prices, matrix)
            if enlarged:
                gaps += _unseen(program.variables[name], prices, matrix, size)
    gaps += broken * size * unit_worth(program.problem) * program.weights / money
    if enlarged:
        return np.asarray(money * (gaps + _NOISE * typical))

    def unspent(sign: int) -> Array:
        total = np.zeros(width)
        for name, each in program.variables.items():
            cost = reduced[name] + sign * equalities[name]
            span = np.ones(cost.size) if each.positions is None else size[each.positions] / each.unit
            span = np.where(cost < 0, np.minimum(span, np.abs(np.asarray(values[name]) - each.lower / each.unit)), span)
            if each.positions is not None:
                total += np.bincount(each.positions, np.abs(cost) * span, width)
        return total

    # Solvers differ in the sign of an equality's price.
    return np.asarray(money * (gaps + min(unspent(1), unspent(-1), key=np.sum)))


def _by_column(prices: Array, matrix: Matrix) -> Array:
    """`prices @ matrix`, without the transposed copy that takes most of the time in a small program."""
    return np.bincount(matrix.indices, prices.repeat(np.diff(matrix.indptr)) * matrix.data, matrix.shape[1])


def _unseen(variables: Variables, prices: Array, matrix: Matrix, size: Array) -> Array | float:
    """For each position, the worth at these prices of the entries that are small enough to be dropped."""
    if variables.positions is None:
        return 0.0
    small = abs(matrix)
    small.data[small.data > DROPPED] = 0
    worth = _by_column(np.abs(prices), small) * size[variables.positions] / variables.unit
    return np.bincount(variables.positions, worth, size.size)


def _broken(program: Program, terms: dict[str, Matrix], slack: Array, size: Array) -> Array:
    """For each position, the shares by which its rows are broken. A solver's tolerance follows the largest bound."""
    core = {name: abs(matrix) for name, matrix in terms.items() if name in CORE}
    typical = sum(matrix @ (size / program.variables[name].unit) for name, matrix in core.items())
    shares = np.divide(-slack, typical, out=np.zeros(slack.size), where=(slack < 0) & (typical > 0))
    return np.asarray(sum((shares @ matrix.sign() for matrix in core.values()), np.zeros(size.size)))
