"""The shared limits on variants, in the perspective reformulation (Balas, 1985).

A limit that covers only one supplier's rows must hold in whichever state that supplier is. So it gets a row for each
state, scaled by the state's share. Otherwise half of an order could spend twice the supplier's budget.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dcopt.common.values import Array, matches
from dcopt.model.rows import Matrix
from dcopt.model.supply.fees import SAVED
from dcopt.solving.native.fixed_charge.variants import Choices

_VECTORS = ("level", "shortage", SAVED)


class Limits:
    """Each row is: `terms` of the variants' rows ≥ `bound` + `of_states` × the states' shares."""

    def __init__(self, choices: Choices) -> None:
        variants, width = choices.variants, choices.stakes.shape[1]
        empty = [sparse.csr_array((0, choices.stakes.size))]
        terms = {
            name: sparse.vstack(
                empty + [each.terms.get(name, 0 * each.terms["level"]) for each in choices.shared], "csr"
            )
            for name in _VECTORS
        }
        bound = np.concatenate([np.empty(0), *(rows.bound for rows in choices.shared)])
        positions = (variants.item[:, None] * width + np.arange(width)).ravel()
        supplier = np.full(choices.stakes.size, -1)
        supplier[positions] = np.append(choices.states.supplier, -1)[variants.state.ravel()]
        self.covering: Matrix = sum(map(abs, terms.values())) > 0  # (limits, rows of items)

        order = np.argsort(choices.states.supplier, kind="stable")
        self._limit, state = matches(np.append(-1, choices.states.supplier[order]), _sole(self.covering, supplier))
        self._state = np.append(-1, order)[state]  # -1 for a limit that stays as it is
        split = np.flatnonzero(self._state >= 0)
        self.bound = np.where(self._state < 0, bound[self._limit], 0)
        shape = self._limit.size, choices.states.floor.size
        self.of_states = sparse.csr_array((bound[self._limit[split]], (split, self._state[split])), shape=shape)
        self.extent = ((abs(terms["level"]) + abs(terms["shortage"])) @ choices.items.size.ravel())[self._limit]
        self.stakes = (self.covering @ choices.stakes.ravel())[self._limit]
        self.terms = {}
        for name, matrix in terms.items():
            entries = matrix[self._limit][:, positions].tocoo()
            own = self._state[entries.row]
            kept = (own < 0) | (own == variants.state.flat[entries.col])
            places = entries.row[kept], entries.col[kept]
            self.terms[name] = sparse.csr_array((entries.data[kept], places), shape=entries.shape)

    def prices_in(self, states: Array, prices: Array) -> Array:
        """From the prices of these rows to those of the limits, with the suppliers in these states."""
        return np.bincount(self._limit, prices * np.isin(self._state, np.append(states, -1)), self.covering.shape[0])


def _sole(covering: Matrix, supplier: Array) -> Array:
    """For each limit, the supplier of all rows that it covers, or -1 if there is no such one."""
    limit, row = covering.nonzero()
    found = np.full(covering.shape[0], -1)
    found[limit] = supplier[row]
    found[limit[found[limit] != supplier[row]]] = -1
    return found
