"""A plan's warnings, in the order in which a planner should read them, and its notes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from dcopt.common.display import amount, counted
from dcopt.common.remarks import about
from dcopt.common.values import Array, times
from dcopt.demand.sums import is_count
from dcopt.model import profit
from dcopt.model.arrival.equivalent import as_given, at_arrival, is_timed, own_demand, weighs_leftovers
from dcopt.model.arrival.look_ahead import lot_sizes, pays_only_over_life
from dcopt.model.arrival.models import Cycle
from dcopt.model.catalogue import (
    arrivals,
    cycle,
    first_row,
    has_fees,
    has_links,
    has_terms,
    looks_ahead,
    order_cycles,
    periods_in,
    served,
    to_source,
)
from dcopt.model.elastic.power import is_elastic, per_scale, scaled_shortage, scales
from dcopt.model.model import Model
from dcopt.model.supply import tariff
from dcopt.plans.sharing import sharing_warnings
from dcopt.plans.suppliers import supplier_warnings

FIRST_PERIOD_ONLY = "This plan ignores the later periods of the season. To allow for them, give a horizon."
# Normal demand can always go negative, so only a chance that matters is worth a warning.
_NEGATIVE, _RETURNED = 1e-3, 0.05  # a chance; for discrete demand also a share of its mean
_VERY_LOW, _NEXT_TO_NOTHING = 0.5, 0.1  # a service level or fill rate; the cost of a shortage as a share of the price
_WHOLE_UNITS = "For whole units, set case_pack = 1 in the channel or the item table."


def plan_warnings(model: Model, levels: Array, of_solve: Iterable[str] = ()) -> tuple[str, ...]:
    """All of a plan's warnings, each once and the most serious first. `of_solve` are those about how it was found."""
    given, model = as_given(model), at_arrival(model)
    ranked = (
        model.warnings,  # the input was not taken as written, so this may be the plan of another shop
        of_solve,
        supplier_warnings(given, levels),
        sharing_warnings(given, levels),
        _unwanted_orders(given, model, levels),
        _odd_orders(given, model, levels),
        _doubted_data(given, model, levels),
        _approximations(given, model, levels),
    )
    return tuple(dict.fromkeys(chain(*ranked)))


def _unwanted_orders(given: Model, model: Model, levels: Array) -> Iterator[str]:
    """Orders that follow from the model, but that no planner would place."""
    cheap = (model.underage < np.minimum(model.overage, _NEXT_TO_NOTHING * model.price)) & (model.margin > 0)
    if (cheap := cheap & (levels < model.highest) & (model.backorder | ~tariff.under_a_supplier(model))).any():
        service = np.minimum(profit.service_levels(model, levels), profit.fill_rates(model, levels))
        if (starved := cheap & (service < _VERY_LOW) & (profit.expected_demand(model, levels) > 0)).any():
            at, name = first_row(model, starved)
            why = "a customer who waits still pays" if model.backorder.flat[at] else "the margin is thin"
            yield about(
                starved,
                "very low service",
                f"Service is very low for {name}, because a shortage costs next to nothing: {why}, so a unit short "
                f"costs {amount(model.underage.flat[at], 2)}. Set penalty to what it costs you beyond that.",
            )

    if (dropped := (model.elasticity > 0) & (levels <= 0) & (model.highest > 0) & (model.demand.mean > 0)).any():
        yield about(
            dropped,
            "not stocked",
            f"The plan has no stock of {first_row(model, dropped)[1]}. With an elasticity there is then no demand, "
            "and so no penalty. To keep it on the shelf, add a service_level constraint.",
        )

    if not given.discount and given.delay.any():
        arriving = np.take_along_axis(arrivals(given), given.delay[None], axis=0)[0]
        if (carried := (given.delay > 0) & (model.on_hand - arriving > 1e-3 * model.demand.mean)).any():
            yield about(
                carried,
                "counts on leftovers",
                f"A discount of 0 makes leftovers worthless, but the order for {first_row(model, carried)[1]} counts "
                "on some still being there when it arrives. If they perish, plan with no lead_time and no on_hand.",
            )
    wanted = (model.margin > 0) & (model.demand.mean > 0) & (model.capacity > 0) & (levels <= model.on_hand)
    if model.integer and (unfit := wanted & (lot_sizes(model) > model.capacity)).any():
        at, name = first_row(model, unfit)
        yield about(
            unfit,
            "no order fits the capacity",
            f"The smallest order for {name} is {amount(lot_sizes(model).flat[at])}, which does not fit its capacity of "
            f"{amount(model.capacity.flat[at])} even when it is sold out. Raise the capacity, or order in smaller "
            "lots.",
        )
    if model.integer and not looks_ahead(given):
        unordered = (levels <= model.lowest) & (lot_sizes(model) <= model.capacity)
        if (idle := pays_only_over_life(model, own_demand(model), unordered & (order_cycles(given) == 1))).any():
            yield about(
                idle,
                "never ordered",
                f"This plan never orders for {first_row(model, idle)[1]}, even when it is sold out, because its case "
                "pack or minimum order does not pay within one period. It does over its life: set look_ahead = true.",
            )


