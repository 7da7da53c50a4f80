"""H_t(y): the cost of holding and shortage over t periods from the level y, tabulated for the choice of a life."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, in_packs, matches
from dcopt.model.arrival.course import Course
from dcopt.model.arrival.sums import ROUGH, Batch, batches
from dcopt.model.supply import tariff

# Shares of the cost of a leftover that are waived, to trace what it costs to fill an order up.
_WAIVED = np.array([0, 0.5, 0.85])[:, None]
_FILLING = 0.35  # a row may fill up an order with the demand of this share of its life, and of one more cycle


@dataclass(frozen=True, eq=False)
class _Curve:
    """H_t of some rows: `constant` + `slope` y + `shortage`, which is given at the points of their lattices."""

    batch: Batch
    slope: Array
    constant: Array
    above: Array  # how steeply `shortage` falls just below each point
    shortage: Array

    def at(self, levels: Array, rows: Array) -> Array:
        return np.asarray(self.constant[rows] + self.slope[rows] * levels + self.shortage_at(levels, rows))

    def shortage_at(self, levels: Array, rows: Array) -> Array:
        batch = self.batch
        steps = (levels - batch.origin[rows]) / batch.step[rows]
        point = np.clip(np.ceil(steps), 0, batch.width - 1).astype(np.intp)
        shortage = self.shortage[rows, point] + self.above[rows, point] * np.maximum(point - steps, 0)
        return np.asarray(batch.step[rows] * shortage)

    def lowest_at(self, slopes: Array) -> Array:
        """The levels that minimise it under these slopes: −∞ where no unit pays."""
        rows = np.arange(self.slope.size)
        low = np.zeros(slopes.shape, np.intp)
        high = np.full(slopes.shape, self.batch.width)
        for _ in range(self.batch.width.bit_length()):
            middle = (low + high) >> 1
            pays = self.above[rows, middle] > slopes
            low = np.where(pays, middle, low)
            high = np.where(pays, high, middle)
        return np.where(self.above[:, 0] > slopes, self.batch.origin + self.batch.step * low, -np.inf)


def _curves(batch: Batch) -> Iterator[_Curve]:
    """H_1, H_2, ... Each stays what it is after its row's last period with demand."""
    course = batch.course
    rows = batch.rows
    count = batch.count
    period = np.arange(1, count + 1)[:, None]
    last = np.maximum(course.last[rows], 1)
    inner, final = course.weights(count, rows)
    shares = course.shares(count, rows)
    means = course.means(slice(count), rows)
    needed = np.cumsum((means + course.shifts(count, rows)) / shares, axis=0)  # E Y_t
    discounts = course.discounts[:count] * (period <= last)
    gain = course.gain[rows]
    at_start = np.vstack([np.zeros(rows.size), -(shares * needed)[:-1]]) + course.due[:count, rows]
    dumped = discounts * (period == course.last[rows]) * course.write_off[rows] * shares
    slopes = np.cumsum(dumped - discounts * gain * shares / course.kept[rows], axis=0)
    overage = course.model.overage.ravel()[rows]
    constants = -np.cumsum(discounts * (gain * at_start + overage * means) + dumped * needed, axis=0)
    inner = np.where(period == last, final, inner * (period < last))
    final = final * (period <= last)
    lost = ~course.model.backorder.ravel()[rows, None]
    earlier = np.zeros((rows.size, batch.width))
    for at, (net, peak) in enumerate(batch.periods()):
        masses = net if peak is net else np.where(lost, peak, net)
        above = np.cumsum((earlier + final[at, :, None] * masses)[:, ::-1], axis=1)
        shortage = np.cumsum(above, axis=1) - above
        yield _Curve(batch, slopes[at], constants[at], above[:, ::-1], shortage[:, ::-1])
        earlier += inner[at, :, None] * masses


class Orders(NamedTuple):
    """Orders, and H_t at the levels that they give."""

    quantity: Array
    cost: Array


