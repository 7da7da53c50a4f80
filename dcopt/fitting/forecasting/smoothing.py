"""Exponential smoothing, the score of a forecast, and weights on rival forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.values import Array

_CELLS = 40_000  # worked on together, so that they stay in the processor's cache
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
    decays = 0.5 ** (1 / np.asarray(half_lives, float))[..., None, None]
    both = np.stack(np.broadcast_arrays(counts, exposure), axis=1)
    sums = np.zeros((len(both) + 1, *decays.shape[:-2], *both.shape[1:]))
    for before, after, values in zip(sums, sums[1:], both, strict=False):
        np.multiply(before, decays, after)
        after += values
    return np.moveaxis(ratio(sums[..., 0, :], sums[..., 1, :]), 0, -2)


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
