"""Exponential smoothing, least squares, the score of a forecast, and weights on rival forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array

_CELLS = 40_000  # worked on together, so that they stay in the processor's cache
_RIDGE = 1e-10  # lets columns repeat or be empty
_WARM_UP = 3  # periods, before which a forecast is not judged
_LEAST = 0.002  # of a series' mean, below which no forecast goes, so that no sale is impossible


def in_blocks(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` on a few series at a time. Series lie along the last axis of all arguments and results."""
    series = arrays[0].shape[-1]
    width = max(_CELLS * series // max(arrays[0].size, 1), 1)
    parts = [
        function(*(np.ascontiguousarray(each[..., at : at + width]) for each in arrays))
        for at in range(0, max(series, 1), width)
    ]
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    return np.concatenate(parts, axis=-1)


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient of sums, which is 0 where both are empty."""
    return np.asarray(top / np.maximum(bottom, 1e-280))


def smoothed(counts: Array, exposure: Array, half_lives: ArrayLike) -> Array:
    """Counts per unit of exposure before each period and after the last, older periods counting for less.

    Several half-lives give a further axis in front.

    >>> smoothed(np.array([[3.0], [6.0]]), np.ones((2, 1)), 1).ravel()
    array([0., 3., 5.])
    """
    both = np.stack(np.broadcast_arrays(counts, exposure), axis=1)
    sums = sums_before(both, np.asarray(half_lives, float)[..., None, None])
    return np.moveaxis(ratio(sums[..., 0, :], sums[..., 1, :]), 0, -2)


def sums_before(values: Array, half_life: Array) -> Array:
    """Decaying sums along the first axis, before each period and after the last."""
    decay = 0.5 ** (1 / half_life)
    sums = np.zeros((len(values) + 1, *np.broadcast_shapes(decay.shape, values.shape[1:])))
    for before, after, value in zip(sums, sums[1:], values, strict=False):
        np.multiply(before, decay, after)
        after += value
    return sums


def sums_around(values: Array, half_life: Array) -> Array:
    """Sums that decay both ways from each period, with a half-life for each series."""
    if np.isinf(half_life).all():
        return np.broadcast_to(values.sum(axis=0), values.shape)
    return np.asarray(sums_before(values, half_life)[1:] + sums_before(values[::-1], half_life)[:0:-1] - values)


def average(values: Array, weights: Array) -> Array:
    """Over the periods; 0 where none has weight."""
    return ratio(np.sum(values * weights, axis=0), np.sum(weights, axis=0))


def residuals(columns: Array, controls: Array, seen: Array) -> Array:
    """(periods, columns, series), less what a constant and the controls predict, by least squares where `seen`."""
    columns, controls = ((each - average(each, seen[:, None])).transpose(2, 0, 1) for each in (columns, controls))
    controls = controls / (np.linalg.norm(controls * seen.T[..., None], axis=1, keepdims=True) + 1e-6)
    known = (controls * seen.T[..., None]).mT
    slopes = np.linalg.solve(known @ controls + _RIDGE * np.eye(controls.shape[2]), known @ columns)
    return np.asarray(columns - controls @ slopes).transpose(1, 2, 0)


def least_level(counts: Array, exposure: Array) -> Array:
    """A level too small to order for, which keeps logarithms finite."""
    return np.asarray(_LEAST * (counts.sum(axis=0) + 0.1) / (exposure.sum(axis=0) + 0.1))


def plain_forecast(counts: Array, exposure: Array) -> Array:
    """Each period's forecast at a middling decay: the yardstick for choices that come before that of the decay."""
    level = 0.95 * smoothed(counts, exposure, 8)[:-1] + 25 * least_level(counts, exposure)
    return np.asarray(level * exposure)


def judged(seen: Array) -> Array:
    """The periods that have enough before them for a forecast."""
    return np.asarray(seen & (np.cumsum(seen, axis=0) > _WARM_UP))


def dispersion(counts: Array, exposure: Array) -> Array:
    """Roughly, the variance of each series' forecast errors over its mean: 1 for Poisson demand."""
    forecast, scored = plain_forecast(counts, exposure), judged(exposure > 0)
    errors, total = np.sum((counts - forecast) ** 2 * scored, axis=0), np.sum(forecast * scored, axis=0)
    one = counts.sum(axis=0) / np.maximum(np.sum(exposure > 0, axis=0), 1)
    return np.asarray(np.maximum(ratio(errors + one, total + one), 1))


def scorer(counts: Array, exposure: Array, spread: Array) -> Callable[[Array], Array]:
    """From forecasts to each period's loss: a negative quasi-log-likelihood, with `spread` from `dispersion`.

    The variance grows faster than the mean and slower than its square, as that of sales does.
    """
    linear, scored = 1 + 0.7 * (spread - 1), judged(exposure > 0)
    size = linear / np.maximum(ratio(spread - linear, least_level(counts, exposure) / _LEAST), 1e-9)
    weights = scored / linear

    def loss(forecast: Array) -> Array:
        forecast = np.maximum(forecast, 1e-9)
        return np.asarray(((counts + size) * np.log1p(forecast / size) - counts * np.log(forecast)) * weights)

    return loss


def shared_weights(losses: Array, prior: Sequence[float] | None = None) -> Array:
    """Each series' weights on rivals, from losses shaped (rivals, series), by empirical Bayes.

    A rival that suits many series starts ahead in all. `prior` counts imagined series that each rival suited.
    """
    likelihood = np.exp(losses.min(axis=0) - losses)
    shares = imagined = np.ones(len(losses)) if prior is None else np.array(prior)
    for _ in range(20):
        shares = imagined + shares * (likelihood @ (1 / (shares @ likelihood)))
    return np.asarray(shares[:, None] * likelihood / (shares @ likelihood))
