"""Fixed-point iteration, safeguarded by bisection: the free level of two, with the other held at a bound."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, PROMISE_LEEWAY
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.solving.native.subproblem.items import Gains, Items, clip, critical_cover

_PLAIN_STEPS = 2  # settle most sides
_LEAST_CHANCE = 1e-12  # of a step in F that counts; quantiles allow for a tenth of it as rounding


def follow_sides(items: Items, gains: Gains, levels: Array, held: Array) -> None:
    """With each flat position in `held` where it is, optimise the item's other level, in place.

    An item with both its positions there keeps the better of the two results.
    """
    item, column = np.divmod(held, 2)
    moving = 2 * item + (1 - column)
    matrix = items.matrix.reshape(-1, 2)
    flat = levels.reshape(-1)
    linear = gains.linear.reshape(-1)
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
    for position, slope, start in (
        (moving, side.own_slope, side.own_start),
        (held, side.cross_slope, side.cross_start),
    ):
        low, high = _within_covers(items, position, slope, start, low, high)
    possible = low <= high + PROMISE_LEEWAY * size
    low, high = np.where(possible, np.minimum(low, high), 0), np.where(possible, high, 0)
    found = side.optimum(clip(flat[moving], low, high), low, high, LEVEL_PRECISION * size)

    keep = possible
    if (first := np.flatnonzero(item[1:] == item[:-1])).size:
        value = np.where(possible, side.value(found) + linear[held] * at, -np.inf)
        keep = possible.copy()
        keep[first + (value[first] >= value[first + 1])] = False
    flat[moving[keep]] = found[keep]


def _within_covers(
    items: Items, position: Array, slope: Array, start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The part of a range of t in which the cover start + slope × t keeps its bounds. It may be empty."""
    if items.covers is None:
        return low, high
    rooms = [bound.reshape(-1)[position] - start for bound in (items.covers.low, items.covers.high)]
    noise = PROMISE_LEEWAY * items.size.reshape(-1)[position]
    still = slope == 0  # then the cover is inside its bounds for any t, or for none
    low = np.where(still & ((rooms[0] > noise) | (rooms[1] < -noise)), np.inf, low)
    ends = [room / np.where(still, 1, slope) for room in rooms]
    return np.where(still, low, np.maximum(low, np.minimum(*ends))), np.where(
        still, high, np.minimum(high, np.maximum(*ends))
    )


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
        side = self
        rows = np.arange(t.size)
        found = np.empty(t.size)
        for step in itertools.count():
            response = clip(side._response(t), low, high)
            if step >= _PLAIN_STEPS and side.cross.discrete.any():
                t = side._along_the_flat(t, response)
            width = high - low
            low, high = np.minimum(t, response), np.maximum(t, response)
            found[rows] = response
            going = high - low > np.maximum(precision, 1e-15 * np.abs(high))
            if not (left := int(going.sum())):
                break
            t = np.where(high - low < width / 4, response, (low + high) / 2)
            if rows.size - left > max(left, 200):  # dropping finished rows pays only when they are many
                kept = np.flatnonzero(going)
                side = _Side(*(part.take(kept) for part in vars(side).values()))
                rows, t, low, high, precision = (each[kept] for each in (rows, t, low, high, precision))
        return found

    def _along_the_flat(self, t: Array, response: Array) -> Array:
        """As far towards its response as t can go with the other channel's F, and so the response, unchanged.

        The optimum is often at a step of that F, which bisection would take forty halvings to find.
        """
        cover = self.cross_start + self.cross_slope * t
        rising = self.cross_slope * (response - t) > 0
        edge = self.cross.quantile(np.minimum(self.cross.cdf(cover) + _LEAST_CHANCE * rising, 1.0))
        flat = self.cross.discrete & (self.cross_slope != 0)
        moved = t + np.where(flat, edge - cover, 0) / np.where(flat, self.cross_slope, 1)
        return clip(moved, np.minimum(t, response), np.maximum(t, response))
