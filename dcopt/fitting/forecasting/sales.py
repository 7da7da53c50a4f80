"""Sales as evidence of demand: the unit that they come in, and the periods that tell nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array

_INTERMITTENT = 0.2  # the share of zeros from which they are part of ordinary demand
_FINE = 1000  # steps in a usual sale of goods that are weighed or measured
_NO_CHANCE = 1e-3


class Sales(NamedTuple):
    """Where a period `sold_out`, demand was at least the count. Counts are zero where a period is not `seen`."""

    counts: Array
    seen: Array
    sold_out: Array
    step: Array  # the size of one count
    whole: Array  # whether sales really come in such steps
    idle_weekdays: Array  # (7, series), on which a series never sells
    closed: Array  # the series that had closed periods
    dead: Array


def tidy(weekdays: Array | None, sold: Array, sold_out: Array) -> Sales:
    """From units sold, NaN where unknown. `weekdays` are given for daily sales."""
    seen = ~np.isnan(sold)
    sold = np.where(sold > 0, sold, 0)  # returns are no demand
    seen &= ~sold_out | (sold > 0)
    step, whole = _steps(sold, seen & ~sold_out)
    counts, idle = sold / step, np.zeros((7, step.size), bool)
    if weekdays is not None:
        idle = _idle_weekdays(counts > 0, seen, weekdays)
        seen &= ~idle[weekdays]
    before, after, dead = _life(counts > 0, seen, shortest=4 if weekdays is None else 7)
    seen &= ~before
    closed = _closed(counts, seen & ~(after & dead), whole)
    seen, ever_closed = seen & ~closed, np.asarray(closed.any(axis=0))
    return Sales(counts, seen, sold_out & seen, step, whole, idle, ever_closed, dead)


def _steps(sold: Array, exact: Array) -> tuple[Array, Array]:
    """The unit in which nearly all of a series' sales come, such as a six-pack or a quarter kilo, if there is one."""
    selling = exact & (sold > 0)
    ranked = np.sort(np.where(exact, sold, np.nan), axis=0)
    repeated = np.where(ranked[1:] == ranked[:-1], ranked[1:], np.nan)
    gaps = np.diff(np.fmax.accumulate(repeated, axis=0), axis=0)
    least = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    sales = selling.sum(axis=0)

    def fits(counts: Array) -> Array:
        return np.asarray(np.sum(selling & (np.abs(counts - np.round(counts)) < 1e-6), axis=0) >= 0.9 * sales)

    # A few sales of 2 are no proof of pairs.
    trial = np.where(np.isfinite(least) & (sales >= 10), np.round(least, 9), 1)
    step = np.where(fits(sold / np.maximum(trial, 1e-9)), trial, fits(sold))
    whole = (step > 0) & ((sales > 0) | np.all(sold == np.round(sold), axis=0))
    weighed = np.sort(sold[:, ~whole], axis=0)[::-1]
    step[~whole] = np.take_along_axis(weighed, np.sum(weighed > 0, axis=0, keepdims=True) // 2, axis=0)[0] / _FINE
    return step, whole


def _idle_weekdays(selling: Array, seen: Array, weekdays: Array) -> Array:
    days = (weekdays == np.arange(7)[:, None]).astype(float)
    sales, times = days @ selling, days @ seen
    busy = sales.sum(axis=0) / (np.sum(times * (sales > 0), axis=0) + 1)
    return np.asarray((sales == 0) & (times >= 3) & ((1 - busy) ** times < _NO_CHANCE / 7))


def _life(selling: Array, seen: Array, shortest: int) -> tuple[Array, Array, Array]:
    """The periods before a series was launched, those after its last sale, and whether it has stopped for good.

    A run of zeros at either end is no part of its life if it is too long for chance, and longer than any pause
    within. The second rule spares goods that sell in one season only.
    """
    before, after = ~np.logical_or.accumulate(selling), ~np.logical_or.accumulate(selling[::-1])[::-1]
    zeros = np.cumsum(seen & ~selling & ~before & ~after, axis=0, dtype=np.int32)
    pause = np.max(zeros - np.maximum.accumulate(zeros * selling), axis=0)
    quiet = (zeros[-1] + 1) / (zeros[-1] + selling.sum(axis=0) + 1)  # the chance of a period with no sale

    def beyond_chance(ends: Array) -> Array:
        run = np.sum(ends & seen, axis=0)
        return np.asarray((run >= shortest) & (run > 2 * pause) & (quiet**run < _NO_CHANCE))

    proven = selling.sum(axis=0) >= 3
    return before & (beyond_chance(before) & proven), after, beyond_chance(after) & proven


def _closed(counts: Array, seen: Array, whole: Array) -> Array:
    """Periods with no sales at all, where they are few and all others sold far more."""
    zero, others = seen & (counts == 0), np.sum(counts > 0, axis=0)
    least = np.min(counts, axis=0, where=counts > 0, initial=np.inf)
    apart = least > np.maximum(3 * whole, 0.15 * counts.sum(axis=0) / np.maximum(others, 1))
    return np.asarray(zero & (apart & (others >= 30) & (zero.sum(axis=0) < _INTERMITTENT * seen.sum(axis=0))))
