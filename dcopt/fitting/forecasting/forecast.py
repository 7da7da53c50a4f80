"""The one model of demand: a level, times factors for the weekday, the time of year, the controls and the stock."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.controls import Controls
from dcopt.fitting.forecasting import peaks, spread
from dcopt.fitting.forecasting.levels import Levels, levels_of
from dcopt.fitting.forecasting.lifts import Lifts, lifts_of
from dcopt.fitting.forecasting.outliers import without_outliers
from dcopt.fitting.forecasting.sales import Sales, tidy
from dcopt.fitting.forecasting.seasons import YEAR, weekday_factors, yearly_factors
from dcopt.fitting.forecasting.smoothing import in_blocks, judged, least_level, ratio, total
from dcopt.histories.calendar import weekday
from dcopt.histories.history import History

_STEPS = 10  # of filling in sell-outs, before the levels are found again
_OFTEN = 0.4  # the share of sell-outs from which that is done twice
_SETTLED = 0.005
_LEAST_MEMORY = 4  # weeks or longer periods; a quicker level would take up what the controls do
_ESTIMATE_WORTH, _ESTIMATE_LASTS = 4, 12  # weeks or longer periods of sales, for a price list's own demand


class Evidence(NamedTuple):
    """What a forecast rests on. A series' order must cover the first `horizons` of the `periods` to plan for."""

    history: History
    controls: Controls
    periods: Array
    horizons: Array
    sales: Sales
    outliers: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecast:
    """All amounts are counts of `sales.step`."""

    sales: Sales
    levels: Levels
    steady: Array  # the series with neither a moving level nor a yearly pattern
    exposure: Array  # each past period's factor on the level, 0 where it was not seen
    means: Array  # each past period's forecast
    demand: Array  # sales, with each sell-out replaced by the demand to be expected of it
    usual: Array  # each series' mean
    excess: Array  # of the variance of one period's error over Poisson, at the usual mean
    widening: Array  # of that variance, to allow for the whole horizon
    factors: Array  # on the level, in each period to plan for
    estimate: Array  # the price list's own mean demand, where it still counts, and else 0
    ahead: Array  # the means of the periods to plan for
    lifts: Lifts
    overlooked: Array  # (periods ahead, series): where an earlier year had a peak that is not expected again


def evidence_of(history: History, controls: Controls, periods: Array, horizons: Array) -> Evidence:
    daily = weekday(history.dates) if history.period == "day" else None
    sales = Sales(*in_blocks(partial(tidy, daily), history.sales.T, history.sold_out.T))
    return Evidence(history, controls, periods, horizons, *without_outliers(sales, history.calendar.days, controls))


class _Factors:
    """The factors on the level, in the past and ahead. Each is fitted given the others, as in backfitting."""

    def __init__(self, evidence: Evidence, known: Array) -> None:
        self._evidence, self._known, self._days = evidence, known, evidence.history.calendar.days
        self.weekdays = weekday(evidence.history.calendar.dates(np.append(np.arange(len(known)), evidence.periods)))
        self.week = self.year = ones = np.ones((self.weekdays.size, 1))
        self.peaks, nowhere = ones[:, :0], np.zeros(known.shape[1], bool)
        self.lifts = Lifts(known[:0], ones, ones, nowhere, nowhere)

    @property
    def lift(self) -> Array:
        return np.asarray(self.lifts.of_controls * self.lifts.of_peaks)

    def exposure(self, factors: Array | None = None) -> Array:
        factors = self.week * self.year * self.lift if factors is None else factors
        return np.asarray(self._known * factors[: len(self._known)])

    def fit(self, demand: Array, half_life: Array) -> None:
        """Those of the controls, the peaks and the weekday."""
        controls, half_life = self._evidence.controls, np.maximum(half_life, _LEAST_MEMORY * max(7 / self._days, 1))
        if controls.size + self.peaks.size > controls.nuisance:
            exposure = self.exposure(self.week * self.year)
            self.lifts = lifts_of(controls, self.peaks, demand, exposure, half_life, self.lifts.coefficients)
        if controls.weekly:
            week = weekday_factors(demand, self.exposure(self.year * self.lift), self.weekdays[: len(demand)])
            self.week = week[self.weekdays]


