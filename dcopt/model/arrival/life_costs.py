"""H_t(y): the cost of holding and shortage over t periods from the level y, tabulated for the choice of a life."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, in_packs
from dcopt.model.arrival.course import Course
from dcopt.model.arrival.sums import ROUGH, Batch, batches
from dcopt.model.supply import tariff

# Shares of the cost of a leftover that are waived, to trace what it costs to fill an order up.
_WAIVED = np.array([0, 0.5, 0.85])[:, None]


@dataclass(frozen=True, eq=False)
class _Curve:
    """H_t of some rows: `constant` + `slope` y + `shortage`, which is given at the points of their lattices."""

    batch: Batch
    slope: Array
    constant: Array
    above: Array  # how steeply `shortage` falls just below each point
    shortage: Array

    def at(self, levels: Array, rows: Array) -> Array:
        batch = self.batch
        steps = (levels - batch.origin[rows]) / batch.step[rows]
        point = np.clip(np.ceil(steps), 0, batch.width - 1).astype(np.intp)
        shortage = self.shortage[rows, point] + self.above[rows, point] * np.maximum(point - steps, 0)
        return np.asarray(self.constant[rows] + self.slope[rows] * levels + batch.step[rows] * shortage)

    def lowest_at(self, slopes: Array) -> Array:
        """The levels that minimise it under these slopes: −∞ where no unit pays."""
        rows = np.arange(self.slope.size)
        low, high = np.zeros(slopes.shape, np.intp), np.full(slopes.shape, self.batch.width)
        for _ in range(self.batch.width.bit_length()):
            middle = (low + high) >> 1
            pays = self.above[rows, middle] > slopes
            low, high = np.where(pays, middle, low), np.where(pays, high, middle)
        return np.where(self.above[:, 0] > slopes, self.batch.origin + self.batch.step * low, -np.inf)


def _curves(batch: Batch) -> Iterator[_Curve]:
    """H_1, H_2, ... Each stays what it is after its row's last period with demand."""
    course, rows, count = batch.course, batch.rows, batch.count
    period = np.arange(1, count + 1)[:, None]
    last = np.maximum(course.last[rows], 1)
    inner, final = course.weights(count, rows)
    shares, means = course.shares(count, rows), course.means(slice(count), rows)
    needed = np.cumsum((means + course.shifts(count, rows)) / shares, axis=0)  # E Y_t
    discounts, gain = course.discounts[:count] * (period <= last), course.gain[rows]
    at_start = np.vstack([np.zeros(rows.size), -(shares * needed)[:-1]]) + course.due[:count, rows]
    dumped = discounts * (period == course.last[rows]) * course.write_off[rows] * shares
    slopes = np.cumsum(dumped - discounts * gain * shares / course.kept[rows], axis=0)
    overage = course.model.overage.ravel()[rows]
    constants = -np.cumsum(discounts * (gain * at_start + overage * means) + dumped * needed, axis=0)
    inner, final = np.where(period == last, final, inner * (period < last)), final * (period <= last)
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

    def __init__(self, course: Course, horizons: Array, tiers: tariff.Tiers, room: Array) -> None:
        model, count = course.model, int(horizons.max())
        self._course, self._tiers, self._room = course, tiers, room.ravel()
        self._supplier = tariff.supplier_groups(model).codes.ravel()
        self._suppliers = len(model.suppliers)
        self.tiered, self.owner = np.unique(tiers.position, return_inverse=True)
        # For each row, if no order has a fixed cost or a least value.
        self.best_level, self.best_order = np.zeros((2, count, horizons.size), np.float32)
        # For each supplier. The first axis of the next two is how far the order is filled up.
        self.cost, self.value = np.zeros((2, len(_WAIVED), count, self._suppliers))
        self.idle, self.leftover_cost, self.turnover = np.zeros((3, count, self._suppliers))
        # For each row with tiers, and each tier.
        self.row_idle = np.full((count, self.tiered.size), np.inf)
        self.tier = Orders(np.zeros((count, self.owner.size)), np.full((count, self.owner.size), np.inf))
        for batch in batches(course, horizons, ROUGH):
            self._enter(batch, horizons[batch.rows])

    def _enter(self, batch: Batch, horizons: Array) -> None:
        rows, model = batch.rows, self._course.model
        every, stock = np.arange(rows.size), self._course.projection.stock.ravel()[rows]
        tiered = np.isin(rows, self.tiered)
        tiers = np.flatnonzero(np.isin(self._tiers.position, rows))
        sorter = np.argsort(rows)
        tier_rows = sorter[np.searchsorted(rows, self._tiers.position[tiers], sorter=sorter)]
        own, cost, mean = (
            np.searchsorted(self.tiered, rows[tiered]),
            model.cost.ravel()[rows],
            model.base_demand.mean.ravel()[rows],
        )
        for at, curve in enumerate(_curves(batch)):
            within, idle = at < horizons, curve.at(stock, every)
            levels = curve.lowest_at(curve.slope * (1 - _WAIVED))
            best = self._nearest(curve, every, levels, curve.slope * _WAIVED, 0.0)
            self.best_level[at, rows], self.best_order[at, rows] = levels[0], best.quantity[0]
            summed = within & ~tiered
            for filled, (quantity, held) in enumerate(zip(*best, strict=True)):
                self.cost[filled, at] += self._by_supplier(rows, held * summed)
                self.value[filled, at] += self._by_supplier(rows, cost * quantity * summed)
            self.idle[at] += self._by_supplier(rows, idle * summed)
            self.leftover_cost[at] += self._by_supplier(rows, np.maximum(curve.slope, 0) * mean * within)
            self.turnover[at] += self._by_supplier(rows, cost * mean * within)
            if tiers.size:
                self.row_idle[at, own] = np.where(within, idle, np.inf)[tiered]
                found = self._nearest(curve, tier_rows, levels[0, tier_rows], 0.0, self._tiers.low[tiers])
                self.tier.quantity[at, tiers] = found.quantity
                self.tier.cost[at, tiers] = np.where(within[tier_rows], found.cost, np.inf)

    def _by_supplier(self, rows: Array, values: Array) -> Array:
        return np.bincount(self._supplier[rows] + 1, values, self._suppliers + 1)[1:]

    def _nearest(self, curve: _Curve, at: Array, levels: Array, waived: Array | float, least: Array | float) -> Orders:
        """The better of the two possible orders, of at least `least`, that lie round these levels."""
        rows, model = curve.batch.rows[at], self._course.model
        stock, pack = self._course.projection.stock.ravel()[rows], model.case_pack.ravel()[rows]
        minimum = in_packs(model.min_order.ravel()[rows], pack)
        wanted = np.maximum(np.minimum(levels - stock, self._room[rows]), least)
        up = np.where(wanted > 0, np.maximum(in_packs(wanted, pack), minimum), 0)
        down = np.where(wanted >= minimum, up - pack * (up > wanted + 1e-9 * pack), 0)
        below, above = curve.at(stock + down, at), curve.at(stock + up, at)
        higher = (above - waived * up < below - waived * down) & (up <= self._room[rows])
        return Orders(
            np.where(higher, up, down), np.where(least > self._room[rows], np.inf, np.where(higher, above, below))
        )
