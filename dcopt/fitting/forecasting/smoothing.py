"""Exponential smoothing, least squares, the score of a forecast, and weights on rival forecasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcopt.common.threads import in_threads
from dcopt.common.values import Array

_CELLS = 100_000  # worked on together: few enough for the processor's cache, and enough to be worth a thread
_RIDGE = 1e-10  # lets columns repeat or be empty
_NEAR_NOTHING = 1e-7  # the least share that single precision can tell from none
_WARM_UP = 3  # periods, before which a forecast is not judged
_LEAST = 0.002  # of a series' mean, below which no forecast goes, so that no sale is impossible


def in_blocks(function: Callable[..., Any], *arrays: Array) -> Any:
    """`function` on a few series at a time. Series lie along the last axis of all arguments and results."""
    series = arrays[0].shape[-1]
    blocks = min(arrays[0].size // _CELLS + 1, max(series, 1))

    def on_block(block: int) -> Any:
        own = slice(block * series // blocks, (block + 1) * series // blocks)
        return function(*(np.ascontiguousarray(each[..., own]) for each in arrays))

    parts = list(in_threads(on_block, range(blocks), arrays[0].size // blocks))
    if isinstance(parts[0], tuple):
        return tuple(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    return np.concatenate(parts, axis=-1)


def single(values: Array) -> Array:
    """In single precision, which takes half the time and is ample for scores and for standardised errors."""
    return values.astype(np.float32, copy=False)


def ratio(top: Array, bottom: Array) -> Array:
    """A quotient of sums, which is 0 where both are empty."""
    return np.asarray(top / np.clip(bottom, _tiny(bottom), np.inf))


def _tiny(values: Array) -> float:
    """As good as zero, in their precision."""
    return 1e-35 if values.dtype == np.float32 else 1e-280


def smoothed(counts: Array, exposure: Array, half_lives: ArrayLike) -> Array:
    """Counts per unit of exposure before each period and after the last, older periods counting for less.

    Several half-lives give a further axis in front.

    >>> smoothed(np.array([[3.0], [6.0]]), np.ones((2, 1)), 1).ravel()
    array([0., 3., 5.])
    """
    half_lives = np.asarray(half_lives, float)[..., None]
    sold, due = sums_before(counts, half_lives), sums_before(exposure, half_lives)
    due += _tiny(due)
    return np.moveaxis(np.divide(sold, due, out=sold), 0, -2)


def sums_before(values: Array, half_life: ArrayLike) -> Array:
    """Decaying sums along the first axis, before each period and after the last."""
    shape = np.broadcast_shapes(np.shape(half_life), values.shape[1:])
    sums = np.empty((len(values) + 1, *shape), np.result_type(values, 1.0))
    decay = np.full(shape, 0.5 ** np.divide(1, half_life), sums.dtype)
    sums[0] = 0
    for before, after, value in zip(sums, sums[1:], values, strict=False):
        np.multiply(before, decay, after)
        after += value
    return sums


def totals_before(values: Array) -> Array:
    """Plain sums along the first axis, before each period and after the last."""
    totals = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[1:])
    return totals


def sums_around(values: Array, half_life: Array) -> Array:
    """Sums that decay both ways from each period, with a half-life for each series."""
    if np.isinf(half_life).all():
        return np.broadcast_to(values.sum(axis=0), values.shape)
    sums = sums_before(values, half_life)[1:]
    sums += sums_before(values[::-1], half_life)[:0:-1]
    sums -= values
    return sums


def total(values: Array, weights: Array) -> Array:
    """The sum of their products over the periods. Masks count as ones and zeros.

    >>> total(np.array([True, True, False]), np.array([True, True, True]))
    array(2.)
    """
    return np.asarray(np.einsum("t...,t...->...", values, weights, dtype=np.result_type(values, weights, 1.0)))


def average(values: Array, weights: Array) -> Array:
    """Over the periods; 0 where none has weight."""
    return ratio(total(values, weights), np.sum(weights, axis=0, dtype=np.result_type(values, 1.0)))


def residuals(columns: Array, controls: Array, seen: Array) -> Array:
    """(periods, columns, series), less what a constant and the controls predict, by least squares where `seen`."""
    columns, controls = (each - average(each, seen[:, None]) for each in (columns, controls))
    known = controls * seen[:, None]
    products, targets = (np.moveaxis(total(known[:, :, None], each[:, None]), -1, 0) for each in (controls, columns))
    scale = 1 / (np.sqrt(np.einsum("skk->sk", products))[..., None] + 1e-6)
    slopes = scale * np.linalg.solve(scale * products * scale.mT + _RIDGE * np.eye(known.shape[1]), scale * targets)
    return np.asarray(columns - np.einsum("tks,kcs->tcs", controls, np.moveaxis(slopes, 0, -1).copy()))


def least_level(counts: Array, exposure: Array) -> Array:
    """A level too small to order for, which keeps logarithms finite."""
    return np.asarray(_LEAST * (counts.sum(axis=0) + 0.1) / (exposure.sum(axis=0) + 0.1))


def plain_forecaster(counts: Array) -> Callable[[Array], Array]:
    """From exposures to forecasts at a middling decay: the yardstick for choices that come before that of the decay."""
    sold = sums_before(0.95 * counts, 8)[:-1]

    def forecast(exposure: Array) -> Array:
        level = ratio(sold, sums_before(exposure, 8)[:-1]) + 25 * least_level(counts, exposure)
        return np.asarray(level * exposure)

    return forecast


def judged(seen: Array) -> Array:
    """The periods that have enough before them for a forecast."""
    later, series = seen.copy(), np.arange(seen.shape[1])
    for _ in range(_WARM_UP):
        later[np.argmax(later, axis=0), series] = False
    return later


def dispersion(counts: Array, exposure: Array) -> Array:
    """Roughly, the variance of each series' forecast errors over its mean: 1 for Poisson demand."""
    counts, exposure = single(counts), single(exposure)
    forecast, scored = plain_forecaster(counts)(exposure), single(judged(exposure > 0))
    errors = (counts - forecast).astype(float)  # whose squares could overflow
    one = counts.sum(axis=0) / np.maximum(np.sum(exposure > 0, axis=0), 1)
    return np.asarray(np.maximum(ratio(total(errors, errors * scored) + one, total(forecast, scored) + one), 1))


