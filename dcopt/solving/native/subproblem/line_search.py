"""Nested line searches, for items that share stock or have an elasticity, with one or two levels to choose.

Each keeps a bracket. It steps by the secant where the slope is smooth, and else to where the tangents at its ends meet,
which finds a kink exactly. The mix of those two gradients that is level along the line serves the outer search.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcopt.common.tolerances import LEVEL_PRECISION, ROUNDING
from dcopt.common.values import Array
from dcopt.solving.native.subproblem.items import Gains, Items, NotConverged, clip, in_any_channel, per_item

_MOST_STEPS = 200  # at least every other one halves the bracket
_WORTH_DROPPING = 50  # items; on fewer, NumPy's overhead is all that a step costs


class _Point(NamedTuple):
    """No levels earn more than `value` + `gradient` · (their distance from `levels`)."""

    levels: Array
    value: Array
    gradient: Array


def as_boxes(items: Items) -> tuple[Items, Array]:
    """The items with each bound on a cover as one on a level; and which of them then have no other promise."""
    free = items.low < items.high
    takes = np.ones(len(free), bool)
    if items.fills is not None:
        takes &= ~in_any_channel(np.isfinite(items.fills.allowance) & np.any(items.matrix * free[:, None, :], axis=2))
    if items.covers is None:
        return items, takes
    moves = items.matrix * free[:, None, :]
    bounded = np.isfinite(items.covers.low) | np.isfinite(items.covers.high)
    takes &= ~in_any_channel(bounded & (np.count_nonzero(moves, axis=2) > 1))
    start = per_item((items.matrix - moves) * items.low[:, None, :])
    ends = [
        (each - start)[:, :, None] / np.where(moves == 0, 1, moves) for each in (items.covers.low, items.covers.high)
    ]
    low = np.max(np.minimum(*ends), axis=1, where=moves != 0, initial=-np.inf)
    high = np.min(np.maximum(*ends), axis=1, where=moves != 0, initial=np.inf)
    low = clip(low, items.low, items.high)
    return replace(items, low=low, high=clip(high, low, items.high), covers=None), takes


def search_lines(items: Items, gains: Gains) -> Array:
    """The optimal levels within each box."""
    free = items.low < items.high
    channels = np.argsort(~free, axis=1, kind="stable")[:, : free.sum(axis=1).max()]
    levels = clip(items.guess, items.low, items.high)
    return _best(items, gains, levels, channels, per_item(items.size) / 128).levels if channels.size else levels


def _best(items: Items, gains: Gains, levels: Array, channels: Array, step: Array) -> _Point:
    """The best point from these levels, along each item's listed `channels`. `step` is a first one to try."""
    if not channels.shape[1]:
        return _Point(levels, *items.tangent(gains, levels))
    rows, bracket = np.arange(len(levels)), _Bracket(items, gains, levels, channels, step)
    ends = np.empty(bracket.ends.shape)
    for _ in range(_MOST_STEPS):
        going = bracket.going()
        if not (count := np.count_nonzero(going)):
            ends[:, :, rows] = bracket.ends
            return _mixed(ends)
        if rows.size > _WORTH_DROPPING and count < 0.7 * rows.size:
            ends[:, :, rows] = bracket.ends
            bracket.keep(kept := np.flatnonzero(going))
            rows, going = rows[kept], going[kept]
        bracket.advance(going)
    raise NotConverged("the levels of an item that shares stock or has an elasticity")


def _meeting(ends: Array) -> tuple[Array, Array]:
    """Where the tangents at the two ends meet, and whether the ends enclose the optimum."""
    (start, first, rise), (end, last, fall) = ends[:, :3]
    closed = (rise > 0) & (fall < 0)
    return clip(
        start + (last - first - fall * (end - start)) / np.where(closed, rise - fall, np.inf), start, end
    ), closed


