"""Whether a working ceiling may hide a better whole plan.

In fractions, a plan clear of its ceilings is optimal without them. In whole lots that is not so where a limit rewards
stock, or one channel can stand in for another: a row far above its ceiling may let another order a pack less.
"""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array, times
from dcopt.solving.native.items import per_item
from dcopt.solving.native.market import Market, Settlement
from dcopt.solving.native.response import best_fractions
from dcopt.solving.native.whole.choices import Choices


def cramped(market: Market, settled: Settlement, loss: float, raisable: Array, standing_in: Array) -> Array:
    """The `raisable` rows whose ceiling could spoil the bound, or cut off a plan that loses less than `loss`."""
    items = market.items
    found = raisable & (settled.levels >= items.high / 2)
    rewarded = (market.on_levels > 0).any(axis=0) | (items.high < standing_in)
    rewarded &= raisable & (items.high < _implied(market, settled.prices, loss))
    item, channel = np.nonzero(rewarded & ~found)
    if item.size:
        each = Choices(items, market.priced(settled.prices), settled.response.levels).take(item)
        low, where = each.items.low.copy(), (np.arange(item.size), channel)
        low[where] = each.items.high[where]
        beyond = best_fractions(each.items.within(low, each.items.high), each.gains)
        gain = each.items.value(each.gains, beyond) - each.items.value(each.gains, each.levels)
        found[item, channel] = gain > 1e-12 * market.stakes[item] - loss
    return np.asarray(found)


def _implied(market: Market, prices: Array, loss: float) -> Array:
    """The level above which a row overshoots a priced limit by more than `loss` is worth, whatever the others do."""
    items, weights = market.items, market.on_levels
    least = np.minimum(weights * items.low, weights * items.high)
    if market.on_shortages is not None:
        lowest = times(np.maximum(items.matrix, 0), items.low) + times(np.minimum(items.matrix, 0), items.high)
        least += market.on_shortages * items.demand.shortage(lowest)
    overshoot = np.divide(loss, prices, out=np.full(prices.size, np.inf), where=prices > 0)
    room = market.at_slots(overshoot + market.bound - market.totals(per_item(least)))[:, :, None]
    rise = np.divide(room, weights, out=np.full(weights.shape, np.inf), where=weights > 0)
    return np.asarray(items.low + rise.min(axis=0))