def forecast(evidence: Evidence, shown: Array | float = 1.0) -> Forecast:
    """`shown` is the factor by which each past period's stock, against the usual one, moved its demand."""
    history, sales, periods = evidence.history, evidence.sales, evidence.periods
    past, days = len(history), history.calendar.days
    factors, steady = _Factors(evidence, sales.seen * shown), np.full(sales.step.size, np.inf)
    demand, unsure = sales.counts, np.zeros(sales.counts.shape)
    factors.fit(demand, steady)
    around = peaks.surroundings_of(demand, factors.exposure(), days)
    factors.peaks = peaks.shared_peaks(around, periods, days)
    if factors.peaks.size:
        factors.fit(demand, steady)

    unsettled = sales.sold_out.any() or factors.lifts.coefficients.size > 0
    rounds = int(unsettled) + int(sales.sold_out.sum() > _OFTEN * sales.seen.sum())
    for turn in range(rounds + 1):
        if turn == min(rounds, 1):  # a season that sold out shows only once it is filled in
            factors.year = yearly_factors(demand, factors.exposure(), periods, days)
        exposure = factors.exposure()
        levels = levels_of(demand, exposure, YEAR / days, rough=turn < rounds)
        means = np.maximum(levels.path[:-1], least_level(demand, exposure)) * np.where(sales.seen, exposure, 1)
        scored = np.where(levels.steady, sales.seen, judged(sales.seen))
        if turn < rounds:
            fill = partial(_filled_in, factors.weekdays[:past] * evidence.controls.weekly)
            lifted = sales.seen & (factors.lift[:past] > peaks.SHOULDER)
            demand, unsure = in_blocks(fill, lifted, sales.counts, sales.sold_out, scored, means, demand, unsure)
            factors.fit(demand, levels.half_life)

    recency = 0.5 ** (np.arange(past)[::-1, None] / max(YEAR / days, 52))
    scored &= np.arange(past)[:, None] >= levels.start
    weights, usual = scored * np.where(levels.steady, 1, recency), spread.usual_mean(demand, sales.seen)
    start = in_blocks(spread.moment_excess, (demand - means) ** 2 + unsure, weights, means, usual)
    excess = spread.likeliest_excess(sales.counts, sales.sold_out, weights, means, usual, start)
    variances = means * (1 + spread.excess_at(means, usual, excess))
    widening = spread.widening(demand, exposure, levels.path, variances, weights, evidence.horizons)
    # The errors of a steady series were taken about its own mean, so they lack that mean's error.
    widening *= 1 + levels.steady / np.maximum(sales.seen.sum(axis=0), 1)

    shut = (sales.idle_weekdays | history.closed_weekdays[:, None])[factors.weekdays[past:]] | sales.dead
    shut |= evidence.controls.closing(history) & sales.closed  # those are left out, so no factor can learn their cause
    coming = np.where(shut, 0, (factors.week * factors.year * factors.lift)[past:])
    estimate, share = _own_estimate(evidence)
    return Forecast(
        sales=sales,
        levels=levels,
        steady=levels.steady & np.all(factors.year == 1),
        exposure=exposure,
        means=means,
        demand=demand,
        usual=usual,
        excess=excess,
        widening=widening,
        factors=coming,
        estimate=estimate,
        ahead=coming * (levels.path[-1] + share * (estimate - levels.path[-1])),
        lifts=factors.lifts,
        overlooked=peaks.overlooked(around, (factors.year * factors.lifts.of_peaks)[past:], periods, days),
    )


def _own_estimate(evidence: Evidence) -> tuple[Array, Array]:
    """The price list's mean demand, and its share in the level. It counts as some weeks of sales, and then fades."""
    history, sales = evidence.history, evidence.sales
    estimate = history.prices.base_demand.mean.ravel()[history.positions] / sales.step
    if history.prices.today is not None or history.prices.base_demand.joint:  # an earlier fit, or scenarios
        estimate = 0 * estimate
    weeks = sales.seen.sum(axis=0) * min(history.calendar.days / 7, 1)
    worth = _ESTIMATE_WORTH * np.maximum(1 - weeks / _ESTIMATE_LASTS, 0) * (estimate > 0)
    return estimate * (worth > 0), ratio(worth, worth + weeks)


def _filled_in(
    days: Array, lifted: Array, counts: Array, sold_out: Array, scored: Array, means: Array, *known: Array
) -> tuple[Array, Array]:
    """The mean and variance of each period's demand, given its sales, by the EM algorithm from those `known`.

    The forecasts keep their course, and move up or down by weekday, and by whether a period is `lifted`.
    """
    means, demand, unsure = (each.copy() for each in (means, *known))
    members = (days == np.arange(days.max() + 1)[:, None]).astype(float)
    rows = np.flatnonzero(sold_out.any(axis=0))
    for _ in range(_STEPS):
        weights, mean, filled, variance = (each.take(rows, 1) for each in (scored, means, demand, unsure))
        usual = spread.usual_mean(filled, weights)
        excess = spread.moment_excess((filled - mean) ** 2 + variance, weights, mean, usual)
        out = np.flatnonzero(sold_out.take(rows, 1))
        least, own = counts.take(rows, 1).take(out), out % rows.size
        # A series' first periods have no forecast yet, and their sales stand in for one.
        expected = np.where(weights.take(out), mean.take(out), least)
        excess = spread.excess_at(expected, usual[own], excess[own])
        filled.flat[out], variance.flat[out] = spread.beyond(least, expected, excess)
        # A group moves by itself only as far as it has more evidence than a few average periods.
        prior, before = 3 * usual, mean
        sold, due = members @ (filled * weights), members @ (mean * weights)
        moves = (sold + prior * ratio(sold.sum(axis=0), due.sum(axis=0))) / (due + prior)
        mean = mean * np.maximum(moves, 1e-3)[days]
        if (raised := lifted.take(rows, 1)).any():
            sold, due = (total(each, weights & raised) + prior for each in (filled, mean))
            mean = np.where(raised, mean * sold / due, mean)
        means[:, rows], demand[:, rows], unsure[:, rows] = mean, filled, variance
        rows = rows[np.max(np.abs(mean / before - 1), axis=0) > _SETTLED]
        if not rows.size:
            break
    return demand, unsure
