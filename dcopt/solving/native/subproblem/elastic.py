"""The subproblem's data for rows with an elasticity, and the concave relaxation of their profit.

A row earns p·y + a s − k s L(z / s), where the scale s is a power of y. All but p·y counts as its shortage.
Where more demand loses money that is not concave. So within a box, s may lie anywhere from the power down to its chord.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dcopt.common.tolerances import ROUNDING
from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.model.elastic.power import Curve, scaled_shortage

_MOST_STEPS = 60  # of Dinkelbach's method, which at a double root only halves its error
_TAIL = 1e-12  # the chance beyond which a tangent to L is taken for its asymptote
_NEAR_ZERO = 10  # times the chance of no demand at all, where a first secant is tried
_OFF_ZERO = 1e-6  # of the least level; a tangent is taken there, since z / s has no value at 0


class Scaled(NamedTuple):
    """A row's scale at some levels, and what its `shortage` w(z, s) is there."""

    scale: Array
    slope: Array  # of the scale in the row's level
    on_curve: Array
    between: Array  # where the scale is held by neither its curve nor its chord, so that w is linear in z
    ratio: Array  # z / s
    risk: Array
    value: Array
    per_cover: Array
    per_scale: Array


@dataclass(frozen=True, eq=False)
class Elastic:
    """Arrays are (items, channels). The shortage is s (`lost` × L(z / s) − `earned`), which in other rows is L."""

    elasticity: Array
    usual: Array
    least: Array
    lost: Array
    earned: Array
    turns: Array  # (items, channels, 2, 2): for z above and below 0, the best s per unit of z, and the slope of w there
    guess: Array  # of the best levels; each search leaves its result here for the next
    chord: Array | None = None  # (items, channels, 2): intercept and slope; None for the true profit
    knee: Array | None = None  # with a chord: a level below which the curve gives way to its tangent there

    @classmethod
    def of(cls, curve: Curve, demand: Demand, lost: Array, earned: Array, guess: Array) -> Elastic:
        rows = np.flatnonzero((curve.elasticity > 0) & (lost > 0))
        turns = np.zeros((lost.size, 2, 2))
        turns[:, 0, 0] = np.where(earned.ravel() >= 0, np.inf, 0)
        turns[:, 1, 0] = -turns[:, 0, 0]
        for side in (0, 1):
            best, slope = _turn(demand.take(rows), earned.flat[rows] / lost.flat[rows], side)
            turns[rows, side] = np.column_stack([best, slope * lost.flat[rows]])
        return cls(*curve, lost, earned, turns.reshape(*lost.shape, 2, 2), guess)

    def take(self, items: Array) -> Self:
        return replace(
            self, **{name: part.take(items, axis=0) for name, part in vars(self).items() if part is not None}
        )

    @property
    def curve(self) -> Curve:
        return Curve(self.elasticity, self.usual, self.least)

    def off_zero(self, levels: Array) -> Array:
        return np.where(self.elasticity > 0, np.maximum(levels, _OFF_ZERO * self.least), levels)

    def scales(self, levels: Array, cover: Array) -> tuple[Array, Array, Array, Array]:
        """The first four fields of `Scaled`."""
        scale, slope = self.curve.at(levels)
        if self.chord is None:
            return scale, slope, np.ones(scale.shape, bool), np.zeros(scale.shape, bool)
        if self.knee is not None and (below := levels < self.knee).any():
            top, flatter = self.curve.at(self.knee)
            scale = np.where(below, top + flatter * (levels - self.knee), scale)
            slope = np.where(below, flatter, slope)
        best = np.where(cover < 0, self.turns[..., 1, 0], self.turns[..., 0, 0]) * np.where(cover == 0, 1e-100, cover)
        on_curve = (best > scale) | (self.elasticity == 0)
        lowest = self.chord[..., 0] + self.chord[..., 1] * levels
        between = ~on_curve & (best >= lowest)
        slope = np.where(on_curve, slope, np.where(between, 0, self.chord[..., 1]))
        return np.where(on_curve, scale, np.maximum(best, lowest)), slope, on_curve, between

    def shortage(self, demand: Demand, levels: Array, cover: Array) -> Array:
        scale = self.scales(levels, cover)[0]
        return np.asarray(self.lost * scaled_shortage(demand, cover, scale) - self.earned * scale)

    def at(self, demand: Demand, levels: Array, cover: Array) -> Scaled:
        scale, slope, on_curve, between = self.scales(levels, cover)
        empty = scale <= 0
        ratio = cover / np.where(empty, np.inf, scale)
        shortage, risk = demand.tangent(ratio)
        per_cover = -self.lost * risk
        per_scale = self.lost * (shortage + ratio * risk) - self.earned
        if empty.any():
            per_cover = np.where(empty, -self.lost * (cover < 0), per_cover)
        if between.any():
            per_cover = np.where(between, np.where(cover < 0, self.turns[..., 1, 1], self.turns[..., 0, 1]), per_cover)
            per_scale = per_scale * ~between
        value = scale * (self.lost * shortage - self.earned) + empty * self.lost * np.maximum(-cover, 0)
        return Scaled(scale, slope, on_curve, between, ratio, risk, value, per_cover, per_scale)


def _turn(demand: Demand, height: Array, side: int) -> tuple[Array, Array]:
    """The tangent to L through (0, height) that touches above 0, or below it for side 1: 1 / z there, and its slope.

    More demand pays where z / s lies further from 0 than that. Dinkelbach's method finds it from the far end.
    """
    sign = 1 - 2 * side
    always = height >= demand.shortage(0.0) * (1 - ROUNDING)
    best = np.where(always, sign * np.inf, 0.0)
    slope = np.full(height.shape, -float(side))
    rows = np.flatnonzero(~always & (height > side * demand.mean * (1 + ROUNDING)))
    if not side and rows.size:  # with no penalty, it lies about as far above 0 as demand reaches below
        some = demand.take(rows)
        point = some.quantile(np.clip(_NEAR_ZERO * some.cdf(0.0), _TAIL, 0.5))
        secant = (some.shortage(point) - height[rows]) / np.where(point > 0, point, np.inf)
        slope[rows] = np.minimum(secant, 0)
    for _ in range(_MOST_STEPS):
        if not rows.size:
            break
        some = demand.take(rows)
        point = some.quantile(np.clip(1 + slope[rows], _TAIL, 1 - _TAIL))
        rows, point, shortage = (each[sign * point > 0] for each in (rows, point, some.shortage(point)))
        secant = (shortage - height[rows]) / point
        gain = sign * (slope[rows] - secant)
        best[rows[gain > -ROUNDING]] = 1 / point[gain > -ROUNDING]
        slope[rows[gain > 0]] = secant[gain > 0]
        rows = rows[gain > ROUNDING]
    return best, slope
