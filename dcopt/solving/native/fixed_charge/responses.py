"""The pricing problem: each variant's best levels at the prices of the shared limits and of the suppliers' floors.

Items with the same suppliers and limits form a cell, and a cell in one state of each supplier is a group. The items
of a group choose their variants on their own, so its best response is the sum of theirs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.model.rows import Matrix
from dcopt.model.supply.fees import SAVED
from dcopt.solving.native.fixed_charge.limits import Limits
from dcopt.solving.native.fixed_charge.variants import Choices
from dcopt.solving.native.subproblem.branch_and_bound import best_levels
from dcopt.solving.native.subproblem.items import Gains, in_any_channel, per_item

_FEW_ITEMS = 100  # each of which can be a cell of its own


class Response(NamedTuple):
    """Worth is profit with the limits and floors paid for. It is −∞ for what is ruled out or cannot be."""

    worth: Array  # (groups,)
    chosen: Array  # the best variant of each item in each group
    loss: Array  # (variants,): against that


class Columns(NamedTuple):
    """What some groups earn and use, and the variants and levels behind that."""

    group: Array
    profit: Array
    use: Matrix  # (limits, columns)
    value: Matrix  # (states, columns)
    column: Array  # of each of the next
    variant: Array
    levels: Array


def numbered(*columns: Array) -> Array:
    """A number from 0 for each distinct row of these columns of whole numbers from −1."""
    codes = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        codes = np.unique(codes * (column.max(initial=0) + 2) + column + 1, return_inverse=True)[1]
    return codes


def _as_sets(rows: Array) -> Array:
    """Each row sorted, with −1 in place of repeats."""
    rows = np.sort(rows, axis=1)
    return np.sort(np.where(np.diff(rows, axis=1, prepend=-1) > 0, rows, -1), axis=1)


class Responses:
    def __init__(self, choices: Choices) -> None:
        self.choices = choices
        variants = choices.variants
        (count, width) = choices.stakes.shape
        self.limits = Limits(choices)
        states = _as_sets(variants.state)
        cell = variants.item
        if count > _FEW_ITEMS:  # square roots of different numbers add up to one sum for each set of limits
            covering = np.sqrt(np.arange(self.limits.covering.shape[0]) + np.pi) @ self.limits.covering
            limits = np.unique(per_item(covering.reshape(count, width)), return_inverse=True)[1]
            cell = numbered(limits[cell], *_as_sets(np.append(choices.states.supplier, -1)[states]).T)
        self.group = numbered(cell, *states.T)  # of each variant
        first = np.unique(self.group, return_index=True)[1]
        self.group_cell = cell[first]
        self.group_states = states[first]
        self.cell = np.zeros(count, np.intp)  # of each item
        self.cell[variants.item] = cell
        self._member = numbered(self.group, variants.item)  # an item within a group
        self._member_group = self.group[np.unique(self._member, return_index=True)[1]]
        self._complete = np.bincount(self._member_group) == np.bincount(self.cell)[self.group_cell]

        self._items = choices.items.take(variants.item).within(variants.low, variants.high)
        self._gains = choices.gains.take(variants.item)
        self._on_hand = choices.on_hand[variants.item]
        self._price = choices.cost[variants.item] - variants.saving
        self._movable = in_any_channel(variants.low < variants.high)
        self.levels = variants.low.copy()
        self._shortage = self._items.shortage(self.levels)
        self._possible = self._items.allow(self.levels, self._shortage)
        self._solved_for = Gains(*np.full((2, *self.levels.shape), np.nan))

    def respond(self, prices: Array, floor_prices: Array, allowed: Array) -> Response:
        variants = self.choices.variants
        paid = {name: (prices @ each).reshape(self.levels.shape) for name, each in self.limits.terms.items()}
        per_order = (
            variants.gain + paid[SAVED] * variants.saving + np.append(floor_prices, 0)[variants.state] * self._price
        )
        gains = Gains(self._gains.linear + paid["level"] + per_order, self._gains.mismatch - paid["shortage"])
        self._solve(gains, allowed)
        worth = gains.value(self.levels, self._shortage) - per_item(per_order * self._on_hand + variants.charge)
        worth = np.where(allowed & self._possible, worth, -np.inf)
        best = np.full(self._member_group.size, -np.inf)
        np.maximum.at(best, self._member, worth)
        winners = np.flatnonzero(worth == best[self._member])[::-1]
        chosen = np.empty(best.size, np.intp)
        chosen[self._member[winners]] = winners
        loss = np.subtract(best[self._member], worth, out=np.full(worth.size, np.inf), where=worth > -np.inf)
        return Response(np.where(self._complete, np.bincount(self._member_group, best), -np.inf), chosen, loss)

    def _solve(self, gains: Gains, allowed: Array) -> None:
        """Only where the gains are new."""
        changed = in_any_channel(
            (gains.linear != self._solved_for.linear) | (gains.mismatch != self._solved_for.mismatch)
        )
        if (at := np.flatnonzero(changed & allowed & self._movable)).size:
            items = self._items.take(at)
            self.levels[at] = best_levels(items, gains.take(at))
            self._shortage[at] = items.shortage(self.levels[at])
            self._possible[at] = items.allow(self.levels[at], self._shortage[at])
            self._solved_for.linear[at] = gains.linear[at]
            self._solved_for.mismatch[at] = gains.mismatch[at]

    def columns(self, response: Response, groups: Array) -> Columns:
        """Those of the latest response, for these groups in rising order."""
        at = response.chosen[np.isin(self._member_group, groups)]
        variants = self.choices.variants.take(at)
        levels = self.levels[at]
        shortage = self._shortage[at]
        column = np.searchsorted(groups, self.group[at])
        orders = levels - self._on_hand[at]
        profit = self._gains.take(at).value(levels, shortage) + per_item(variants.gain * orders - variants.charge)
        width = levels.shape[1]

        def gathered(rows: Array, height: int, values: Array) -> Matrix:
            return sparse.csr_array((values.ravel(), (rows.ravel(), column.repeat(width))), shape=(height, groups.size))

        positions = at[:, None] * width + np.arange(width)
        vectors = zip(self.limits.terms.values(), (levels, shortage, variants.saving * orders), strict=True)
        use = sum(limits @ gathered(positions, limits.shape[1], values) for limits, values in vectors)
        value = gathered(variants.state + 1, self.choices.states.floor.size + 1, self._price[at] * orders)[1:]
        return Columns(groups, np.bincount(column, profit, groups.size), use, value, column, at, levels)

    def order_values(self) -> Array:
        """What each variant's latest order costs."""
        return per_item(self._price * (self.levels - self._on_hand))
