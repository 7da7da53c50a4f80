"""The economic order interval of each supplier and row, from steady demand. It says how far ahead to look."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.model.arrival.course import longest_lives
from dcopt.model.arrival.look_ahead import lot_sizes
from dcopt.model.catalogue import Catalogue, multipliers
from dcopt.model.profit import linear_term
from dcopt.model.supply import tariff

_LONGEST = 200  # periods of a life; the work grows with their square
_BEYOND = 1.6  # times the economic order interval, up to which lives are tried
_SAMPLED = (1, 2, 3, 5, 7, 11, 13)  # periods from the arrival, whose multipliers stand for the season ahead


def ratio(top: Array, bottom: Array, endless: float) -> Array:
    """top / bottom; or where the bottom is 0, `endless` for a top above 0, and else 0."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.asarray(np.divide(top, bottom, out=np.where(top > 0, endless, 0.0), where=bottom > 0))


def economic_lives(model: Catalogue, cycles: Array, choosing: Array) -> tuple[Array, Array]:
    """About how long each row's order will last; and the longest life to try, which is 0 for rows with no choice."""
    season = np.mean([multipliers(model, model.delay + period) for period in _SAMPLED], axis=0)
    rate = np.maximum(model.base_demand.mean, 0) * season * choosing
    over = np.maximum(-linear_term(model), 0)
    over *= np.where(model.backorder, ratio(model.underage, model.underage + over, 1), 1)  # cheap backlogs lengthen it
    lives = np.zeros(model.shape)
    if model.suppliers:
        lives = tariff.of_rows(model, _of_suppliers(model, rate, over)) * tariff.under_a_supplier(model)
    lives = np.minimum(np.maximum(lives, np.sqrt(ratio(2 * model.setup_cost, over * rate, np.inf))), _LONGEST)

    # A break is worth a look if it saves as much as it costs to hold the units for longer.
    tiers = tariff.tiers(model)
    lasts = np.minimum(ratio(tiers.low, rate.flat[tiers.position], np.inf), 2 * _LONGEST)
    anyway = np.maximum.reduce([lives, cycles, ratio(lot_sizes(model), rate, 0)]).flat[tiers.position]
    pays = (lasts / 2 - anyway) * over.flat[tiers.position] <= tiers.saving
    pays &= tiers.low > lot_sizes(model).flat[tiers.position]  # the smallest order needs no looking at
    np.maximum.at(lives.ravel(), tiers.position[pays], lasts[pays])
    most = np.maximum(np.minimum(longest_lives(model), _LONGEST), cycles)
    horizons = np.minimum(np.ceil(_BEYOND * lives) + 2 * cycles, most) * choosing
    return np.where(choosing, np.clip(np.round(lives), cycles, most), cycles).astype(int), horizons.astype(int)


def _of_suppliers(model: Catalogue, rate: Array, over: Array) -> Array:
    groups = tariff.supplier_groups(model)
    fee, free_from, least = (tariff.supplier_values(model, key) for key in ("fee", "free_from", "min_value"))
    turnover = groups.sum(model.cost * rate)
    interval = np.sqrt(ratio(2 * fee, groups.sum(over * rate), np.inf))
    to_free = ratio(free_from, turnover, np.inf)
    to_free[to_free > 2 * interval + 1] = 0  # free delivery can pay for holding up to twice as much
    one_lot = np.full(fee.size + 1, np.inf)
    np.minimum.at(one_lot, groups.codes[rate > 0], lot_sizes(model)[rate > 0] / rate[rate > 0])
    return np.asarray(
        np.max([interval, to_free, ratio(least, turnover, np.inf), np.nan_to_num(one_lot[:-1], posinf=0)], axis=0)
    )