def _odd_orders(given: Model, model: Model, levels: Array) -> Iterator[str]:
    """Orders that rest on an effect far from where it was seen, or that cannot be placed as they stand."""
    if (full := model.present & (levels == model.capacity) & (levels > model.lowest)).any():
        # The worth of one more unit, leaving out the shortages that it prevents in its own channel.
        service = profit.service_levels(model, levels)
        relief = model.mismatch * (1 - service)
        across = model.stock_effect.swapaxes(1, 2) * (1 - np.eye(len(model.channels)))
        if (driven := full & (service > 0.9) & (profit.linear_term(model) > times(across, relief))).any():
            yield about(
                driven,
                "stock effect fills the capacity",
                f"The level of {first_row(model, driven)[1]} ran to its capacity, because the stock effect outweighs "
                "the cost of overstock. Check that the effect still holds at so high a level.",
            )

    if (split := _counted_fractions(given, orders := levels - model.on_hand)).any():
        at, name = first_row(model, split)
        yield about(
            split,
            "a fraction of a unit",
            f"The order for {name} is {amount(orders.flat[at])}, though its demand is a count. {_WHOLE_UNITS}",
        )


def _doubted_data(given: Model, model: Model, levels: Array) -> Iterator[str]:
    due = arrivals(given)
    late = np.any((due > 0) & (np.arange(len(due))[:, None, None] >= given.delay + order_cycles(given)), axis=0)
    if late.any() and not looks_ahead(given):
        yield about(
            late,
            "a later delivery is not counted",
            f"Some stock on order for {first_row(model, late)[1]} arrives after today's order would, so the plan "
            "does not count it. Check on_order against lead_time, or set look_ahead = true.",
        )

    explained = (model.capacity == 0) & np.any([*model.doubts.values()], axis=0)  # as for a clearance price
    if (over := (model.on_hand > model.capacity) & ~explained).any():
        name = first_row(model, over)[1]
        stock = "Projected stock" if is_timed(given) else "Stock on hand"
        yield about(
            over,
            "stock above capacity",
            f"{stock} is above capacity in {name}. It is kept, and nothing is ordered there.",
        )

    sales = model.price * model.demand.mean
    for doubt, rows in sorted(model.doubts.items(), key=lambda each: -sales[each[1]].sum()):
        yield about(rows, re.split(r",| so |\. ", doubt)[0], f"For {first_row(model, rows)[1]}, {doubt}.")

    slack = 1e-6 * np.abs(levels)
    above = (levels > model.seen_max + slack) & (levels > model.lowest)  # stock that is there already is no choice
    shown = model.stock_effect.any(axis=1) | (model.elasticity > 0)
    below = np.maximum(levels, 0) < model.seen_min - slack
    below &= (levels > model.lowest) | shown  # else nothing rests on demand at that level
    if (unseen := below | above).any():
        at, name = first_row(model, unseen)
        yield about(
            unseen,
            "level never seen before",
            f"The level {amount(levels.flat[at])} of {name} is outside the stock levels that the fit saw, "
            f"{amount(model.seen_min.flat[at])} to {amount(model.seen_max.flat[at])}. Demand there is extrapolated.",
        )


def _approximations(given: Model, model: Model, levels: Array) -> Iterator[str]:
    if cycle(given) > 1 and not (is_timed(given) or has_terms(given) or looks_ahead(given)):
        yield FIRST_PERIOD_ONLY

    chance = chance_of_negative_demand(given, levels)
    if (negative := chance > _NEGATIVE).any() and (negative := negative & _returns_matter(given, levels)).any():
        at, name = first_row(model, negative)
        yield about(
            negative,
            "demand can go negative",
            f"Demand in {name} can go negative at this plan, with a chance of {chance.flat[at]:.2%}. "
            "That counts as returned goods.",
        )


def _fractions(orders: Array) -> Array:
    return np.asarray(np.abs(orders - np.round(orders)) > 1e-6 * np.maximum(np.abs(orders), 1))


