"""The model of the period in which today's order arrives, which is all that any solver sees of a lead time.

With P the stock then in place and δ = P − E P, an order q earns C+ at the level E P + q, from stock on hand E P
and base demand ε − (I − G) δ. That is a model of the usual form.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from dcopt.common.values import Array, read_only
from dcopt.demand.demand import Demand
from dcopt.errors import NotApplicableError
from dcopt.model.arrival.look_ahead import extra_overage, safety_stock
from dcopt.model.arrival.models import Arrival
from dcopt.model.arrival.projection import Projection, project
from dcopt.model.arrival.stay import cost_of_staying
from dcopt.model.catalogue import arrivals, cycle, first_row, has_links, has_terms, has_warehouses, looks_ahead
from dcopt.model.elastic.equivalent import elastic_model
from dcopt.model.elastic.power import is_elastic
from dcopt.model.model import Model

_OF_TIME = ("lead_time", "lead_days", "on_order", "on_order_total", "open_orders", "row_season", "look_ahead")
_OF_PRICE = ("setup_cost", "price_breaks")


def is_timed(model: Model) -> bool:
    """Whether anything is on its way, or will be."""
    due = model.on_order.any() or model.on_order_total.any() or model.open_orders
    return bool(model.delay.any() or due or has_warehouses(model))


def at_arrival(model: Model) -> Model:
    """The model that is optimised: this one, unless it has lead times, stock on order or terms, or looks ahead."""
    if isinstance(model, Arrival):
        return model
    if "_arrival" not in vars(model):  # kept on the model, which never changes, as a cached property would be
        differs = is_timed(model) or has_terms(model) or (looks_ahead(model) and (model.integer or cycle(model) > 1))
        if has_links(model):
            from dcopt.model.sharing.equivalent import shared_model

            _refuse_elasticity(model)
            vars(model)["_arrival"] = shared_model(model, _equivalent)
        elif differs and is_elastic(model):
            vars(model)["_arrival"] = elastic_model(model, _equivalent)
        else:
            vars(model)["_arrival"] = _equivalent(model, project(model)) if differs else None
    return vars(model)["_arrival"] or model


def _refuse_elasticity(model: Model) -> None:
    if is_elastic(model):
        raise NotApplicableError(
            f"{first_row(model, model.elasticity > 0)[1]} has an elasticity, which cannot be planned in a model whose "
            "channels share stock. Use a stock_effect in its place, or remove ships_from and supplied_by."
        )


def at_true_costs(model: Model) -> Model:
    """The model at arrival, without the weight that looking ahead puts on leftovers."""
    return arrival.unweighed if isinstance(arrival := at_arrival(model), Arrival) else arrival


def own_demand(model: Model) -> Demand:
    """ε in the period of arrival, without the surprise in the stock then in place."""
    return arrival.own_demand if isinstance(arrival := at_arrival(model), Arrival) else arrival.demand


def weighs_leftovers(model: Model) -> bool:
    """Whether looking ahead changes any cost."""
    return isinstance(arrival := at_arrival(model), Arrival) and bool(arrival.extra_overage.any())


def as_given(model: Model) -> Model:
    """The user's own model."""
    return (model.source or model) if isinstance(model, Arrival) else model


def holding(model: Model, orders: Array) -> Arrival:
    """The model that is optimised, with these orders held. NaN leaves a row free."""
    arrival = at_arrival(model)
    arrival = arrival if isinstance(arrival, Arrival) else _equivalent(model, project(model))
    return replace(arrival, held=read_only(arrival.on_hand + orders))


def stand_in(arrival: Model) -> Model:
    """The model whose stock an arrival projects."""
    return (arrival.stand_in if isinstance(arrival, Arrival) else None) or as_given(arrival)


def _equivalent(model: Model, projection: Projection) -> Arrival:
    due = arrivals(model)
    position = model.on_hand + np.sum(due, axis=0, where=np.arange(len(due))[:, None, None] <= model.delay)
    kept: dict[str, Any] = {each.name: getattr(model, each.name) for each in fields(Model) if each.name not in _OF_TIME}
    kept |= {
        "on_hand": projection.stock,
        "base_demand": projection.demand,
        "season": np.ones((1, model.shape[1])),
        "row_terms": {key: each for key, each in model.row_terms.items() if key in _OF_PRICE},
        "source": model,
        "own_demand": projection.own,
        # As with no lead time, an order must fill the backlog that stands today, and need fill no more.
        "floor": read_only(np.minimum(projection.stock - np.minimum(position, 0), 0)),
        "extra_overage": read_only(np.zeros(model.shape)),
    }
    if has_terms(model):
        from dcopt.model.arrival.cycle import cycle_model

        return cycle_model(model, projection, kept)
    arrival = Arrival(**kept)
    if not looks_ahead(model):
        return arrival
    once = np.ones(model.shape, int)
    staying = cost_of_staying(model, once, lambda: safety_stock(arrival, projection.own.mean))
    return replace(arrival, extra_overage=read_only(extra_overage(model, projection.own, model.delay, once) + staying))
