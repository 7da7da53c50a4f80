"""Stock on arrival along sampled paths of demand."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model.catalogue import Catalogue, arrivals, multipliers
from dcopt.model.elastic.power import scales
from dcopt.model.sharing.serving import Serving

_POWER = 12
PATHS = 2**_POWER


def stock_paths(model: Catalogue, draw: Callable[[int], Array]) -> Array:
    """P, shaped (paths, items, channels). `draw` gives base demand in that shape for a period, counted from 1."""
    due = arrivals(model)
    stock = (model.on_hand + due[0])[None]
    serving = Serving.in_play(model)
    for period in range(1, model.delay.max() + 1):
        demand = times(model.stock_effect, np.maximum(stock, 0)) + scales(model, stock) * draw(period)
        left = stock - demand + serving.received(stock, demand)
        stock = np.where(
            period > model.delay, stock, np.where(model.backorder, left, np.maximum(left, 0)) + due[period]
        )
    return np.asarray(stock)


def demand_in(model: Catalogue, period: int) -> Demand:
    return model.base_demand.scaled(multipliers(model, period))


def even_paths(model: Catalogue) -> Array:
    """P on `PATHS` paths of a Sobol' sequence. All items get the same chances, whatever their place in the table."""
    ranks = _ranks(int(model.delay.max()) * len(model.channels)).reshape(PATHS, -1, len(model.channels))
    by_name = np.argsort(np.argsort(model.channels))
    slices: dict[bytes, Array] = {}

    def draw(period: int) -> Array:
        if model.base_demand.joint:
            return _whole_scenarios(demand_in(model, period).scenarios, ranks[:, period - 1, 0])
        if (key := multipliers(model, period).tobytes()) not in slices:
            slices.clear()
            slices[key] = _slice_means(demand_in(model, period))
        return np.take_along_axis(slices[key], ranks[:, period - 1 : period][:, :, by_name], axis=0)

    return stock_paths(model, draw)


def _whole_scenarios(scenarios: Array, ranks: Array) -> Array:
    """Each item's scenarios at these ranks of its total demand, which spreads the paths evenly."""
    places = ((ranks + 0.5) * (scenarios.shape[-1] / PATHS)).astype(np.intp)
    chosen = np.argsort(scenarios.sum(axis=1), axis=1, kind="stable")[:, None, places]
    return np.moveaxis(np.take_along_axis(scenarios, chosen, axis=2), -1, 0)


def _slice_means(demand: Demand) -> Array:
    """A value for each of `PATHS` equally likely slices. The last is its slice's mean, so that a long tail counts."""
    values = demand.quantile((np.arange(PATHS) + 0.5)[:, None, None] / PATHS)
    edge = demand.quantile(1 - 1 / PATHS)
    values[-1] = edge + PATHS * demand.shortage(edge)
    return values


@cache
def _ranks(dimensions: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(dimensions, seed=0).random_base2(_POWER) * PATHS).astype(np.int16)