def _counted_fractions(model: Model, orders: Array) -> Array:
    """Where an order is a fraction, though demand is a count and no pack says otherwise."""
    split = _fractions(orders) & model.base_demand.discrete & (model.case_pack == 0)
    if has_links(model):  # stock that is kept for others comes in their units
        for link in (model.ships_from, model.supplied_by):
            split &= to_source(~model.base_demand.discrete, link) == 0
    if (unsure := split & ~is_count(model.base_demand)).any():  # samples are discrete, but need not be whole
        values = model.base_demand.take(np.flatnonzero(unsure)).quantile(np.array([[0.2], [0.5], [0.8], [0.99]]))
        split[unsure] = np.all(values == np.round(values), axis=0)
    return np.asarray(split)


def whole_units_hint(model: Model, orders: Array) -> Iterator[str]:
    """A shop's goods may be counted even where their demand is modelled as continuous. Counts get a warning instead."""
    of_a_shop = len(model.items) > 1 or model.period is not None
    if (
        of_a_shop
        and (_fractions(orders) & (model.case_pack == 0)).any()
        and not _counted_fractions(model, orders).any()
    ):
        yield f"Some orders are fractions. {_WHOLE_UNITS}"


def timing_notes(model: Model) -> Iterator[str]:
    """How a plan has taken the model's lead times and order days."""
    if (part := model.delay - model.lead_time > 1e-9).any():
        at, name = first_row(model, part)
        given, used = amount(model.lead_time.flat[at], 3), model.delay.flat[at]
        yield f"The lead time of {name} is rounded up from {given} periods to {used}."
    if "order_every" in model.row_terms:
        exact = model.row_terms["order_every"].numbers(lambda entry: periods_in(model, entry or 1.0))
        if (part := model.present & (model.order_every - exact > 1e-9)).any():
            at, name = first_row(model, part)
            given, used = amount(exact.flat[at], 3), model.order_every.flat[at]
            yield f"The order_every of {name} is rounded up from {given} periods to {used}."
    if (spread := (model.on_order_total > 0) & (model.delay > 1)).any():
        at, name = first_row(model, spread)
        yield (
            f"The on_order of {name} is a total, taken to arrive evenly over the next "
            f"{counted(model.delay.flat[at] - 1, 'period')}. For an order placed today, or one with a date, give a "
            "list or open_orders."
        )
    if has_terms(model) and order_cycles(model).max() > 1:
        yield (
            "Levels are expected values for when today's order arrives. Service, fill rate and demand are those of "
            "each row's cycle, until its next order can arrive."
        )
    elif is_timed(model):
        yield "Levels, service and profit are expected values for the period in which today's order arrives."
    if is_elastic(model) and np.any((model.elasticity > 0) & ((model.delay > 0) | served(at_arrival(model)).mixed)):
        yield (
            "With a lead time or a cycle, an elasticity is approximated round a typical level, and so are the figures. "
            "A simulation plays it exactly."
        )
    if has_fees(model) and looks_ahead(model):
        yield (
            "Looking ahead spreads fees over the periods that an order will last. That is an approximation of the "
            "best policy over many periods; profit is at true costs."
        )
    elif weighs_leftovers(model):
        yield (
            "Looking ahead weighs leftovers by how long they will stay. That is an approximation of the best policy "
            "over many periods; profit is at true costs."
        )
    yield from _shortened_lives(at_arrival(model))


def _shortened_lives(arrival: Model) -> Iterator[str]:
    if isinstance(arrival, Cycle) and arrival.shortened_for:
        limits = " and ".join(map(repr, arrival.shortened_for))
        yield (
            f"To keep within {limits}, orders are planned to last fewer periods than would be cheapest. That goes in "
            "steps, so some of a limit may be left."
        )


def chance_of_negative_demand(model: Model, levels: Array) -> Array:
    """P(G y + ε < 0)."""
    demand = own_demand(model)
    drawn = times(model.stock_effect, levels)
    scale = scales(at_arrival(model), levels)
    chance = demand.cdf(-per_scale(drawn, scale) - 1e-9 * (np.abs(demand.mean) + 1e-9))
    return np.where(scale > 0, chance, drawn < 0)


def _returns_matter(model: Model, levels: Array) -> Array:
    """A count is often 0, so the slightest cross effect takes it below that. There the amount must matter too."""
    demand, drawn = own_demand(model), times(model.stock_effect, levels)
    scale = scales(at_arrival(model), levels)
    returned = scaled_shortage(demand, -drawn, scale) - scale * demand.mean - drawn  # E(−D)+ = E(D)+ − E D
    return np.asarray(~at_arrival(model).base_demand.discrete | (returned > _RETURNED * demand.mean))
