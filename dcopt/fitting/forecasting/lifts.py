"""Factors on demand from controls and peaks: a quasi-Poisson regression about each series' moving level.

The level is profiled out by smoothing (Severini and Staniswalis 1994), and the coefficients are pooled over the
catalogue. Columns are (periods and periods ahead, columns, series), and coefficients (columns, series).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcopt.common.threads import in_threads
from dcopt.common.values import Array
from dcopt.fitting.controls import Controls
from dcopt.fitting.forecasting.pooling import pooled
from dcopt.fitting.forecasting.smoothing import average, in_blocks, ratio, single, sums_around, total

Columns = Callable[[Array], Array]  # of the series with these numbers
_WIDEST = 2.0  # the prior standard deviation of a coefficient; columns are scaled so that 1 is a large change
_NONE = 1e-6  # the prior variance of a coefficient that does not concern the series
_MOST_STEPS, _SETTLED = 8, 0.03
_MOST_LEVERAGE = 2  # the variance of a factor ahead, over that of one period's demand
_MOST_LOG = 5  # of a factor, either way


class Lifts(NamedTuple):
    coefficients: Array
    of_controls: Array  # the factors, in the past and ahead; 1 in a typical period
    of_peaks: Array
    too_short: Array  # the series that cannot tell their factors ahead, and so get none from the controls
    borrowed: Array  # (periods ahead, series): where a factor rests on a control that never moved for the series


def lifts_of(controls: Controls, peaks: Array, counts: Array, exposure: Array, half_life: Array, start: Array) -> Lifts:
    """By Newton's method, from the coefficients `start`. The level is a mean over about a `half_life` either way."""

    def columns(series: Array) -> Array:
        own = controls.columns(series, precision=np.float32)
        return np.hstack([own, np.repeat(single(peaks)[..., None], series.size, axis=2)]) if peaks.size else own

    def factors(exposure: Array, found: Array, series: Array) -> Array:
        logs = np.einsum("tks,ks->ts", controls.columns(series)[:, :given], found[:given])
        return _exp(logs - average(logs[: len(exposure)], exposure))

    series, given = np.arange(counts.shape[1]), controls.size - controls.nuisance
    found = np.pad(start, ((0, controls.size + peaks.shape[1] - len(start)), (0, 0)))
    used = np.delete(np.arange(len(found)), slice(given, controls.size))  # the weekdays are only allowed for
    for _ in range(_MOST_STEPS):
        parts = in_blocks(partial(_scores, columns), counts, exposure, half_life, found, series)
        information, score, gaps, noise = (np.moveaxis(each, -1, 0) for each in parts)
        best, precision = _posterior(information, score + np.einsum("skl,ls->sk", information, found), used)
        move = best.T - found
        found += move / np.maximum(np.abs(move).max(axis=0), 1)
        if np.abs(move[used]).mean(axis=1).max() < _SETTLED:
            break
    gaps, varied = gaps[:, :, :given], np.einsum("skk->sk", information)[:, None, :given] > 1e-9
    # So it is with a trend beside the months of one year: each value has been seen, but never the two together.
    ahead = np.pad(gaps * varied, ((0, 0), (0, 0), (0, len(found) - given))).mT
    leverage = np.sum(ahead * np.linalg.solve(precision, ahead), axis=1).max(axis=1) / noise
    found[:given, leverage > _MOST_LEVERAGE] = 0
    lifts = in_blocks(factors, exposure, found, series), _exp(peaks @ found[controls.size :])
    return Lifts(found, *lifts, leverage > _MOST_LEVERAGE, np.any((np.abs(gaps) > 1e-6) & ~varied, axis=2).T)


def _exp(logs: Array) -> Array:
    return np.asarray(np.exp(np.clip(logs, -_MOST_LOG, _MOST_LOG)))


def _scores(
    columns: Columns, counts: Array, exposure: Array, half_life: Array, found: Array, series: Array
) -> tuple[Array, Array, Array, Array]:
    """The information and score; how far the columns ahead lie from the present ones; and one period's squared CV."""
    # From a period that was seen, so that a column which never moved is zero, and not a rounding error.
    values = columns(series)
    values -= np.take_along_axis(values, np.argmax(exposure > 0, axis=0)[None, None], axis=0)
    past, ahead = np.split(values, [len(counts)])
    logs = np.einsum("tks,ks->ts", past, single(found))
    exposure = exposure * _exp(logs - logs.mean(axis=0))
    sold, due = sums_around(counts, half_life), sums_around(exposure, half_life)
    means = exposure * ratio(sold, due)
    usual = ratio(sums_around(past * single(exposure)[:, None], half_life), single(due)[:, None])
    gaps, periods = np.subtract(past, usual, out=past), np.sum(exposure > 0, axis=0)
    freedom = periods / np.maximum(periods - len(found) - 1, 1)
    spread = np.maximum(freedom * ratio(np.sum((counts - means) ** 2, axis=0), means.sum(axis=0)), 1)
    weighted = np.ascontiguousarray((gaps * single(np.sqrt(means / spread))[:, None]).T).astype(float)
    information = np.moveaxis(weighted @ weighted.mT, 0, -1)
    score = total(gaps, single((counts - means) / spread)[:, None])
    return information, score, ahead - usual[-1], spread * (periods + 1) / (counts.sum(axis=0) + 1)


def _posterior(information: Array, evidence: Array, used: Array) -> tuple[Array, Array]:
    """Each series' coefficients and their precision, under a prior that the `used` columns take from the catalogue."""
    unit = np.eye(evidence.shape[1])
    alone = in_blocks(lambda each: np.linalg.inv(each.T).T, (information + unit / _WIDEST**2).T).T
    centres, variances = np.zeros(evidence.shape), np.full(evidence.shape, _WIDEST**2)
    # What the series itself says of each column, without the wide prior that made the inverse possible.
    diagonal = np.einsum("skk->ks", alone)
    precision = 1 / diagonal - _WIDEST**-2
    told = precision > 1e-4
    precision = np.where(told, precision, 1)
    own = np.einsum("skl,sl->ks", alone, evidence) / diagonal / precision
    errors = np.where(told, precision**-0.5, np.inf)
    pools = in_threads(lambda column: pooled(own[column], errors[column], _WIDEST), used.tolist(), own.size)
    for column, pool in zip(used, pools, strict=True):
        centres[:, column] = pool.affected * pool.centre
        variances[:, column] = pool.affected * pool.variance + _NONE
    posterior = information + unit / variances[:, None]
    return np.linalg.solve(posterior, (evidence + centres / variances)[..., None])[..., 0], posterior
