"""Looking ahead: how much longer a leftover stays because demand falls or a delivery follows, and if it is ever sold.

A typical leftover is followed along mean demand. It stays for as long as the later plans would not have bought it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dcopt.common.lazy import special
from dcopt.common.values import Array
from dcopt.model.arrival.course import periods_left, write_off
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.catalogue import Catalogue, arrivals, cycle, multipliers, season_lengths
from dcopt.model.profit import linear_term

_FURTHEST = 156  # periods that are looked at: three years of weeks
_SD = 2.5  # times the expected shortage at the mean, for normal demand


def cost_of_staying(model: Catalogue, lives: Array, safety_stock: Callable[[], Array]) -> Array:
    """What that adds to the cost of a unit that is left after these lives, beside this safety stock."""
    due = arrivals(model)
    left = periods_left(model)
    if cycle(model) == 1 and np.isinf(left).all() and not _due_after(due, model.delay + lives).any():
        return np.zeros(model.shape)
    mean = np.maximum(model.base_demand.mean, 0)
    sd = _SD * model.base_demand.shortage(model.base_demand.mean)
    usual = sum(multipliers(model, model.delay + t + 1) * (t < lives) for t in range(lives.max())) / lives
    safety = safety_stock()
    leftover = np.maximum(np.maximum(safety, sd * usual) + lot_sizes(model), 1e-300)
    safety = np.maximum(safety, 0) / np.where(usual > 0, usual, np.inf)

    # The first of each pair is what lies ahead. The second is steady demand, which the plan allows for anyway.
    stock = np.array([leftover, leftover])
    staying, stay, wanted, coming, periods = np.ones(stock.shape), *np.zeros((4, *stock.shape))
    for later in range(_FURTHEST):
        period = model.delay + lives + later
        # A fit lists a row's season only as far as it has looked, so one that starts again says nothing more.
        unlisted = (period >= season_lengths(model)) & (season_lengths(model) > 0) & (period < model.sells_until)
        wanted += [np.where(unlisted, usual, multipliers(model, period + 1)), usual]
        coming[0] += np.take_along_axis(due, np.minimum(period, len(due) - 1)[None], axis=0)[0] * (period < len(due))
        periods += model.discount ** (lives + later) * (lives + later < left)
        ends = (later + 1) % model.order_every == 0
        surplus = stock + coming - wanted * (mean + safety / model.order_every)
        staying = np.where(ends, np.clip(surplus / leftover, 0, staying), staying)
        stay += ends * staying * periods
        stock += ends * (coming - wanted * mean)
        wanted, coming, periods = (each * ~ends for each in (wanted, coming, periods))
        if not np.any(staying[0] * (mean > 0) * model.discount**later > 1e-6):
            break
    holding = np.maximum(-linear_term(model), 0) * np.maximum(stay[0] - stay[1], 0)
    return np.asarray(holding + _unsold(model, lives, leftover, sd))


def _due_after(due: Array, periods: Array) -> Array:
    """What is due in so many periods or more."""
    return np.asarray(np.sum(due, axis=0, where=np.arange(len(due))[:, None, None] >= periods))


def _unsold(model: Catalogue, lives: Array, leftover: Array, sd: Array) -> Array:
    """The loss on the share of the leftover that is still there at the end, by a normal approximation."""
    left = periods_left(model)
    if not (ending := np.isfinite(left) & (left > lives)).any():
        return np.zeros(model.shape)
    left = np.where(ending, left, 0)
    near = np.minimum(left, _FURTHEST)
    factors = sum(multipliers(model, model.delay + t + 1) * (lives <= t) * (t < near) for t in range(int(near.max())))
    factors = factors * (left - lives) / np.maximum(near - lives, 1)
    spread = np.maximum(sd * np.sqrt(np.abs(factors)), 1e-9 * leftover + 1e-100)
    surplus = _due_after(arrivals(model), model.delay + lives) - factors * model.base_demand.mean

    def over(stock: Array) -> Array:
        z = np.clip(stock / spread, -40, 40)
        return np.asarray(stock * special.ndtr(z) + spread * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))

    share = np.clip((over(surplus + leftover) - over(surplus)) / leftover, 0, 1)
    return np.asarray(ending * share * write_off(model) * model.discount ** np.maximum(left - 1, 0))