def scorer(counts: Array, exposure: Array, spread: Array) -> Callable[[Array], Array]:
    """From forecasts to each period's loss: a negative quasi-log-likelihood, with `spread` from `dispersion`.

    The variance grows faster than the mean and slower than its square, as that of sales does. A loss is counted from
    that of a perfect forecast, so that large sales leave it its digits.
    """
    linear, least = 1 + 0.7 * (spread - 1), least_level(counts, exposure)
    size = single(linear / np.maximum(ratio(spread - linear, least / _LEAST), 1e-9))
    weights = judged(exposure > 0) / single(linear)
    perfect = counts + least
    wide, on_wide, on_narrow = perfect + size, (counts + size) * weights, counts * weights

    def loss(forecast: Array) -> Array:
        gap = forecast - perfect
        return np.asarray(on_wide * _log_change(gap, wide) - on_narrow * _log_change(gap, perfect))

    return loss


def _log_change(change: Array, start: Array) -> Array:
    share = change / start
    return np.asarray(np.log1p(np.clip(share, _NEAR_NOTHING - 1, np.inf, out=share), out=share))


def shared_weights(losses: Array, prior: Sequence[float] | None = None) -> Array:
    """Each series' weights on rivals, from losses shaped (rivals, series), by empirical Bayes.

    A rival that suits many series starts ahead in all. `prior` counts imagined series that each rival suited.
    """
    likelihood = np.exp(losses.min(axis=0) - losses)
    shares = imagined = np.ones(len(losses)) if prior is None else np.array(prior)
    for _ in range(20):
        shares = imagined + shares * (likelihood @ (1 / (shares @ likelihood)))
    return np.asarray(shares[:, None] * likelihood / (shares @ likelihood))
