"""Peaks that the history shows only once, such as last Christmas. No other year can confirm them, but other items can.

Each becomes a column of the regression, which finds the items that it concerns.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.forecasting.seasons import other_years
from dcopt.fitting.forecasting.smoothing import average, in_blocks, least_level, ratio, smoothed, totals_before

_NEAR, _FAR = 28, 91  # days either way, between which a period's surroundings lie
_HIGH, _CLEAR = 1.5, 3  # times the surroundings, and standard deviations above them, from which a period stands out
SHOULDER = 1.2  # times the surroundings, down to which a peak goes on
_FEWEST_ITEMS = 3
_NO_CHANCE = 1e-3  # that a history with no peak shows one
_MOST_PEAKS = 6


class Surroundings(NamedTuple):
    """Sales, what the months around each period would lead one to expect, and the variance over the mean."""

    counts: Array
    exposure: Array
    due: Array
    spread: Array

    def stands_out(self, sold: Array, due: Array, times: float = 1) -> Array:
        return np.asarray(sold > np.maximum(times * _HIGH * due, due + times * _CLEAR * np.sqrt(self.spread * due)))


def surroundings_of(counts: Array, exposure: Array, days: float) -> Surroundings:
    """The higher of the levels before and after counts, so that a change of level is no peak."""
    near = max(round(_NEAR / days), 1)
    far = max(round(_FAR / days), near + 2)
    return Surroundings(counts, exposure, *in_blocks(partial(_due, near, far), counts, exposure))


def _due(near: int, far: int, counts: Array, exposure: Array) -> tuple[Array, Array]:
    periods, least = np.arange(len(counts)), least_level(counts, exposure)
    sold, exposed = totals_before(counts), totals_before(exposure)
    mean, sides = ratio(sold[-1], exposed[-1]), []
    for ends in ((-far, -near), (near + 1, far + 1)):
        first, last = (np.clip(periods + end, 0, len(counts)) for end in ends)
        level = (sold[last] - sold[first] + mean) / (exposed[last] - exposed[first] + 1)
        sides.append(np.maximum(level, least) * exposure)
    due, squares = np.maximum(*sides), np.minimum(*(ratio((counts - side) ** 2 * (side > 0), side) for side in sides))
    spread = average(squares, due > 0)
    for _ in range(2):  # winsorised, or a peak would pass for noise
        spread = np.maximum(average(np.minimum(squares, _CLEAR**2 * spread), due > 0), 1)
    return due, spread


def shared_peaks(around: Surroundings, ahead: Array, days: float) -> Array:
    """(periods and periods ahead, peaks): the log of each peak's height, at its dates in every year."""
    past = len(around.counts)
    anniversaries = other_years(np.append(np.arange(past), ahead), past, days, days)
    years = anniversaries.sum(axis=1) + (np.arange(past + ahead.size) < past)  # in which each date was seen
    high = np.sum(around.stands_out(around.counts, around.due) & (around.due > 0), axis=1)
    watched = np.sum(around.due > 0, axis=1)
    # Twice the usual share: items have good weeks together, which chance alone would not give.
    expected = 2 * watched * (np.median(ratio(high, watched)) + 1e-3)
    shared = (high >= _FEWEST_ITEMS) & (special.pdtrc(np.maximum(high - 1, 0), expected) < _NO_CHANCE / past)
    columns: list[Array] = []
    while past * days >= _FAR and shared.any() and len(columns) < _MOST_PEAKS:
        top = int(np.argmax(high * shared))
        core = _run(shared | (watched == 0), top)
        heights = _heights(around, core, core | (anniversaries[:past] @ core > 0), days)
        span = _run((heights > SHOULDER) | core | (watched == 0), top)
        excess = np.maximum(heights - 1, 0)
        echo = anniversaries[:past] @ (span * excess)
        shared &= ~span & (echo == 0)
        ended = heights[top] > _HIGH and not span[-round(_NEAR / 2 / days) - 2 :].any()
        # One that has not ended may be a new level, and one that another year lacks was an accident.
        if ended and echo @ excess >= (echo * (watched > 0)) @ echo / 2:
            excess *= span | (echo > 0)
            columns.append(np.log1p(ratio(np.pad(excess, (0, ahead.size)) + anniversaries @ excess, years)))
    return np.reshape(columns, (len(columns), past + ahead.size)).T


def _run(marks: Array, period: int) -> Array:
    runs = np.cumsum(~marks) * marks + marks
    return np.asarray(runs == runs[period])


def _heights(around: Surroundings, core: Array, dates: Array, days: float) -> Array:
    """Each period's sales over the higher level beside a peak's `dates`, for the series that had part in its `core`."""
    members = around.stands_out(around.counts[core].sum(axis=0), around.due[core].sum(axis=0))
    counts, exposure = around.counts[:, members], around.exposure[:, members]
    reach = max(round(_NEAR / 2 / days), 1)
    outside = np.convolve(dates, np.ones(2 * reach + 1))[reach:-reach, None] == 0
    sides = (
        smoothed((counts * outside)[::way], (exposure * outside)[::way], _NEAR / days)[1:][::way] for way in (1, -1)
    )
    due = np.maximum(*(side * exposure @ (1 / around.spread[members]) for side in sides))
    return np.asarray((counts @ (1 / around.spread[members]) + 1) / (due + 1))


def overlooked(around: Surroundings, factors: Array, ahead: Array, days: float) -> Array:
    """(periods ahead, series): where other years had a clear peak, and the yearly `factors` have under half of it."""
    anniversaries = other_years(ahead, len(around.counts), days, days)
    sold, due = anniversaries @ around.counts, anniversaries @ around.due
    return np.asarray(around.stands_out(sold, due, times=1.5) & (factors**2 * due < sold) & (due > 0))
