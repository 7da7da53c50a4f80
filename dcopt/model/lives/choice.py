"""How long an order should last, and whether to place it today: the rule of Silver and Meal (1973), under uncertainty.

An order that lasts t periods costs its fee and H_t(y). The best t gives the least cost per period, g. Waiting t
periods costs H_t(x). The order is due when no wait is cheaper than g a period, and its advantage is the least of
H_t(x) − g t.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, in_packs
from dcopt.model.lives.costs import LifeCosts
from dcopt.model.lives.horizons import ratio
from dcopt.model.lives.stopping import Lines, OneCycle, adapted
from dcopt.model.lives.tiered import (
    TierCosts,
    advantage_over_waiting,
    best_of_each,
    row_orders,
    tier_costs,
    worth_of_waiting,
)
from dcopt.model.model import Model
from dcopt.model.supply import tariff

_SHORTER = 0.7  # of a life whose order breaks a limit
_ESTIMATE_ERROR = 0.05  # the share by which the solver's order may fall short of the one here, apart from packs
_OVERFILLING = 3  # what a unit beyond a row's share of filling up costs, as a multiple of the supplier's leftovers


@dataclass
class Lives:
    """Arrays have an entry for each row, but for `advantage` and `fee`, which have one for each supplier."""

    periods: Array
    orders: Array  # the best, if the row's supplier orders and the row itself does
    shifted: Array  # whether that is not the best for a fixed life
    row_advantage: Array  # of that order over none, for rows with tiers
    saving: Array  # on each unit of it
    most_filling: Array  # the order up to which a row may fill its supplier's
    overfilling_cost: Array  # of a unit beyond that
    advantage: Array  # of ordering over waiting
    fee: Array
    shortened_for: tuple[str, ...]  # the names of limits


def choose_lives(model: Model, costs: LifeCosts, first: OneCycle) -> Lives:
    """The best lives whose orders can keep the model's limits on totals, or else the shortest."""
    stock = costs.course.projection.stock
    longest = costs.horizons
    causes: dict[str, None] = {}
    while True:
        lives = _Choice(costs, longest, first).lives()
        placed = (np.append(lives.advantage, 1)[costs.supplier] > 0) & (lives.row_advantage >= 0)
        orders = np.where(costs.horizons > 0, lives.orders * placed, np.ravel(costs.course.reference - stock))
        least = _least_orders(model, orders.reshape(model.shape))
        shorter = np.minimum(longest, np.maximum(_SHORTER * lives.periods, costs.cycles).astype(int))
        can_shrink = (placed & (shorter < longest)).reshape(model.shape)
        crowded = np.zeros(model.shape, bool)
        for name, constraint in model.constraints.items():
            rows = constraint.crowded(model, stock, least)
            crowded |= rows
            if np.any(rows & can_shrink):
                causes[name] = None
        if not np.any(crowded & can_shrink):
            return replace(lives, shortened_for=tuple(causes))
        longest = np.where(crowded.ravel(), shorter, longest)


def _least_orders(model: Model, estimates: Array) -> Array:
    """About the least that the solver would order of these with no limit, so that a limit which it keeps cuts no life.

    It weighs leftovers more finely, and so may take a pack less; but it keeps a price break. A wider allowance would
    leave it a deep cut to make, and it would starve the items of low margin for a whole life.
    """
    less = np.maximum(estimates - model.case_pack, _SHORTER * estimates)
    breaks = model.price_breaks[..., 0]
    reached = np.max(breaks, axis=2, where=breaks <= estimates[..., None], initial=0)
    return np.asarray(np.maximum((1 - _ESTIMATE_ERROR) * less, reached))


class _Ways(NamedTuple):
    """The best life of each mode of ordering."""

    life: Array
    rate: Array  # infinite for a mode that cannot be used
    saved: Array  # per period
    filled: Array  # the share of the rows' room for filling up that it takes


class _Orders(NamedTuple):
    """The lines of each mode's best order. The last four are of the row's own, where it has tiers, and else 0."""

    mode: Array
    row: Array
    quantity: Array
    life: Array  # the supplier's, in whole cycles of the row
    own_life: Array
    saving: Array
    rate: Array
    advantage: Array


