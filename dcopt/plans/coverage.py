"""What an order is for: the stock that it adds to, and the demand until the next order can arrive.

A source counts with the rows that live on its stock, and a warehouse with its stores.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.cells import objects
from dcopt.common.values import Array, times
from dcopt.model.arrival.equivalent import at_arrival, stand_in
from dcopt.model.catalogue import arrivals, multipliers, order_cycles, to_source
from dcopt.model.elastic.power import scales
from dcopt.model.model import Model
from dcopt.model.sharing.folding import gathered
from dcopt.model.sharing.serving import folded
from dcopt.model.timing import later


class Coverage(NamedTuple):
    """Arrays are (items, channels)."""

    periods: Array  # until the next order can arrive; for a warehouse, until it can be on the stores' shelves
    stock: Array
    due: Array  # within those periods
    demand: Array  # mean base demand within them


def with_dependants(model: Model, values: Array) -> Array:
    values = gathered(values, np.where(folded(model), model.ships_from, -1))
    return np.asarray(values + to_source(values, model.supplied_by))


def coverage(model: Model) -> Coverage:
    periods = stand_in(at_arrival(model)).delay + order_cycles(model)
    due, demand = arrivals(model), np.zeros(model.shape)
    for period in range(1, periods.max() + 1):
        demand += with_dependants(model, multipliers(model, period) * model.base_demand.mean) * (period <= periods)
    coming = np.sum(with_dependants(model, due), axis=0, where=np.arange(len(due))[:, None, None] < periods)
    return Coverage(periods, with_dependants(model, model.on_hand), coming, demand)


def outlook(model: Model, levels: Array, orders: Array) -> dict[str, Array]:
    """The order list's columns on time: the order's arrival, the demand that it must cover, and how long it lasts."""
    found = coverage(model)
    demand = (
        scales(model, levels) * found.demand
        + with_dependants(model, times(model.stock_effect, np.maximum(levels, 0))) * found.periods
    )
    stock = np.maximum(found.stock + found.due + orders, 0)
    due: Array = model.delay
    if model.today and model.period:
        due = objects([later(model.today, wait, model.period).isoformat() for wait in range(due.max() + 1)])[due]
    lasts = np.divide(stock * found.periods, demand, out=np.full(model.shape, np.nan), where=demand > 0)
    return {"due": due, "demand_to_cover": demand.round(2), "lasts": lasts.round(1)}
