"""Warnings for a plan that leaves the paper's assumptions, or what the data have shown."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dcopt.common.display import amount
from dcopt.common.values import Array, times
from dcopt.demand.demand import Demand
from dcopt.model import profit
from dcopt.model.arrival.equivalent import Arrival, as_given, at_arrival, is_timed, weighs_leftovers
from dcopt.model.arrival.look_ahead import lot_sizes, pays_only_over_life
from dcopt.model.catalogue import arrivals, cycle, first_row
from dcopt.model.model import Model

FIRST_PERIOD_ONLY = "This plan ignores the later periods of the season. To allow for them, give a horizon."
# Normal demand can always go negative, so only a chance that matters is worth a warning.
_NEGATIVE = 1e-3


def cautions(model: Model, levels: Array) -> Iterator[str]:
    """One sentence for each kind of concern, naming the first row and counting the others."""
    given, model = as_given(model), at_arrival(model)
    yield from model.warnings
    for doubt, rows in model.doubts.items():
        yield f"For {first_row(model, rows)[1]}, {doubt}."

    if (over := model.on_hand > model.capacity).any():
        name = first_row(model, over)[1]
        stock = "Projected stock" if is_timed(given) else "Stock on hand"
        yield f"{stock} is above capacity in {name}. It is kept, and nothing is ordered there."

    due = arrivals(given)
    if (late := np.any((due > 0) & (np.arange(len(due))[:, None, None] > given.delay), axis=0)).any():
        yield (
            f"Some stock on order for {first_row(model, late)[1]} arrives after today's order would, so the plan "
            "does not count it. Check on_order against lead_time."
        )

    if model.integer and not given.looks_ahead:
        unordered = (levels <= model.lowest) & (lot_sizes(model) <= model.capacity)
        if (idle := pays_only_over_life(model, _own_demand(model), unordered)).any():
            yield (
                f"This plan never orders for {first_row(model, idle)[1]}, even when it is sold out, because its case "
                "pack or minimum order does not pay within one period. It does over its life: set look_ahead = true."
            )

    chance = chance_of_negative_demand(model, levels)
    if (negative := chance > _NEGATIVE).any():
        at, name = first_row(model, negative)
        yield (
            f"Demand in {name} can go negative at this plan, with a chance of {chance.flat[at]:.2%}. "
            "The paper rules that out; here it counts as returned goods."
        )

    if (full := model.present & (levels == model.capacity) & (levels > model.lowest)).any():
        # The worth of one more unit, leaving out the shortages that it prevents in its own channel.
        service = profit.service_levels(model, levels)
        relief = model.mismatch * (1 - service)
        across = model.stock_effect.swapaxes(1, 2) * (1 - np.eye(len(model.channels)))
        if (driven := full & (service > 0.9) & (profit.linear_term(model) > times(across, relief))).any():
            yield (
                f"The level of {first_row(model, driven)[1]} ran to its capacity, because the stock effect outweighs "
                "the cost of overstock. Check that the effect still holds at so high a level."
            )

    slack = 1e-6 * np.abs(levels)
    if (unseen := (np.maximum(levels, 0) < model.seen_min - slack) | (levels > model.seen_max + slack)).any():
        at, name = first_row(model, unseen)
        yield (
            f"The level {amount(levels.flat[at])} of {name} is outside the stock levels that the fit saw, "
            f"{amount(model.seen_min.flat[at])} to {amount(model.seen_max.flat[at])}. Demand there is extrapolated."
        )

    if cycle(given) > 1 and not is_timed(given):
        yield FIRST_PERIOD_ONLY


def timing_notes(model: Model) -> Iterator[str]:
    """How a plan has taken the model's lead times."""
    if (part := model.delay - model.lead_time > 1e-9).any():
        at, name = first_row(model, part)
        given, used = amount(model.lead_time.flat[at], 3), model.delay.flat[at]
        yield f"The lead time of {name} is rounded up from {given} periods to {used}."
    if is_timed(model):
        yield "Levels, service and profit are expected values for the period in which today's order arrives."
    if weighs_leftovers(model):
        yield (
            "Looking ahead weighs leftovers by how long they will stay. That is an approximation of the best policy "
            "over many periods; profit is at true costs."
        )


def _own_demand(model: Model) -> Demand:
    return model.own_demand if isinstance(model, Arrival) else model.demand


def chance_of_negative_demand(model: Model, levels: Array) -> Array:
    """P(G y + ε < 0)."""
    demand = _own_demand(model)
    return demand.cdf(-times(model.stock_effect, levels) - 1e-9 * (np.abs(demand.mean) + 1e-9))
