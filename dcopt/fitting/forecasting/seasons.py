"""Factors on demand by weekday and by time of year. Each series borrows from the others what it cannot show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
from scipy import sparse

from dcopt.common.values import Array
from dcopt.fitting.forecasting.smoothing import (
    dispersion,
    in_blocks,
    plain_forecaster,
    ratio,
    scorer,
    shared_weights,
    single,
    totals_before,
)

YEAR = 365.25
_NOISE = 8  # a little above the mean χ² of seven weekdays that do not differ
_WIDTHS = (1, 2, 4)  # of the window around the same date in other years, in weeks or in longer periods
_STRENGTHS = (0.5, 0.75, 1)  # the powers of the shared pattern that are tried
_AMPLITUDES = np.array([0, 0.5, 1, 1.5, 2])  # and each series' own power of the best
_PRIOR_SALES = (3, 10, 30, 100)  # at which a series' own pattern gets half the say
_EVIDENCE = 6  # the gain in log-likelihood that a yearly pattern must bring
_JUDGES = 1000  # series that settle the choices which all share


def weekday_factors(counts: Array, exposure: Array, weekdays: Array) -> Array:
    """(7, series). Days are compared within their own week, so that a change of level is no pattern."""
    sold, due, spread = in_blocks(partial(_by_weekday, weekdays), counts, exposure)
    shared = _shrunk(np.sum(sold / spread, axis=1, keepdims=True), np.sum(due / spread, axis=1, keepdims=True))
    due = due * shared
    due *= ratio(sold.sum(axis=0), due.sum(axis=0))
    return np.asarray(np.maximum(shared * _shrunk(sold / spread, due / spread), 1e-3))


def _by_weekday(weekdays: Array, counts: Array, exposure: Array) -> tuple[Array, Array, Array]:
    """Each weekday's sales, what they would be with no pattern, and the variance over the mean of what is left."""
    padding = ((int(weekdays[0]), int(6 - weekdays[-1])), (0, 0))
    counts, exposure = (np.pad(each, padding).reshape(-1, 7, each.shape[1]) for each in (counts, exposure))
    sold, weeks, factors = counts.sum(axis=0), counts.sum(axis=1, keepdims=True), np.ones(counts.shape[1:])
    cells = np.sum(exposure > 0, axis=1)
    # A pattern can explain a few scattered sales perfectly, so the spread is at least what their size implies.
    zeros = ratio(np.sum((counts == 0) & (exposure > 0), axis=(0, 1)), cells.sum(axis=0))
    lumps = zeros * ratio(np.sum(counts**2, axis=(0, 1)), sold.sum(axis=0))
    for _ in range(3):  # weeks with days missing make the two sets of factors depend on each other
        plain = exposure * ratio(weeks, np.sum(exposure * factors, axis=1, keepdims=True))
        factors = ratio(sold + 2 * lumps, plain.sum(axis=0) + 2 * lumps)
    free = cells.sum(axis=0) - np.sum(cells > 0, axis=0) - 6
    errors = np.sum((counts - plain * factors) ** 2, axis=(0, 1)) * cells.sum(axis=0) / np.maximum(free, 1)
    spread = np.where(free >= 6, np.maximum(ratio(errors, sold.sum(axis=0)), lumps + 1e-6), np.inf)
    return sold, plain.sum(axis=0), spread


def _shrunk(sold: Array, due: Array) -> Array:
    """Sales over what was due, drawn towards 1 as far as chance explains the gap (James and Stein)."""
    gaps = np.where(due > 0, ratio(sold, due) - 1, 0)
    return np.asarray(1 + gaps * np.maximum(1 - ratio(np.array(_NOISE), np.sum(gaps**2 * due, axis=0)), 0))


