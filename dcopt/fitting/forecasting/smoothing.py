"""Exponential smoothing, the score of a forecast, and weights on rival forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dcopt.common.values import Array

_CELLS = 40_000  # worked on together, so that they stay in the processor's cache
_SPAN = 512  # periods over which the powers of a decay stay within floating point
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


def smoothed(counts: Array, exposure: Array, half_life: float) -> Array:
    """Counts per unit of exposure before each period and after the last, older periods counting for less.

    >>> smoothed(np.array([[3.0], [6.0]]), np.ones((2, 1)), half_life=1).ravel()
    array([0., 3., 5.])
    """
    return ratio(_discounted(counts, half_life), _discounted(exposure, half_life))


def _discounted(values: Array, half_life: float) -> Array:
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    for start in range(0, len(values), _SPAN):
        part = values[start : start + _SPAN]
        growth = 2 ** (np.arange(1, len(part) + 1)[:, None] / half_life)
        sums[start + 1 : start + _SPAN + 1] = (sums[start] + np.cumsum(part * growth, axis=0)) / growth
    return sums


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
