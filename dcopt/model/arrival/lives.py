"""How long an order should last, and whether to place it today: the rule of Silver and Meal (1973), under uncertainty.

An order that lasts t periods costs its fee and H_t(y). The best t gives the least cost per period, g. Waiting t
periods costs H_t(x). The order is due when no wait is cheaper than g a period, and its advantage is the least of
H_t(x) − g t. A row with a set-up cost or price breaks follows the same rule, among its supplier's orders.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.model.arrival.course import Course, longest_lives
from dcopt.model.arrival.life_costs import LifeCosts
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.catalogue import Catalogue, multipliers
from dcopt.model.model import Model
from dcopt.model.profit import linear_term
from dcopt.model.supply import tariff

_LONGEST = 200  # periods of a life; the work grows with their square
_BEYOND = 1.6  # times the economic order interval, up to which lives are tried
_SHORTER = 0.7  # of a life whose order breaks a limit


class Lives(NamedTuple):
    """Arrays are (items, channels), but for the last two, which have an entry for each supplier."""

    periods: Array
    orders: Array  # the best, if the row's supplier orders and the row itself does
    row_advantage: Array  # of that order over none, for rows with tiers
    saving: Array  # on each unit of it
    filled_to: Array  # the level up to which a row may fill its supplier's order, or infinity
    filling_cost: Array  # of a unit beyond that
    advantage: Array  # of ordering over waiting
    fee: Array


def economic_lives(model: Catalogue, cycles: Array, choosing: Array) -> tuple[Array, Array]:
    """From steady demand: about how long each row's order will last, and the longest life to try."""
    rate = np.maximum(model.base_demand.mean, 0) * np.mean(
        [multipliers(model, model.delay + t) for t in (1, 3, 6, 12)], axis=0
    )
    over = np.maximum(-linear_term(model), 0)
    over *= np.where(
        model.backorder, _ratio(model.underage, model.underage + over, 1), 1
    )  # a backlog lengthens a cycle
    groups, lot = tariff.supplier_groups(model), _ratio(lot_sizes(model), rate, np.inf)
    lives = np.zeros(model.shape)
    if model.suppliers:
        fee, free_from, least = (tariff.supplier_values(model, key) for key in ("fee", "free_from", "min_value"))
        turnover = groups.sum(model.cost * rate * choosing)
        interval = np.sqrt(_ratio(2 * fee, groups.sum(over * rate * choosing), np.inf))
        to_free = _ratio(free_from, turnover, np.inf)
        smallest = np.full(fee.size + 1, np.inf)
        np.minimum.at(smallest, groups.codes[choosing], lot[choosing])
        # Free delivery can pay for holding up to twice as much.
        each = [
            interval,
            np.where(to_free < 2 * interval + 1, to_free, 0),
            _ratio(least, turnover, np.inf),
            smallest[:-1],
        ]
        lives = tariff.of_rows(model, np.max(each, axis=0)) * tariff.under_a_supplier(model)
    own = np.sqrt(_ratio(2 * model.setup_cost, over * rate, np.inf))
    tiers = tariff.tiers(model)
    lasts = _ratio(tiers.low, rate.flat[tiers.position], np.inf)
    held = np.maximum(lasts / 2 - np.minimum(np.maximum(own, lives), _LONGEST).flat[tiers.position], 1e-9)
    pays = np.minimum(held, _LONGEST) * over.flat[tiers.position] <= tiers.saving + 1e-6 * over.flat[tiers.position]
    np.maximum.at(own.ravel(), tiers.position[pays], lasts[pays])
    lives = np.maximum(lives, own) * 1.0
    most = np.maximum(np.minimum(longest_lives(model), _LONGEST), cycles)
    horizons = np.minimum(np.ceil(_BEYOND * lives) + 2 * cycles, most) * choosing
    return np.where(choosing, np.clip(np.round(lives), cycles, most), cycles).astype(int), horizons.astype(int)


def _ratio(top: Array, bottom: Array, endless: float) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.where(top > 0, endless, 0.0), where=bottom > 0))


def choose_lives(model: Model, course: Course, cycles: Array, horizons: Array, room: Array) -> Lives:
    """The best lives whose orders keep the model's limits on totals, or else the shortest."""
    choice = _Choice(course, cycles, horizons, room)
    longest = horizons
    while True:
        lives = choice.within(longest)
        placed = (tariff.of_rows(model, lives.advantage, 1) > 0) & (lives.row_advantage >= 0)
        orders = np.where(horizons > 0, lives.orders * placed, course.reference - course.projection.stock)
        crowded = np.zeros(model.shape, bool)
        for constraint in model.constraints.values():
            crowded |= constraint.crowded(model, course.projection.stock, orders)
        shorter = np.minimum(longest, np.maximum(_SHORTER * lives.periods, cycles).astype(int))
        if not np.any(crowded & placed & (shorter < longest)):
            return lives
        longest = np.where(crowded, shorter, longest)


