"""A Newton step on the estimating equation of stock effects. Arrays are (periods, [channels,] series), in counts.

The equation says that an instrument times a score of the errors sums to zero. It assumes no family of demand: the score
is fitted to the series' own errors (Newey 1988), and so is what a sell-out hides (Buckley and James 1979).
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.forecasting import spread
from dcopt.fitting.forecasting.smoothing import average, least_level, ratio, single, sums_around, total

_PRIOR_ERRORS = 2  # that the negative binomial's tail counts as, beside a series' own errors above a sell-out
_PRIOR_PERIODS = 60  # that normal errors count as, when the score is fitted
_COARSE = 2  # the standard deviation below which counts take too few values for their errors to be alike
_WIDEST = 3  # standard deviations, beyond which an error says no more of the shape
_NUDGE = 2  # standard errors, about, over which the slope of the equation is measured


def expected(demand: Array, effects: Array, stocks: Array, exposure: Array, half_life: Array) -> tuple[Array, Array]:
    """Each period's mean from the periods around it: at the usual stock, and at its own, which is `stocks` above."""
    drawn, least = np.sum(stocks * effects, axis=1), least_level(demand, exposure)
    sold, due = (sums_around(each, half_life) - each for each in (demand - drawn, exposure))
    usual = np.maximum(ratio(sold + least, due + 1e-3), least) * np.where(exposure > 0, exposure, 1)
    return usual, np.clip(usual + drawn, 0.1 * usual, 10 * usual)


def newton_step(started: bool, demand: Array, unsure: Array, effects: Array, *data: Array) -> tuple[Array, ...]:
    """Better effects and their standard errors, with the mean and variance of each period's demand."""
    sold_out, half_life, *amounts = data
    demand, unsure, effects, counts, instruments, stocks, exposure = map(single, (demand, unsure, effects, *amounts))
    seen, (usual, means) = exposure > 0, expected(demand, effects, stocks, exposure, half_life)
    typical = spread.usual_mean(demand, seen)
    excess = spread.moment_excess((demand - means) ** 2 + unsure, seen, usual, typical)
    excess = spread.excess_at(usual, typical, excess) * usual / means  # an effect shifts demand, and adds no excess
    demand, unsure = counts.copy(), np.zeros_like(counts)
    out = np.flatnonzero(sold_out)
    edge = (each.take(out).astype(float) for each in (counts, means, excess))
    demand.flat[out], unsure.flat[out] = spread.beyond(*edge)
    variances = means * (1 + excess)
    sd = np.sqrt(variances * (average(((demand - means) ** 2 + unsure) / variances, seen) + 1e-12))
    errors, weights = (demand - means) / sd, instruments * sd[:, None].astype(float)
    edges = np.where(seen, (counts - means - single(sold_out) / 2) / sd, -np.inf)
    coarse = _COARSE / sd.mean(axis=0, dtype=float)
    powers = _filled_in(_powers(errors, 6 if started else 1), edges, sold_out, coarse)
    cubic, gain = _best_score(powers, seen, coarse) if started else (np.ones((1, 1), np.float32), 1)

    def scores(shift: Array) -> Array:
        values = total(_powers(errors - shift, len(cubic)), cubic[:, None])
        return _filled_in(values[None], edges - shift, sold_out, coarse).swapaxes(0, 1)

    moves = (stocks / sd[:, None]).swapaxes(0, 1)
    nudges = _NUDGE / (np.linalg.norm(moves, axis=1, keepdims=True) + 1e-12)
    slopes = [total(weights, scores(-move) - scores(move)) for move in moves * nudges] / (2 * nudges)
    told = (np.einsum("ccs->cs", slopes) > 0) & stocks.any(axis=0)
    inverse = np.linalg.pinv((slopes * told * told[:, None]).T)
    influence = np.einsum("cds,tds->tcs", np.ascontiguousarray(inverse.transpose(1, 2, 0)), weights)
    score = total(powers[: len(cubic)], cubic[:, None])
    score = seen * (score - average(score.astype(float), seen))
    # The instrument is blind to a moving level, but not to the error of its estimate, so that estimate goes back in.
    effects = effects + total(influence, (score + gain * usual / sd)[:, None])
    error = _standard_error(influence, score, seen * np.maximum(1 - unsure / variances, 0.05))
    told &= (error > 0) & counts.any(axis=0)  # with no sales, an error is mere rounding, and would sway the catalogue
    demand.flat[out] = (means + sd * powers[0]).take(out)
    return effects * told, np.where(told, error, np.inf), demand, unsure


def _standard_error(influence: Array, score: Array, clear: Array) -> Array:
    """By the sandwich formula, if that gives more than equal variances do: a few odd periods must prove nothing."""
    squares = (influence - average(influence, clear[:, None])) ** 2
    equal = clear * ratio(np.sum(score**2, axis=0), clear.sum(axis=0))
    return np.asarray(np.sqrt(np.maximum(*(total(squares, each[:, None]) for each in (score**2, equal)))))


def _filled_in(values: Array, edges: Array, sold_out: Array, coarse: Array) -> Array:
    """(functions, periods, series) of the errors. A sell-out gets their mean over the errors above its edge."""
    rows = np.flatnonzero(sold_out.any(axis=0))
    cells = np.argsort(-edges.take(rows, 1), axis=0) * coarse.size + rows
    prior = _PRIOR_ERRORS * (1 + (2 * coarse[rows]) ** 4)
    pulls = single(sold_out.take(cells) / (np.arange(len(cells))[:, None] + prior))
    filled = values.reshape(len(values), -1)
    ranked = filled.take(cells, axis=1)
    sums = np.zeros_like(ranked[:, 0])
    for above, (value, pull) in enumerate(zip(ranked.swapaxes(0, 1), pulls, strict=True)):
        value += pull * (sums - above * value)
        sums += value
    for function, in_order in zip(filled, ranked, strict=True):
        function[cells] = in_order
    return filled.reshape(values.shape)


def _powers(errors: Array, highest: int) -> Array:
    """The errors, and the higher powers of the bounded errors, along a further axis in front."""
    bounded = np.clip(errors, -_WIDEST, _WIDEST)
    _, *higher = accumulate([bounded] * highest, np.multiply)
    return np.array([errors, *higher])


def _best_score(powers: Array, seen: Array, coarse: Array) -> tuple[Array, Array]:
    """The cubic that estimates a shift best, and its mean slope. It gains where errors are skewed or bounded."""
    moments = average(powers.swapaxes(0, 1), single(seen)[:, None]).T.astype(float)
    covariance = moments[:, np.add.outer(np.arange(3), np.arange(3)) + 1] - moments[:, :3, None] * moments[:, None, :3]
    ridge = np.outer((_PRIOR_PERIODS / np.maximum(seen.sum(axis=0), 1) + coarse**2) ** 2, [1e-9, 2, 6])
    slopes = np.column_stack([np.ones(len(moments)), 2 * moments[:, 0], 3 * moments[:, 1]])
    cubic = np.linalg.solve(covariance + ridge[:, None] * np.eye(3), slopes[:, :, None])[:, :, 0]
    return single(cubic.T.copy()), np.sum(cubic * slopes, axis=1)
