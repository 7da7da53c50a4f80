"""The forecast of every series: level times weekday times time of year, with the spread of its own errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.forecasting import spread
from dcopt.fitting.forecasting.levels import Levels, levels_of
from dcopt.fitting.forecasting.sales import Sales, tidy
from dcopt.fitting.forecasting.seasons import YEAR, weekday_factors, yearly_factors
from dcopt.fitting.forecasting.smoothing import in_blocks, judged, least_level, ratio
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History

_STEPS = 10  # of filling in sell-outs, before the levels are found again
_OFTEN = 0.4  # the share of sell-outs from which that is done twice
_SETTLED = 0.005


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """All amounts are counts of `sales.step`."""

    sales: Sales
    levels: Levels
    yearly: bool  # whether there is a yearly pattern
    exposure: Array  # each past period's factor on the level, 0 where it was not seen
    means: Array  # each past period's forecast
    demand: Array  # sales, with each sell-out replaced by the demand to be expected of it
    hidden: Array  # the share of a period's variance that its sell-out hides
    usual: Array  # each series' mean
    excess: Array  # of the variance of one period's error over Poisson, at the usual mean
    widening: Array  # of that variance, to allow for the whole horizon
    factors: Array  # on the level, in each period to plan for

    @property
    def ahead(self) -> Array:
        """The means of the periods to plan for."""
        return np.asarray(self.levels.path[-1] * self.factors)


def forecast(history: History, periods: Array, horizons: Array, *, by_weekday: bool) -> Forecast:
    """For these `periods`, by their numbers. A series' order must cover the first `horizons` of them."""
    past, days = len(history), history.calendar.days
    weekdays = weekday(history.calendar.dates(np.append(np.arange(past), periods)))
    daily = weekdays[:past] if history.period == "day" else None
    sales = Sales(*in_blocks(partial(tidy, daily), history.sales.T, history.sold_out.T))
    demand, unsure = sales.counts, np.zeros(sales.counts.shape)
    week, year = np.ones((7, sales.step.size)), None

    rounds = int(sales.sold_out.any()) + int(sales.sold_out.sum() > _OFTEN * sales.seen.sum())
    for turn in range(rounds + 1):
        exposure = sales.seen * (1.0 if year is None else year[:past])
        if by_weekday and daily is not None:
            week = weekday_factors(demand, exposure, daily)
        exposure = exposure * week[weekdays[:past]]
        if turn == min(rounds, 1):  # a peak that sold out shows only once it is filled in
            year = yearly_factors(demand, exposure, periods, days)
            exposure = exposure if year is None else exposure * year[:past]
        levels = levels_of(demand, exposure, YEAR / days, rough=turn < rounds)
        means = np.maximum(levels.path[:-1], least_level(demand, exposure)) * np.where(sales.seen, exposure, 1)
        scored = np.where(levels.steady, sales.seen, judged(sales.seen))
        if turn < rounds:
            fill = partial(_filled_in, daily if by_weekday else None)
            demand, unsure = in_blocks(fill, sales.counts, sales.sold_out, scored, means, demand, unsure)

    recency = 0.5 ** (np.arange(past)[::-1, None] / max(YEAR / days, 52))
    scored &= np.arange(past)[:, None] >= levels.start
    weights, usual = scored * np.where(levels.steady, 1, recency), _usual(demand, sales.seen)
    start = in_blocks(spread.moment_excess, (demand - means) ** 2 + unsure, weights, means, usual)
    excess = spread.likeliest_excess(sales.counts, sales.sold_out, weights, means, usual, start)
    variances = means * (1 + spread.excess_at(means, usual, excess))
    widening = spread.widening(demand, exposure, levels.path, variances, weights, horizons)
    # The errors of a steady series were taken about its own mean, so they lack that mean's error.
    widening *= 1 + levels.steady / np.maximum(sales.seen.sum(axis=0), 1)

    coming = weekdays[past:]
    shut = sales.idle_weekdays[coming] | history.closed_weekdays[coming, None] | sales.dead
    return Forecast(
        sales=sales,
        levels=levels,
        yearly=year is not None,
        exposure=exposure,
        means=means,
        demand=demand,
        hidden=np.minimum(unsure / variances, 0.95),
        usual=usual,
        excess=excess,
        widening=widening,
        factors=np.where(shut, 0, week[coming] * (1.0 if year is None else year[past:])),
    )


def _usual(demand: Array, seen: Array) -> Array:
    return np.asarray(np.maximum(ratio(demand.sum(axis=0), seen.sum(axis=0)), 1e-3))


def _filled_in(
    weekdays: Array | None, counts: Array, sold_out: Array, scored: Array, means: Array, demand: Array, unsure: Array
) -> tuple[Array, Array]:
    """The mean and variance of each period's demand, given its sales, by expectation and maximisation.

    The forecasts keep their course, and move up or down as a whole, or weekday by weekday.
    """
    means, demand, unsure = means.copy(), demand.copy(), unsure.copy()
    groups = np.zeros(len(counts), int) if weekdays is None else weekdays
    members = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
    rows, before = np.flatnonzero(sold_out.any(axis=0)), np.zeros(counts.shape[1])
    for _ in range(_STEPS):
        out, weights, mean, filled, variance = (each[:, rows] for each in (sold_out, scored, means, demand, unsure))
        usual = _usual(filled * weights, weights)
        excess = spread.moment_excess((filled - mean) ** 2 + variance, weights, mean, usual)
        # A series' first periods have no forecast yet, and their sales stand in for one.
        least = counts[:, rows][out]
        expected, own = np.where(weights[out], mean[out], least), np.nonzero(out)[1]
        filled[out], variance[out] = spread.beyond(least, expected, spread.excess_at(expected, usual[own], excess[own]))
        sold, due = members @ (filled * weights), members @ (mean * weights)
        # A weekday moves by itself only as far as it has more evidence than a few average periods.
        prior = 3 * usual
        moves = (sold + prior * ratio(sold.sum(axis=0), due.sum(axis=0))) / (due + prior)
        means[:, rows], demand[:, rows], unsure[:, rows] = mean * np.maximum(moves, 1e-3)[groups], filled, variance
        total = filled.sum(axis=0)
        moving = np.abs(total - before[rows]) > _SETTLED * total
        before[rows], rows = total, rows[moving]
        if not rows.size:
            break
    return demand, unsure