class _Choice:
    """The choice among the lives up to `longest`."""

    def __init__(self, costs: LifeCosts, longest: Array, first: OneCycle) -> None:
        self._costs = costs
        self._longest = longest
        self._first = first
        self._model = costs.course.model
        self._stock = costs.course.projection.stock.ravel()
        modes = tariff.modes(self._model)
        order = np.argsort(modes.supplier, kind="stable")
        self._modes = tariff.Modes(*(each[order[np.isin(modes.supplier[order], costs.supplier)]] for each in modes))
        self._of_tiers = tier_costs(costs, longest)
        steps = costs.least_by_supplier(costs.horizons).max(initial=1)
        self._tiered = row_orders(costs, self._of_tiers, longest, steps)

    def lives(self) -> Lives:
        rows = self._costs.cycles.size
        of_rows = ("orders", "row_advantage", "saving", "most_filling", "overfilling_cost")
        lives = Lives(
            periods=self._costs.cycles.copy(),
            shifted=np.zeros(rows, bool),
            shortened_for=(),
            **{key: np.zeros(rows) for key in of_rows},
            **{key: np.zeros(len(self._model.suppliers)) for key in ("advantage", "fee")},
        )
        if self._modes.supplier.size:
            self._of_suppliers(lives)
        self._of_lone_rows(lives)
        return lives

    def _ways(self) -> _Ways:
        costs = self._costs
        modes = self._modes
        tiered = self._tiered
        count = len(tiered.life)
        at = modes.supplier
        life = costs.life[:count]
        periods = costs.periods[:count]
        own = np.where(
            np.isinf(tiered.rate), costs.row_idle[:count], tiered.rate * periods + np.minimum(tiered.advantage, 0)
        )
        bought = (tiered.advantage > 0) * tiered.quantity * (self._model.cost.ravel()[costs.tiered] - tiered.saving)
        value = (costs.value[:, :count] + costs.summed(bought))[:, :, at]
        cost = costs.cost[:, :count, at]

        # Filling up comes in lumps, and goes from one traced point to the next.
        lump = ratio(costs.lumps[:count, at], value[-1] - value[0], 0)
        wanted = value[0] + np.minimum(in_packs(np.maximum(modes.floor - value[0], 0), lump), value[-1] - value[0])
        stretches = np.clip(ratio(wanted - value[:-1], np.diff(value, axis=0), 0), 0, 1)
        unreached = np.maximum(modes.floor - value[-1], 0)
        total = modes.fee + cost[0] + np.sum(stretches * np.diff(cost, axis=0), axis=0) + costs.summed(own)[:, at]
        rates = (total + unreached * _OVERFILLING * costs.leftover_rate[:count, at]) / periods

        cycles, horizons = (costs.least_by_supplier(each)[at] for each in (costs.cycles, costs.horizons))
        possible = (life % cycles == 0) & (life <= horizons)
        # Only a supplier's lowest floor is sought at any cost, and then with the longest life.
        lowest = np.diff(at, prepend=-1) > 0
        possible &= (unreached == 0) | lowest & (life + cycles > horizons)
        shortest = np.where(lowest, np.argmax(possible, axis=0) + 1, 0)  # which is kept though it breaks a limit
        possible &= life <= np.maximum(costs.least_by_supplier(self._longest)[at], shortest)
        saved = costs.summed(tiered.saved)[:, at]
        best = np.argmin(np.where(possible, rates - saved, np.inf), axis=0), np.arange(at.size)
        filled = ratio(wanted + unreached - value[0], value[-1] - value[0], 0)
        return _Ways(best[0] + 1, np.where(possible, rates, np.inf)[best], saved[best], filled[best])

    def _orders(self, ways: _Ways) -> _Orders:
        costs = self._costs
        mode, row = costs.rows_of(self._modes.supplier)
        life = np.minimum(in_packs(ways.life[mode], costs.cycles[row]), costs.horizons[row]).astype(int)
        best, most = (each[life - 1, row].astype(float) for each in (costs.best_order, costs.most_order))
        quantity = best + ways.filled[mode] * (most - best)
        tiered = np.isin(row, costs.tiered)
        at = ways.life[mode[tiered]] - 1, np.searchsorted(costs.tiered, row[tiered])
        quantity[tiered] = self._tiered.quantity[at]
        own = np.zeros((4, row.size))
        own[:, tiered] = [getattr(self._tiered, key)[at] for key in ("life", "saving", "rate", "advantage")]
        return _Orders(mode, row, quantity, life, *own)

    def _adapted_orders(self, ways: _Ways, orders: _Orders) -> tuple[Array, Array]:
        """As `adapted`, for the lines whose life is their supplier's."""
        costs, modes = self._costs, self._modes
        mode = orders.mode
        row = orders.row
        cycle = costs.cycles[orders.row]
        value = np.bincount(mode, orders.quantity * self._model.cost.ravel()[row])
        least = orders.quantity * np.where(orders.saving > 0, 1, np.minimum(ratio(modes.floor, value, 1), 1)[mode])
        in_step = (orders.own_life == 0) | (orders.own_life == orders.life)
        fees = modes.fee + np.bincount(mode, self._model.setup_cost.ravel()[row] * in_step)
        in_step &= np.isfinite(ways.rate[mode]) & (cycle == costs.least_by_supplier(costs.cycles)[modes.supplier[mode]])
        return self._adapted(Lines(mode, row, orders.quantity, least, orders.life, cycle), in_step, fees)

    def _of_suppliers(self, lives: Lives) -> None:
        """Choose each supplier's mode, and enter its order."""
        costs = self._costs
        modes = self._modes
        ways = self._ways()
        orders = self._orders(ways)
        gains, shifts = self._adapted_orders(ways, orders)
        rates = ways.rate - gains
        chosen = best_of_each(np.unique(modes.supplier, return_inverse=True)[1], rates - ways.saved)
        kept = np.isin(orders.mode, chosen)
        orders = _Orders(*(each[kept] for each in orders))

        row = orders.row
        lives.periods[row] = np.where(orders.own_life > 0, orders.own_life, orders.life)
        lives.orders[row] = orders.quantity + shifts[kept]
        lives.shifted[row] = shifts[kept] != 0
        lives.row_advantage[row] = orders.advantage
        lives.saving[row] = orders.saving
        lives.most_filling[row] = np.maximum(costs.most_order[lives.periods[row] - 1, row], lives.orders[row])
        floored = np.isin(modes.supplier, modes.supplier[modes.floor > 0])
        overfilling = _OVERFILLING * costs.leftover_rate[ways.life - 1, modes.supplier] * floored
        lives.overfilling_cost[row] = overfilling[orders.mode] * self._model.cost.ravel()[row]
        lives.fee[modes.supplier[chosen]] = modes.fee[chosen]

        placed = lives.orders[row] * (orders.advantage >= 0)
        rates = self._worth_of_waiting(self._first, rates, orders.mode, row, placed)
        supplier_rates = np.full(lives.fee.size, np.inf)
        supplier_rates[modes.supplier[chosen]] = rates[chosen]
        row_rates = np.bincount(row, orders.rate, costs.cycles.size)[costs.tiered]
        lives.advantage = self._advantage(supplier_rates, row_rates, lives.saving[costs.tiered])

    def _worth_of_waiting(self, first: OneCycle, rates: Array, mode: Array, row: Array, orders: Array) -> Array:
        """For each mode, from the lines of its order."""
        costs = self._costs
        stock = self._stock[row]
        at = self._modes.supplier
        last = costs.least_by_supplier(costs.cycles)[at] - 1
        idle = (costs.idle + costs.summed(costs.row_idle))[last, at]
        rise = np.bincount(mode, np.subtract(*first.cost(row, np.array([stock + orders, stock]))), at.size)
        sold, wanted = (
            np.bincount(mode, each * self._model.cost.ravel()[row], at.size) for each in first.sales(row, stock)
        )
        worth = worth_of_waiting(rates, (idle + rise) / costs.periods[last, 0], ratio(sold, wanted, 0))
        return np.where(np.isfinite(rates) & (self._modes.floor > 0), worth, rates)

    def _advantage(self, rates: Array, row_rates: Array, savings: Array) -> Array:
        """Of each supplier's order over the best wait. A row with tiers may wait longer than its supplier."""
        costs = self._costs
        paced = np.nan_to_num(row_rates, posinf=0) * self._costs.periods
        own = np.minimum.accumulate((costs.waiting(savings) - paced)[::-1], axis=0)[::-1] + paced
        waits = costs.idle + costs.summed(own) - np.nan_to_num(rates, posinf=0) * costs.periods
        cycles, horizons = (costs.least_by_supplier(each) for each in (costs.cycles, costs.horizons))
        possible = (costs.life % cycles == 0) & (costs.life <= horizons)
        return np.where(np.isfinite(rates), np.min(waits, axis=0, where=possible, initial=np.inf), 0)

    def _of_lone_rows(self, lives: Lives) -> None:
        """The rows with tiers whose supplier has no terms of its own, and so takes an order in every cycle."""
        costs, of_tiers = self._costs, self._of_tiers
        row = costs.tiers.position
        if not (lone := costs.supplier[row] < 0).any():
            return
        possible = (costs.life % costs.cycles[row] == 0) & (costs.life <= self._longest[row])
        best = np.argmin(np.where(possible, of_tiers.rate - of_tiers.saved, np.inf), axis=0), np.arange(row.size)
        at_best = TierCosts(*(each[best] for each in of_tiers))
        life = np.maximum(best[0] + 1, costs.cycles[row])
        lines = Lines(best[1], row, costs.tier.quantity[best], costs.tiers.low, life, costs.cycles[row])
        gains, shifts = self._adapted(lines, lone & np.isfinite(at_best.rate), self._model.setup_cost.ravel()[row])
        chosen = best_of_each(costs.owner, at_best.rate - gains - at_best.saved)
        advantage = advantage_over_waiting(costs, chosen, (at_best.rate - gains)[chosen], costs.cycles[costs.tiered])
        lives.row_advantage[costs.tiered[lone[chosen]]] = advantage[lone[chosen]]
        chosen = chosen[lone[chosen]]
        lives.periods[row[chosen]] = life[chosen]
        lives.orders[row[chosen]] = (lines.level + shifts)[chosen]
        lives.shifted[row[chosen]] = shifts[chosen] != 0
        lives.saving[row[chosen]] = costs.tiers.saving[chosen]

    def _adapted(self, orders: Lines, taken: Array, fees: Array) -> tuple[Array, Array]:
        """As `adapted`, for the `taken` ones among lines that give orders in place of levels."""
        shifts = np.zeros(taken.size)
        taken = taken & (self._longest == self._costs.horizons)[orders.row]  # else a limit has set the life
        if not taken.any():
            return np.zeros(fees.size), shifts
        lines = orders._replace(
            level=orders.level + self._stock[orders.row], least=orders.least + self._stock[orders.row]
        )
        gains, shifts[taken] = adapted(self._costs.course, self._first, Lines(*(each[taken] for each in lines)), fees)
        return gains, shifts
