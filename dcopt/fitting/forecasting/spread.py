"""How far demand strays from its forecast, and what it was in periods that sold out.

Demand is negative binomial. Its variance is its mean times 1 + excess, and the excess grows as the mean's fourth root.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.forecasting.smoothing import average, in_blocks, ratio, total, totals_before

_LEAST_EXCESS = 0.01
_REACH = 0.6  # between trials of the logarithm of the excess
_MOST_SUMMED = 80  # counts, up to which a sum of their chances is the quicker way
_LEAST_SUMMED = 1e-5  # the tail below which 1 less that sum has lost too many digits
_PEERS = 20  # series from which they tell something of each other's spread
_PRIOR_WINDOWS = 20  # at which a series' own errors over the horizon count as much as those of all


def usual_mean(demand: Array, seen: Array) -> Array:
    return np.asarray(np.maximum(average(demand, seen), 1e-3))


def excess_at(means: Array, usual: Array, excess: Array | float) -> Array:
    """The excess at these means, of series that have `excess` at their `usual` mean."""
    return np.asarray(excess * np.sqrt(np.sqrt(ratio(means, usual))) + 1e-6)


def log_mass(counts: Array, means: Array, excess: Array) -> Array:
    return np.asarray(_log_kernel(counts, means, excess) - special.gammaln(counts + 1))


def _log_kernel(counts: Array, means: Array, excess: Array) -> Array:
    size = means / excess
    ways = special.gammaln(counts + size) - special.gammaln(size)
    return np.asarray(ways + counts * np.log(excess) - (counts + size) * np.log1p(excess))


def at_least(counts: Array, means: Array, excess: Array) -> Array:
    """The chance of these positive counts or more. Small ones are summed, which is far quicker than a beta function."""
    size, odds = means / excess, excess / (1 + excess)
    few = np.flatnonzero((counts <= _MOST_SUMMED) & (counts == np.round(counts)))
    few = few[np.argsort(counts[few].astype(np.uint8), kind="stable")]
    mass = np.exp(-size[few] * np.log1p(excess[few]))
    below, odds_of_few, growth = mass.copy(), odds[few], ((size - 1) * odds)[few]
    for count, first in enumerate(np.searchsorted(counts[few], np.arange(2, counts[few].max(initial=0) + 1)), 1):
        mass[first:] *= odds_of_few[first:] + growth[first:] / count
        below[first:] += mass[first:]
    tail = np.zeros(counts.size)
    tail[few] = 1 - below
    rest = np.flatnonzero(tail < _LEAST_SUMMED)
    tail[rest] = special.betainc(counts[rest], size[rest], odds[rest])
    return tail


def log_likelihood(counts: Array, sold_out: Array, weights: Array, means: Array, excess: Array) -> Array:
    """Of each series, but for the factorials of exact counts. A sell-out shows that demand was at least the count."""
    logs, out = _log_kernel(counts, means, excess), np.flatnonzero(sold_out)
    edge = [each.take(out) for each in (counts, means, excess)]
    tails = np.log(np.maximum(at_least(*edge), 1e-300))
    far = tails < -690  # the mass stands in where the tail underflows
    tails[far] = log_mass(*(each[far] for each in edge))
    logs.put(out, tails)
    return total(logs, weights)


def beyond(counts: Array, means: Array, excess: Array) -> tuple[Array, Array]:
    """The mean and variance of demand that is known to be at least `counts`."""
    tail = at_least(counts, means, excess)
    # Stein's identity gives both from the mass at the edge. Far out in the tail, demand is the count itself.
    lift = ratio((1 + excess) * counts * np.exp(log_mass(counts, means, excess)), tail)
    lift = np.where(tail > 1e-200, lift, counts - means)
    variance = means * (1 + excess) + lift * (counts - means + excess - lift)
    return np.maximum(means + lift, counts), np.where(tail > 1e-200, np.maximum(variance, 0), 0)


def moment_excess(squares: Array, weights: Array, means: Array, usual: Array) -> Array:
    """The excess at the usual mean, from squared errors."""
    scale = total(means * excess_at(means, usual, 1), weights)
    return np.asarray(np.maximum(ratio(total(squares - means, weights), scale), _LEAST_EXCESS))


def likeliest_excess(counts: Array, sold_out: Array, weights: Array, means: Array, usual: Array, start: Array) -> Array:
    """The excess by maximum likelihood, which a few bulk orders sway less than they do the moments.

    In a catalogue it is drawn towards that of series of like size, which is all that a new item has.
    """

    def climb(
        counts: Array, sold_out: Array, weights: Array, means: Array, usual: Array, logs: Array, centre: Array
    ) -> Array:
        shape, logs, rows = excess_at(means, usual, 1), logs.copy(), np.arange(logs.size)
        for _ in range(4):  # to the top of a parabola through three points, and again if that lies outside them
            sold, out, weight, mean, scale = (each.take(rows, 1) for each in (counts, sold_out, weights, means, shape))
            low, middle, high = (
                log_likelihood(sold, out, weight, mean, scale * np.exp(each))
                - precision * (each - centre[rows]) ** 2 / 2
                for each in logs[rows] + _REACH * np.array([[-1], [0], [1]])
            )
            move = np.clip((high - low) / 2 / np.maximum(2 * middle - low - high, 1e-9), -3, 3)
            logs[rows] = np.maximum(logs[rows] + _REACH * move, np.log(_LEAST_EXCESS))
            if not (rows := rows[(np.abs(move) > 1) & (logs[rows] > np.log(0.1))]).size:
                break
        return logs

    centre, precision, told = np.log(start), 0.1, (weights.sum(axis=0) >= 5) & (start > _LEAST_EXCESS)
    if told.sum() >= _PEERS:
        sizes = np.column_stack([np.ones(usual.size), np.log(usual)])
        # Series with no excess have no logarithm to speak of, but must count, or Poisson goods would get some.
        known = weights.sum(axis=0) >= 5
        line = np.linalg.lstsq(sizes[known], np.log(np.maximum(start[known], 0.05)), rcond=1e-6)[0]
        centre = np.clip(sizes @ line, centre[known].min(), centre[known].max())
        precision = 1 / max(np.var(np.log(np.maximum(start, 0.05)) - centre, where=known), 0.5)
    logs = np.where(told, np.log(start), np.maximum(centre, np.log(0.1)))
    return np.asarray(np.exp(in_blocks(climb, counts, sold_out, weights, means, usual, logs, centre)))


def widening(demand: Array, exposure: Array, path: Array, variances: Array, weights: Array, horizons: Array) -> Array:
    """The variance of the error summed over each series' horizon, over the sum of the one-step variances.

    An error in the level is common to all periods that an order must cover. A model takes periods as independent, so
    it has to be shared out between them.
    """
    periods = np.maximum(np.sum(exposure > 0, axis=0), 1)
    found = (periods + horizons) / (periods + 1.0)  # what the error of a plain mean would give
    for horizon in np.unique(horizons[(horizons > 1) & (horizons < len(demand))]).tolist():
        rows = np.flatnonzero(horizons == horizon)
        own = [each.take(rows, 1) for each in (demand, exposure, path, variances, weights)]
        (summed, windows), (single, _) = (in_blocks(partial(_errors_over, span), *own) for span in (horizon, 1))
        seen, windows = ratio(summed, single), windows / horizon * (single > 0)
        shared = (windows @ seen + _PRIOR_WINDOWS * found[rows]) / (windows.sum() + _PRIOR_WINDOWS)
        found[rows] = np.maximum((windows * seen + _PRIOR_WINDOWS * shared) / (windows + _PRIOR_WINDOWS), found[rows])
    return np.asarray(found)


def _errors_over(
    span: int, demand: Array, exposure: Array, path: Array, variances: Array, weights: Array
) -> tuple[Array, Array]:
    """The mean square of standardised errors over `span` periods, and how many there were."""

    def summed(values: Array) -> Array:
        sums = totals_before(values)
        return np.asarray(sums[span:] - sums[:-span])

    starts = len(demand) - span + 1
    exposed, weights = summed(exposure), weights[:starts]
    errors = summed(demand) - path[:starts] * exposed
    squares = np.minimum(ratio(errors**2, ratio(variances, exposure)[:starts] * exposed), 25 * span)
    return average(squares, weights), weights.sum(axis=0)
