"""Base demand where stock has an effect: the forecast at the usual stock, less what that stock draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.demand.demand import Demand
from dcopt.demand.samples import Empirical
from dcopt.fitting.estimation.effects import Effects
from dcopt.fitting.forecasting.families import Demands, rounded
from dcopt.fitting.forecasting.forecast import Forecast
from dcopt.fitting.forecasting.smoothing import judged, ratio

_SCORES = np.linspace(-3, 3, 49)  # no family can be shifted, so quantiles at these normal scores stand for it
_CHANCES = np.diff(special.ndtr(_SCORES[:-1] + np.diff(_SCORES) / 2), prepend=0, append=1).round(5)
_BY_CHANCE = 3  # a little above the usual squared distance, in variances per period, of errors from their own family
_POWER = 0.75  # of the mean, with which errors grow: between that of counts and that of shares


def base_demands(demands: Demands, found: Forecast, effects: Effects, horizons: Array) -> Demands:
    """One distribution and its multipliers, which give the horizon its total mean and variance.

    A multiplier cannot reach a mean on the other side of zero, so then all periods get the same.
    """
    if not (rows := np.flatnonzero(effects.used.any(axis=0) & (demands.mean > 0))).size:
        return demands
    values = Demand.of_groups(demands.mean.shape, demands.groups).take(rows).quantile(special.ndtr(_SCORES)[:, None])
    values += demands.mean[rows] - _CHANCES @ values / _CHANCES.sum()
    values = _with_own_errors(values, found, effects.shown, rows)
    total, factors = _CHANCES @ values / _CHANCES.sum(), demands.multipliers[:, rows]
    covered = (np.arange(len(factors))[:, None] < horizons[rows]) & (factors > 0)
    means = factors * total - np.sum(effects.usual * effects.used, axis=1)[:, rows]
    first = means[np.argmax(covered, axis=0), np.arange(rows.size)]
    one_side = np.all((means * first > 0) | ~covered, axis=0) & (first != 0)
    mean = np.where(one_side, first, ratio(np.sum(means * covered, axis=0), covered.sum(axis=0)))
    multipliers = demands.multipliers.copy()
    multipliers[:, rows] = np.where(one_side, np.maximum(means / np.where(one_side, first, 1), 0), 1) * (factors > 0)
    stretch = np.sqrt(ratio(*(np.sum(covered * each**2, axis=0) for each in (factors, multipliers[:, rows]))))
    base = Empirical(rounded(mean + stretch * (values - total), 5).T, np.tile(_CHANCES, (rows.size, 1)))
    kept = [(at, each, ~np.isin(at, rows)) for at, each in demands.groups]
    groups = [(at[stays], each.take(np.flatnonzero(stays))) for at, each, stays in kept]
    return replace(demands, groups=[*groups, (rows, base)], multipliers=multipliers)


def _with_own_errors(values: Array, found: Forecast, shown: Array, rows: Array) -> Array:
    """The quantiles, moved towards those of the errors (Kaplan and Meier 1958). An effect makes the far tail matter."""
    sales, ahead = found.sales, found.ahead[np.argmax(found.ahead > 0, axis=0), np.arange(found.usual.size)]
    errors = (sales.counts - found.means - 0.5 * sales.sold_out) * (ahead * shown / found.means) ** _POWER
    errors = np.where(judged(sales.seen), errors, -np.inf)[:, rows]
    order = np.argsort(errors, axis=0)
    errors = np.take_along_axis(errors, order, axis=0)
    exact = np.take_along_axis(~sales.sold_out[:, rows], order, axis=0) & np.isfinite(errors)
    reached = 1 - np.cumprod(1 - exact / np.arange(len(errors) + 1, 1, -1)[:, None], axis=0)
    ranks = np.array([np.sum(reached < chance, axis=0) for chance in special.ndtr(_SCORES)])
    own = np.take_along_axis(errors, np.minimum(ranks, len(errors) - 1), axis=0)
    own = (ahead[rows] + own * np.sqrt(found.widening[rows])) * sales.step[rows]
    # Beyond the errors that were seen, the tail goes on as the family's does.
    last = np.minimum(np.arange(_SCORES.size)[:, None], np.sum(ranks < len(errors), axis=0) - 1)
    gaps = np.take_along_axis(np.where(ranks < len(errors), own - values, 0), last, axis=0)
    variance = _CHANCES @ (values - _CHANCES @ values) ** 2
    distance = exact.sum(axis=0) * ratio(_CHANCES @ gaps**2, variance + 1e-12)
    return np.asarray(np.sort(values + gaps * np.maximum(1 - _BY_CHANCE / (distance + 1e-9), 0), axis=0))
