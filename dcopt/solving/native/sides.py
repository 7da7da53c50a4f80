"""Items of two channels, with one level held at a bound: a bracketed fixed-point search finds the other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.solving.native.items import LEEWAY, PRECISION, Gains, Items, clip, critical_cover


def follow_sides(items: Items, gains: Gains, levels: Array, held: Array) -> None:
    """With each flat position in `held` where it is, optimise the item's other level, in place.

    An item with both its positions there keeps the better of the two results.
    """
    item, column = np.divmod(held, 2)
    moving = 2 * item + (1 - column)
    matrix, flat, linear = items.matrix.reshape(-1, 2), levels.reshape(-1), gains.linear.reshape(-1)
    at = flat[held]
    side = _Side(
        own=items.demand.take(moving),
        cross=items.demand.take(held),
        own_slope=matrix[moving, 1 - column],
        own_start=matrix[moving, column] * at,
        cross_slope=matrix[held, 1 - column],
        cross_start=matrix[held, column] * at,
        own_mismatch=gains.mismatch.reshape(-1)[moving],
        cross_mismatch=gains.mismatch.reshape(-1)[held],
        linear=linear[moving],
    )
    low, high, size = (each.reshape(-1)[moving] for each in (items.low, items.high, items.size))
    possible = np.ones(held.size, bool)
    if items.covers is not None:
        for position, slope, start in (
            (moving, side.own_slope, side.own_start),
            (held, side.cross_slope, side.cross_start),
        ):
            rooms = [bound.reshape(-1)[position] - start for bound in (items.covers.low, items.covers.high)]
            level = slope == 0  # then the cover does not move, and is inside its box or not
            noise = LEEWAY * items.size.reshape(-1)[position]
            possible &= ~level | (rooms[0] <= noise) & (rooms[1] >= -noise)
            ends = [room / np.where(level, 1, slope) for room in rooms]
            low = np.where(level, low, np.maximum(low, np.minimum(*ends)))
            high = np.where(level, high, np.minimum(high, np.maximum(*ends)))
        possible &= low <= high + LEEWAY * size
        low, high = np.where(possible, np.minimum(low, high), 0), np.where(possible, high, 0)
    found = side.optimum(clip(flat[moving], low, high), low, high, PRECISION * size)

    keep = possible
    if (first := np.flatnonzero(item[1:] == item[:-1])).size:
        value = np.where(possible, side.value(found) + linear[held] * at, -np.inf)
        keep = possible.copy()
        keep[first + (value[first] >= value[first + 1])] = False
    flat[moving[keep]] = found[keep]


@dataclass(frozen=True, eq=False)
class _Side:
    """Sides of level boxes. Along each, both covers are start + slope × t in the moving level t."""

    own: Demand
    cross: Demand
    own_slope: Array
    own_start: Array
    cross_slope: Array
    cross_start: Array
    own_mismatch: Array
    cross_mismatch: Array
    linear: Array

    def value(self, t: Array) -> Array:
        own = self.own_mismatch * self.own.shortage(self.own_start + self.own_slope * t)
        cross = self.cross_mismatch * self.cross.shortage(self.cross_start + self.cross_slope * t)
        return np.asarray(self.linear * t - own - cross)

    def _response(self, t: Array) -> Array:
        """The best t if the other channel's chance of a shortage stayed as it is at t."""
        risk = 1 - self.cross.cdf(self.cross_start + self.cross_slope * t)
        gain = self.own_mismatch + (self.linear + self.cross_mismatch * self.cross_slope * risk) / self.own_slope
        return np.asarray((critical_cover(self.own, gain, self.own_mismatch) - self.own_start) / self.own_slope)

    def optimum(self, t: Array, low: Array, high: Array, precision: Array) -> Array:
        """The fixed point of the response.

        The response falls as t rises, so t and its response enclose the optimum. Cross effects are
        small as a rule, and then following the response converges in a few steps; else bisect.
        """
        side, rows, found = self, np.arange(t.size), np.empty(t.size)
        while True:
            response = clip(side._response(t), low, high)
            width = high - low
            low, high = np.minimum(t, response), np.maximum(t, response)
            found[rows] = response
            going = high - low > np.maximum(precision, 1e-15 * np.abs(high))
            if not (left := int(going.sum())):
                return found
            t = np.where(high - low < width / 4, response, (low + high) / 2)
            if rows.size - left > max(left, 200):  # dropping finished rows pays only when they are many
                kept = np.flatnonzero(going)
                side = _Side(*(part.take(kept) for part in vars(side).values()))
                rows, t, low, high, precision = (each[kept] for each in (rows, t, low, high, precision))
