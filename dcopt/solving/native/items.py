"""The best levels of every item at once, given what one more unit of each level earns.

Each item maximises p·y − Σ k L(z), z = B y, over a box of levels y and a box of covers z. In z
alone the channels separate, and the answer is a quantile. If those levels leave their box, then by
concavity an optimum lies on a side that they crossed, where one level is left to choose.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcopt.common.values import Array, inverses, times
from dcopt.demand.demand import Demand
from dcopt.errors import InfeasibleError

_TINY = 1e-100  # stands in for k = 0, so that a ratio is huge instead of undefined
_PRECISION = 1e-12  # of a typical quantity
_SLACK = 1e-9  # by which the ends of an interval may cross before it counts as empty


@dataclass(frozen=True, eq=False)
class Items:
    """Items of one or two channels. Arrays are (items, channels); B has a positive diagonal and an inverse."""

    demand: Demand
    matrix: Array  # B = I − G
    mismatch: Array  # k
    size: Array
    low: Array
    high: Array  # finite
    cover_low: Array
    cover_high: Array

    def take(self, items: Array) -> Items:
        """These items, as copies that may be changed before use."""
        channels = self.low.shape[1]
        arrays = (self.matrix, self.mismatch, self.size, self.low, self.high, self.cover_low, self.cover_high)
        return Items(self.demand.take(items[:, None] * channels + np.arange(channels)), *(a[items] for a in arrays))

    def value(self, levels: Array, linear: Array) -> Array:
        """Each level's term of p·y − Σ k L(z)."""
        return np.asarray(linear * levels - self.mismatch * self.demand.shortage(times(self.matrix, levels)))

    def best(self, linear: Array) -> Array:
        """The optimal levels for this p."""
        gain = self.mismatch + times(self._inverse_transposed, linear)
        cover = _clip(_critical(self.demand, gain, self.mismatch), *self._cover_range)
        free = times(self._inverse, cover)
        levels = _clip(free, self.low, self.high)
        crossed = np.flatnonzero(levels != free)
        if crossed.size and levels.shape[1] == 2:
            self._follow_sides(levels, linear, crossed)
        return levels

    @cached_property
    def _inverse(self) -> Array:
        return inverses(self.matrix)

    @cached_property
    def _inverse_transposed(self) -> Array:
        return self._inverse.swapaxes(1, 2)

    @cached_property
    def _cover_range(self) -> tuple[Array, Array]:
        """A finite box that holds every feasible z."""
        up, down = np.maximum(self.matrix, 0), np.minimum(self.matrix, 0)
        low = np.maximum(times(up, self.low) + times(down, self.high), self.cover_low)
        high = np.minimum(times(up, self.high) + times(down, self.low), self.cover_high)
        if np.any(low > high + _SLACK * self.size):
            raise InfeasibleError("a service level cannot be met within the capacities.")
        return low, high

    @cached_property
    def _promised(self) -> bool:
        return bool(np.isfinite(self.cover_low).any() or np.isfinite(self.cover_high).any())

    def _follow_sides(self, levels: Array, linear: Array, held: Array) -> None:
        """With each position in `held` at its bound, optimise the other level; keep the better side per item."""
        item, column = np.divmod(held, 2)
        moving = 2 * item + (1 - column)
        matrix, flat = self.matrix.reshape(-1, 2), levels.reshape(-1)
        at = flat[held]
        side = _Side(
            own=self.demand.take(moving),
            cross=self.demand.take(held),
            own_slope=matrix[moving, 1 - column],
            own_start=matrix[moving, column] * at,
            cross_slope=matrix[held, 1 - column],
            cross_start=matrix[held, column] * at,
            own_mismatch=self.mismatch.reshape(-1)[moving],
            cross_mismatch=self.mismatch.reshape(-1)[held],
            linear=linear.reshape(-1)[moving],
        )
        low, high, size = (each.reshape(-1)[moving] for each in (self.low, self.high, self.size))
        possible = np.ones(held.size, bool)
        if self._promised:
            for position, slope, start in (
                (moving, side.own_slope, side.own_start),
                (held, side.cross_slope, side.cross_start),
            ):
                rooms = [bound.reshape(-1)[position] - start for bound in (self.cover_low, self.cover_high)]
                level = slope == 0  # then the cover does not move, and is inside its box or not
                noise = _SLACK * self.size.reshape(-1)[position]
                possible &= ~level | (rooms[0] <= noise) & (rooms[1] >= -noise)
                ends = [room / np.where(level, 1, slope) for room in rooms]
                low = np.where(level, low, np.maximum(low, np.minimum(*ends)))
                high = np.where(level, high, np.minimum(high, np.maximum(*ends)))
            possible &= low <= high + _SLACK * size
            low, high = np.where(possible, np.minimum(low, high), 0), np.where(possible, high, 0)
        found = side.optimum(_clip(flat[moving], low, high), low, high, _PRECISION * size)

        keep = possible
        if (first := np.flatnonzero(item[1:] == item[:-1])).size:  # both levels crossed a bound
            value = np.where(possible, side.value(found) + linear.reshape(-1)[held] * at, -np.inf)
            keep = possible.copy()
            keep[first + (value[first] >= value[first + 1])] = False
        if keep.sum() < item.size - first.size:
            raise InfeasibleError("the service levels of an item cannot be met within its capacities.")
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
        return np.asarray((_critical(self.own, gain, self.own_mismatch) - self.own_start) / self.own_slope)

    def optimum(self, t: Array, low: Array, high: Array, precision: Array) -> Array:
        """The fixed point of the response.

        The response falls as t rises, so t and its response enclose the optimum. Cross effects are
        small as a rule, and then following the response converges in a few steps; else bisect.
        """
        side, rows, found = self, np.arange(t.size), np.empty(t.size)
        while True:
            response = _clip(side._response(t), low, high)
            width = high - low
            low, high = np.minimum(t, response), np.maximum(t, response)
            found[rows] = response
            going = high - low > np.maximum(precision, 1e-15 * high)
            if not (left := int(going.sum())):
                return found
            t = np.where(high - low < width / 4, response, (low + high) / 2)
            if rows.size - left > max(left, 200):  # dropping finished rows pays only when they are many
                kept = np.flatnonzero(going)
                side = _Side(*(part.take(kept) for part in vars(side).values()))
                rows, t, low, high, precision = (each[kept] for each in (rows, t, low, high, precision))


def _critical(demand: Demand, gain: Array, mismatch: Array) -> Array:
    """The least z at which F(z) reaches gain / k; infinite where that ratio leaves (0, 1]."""
    ratio = gain / np.maximum(mismatch, _TINY)
    cover = demand.quantile(_clip(ratio, 0.0, 1.0))
    return np.where(ratio <= 0, -np.inf, np.where(ratio > 1, np.inf, cover))


def _clip(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip` without its overhead, which dominates on small arrays."""
    return np.asarray(np.minimum(np.maximum(values, low), high))