class _Tiered(NamedTuple):
    """For each life of their supplier, each row's best order: (lives, rows with tiers)."""

    life: Array
    quantity: Array
    saving: Array
    rate: Array  # its cost per period
    saved: Array  # per period
    advantage: Array


class _Choice:
    def __init__(self, course: Course, cycles: Array, horizons: Array, room: Array) -> None:
        model = self._model = course.model
        self._course, self._cycles, self._horizons = course, cycles.ravel(), horizons.ravel()
        self._room = room.ravel()
        every = tariff.tiers(model)
        self._tiers = tariff.Tiers(*(each[self._horizons[every.position] > 0] for each in every))
        self._costs = LifeCosts(course, self._horizons, self._tiers, room)
        self._life = np.arange(1, horizons.max() + 1)[:, None]
        self._periods = np.cumsum(course.discounts[: horizons.max()], axis=0)  # discounted
        self._supplier = np.where(tariff.under_a_supplier(model) & (horizons > 0), model.supplier_of, -1).ravel()
        self._modes = tariff.modes(model)

    def _least(self, values: Array) -> Array:
        """Over each supplier's rows; 1 for a supplier with none."""
        least = np.full(len(self._model.suppliers) + 1, np.inf)
        np.minimum.at(least, self._supplier, values)
        return np.where(np.isinf(least), 1, least).astype(int)[:-1]

    def _summed(self, values: Array) -> Array:
        """From (lives, rows with tiers) to (lives, suppliers)."""
        totals = np.zeros((len(self._model.suppliers) + 1, len(values)))
        np.add.at(totals, self._supplier[self._costs.tiered], np.nan_to_num(values.T, posinf=0, neginf=0))
        return totals[:-1].T

    def _tiered(self, longest: Array) -> _Tiered:
        costs, tiers, count = self._costs, self._tiers, len(self._life)
        rows, every = costs.tiered, np.arange(costs.tiered.size)
        at = tiers.position
        rates = (costs.tier.cost + self._model.setup_cost.ravel()[at]) / self._periods
        saved = (
            tiers.saving
            * np.cumsum(self._course.discounts[:count] * self._course.means(slice(count), at), axis=0)
            / self._periods
        )
        lowest = np.diff(costs.owner, prepend=-1) > 0
        # A break that the longest life would not use up is out of the question, once a limit has cut that short.
        natural = costs.best_order[np.minimum(longest[at], self._horizons[at] - 1), at]
        usable = lowest | (tiers.low <= natural) | (longest[at] == self._horizons[at])
        net = np.where(usable, rates - saved, np.inf)
        best = np.minimum.reduceat(net, np.flatnonzero(lowest), axis=1) if at.size else net
        tier = np.zeros(best.shape, np.intp)
        life, found = np.nonzero(net == best[:, costs.owner])
        tier[life, costs.owner[found]] = found
        result = _Tiered(*np.zeros((6, count, rows.size)))
        for step in range(1, count + 1) if rows.size else ():
            multiples = slice(step - 1, None, step)
            allowed = self._life[multiples] <= np.maximum(longest[rows], step)
            life = step * np.argmin(np.where(allowed, best[multiples], np.inf), axis=0) + step - 1
            chosen = tier[life, every]
            rate = rates[life, chosen]
            with np.errstate(invalid="ignore"):  # both are infinite past a row's horizon
                waits = np.nan_to_num(
                    costs.row_idle[multiples] - rate * self._periods[multiples],
                    nan=np.inf,
                    posinf=np.inf,
                    neginf=-np.inf,
                )
            figures = (
                life + 1,
                costs.tier.quantity[life, chosen],
                tiers.saving[chosen],
                rate,
                saved[life, chosen],
                waits.min(axis=0),
            )
            for table, values in zip(result, figures, strict=True):
                table[step - 1] = values
        return result

    def _of_suppliers(self, tiered: _Tiered, longest: Array) -> tuple[Array, Array, Array, Array]:
        """Each supplier's best life, its cost per period, its fee, and the value that its order lacks."""
        costs, modes = self._costs, self._modes
        at, count = modes.supplier, len(self._life)
        cycles, horizons = self._least(self._cycles)[at], self._least(self._horizons)[at]
        with np.errstate(invalid="ignore"):  # a row that has no room for any order only waits
            own = np.where(
                np.isinf(tiered.rate), costs.row_idle, tiered.rate * self._periods + np.minimum(tiered.advantage, 0)
            )
        bought = (tiered.advantage > 0) * tiered.quantity * (self._model.cost.ravel()[costs.tiered] - tiered.saving)
        value = (costs.value + self._summed(bought))[:, :, at]
        lacking = np.maximum(modes.floor - value, 0)
        filled = _ratio(lacking[:-1] - lacking[1:], np.diff(value, axis=0), 0)  # the share of each stretch
        cost = costs.cost[0][:, at] + np.sum(filled * np.diff(costs.cost, axis=0)[:, :, at], axis=0)
        cost += lacking[-1] * _ratio(costs.leftover_cost, costs.turnover, 0)[:, at]
        rates = (modes.fee + cost + self._summed(own)[:, at]) / self._periods

        # An order is filled up with no more than one further cycle would use.
        following = self._life + cycles
        reached = np.take_along_axis(value[0], np.minimum(following, count) - 1, axis=0) >= modes.floor
        possible = (self._life % cycles == 0) & (self._life <= horizons) & (reached | (following > horizons))
        possible &= (
            modes.floor
            <= np.bincount(self._supplier + 1, np.nan_to_num(self._room * self._model.cost.ravel()), 1 + at.max())[
                at + 1
            ]
        )
        # A limit may rule out every life. The shortest is then kept.
        shortest = np.full(len(self._model.suppliers), count)
        np.minimum.at(shortest, at, np.where(possible, self._life, count).min(axis=0))
        possible &= self._life <= np.maximum(self._least(longest), shortest)[at]
        net = np.where(possible, rates - self._summed(tiered.saved)[:, at], np.inf)
        life, least = np.argmin(net, axis=0), net.min(axis=0)
        order = np.lexsort((least, at))
        best = order[np.diff(at[order], prepend=-1) > 0]
        life = np.where(np.isinf(least), cycles - 1, life)[best]
        found = np.zeros((4, len(self._model.suppliers)))
        found[:, at[best]] = (
            life,
            np.where(np.isinf(least[best]), np.nan, rates[life, best]),
            modes.fee[best],
            lacking[0, life, best],
        )
        return found[0].astype(int) + 1, found[1], found[2], found[3]

    def _advantage(self, rates: Array, row_rates: Array) -> Array:
        """Of each supplier's order over the best wait. A row with tiers may wait longer than its supplier."""
        row_rates = np.nan_to_num(row_rates, posinf=0)
        later = self._costs.row_idle - row_rates * self._periods
        own = np.minimum.accumulate(later[::-1], axis=0)[::-1] + row_rates * self._periods
        waits = self._costs.idle + self._summed(own) - rates * self._periods
        possible = (self._life % self._least(self._cycles) == 0) & (self._life <= self._least(self._horizons))
        return np.nan_to_num(np.min(waits, axis=0, where=possible, initial=np.inf), nan=0, posinf=0)

    def within(self, longest: Array) -> Lives:
        """The best lives up to these."""
        model, costs, longest = self._model, self._costs, longest.ravel()
        tiered = self._tiered(longest)
        life, rates, fee, lacking = np.ones(len(model.suppliers), int), *np.zeros((3, len(model.suppliers)))
        if self._modes.supplier.size:
            life, rates, fee, lacking = self._of_suppliers(tiered, longest)
        periods = np.where(self._supplier >= 0, np.append(life, 1)[self._supplier], 1)
        periods = np.minimum(-(-periods // self._cycles) * self._cycles, np.maximum(self._horizons, self._cycles))
        at = np.minimum(periods, len(self._life)) - 1, np.arange(periods.size)
        orders, level = costs.best_order[at].astype(float), costs.best_level[at]
        own = _Tiered(*(each[at[0][costs.tiered], np.arange(costs.tiered.size)] for each in tiered))
        advantage, saving = np.zeros((2, periods.size))
        periods[costs.tiered], orders[costs.tiered], saving[costs.tiered] = own.life, own.quantity, own.saving
        advantage[costs.tiered] = np.nan_to_num(own.advantage, posinf=0, neginf=0)

        # What an order lacks is made up in proportion to demand, and a row may take twice its share.
        turnover = costs.turnover[life - 1, np.arange(life.size)]
        rate = _ratio(costs.leftover_cost[life - 1, np.arange(life.size)], turnover, 0)
        share = np.append(_ratio(lacking, turnover, 0), 0)[self._supplier] * model.base_demand.mean.ravel()
        stock = self._course.projection.stock.ravel()
        filled_to = np.maximum(stock + orders * (advantage >= 0), level + 2 * share + lot_sizes(model).ravel())
        filling_cost = np.append(2 * rate * (lacking > 0), 0)[self._supplier] * model.cost.ravel()
        orders = np.minimum(orders + share * (advantage >= 0), self._room)
        by_row = (each.reshape(model.shape) for each in (periods, orders, advantage, saving, filled_to, filling_cost))
        return Lives(*by_row, self._advantage(rates, own.rate), fee)  # type: ignore[call-arg]
