"""Which rows may run out before an order placed today, or on their next order day, can arrive."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dcopt.common.values import Array, times
from dcopt.model.arrival.paths import demand_in
from dcopt.model.catalogue import arrivals, multipliers, to_source
from dcopt.model.elastic.power import scales
from dcopt.model.model import Model
from dcopt.model.sampling import drawn
from dcopt.model.sharing.serving import Serving, as_at_sources

_VALUES, _FEWEST_PATHS, _MOST_PATHS = 1_000_000, 32, 4096


class Stockouts(NamedTuple):
    """Arrays are (items, channels), and zero for a row whose order can be there at once."""

    chance: Array  # of any shortage during the lead time
    units: Array  # the expected demand that stock does not meet when it comes
    paths: int


def stockouts(model: Model, transfers: Array | float = 0.0) -> Stockouts:
    """From stock on hand and on order, less today's transfers out, along stratified paths of demand.

    A large catalogue gets fewer paths. Periods are independent, as everywhere in a model. Its own scenarios are
    drawn whole.
    """
    paths = int(np.clip(_VALUES // model.present.size, _FEWEST_PATHS, _MOST_PATHS))
    rng, due, chances = np.random.default_rng(0), arrivals(model), (np.arange(paths)[:, None, None] + 0.5) / paths
    sent = to_source(np.broadcast_to(transfers, model.shape), model.supplied_by)
    stock = np.broadcast_to(model.on_hand + due[0] - sent, (paths, *model.shape))
    out, units, slices = np.zeros(stock.shape, bool), np.zeros(model.shape), np.empty(0)
    waits, serving = as_at_sources(model, model.delay + model.next_order), Serving.in_play(model)
    for period in range(1, waits.max() + 1):
        if model.base_demand.joint:
            base = np.moveaxis(drawn(demand_in(model, period), paths, rng, "stratified"), -1, 0)
        else:
            if period == 1 or np.any(multipliers(model, period) != multipliers(model, period - 1)):
                slices = demand_in(model, period).quantile(chances)
            base = rng.permuted(slices, axis=0)
        shown, waiting = np.maximum(stock, 0), model.present & (period <= waits)
        demand = times(model.stock_effect, shown) + scales(model, shown) * base
        stock = stock + serving.received(stock, demand)
        out |= waiting & (demand > stock + 1e-9 * np.abs(stock))
        units += waiting * np.maximum(demand - np.maximum(stock, 0), 0).mean(axis=0)
        stock = np.where(model.backorder, stock - demand, np.maximum(stock - demand, 0))
        stock = stock + (due[period] if period < len(due) else 0)
    return Stockouts(out.mean(axis=0), units, paths)