def yearly_factors(counts: Array, exposure: Array, ahead: Array, days: float) -> Array:
    """Factors for the history's periods, of so many `days`, and then for those `ahead`; 1 if there is no pattern.

    A period's factor comes from other years alone. So the errors of the past judge a pattern as the future will,
    and a pattern that would not have helped is not used.
    """
    past, year = len(counts), round(YEAR / days)
    if year < 4 or past <= year + 3:
        return np.ones((past + ahead.size, 1))
    spread, periods = in_blocks(dispersion, counts, exposure), np.append(np.arange(past), ahead)
    windows = [other_years(periods, past, days, width * max(days, 7)) for width in _WIDTHS]
    ranked = np.argsort(counts.sum(axis=0), kind="stable")[::-1]
    judges = ranked[:: -(-ranked.size // _JUDGES)]
    panel = single(counts[:, judges]), single(exposure[:, judges])
    sold, due = counts @ (1 / spread), in_blocks(partial(_without_season, year), counts, exposure) @ (1 / spread)
    patterns = [((window @ sold + 0.2) / (window @ due + 0.2)) ** power for window in windows for power in _STRENGTHS]
    factors = np.ones((periods.size, spread.size))
    shared = _best(in_blocks(partial(_losses, _columns([factors[:, 0], *patterns])), *panel, spread[judges]))
    if shared is not None:
        powers = _columns(patterns[shared] ** _AMPLITUDES[:, None])
        losses = in_blocks(partial(_losses, powers), counts, exposure, spread)
        factors = np.exp(np.outer(np.log(patterns[shared]), _AMPLITUDES @ shared_weights(losses)))
        spread = in_blocks(dispersion, counts, exposure * factors[:past])  # the season passed for noise until now

    def own_losses(counts: Array, exposure: Array, spread: Array, factors: Array) -> Array:
        rivals = _with_own(year, windows, _PRIOR_SALES, counts, exposure, spread, factors)
        return _losses(chain([factors], rivals), counts, exposure, spread)

    if (own := _best(in_blocks(own_losses, *panel, spread[judges], single(factors[:, judges])))) is None:
        return factors
    window, prior = divmod(own, len(_PRIOR_SALES))
    chosen = partial(_with_own, year, [windows[window]], [_PRIOR_SALES[prior]])
    return np.asarray(in_blocks(lambda *data: next(chosen(*data)), counts, exposure, spread, factors))


def other_years(periods: Array, past: int, days: float, width: float) -> sparse.csr_array:
    """For each of `periods`, weights on the history's periods within `width` days of that date in another year."""
    lags = np.arange(periods.min() - past, periods.max() + 1)
    weights = np.maximum(1 - np.abs((lags * days + YEAR / 2) % YEAR - YEAR / 2) / width, 0)
    used = (weights > 0) & (np.abs(lags * days) > YEAR / 2)
    sources = periods[:, None] - lags[used]
    row, lag = np.nonzero((sources >= 0) & (sources < past))
    return sparse.csr_array((weights[used][lag], (row, sources[row, lag])), shape=(periods.size, past))


def _without_season(year: int, counts: Array, exposure: Array) -> Array:
    """What each period would have sold at the rate of the whole year around it."""
    first = np.clip(np.arange(len(counts)) - year // 2, 0, len(counts) - year)
    sums = totals_before(counts), totals_before(exposure)
    return np.asarray(exposure * ratio(*(each[year:] - each[:-year] for each in sums))[first])


def _with_own(year: int, windows: Sequence[sparse.csr_array], priors: Sequence[float], *data: Array) -> Iterator[Array]:
    """The shared factors times each series' own, for every window and prior."""
    counts, exposure, spread, factors = data
    due = _without_season(year, counts, exposure * factors[: len(counts)])
    for window in windows:
        sold, expected = ((window @ each).astype(factors.dtype) for each in (counts, due))
        for prior in np.outer(priors, spread).astype(factors.dtype):
            yield factors * (sold + prior) / (expected + prior)


def _columns(patterns: Sequence[Array] | Array) -> Array:
    return single(np.asarray(patterns))[..., None]


def _losses(rivals: Iterable[Array], counts: Array, exposure: Array, spread: Array) -> Array:
    """(rivals, series): how well each of these factors forecasts."""
    counts, exposure = single(counts), single(exposure)
    loss, forecast = scorer(counts, exposure, spread), plain_forecaster(counts)
    return np.array([loss(forecast(exposure * each[: len(counts)])).sum(axis=0) for each in rivals], float)


def _best(losses: Array) -> int | None:
    """Which of the rivals after the first forecasts best, if it clearly beats the first."""
    plain, *others = losses.sum(axis=1)
    return int(np.argmin(others)) if min(others) < plain - _EVIDENCE else None
