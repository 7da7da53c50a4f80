"""Nested line searches, for items that share stock and have one or two levels to choose.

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

    def take(self, items: Array) -> _Point:
        return _Point(*(each[items] for each in self))

    def put(self, items: Array, other: _Point) -> None:
        for own, new in zip(self, other, strict=True):
            own[items] = new


def as_boxes(items: Items) -> tuple[Items, Array]:
    """The items with each bound on a cover as one on a level; and which of them `search_lines` can then take."""
    free = items.low < items.high
    takes = free.sum(axis=1) <= 2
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
    assert items.pooled is not None
    free = items.low < items.high
    channels = np.argsort(~free, axis=1, kind="stable")[:, : free.sum(axis=1).max()]
    levels = clip(items.pooled.guess, items.low, items.high)
    return _best(items, gains, levels, channels, per_item(items.size) / 32).levels if channels.size else levels


def _best(items: Items, gains: Gains, levels: Array, channels: Array, step: Array) -> _Point:
    """The best point from these levels, along each item's listed `channels`. `step` is a first one to try."""
    if not channels.shape[1]:
        return _Point(levels, *items.tangent(gains, levels))
    found = _Point(levels.copy(), np.empty(len(levels)), np.empty(levels.shape))
    rows = np.arange(len(levels))
    bracket = _Bracket(items, gains, channels, _best(items, gains, levels, channels[:, 1:], step), step)
    for _ in range(_MOST_STEPS):
        best, going = bracket.best()
        if not going.any():
            found.put(rows, best)
            return found
        if rows.size > _WORTH_DROPPING and going.mean() < 0.7:
            found.put(rows, best)
            kept = np.flatnonzero(going)
            bracket.keep(kept)
            rows, going = rows[kept], going[kept]
        bracket.advance(going)
    raise NotConverged("the levels of an item that shares stock")


class _Bracket:
    """`ends` are the latest points at which profit rose and fell. While one is not known, it repeats the other."""

    def __init__(self, items: Items, gains: Gains, channels: Array, first: _Point, step: Array) -> None:
        self._items, self._gains, self._channels = items, gains, channels
        self._ends = [_Point(*(each.copy() for each in first)) for _ in range(2)]
        self._latest = [first, first]
        self._step = step
        self._smooth = np.ones(len(step), bool)
        self._enough = ROUNDING * 10 ** (channels.shape[1] - 1) * per_item(gains.mismatch) * per_item(items.size)

    def _along(self, values: Array) -> Array:
        return np.asarray(values[np.arange(len(values)), self._channels[:, 0]])

    def _line(self, points: list[_Point]) -> tuple[Array, Array, Array, Array]:
        """The places of two points along the line, and their slopes."""
        (start, rise), (end, fall) = ((self._along(each.levels), self._along(each.gradient)) for each in points)
        return start, end, rise, fall

    def _meeting(self) -> tuple[Array, Array]:
        """Where the tangents at the ends meet, and whether the ends enclose the optimum."""
        start, end, rise, fall = self._line(self._ends)
        closed = (rise > 0) & (fall < 0)
        climb = self._ends[1].value - self._ends[0].value - fall * (end - start)
        return clip(start + climb / np.where(closed, rise - fall, np.inf), start, end), closed

    def best(self) -> tuple[_Point, Array]:
        """The better end, with the bound that both give; and the items that can still gain."""
        (left, right), (start, end, rise, fall) = self._ends, self._line(self._ends)
        meeting, closed = self._meeting()
        share = np.where(closed, rise / np.where(closed, rise - fall, 1), rise > 0)
        most = np.where(closed, left.value + rise * (meeting - start), np.where(rise > 0, right.value, left.value))
        narrow = end - start <= LEVEL_PRECISION * np.maximum(self._along(self._items.size), np.abs(end))
        gaining = (most - np.maximum(left.value, right.value) > self._enough) & ~narrow
        open_ = np.where(rise > 0, (fall > 0) & (end < self._along(self._items.high)), False)
        open_ |= (rise < 0) & (start > self._along(self._items.low))
        on_right = np.where(closed, right.value > left.value, rise > 0)[:, None]
        gradient = left.gradient + share[:, None] * (right.gradient - left.gradient)
        levels = np.where(on_right, right.levels, left.levels)
        offsets = (1 - share) * (left.value + per_item(left.gradient * (levels - left.levels)))
        value = offsets + share * (right.value + per_item(right.gradient * (levels - right.levels)))
        return _Point(levels, value, gradient), np.where(closed, gaining, open_)

    def advance(self, going: Array) -> None:
        start, end, rise, fall = self._line(self._ends)
        earlier, latest, slope_before, slope = self._line(self._latest)
        meeting, closed = self._meeting()
        change = np.where(slope == slope_before, np.nan, slope - slope_before)
        secant = latest - slope * (latest - earlier) / change
        by_secant = self._smooth & (secant > start) & (secant < end)
        margin = LEVEL_PRECISION * (end - start)
        inside = np.where(by_secant, secant, clip(meeting, start + margin, end - margin))
        # Until the optimum is enclosed, steps aim a little past the secant's root, and at most grow fourfold.
        self._step = np.fmin(4 * self._step, np.maximum(1.2 * np.abs(secant - latest), self._step / 4))
        place = np.where(closed, inside, latest + np.sign(slope) * self._step)
        place = np.where(going, clip(place, self._along(self._items.low), self._along(self._items.high)), latest)

        # The inner levels start from the line through the last two points.
        ahead = clip((place - latest) / np.where(latest == earlier, np.inf, latest - earlier), -4, 4)[:, None]
        levels = self._latest[1].levels + ahead * (self._latest[1].levels - self._latest[0].levels)
        levels = clip(levels, self._items.low, self._items.high)
        levels[np.arange(len(levels)), self._channels[:, 0]] = place
        inner = np.maximum(np.abs(place - latest) / 16, LEVEL_PRECISION * per_item(self._items.size))
        tried = _best(self._items, self._gains, levels, self._channels[:, 1:], inner)
        new = self._along(tried.gradient)
        steady = np.abs(new) < 0.5 * np.minimum(rise, -fall)
        self._smooth = ~closed | steady | ~by_secant & (new != rise) & (new != fall)
        self._latest = [self._latest[1], tried]
        replaced = (new >= 0) | (rise < 0), (new <= 0) | (fall > 0)
        for own, rows in zip(self._ends, replaced, strict=True):
            own.put(rows & going, tried.take(rows & going))

    def keep(self, items: Array) -> None:
        self._items, self._gains = self._items.take(items), self._gains.take(items)
        self._ends, self._latest = ([each.take(items) for each in both] for both in (self._ends, self._latest))
        self._channels, self._step, self._smooth, self._enough = (
            each[items] for each in (self._channels, self._step, self._smooth, self._enough)
        )
