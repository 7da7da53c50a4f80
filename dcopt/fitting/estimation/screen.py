"""A first look at the stock effects of many series at once, to find the few that deserve a regression.

Arrays are (series, periods, columns), and `weights` are (series, periods).
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array

REASONS = (  # why an effect cannot be told; its code is its place here, and 0 means that it can
    None,
    "the history has no stock levels",
    "stock is constant",
    "the two channels have different lead times",
    "there are too few periods that did not sell out",
    "stock follows the controls exactly",
    "the channels' stocks move together",
    "stock moves in too few periods",
)
FEWEST_FOR_EFFECTS = 30  # periods that did not sell out
_TOGETHER = 0.02  # the least share of a stock's variation that the other stocks must leave unexplained
_FEWEST_MOVES = 4  # periods that carry a stock's variation, in effect
_RIDGE = 1e-10  # lets columns repeat or be empty


def unidentified(controls: Array, stocks: Array, weights: Array, uneven: Array, few: Array) -> Array:
    """For each series and each channel's stock, which is NaN if there is none, a code in `REASONS`."""
    absent, stocks, used = np.isnan(stocks).all(axis=1), np.nan_to_num(stocks), weights[:, :, None] > 0
    constant = np.max(stocks, axis=1, where=used, initial=-np.inf) <= np.min(stocks, axis=1, where=used, initial=np.inf)
    left = residuals(stocks, controls, weights)
    follows = _squares(left, weights) <= 1e-6 * _squares(residuals(stocks, controls[:, :, :0], weights), weights)
    free = left * ~(constant | follows | uneven)[:, None]
    together = np.zeros(absent.shape, bool)
    for at in range(stocks.shape[2]) if stocks.shape[2] > 1 else ():
        own = free[:, :, [at]]
        alone = residuals(own, np.delete(free, at, axis=2), weights)
        together[:, [at]] = _squares(alone, weights) < _TOGETHER * _squares(own, weights)
    rare = _squares(left, weights) ** 2 < _FEWEST_MOVES * _squares(left**2, weights)
    return np.select([absent, constant, uneven, few[:, None], follows, together, rare], list(range(1, len(REASONS))))


def first_estimates(errors: Array, controls: Array, stocks: Array, weights: Array) -> tuple[Array, Array]:
    """Effects and their standard errors by the sandwich formula, each (series, channels).

    This is one Newton step from no effect. `errors` are those of the forecast with sell-outs filled in, and `weights`
    the share of each period's information that its sell-out leaves.
    """
    stocks = residuals(stocks, controls, weights)
    working = np.divide(errors, weights, out=np.zeros(errors.shape), where=weights > 0)[:, :, None]
    left, inverse = residuals(working, controls, weights), _inverse(stocks, weights)
    weighted = stocks * weights[:, :, None]
    effects = inverse @ (weighted.mT @ left)
    scores = (weighted * left) @ inverse  # errors under no effect, so that a few odd periods prove nothing
    periods = np.sum(weights > 0, axis=1, keepdims=True)
    freedom = periods / np.maximum(periods - controls.shape[2] - stocks.shape[2] - 1, 1)
    return effects[:, :, 0], np.sqrt(np.sum(scores**2, axis=1) * freedom)


def residuals(columns: Array, controls: Array, weights: Array) -> Array:
    """What weighted least squares on a constant and the controls leaves of each column."""
    shares = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9))[:, None, :]
    columns, controls = columns - shares @ columns, controls - shares @ controls
    return np.asarray(
        columns - controls @ (_inverse(controls, weights) @ (controls.mT @ (columns * weights[:, :, None])))
    )


def _inverse(columns: Array, weights: Array) -> Array:
    gram = columns.mT @ (columns * weights[:, :, None])
    sizes = np.sqrt(np.einsum("skk->sk", gram)) + 1e-6
    scale = sizes[:, :, None] * sizes[:, None, :]
    return np.asarray(np.linalg.inv(gram / scale + _RIDGE * np.eye(columns.shape[2])) / scale)


def _squares(columns: Array, weights: Array) -> Array:
    return np.asarray(np.einsum("st,stk->sk", weights, columns**2))