class LifeCosts:
    """Tables by life t, from 1 on. They are infinite past the horizon of a row or a supplier.

    Rows that have tiers are kept apart. The others are summed by supplier.
    """

    def __init__(self, course: Course, cycles: Array, horizons: Array) -> None:
        model = course.model
        count = int(horizons.max())
        self.course = course
        self.cycles = cycles.ravel()
        self.horizons = horizons.ravel()
        self.life = np.arange(1, count + 1)[:, None]
        self.periods = np.cumsum(course.discounts[:count], axis=0)  # in each life, discounted
        self.supplier = np.where(tariff.under_a_supplier(model) & (horizons > 0), model.supplier_of, -1).ravel()
        every = tariff.tiers(model)
        self.tiers = tariff.Tiers(*(each[self.horizons[every.position] > 0] for each in every))
        self.tiered, self.owner = np.unique(self.tiers.position, return_inverse=True)
        self._room = np.maximum(model.capacity - course.projection.stock, 0).ravel()
        # For each row: the best order if none has a fixed cost or a least value, and the most for filling up.
        self.best_order, self.most_order = np.zeros((2, count, horizons.size), np.float32)
        # For each supplier. The first axis of the next two runs from the best orders to the most.
        self.cost, self.value = np.zeros((2, len(_WAIVED) + 1, count, len(model.suppliers)))
        self.idle, self.lumps, self._leftovers, self._turnover = np.zeros((4, count, len(model.suppliers)))
        # For each row with tiers, and each tier.
        self.lost = np.zeros((count, self.tiered.size))  # about how many sales, with no order
        self.used = np.cumsum(course.discounts[:count] * course.means(slice(count), self.tiered), axis=0)
        self.row_idle = np.full((count, self.tiered.size), np.inf)
        self.tier = Orders(np.zeros((count, self.owner.size)), np.full((count, self.owner.size), np.inf))
        for batch in batches(course, self.horizons, ROUGH):
            self._enter(batch)
        self.leftover_rate = self._leftovers / np.maximum(self._turnover, 1e-300)  # per unit of value

    def least_by_supplier(self, values: Array) -> Array:
        """The least of these whole numbers over each supplier's rows; 1 for one that has none."""
        least = np.full(self.idle.shape[1] + 1, np.iinfo(int).max)
        np.minimum.at(least, self.supplier, values)
        return np.where(least == np.iinfo(int).max, 1, least)[:-1]

    def summed(self, values: Array) -> Array:
        """From (lives, rows with tiers) to (lives, suppliers). What is past a horizon is left out."""
        totals = np.zeros((self.idle.shape[1] + 1, len(values)))
        np.add.at(totals, self.supplier[self.tiered], np.nan_to_num(values.T, posinf=0))
        return totals[:-1].T

    def waiting(self, savings: Array) -> Array:
        """`row_idle`, where each lost sale also loses this saving on its cost."""
        return np.asarray(self.row_idle + savings * self.lost)

    def rows_of(self, suppliers: Array) -> tuple[Array, Array]:
        """Every pair of a place in this list and a row of the supplier there."""
        order = np.argsort(self.supplier, kind="stable")
        place, row = matches(self.supplier[order], suppliers)
        return place, order[row]

    def _enter(self, batch: Batch) -> None:
        rows, model = batch.rows, self.course.model
        every = np.arange(rows.size)
        stock = self.course.projection.stock.ravel()[rows]
        cost, pack, mean = (each.ravel()[rows] for each in (model.cost, model.case_pack, model.base_demand.mean))
        tier_rows, tiers = matches(self.tiers.position, rows)
        per_cost = np.ravel(~model.backorder / np.where(model.mismatch > 0, model.mismatch, np.inf))[rows[tier_rows]]
        plain = ~np.isin(every, tier_rows)
        suppliers, owner = np.unique(self.supplier[rows], return_inverse=True)
        sums = np.zeros((batch.count, 2 * len(self.cost) + 4, rows.size))
        for at, curve in enumerate(_curves(batch)):
            within = at < self.horizons[rows]
            idle = curve.at(stock, every)
            levels = curve.lowest_at(curve.slope * (1 - _WAIVED))
            orders = self._nearest(curve, every, levels, curve.slope * _WAIVED, 0.0).quantity
            room = levels[0] + mean * self.course.factors[at, rows] * (_FILLING * (at + 1) + self.cycles[rows]) - stock
            most = np.maximum(self._around(rows, np.clip(room, 0, self._room[rows]))[0], orders[0])
            orders = np.vstack([np.minimum(orders, most), most])
            self.best_order[at, rows] = orders[0]
            self.most_order[at, rows] = most
            lumps = cost**2 * pack * (most - orders[0])
            sums[at, :-2] = np.vstack([curve.at(stock + orders, every), cost * orders, idle, lumps]) * (plain & within)
            sums[at, -2:] = np.array([np.maximum(curve.slope, 0), cost]) * mean * within
            if tiers.size:
                found = self._nearest(curve, tier_rows, levels[0, tier_rows], 0.0, self.tiers.low[tiers])
                idle_lost, lost = (
                    per_cost * curve.shortage_at(stock[tier_rows] + each, tier_rows) for each in (0, found.quantity)
                )
                self.tier.quantity[at, tiers] = found.quantity
                self.tier.cost[at, tiers] = np.where(
                    within[tier_rows], found.cost + self.tiers.saving[tiers] * lost, np.inf
                )
                self.lost[at, self.owner[tiers]] = idle_lost
                self.row_idle[at, self.owner[tiers]] = np.where(within, idle, np.inf)[tier_rows]
        order = np.argsort(owner, kind="stable")
        sums = np.add.reduceat(sums[:, :, order], np.flatnonzero(np.diff(owner[order], prepend=-1)), axis=2)
        tables = (*self.cost, *self.value, self.idle, self.lumps, self._leftovers, self._turnover)
        for table, values in zip(tables, sums.swapaxes(0, 1), strict=True):
            table[: batch.count, suppliers[suppliers >= 0]] += values[:, suppliers >= 0]

    def _around(self, rows: Array, wanted: Array) -> tuple[Array, Array]:
        """The possible orders next below and next above."""
        pack = self.course.model.case_pack.ravel()[rows]
        minimum = in_packs(self.course.model.min_order.ravel()[rows], pack)
        up = np.where(wanted > 0, np.maximum(in_packs(wanted, pack), minimum), 0)
        return np.where(wanted >= minimum, up - pack * (up > wanted + 1e-9 * pack), 0), up

    def _nearest(self, curve: _Curve, at: Array, levels: Array, waived: Array | float, least: Array | float) -> Orders:
        """The better of the two possible orders, of at least `least`, that lie round these levels."""
        rows = curve.batch.rows[at]
        stock = self.course.projection.stock.ravel()[rows]
        down, up = self._around(rows, np.maximum(np.minimum(levels - stock, self._room[rows]), least))
        below = curve.at(stock + down, at)
        above = curve.at(stock + up, at)
        higher = (above - waived * up < below - waived * down) & (up <= self._room[rows])
        return Orders(
            np.where(higher, up, down), np.where(least > self._room[rows], np.inf, np.where(higher, above, below))
        )