def _mixed(ends: Array) -> _Point:
    """The better end, with the mix of both tangents that is level along the line."""
    (_, first, rise), (_, last, fall) = ends[:, :3]
    closed = (rise > 0) & (fall < 0)
    share = np.where(closed, rise / np.where(closed, rise - fall, 1), rise > 0)
    places, gradients = np.split(ends[:, 3:], 2, axis=1)
    levels = np.where(np.where(closed, last > first, rise > 0), places[1], places[0])
    planes = ends[:, 1] + np.sum(gradients * (levels - places), axis=1)
    gradient = gradients[0] + share * (gradients[1] - gradients[0])
    return _Point(levels.T.copy(), planes[0] + share * (planes[1] - planes[0]), gradient.T)


class _Bracket:
    """A trial is a column of its place along the line, its value, its slope, its levels and its gradient.

    `ends` are the latest trials at which profit rose and fell. While one is not known, it repeats the other.
    """

    def __init__(self, items: Items, gains: Gains, levels: Array, channels: Array, step: Array) -> None:
        self._items, self._gains, self._channels = items, gains, channels
        along = np.arange(len(levels)), channels[:, 0]
        enough = ROUNDING * 10 ** (channels.shape[1] - 1) * per_item(gains.mismatch) * per_item(items.size)
        self._given = np.array([items.low[along], items.high[along], per_item(items.size), enough, step])
        first = self._trial(levels, step)
        self.ends, self._latest = np.array([first, first]), [first, first]
        self._smooth = np.ones(len(step), bool)

    def _trial(self, levels: Array, step: Array) -> Array:
        point = _best(self._items, self._gains, levels, self._channels[:, 1:], step)
        along = np.arange(len(levels)) * levels.shape[1] + self._channels[:, 0]
        return np.vstack(
            [levels.take(along), point.value, point.gradient.take(along), point.levels.T, point.gradient.T]
        )

    def going(self) -> Array:
        """The items that can still gain."""
        (start, first, rise), (end, last, fall) = self.ends[:, :3]
        (low, high, size, enough, _), (meeting, closed) = self._given, _meeting(self.ends)
        gaining = first + rise * (meeting - start) - np.maximum(first, last) > enough
        gaining &= end - start > LEVEL_PRECISION * np.maximum(size, np.abs(end))
        return np.asarray(np.where(closed, gaining, (fall > 0) & (end < high) | (rise < 0) & (start > low)))

    def advance(self, going: Array) -> None:
        (start, _, rise), (end, _, fall) = self.ends[:, :3]
        (earlier, _, slope_before), (latest, _, slope) = (each[:3] for each in self._latest)
        (low, high, size, _, step), (meeting, closed) = self._given, _meeting(self.ends)
        secant = latest - slope * (latest - earlier) / np.where(slope == slope_before, np.nan, slope - slope_before)
        by_secant = self._smooth & (secant > start) & (secant < end)
        margin = LEVEL_PRECISION * (end - start)
        inside = np.where(by_secant, secant, clip(meeting, start + margin, end - margin))
        # Until the optimum is enclosed, steps aim a little past the secant's root, and at most grow fourfold.
        step[:] = np.fmin(4 * step, np.maximum(1.2 * np.abs(secant - latest), step / 4))
        place = np.where(closed, inside, latest + np.sign(slope) * step)
        place = np.where(going, clip(place, low, high), latest)

        levels = self._latest[1][3 : 3 + self._items.low.shape[1]].T.copy()
        levels[np.arange(len(levels)), self._channels[:, 0]] = place
        tried = self._trial(levels, np.maximum(np.abs(place - latest) / 4, LEVEL_PRECISION * size))
        new = tried[2]
        steady = np.abs(new) < 0.5 * np.minimum(rise, -fall)
        self._smooth = ~closed | steady | ~by_secant & (new != rise) & (new != fall)
        self._latest = [self._latest[1], tried]
        replaced = np.array([(new >= 0) | (rise < 0), (new <= 0) | (fall > 0)]) & going
        self.ends = np.where(replaced[:, None], tried, self.ends)

    def keep(self, items: Array) -> None:
        self._items, self._gains = self._items.take(items), self._gains.take(items)
        self._channels, self._smooth = self._channels[items], self._smooth[items]
        self.ends, self._given = self.ends.take(items, axis=2), self._given.take(items, axis=1)
        self._latest = [each.take(items, axis=1) for each in self._latest]
