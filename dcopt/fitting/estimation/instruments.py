"""The part of each stock that can show its effect, if any can. Arrays are (periods, [channels,] series).

A planner may know the level of demand better than any forecast, and later stock depends on today's sales. So a period
is compared with those after it, as far as its stock differs from that before (Arellano and Bover 1995).
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.fitting.forecasting.smoothing import average, ratio, residuals, single, sums_before

REASONS = (  # why an effect cannot be told; its code is its place here, and 0 means that it can
    None,
    "the history has no stock levels",
    "stock is constant",
    "the two channels have different lead times",
    "there are too few periods that did not sell out",
    "stock follows the controls exactly",
    "the channels' stocks move together",
    "stock moves in too few periods",
    "a warehouse's stock is not on show",
    "a stock that channels share is often sold out",
)
NOT_ON_SHOW, SHARED_SELL_OUTS = len(REASONS) - 2, len(REASONS) - 1
_FEWEST = 12  # periods that did not sell out, beyond one for each control
_TOGETHER = 0.02  # the least share of a stock's variation that the other stocks must leave unexplained
_FEWEST_MOVES = 4  # periods that carry a stock's variation, in effect


def screened(controls: Array, stocks: Array, seen: Array, uneven: Array, exact: Array) -> tuple[Array, Array]:
    """A code in `REASONS` for each stock, which is NaN if there is none; and what the controls leave of it."""
    absent, stocks, used = np.isnan(stocks).all(axis=0), np.nan_to_num(stocks), seen[:, None]
    constant = np.max(stocks, axis=0, where=used, initial=-np.inf) <= np.min(stocks, axis=0, where=used, initial=np.inf)
    few = exact < _FEWEST + np.sum(np.ptp(controls[:, 1:], axis=0) > 0, axis=0)
    left = residuals(stocks, controls, seen)
    variance = average(left**2, used)
    follows = variance <= 1e-6 * average((stocks - average(stocks, used)) ** 2, used)
    free = left * ~(constant | follows | uneven)
    alone = np.hstack([residuals(free[:, [at]], np.delete(free, at, axis=1), seen) for at in range(len(uneven))])
    together = average(alone**2, used) < _TOGETHER * average(free**2, used)
    rare = seen.sum(axis=0) * variance**2 < _FEWEST_MOVES * average(np.square(left**2), used)
    return np.select([absent, constant, uneven, few, follows, together, rare], list(range(1, NOT_ON_SHOW))), left


def instruments(stocks: Array, exposure: Array, half_life: Array) -> Array:
    """Weights on each period's demand that sum to nothing for any level that moves more slowly than `half_life`."""
    stocks, exposure = single(stocks), single(exposure)[:, None]
    stocks, before = stocks * (exposure > 0), sums_before(exposure, half_life)[:-1]
    after = sums_before(exposure[::-1], half_life)[-2::-1]
    news = ratio(stocks * before - exposure * sums_before(stocks, half_life)[:-1], before + exposure)
    shares = ratio(news, after + exposure)
    return np.asarray((ratio(shares * after, exposure) - sums_before(shares, half_life)[:-1]) * (exposure > 0))
