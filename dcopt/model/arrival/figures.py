"""Profit per period at true costs, whatever the objective counts."""

from __future__ import annotations

import numpy as np

from dcopt.common.values import Array
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given, at_arrival, at_true_costs
from dcopt.model.arrival.models import Arrival, Cycle, Means, dumping
from dcopt.model.catalogue import at_source, has_links, is_source, to_source
from dcopt.model.elastic.power import is_elastic, per_scale, scales
from dcopt.model.model import Model
from dcopt.model.sharing.promises import levers
from dcopt.model.sharing.serving import at_landed_cost, folded
from dcopt.model.sharing.shipping import SHIPPING
from dcopt.model.sharing.transfers import TRANSFERS
from dcopt.model.supply.fees import FEES, Fees


def profit_per_period(model: Model, levels: Array) -> float:
    if not (isinstance(at_arrival(model), Cycle) or has_links(model)):
        return profit.profit(at_true_costs(model), levels)
    return sum(signed_parts(model, parts_per_period(model, levels)).values())


def signed_parts(model: Model, parts: dict[str, float]) -> dict[str, float]:
    """What each part adds to profit. Revenue and a user's own terms are given as gains, and all others as costs."""
    gains = ("revenue", *as_given(model).terms)
    return {name: value if name in gains else -value for name, value in parts.items()}


def parts_per_period(model: Model, levels: Array) -> dict[str, float]:
    """A row's figures are means over its cycle, and fees and savings are spread over its order's life."""
    arrival = at_arrival(model)
    if not (isinstance(arrival, Arrival) and (isinstance(arrival, Cycle) or has_links(model))):
        return profit.parts(at_true_costs(model), levels)
    if isinstance(arrival, Cycle):
        given, periods = arrival.outcomes.course.model, arrival.outcomes.totals.periods
        means = _means(arrival, levels)
    else:
        given, periods = arrival, np.ones(model.shape)
        means = Means(levels, arrival.demand.mean, arrival.demand.shortage(profit.cover(arrival, levels)), 0 * levels)
    orders = levels - arrival.on_hand
    if has_links(model):
        parts = _shared_flows(arrival, levels, means, profit.cover(given, means.level) - means.base_demand)
        means = means._replace(written_off=means.written_off * ~is_source(model.supplied_by))
    else:
        parts = profit.cash_flows(given, means.level, means.base_demand, means.shortage)
    parts["purchases"] = parts["purchases"] + means.written_off
    if isinstance(fees := arrival.unweighed.terms.get(FEES), Fees):
        parts["purchases"] = parts["purchases"] - fees.saved(arrival, orders) / periods
        parts[FEES] = fees.charged(arrival, orders) / periods
    for name, term in as_given(model).terms.items():
        parts[name] = term.values(arrival, levels, arrival.demand) / periods
    return {name: float(np.sum(part)) for name, part in parts.items()}


def _means(cycle: Cycle, levels: Array) -> Means:
    """Where levels scale demand, they scale all that follows from it."""
    if not is_elastic(cycle):
        return cycle.outcomes.means(levels)
    scale = scales(cycle, levels)
    if cycle.mixed.any():
        return Means(*(scale * each for each in cycle.outcomes.means(per_scale(levels, scale))))
    short = profit.expected_shortage(cycle, levels, cycle.demand)
    left = profit.cover(cycle, levels) - scale * cycle.demand.mean + short
    return Means(levels, scale * cycle.demand.mean, short, dumping(cycle.outcomes.course, cycle.outcomes.cycles) * left)


def _shared_flows(arrival: Arrival, levels: Array, means: Means, surplus: Array) -> dict[str, Array]:
    """Each row's cash flows at its own prices. `surplus` is its mean level less its mean demand, if it shares none."""
    given = at_landed_cost(as_given(arrival))
    plain, shared = profit.own_figures(arrival, levels), profit.figures(arrival, levels)
    lever, warehouses = levers(arrival), is_source(given.supplied_by)
    # From a cycle to a mean period. A backlog counts in each period that it stands.
    per_period = np.divide(means.level - surplus, plain.wanted, out=np.ones(given.shape), where=plain.wanted > 0)
    standing = np.divide(
        means.shortage, plain.short, out=per_period.copy(), where=plain.short > 1e-12 * np.abs(plain.wanted)
    )
    per_period, standing = (np.where(warehouses, 1, each) for each in (per_period, standing))
    merged = folded(given)
    per_period, standing = (np.where(merged, at_source(each, lever), each) for each in (per_period, standing))
    level = np.where(warehouses, shared.level, means.level)
    short = standing * shared.short
    wanted = np.where((lever >= 0) | warehouses, per_period * shared.wanted, means.level - surplus)
    shipped = np.where(merged, wanted - short, per_period * shared.shipped)
    received = shipped - to_source(shipped, given.ships_from)
    parts = profit.flows_of(given, level, level + received - wanted + short, short, received)
    if np.any(given.ships_from >= 0):
        parts[SHIPPING] = given.ship_cost * (shipped + merged * given.backorder * given.discount * short)
    if warehouses.any():
        share = given.transfer_cost * (given.supplied_by >= 0) / np.where(given.cost > 0, given.cost, 1)
        parts[TRANSFERS] = np.minimum(share, 1) * parts["purchases"]
        parts["purchases"] = parts["purchases"] - parts[TRANSFERS]
    return parts
