"""How far demand strays from its forecast, and what it was in periods that sold out.

Demand is negative binomial. Its variance is its mean times 1 + excess, and the excess grows slowly with the mean.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from dcopt.common.values import Array
from dcopt.fitting.forecasting.smoothing import average, in_blocks, ratio

_POWER = 0.25  # of the mean, to which the excess is proportional
_LEAST_EXCESS = 0.01
_REACH = 0.6  # between trials of the logarithm of the excess
_PEERS = 20  # series from which they tell something of each other's spread
_PRIOR_WINDOWS = 20  # at which a series' own errors over the horizon count as much as those of all


def usual_mean(demand: Array, seen: Array) -> Array:
    return np.asarray(np.maximum(average(demand, seen), 1e-3))


def excess_at(means: Array, usual: Array, excess: Array) -> Array:
    """The excess at these means, of series that have `excess` at their `usual` mean."""
    return np.asarray(excess * ratio(means, usual) ** _POWER + 1e-6)


def log_mass(counts: Array, means: Array, excess: Array) -> Array:
    size = means / excess
    ways = special.gammaln(counts + size) - special.gammaln(size) - special.gammaln(counts + 1)
    return np.asarray(ways + counts * np.log(excess) - (counts + size) * np.log1p(excess))


def at_least(counts: Array, means: Array, excess: Array) -> Array:
    """The chance of these positive counts or more."""
    return np.asarray(special.betainc(counts, means / excess, excess / (1 + excess)))


def log_likelihood(counts: Array, sold_out: Array, weights: Array, means: Array, excess: Array) -> Array:
    """Of each series, where a sell-out shows only that demand was at least the count."""
    logs = log_mass(counts, means, excess)
    tails = np.log(np.maximum(at_least(counts[sold_out], means[sold_out], excess[sold_out]), 1e-300))
    logs[sold_out] = np.where(tails > -690, tails, logs[sold_out])  # the mass stands in where the tail underflows
    return np.asarray(np.sum(weights * logs, axis=0))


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
    scale = np.sum(weights * means * excess_at(means, usual, np.ones(1)), axis=0)
    return np.asarray(np.maximum(ratio(np.sum(weights * (squares - means), axis=0), scale), _LEAST_EXCESS))


def likeliest_excess(counts: Array, sold_out: Array, weights: Array, means: Array, usual: Array, start: Array) -> Array:
    """The excess by maximum likelihood, which a few bulk orders sway less than they do the moments.

    In a catalogue it is drawn towards that of series of like size, which is all that a new item has.
    """

    def climb(
        counts: Array, sold_out: Array, weights: Array, means: Array, usual: Array, logs: Array, centre: Array
    ) -> Array:
        shape, logs, rows = excess_at(means, usual, np.ones(1)), logs.copy(), np.arange(logs.size)
        for _ in range(4):  # to the top of a parabola through three points, and again if that lies outside them
            sold, out, weight, mean, scale = (each[:, rows] for each in (counts, sold_out, weights, means, shape))
            low, middle, high = (
                log_likelihood(sold, out, weight, mean, scale * np.exp(each))
                - precision * (each - centre[rows]) ** 2 / 2
                for each in logs[rows] + _REACH * np.array([[-1], [0], [1]])
            )
            move = np.clip((high - low) / 2 / np.maximum(2 * middle - low - high, 1e-9), -3, 3)
            logs[rows] = np.maximum(logs[rows] + _REACH * move, np.log(_LEAST_EXCESS))
            rows = rows[(np.abs(move) > 1) & (logs[rows] > np.log(0.1))]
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
        own = [each[:, rows] for each in (demand, exposure, path, variances, weights)]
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
        sums = np.pad(np.cumsum(values, axis=0), ((1, 0), (0, 0)))
        return np.asarray(sums[span:] - sums[:-span])

    starts = len(demand) - span + 1
    exposed, weights = summed(exposure), weights[:starts]
    errors = summed(demand) - path[:starts] * exposed
    squares = np.minimum(ratio(errors**2, ratio(variances, exposure)[:starts] * exposed), 25 * span)
    return average(squares, weights), weights.sum(axis=0)
